"""Choose the box of a grid from the model itself."""

from dataclasses import replace
from typing import Any

import numpy as np

from nessfp.continuum.box_scales import first_box, no_confinement, own_walls
from nessfp.continuum.domains import Grid
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.fields.results import FieldEvolution
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.fields.views import summed
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.routes import applicable_routes, build_operator
from nessfp.continuum.refinement import refined_steady_state
from nessfp.continuum.steady import solve_steady_state, stationary_masses
from nessfp.errors import ConvergenceError, ModelError, warn_accuracy
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.support.arrays import Flags, Floats

# By dimension: cells per axis, cells per axis while searching, and the mass left beyond each wall.
_DEFAULTS = {1: (512, 256, 1e-10), 2: (128, 56, 1e-10), 3: (32, 20, 1e-7), 4: (16, 10, 1e-6)}
_DEFAULTS_BEYOND = (10, 6, 1e-4)
_MOST_ROUNDS = 60
_GROWTH = 0.4
_WIDEST = 12  # in widths of the density's core, beyond which the cells could not resolve it
_TOLERATED = 300


def default_tail(dimension: int) -> float:
    """The mass that an automatic box aims to leave beyond each wall."""
    return _DEFAULTS.get(dimension, _DEFAULTS_BEYOND)[2]


def automatic_grid(dynamics: Dynamics, shape: Any, tail: float) -> tuple[Grid, Flags]:
    """A grid that leaves about `tail` beyond each wall, and which walls (d, 2) the model sets itself."""
    dimension = len(dynamics.variables)
    cells, search_cells, _ = _DEFAULTS.get(dimension, _DEFAULTS_BEYOND)
    if (linear := dynamics.linear_form()) is not None:
        from scipy.special import ndtri

        state = OrnsteinUhlenbeck(linear[0], diffusion=dynamics.constant_diffusion).steady_state()
        bounds = linear[1][:, None] + np.outer(np.sqrt(state.covariance.diagonal()), (1, -1)) * ndtri(tail)
        is_fixed = np.zeros((dimension, 2), dtype=bool)
    else:
        bounds, is_fixed = first_box(dynamics)
        bounds = _settled_bounds(dynamics, bounds, is_fixed, search_cells, tail)
    return Grid(bounds, cells if shape is None else shape), is_fixed


def cut_mass(grid: Grid, density: Floats, is_fixed: Flags) -> float:
    """An estimate of the mass beyond the walls, from how the marginals fall toward them."""
    total = 0.0
    for axis in range(grid.dimension):
        marginal = np.abs(summed(density * grid.cell_volume, [axis]))
        for side in np.flatnonzero(~is_fixed[axis]):
            edge, inner = marginal[:2] if side == 0 else marginal[:-3:-1]
            total += edge * (min(edge / (inner - edge), len(marginal)) if inner > edge else len(marginal))
    return float(total)


def boxed_steady_state(
    dynamics: Dynamics, odd: tuple[int, ...], method: str, rtol: float | None
) -> tuple[FieldState, str | None]:
    """The steady state in an automatic box, and the reason to doubt it."""
    tail = default_tail(len(dynamics.variables))
    grid, is_fixed = automatic_grid(
        dynamics, None, tail if rtol is None else min(tail, 1e-4 * max(rtol, 1e-12))
    )
    state, doubt = solve_steady_state(dynamics, grid, odd, method)
    mass = cut_mass(grid, state.density, is_fixed)
    if rtol is not None:
        state, doubt = refined_steady_state(dynamics, grid, odd, method, rtol, mass)
    if (cut := _cut_doubt(mass, grid)) is None:
        return state, doubt
    diagnostics = replace(state.diagnostics, notes=(*state.diagnostics.notes, cut))
    return replace(state, diagnostics=diagnostics), cut if doubt is None else f"{cut}. Also, {doubt}"


def warn_if_cut(dynamics: Dynamics, evolution: FieldEvolution) -> None:
    """A box made for the steady state may be too small for the way there."""
    grid = evolution.grid
    assert isinstance(grid, Grid)
    is_fixed = own_walls(dynamics)
    masses = (cut_mass(grid, density, is_fixed) for density in evolution.density.reshape(-1, *grid.shape))
    if doubt := _cut_doubt(max(masses, default=0.0), grid):
        warn_accuracy(doubt)


def _cut_doubt(mass: float, grid: Grid) -> str | None:
    if mass <= min(_TOLERATED * max(default_tail(grid.dimension), 1e-8), 1e-2):
        return None
    return f"the automatic box cuts off a mass of about {min(mass, 1):.1g}; give a wider grid than {grid!r}"


def _settled_bounds(dynamics: Dynamics, bounds: Floats, is_fixed: Flags, cells: int, tail: float) -> Floats:
    """Solve on coarse grids: push out walls that hold mass, and draw in those that are far from it."""
    for _ in range(_MOST_ROUNDS):
        grid = Grid(bounds, cells)
        try:
            masses = _rough_masses(dynamics, grid)
        except (ModelError, ConvergenceError) as error:
            raise ModelError(f"no box can be chosen, so give a grid; on {grid!r}, {error}") from None
        wanted = np.array(
            [_wanted_bounds(grid, axis, summed(masses, [axis]), tail) for axis in range(len(bounds))]
        )
        wanted = np.where(is_fixed, bounds, wanted)
        outward = (wanted - bounds) * (-1, 1) / np.ptp(bounds, axis=1, keepdims=True)
        bounds = wanted
        if outward.max() <= 0 and outward.sum(axis=1).min() > -0.45:
            return bounds
    raise no_confinement()


def _rough_masses(dynamics: Dynamics, grid: Grid) -> Floats:
    coefficients = Coefficients(dynamics, grid)
    routes = applicable_routes(coefficients)
    # Without noise on an axis, the chain's own diffusion on so coarse a grid would widen the box.
    method = "fipy" if "fipy" in routes and not coefficients.is_definite else "chain"
    stationary = stationary_masses(build_operator(coefficients, method), coefficients)[1]
    return np.abs(stationary.probabilities).reshape(grid.shape)


def _wanted_bounds(grid: Grid, axis: int, marginal: Floats, tail: float) -> tuple[float, float]:
    low, high = grid.bounds[axis]
    edges = np.linspace(low, high, len(marginal) + 1)
    marginal = marginal / marginal.sum()
    first, median, last = np.interp([0.1, 0.5, 0.9], np.append(0, np.cumsum(marginal)), edges)

    def wall(masses: Floats, places: Floats) -> float:
        """`places` are the faces from this wall inward."""
        inward = places[1] - places[0]
        if masses[0] > tail:
            is_far = abs(places[0] - median) > _WIDEST * max(last - first, 3 * abs(inward))
            return places[0] if is_far and masses[0] < 1e-3 else places[0] - _GROWTH * len(masses) * inward
        beyond = np.log(np.maximum(np.cumsum(masses), 1e-300))
        # One cell of margin, and no step so large that a well which looked empty is lost at once.
        return places[0] + inward * min(
            np.interp(np.log(tail), beyond, np.arange(len(masses))), 0.8 * len(masses)
        )

    return wall(marginal, edges), wall(marginal[::-1], edges[::-1])
