"""A box that reaches further, to see what its walls change."""

import math

import numpy as np

from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.stretch import from_even

_GROWTH = 0.25


def widened(grid: Domain, open_ends: tuple[tuple[int, int], ...]) -> Grid:
    """The same cells, and more of them beyond each open end."""
    assert isinstance(grid, Grid)
    added = np.zeros((grid.dimension, 2), dtype=int)
    for axis, side in open_ends:
        added[axis, side] = math.ceil(_GROWTH * grid.shape[axis])
    even = grid._even
    bounds = from_even(grid.stretch, (even.bounds + added * (-1, 1) * even.spacing[:, None]).T).T
    shape = grid.shape + added.sum(axis=1)
    return Grid(np.where(added, bounds, grid.bounds), shape, grid.periodic, stretch=grid.stretch)
