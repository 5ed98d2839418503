"""When a process goes over from NumPy to the kernels: once NumPy has cost as much as getting them would.

Costs are predicted and not measured, so the choice does not depend on the load of the machine.
"""

import math
import os
from functools import cache

from nessfp.errors import ModelError

_LOADING_SECONDS = 0.5
_COMPILING_SECONDS = 4.0

_spent_seconds = 0.0


def spend(seconds: float) -> bool:
    """Whether NumPy is to do so much more work. A refusal loads the kernels, and so holds for good."""
    global _spent_seconds
    setting = os.environ.get("NESSFP_KERNELS") or None
    if setting not in (None, "0", "1"):
        raise ModelError(f"NESSFP_KERNELS is {setting!r}; set it to 0 or 1, or leave it unset")
    if setting:
        return setting == "0" and seconds < math.inf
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
