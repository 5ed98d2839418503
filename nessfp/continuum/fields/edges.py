"""Read a field of first passage beside an absorbing edge, where it has a kink between the cells' centres."""

from itertools import product

import numpy as np

from nessfp.continuum.domains import Grid
from nessfp.continuum.domains.interpolation import wrapped
from nessfp.continuum.operators.operator import Operator
from nessfp.support.arrays import Floats


def absorbing_edges(operator: Operator) -> Floats | None:
    """A row for each cut link along an axis: its cell, 2 × axis + whether it rises, reach, and set."""
    rows = []
    for links in (jumps.links for jumps in operator.jumps):
        if links.reach is not None and sum(map(abs, links.offset)) == 1:
            direction = 2 * int(np.flatnonzero(links.offset)[0]) + (sum(links.offset) > 0)
            sets = links.heads - operator.domain.size
            rows.append(np.column_stack(np.broadcast_arrays(links.tails, direction, links.reach, sets)))
    return np.concatenate(rows) if rows else None


def beside_edges(grid: Grid, values: Floats, edges: Floats, points: Floats) -> Floats:
    """The field at those points (n, d) among whose nearest cells a link is cut, and NaN at the others.

    The field is the number of each set on that set's edge. It is continued linearly from the nearest free
    centre on the point's own side of the edge.
    """
    counts, flat = np.array(grid.shape), np.where(np.isfinite(values), values, np.nan).ravel()
    keys = (edges[:, 0] * 2 * grid.dimension + edges[:, 1]).astype(int)
    keys, reaches, ends = (column[keys.argsort()] for column in (keys, edges[:, 2], edges[:, 3]))
    positions = grid._positions(wrapped(grid, points)) - 0.5
    result, nearest = np.full(len(points), np.nan), np.full(len(points), np.inf)
    is_beside = np.zeros(len(points), dtype=bool)
    for corner in product((0, 1), repeat=grid.dimension):
        index = np.floor(positions).astype(int) + corner
        distances = np.abs(positions - index)
        exists = (grid.periodic | ((index >= 0) & (index < counts))).all(axis=1)
        cells = np.ravel_multi_index(tuple(index.T), grid.shape, mode="wrap")
        own = flat[cells]
        estimate, room, end = own.copy(), np.ones(len(points)), np.full(len(points), np.nan)
        for axis, side in enumerate(corner):
            key = cells * 2 * grid.dimension + 2 * axis + (1 - side)
            row = np.minimum(np.searchsorted(keys, key), len(keys) - 1)
            is_cut = exists & (keys[row] == key)
            other = index.copy()
            other[:, axis] += 1 - 2 * side
            other = np.where(grid.periodic, other % counts, other)
            neighbour = flat[np.ravel_multi_index(tuple(other.T), grid.shape, mode="clip")]
            share = distances[:, axis] / np.where(is_cut, reaches[row], 1)
            estimate += share * np.nan_to_num(np.where(is_cut, ends[row], neighbour) - own)
            room -= is_cut * share
            end = np.where(is_cut, ends[row], end)
        is_beside |= ~np.isnan(end)
        # First comes a free centre that sees the point, then one whose edge hides it, then an absorbed one.
        is_free = np.isfinite(own) & ~np.isin(own, ends) | ~np.isnan(end)
        rank = np.where(is_free, np.where(room > 0, 0, grid.dimension), 2 * grid.dimension)
        score = np.where(exists, rank + (distances**2).sum(axis=1) / 2, np.inf)
        result = np.where(score < nearest, np.where(room > 0, estimate, end + 0 * own), result)
        nearest = np.minimum(nearest, score)
    return np.where(is_beside & grid._locate(wrapped(grid, points))[1], np.maximum(result, 0), np.nan)
