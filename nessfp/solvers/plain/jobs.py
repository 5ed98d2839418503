"""Stationary vectors and factorisations. Each is None where the kernels would serve better."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse import csgraph, csr_array

from nessfp.solvers.classes import only_closed_class, restricted
from nessfp.solvers.plain import budget
from nessfp.solvers.plain.arithmetic import DOUBLES, HEADROOM, LOGARITHMS
from nessfp.solvers.plain.factors import Factors
from nessfp.solvers.plain.tiers import Layout, lay_out
from nessfp.support.arrays import SMALLEST_RELIABLE, Floats

Solve = Callable[[Floats], Floats]

_RELATIVE_ERROR = 1e-13
_UNDERFLOW = float(np.finfo(float).tiny)
_LONGEST_TIME = 1e230  # in units of the fastest jump
_FAINT_LEAK = 1e-200
_NARROW_OPERATIONS_PER_RATE = 2000


@np.errstate(all="ignore")
def plain_stationary_vector(rates: csr_array | Floats) -> Floats | None:
    """Every probability above 1e-300 to a relative accuracy near round-off."""
    if not budget.may_lay_out(rates):
        return None
    rates = csr_array(rates)
    recurrent = only_closed_class(rates)
    layout = lay_out(_at_most_one(restricted(rates, recurrent))[0])
    weights = _weights(layout) if budget.may_eliminate(layout) else None
    if weights is None:
        budget.give_up()
        return None
    probabilities = np.zeros(rates.shape[0])
    probabilities[recurrent] = weights / weights.sum()
    return probabilities


@np.errstate(all="ignore")
def plain_logarithms(rates: csr_array, probabilities: Floats) -> Floats | None:
    """ln P* of an irreducible chain whose `probabilities` are known, but for those that underflow."""
    if not (budget.may_lay_out(rates) and budget.may_eliminate(layout := lay_out(rates), in_logarithms=True)):
        return None
    root = probabilities.argmax()
    at_root = _only_at(root, len(probabilities))
    logarithms = Factors(layout, at_root, LOGARITHMS).solve_transposed(np.log(at_root * probabilities))
    return np.where(probabilities > SMALLEST_RELIABLE, np.log(probabilities), logarithms)


@np.errstate(all="ignore")
def plain_solves(
    rates: csr_array, exit_rates: Floats, compiled: Callable[[], tuple[Solve, Solve]]
) -> tuple[Solve, Solve] | None:
    """Solves with M and its transpose, which go over to the `compiled` ones when they are used much."""
    if not budget.may_lay_out(rates):
        return None
    rates, exponent = _at_most_one(rates, exit_rates.max())
    if not budget.may_eliminate(layout := lay_out(rates)):
        return None
    factors = Factors(layout, np.ldexp(exit_rates, exponent), DOUBLES)
    if not factors.solve(np.ones(len(exit_rates))).max() < _LONGEST_TIME:
        budget.give_up()
        return None
    compiled, seconds = cache(compiled), budget.solve_seconds(layout)

    def solver(plain: Solve, which: int) -> Solve:
        def solve(values: Floats) -> Floats:
            if not budget.spend(seconds):
                return compiled()[which](values)
            shift = math.frexp(HEADROOM)[1] - math.frexp(np.abs(values).max())[1]
            return np.ldexp(plain(np.ldexp(values, shift)), exponent - shift)

        return solve

    return solver(factors.solve, 0), solver(factors.solve_transposed, 1)


def is_plainly_narrow(rates: csr_array) -> bool:
    """Whether it can be seen without the kernels that a factorisation costs little beside its solves."""
    if not budget.may_lay_out(rates):
        return False
    places, jumps = np.argsort(csgraph.reverse_cuthill_mckee(rates)), rates.tocoo()
    bandwidth = int(np.abs(places[jumps.row] - places[jumps.col]).max(initial=0))
    return bandwidth**3 <= _NARROW_OPERATIONS_PER_RATE * rates.nnz


def _at_most_one(rates: csr_array, largest_other: float = 0.0) -> tuple[csr_array, int]:
    """The rates times a power of two, and its exponent."""
    exponent = -math.frexp(rates.data.max(initial=largest_other))[1]
    return csr_array((np.ldexp(rates.data, exponent), rates.indices, rates.indptr), rates.shape), exponent


def _only_at(root: int | np.integer, size: int) -> Floats:
    """An exit and a source at the same state change nothing, so they give P* in units of that state's."""
    return (np.arange(size) == root).astype(float)


def _weights(layout: Layout) -> Floats | None:
    """Far tails do no harm as long as the root is a likely state, so move it there if need be."""
    size = len(layout.slots)
    weights = _certified_weights(layout, size // 2)
    if weights is None and budget.may_eliminate(layout, times=2):
        stays = Factors(layout, np.full(size, _FAINT_LEAK), DOUBLES).solve_transposed(np.ones(size))
        return _certified_weights(layout, stays.argmax())
    return weights


def _certified_weights(layout: Layout, root: int | np.integer) -> Floats | None:
    """None unless underflow has left every probability above `SMALLEST_RELIABLE` its relative accuracy.

    It misplaces at most `_UNDERFLOW / HEADROOM` times the largest weight in any state's balance, so a solve
    with that as the source bounds the harm.
    """
    at_root = _only_at(root, len(layout.slots))
    factors = Factors(layout, at_root, DOUBLES)
    weights = factors.solve_transposed(HEADROOM * at_root)
    harm = factors.solve_transposed(np.ones(len(weights))) / HEADROOM
    allowed = np.maximum(weights / weights.max(), SMALLEST_RELIABLE) / _UNDERFLOW * _RELATIVE_ERROR
    return weights if weights.max() < _LONGEST_TIME * HEADROOM and (harm <= allowed).all() else None
