"""The masses that an operator leaves unchanged."""

from dataclasses import replace

import numpy as np

from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.operator import Operator
from nessfp.errors import ModelError
from nessfp.solvers.classes import SeveralClosedClasses
from nessfp.solvers.signed import signed_stationary_vector, upwinded
from nessfp.solvers.stationary import Stationary, stationary_vector
from nessfp.support.arrays import Floats

UNDERFLOW = 1e-290
_BALANCED = 1e-11


def stationary_masses(operator: Operator, coefficients: Coefficients) -> tuple[Operator, Stationary]:
    """The solution, and the operator without its correction if that carries no flux."""
    try:
        if operator.is_generator:
            return operator, stationary_vector(operator.rates)
        two_point = replace(operator, correction=None)
        similar = two_point.rates if operator.is_fitted else upwinded(two_point.rates)
        guess = stationary_vector(similar)
    except SeveralClosedClasses as error:
        raise _several_states(error, operator, coefficients) from None
    if operator.is_fitted and _is_balanced(two_point, operator.expand(guess.probabilities)):
        return two_point, guess
    peak = int(guess.probabilities.argmax())
    return operator, signed_stationary_vector(operator.rates, similar, peak, operator.domain.dimension)


def _is_balanced(operator: Operator, masses: Floats) -> bool:
    """Whether no link carries a net flux, down to where the masses underflow."""
    for jumps, flux in operator.fluxes(masses):
        at_tails, at_heads = masses[jumps.links.tails], masses[jumps.links.heads]
        is_known = np.minimum(at_tails, at_heads) > UNDERFLOW
        if np.any(is_known & (np.abs(flux) > _BALANCED * jumps.forward * at_tails)):
            return False
    return True


def _several_states(
    error: SeveralClosedClasses, operator: Operator, coefficients: Coefficients
) -> ModelError:
    cells = operator.restrict(np.arange(operator.domain.size))
    places = [
        coefficients.dynamics.scope.place(coefficients.points[cells[members[len(members) // 2]]])
        for members in error.classes[:3]
    ]
    return ModelError(
        f"the steady state is not unique: {len(error.classes):,} parts of the domain are never left, such as "
        f"those at {' and at '.join(places)}; connect them, add noise, or solve each on a domain of its own"
    )
