"""Where the paths of a continuous model begin."""

import numpy as np

from nessfp.continuum import FieldState, Grid
from nessfp.continuum.box.extent import Extent
from nessfp.continuum.box.walls import is_defined, model_walls
from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ModelError, warn_accuracy
from nessfp.gaussian import GaussianState
from nessfp.sampling.blocks import Start
from nessfp.sampling.diffusion.probing import covariances_at, kicks_at, values_at
from nessfp.sampling.diffusion.process import (
    LinearDynamics,
    Process,
    checked_grid,
    covariance_root,
)
from nessfp.support.arrays import Flags, Floats, Integers, point_array, real_array

_SIZES = 10.0 ** np.arange(-15.001, 15, 1 / 32)  # none is round, as the drift's zeros may be


def start_dimension(start: Start) -> int | None:
    """The number of variables that `start` implies."""
    if isinstance(start, GaussianState | FieldState):
        return start.mean.shape[-1]
    return None if start is None else np.atleast_1d(real_array(start, "start")).shape[-1]


def start_points(process: Process, start: Start, paths: int, seed: int) -> Floats:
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
    points = _wrapped(points, process)
    if not (is_inside := _is_inside(points, process)).all():
        place = process.dynamics.scope.place(points[is_inside.argmin()])
        domain = f"{grid!r}" if grid else f"of the model's limits, {process.bounds.tolist()}"
        raise ModelError(f"the start {place} lies outside the domain {domain}; start inside it")
    return np.broadcast_to(points, (paths, dimension))


def cells_of(points: Floats, grid: Grid) -> Integers:
    """The cell of each point, of shape (n, d). A point beyond the box counts to the nearest one."""
    places = np.floor(grid._positions(points))
    return np.clip(places, 0, np.array(grid.shape) - 1).astype(np.int64)


def _wrapped(points: Floats, process: Process) -> Floats:
    (lower, upper), points = process.bounds.T, np.array(points, dtype=float)
    for axis in np.flatnonzero(process.periodic):
        places, low, high = points[..., axis], lower[axis], upper[axis]
        points[..., axis] = np.where(
            (places < low) | (places >= high), low + (places - low) % (high - low), places
        )
    return points


def _is_inside(points: Floats, process: Process) -> Flags:
    grid, (lower, upper) = process.grid, process.bounds.T
    in_box = np.asarray(((lower <= points) & (points <= upper)).all(axis=1))
    return (
        in_box if grid is None or grid.mask is None else in_box & grid.mask[tuple(cells_of(points, grid).T)]
    )


@np.errstate(all="ignore")
def _default_point(process: Process) -> Floats:
    dynamics, grid, (lower, upper) = process.dynamics, process.grid, process.bounds.T
    point = dynamics.mean if isinstance(dynamics, LinearDynamics) else np.zeros(process.dimension)
    is_clear = process.periodic | ((lower < point) & (point < upper))
    middle = np.where(np.isfinite(upper - lower), process.bounds.mean(axis=1), np.clip(point, lower, upper))
    point = _wrapped(np.where(is_clear, point, middle if grid is None else grid._middle), process)
    if grid is not None and not _is_inside(point[None], process)[0]:
        centres = grid.points[grid.mask]
        point = centres[((grid._positions(centres) - grid._positions(point)) ** 2).sum(axis=1).argmin()]
    return point if isinstance(dynamics, LinearDynamics) else _lively_point(process, dynamics, point)


def _lively_point(process: Process, dynamics: Dynamics, point: Floats) -> Floats:
    """`point`, unless the model is undefined there or paths stay there. Then one where the drift turns."""
    # A model that is defined only on the negative side of the origin may have its true part further on.
    is_valid = is_defined(dynamics, point + np.outer([0, 1e-9], kicks_at(dynamics, point, process.dt))).all()
    is_stuck = _stuck_axes(dynamics, point, process.dt) & is_valid
    if is_valid and not is_stuck.any():
        return point
    limits = tuple((axis, (low, high)) for axis, (low, high) in enumerate(process.bounds))
    lower, upper = model_walls(dynamics, Extent(limits=limits)).bounds.T
    is_moved = is_stuck | ~((lower < point) & (point < upper) | process.periodic)
    sizes = _SIZES[:, None]
    line = np.where(np.isfinite(lower), lower + sizes, np.where(np.isfinite(upper), upper - sizes, sizes))
    line = np.where(np.isfinite(upper - lower), lower + (upper - lower) * sizes / (1 + sizes), line)
    line = np.where(is_moved, line, point)
    signs = np.sign(values_at(dynamics, line, False) * (line[-1] - line[0]))
    better = line[len(line) // 2].copy()
    for axis in np.flatnonzero(is_moved):
        turns = np.flatnonzero(signs[:-1, axis] * signs[1:, axis] < 0)
        if len(turns):
            better[axis] = line[turns[signs[turns, axis].argmax()], axis]  # a stable one if there is any
        elif is_stuck[axis]:
            better[axis] = point[axis]
    if not (_is_inside(better[None], process) & is_defined(dynamics, better[None]))[0]:
        better = point
    if is_valid and (is_stuck := _stuck_axes(dynamics, better, process.dt)).any():
        names = ", ".join(np.array(dynamics.variables)[is_stuck])
        warn_accuracy(
            f"the default start, {dynamics.scope.place(better)}, is absorbing: neither drift nor noise ever "
            f"moves {names} from there; give start"
        )
    return better


def _stuck_axes(dynamics: Dynamics, point: Floats, dt: float) -> Flags:
    """The variables that have no drift and no noise at `point`, however the others move from it."""
    is_stuck = np.ones(len(point), bool)
    while True:
        drift, noise = values_at(dynamics, point, False), np.diag(covariances_at(dynamics, point))
        is_freed = is_stuck & ((drift != 0) | (noise != 0))
        is_stuck &= ~is_freed
        if not (is_freed.any() and is_stuck.any()):
            return is_stuck
        shares = np.where(drift < 0, -1, 1) / np.sqrt(2 + np.arange(len(point)))
        point = point + is_freed * shares * kicks_at(dynamics, point, dt)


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
