"""When a process goes over from NumPy to the kernels: once NumPy has cost as much as getting them would.

Costs are predicted and not measured, so the choice does not depend on the load of the machine.
"""

import math
import os
from functools import cache

from scipy.sparse import csr_array

from nessfp.errors import ModelError
from nessfp.solvers.plain.tiers import Layout
from nessfp.support.arrays import Floats
from nessfp.support.memory import GIB, fits_in_memory
from nessfp.support.threads import is_worker

# Rough times on one machine. Only their ratios steer the choice.
_LOADING_SECONDS, _COMPILING_SECONDS = 0.5, 4.0
_SECONDS_PER_JOB, _SECONDS_PER_RATE = 1e-3, 4e-7
_SECONDS_PER_ENTRY, _SECONDS_PER_OPERATION, _SECONDS_PER_PIVOT = 8e-9, 5e-11, 3e-5
_SOLVE_SECONDS_PER_ENTRY, _SOLVE_SECONDS_PER_TIER = 4e-10, 3e-5
_SLOWNESS_OF_LOGARITHMS = 8

_MOST_RATES = 600_000
_MOST_BYTES = 0.75 * GIB

_spent_seconds = 0.0


def may_lay_out(rates: csr_array | Floats) -> bool:
    count = max(rates.size, rates.shape[0])  # the size of a sparse matrix counts what is stored
    return spend(_SECONDS_PER_JOB + _SECONDS_PER_RATE * count if count <= _MOST_RATES else math.inf)


def may_eliminate(layout: Layout, *, times: int = 1, in_logarithms: bool = False) -> bool:
    entries = _entries(layout)
    memory = 8 * entries + 24 * max(math.prod(tier.shape) for tier in layout.tiers)
    if memory > _MOST_BYTES or not fits_in_memory(memory):
        return spend(math.inf)
    seconds = _SECONDS_PER_ENTRY * entries + sum(
        tier.pivots * (_SECONDS_PER_PIVOT + _SECONDS_PER_OPERATION * math.prod(tier.shape))
        for tier in layout.tiers
    )
    return spend(seconds * times * (_SLOWNESS_OF_LOGARITHMS if in_logarithms else 1))


def solve_seconds(layout: Layout) -> float:
    return _SOLVE_SECONDS_PER_ENTRY * _entries(layout) + _SOLVE_SECONDS_PER_TIER * len(layout.tiers)


def _entries(layout: Layout) -> int:
    return sum(math.prod(tier.shape) for tier in layout.tiers)


def spend(seconds: float) -> bool:
    """Whether NumPy is to do so much more work. A refusal loads the kernels, and so holds for good."""
    global _spent_seconds
    setting = os.environ.get("NESSFP_KERNELS") or None
    if setting not in (None, "0", "1"):
        raise ModelError(f"NESSFP_KERNELS is {setting!r}; set it to 0 or 1, or leave it unset")
    if setting:
        return setting == "0" and seconds < math.inf
    if is_worker():  # a sweep's numbers must not depend on what its worker has done before
        return False
    _spent_seconds += seconds
    return _spent_seconds <= _LOADING_SECONDS or (_spent_seconds <= _COMPILING_SECONDS and not _are_cached())


def give_up() -> None:
    """A job needs the kernels, so later ones have them for nothing."""
    spend(math.inf)


@cache
def _are_cached() -> bool:
    from nessfp.solvers.elimination import substitution  # the last to be compiled in any solve
    from nessfp.support.compilation import has_cached_kernels

    return has_cached_kernels(substitution)
