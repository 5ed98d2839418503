"""The masses that an operator leaves unchanged."""

from dataclasses import replace

import numpy as np

from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.operator import Operator
from nessfp.continuum.operators.transport.routes import log_reference
from nessfp.errors import ModelError
from nessfp.solvers.classes import SeveralClosedClasses, closed_classes
from nessfp.solvers.signed import signed_stationary_vector, upwinded
from nessfp.solvers.stationary import Stationary, stationary_vector
from nessfp.support.arrays import Floats

UNDERFLOW = 1e-290
_BALANCED = 1e-11
_STEADY = 1e-10


def stationary_masses(operator: Operator, coefficients: Coefficients) -> tuple[Operator, Stationary]:
    """The solution, and the operator without its correction if that carries no flux."""
    two_point = operator if operator.is_generator else replace(operator, correction=None)
    if not operator.is_fitted and (known := _reference_masses(two_point)) is not None:
        return two_point, known
    try:
        if operator.is_generator:
            return operator, stationary_vector(operator.rates)
        similar = two_point.rates if operator.is_fitted else upwinded(two_point.rates)
        guess = stationary_vector(similar)
    except SeveralClosedClasses as error:
        raise _several_states(error, operator, coefficients) from None
    if operator.is_fitted and _is_balanced(two_point, operator.expand(guess.probabilities)):
        return two_point, guess
    peak = int(guess.probabilities.argmax())
    return operator, signed_stationary_vector(operator.rates, similar, peak, operator.domain.dimension)


def _reference_masses(operator: Operator) -> Stationary | None:
    """The density round which the flows were built, if it balances every cell, as it does in equilibrium."""
    log_masses = log_reference(operator)
    if log_masses is None:
        return None
    jumps = operator.rates.tocoo()
    log_masses = operator.restrict(log_masses)
    with np.errstate(over="ignore"):
        arriving = np.exp(np.log(jumps.data) + log_masses[jumps.row] - log_masses[jumps.col])
    leaving = operator.rates.sum(axis=1)
    imbalance = np.abs(np.bincount(jumps.col, arriving, len(leaving)) - leaving)
    if not np.all(imbalance <= _STEADY * leaving) or len(closed_classes(operator.rates)) > 1:
        return None
    masses = np.exp(log_masses - log_masses.max())
    return Stationary(
        masses / masses.sum(), "boltzmann", float(masses @ imbalance / (masses @ leaving or 1.0))
    )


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
