"""How many threads the kernels and BLAS may use."""

import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from nessfp.support.allotment import allotted_cores

_budget: ContextVar[int | None] = ContextVar("thread_budget", default=None)
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit: Any = None


def available_threads() -> int:
    """One inside `single_threaded`; else `NESSFP_THREADS`, `OMP_NUM_THREADS` or the usable cores."""
    if (budget := _budget.get()) is not None:
        return budget
    for variable in ("NESSFP_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(variable, "").partition(",")[0].strip()  # OpenMP allows a list
        if setting.isdecimal() and int(setting) > 0:
            return int(setting)
    return usable_cores()


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its quota would not keep them busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, allotted_cores()))


def is_worker() -> bool:
    """Whether this is inside `single_threaded`."""
    return _budget.get() is not None


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep the package's kernels and BLAS to one thread, as a worker among others must."""
    token = _budget.set(1)
    try:
        with serial_blas():
            yield
    finally:
        _budget.reset(token)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread. Its setting is process-wide, so the last thread to leave restores it."""
    global _blas_users, _blas_limit
    with _blas_lock:
        if _blas_users == 0:
            _blas_limit = _blas_controller(len(sys.modules)).limit(limits=1, user_api="blas")
            _release_control()
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.restore_original_limits()
                _release_control()


def _release_control() -> None:
    """Newer threadpoolctl obeys only the thread that first set a limit, until that thread lets go."""
    for library in _blas_controller(len(sys.modules)).lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@lru_cache(maxsize=1)
def _blas_controller(imported_modules: int) -> Any:
    """Finding the libraries is slow, so it is repeated only after an import that may have added one."""
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are already loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
