"""The stationary vector of a rate matrix, by elimination or by iteration."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.classes import only_closed_class, restricted
from nessfp.solvers.plain.jobs import plain_logarithms, plain_stationary_vector
from nessfp.solvers.small import LARGEST_SMALL_CHAIN, small_stationary_vector
from nessfp.support.arrays import SMALLEST_RELIABLE, Floats
from nessfp.support.memory import require_memory
from nessfp.support.names import one_of

METHODS = ("auto", "elimination", "iteration")
_LARGEST_RESIDUAL = 1e-10


class Stationary(NamedTuple):
    """`residual` is Σ|inflow - outflow| / Σ outflow."""

    probabilities: Floats
    method: str
    residual: float


def stationary_vector(rates: csr_array | Floats, method: str = "auto") -> Stationary:
    """Solve for `rates[i, j]` from i to j, with a zero diagonal and no stored zeros.

    Transient states get zero, and several closed classes raise `SeveralClosedClasses`. Elimination gives
    every probability above 1e-300 to a relative accuracy near round-off.
    """
    method = one_of("method", method, METHODS)
    probabilities = None if method == "iteration" else _solve_if_dense(rates)
    if probabilities is None:
        probabilities, method = _solve_sparse(csr_array(rates), method)
    else:
        method = "elimination"
    residual = _residual(rates, probabilities)
    if not residual <= _LARGEST_RESIDUAL:
        raise ConvergenceError(
            f"{method} left {residual:.2g} of the flow unbalanced; check that the rates and their sums "
            "are within the range of doubles"
        )
    return Stationary(probabilities, method, residual)


def log_stationary_vector(rates: csr_array | Floats, probabilities: Floats) -> Floats:
    """ln P*, right also where `probabilities` has underflowed. Transient states get -inf."""
    if probabilities.min() > SMALLEST_RELIABLE:
        return np.log(probabilities)
    rates = csr_array(rates)
    recurrent = only_closed_class(rates)
    logarithms = np.full(len(probabilities), -np.inf)
    if probabilities[recurrent].min() > SMALLEST_RELIABLE:
        logarithms[recurrent] = np.log(probabilities[recurrent])
        return logarithms
    rates = restricted(rates, recurrent)
    if (plain := plain_logarithms(rates, probabilities[recurrent])) is not None:
        logarithms[recurrent] = plain
        return logarithms
    from nessfp.solvers.elimination.survey import Survey
    from nessfp.solvers.elimination.wide import wide_stationary_vector

    survey = Survey(rates)
    logarithms[recurrent] = wide_stationary_vector(survey.graph, survey.plan(root=0))[1]
    return logarithms


def _residual(rates: csr_array | Floats, probabilities: Floats) -> float:
    if isinstance(rates, np.ndarray):
        # Not by BLAS, whose threads would spin on, and slow down the next elimination.
        leaving, inflows = np.einsum("ij->i", rates), np.einsum("i,ij->j", probabilities, rates)
    else:
        leaving, inflows = rates @ np.ones(len(probabilities)), probabilities @ rates
    outflows = probabilities * leaving
    # A probability that underflows may still carry flow, if its state is left quickly enough.
    unknown_flow = SMALLEST_RELIABLE * leaving[probabilities < SMALLEST_RELIABLE].sum()
    scale = outflows.sum() + (4 * unknown_flow + SMALLEST_RELIABLE) / _LARGEST_RESIDUAL
    return float(np.abs(inflows - outflows).sum() / scale)


def _solve_if_dense(rates: csr_array | Floats) -> Floats | None:
    """Success proves that every state reaches the root, so the classes need no search."""
    size = rates.shape[0]
    if size <= LARGEST_SMALL_CHAIN:
        return small_stationary_vector(_as_array(rates))
    # Every seventh row is enough to choose a method.
    if 8 * (7 * np.count_nonzero(rates[::7]) if isinstance(rates, np.ndarray) else rates.nnz) < size * size:
        return None
    if (probabilities := plain_stationary_vector(rates)) is not None:
        return probabilities
    from nessfp.solvers.elimination.certified import dense_stationary_vector

    require_memory(18.0 * size * size, f"a dense chain of {size:,} states", "use fewer states")
    return dense_stationary_vector(_as_array(rates))


def _as_array(rates: csr_array | Floats) -> Floats:
    return rates if isinstance(rates, np.ndarray) else rates.toarray()


def _solve_sparse(rates: csr_array, method: str) -> tuple[Floats, str]:
    if method == "iteration":
        return _iterate(rates), method
    if rates.shape[0] <= LARGEST_SMALL_CHAIN and (solved := _solve_if_reducible(rates, method)):
        return solved
    if (probabilities := plain_stationary_vector(rates)) is not None:
        return probabilities, "elimination"
    from nessfp.solvers.costs import Costs
    from nessfp.solvers.elimination.certified import likely_state, sparse_stationary_vector
    from nessfp.solvers.elimination.survey import Survey, is_many_body

    failure = None
    if method == "auto" and is_many_body(rates):
        try:
            return _iterate(rates), "iteration"
        except ConvergenceError as error:
            failure = error
    survey = Survey(rates)
    if not survey.is_surely_irreducible and (solved := _solve_if_reducible(rates, method)):
        return solved
    costs = Costs(survey, likely_state(survey.graph, survey.graph.size // 2), keeps_jumps=False)
    if method == "auto" and not failure and costs.is_costly:
        try:
            return _iterate(rates), "iteration"
        except ConvergenceError as error:
            failure = error
    if failure and (costs.looks_hopeless or costs.is_hopeless):
        raise failure
    require_memory(
        costs.memory, f"eliminating {rates.shape[0]:,} states", 'use method="iteration" or fewer states'
    )
    return sparse_stationary_vector(survey, costs.plan), "elimination"


def _solve_if_reducible(rates: csr_array, method: str) -> tuple[Floats, str] | None:
    recurrent = only_closed_class(rates)
    if len(recurrent) == rates.shape[0]:
        return None
    probabilities = np.zeros(rates.shape[0])
    probabilities[recurrent], method, _ = stationary_vector(restricted(rates, recurrent), method)
    return probabilities, method


def _iterate(rates: csr_array) -> Floats:
    from nessfp.solvers.iteration import iterated_stationary_vector

    return iterated_stationary_vector(rates)
