"""Fit a box round a steady state, by solving on coarse grids."""

import math
from contextlib import suppress

import numpy as np

from nessfp.continuum.box.scales import first_box, no_confinement, own_walls
from nessfp.continuum.box.wells import wells_outside
from nessfp.continuum.domains import Grid
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.fields.views import summed
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.schemes import build_operator
from nessfp.continuum.operators.stationary import stationary_masses
from nessfp.errors import ConvergenceError, ModelError
from nessfp.support.arrays import Floats

_MOST_ROUNDS = 60
_MOST_CELLS = 70_000
_WELL_REACH = 5  # in standard deviations
_GROWTH = 0.4
_MOST_GROWTH = 1e4
_SLACK = 10  # a wall moves out only well above the mass at which it moves in, so that it comes to rest
_WIDEST = 12  # in widths of the density's core, beyond which the cells could not resolve it


def settled_bounds(dynamics: Dynamics, cells: int, tail: float) -> tuple[Floats, str | None]:
    """Bounds (d, 2) that leave about `tail` beyond each wall, and the reason to doubt that."""
    walls = own_walls(dynamics)
    start = first_box(dynamics, walls)
    # Coarse cells add diffusion, and more as the box grows. If that runs away, finer ones may not.
    for factor in {2: (1, 2, 4), 3: (1, 1.5)}.get(len(start), (1,)):
        if (bounds := _search(dynamics, start, walls, int(factor * cells), tail)) is not None:
            return _with_distant_wells(dynamics, bounds, walls, int(factor * cells), tail)
    raise no_confinement()


def _with_distant_wells(
    dynamics: Dynamics, bounds: Floats, walls: Floats, cells: int, tail: float
) -> tuple[Floats, str | None]:
    """Search again from a box round all wells. It draws back from those that hold no mass."""
    places, widths = wells_outside(dynamics, bounds, walls)
    if not len(places):
        return bounds, None
    corners = np.vstack([bounds.T, places - _WELL_REACH * widths, places + _WELL_REACH * widths])
    hull = np.clip(np.stack([corners.min(axis=0), corners.max(axis=0)], axis=1), walls[:, :1], walls[:, 1:])
    # Wider cells could step over a well.
    widest = np.minimum(_WELL_REACH * widths.min(axis=0), np.ptp(bounds, axis=1) / 3)
    cells = max(cells, math.ceil((np.ptp(hull, axis=1) / widest).max()))
    if cells ** len(bounds) <= _MOST_CELLS:
        with suppress(ModelError):
            if (wider := _search(dynamics, hull, walls, cells, tail)) is not None:
                is_held = ((places > wider[:, 0]) & (places < wider[:, 1])).all(axis=1)
                return wider if is_held.any() else bounds, None
    place = dynamics.scope.place(places[0])
    return bounds, f"the automatic box leaves out a well at {place}, whose weight is unknown"


def _search(dynamics: Dynamics, bounds: Floats, walls: Floats, cells: int, tail: float) -> Floats | None:
    """Push out the walls that hold mass, then draw in those that are far from it."""
    widest = _MOST_GROWTH * np.ptp(bounds, axis=1)
    for _ in range(_MOST_ROUNDS):
        walls = _within_model(dynamics, Grid(bounds, cells), walls)
        grid = Grid(np.clip(bounds, walls[:, :1], walls[:, 1:]), cells)
        bounds = _next_bounds(dynamics, grid, tail, walls)
        widths = np.ptp(grid.bounds, axis=1)
        outward = (bounds - grid.bounds) * (-1, 1) / widths[:, None]
        if np.any(widths > widest):
            break
        if outward.max() > 0:
            bounds = np.where(outward > 0, bounds, grid.bounds)
        elif outward.sum(axis=1).min() > -0.3:
            return bounds
    return None


def _next_bounds(dynamics: Dynamics, grid: Grid, tail: float, walls: Floats) -> Floats:
    """Without noise on an axis the chain smears and FiPy ripples. Both overstate the tails: take the less."""
    proposals: list[Floats] = []
    failure = None
    for method in ("chain", "fipy"):
        try:
            coefficients = Coefficients(dynamics, grid)
            if not (proposals and coefficients.is_definite):
                proposals.append(_wanted_bounds(grid, _rough_masses(coefficients, method), tail, walls))
        except (ModelError, ConvergenceError) as error:
            failure = failure or error
    if not proposals:
        raise ModelError(f"no box can be chosen, so give a grid; on {grid!r}, {failure}")
    lows, highs = np.transpose(proposals)
    tightest = np.stack([lows.max(axis=1), highs.min(axis=1)], axis=1)
    return tightest if np.all(tightest[:, 0] < tightest[:, 1]) else proposals[0]


def _within_model(dynamics: Dynamics, grid: Grid, walls: Floats) -> Floats:
    """Put a wall at zero for each variable whose drift or noise is undefined only where it is negative."""
    points = grid.points.reshape(grid.size, -1)
    with np.errstate(all="ignore"):
        variances = np.diagonal(dynamics.unchecked_diffusion(points), axis1=1, axis2=2)
        is_undefined = ~(variances >= 0) | np.isnan(dynamics.unchecked_drift(points, None))
    is_positive = (
        is_undefined.any(axis=0) & ~(is_undefined & (points >= 0)).any(axis=0) & (grid.bounds[:, 1] > 0)
    )
    return np.where(is_positive[:, None] & (True, False), 0, walls)


def _rough_masses(coefficients: Coefficients, method: str) -> Floats:
    stationary = stationary_masses(build_operator(coefficients, method), coefficients)[1]
    return np.abs(stationary.probabilities).reshape(coefficients.domain.shape)


def _wanted_bounds(grid: Grid, masses: Floats, tail: float, walls: Floats) -> Floats:
    bounds = []
    for axis, (low, high) in enumerate(grid.bounds):
        marginal = summed(masses, [axis]) / masses.sum()
        faces = np.linspace(low, high, len(marginal) + 1)
        bounds.append([_wanted_wall(marginal[::way], faces[::way], tail) for way in (1, -1)])
    return np.clip(bounds, walls[:, :1], walls[:, 1:])


def _wanted_wall(masses: Floats, faces: Floats, tail: float) -> float:
    """`masses` and `faces` run from this wall inward."""
    cells, inward = len(masses), faces[1] - faces[0]
    within = np.cumsum(masses)
    if masses[0] > _SLACK * tail:
        first, median, last = np.interp([0.1, 0.5, 0.9], np.append(0, within), np.arange(cells + 1))
        is_far = median > _WIDEST * max(last - first, 3) and masses[0] < 1e-3
        return faces[0] if is_far else faces[0] - _GROWTH * cells * inward
    # One cell of margin, and no step so large that a well which looked empty is lost at once.
    empty = np.interp(np.log(tail), np.log(np.maximum(within, 1e-300)), np.arange(cells))
    return faces[0] + inward * min(empty, 0.8 * cells)
