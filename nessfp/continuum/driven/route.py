"""The cell routes, for driven problems."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.accuracy.rungs import proportioned, scaled_domain
from nessfp.continuum.box.choice import Question
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.driven.box import layered_box
from nessfp.continuum.driven.cycles import Stacks, refined_in_time, time_tolerance
from nessfp.continuum.driven.layers import LayeredProblem
from nessfp.continuum.driven.state import DrivenState
from nessfp.continuum.driven.steady import solve_layers, stationary_layers
from nessfp.continuum.driven.transient import CyclicTransient, LayeredTransient
from nessfp.continuum.fields import changes
from nessfp.continuum.fields.resampling import inside_of
from nessfp.continuum.fields.results import FieldEvolution
from nessfp.continuum.operators import schemes
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.questions import steady
from nessfp.continuum.routes.cell_route import CellRoute, box_tail
from nessfp.continuum.routes.cell_transient import Transient
from nessfp.errors import ConvergenceError, ModelError
from nessfp.support.arrays import real_array
from nessfp.support.doubts import is_judging, show, unjudged
from nessfp.support.types import Region

# Of a rung that was not asked for, under a drive, by dimension: about half a minute.
_MOST_UNKNOWNS = {1: 3e6, 2: 1.3e6}
_MOST_UNKNOWNS_BEYOND = 4e5
_MOST_HALVINGS = 3


class LayeredRoute(CellRoute):
    """Each problem that it is given is a `LayeredProblem`."""

    def obstacle(self, problem: Any) -> str | None:
        found = (schemes.obstacle(each, self.name) for each in _coefficients(layered_box(problem)))
        return next(filter(None, found), None)

    def scheme(self, problem: Any) -> str:
        is_plain = all(
            each.is_definite and not each.has_cross_terms for each in _coefficients(layered_box(problem))
        )
        return (
            "fitted fluxes"
            if is_plain and not (problem.domain and not isinstance(problem.domain, Grid))
            else self.name
        )

    def solve(self, problem: Any, fineness: float = 1.0) -> DrivenState:
        problem = layered_box(problem)
        route = self._chosen(problem)
        problem = problem if problem.panels else route._timed(problem, None)
        cells = scaled_domain(problem.cells, fineness)
        if problem.panels is not None and fineness > 1:
            unknowns = cells.size * len(problem.panels.times) * len(problem.layers.modes)
            if unknowns > _MOST_UNKNOWNS.get(cells.dimension, _MOST_UNKNOWNS_BEYOND):
                raise ModelError(f"{cells!r} has too many cells to be followed round a cycle")
        with unjudged():
            return solve_layers(problem.on(cells), route.name)

    def ladder(self, problem: Any, rtol: float | None = None) -> Ladder[Any]:
        """Under a drive, what halving all panels changes is part of the error of everything that is read."""
        problem = layered_box(problem)
        route = self._chosen(problem)
        problem = route._timed(problem, rtol)
        for _ in range(_MOST_HALVINGS):
            ladder = Ladder(lambda fineness, posed=problem: route.solve(posed, fineness), problem.cells)  # type: ignore[misc]
            if problem.panels is None or not is_judging.get():
                break
            rough = ladder.rung(-2 * ladder.stride) or ladder.own
            problem = replace(problem, panels=problem.panels.halved())
            try:
                ladder.wider = rough, route.solve(problem.on(rough.grid))
            except (ModelError, ConvergenceError):
                break
            with unjudged():
                watched = [
                    replace(each, floor=1e-4 * np.asarray(each.gross))
                    for each in _quantities(rough, problem)[-2:]
                ]
                if ladder.box_share(watched) <= (rtol or 0.02) / 8:
                    break
        return ladder

    def steady_state(self, problem: Any, rtol: float | None) -> Any:
        posed = layered_box(problem, tail=box_tail(rtol))
        if rtol is None:
            ladder = self.ladder(posed)
            state = steady.judged_state(
                ladder, posed, problem.domain is None, lambda own: _quantities(own, posed)
            )
        else:
            ladder = self.ladder(posed.on(proportioned(posed.cells)), rtol)
            state = steady.refined_state(ladder, posed, rtol)
        state._set(_wider=ladder.wider)
        show(state.diagnostics.doubts)
        return state

    def evolve(
        self, problem: Any, start: Any, times: ArrayLike, absorbing: Region | None, rtol: float
    ) -> FieldEvolution:
        """Without noise, part of a start stays a spike, which no cells resolve and signed rates ripple."""
        if not problem.layers.has_noiseless_mode:
            return super().evolve(problem, start, times, absorbing, rtol)
        regions = {} if absorbing is None else {"absorbing": absorbing}
        question = Question(regions=regions, start=start, duration=real_array(times, "times").max(initial=0))
        posed = self._boxed(problem, None, question)
        route = self._named("chain" if self.name == "auto" and isinstance(posed.cells, Grid) else self.name)
        return CellRoute.evolve(route, posed, start, times, absorbing, rtol)

    def _named(self, name: str) -> "LayeredRoute":
        return LayeredRoute(name)

    def _boxed(self, problem: Any, rtol: float | None, question: Question) -> LayeredProblem:
        posed = layered_box(problem, tail=box_tail(rtol), question=question)
        return replace(posed, panels=posed.layers.first_panels(_points(posed.cells)))

    def _transient(self, problem: Any, regions: Mapping[str, Region], rtol: float | None) -> Transient:
        if problem.panels is None:
            return LayeredTransient(problem, self.name, regions)
        return CyclicTransient(problem, self.name, regions, time_tolerance(rtol) / 10)

    def _chosen(self, problem: Any) -> "LayeredRoute":
        """With definite noise the chain has FiPy's order, and is assembled far sooner.

        Beyond one dimension, modes without any noise make FiPy's signed rates too hard to factorise.
        """
        layers = _coefficients(problem)
        names = {schemes.chosen_route(each, self.name) for each in layers}
        is_definite = all(each.is_definite for each in layers)
        is_hard = problem.cells.dimension > 1 and problem.layers.has_noiseless_mode
        applies = self.name == "auto" and not any(schemes.obstacle(each, "chain") for each in layers)
        return LayeredRoute(
            "chain" if "fipy" not in names or (applies and (is_definite or is_hard)) else "fipy"
        )

    def _timed(self, problem: LayeredProblem, rtol: float | None) -> LayeredProblem:
        """With panels for all rungs, which a coarse one chooses."""
        if (first := problem.layers.first_panels(_points(problem.cells))) is None:
            return problem
        cells = problem.cells
        is_fine = cells.is_scalable and cells.mask is None and min(cells.shape) >= 32
        stacks = Stacks(replace(problem, domain=scaled_domain(cells, 0.5 if is_fine else 1)), self.name)
        panels = refined_in_time(
            first, lambda each: (None, stationary_layers(stacks, each)[0]), time_tolerance(rtol)
        )[1]
        return replace(problem, panels=panels)


def _coefficients(problem: LayeredProblem) -> list[Coefficients]:
    return [Coefficients(dynamics, problem.cells) for dynamics in problem.layers.samples(5)]


def _points(domain: Domain) -> np.ndarray:
    return domain.points[inside_of(domain)]


def _quantities(own: Any, problem: LayeredProblem) -> list[Quantity[Any]]:
    """Those of a plain state. The last two are numbers."""
    density, wells, *numbers = changes.state_quantities(own, problem.dynamics)
    numbers = numbers[:1] if own.entropy_production == np.inf else numbers
    shares = Quantity[Any]("the probability of a mode", lambda state: state._shares)
    return (
        [own._density_quantity(), shares, *numbers]
        if own._is_noiseless
        else [density, wells, shares, *numbers]
    )
