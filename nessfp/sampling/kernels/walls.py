"""Move paths among walls, masked cells and periodic axes.

A step is a straight flight, and what is left of it at a wall is reflected along the conormal D n. That
is a mirror in the coordinates in which the noise is isotropic, and the condition of zero flux. Where the
position has a velocity, the wall reverses that too.
"""

import math
from typing import NamedTuple

from nessfp.sampling.kernels import inner_kernel, outlined_kernel
from nessfp.solvers.elimination.machine import keep_loops_plain
from nessfp.support.arrays import Flags, Floats, Integers

_MOST_CROSSINGS = 100_000


class Walls(NamedTuple):
    """A box of `counts` cells per axis, which is one cell if there is no mask. `inside` is flat.

    `faces[n]` bounds the cells along axis n. `directions[n]` is D n / D_nn for a wall across that axis;
    with `is_varying`, sigma gives it instead. Such a wall takes twice `rebounds[n]` · point from the odd
    variable `partners[n]`, unless that is -1.
    """

    lower: Floats
    upper: Floats
    periodic: Flags
    counts: Integers
    faces: Floats
    inside: Flags
    directions: Floats
    is_varying: bool
    is_noisy: Flags
    partners: Integers
    rebounds: Floats


class Contacts(NamedTuple):
    """What walls have done to a block of paths.

    `is_met` flags the axes whose walls were ever met, and `impulses` sums the jumps of the velocities. The
    rest is about the present step: `owed` is the time for which the drift still acts after a mirror, and
    `left` the share of the step that came after a bounce across the axis `bounced`.
    """

    is_met: Flags
    impulses: Floats
    owed: Floats
    left: Floats
    bounced: Integers


@outlined_kernel
def fold(walls: Walls, points: Floats) -> None:
    """Bring a scheme's trial points into the box, outside which the model need not be defined."""
    keep_loops_plain()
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


@outlined_kernel
def move(
    walls: Walls,
    contacts: Contacts,
    points: Floats,
    cells: Integers,
    change: Floats,
    drift: Floats,
    sigma: Floats,
    stop_at_wall: bool,
) -> bool:
    """Add `change` to `points`, and say whether any path waits at a wall.

    With `stop_at_wall` they wait there, with the rest of their step in `change`, so that sigma can be
    evaluated at the wall before a second call. A path that never comes to rest becomes NaN.
    """
    keep_loops_plain()
    dimension, lanes = points.shape
    is_waiting = False
    for lane in range(lanes):
        is_free, length = len(walls.inside) == 1, 0.0
        for axis in range(dimension):
            is_free &= walls.lower[axis] < points[axis, lane] + change[axis, lane] < walls.upper[axis]
            length += abs(change[axis, lane]) + abs(points[axis, lane])
        if is_free or not length < math.inf:
            for axis in range(dimension):
                points[axis, lane] += change[axis, lane]
                change[axis, lane] = 0.0
            continue
        left = 1.0
        for _ in range(_MOST_CROSSINGS):
            fraction, across = _fly_to_face(walls, points, cells, change, lane)
            left *= 1 - fraction
            if across == dimension:
                break
            if _enter_next_cell(walls, points, cells, change, lane, across):
                continue
            if stop_at_wall:
                is_waiting = True
                break
            contacts.is_met[across] = True
            _reflect(walls, contacts, change, drift, sigma, lane, across)
            if walls.partners[across] >= 0:
                _bounce(walls, contacts, points, cells, lane, across)
                contacts.left[lane], contacts.bounced[lane] = left, across
        else:
            points[0, lane] = math.nan
    return is_waiting


@inner_kernel
def _fly_to_face(
    walls: Walls, points: Floats, cells: Integers, change: Floats, lane: int
) -> tuple[float, int]:
    """The share of `change` that was flown, and the axis of the face that ended it, or d for none."""
    keep_loops_plain()
    dimension = points.shape[0]
    fraction, across = 1.0, dimension
    for axis in range(dimension):
        if change[axis, lane] != 0:
            position = walls.faces[axis, cells[axis, lane] + (change[axis, lane] > 0)]
            reach = (position - points[axis, lane]) / change[axis, lane]
            if reach < fraction:
                fraction, across = reach if reach > 0 else 0.0, axis
    for axis in range(dimension):
        value = points[axis, lane] + fraction * change[axis, lane]
        value = walls.lower[axis] if value < walls.lower[axis] else value  # round-off only
        points[axis, lane] = walls.upper[axis] if value > walls.upper[axis] else value
        change[axis, lane] *= 1 - fraction
    return fraction, across


@inner_kernel
def _enter_next_cell(
    walls: Walls, points: Floats, cells: Integers, change: Floats, lane: int, across: int
) -> bool:
    """Cross the face ahead, unless it is a wall."""
    keep_loops_plain()
    is_rising = change[across, lane] > 0
    target = cells[across, lane] + (1 if is_rising else -1)
    leaves_box = not 0 <= target < walls.counts[across]
    target %= walls.counts[across]
    flat = 0
    for axis in range(points.shape[0]):
        flat = flat * walls.counts[axis] + (target if axis == across else cells[axis, lane])
    if not walls.inside[flat] or (leaves_box and not walls.periodic[across]):
        return False
    cells[across, lane] = target
    if leaves_box:
        points[across, lane] = walls.lower[across] if is_rising else walls.upper[across]
    return True


@inner_kernel
def _reflect(
    walls: Walls, contacts: Contacts, change: Floats, drift: Floats, sigma: Floats, lane: int, across: int
) -> None:
    """A mirror reverses the drift along with the noise, which biases averages in proportion to dt.

    One more step of the normal drift for each mirrored step cancels that bias, summed over the layer of
    starting points beside the wall.
    """
    keep_loops_plain()
    push = -2 * change[across, lane]
    if walls.is_noisy[across] and contacts.owed[lane]:
        push += drift[across, lane] * contacts.owed[lane]
        contacts.owed[lane] = 0.0
    for axis in range(change.shape[0]):
        direction = walls.directions[across, axis]
        if walls.is_varying:
            cross = normal = 0.0
            for source in range(sigma.shape[1]):
                cross += sigma[axis, source, lane] * sigma[across, source, lane]
                normal += sigma[across, source, lane] * sigma[across, source, lane]
            if abs(cross / normal) < math.inf:
                direction = cross / normal
        change[axis, lane] += push * direction


@inner_kernel
def _bounce(
    walls: Walls, contacts: Contacts, points: Floats, cells: Integers, lane: int, across: int
) -> None:
    keep_loops_plain()
    partner, impulse = walls.partners[across], 0.0
    for axis in range(points.shape[0]):
        impulse -= 2 * walls.rebounds[across, axis] * points[axis, lane]
    value = min(max(points[partner, lane] + impulse, walls.lower[partner]), walls.upper[partner])
    contacts.impulses[partner, lane] += value - points[partner, lane]
    points[partner, lane], cell = value, 0
    while cell + 1 < walls.counts[partner] and walls.faces[partner, cell + 1] <= value:
        cell += 1
    cells[partner, lane] = cell
