"""The route that `method="auto"` takes."""

from contextlib import suppress

from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.cell_route import CellRoute
from nessfp.continuum.spectral.refusal import Refusal
from nessfp.continuum.spectral.route import solved

# Cells meet a looser tolerance quickly, and a user who gives a grid may want it refined.
_BEYOND_CELLS = 1e-5


class AutomaticRoute(CellRoute):
    """Cells, unless an expansion meets a tolerance or a number of variables that is hard for them."""

    def __init__(self) -> None:
        super().__init__("auto")

    def steady_state(self, problem: Problem, rtol: float | None) -> FieldState:
        is_large = len(problem.dynamics.variables) > 3
        if is_large and (problem.domain is None or rtol is not None):
            with suppress(Refusal):
                return SpectralRoute().steady_state(problem, rtol)
        elif rtol is not None and rtol < _BEYOND_CELLS:
            with suppress(Refusal):
                state, error = solved(problem, rtol, CellRoute("auto").solve)
                if error <= max(rtol, 1e-8):  # which cells cannot beat
                    return reported(state, error, rtol)
        return super().steady_state(problem, rtol)
