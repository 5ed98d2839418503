"""Mean exit times and exit probabilities, each to its own relative accuracy."""

import numpy as np
from scipy.sparse import csr_array

from nessfp.solvers.classes import can_reach, restricted
from nessfp.solvers.factorization import passage_solver
from nessfp.support.arrays import Flags, Floats


def exit_times(rates: csr_array, exit_rates: Floats) -> Floats:
    """The mean time to leave from each state, which is infinite where leaving is not certain."""
    is_trapped = ~can_reach(rates, exit_rates != 0)
    is_certain = ~can_reach(rates, is_trapped) if is_trapped.any() else ~is_trapped
    times = np.full(len(exit_rates), np.inf)
    times[is_certain] = _accrued(rates, exit_rates, np.ones(len(exit_rates)), is_certain)
    return times


def exit_probabilities(rates: csr_array, wanted_exit_rates: Floats, other_exit_rates: Floats) -> Floats:
    """The probability, from each state, of leaving through a wanted exit."""
    is_possible = can_reach(rates, wanted_exit_rates != 0)
    exit_rates = wanted_exit_rates + other_exit_rates
    probabilities = np.zeros(len(exit_rates))
    probabilities[is_possible] = _accrued(rates, exit_rates, wanted_exit_rates, is_possible)
    return probabilities


def _accrued(rates: csr_array, exit_rates: Floats, costs: Floats, is_inside: Flags) -> Floats:
    """The cost that accrues before the chain exits, or jumps to a state outside."""
    inside = np.flatnonzero(is_inside)
    if len(inside) == 0:
        return np.zeros(0)
    leaving = exit_rates + rates @ (~is_inside).astype(float)
    return passage_solver(restricted(rates, inside), leaving[inside]).solve(costs[inside])
