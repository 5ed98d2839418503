"""The route that `method="auto"` takes."""

from contextlib import suppress

from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.cell_route import CellRoute
from nessfp.continuum.spectral.refusal import Refusal
from nessfp.continuum.spectral.route import reported, solved
from nessfp.errors import ModelError

# Cells meet a looser tolerance quickly, and a user who gives a grid may want it refined.
_LOOSE = 1e-5
_BEYOND_CELLS = 1e-7


class AutomaticRoute(CellRoute):
    """Cells, unless an expansion meets a tolerance or a number of variables that is hard for them."""

    def __init__(self) -> None:
        super().__init__("auto")

    def steady_state(self, problem: Problem, rtol: float | None) -> FieldState:
        is_large = len(problem.dynamics.variables) > 3
        is_free = problem.domain is None and (is_large or rtol is not None)
        if is_free or (rtol is not None and (is_large or rtol < _LOOSE)):
            with suppress(Refusal, ModelError):
                state, error = solved(problem, rtol, None if is_large else CellRoute("auto").solve)
                if is_large or error <= max(rtol or 0, _BEYOND_CELLS):
                    return reported(state, error, rtol)
        return super().steady_state(problem, rtol)
