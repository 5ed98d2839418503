"""The cells of a grid that a function's breaks cut, and quadrature on the pieces."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from nessfp.continuum.domains.grid import Grid
from nessfp.formulas.breaks import Breaks
from nessfp.support.arrays import Flags, Floats, Integers

INSIDE = 1e-9  # of a cell: functions are read no nearer to a wall, on which they may be undefined


class Rule(NamedTuple):
    """Quadrature nodes (m, d), the number of the box that owns each, and its weight in that box's mean."""

    owners: Integers
    points: Floats
    weights: Floats


class Crossings(NamedTuple):
    """The cells that breaks cut or touch, and for each axis the points where breaks cross edges along it."""

    is_cut: Flags
    places: list[Floats]

    @property
    def axes(self) -> list[int]:
        return [axis for axis, places in enumerate(self.places) if len(places)]


@cache
def gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def inside(grid: Grid, points: Floats) -> Floats:
    return np.clip(points, *(grid.bounds + INSIDE * np.outer(grid.spacing, (1, -1))).T)


def crossings(grid: Grid, breaks: Breaks) -> Crossings:
    """Search the edges of all cells."""
    corners = inside(grid, np.stack(np.meshgrid(*grid.edges, indexing="ij", copy=False), axis=-1))
    is_cut, places = np.zeros(grid.shape, dtype=bool), []
    for axis, is_suspect in enumerate(breaks.suspects(corners)):
        edges = np.argwhere(is_suspect)
        if not len(edges):
            places.append(np.empty((0, grid.dimension)))
            continue
        # A kink on a face shows only from beyond it.
        step = np.eye(grid.dimension)[axis] * grid.spacing
        lows = corners[tuple(edges.T)]
        starts = inside(grid, lows - step / 8)
        spans = inside(grid, lows + 9 * step / 8) - starts
        fractions = breaks.along(starts, spans)
        rows, columns = np.nonzero(~np.isnan(fractions))
        places.append(starts[rows] + fractions[rows, columns, None] * spans[rows])
        for shift in product(*[(0,) if other == axis else (0, 1) for other in range(grid.dimension)]):
            is_cut[tuple(np.clip(edges[rows] - shift, 0, np.array(grid.shape) - 1).T)] = True
    return Crossings((is_cut if grid.mask is None else is_cut & grid.mask).ravel(), places)


def cut_rule(
    breaks: Breaks | None,
    centres: Floats,
    widths: Floats,
    axes: list[int],
    probes: Floats | None = None,
    nodes: int = 3,
) -> Rule:
    """A Gauss rule over `axes` of the boxes round `centres`, in pieces between the breaks.

    Each axis is split where breaks cross the edges of what remains to be integrated, so a plane break leaves
    smooth pieces. `probes` (k, d) are further shifts of those edges, for an integral along one more axis.
    """
    owners, points, weights = np.arange(len(centres)), centres, np.ones(len(centres))
    steps = np.diag(widths * (1 - 2 * INSIDE))
    shifts = np.zeros((1, len(widths))) if probes is None else probes
    ticks, shares = gauss_rule(nodes)
    for position, axis in enumerate(axes):
        later = steps[axes[position + 1 :]]
        corners = np.array(list(product((-0.5, 0.5), repeat=len(later)))) @ later
        edges = (corners[:, None] + shifts).reshape(-1, len(widths)) - steps[axis] / 2
        cuts = np.tile([0.0, 1.0], (len(points), 1))
        if breaks is not None and len(points):
            found = breaks.along((points[:, None] + edges).reshape(-1, len(widths)), steps[axis])
            found = np.nan_to_num(found.reshape(len(points), -1), nan=1.0)
            cuts = np.sort(np.hstack([cuts, found]), axis=1)
        lengths = np.diff(cuts, axis=1)
        rows, pieces = np.nonzero(lengths > INSIDE)
        fractions = cuts[rows, pieces, None] + lengths[rows, pieces, None] * ticks
        weights = ((weights[rows] * lengths[rows, pieces])[:, None] * shares).ravel()
        owners, points = owners[rows].repeat(nodes), points[rows].repeat(nodes, axis=0)
        points[:, axis] += (fractions.ravel() - 0.5) * steps[axis, axis]
    return Rule(owners, points, weights / np.bincount(owners, weights)[owners])
