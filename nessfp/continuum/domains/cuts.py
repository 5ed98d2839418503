"""The cells of an even grid that a function's breaks cut, and quadrature on the pieces."""

from collections.abc import Mapping
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from nessfp.continuum.domains.geometry import Geometry
from nessfp.formulas.breaks import Breaks
from nessfp.support.arrays import Floats, Integers

INSIDE = 1e-9  # of a cell: functions are read no nearer to a wall, on which they may be undefined


class Rule(NamedTuple):
    """Quadrature nodes (m, d), the number of the box that owns each, and its weight in that box's mean."""

    owners: Integers
    points: Floats
    weights: Floats


class Crossings(NamedTuple):
    """For each axis, how many edges along it of each cell (cells, d) breaks cross or touch, and where."""

    counts: Integers
    places: list[Floats]


@cache
def gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def inside(grid: Geometry, points: Floats) -> Floats:
    return np.clip(points, *(grid.bounds + INSIDE * np.outer(grid._widths, (1, -1))).T)


def crossings(grid: Geometry, breaks: Breaks) -> Crossings:
    """Search the edges of all cells."""
    ticks = [
        low + width * np.arange(count + 1)
        for low, width, count in zip(grid.bounds[:, 0], grid._widths, grid.shape, strict=True)
    ]
    corners = inside(grid, np.stack(np.meshgrid(*ticks, indexing="ij", copy=False), axis=-1))
    counts, places = np.zeros((*grid.shape, grid.dimension), dtype=np.int8), []
    for axis, is_suspect in enumerate(breaks.suspects(corners)):
        edges = np.argwhere(is_suspect)
        if not len(edges):
            places.append(np.empty((0, grid.dimension)))
            continue
        # A kink on a face shows only from beyond it.
        step = np.eye(grid.dimension)[axis] * grid._widths
        lows = corners[tuple(edges.T)]
        starts = inside(grid, lows - step / 8)
        spans = inside(grid, lows + 9 * step / 8) - starts
        fractions = breaks.along(starts, spans)
        rows, columns = np.nonzero(~np.isnan(fractions))
        places.append(starts[rows] + fractions[rows, columns, None] * spans[rows])
        for shift in product(*[(0,) if other == axis else (0, 1) for other in range(grid.dimension)]):
            counts[(*np.clip(edges[rows] - shift, 0, np.array(grid.shape) - 1).T, axis)] += 1
    if grid.mask is not None:
        counts[~grid.mask] = 0
    return Crossings(counts.reshape(grid.size, -1), places)


def split_rule(found: Floats, nodes: int) -> tuple[Integers, Floats, Floats]:
    """The rows, nodes and weights of Gauss rules on [0, 1], split at `found` (n, k), which NaN pads."""
    cuts = np.sort(np.hstack([np.tile([0.0, 1.0], (len(found), 1)), np.nan_to_num(found, nan=1.0)]), axis=1)
    lengths, (ticks, shares) = np.diff(cuts, axis=1), gauss_rule(nodes)
    rows, pieces = np.nonzero(lengths > INSIDE)
    lows, lengths = cuts[rows, pieces, None], lengths[rows, pieces, None]
    return rows.repeat(nodes), (lows + lengths * ticks).ravel(), (lengths * shares).ravel()


def cut_rule(
    breaks: Breaks | None,
    centres: Floats,
    widths: Floats,
    axes: list[int],
    probes: Floats | None = None,
    nodes: int = 3,
    knots: Mapping[int, Floats] | None = None,
) -> Rule:
    """A Gauss rule over `axes` of the boxes round `centres`, in pieces between the breaks and the `knots`.

    Each axis is split where breaks cross the edges of what remains to be integrated, so a plane break leaves
    smooth pieces. `probes` (k, d) are further shifts of those edges, for an integral along one more axis.
    """
    owners, points, weights = np.arange(len(centres)), centres, np.ones(len(centres))
    steps = np.diag(widths * (1 - 2 * INSIDE))
    shifts = np.zeros((1, len(widths))) if probes is None else probes
    for position, axis in enumerate(axes):
        later = steps[axes[position + 1 :]]
        corners = np.array(list(product((-0.5, 0.5), repeat=len(later)))) @ later
        edges = (corners[:, None] + shifts).reshape(-1, len(widths)) - steps[axis] / 2
        found = np.tile((knots or {}).get(axis, np.empty(0)), (len(points), 1))
        if breaks is not None and len(points):
            crossed = breaks.along((points[:, None] + edges).reshape(-1, len(widths)), steps[axis])
            found = np.hstack([found, INSIDE + (1 - 2 * INSIDE) * crossed.reshape(len(points), -1)])
        rows, fractions, shares = split_rule(found, nodes)
        owners, points, weights = owners[rows], points[rows], weights[rows] * shares
        points[:, axis] += (fractions - 0.5) * widths[axis]
    return Rule(owners, points, weights / np.bincount(owners, weights)[owners])
