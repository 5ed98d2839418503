"""Where the paths of a continuous model begin."""

from typing import Any

import numpy as np

from nessfp.continuum import FieldState, Grid
from nessfp.errors import ModelError
from nessfp.gaussian import GaussianState
from nessfp.sampling.diffusion.process import (
    LinearDynamics,
    Process,
    checked_grid,
    covariance_root,
    periods_of,
)
from nessfp.support.arrays import Flags, Floats, Integers, point_array, real_array


def start_dimension(start: Any) -> int | None:
    """The number of variables that `start` implies."""
    if isinstance(start, GaussianState | FieldState):
        return start.mean.shape[-1]
    return None if start is None else np.atleast_1d(real_array(start, "start")).shape[-1]


def start_points(process: Process, start: Any, paths: int, seed: int) -> Floats:
    """One point of the domain for each path, of shape (paths, d)."""
    grid, dimension = process.grid, process.dimension
    if isinstance(start, GaussianState | FieldState):
        start = _drawn(start, paths, np.random.default_rng([seed, 1]))
    points = _default_point(process) if start is None else point_array(start, dimension, "start")
    if points.shape not in ((dimension,), (1, dimension), (paths, dimension)):
        raise ModelError(
            f"start has the shape {points.shape}; give one point, or one per path: ({paths}, {dimension})"
        )
    points = np.atleast_2d(points)
    if grid is not None:
        points = _wrapped(points, grid)
        is_inside = _is_inside(points, grid)
        if not is_inside.all():
            place = process.dynamics.scope.place(points[is_inside.argmin()])
            raise ModelError(f"the start {place} lies outside the domain {grid!r}; start inside it")
    return np.broadcast_to(points, (paths, dimension))


def cells_of(points: Floats, grid: Grid) -> Integers:
    """The cell of each point, of shape (n, d). A point beyond the box counts to the nearest one."""
    places = np.floor(grid._positions(points))
    return np.clip(places, 0, np.array(grid.shape) - 1).astype(np.int64)


def _wrapped(points: Floats, grid: Grid) -> Floats:
    (lower, upper), periods = grid.bounds.T, periods_of(grid)
    has_left = (periods > 0) & ((points < lower) | (points >= upper))
    return np.where(has_left, lower + np.mod(points - lower, upper - lower), points)


def _is_inside(points: Floats, grid: Grid) -> Flags:
    in_box = np.asarray(((grid.bounds[:, 0] <= points) & (points <= grid.bounds[:, 1])).all(axis=1))
    return in_box if grid.mask is None else in_box & grid.mask[tuple(cells_of(points, grid).T)]


def _default_point(process: Process) -> Floats:
    dynamics, grid = process.dynamics, process.grid
    point = dynamics.mean if isinstance(dynamics, LinearDynamics) else np.zeros(process.dimension)
    if grid is None:
        return point
    is_clear = np.array(grid.periodic) | ((grid.bounds[:, 0] < point) & (point < grid.bounds[:, 1]))
    point = _wrapped(np.where(is_clear, point, grid._middle), grid)
    if _is_inside(point[None], grid)[0]:
        return point
    centres = grid.points[grid.mask]
    return centres[((grid._positions(centres) - grid._positions(point)) ** 2).sum(axis=1).argmin()]


def _drawn(state: GaussianState | FieldState, paths: int, generator: np.random.Generator) -> Floats:
    if isinstance(state, GaussianState):
        if state.mean.ndim > 1:
            raise ModelError("start is a stack of states; give one")
        root = covariance_root(state.covariance)
        return state.mean + generator.standard_normal((paths, root.shape[1])) @ root.T
    grid = checked_grid(state.grid, "the grid of start", None)
    assert grid is not None
    # Central fluxes can leave slightly negative tails, from which nothing can be drawn.
    masses = np.where(state.density > 0, state.density * grid.cell_volume, 0).ravel()
    cells = np.unravel_index(generator.choice(grid.size, paths, p=masses / masses.sum()), grid.shape)
    return grid._places(np.transpose(cells) + generator.random((paths, grid.dimension)))
