"""Stationary vectors and factorisations. Each is None where the kernels would serve better."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse import csgraph, csr_array

from nessfp.solvers.classes import only_closed_class, restricted
from nessfp.solvers.plain.budget import give_up, spend
from nessfp.solvers.plain.factors import HEADROOM, Factors
from nessfp.solvers.plain.tiers import make_tiers
from nessfp.support.arrays import SMALLEST_RELIABLE, Floats
from nessfp.support.memory import fits_in_memory

Solve = Callable[[Floats], Floats]

_MOST_RATES = 600_000
_MOST_ENTRIES = 40_000_000
_NARROW_OPERATIONS_PER_RATE = 2000
# Rough speeds of one machine. The first two cover a whole job on a plane lattice, half of it for the fronts.
_SECONDS_PER_JOB, _SECONDS_PER_RATE = 2e-3, 8e-7
_SECONDS_PER_ENTRY, _SECONDS_PER_OPERATION, _SECONDS_PER_PIVOT = 8e-9, 5e-11, 3e-5
_SOLVE_SECONDS_PER_ENTRY, _SECONDS_PER_TIER = 4e-10, 3e-5

_RELATIVE_ERROR = 1e-13
_UNDERFLOW = float(np.finfo(float).tiny)
_LONGEST_TIME = 1e230
_FAINT_LEAK = 1e-200


def plain_stationary_vector(rates: csr_array | Floats) -> Floats | None:
    """Every probability above 1e-300 to a relative accuracy near round-off."""
    if not _is_worth_planning(rates):
        return None
    rates = csr_array(rates)
    recurrent = only_closed_class(rates)
    probabilities = np.zeros(rates.shape[0])
    with np.errstate(all="ignore"):
        weights = _weights(_at_most_one(restricted(rates, recurrent))[0])
    if weights is None:
        give_up()
        return None
    probabilities[recurrent] = weights / weights.sum()
    return probabilities


def plain_solves(
    rates: csr_array, exit_rates: Floats, compiled: Callable[[], tuple[Solve, Solve]]
) -> tuple[Solve, Solve] | None:
    """Solves with M and its transpose, which go over to the `compiled` ones when they are used much."""
    if not _is_worth_planning(rates):
        return None
    with np.errstate(all="ignore"):
        rates, exponent = _at_most_one(rates, exit_rates.max())
        factors, solve_seconds = _factors(rates, np.ldexp(exit_rates, exponent))
        if factors is None or not factors.solve(np.ones(len(exit_rates))).max() < _LONGEST_TIME:
            give_up()
            return None
    compiled = cache(compiled)

    def solver(plain: Solve, which: int) -> Solve:
        def solve(values: Floats) -> Floats:
            if not spend(solve_seconds):
                return compiled()[which](values)
            shift = math.frexp(HEADROOM)[1] - math.frexp(np.abs(values).max())[1]
            return np.ldexp(plain(np.ldexp(values, shift)), exponent - shift)

        return solve

    return solver(factors.solve, 0), solver(factors.solve_transposed, 1)


def is_plainly_narrow(rates: csr_array) -> bool:
    """Whether it can be seen without the kernels that a factorisation costs little beside its solves."""
    if rates.nnz > _MOST_RATES or not spend(_SECONDS_PER_RATE * rates.nnz / 10):
        return False
    places, jumps = np.argsort(csgraph.reverse_cuthill_mckee(rates)), rates.tocoo()
    bandwidth = int(np.abs(places[jumps.row] - places[jumps.col]).max(initial=0))
    return bandwidth**3 <= _NARROW_OPERATIONS_PER_RATE * rates.nnz


def _is_worth_planning(rates: csr_array | Floats) -> bool:
    count = rates.size  # of a sparse matrix, the stored entries
    is_small = max(count, rates.shape[0]) <= _MOST_RATES
    return spend(_SECONDS_PER_JOB + _SECONDS_PER_RATE * count if is_small else math.inf)


def _at_most_one(rates: csr_array, largest_other: float = 0.0) -> tuple[csr_array, int]:
    """The rates times a power of two, and its exponent."""
    exponent = -math.frexp(rates.data.max(initial=largest_other))[1]
    return csr_array((np.ldexp(rates.data, exponent), rates.indices, rates.indptr), rates.shape), exponent


def _factors(rates: csr_array, exit_rates: Floats) -> tuple[Factors | None, float]:
    """The factors if they are worth their time, and the time of a solve with them."""
    slots, tiers = make_tiers(rates, exit_rates)
    entries, pivots = np.array([(math.prod(tier.shape), tier.pivots) for tier in tiers], dtype=float).T
    total = entries.sum()
    seconds = entries @ (_SECONDS_PER_ENTRY + _SECONDS_PER_OPERATION * pivots)
    seconds += _SECONDS_PER_PIVOT * pivots.sum() - _SECONDS_PER_RATE * rates.nnz / 2
    is_affordable = total <= _MOST_ENTRIES and fits_in_memory(40 * total) and spend(max(seconds, 0))
    solve_seconds = _SOLVE_SECONDS_PER_ENTRY * total + _SECONDS_PER_TIER * len(tiers)
    return Factors(slots, tiers) if is_affordable else None, solve_seconds


def _weights(rates: csr_array) -> Floats | None:
    """Far tails do no harm as long as the root is a likely state, so move it there if need be."""
    size = rates.shape[0]
    if size == 1:
        return np.ones(1)
    root = size - 1
    for may_move in (True, False):
        others = np.delete(np.arange(size), root)
        factors, _ = _factors(restricted(rates, others), rates[:, [root]].toarray()[others, 0])
        if factors is None:
            break
        weights = factors.solve_transposed(HEADROOM * rates[[root]].toarray()[0, others])
        if _is_certified(factors, weights):
            return np.insert(weights, root, HEADROOM)
        leaky = _factors(rates, np.full(size, _FAINT_LEAK))[0] if may_move else None
        if leaky is None:
            break
        root = int(leaky.solve_transposed(np.ones(size)).argmax())
    return None


def _is_certified(factors: Factors, weights: Floats) -> bool:
    """Whether underflow has left every probability above `SMALLEST_RELIABLE` its relative accuracy.

    It misplaces at most `_UNDERFLOW / HEADROOM` times the largest weight in any state's balance, so a solve
    with that as the source bounds the harm. The root weighs `HEADROOM`.
    """
    largest = weights.max(initial=HEADROOM)
    harm = factors.solve_transposed(np.ones(len(weights))) / HEADROOM
    allowed = np.maximum(weights / largest, SMALLEST_RELIABLE) / _UNDERFLOW * _RELATIVE_ERROR
    return bool(largest < _LONGEST_TIME * HEADROOM and (harm <= allowed).all())
