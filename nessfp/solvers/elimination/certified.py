"""The stationary vector by elimination in doubles, with a bound on what underflow has cost."""

from collections.abc import Callable

import numpy as np

from nessfp.solvers.elimination.dense import eliminate_dense
from nessfp.solvers.elimination.graph import Graph
from nessfp.solvers.elimination.multifrontal import Factor, eliminate, rate_scale
from nessfp.solvers.elimination.plan import Plan
from nessfp.solvers.elimination.substitution import spread_inflow
from nessfp.solvers.elimination.survey import Survey
from nessfp.solvers.elimination.wide import wide_stationary_vector
from nessfp.support.arrays import SMALLEST_RELIABLE, Floats

_RELATIVE_ERROR = 1e-13
_UNDERFLOW = float(np.finfo(float).tiny)
_ROOT_WEIGHT = 2.0**300
_ATTEMPTS = 3
_LONGEST_DESCENT = 4096


def likely_state(graph: Graph, start: int) -> int:
    """Follow the transitions that most outweigh their reverse, which leads down into a well."""
    state = start
    visited: set[int] = set()
    while state not in visited and len(visited) < _LONGEST_DESCENT:
        visited.add(state)
        first, end = graph.starts[state : state + 2].tolist()
        if first == end:
            break
        state = int(
            graph.neighbours[first + (graph.outgoing[first:end] - graph.incoming[first:end]).argmax()]
        )
    return state


def sparse_stationary_vector(survey: Survey, plan: Plan) -> Floats:
    """The stationary vector of an irreducible graph, in doubles if they suffice."""
    graph = survey.graph
    scale = rate_scale(graph.outgoing.max(), int(np.diff(graph.starts).max()))

    def attempt(start: int | None) -> tuple[Plan, Factor]:
        chosen = plan if start is None else survey.plan(likely_state(graph, start))
        return chosen, eliminate(graph, chosen, scale, keep_jumps=False)

    probabilities = _first_certified(attempt)
    return wide_stationary_vector(graph, plan)[0] if probabilities is None else probabilities


def dense_stationary_vector(rates: Floats) -> Floats | None:
    """The stationary vector of a dense matrix, or None if doubles fail or its root is not always reached."""
    scale = rate_scale(rates.max(), len(rates))
    return _first_certified(
        lambda root: eliminate_dense(rates, len(rates) - 1 if root is None else root, scale)
    )


def _first_certified(attempt: Callable[[int | None], tuple[Plan, Factor]]) -> Floats | None:
    """Far tails do no harm as long as the root is a likely state, so move it there if need be."""
    likelier = None
    for _ in range(_ATTEMPTS):
        plan, factor = attempt(likelier)
        weights = np.zeros(len(plan.states))
        weights[-1] = _ROOT_WEIGHT
        spread_inflow(plan, factor, weights, np.empty(len(weights) + 8))
        if _is_certified(plan, factor, weights):
            return (weights / weights.sum())[plan.ranks]
        heaviest = np.where(np.isfinite(weights), weights, 0).argmax()
        if weights[heaviest] < 1e30 * _ROOT_WEIGHT:
            break
        likelier = int(plan.states[heaviest])
        del factor
    return None


def _is_certified(plan: Plan, factor: Factor, weights: Floats) -> bool:
    """Whether underflow has left every probability above `SMALLEST_RELIABLE` its relative accuracy.

    Elimination conserves flow, so an underflow misplaces at most `_UNDERFLOW` times the largest weight
    in any state's balance. Substituting that as a source bounds the harm to each weight.
    """
    largest = weights.max()
    if not (largest < 1e290 and np.isfinite(factor.pivots).all()):
        return False
    shares = weights[:-1] / largest
    if (shares * factor.pivots).min() * _RELATIVE_ERROR > _UNDERFLOW * len(weights):
        return True
    harm = np.ones(len(weights))
    harm[-1] = 0
    spread_inflow(plan, factor, harm, np.empty(len(weights) + 8))
    allowed = np.maximum(shares, SMALLEST_RELIABLE) * (_RELATIVE_ERROR / _UNDERFLOW)
    return bool((harm[:-1] <= allowed).all())
