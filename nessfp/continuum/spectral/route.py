"""The spectral route, as the table of routes sees it. The rest of the folder loads on first use."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from nessfp.continuum.box.walls import Walls, model_walls
from nessfp.continuum.domains import Grid
from nessfp.continuum.fields.results import FieldModes
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.interface import Route
from nessfp.continuum.spectral.refusal import TOO_SLOW, Refusal
from nessfp.errors import ModelError
from nessfp.support.doubts import Doubt, show
from nessfp.support.threads import serial_blas
from nessfp.support.types import Region

if TYPE_CHECKING:
    from nessfp.continuum.spectral.state import SpectralState

# What is aimed at without `rtol`, by the number of variables, and what then needs no warning.
_AIMS = {1: 1e-10, 2: 1e-8, 3: 1e-6, 4: 1e-6}
_AIM_BEYOND = 1e-3
_GOOD_ENOUGH = 1e-2
_MOST_VARIABLES = 8


class SpectralRoute(Route):
    """Galerkin's method, in bases that it chooses and grows itself."""

    name = "spectral"

    def obstacle(self, problem: Problem) -> str | None:
        """Only a solve can tell."""
        try:
            self.solve(problem)
        except Refusal as refusal:
            return refusal.reason
        except ModelError as error:
            return str(error)
        return None

    def describe(self, state: "SpectralState") -> str:
        basis = state._series.levels[-1].basis
        return f"{len(basis):,} smooth functions"

    def solve(self, problem: Problem, fineness: float = 1.0) -> "SpectralState":
        """It chooses its own resolution, and knows its error without a ladder."""
        return _witness(problem)

    def steady_state(self, problem: Problem, rtol: float | None) -> "SpectralState":
        return reported(*solved(problem, rtol), rtol)

    def modes(self, problem: Problem, count: int, absorbing: Region | None, rtol: float | None) -> FieldModes:
        from nessfp.continuum.spectral.growth import Growth
        from nessfp.continuum.spectral.modes import slowest_modes
        from nessfp.continuum.spectral.sampling import covering_grid, on_cells
        from nessfp.continuum.spectral.steady import best_solution

        if absorbing is not None:
            raise ModelError("the spectral route has no absorbing regions; use method='fipy' or 'chain'")
        dynamics, walls = problem.dynamics, walls_of(problem)
        aim = rtol or math.sqrt(_AIMS.get(len(dynamics.variables), _AIM_BEYOND)) / 100
        with guarded():
            growth = Growth(dynamics, walls, problem.odd, min(aim, 1e-12))
            solution, growth = best_solution(growth, 1e-3, has_dissipation=False)
            density = solution.levels[-1].density
            spectrum = slowest_modes(growth, density, max(count - 1, 1), aim)
        if spectrum.error > (rtol or _GOOD_ENOUGH):
            cause = f"the spectral route met a relative error of only {spectrum.error:.1g}"
            show([Doubt("an eigenvalue", spectrum.error, "loosen rtol, or solve on a grid", cause)])
        grid = problem.domain or covering_grid(density, walls.bounds, walls.periodic)
        assert isinstance(grid, Grid)
        grid = grid.with_shape(6) if problem.domain is None and grid.dimension > 4 else grid
        fields = np.array([on_cells(mode, grid) for mode in (density, *spectrum.modes)[:count]], complex)
        for field in fields:
            peak = field.flat[np.abs(field).argmax()]
            field *= abs(peak) / peak / (np.abs(field) * grid.cell_volume).sum()
        values, errors = (np.append(0, each)[:count] for each in (spectrum.values, spectrum.errors))
        return FieldModes(grid, dynamics.variables, self.name, values, fields, walls.notes, errors)


def reported(state: "SpectralState", error: float, rtol: float | None) -> "SpectralState":
    """The state, after a warning if its relative `error` is more than was asked for."""
    if error > (rtol or _GOOD_ENOUGH):
        cause = f"the spectral route met a relative error of only {error:.1g}"
        show([Doubt("the steady state", error, "loosen rtol, or solve on a grid", cause)])
    return state


@lru_cache(maxsize=1)
def _witness(problem: Problem) -> "SpectralState":
    """One solve serves both `obstacle` and `solve`."""
    return solved(problem, None)[0]


def solved(
    problem: Problem, rtol: float | None, for_tails: Callable[[Problem], FieldState] | None = None
) -> tuple["SpectralState", float]:
    """The state and its relative error. `for_tails` is to give the far tails, if they are ever read."""
    from nessfp.continuum.spectral.growth import Growth
    from nessfp.continuum.spectral.sampling import covering_grid
    from nessfp.continuum.spectral.series import Series
    from nessfp.continuum.spectral.state import Origin, SpectralState
    from nessfp.continuum.spectral.steady import best_solution

    dynamics, walls = problem.dynamics, walls_of(problem)
    aim = rtol or _AIMS.get(len(dynamics.variables), _AIM_BEYOND)
    with guarded():
        growth = Growth(dynamics, walls, problem.odd, aim)
        undefined = growth.equation.why_no_dissipation(growth.samples)
        # The smallest bases converge erratically, and in few variables it costs little to go past them.
        solution = best_solution(
            growth, min(aim, 1e-4) if len(walls.bounds) <= 3 else aim, undefined is None
        )[0]
    last, rates = solution.levels[-1], [level.dissipation for level in solution.levels]
    if rates[-1] <= min(solution.errors[0], 1e-12 * last.gross):
        # The truth is not negative, and within the error of this. So zero is as near to it, within round-off.
        solution.errors[0] += max(rates[-1], 0.0)
        rates[-1] = 0.0
    density = replace(last.density, floor=last.density.floor + solution.shared / last.density.slack)
    series = Series(
        (*(level.density for level in solution.levels[:-1]), density),
        solution.ratio,
        solution.errors,
        None if undefined else tuple(rates),
        walls.bounds,
        walls.periodic,
        aim,
        solution.error <= aim,
        last.residual,
        last.solver,
        (*walls.notes, *filter(None, [undefined])),
    )
    grid = problem.domain or covering_grid(last.density, walls.bounds, walls.periodic)
    assert isinstance(grid, Grid)
    tails = for_tails and partial(for_tails, problem.on(grid))
    origin = Origin(growth.equation, series, tuple(range(grid.dimension)), problem.domain is not None, tails)
    state = SpectralState(grid, dynamics.variables, tuple(dynamics.parameters.items()), series, origin)
    return state, solution.error


@contextmanager
def guarded() -> Iterator[None]:
    """The matrices are small, and a basis that fails may overflow on its way to being refused."""
    try:
        with serial_blas(), np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise Refusal(TOO_SLOW) from error


def walls_of(problem: Problem) -> Walls:
    """The walls and periods of the problem. It is refused if a look at it shows that no series will do."""
    from nessfp.continuum.spectral.products import is_angle, rough_operation
    from nessfp.continuum.spectral.survey import UNCONFINED

    dynamics, domain = problem.dynamics, problem.domain
    if len(dynamics.variables) > _MOST_VARIABLES:
        raise Refusal(f"it has more than {_MOST_VARIABLES} variables")
    trees = [*(dynamics.drift_trees or ()), *(tree for row in dynamics.noise_trees or () for tree in row)]
    if operation := next(filter(None, map(rough_operation, trees)), None):
        raise Refusal(f"the drift or the noise uses '{operation}', which can make a kink or a jump")
    if domain is None:
        walls = model_walls(dynamics, problem.extent)
        is_read = dynamics.drift_trees is not None and dynamics.noise_trees is not None
        for axis in np.flatnonzero(np.isinf(walls.bounds).all(axis=1) & is_read).tolist():
            if all(is_angle(tree, axis) for tree in trees):
                raise Refusal(UNCONFINED)
        return walls
    if not isinstance(domain, Grid) or domain.mask is not None:
        raise Refusal("it needs a plain box, and no mesh or mask")
    bounds = np.array(domain.bounds)
    if problem.open_ends:
        own = model_walls(dynamics, problem.extent).bounds
        for end in problem.open_ends:
            bounds[end] = own[end]
    return Walls(bounds, np.array(domain.periodic))
