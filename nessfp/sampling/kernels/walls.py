"""Move paths among walls, masked cells and periodic axes.

A step is a straight flight, and what is left of it at a wall is reflected along the conormal D n. That
is a mirror in the coordinates in which the noise is isotropic, and the condition of zero flux.
"""

import math
from typing import NamedTuple

from nessfp.sampling.kernels import inner_kernel
from nessfp.support.arrays import Flags, Floats, Integers

_MOST_CROSSINGS = 100_000


class Walls(NamedTuple):
    """A box of `counts` cells per axis, which is one cell if there is no mask. `inside` is flat.

    `edges[n]` begins with the faces of those cells along axis n.
    `directions[n]` is D n / D_nn for a wall across axis n. With `is_varying`, sigma gives it instead.
    """

    lower: Floats
    upper: Floats
    periodic: Flags
    counts: Integers
    edges: Floats
    inside: Flags
    directions: Floats
    is_varying: bool


@inner_kernel
def fold(walls: Walls, points: Floats) -> None:
    """Bring a scheme's trial points into the box, outside which the model need not be defined."""
    for axis in range(points.shape[0]):
        lower, upper = walls.lower[axis], walls.upper[axis]
        span = (upper - lower) * (1 if walls.periodic[axis] else 2)
        for lane in range(points.shape[1]):
            value = points[axis, lane]
            if value < lower and not walls.periodic[axis]:  # the remainder would lose digits in a huge box
                points[axis, lane] = value = 2 * lower - value
            elif value > upper and not walls.periodic[axis]:
                points[axis, lane] = value = 2 * upper - value
            if value < lower or value > upper:
                value = lower + (value - lower) % span
                points[axis, lane] = value if value <= upper else 2 * upper - value


@inner_kernel
def move(
    walls: Walls, points: Floats, cells: Integers, change: Floats, sigma: Floats, stop_at_wall: bool
) -> bool:
    """Add `change` to `points`, and say whether any path met a wall.

    With `stop_at_wall` such paths wait there, with the rest of their step in `change`, so that sigma can be
    evaluated at the wall before a second call. A path that never comes to rest becomes NaN.
    """
    dimension, lanes = points.shape
    met_wall = False
    for lane in range(lanes):
        is_free, length = len(walls.inside) == 1, 0.0
        for axis in range(dimension):
            is_free &= walls.lower[axis] < points[axis, lane] + change[axis, lane] < walls.upper[axis]
            length += abs(change[axis, lane]) + abs(points[axis, lane])
        if is_free or not length < math.inf:
            for axis in range(dimension):
                points[axis, lane] += change[axis, lane]
                change[axis, lane] = 0.0
        else:
            met_wall |= _fly(walls, points, cells, change, sigma, lane, stop_at_wall)
    return met_wall


@inner_kernel
def _fly(
    walls: Walls,
    points: Floats,
    cells: Integers,
    change: Floats,
    sigma: Floats,
    lane: int,
    stop_at_wall: bool,
) -> bool:
    dimension = points.shape[0]
    for _ in range(_MOST_CROSSINGS):
        fraction, across = 1.0, dimension
        for axis in range(dimension):
            if change[axis, lane] != 0:
                position = walls.edges[axis, cells[axis, lane] + (change[axis, lane] > 0)]
                reach = (position - points[axis, lane]) / change[axis, lane]
                if reach < fraction:
                    fraction, across = reach if reach > 0 else 0.0, axis
        for axis in range(dimension):
            value = points[axis, lane] + fraction * change[axis, lane]
            value = walls.lower[axis] if value < walls.lower[axis] else value  # round-off only
            points[axis, lane] = walls.upper[axis] if value > walls.upper[axis] else value
            change[axis, lane] *= 1 - fraction
        if across == dimension:
            return False

        is_rising = change[across, lane] > 0
        target = cells[across, lane] + (1 if is_rising else -1)
        leaves_box = not 0 <= target < walls.counts[across]
        target %= walls.counts[across]
        flat = 0
        for axis in range(dimension):
            flat = flat * walls.counts[axis] + (target if axis == across else cells[axis, lane])
        if walls.inside[flat] and (walls.periodic[across] or not leaves_box):
            cells[across, lane] = target
            if leaves_box:
                points[across, lane] = walls.lower[across] if is_rising else walls.upper[across]
        elif stop_at_wall:
            return True
        else:
            _reflect(walls, change, sigma, lane, across)
    points[0, lane] = math.nan
    return False


@inner_kernel
def _reflect(walls: Walls, change: Floats, sigma: Floats, lane: int, across: int) -> None:
    overshoot = change[across, lane]
    for axis in range(change.shape[0]):
        direction = walls.directions[across, axis]
        if walls.is_varying:
            cross = normal = 0.0
            for source in range(sigma.shape[1]):
                cross += sigma[axis, source, lane] * sigma[across, source, lane]
                normal += sigma[across, source, lane] * sigma[across, source, lane]
            if abs(cross / normal) < math.inf:
                direction = cross / normal
        change[axis, lane] -= 2 * overshoot * direction
