"""The routes that cut a domain into cells: FiPy's finite volumes, and the chain."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.rungs import proportioned, scaled_domain
from nessfp.continuum.box.choice import Question, boxed
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.interpolation import containing_cells
from nessfp.continuum.domains.regions import flag_array
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.operators import schemes
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.problem import Problem
from nessfp.continuum.questions import steady, transient
from nessfp.continuum.routes.cell_state import solve_steady_state
from nessfp.continuum.routes.cell_transient import Transient
from nessfp.continuum.routes.interface import Route
from nessfp.continuum.routes.starts import Start
from nessfp.continuum.routes.swept import is_swept, swept_ladder
from nessfp.errors import ConvergenceError
from nessfp.support.arrays import Floats, real_array
from nessfp.support.doubts import show
from nessfp.support.types import Region

_FITTED = "fitted fluxes"
_SPARE_MODES = 3


class CellRoute(Route):
    """`name` is that of a scheme, or "auto" for the one that suits the noise."""

    def __init__(self, name: str) -> None:
        self.name = name

    def obstacle(self, problem: Problem) -> str | None:
        return schemes.obstacle(_coefficients(boxed(problem)), self.name)

    def scheme(self, problem: Problem) -> str:
        coefficients = _coefficients(problem := boxed(problem))
        is_plain = (
            coefficients.is_definite and not coefficients.has_cross_terms and isinstance(problem.cells, Grid)
        )
        return _FITTED if is_plain else self.name

    def describe(self, state: FieldState) -> str:
        return state.grid._description

    def solve(self, problem: Problem, fineness: float = 1.0) -> FieldState:
        problem = boxed(problem)
        return solve_steady_state(problem.on(scaled_domain(problem.cells, fineness)), self.name)

    def ladder(self, problem: Problem) -> Ladder[FieldState]:
        problem = boxed(problem)
        route = self._chosen(problem)
        return Ladder(lambda fineness: route.solve(problem, fineness), problem.cells)

    def _quick_ladder(self, problem: Problem) -> Ladder[FieldState]:
        """Rungs that only judge are assembled as a chain where that is the same scheme: it is faster."""
        route = self._chosen(problem)
        judge = CellRoute("chain") if self.scheme(problem) == _FITTED else route
        return Ladder(
            lambda fineness: (judge if fineness < 1 else route).solve(problem, fineness), problem.cells
        )

    def steady_state(self, problem: Problem, rtol: float | None) -> FieldState:
        posed = boxed(problem, tail=box_tail(rtol))

        def settled(ladder_of: Callable[[Problem], Ladder[FieldState]]) -> FieldState:
            if rtol is None:
                return steady.judged_state(ladder_of(posed), posed, refines=problem.domain is None)
            return steady.refined_state(ladder_of(posed.on(proportioned(posed.cells))), posed, rtol)

        state = settled(self._quick_ladder if rtol is None else self.ladder)
        if self.name == "auto" and problem.domain is None and is_swept(state, posed):
            with suppress(ConvergenceError):
                state = settled(swept_ladder)
        show(state.diagnostics.doubts)
        return state

    def evolve(
        self, problem: Problem, start: Any, times: ArrayLike, absorbing: Region | None, rtol: float
    ) -> FieldEvolution:
        moments = real_array(times, "times")
        question = Question(regions=_absorbing(absorbing), start=start, duration=moments.max(initial=0))
        posed, on_cells = self._posed(problem, question, None)
        first = Start(start, posed)
        return transient.evolution(
            lambda each: on_cells(each).evolve(first, moments, rtol),
            posed,
            problem.domain is None,
            rtol,
        )

    def modes(self, problem: Problem, count: int, absorbing: Region | None, rtol: float | None) -> FieldModes:
        posed, on_cells = self._posed(problem, Question(count, _absorbing(absorbing)), rtol)
        return transient.modes(
            lambda each: on_cells(each).modes(count, _SPARE_MODES),
            posed,
            problem.domain is None,
            count,
            rtol,
        )

    def passage_field(self, problem: Problem, regions: dict[str, Region], rtol: float | None) -> ScalarField:
        """The mean time until one region is reached, or the committor between two."""
        solve = Transient.exit_times if len(regions) == 1 else Transient.committor

        def holding(places: Floats | None) -> ScalarField:
            posed, on_cells = self._posed(problem, Question(regions=regions, places=places), rtol)
            return transient.passage_field(
                lambda each: solve(on_cells(each)), posed, problem.domain is None, rtol
            )

        field = holding(None)
        if problem.domain is None:
            field._set(_source=holding)
        return field

    def _chosen(self, problem: Problem) -> "CellRoute":
        """One scheme for all rungs."""
        return CellRoute(schemes.chosen_route(_coefficients(problem), self.name))

    def _posed(
        self, problem: Problem, question: Question, rtol: float | None
    ) -> tuple[Problem, Callable[[Problem], Transient]]:
        posed = self._boxed(problem, rtol, question)
        regions = _on_any_cells(question.regions, posed.cells)
        # Signed rates need LU here, which is too slow beyond three dimensions.
        is_vast = self.name == "auto" and posed.cells.dimension > 3
        route = self._named("chain" if is_vast else self.name)._chosen(posed)
        return posed, lambda each: route._transient(each, regions, rtol)

    def _named(self, name: str) -> "CellRoute":
        return CellRoute(name)

    def _boxed(self, problem: Problem, rtol: float | None, question: Question) -> Problem:
        return boxed(problem, tail=box_tail(rtol), question=question)

    def _transient(self, problem: Problem, regions: Mapping[str, Region], rtol: float | None) -> Transient:
        return Transient(problem, self.name, regions)


def _coefficients(problem: Problem) -> Coefficients:
    return Coefficients(problem.dynamics, problem.cells)


def box_tail(rtol: float | None) -> float | None:
    """The mass that an automatic box may leave out."""
    return None if rtol is None else 1e-4 * max(rtol, 1e-12)


def _absorbing(region: Region | None) -> dict[str, Region]:
    return {} if region is None else {"absorbing": region}


def _parts(region: Region) -> list[Region]:
    return list(region) if isinstance(region, list | tuple) else [region]


def _on_any_cells(regions: Mapping[str, Region], domain: Domain) -> dict[str, Region]:
    """Flags for the cells of `domain` become functions of position, which other rungs can read."""

    def portable(name: str, region: Any) -> Any:
        if any(isinstance(part, str) or callable(part) for part in _parts(region)):
            return [portable(name, part) for part in region] if isinstance(region, list | tuple) else region
        if region is None or not np.size(region):
            return region
        members = flag_array(region, domain.shape, name).ravel()
        return lambda points: members[containing_cells(domain, points.reshape(-1, domain.dimension))]

    return {name: portable(name, region) for name, region in regions.items()}
