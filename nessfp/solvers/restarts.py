"""Solves with M = diag(rates out + exit rates) - rates by iteration, posed as stationary problems.

If exits are rare, M is nearly singular. But a chain that restarts after each exit mixes no more slowly for
that, and its stationary vector is the time spent in each state, with nothing subtracted.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.iteration import iteration_bytes
from nessfp.solvers.stationary import stationary_vector
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory

_SMALLEST_SHARE = 1e-270


def occupation(rates: csr_array, exit_rates: Floats, sources: Floats) -> Floats:
    """Mᵀ x = sources, which are not negative and not all zero."""
    # The caller's chain and its free part stay in memory beside the one that is iterated.
    require_memory(
        2.1 * iteration_bytes(rates), f"iterating the passages of {len(sources):,} states", "use fewer states"
    )
    pace, supply = exit_rates.max(), sources.sum()
    return _relative_to_last(_with_restarts(rates, exit_rates, sources / supply * pace)) * (supply / pace)


def accrued(rates: csr_array, exit_rates: Floats, costs: Floats) -> Floats:
    """M x = costs, which are not negative and not all zero.

    Steady flows balance in every state. So if they serve as the rates of a chain that runs backwards, its
    balance equations are the rows of M, each times its state's occupation.
    """
    supplies = np.full(len(costs), 1 / len(costs))
    stays = occupation(rates, exit_rates, supplies)
    mean = stays @ costs
    # Over their mean, the unknowns are of the size of the last state's weight.
    backwards = _reversed_flows(_with_restarts(rates, costs / mean, supplies), np.append(stays, 1.0))
    if not np.finfo(float).tiny < backwards.data.min() <= backwards.data.max() < np.inf:
        raise _beyond_doubles()
    return _relative_to_last(backwards) * mean


def _with_restarts(rates: csr_array, exit_rates: Floats, restart_rates: Floats) -> csr_array:
    """One more state takes the exits, and hands them back."""
    exits, restarts = csr_array(exit_rates[:, None]), csr_array(np.append(restart_rates, 0.0)[None])
    return sparse.vstack([sparse.hstack([rates, exits], format="csr"), restarts], format="csr")


def _reversed_flows(rates: csr_array, weights: Floats) -> csr_array:
    backwards = rates.T.tocsr()
    backwards.data *= weights[backwards.indices]
    return backwards


def _relative_to_last(rates: csr_array) -> Floats:
    weights = stationary_vector(rates, "iteration").probabilities
    if not weights[-1] > _SMALLEST_SHARE:
        raise _beyond_doubles()
    return weights[:-1] / weights[-1]


def _beyond_doubles() -> ConvergenceError:
    return ConvergenceError("the flows towards the exits span more than doubles can hold")
