"""A box that reaches further, to see what its walls change."""

import math

import numpy as np

from nessfp.continuum.box.walls import model_walls
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.stretch import from_even, to_even
from nessfp.continuum.problem import Problem

_GROWTH = 0.25


def widened(problem: Problem, grid: Domain, open_ends: tuple[tuple[int, int], ...]) -> Grid:
    """The same cells, and more of them beyond each open end, as far as the model's own walls."""
    assert isinstance(grid, Grid)
    even = grid._even
    walls = to_even(grid.stretch, model_walls(problem.dynamics, problem.extent).bounds.T).T
    room = np.maximum((walls - even.bounds) * (-1, 1) / even.spacing[:, None], 0)
    added = np.zeros((grid.dimension, 2), dtype=int)
    for axis, side in open_ends:
        added[axis, side] = min(math.ceil(_GROWTH * grid.shape[axis]), room[axis, side])
    bounds = from_even(grid.stretch, (even.bounds + added * (-1, 1) * even.spacing[:, None]).T).T
    shape = grid.shape + added.sum(axis=1)
    return Grid(np.where(added, bounds, grid.bounds), shape, grid.periodic, stretch=grid.stretch)
