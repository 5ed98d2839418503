"""Steps beside the surfaces across which the noise jumps.

Measured in each side's own kicks, the distance from such an interface is a skew Brownian motion: a path
that touches it leaves to either side with odds that the convention sets. That step is exact for a plane
between constant noises without drift, and otherwise of first order.
"""

import math
from typing import NamedTuple

from nessfp.sampling.kernels import inner_kernel, outlined_kernel
from nessfp.sampling.kernels.coefficients import Coefficients, call, evaluate_drift, evaluate_sigma
from nessfp.sampling.kernels.lanes import (
    LAYER_DEPTH,
    Lanes,
    Trials,
    along,
    plain_change,
    response,
    spread_along,
)
from nessfp.sampling.kernels.random_numbers import next_normal, next_uniform
from nessfp.sampling.kernels.walls import Walls, fold
from nessfp.solvers.elimination.machine import keep_loops_plain
from nessfp.support.arrays import Flags, Floats, Integers

_NEWTON_STEPS = 3
# The two sides are read this share of a kick apart, and differ if sigma changes by more than the next share.
_GAP = 1e-5
_LEAST_JUMP = 1e-3


class Interfaces(NamedTuple):
    """The zeros of some functions, whose `levels` (surfaces, d + 1, lanes) are a gradient and then a value.

    The odds of the far side are its noise over the near side's, to the `exponent`: -1 for Itô, 0 for
    Stratonovich and 1 for isothermal noise. `heat` sums the entropy that crossings give to the medium. The
    remaining fields are scratch space.
    """

    address: int
    constants: Floats
    exponent: int
    heat: Floats
    levels: Floats
    nearest: Integers
    sides: Floats
    normal: Floats
    loads: Floats
    is_taken: Flags
    near: Trials
    far: Trials


@outlined_kernel
def step_near_interfaces(
    model: Coefficients, interfaces: Interfaces, walls: Walls, block: Lanes, dt: float
) -> None:
    """Redo the steps of the paths that could touch an interface, unless an edge has taken them."""
    keep_loops_plain()
    if not _find_nearest(interfaces, block, dt):
        return
    near, far = interfaces.near, interfaces.far
    _straddle(interfaces, block, near.points, far.points, dt)
    fold(walls, near.points)
    fold(walls, far.points)
    evaluate_sigma(model, near.points, near.sigma)
    evaluate_sigma(model, far.points, far.sigma)
    evaluate_drift(model, far.points, far.drift)
    for lane in range(block.points.shape[1]):
        if interfaces.nearest[lane] >= 0 and _differ(near.sigma, far.sigma, lane):
            plain_change(block, block.drift, block.sigma, lane, dt)
            _skew(interfaces, block, near, lane, dt)


@inner_kernel
def _read_normal(interfaces: Interfaces, surface: int, lane: int, side: float) -> float:
    """Put the gradient of `side` times a function in `normal`, and return its value."""
    keep_loops_plain()
    for axis in range(len(interfaces.normal)):
        interfaces.normal[axis] = side * interfaces.levels[surface, axis, lane]
    return side * interfaces.levels[surface, len(interfaces.normal), lane]


@inner_kernel
def _find_nearest(interfaces: Interfaces, block: Lanes, dt: float) -> bool:
    keep_loops_plain()
    lanes, is_any_near = block.points.shape[1], False
    call(interfaces.address, block.points, interfaces.constants, interfaces.levels, lanes)
    for lane in range(lanes):
        interfaces.nearest[lane], least = -1, LAYER_DEPTH
        for surface in range(0 if interfaces.is_taken[lane] else len(interfaces.levels)):
            value = _read_normal(interfaces, surface, lane, 1.0)
            kick = spread_along(interfaces.normal, block.sigma, lane, interfaces.loads[0]) * math.sqrt(dt)
            distance = (abs(value) - abs(along(interfaces.normal, block.drift, lane)) * dt) / kick
            if kick > 0 and distance < least:
                interfaces.nearest[lane], least, is_any_near = surface, distance, True
                interfaces.sides[0, lane] = -1.0 if value < 0 else 1.0
    return is_any_near


@inner_kernel
def _straddle(interfaces: Interfaces, block: Lanes, near: Floats, far: Floats, dt: float) -> None:
    """Find a point just short of the interface and one just beyond it, by Newton's method along D n.

    `sides[1]` gets the distance to the tangent plane there, times the size of the gradient.
    """
    keep_loops_plain()
    dimension, lanes = near.shape
    loads = interfaces.loads[0]
    for axis in range(dimension):
        for lane in range(lanes):
            near[axis, lane] = far[axis, lane] = block.points[axis, lane]
    for iteration in range(_NEWTON_STEPS):
        if iteration:
            call(interfaces.address, near, interfaces.constants, interfaces.levels, lanes)
        for lane in range(lanes):
            if interfaces.nearest[lane] < 0:
                continue
            value = _read_normal(interfaces, interfaces.nearest[lane], lane, interfaces.sides[0, lane])
            spread = spread_along(interfaces.normal, block.sigma, lane, loads)
            gap = _GAP * spread * math.sqrt(dt) + abs(value) / 2 if iteration == _NEWTON_STEPS - 1 else 0.0
            height = value
            for axis in range(dimension if spread > 0 else 0):
                height += interfaces.normal[axis] * (block.points[axis, lane] - near[axis, lane])
                push = response(block.sigma, axis, lane, loads) / spread
                far[axis, lane] = near[axis, lane] - (value + gap) * push
                near[axis, lane] -= (value - gap) * push
            interfaces.sides[1, lane] = height


@inner_kernel
def _differ(near: Floats, far: Floats, lane: int) -> bool:
    keep_loops_plain()
    for axis in range(near.shape[0]):
        size = jump = 0.0
        for source in range(near.shape[1]):
            size += abs(near[axis, source, lane])
            jump += abs(far[axis, source, lane] - near[axis, source, lane])
        if jump > _LEAST_JUMP * size:
            return True
    return False


@inner_kernel
def _skew(interfaces: Interfaces, block: Lanes, near: Trials, lane: int, dt: float) -> None:
    """Turn an Euler step into a skew one. Distances and the drifts' leads are in kicks, towards the path."""
    keep_loops_plain()
    normal, far, root_dt = interfaces.normal, interfaces.far, math.sqrt(dt)
    own_loads, far_loads, fresh = interfaces.loads[0], interfaces.loads[1], interfaces.loads[2]
    _read_normal(interfaces, interfaces.nearest[lane], lane, interfaces.sides[0, lane])
    far_spread = spread_along(normal, far.sigma, lane, far_loads)
    ratio = far_spread / spread_along(normal, near.sigma, lane, own_loads)
    kick = spread_along(normal, block.sigma, lane, own_loads) * root_dt
    if not (kick > 0 and ratio < math.inf):
        return
    start, lead = max(interfaces.sides[1, lane], 0.0) / kick, along(normal, block.drift, lane) * dt / kick
    end = start + along(normal, block.change, lane) / kick
    if end > 0 and next_uniform(block.streams, lane) > math.exp(-2 * start * end):
        return

    far_speed = along(normal, far.drift, lane)
    if ratio == 0:  # nothing but the drift moves a path on the far side
        crosses, far_lead = far_speed < 0 or (far_speed == 0 and interfaces.exponent < 0), 0.0
        odds = 0.0
    else:
        odds, far_lead = ratio**interfaces.exponent, far_speed * root_dt / far_spread
        tilted = odds * math.exp(-(lead + far_lead) * abs(end))  # Girsanov's weight of the last excursion
        crosses = next_uniform(block.streams, lane) * (1 + tilted) > 1

    # Given both ends, Mills' ratio is the mean local time, and gives the mean time before the first touch.
    span = min(start + abs(end), 30.0)
    local_time = math.sqrt(math.pi / 2) * math.exp(span * span / 2) * math.erfc(span / math.sqrt(2))
    before = min(start * local_time, 1.0)
    for source in range(len(fresh) if crosses else 0):
        fresh[source] = next_normal(block.streams, lane) if len(normal) > 1 else 0.0
    fresh_deviate = 0.0
    for source in range(len(fresh) if crosses else 0):
        fresh_deviate += fresh[source] * far_loads[source]
    for axis in range(len(normal)):
        own_push = response(block.sigma, axis, lane, own_loads) * root_dt
        far_push = response(far.sigma, axis, lane, far_loads) * root_dt
        if crosses:
            own_drift = block.drift[axis, lane] * dt - lead * own_push
            own_noise = block.change[axis, lane] - (end - start) * own_push - own_drift
            far_drift = far.drift[axis, lane] * dt - far_lead * far_push
            far_noise = response(far.sigma, axis, lane, fresh) * root_dt - fresh_deviate * far_push
            change = before * own_drift + math.sqrt(before) * own_noise - start * own_push * (1 + _GAP)
            change += (1 - before) * far_drift + math.sqrt(1 - before) * far_noise
            change -= abs(end) * far_push * (ratio * kick / (far_spread * root_dt) if ratio else 0.0)
        else:
            change = block.change[axis, lane] + (abs(end) - end) * own_push
        if interfaces.exponent < 0 and ratio:  # Itô's noise gives no mean push, along the interface either
            scale = ratio * kick / (far_spread * root_dt)
            change -= local_time * (own_push - odds * scale * far_push) / (1 + odds)
        block.change[axis, lane] = change
    if crosses and ratio:
        interfaces.heat[lane] += (interfaces.exponent - 1) * math.log(ratio)
