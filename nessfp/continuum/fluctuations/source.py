"""The way from a steady state back to its operator, for questions that P* and K* do not answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.box.choice import Question
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.problem import Problem
from nessfp.continuum.questions.numbers import settled
from nessfp.continuum.routes.cell_route import CellRoute
from nessfp.errors import ConvergenceError
from nessfp.solvers.tilted import UNSETTLED, Answers, Current
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt, show
from nessfp.support.progress import progress

_NAMES = {
    "cumulants": "cumulant {:g}",
    "generating_function": "the generating function at s = {:g}",
    "rate_function": "the rate function at {:g}",
}
# The relative error from which cells may do better than an expansion: with a tolerance, and without one.
_BEYOND_CELLS, _GOOD_ENOUGH = 1e-7, 1e-3
_WITHIN_CELLS = 1e-3  # in seconds, in more than one dimension
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class _OnCells:
    grid: Domain
    values: Floats
    gross: Floats
    _order: float
    _doubts: tuple[Doubt, ...]


@dataclass(frozen=True, eq=False)
class Source:
    """What a state was solved from. `aim` is the accuracy of the spectral route, if that is to be used."""

    problem: Problem
    route: CellRoute
    rtol: float | None
    aim: float | None = None

    def __call__(self, question: str, axis: int, places: Floats) -> tuple[Floats, Floats | None]:
        """The values and the errors of one method of `Current`. It warns of those that are doubtful."""
        with progress("Solving the tilted equation"):
            if self.aim is None:
                return self._on_cells(question, axis, places, self.rtol)
            return self._expanded(question, axis, places, self.aim)

    def _expanded(self, question: str, axis: int, places: Floats, aim: float) -> tuple[Floats, Floats | None]:
        """All places share their bases if they can. Else each has its own, and then cells if those fail."""
        from nessfp.continuum.fluctuations.expansions import error_shares, in_expansions

        is_alone = len(places) == 1 or question == "cumulants"
        found = in_expansions(self.problem, axis, partial(_ask, question, places), aim, is_alone)
        values, gross, errors = found or (0 * places, 0 * places, np.full(len(places), np.inf))
        shares = error_shares(values, gross, errors)
        is_poor = shares > (_GOOD_ENOUGH if self.rtol is None else max(self.rtol, _BEYOND_CELLS))
        if not is_alone:
            for entry in np.flatnonzero(is_poor):
                value, error = self._expanded(question, axis, places[[entry]], aim)
                values[entry], errors[entry], shares[entry] = (
                    value[0],
                    np.nan if error is None else error[0],
                    0,
                )
        elif is_poor.any() and (dimension := len(self.problem.dynamics.variables)) <= 3:
            rtol = self.rtol and max(self.rtol, _WITHIN_CELLS if dimension > 1 else 0)
            values, on_cells = self._on_cells(question, axis, places, rtol)
            if rtol == self.rtol or on_cells is None:
                return values, on_cells
            errors, shares = on_cells, error_shares(values, gross, on_cells)
        elif found is None:
            raise ConvergenceError(UNSETTLED)
        if shares.max() > (self.rtol or 10 * _GOOD_ENOUGH):
            name = _NAMES[question].format(places[shares.argmax()])
            cause = f"{name} has a relative error of about {shares.max():.1g}"
            show([Doubt(name, shares.max(), "loosen rtol, or stay nearer to typical values", cause)])
        return values, errors

    def _on_cells(
        self, question: str, axis: int, places: Floats, rtol: float | None
    ) -> tuple[Floats, Floats | None]:
        from nessfp.continuum.fluctuations.cells import FEWEST_CELLS, cell_current

        posed, on_cells = self.route._posed(self.problem, Question(), rtol)
        if isinstance(cells := posed.cells, Grid) and cells.shape[axis] < 2 * FEWEST_CELLS:
            posed = posed.on(
                cells.with_shape(np.where(np.arange(cells.dimension) == axis, 2 * FEWEST_CELLS, cells.shape))
            )

        def solve(problem: Problem) -> _OnCells:
            transient = on_cells(problem)
            values, gross = _ask(question, places, cell_current(transient, axis, not problem.open_ends))
            return _OnCells(problem.cells, values, gross, transient.operator.order, transient.operator.doubts)

        def quantities(own: _OnCells) -> list[Quantity[_OnCells]]:
            name: Callable[[int], str] = lambda entry: _NAMES[question].format(places[entry])  # noqa: E731
            return [Quantity(name, lambda each: each.values, own.gross, floor=_NEGLIGIBLE * own.gross)]

        found = settled(
            solve, posed, quantities, rtol, refines=True, is_automatic=self.problem.domain is None
        )
        show([*posed.doubts, *found.doubts])
        return found.values, found.errors


def _ask(question: str, places: Floats, current: Current) -> Answers:
    return getattr(current, question)(places)
