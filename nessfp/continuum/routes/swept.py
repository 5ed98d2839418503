"""A second try at a density that fast currents sweep along, as on a limit cycle or a strange attractor.

Fitted fluxes keep P positive, but there they add diffusion in proportion to the cells' width. The fluxes of
high order that serve inertia add almost none.
"""

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.rungs import scaled_domain
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.stationary import stationary_masses
from nessfp.continuum.operators.transport.flows import Flows
from nessfp.continuum.operators.transport.routes import transport_operator
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.cell_state import state_of

_LEAST_CURRENT_SHARE = 0.1


def is_swept(state: FieldState, problem: Problem) -> bool:
    """Whether fast currents have left this state unresolved, in a model that those fluxes can take."""
    diagnostics = state.diagnostics
    if diagnostics.current_share < _LEAST_CURRENT_SHARE or state.grid.dimension not in (2, 3):
        return False
    if not any(doubt.needs_finer_cells for doubt in diagnostics.doubts):
        return False
    coefficients = Coefficients(problem.dynamics, problem.cells)
    return coefficients.is_definite and not coefficients.is_stretched and coefficients.roughness is None


def swept_ladder(problem: Problem) -> Ladder[FieldState]:
    def solve(fineness: float) -> FieldState:
        posed = problem.on(scaled_domain(problem.cells, fineness))
        coefficients = Coefficients(posed.dynamics, posed.cells)
        operator = transport_operator(Flows(coefficients, None, posed.odd))
        return state_of(posed, coefficients, *stationary_masses(operator, coefficients))

    return Ladder(solve, problem.cells)
