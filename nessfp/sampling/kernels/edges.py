"""Steps beside the planes at which a model ends: where its noise vanishes, or its drift has a pole.

A Gaussian step would cross such a plane, and any way of pushing it back adds to the mean. So the distance
is drawn from a law on the half-line with the right mean and variance, Andersen's quadratic-exponential
one. At a pole the squared distance is drawn, which has a smooth drift and square-root noise.
"""

import math
from typing import NamedTuple

from nessfp.sampling.kernels import inner_kernel, outlined_kernel
from nessfp.sampling.kernels.coefficients import Coefficients, evaluate_drift, evaluate_sigma
from nessfp.sampling.kernels.lanes import (
    LAYER_DEPTH,
    Lanes,
    Trials,
    along,
    plain_change,
    response,
    spread_along,
)
from nessfp.sampling.kernels.walls import Walls, fold
from nessfp.solvers.elimination.machine import keep_loops_plain
from nessfp.support.arrays import Flags, Floats, Integers

_MOST_PROJECTIONS = 100
_SWEEPS_IN_A_CORNER = 4


class Edges(NamedTuple):
    """Half-spaces normals · x ≥ offsets. The law is that of the distance to the `powers`; 0 is a mirror.

    A path stays `margins` away. Paths may be beyond an edge unless it `is_final`. The remaining fields
    are scratch space: `binds` and `is_near` are by edge and lane, and `loads` runs over the sources of noise.
    `sigma` holds that of each lane even if it is constant.
    """

    normals: Floats
    offsets: Floats
    margins: Floats
    powers: Integers
    is_final: Flags
    binds: Flags
    is_near: Flags
    is_special: Flags
    loads: Floats
    sigma: Floats
    middle: Trials
    probe: Trials
    widening: Floats


@outlined_kernel
def find_near_edges(edges: Edges, block: Lanes, dt: float) -> bool:
    """Mark the edges on whose side each path is, and those that its step could reach."""
    keep_loops_plain()
    is_any_near, root_dt = False, math.sqrt(dt)
    for lane in range(block.points.shape[1]):
        edges.is_special[lane] = False
    for edge in range(len(edges.offsets)):
        normal = edges.normals[edge]
        for lane in range(block.points.shape[1]):
            distance = along(normal, block.points, lane) - edges.offsets[edge]
            speed = along(normal, block.drift, lane)
            reach = LAYER_DEPTH * root_dt * spread_along(normal, edges.sigma, lane, edges.loads)
            edges.binds[edge, lane] = binds = distance >= 0 or edges.is_final[edge]
            is_near = binds and edges.powers[edge] > 0 and distance <= reach + abs(speed) * dt
            edges.is_near[edge, lane] = is_near
            edges.is_special[lane] |= is_near
            is_any_near |= is_near
    return is_any_near


@outlined_kernel
def confine(edges: Edges, points: Floats, mirror: float) -> None:
    """Put points that have passed an edge back on it, or with `mirror` = 1, as far in as they were out."""
    keep_loops_plain()
    for lane in range(points.shape[1]):
        for sweep in range(_MOST_PROJECTIONS):
            is_inside = True
            for edge in range(len(edges.offsets)):
                normal, floor = edges.normals[edge], edges.offsets[edge] + edges.margins[edge]
                height = along(normal, points, lane)
                if height < floor - edges.margins[edge] / 2 and edges.binds[edge, lane]:
                    is_inside = False
                    target = floor + (mirror * (floor - height) if sweep == 0 else 0.0)
                    for axis in range(len(normal)):  # in this order, an edge across an axis is met exactly
                        points[axis, lane] = (
                            points[axis, lane] - height * normal[axis] + target * normal[axis]
                        )
            if is_inside:
                break


@outlined_kernel
def step_near_edges(model: Coefficients, edges: Edges, walls: Walls, block: Lanes, dt: float) -> None:
    """Redo the steps of the paths near an edge, with the coefficients at the mean midpoint of each step."""
    keep_loops_plain()
    (dimension, lanes), middle = block.points.shape, edges.middle
    _find_midpoints(edges, block, middle.points, dt)
    _evaluate_inside(model, edges, walls, middle)
    for edge in range(len(edges.offsets)):
        _find_widening(model, edges, edge, walls, dt)
    for lane in range(lanes):
        if edges.is_special[lane]:
            plain_change(block, middle.drift, middle.sigma, lane, dt)
    _redraw_distances(edges, block, dt)
    if dimension == 1:
        return

    # Along the edges, Heun's average of the drift keeps the second order.
    ends = edges.probe
    for axis in range(dimension):
        for lane in range(lanes):
            ends.points[axis, lane] = block.points[axis, lane] + block.change[axis, lane]
    _evaluate_inside(model, edges, walls, ends)
    for axis in range(dimension):
        for lane in range(lanes):
            if edges.is_special[lane]:
                average = (block.drift[axis, lane] + ends.drift[axis, lane]) / 2
                block.change[axis, lane] += (average - middle.drift[axis, lane]) * dt
    _redraw_distances(edges, block, dt)


@outlined_kernel
def _redraw_distances(edges: Edges, block: Lanes, dt: float) -> None:
    keep_loops_plain()
    for lane in range(block.points.shape[1]):
        count = 0
        for edge in range(len(edges.offsets)):
            count += edges.is_near[edge, lane]
        for _ in range(count if count < 2 else _SWEEPS_IN_A_CORNER):
            for edge in range(len(edges.offsets)):
                if edges.is_near[edge, lane]:
                    _redraw_distance(edges, edge, block, edges.middle, lane, dt)


@outlined_kernel
def _evaluate_inside(model: Coefficients, edges: Edges, walls: Walls, trials: Trials) -> None:
    fold(walls, trials.points)
    confine(edges, trials.points, 0.0)
    evaluate_drift(model, trials.points, trials.drift)
    if model.noise_address:
        evaluate_sigma(model, trials.points, trials.sigma)


@inner_kernel
def _find_widening(model: Coefficients, edges: Edges, edge: int, walls: Walls, dt: float) -> None:
    """The factor by which the drift's slope and the noise's curvature change the variance of a step.

    They are read from the midpoint, a probe one kick further in, and the edge, where the noise is zero.
    """
    keep_loops_plain()
    normal, middle, probe, is_any_near = edges.normals[edge], edges.middle, edges.probe, False
    for lane in range(middle.points.shape[1]):
        is_any_near |= edges.is_near[edge, lane]
    if not is_any_near:
        return
    for lane in range(middle.points.shape[1]):
        spread_along(normal, middle.sigma, lane, edges.loads)
        for axis in range(len(normal)):
            kick = response(middle.sigma, axis, lane, edges.loads) * math.sqrt(dt) * edges.is_near[edge, lane]
            probe.points[axis, lane] = middle.points[axis, lane] + kick
    _evaluate_inside(model, edges, walls, probe)
    for lane in range(middle.points.shape[1]):
        if not edges.is_near[edge, lane]:
            continue
        near = along(normal, middle.points, lane) - edges.offsets[edge]
        far = along(normal, probe.points, lane) - edges.offsets[edge]
        near_speed, far_speed = along(normal, middle.drift, lane), along(normal, probe.drift, lane)
        near_noise = spread_along(normal, middle.sigma, lane, edges.loads) ** 2
        far_noise = spread_along(normal, probe.sigma, lane, edges.loads) ** 2
        if edges.powers[edge] == 2:
            rate = (2 * (far * far_speed - near * near_speed) + far_noise - near_noise) / (far**2 - near**2)
        else:
            rate = (far_speed - near_speed + (far_noise / far - near_noise / near) / 2) / (far - near)
        edges.widening[edge, lane] = math.exp(rate * dt) if abs(rate * dt) < 1 else 1.0


@inner_kernel
def _find_midpoints(edges: Edges, block: Lanes, middle: Floats, dt: float) -> None:
    keep_loops_plain()
    dimension, lanes = block.points.shape
    for axis in range(dimension):
        for lane in range(lanes):
            lead = dt / 2 if edges.is_special[lane] else 0.0
            middle[axis, lane] = block.points[axis, lane] + block.drift[axis, lane] * lead
    for edge in range(len(edges.offsets)):
        normal = edges.normals[edge]
        for lane in range(lanes if edges.powers[edge] == 2 else 0):
            if edges.is_near[edge, lane]:
                distance = along(normal, block.points, lane) - edges.offsets[edge]
                speed = along(normal, block.drift, lane)
                spread = spread_along(normal, edges.sigma, lane, edges.loads)
                square = distance**2 + (distance * speed + spread**2 / 2) * dt
                shift = math.sqrt(max(square, distance**2 / 4)) - distance - speed * dt / 2
                for axis in range(dimension):
                    push = (
                        response(edges.sigma, axis, lane, edges.loads) / spread
                        if spread > 0
                        else normal[axis]
                    )
                    middle[axis, lane] += shift * push


@inner_kernel
def _redraw_distance(edges: Edges, edge: int, block: Lanes, middle: Trials, lane: int, dt: float) -> None:
    """The other axes follow as the noise correlates them, which keeps what the model conserves."""
    keep_loops_plain()
    normal, loads = edges.normals[edge], edges.loads
    distance = along(normal, block.points, lane) - edges.offsets[edge]
    speed, spread = along(normal, middle.drift, lane), spread_along(normal, middle.sigma, lane, loads)
    deviate, variance = along(loads, block.normals, lane), spread**2 * dt * edges.widening[edge, lane]
    if edges.powers[edge] == 2:
        midway = along(normal, middle.points, lane) - edges.offsets[edge]
        mean = distance**2 + (2 * midway * speed + spread**2) * dt
        target = math.sqrt(positive_draw(mean, 4 * midway**2 * variance, deviate, 2.0))
    elif distance + speed * dt < 0 and not edges.is_final[edge]:
        edges.binds[edge, lane] = False
        return
    else:
        target = positive_draw(distance + speed * dt, variance, deviate, 1.5)
    drawn = along(normal, block.change, lane)
    for axis in range(len(normal)):
        push = response(middle.sigma, axis, lane, loads) / spread if spread > 0 else normal[axis]
        # In this order, a path that is absorbed lands exactly on the edge.
        block.change[axis, lane] = block.change[axis, lane] - drawn * push + (target - distance) * push


@inner_kernel
def positive_draw(mean: float, variance: float, deviate: float, widest_square: float) -> float:
    """A number ≥ 0 with this mean and variance, from a standard normal.

    It is a squared Gaussian while variance / mean² is at most `widest_square`, and beyond that either
    zero or exponential.
    """
    if mean <= 0:
        return 0.0
    width = variance / mean / mean
    if width < 1e-30:
        return mean
    if width <= widest_square:
        centre_squared = 2 / width - 1 + math.sqrt(2 / width * (2 / width - 1))
        return mean / (1 + centre_squared) * (math.sqrt(centre_squared) + deviate) ** 2
    positive_share, tail = 2 / (width + 1), math.erfc(deviate / math.sqrt(2)) / 2
    return 0.0 if tail >= positive_share else mean / positive_share * math.log(positive_share / tail)


@outlined_kernel
def mirror_at_edges(edges: Edges, block: Lanes, owed: Floats) -> None:
    """Reflect steps at the edges where noise remains, as a wall does. Other edges' steps are owed nothing."""
    keep_loops_plain()
    for lane in range(len(owed)):
        owed[lane] *= not edges.is_special[lane]
    for edge in range(len(edges.offsets)):
        normal = edges.normals[edge]
        for lane in range(0 if edges.powers[edge] else block.points.shape[1]):
            end = along(normal, block.points, lane) + along(normal, block.change, lane) - edges.offsets[edge]
            if end < 0 and edges.binds[edge, lane]:
                spread = spread_along(normal, edges.sigma, lane, edges.loads)
                shift = abs(along(normal, block.drift, lane) * owed[lane] - end) - end
                for axis in range(len(normal) if spread > 0 else 0):
                    block.change[axis, lane] += (
                        shift * response(edges.sigma, axis, lane, edges.loads) / spread
                    )
