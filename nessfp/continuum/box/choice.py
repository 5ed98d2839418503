"""Choose the box of a grid from the model itself."""

from contextlib import suppress
from typing import Any

import numpy as np

from nessfp.continuum.box.scales import own_walls
from nessfp.continuum.box.search import settled_bounds
from nessfp.continuum.domains import Grid
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.fields.results import FieldEvolution
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.fields.views import summed
from nessfp.continuum.refinement import refined_steady_state
from nessfp.continuum.routes.cell_state import checked_steady_state, solve_steady_state, with_note
from nessfp.errors import ConvergenceError, warn_accuracy
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.support.arrays import Floats

# By dimension: cells per axis, cells per axis while searching, and the mass left beyond each wall.
_DEFAULTS = {1: (512, 256, 1e-10), 2: (128, 56, 1e-10), 3: (32, 20, 1e-7), 4: (16, 10, 1e-6)}
_DEFAULTS_BEYOND = (10, 6, 1e-4)
_TOLERATED = 300
# Cells per axis, by dimension. The next is tried while the state is in doubt.
_FINER_CELLS = {1: (4096,), 2: (256, 512), 3: (48,)}
_MOST_LU_CELLS = 70_000


def default_tail(dimension: int) -> float:
    """The mass that an automatic box aims to leave beyond each wall."""
    return _DEFAULTS.get(dimension, _DEFAULTS_BEYOND)[2]


def automatic_grid(dynamics: Dynamics, shape: Any, tail: float) -> Grid:
    """A grid that leaves about `tail` beyond each wall."""
    dimension = len(dynamics.variables)
    cells, search_cells, _ = _DEFAULTS.get(dimension, _DEFAULTS_BEYOND)
    if (linear := dynamics.linear_form()) is not None:
        from scipy.special import ndtri

        state = OrnsteinUhlenbeck(linear[0], diffusion=dynamics.constant_diffusion).steady_state()
        bounds = linear[1][:, None] + np.outer(np.sqrt(state.covariance.diagonal()), (1, -1)) * ndtri(tail)
    else:
        bounds, doubt = settled_bounds(dynamics, search_cells, tail)
        if doubt is not None:
            warn_accuracy(f"{doubt}; give a grid")
    return Grid(bounds, cells if shape is None else shape)


def cut_mass(grid: Grid, density: Floats, walls: Floats) -> float:
    """An estimate of the mass beyond the walls, from how the marginals fall toward them.

    The model's own `walls` cut off nothing.
    """
    total = 0.0
    for axis in range(grid.dimension):
        marginal = np.abs(summed(density * grid.cell_volume, [axis]))
        for side in np.flatnonzero(grid.bounds[axis] != walls[axis]):
            edge, inner = marginal[:2] if side == 0 else marginal[:-3:-1]
            total += edge * (min(edge / (inner - edge), len(marginal)) if inner > edge else len(marginal))
    return float(total)


def boxed_steady_state(
    dynamics: Dynamics, odd: tuple[int, ...], method: str, rtol: float | None
) -> tuple[FieldState, str | None]:
    """The steady state in an automatic box, and the reason to doubt it."""
    tail = default_tail(len(dynamics.variables))
    grid = automatic_grid(dynamics, None, tail if rtol is None else min(tail, 1e-4 * max(rtol, 1e-12)))
    state, doubt = (checked_steady_state if rtol is None else solve_steady_state)(dynamics, grid, odd, method)
    mass = cut_mass(grid, state.density, own_walls(dynamics))
    for cells in _FINER_CELLS.get(grid.dimension, ()) if rtol is None else ():
        if doubt is None or (state.diagnostics.solver == "lu" and cells**grid.dimension > _MOST_LU_CELLS):
            break
        with suppress(ConvergenceError):
            state, doubt = checked_steady_state(dynamics, grid.with_shape(cells), odd, method)
    if rtol is not None:
        state, doubt = refined_steady_state(dynamics, grid, odd, method, rtol, mass)
    if (cut := _cut_doubt(mass, grid)) is None:
        return state, doubt
    return with_note(state, cut), cut if doubt is None else f"{cut}. Also, {doubt}"


def warn_if_cut(dynamics: Dynamics, evolution: FieldEvolution) -> None:
    """A box made for the steady state may be too small for the way there."""
    grid = evolution.grid
    assert isinstance(grid, Grid)
    walls = own_walls(dynamics)
    masses = (cut_mass(grid, density, walls) for density in evolution.density.reshape(-1, *grid.shape))
    if doubt := _cut_doubt(max(masses, default=0.0), grid):
        warn_accuracy(doubt)


def _cut_doubt(mass: float, grid: Grid) -> str | None:
    if mass <= min(_TOLERATED * max(default_tail(grid.dimension), 1e-8), 1e-2):
        return None
    return f"the automatic box cuts off a mass of about {min(mass, 1):.1g}; give a grid in place of {grid!r}"
