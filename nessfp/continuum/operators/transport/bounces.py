"""A wall on a position reverses its velocity: the flux that leaves at v comes back at −v."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nessfp.continuum.domains.links import Links, unit_offset
from nessfp.continuum.operators.transport.flows import Crossing, Flows, bounded_exp
from nessfp.support.arrays import Floats, Integers

_SAME_SPEED = 1e-9  # in cells


def bounces(flows: Flows) -> list[Crossing]:
    """One family of links for each wall that reverses a velocity."""
    return [
        crossing
        for position, velocity in flows.reversals.items()
        for side in (-1, 1)
        if flows.walls(position, side).any()
        for crossing in _bounce(flows, position, velocity, side)
        if len(crossing.flow)
    ]


def bounce_notes(flows: Flows) -> tuple[str, ...]:
    """What the walls cannot do as they should."""
    names, grid = flows.coefficients.dynamics.variables, flows.grid
    return tuple(
        f"walls on {names[position]} reverse {names[velocity]}, but its bounds are not symmetric, so what is "
        f"too fast comes back slower; if these walls hold mass, give {names[velocity]} the bounds "
        f"±{np.abs(grid.bounds[velocity]).max():g}"
        for position, velocity in flows.reversals.items()
        if abs(grid.bounds[velocity].sum()) > grid._widths[velocity]
        and (flows.walls(position, -1) | flows.walls(position, 1)).any()
    )


def _bounce(flows: Flows, position: int, velocity: int, side: int) -> Iterator[Crossing]:
    grid = flows.grid
    offset = tuple(side * length for length in unit_offset(position, grid.dimension))
    cells = np.flatnonzero(flows.walls(position, side))
    wall = flows.crossing(
        Links(cells, cells, grid._widths * offset, offset=offset, is_bounce=True), np.zeros(1)
    )
    rows = np.unravel_index(cells, grid.shape)[velocity]
    sources, targets, speeds = _speed_bands(
        grid.bounds[velocity, 0] / grid._widths[velocity], grid.shape[velocity]
    )
    face, band = np.nonzero((rows[:, None] == sources) & (wall.flow > 0)[:, None])
    weights = _band_weights(flows, wall.links, face, position, velocity, speeds[:, band])
    shares = weights / np.bincount(face, weights)[face]
    heads = cells[face] + (targets - sources)[band] * int(np.prod(grid.shape[velocity + 1 :]))
    sets = np.full(len(heads), -1) if flows.absorbers is None else flows.absorbers.cell_sets[heads]
    heads = np.where(sets < 0, heads, grid.size + sets)
    for is_cut in (False, True):
        is_kept = (sets >= 0) == is_cut
        kept = face[is_kept]
        reach = np.full(len(kept), 0.5) if is_cut else None
        links = replace(wall.links, tails=cells[kept], heads=heads[is_kept], reach=reach)
        flow = wall.flow[kept] * shares[is_kept]
        yield Crossing(links, flow, np.zeros(len(kept)), wall.behind[kept], wall.ahead[kept], shares[is_kept])


def _speed_bands(low: float, count: int) -> tuple[Integers, Integers, Floats]:
    """Ranges of velocity that lie in one row of cells, as their mirror images do. Velocities are in cells.

    Returns the two rows, and the slow and fast ends of each range. The outer rows reach to infinity.
    """
    edges = low + np.arange(1, count)
    speeds = np.sort(np.abs(np.append(edges, 0)))
    speeds = speeds[np.diff(speeds, prepend=-1) > _SAME_SPEED]
    ends = np.stack([speeds, np.append(speeds[1:], np.inf)])
    ends = np.hstack([ends, -ends])
    sources, targets = (np.searchsorted(edges, sign * ends.mean(axis=0)) for sign in (1, -1))
    moves = sources != targets
    return sources[moves], targets[moves], ends[:, moves]


def _band_weights(
    flows: Flows, wall: Links, face: Integers, position: int, velocity: int, speeds: Floats
) -> Floats:
    """The flow in each band, up to a factor for each face."""
    is_finite = np.isfinite(speeds)
    speeds = np.where(is_finite, speeds, speeds[0] + np.sign(speeds))
    if flows.reference is None:
        return np.abs(speeds[1] ** 2 - speeds[0] ** 2)
    faces = flows.coefficients.points[wall.tails[face]] + wall.span / 2
    distances = speeds - faces[:, velocity] / flows.grid._widths[velocity]
    step = np.diag(flows.grid._widths)[velocity]
    slow, fast = is_finite * [
        bounded_exp(flows.log_stream(faces, position, velocity, each))
        * flows.reference.entry(faces + np.outer(each, step), position, velocity)
        for each in distances
    ]
    return np.abs(slow - fast) + 1e-300
