"""Refuse a job that cannot fit in memory, before anything is allocated."""

import math
import os

from nessfp.errors import ModelError
from nessfp.support.allotment import allotted_bytes

GIB = 2**30


def memory_limit() -> float:
    """The bytes one job may need: `NESSFP_MEMORY_GIB`, or else 80% of what the process can have."""
    setting = os.environ.get("NESSFP_MEMORY_GIB")
    if setting:
        try:
            gibibytes = float(setting)
        except ValueError:
            gibibytes = math.nan
        if not gibibytes > 0:
            raise ModelError(f"NESSFP_MEMORY_GIB is {setting!r}; set it to a positive number")
        return gibibytes * GIB
    import psutil

    total = psutil.virtual_memory().total
    if hasattr(psutil, "RLIMIT_AS"):
        caps = (psutil.Process().rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA))
        total = min([total, *(cap for cap in caps if cap > 0)])
    return 0.8 * min(total, allotted_bytes())


def fits_in_memory(size_in_bytes: float) -> bool:
    """Whether a job of this size is within `memory_limit`."""
    is_trivial = size_in_bytes < GIB / 8 and "NESSFP_MEMORY_GIB" not in os.environ
    return is_trivial or size_in_bytes <= memory_limit()


def require_memory(size_in_bytes: float, what: str, cure: str) -> None:
    """Raise a `ModelError` if `what` needs more than `memory_limit`."""
    if not fits_in_memory(size_in_bytes):
        needed = min(size_in_bytes, 1e300) / GIB
        raise ModelError(
            f"{what} needs about {needed:.3g} GiB of memory, and the limit is "
            f"{memory_limit() / GIB:.3g} GiB; {cure}, or raise the limit with NESSFP_MEMORY_GIB"
        )
