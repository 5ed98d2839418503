"""Worker processes on this machine, each in a pool of its own so that a crash spares the others.

Loky starts them without running the user's script again, so a script needs no `__main__` guard.
"""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

_THREAD_VARIABLES = (
    "NESSFP_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_WORKER_ENVIRONMENT = dict.fromkeys(_THREAD_VARIABLES, "1") | {"NESSFP_PROGRESS": "0", "MPLBACKEND": "Agg"}


class LocalWorkers(Executor):
    """Gives each task an idle process, or starts one. The caller limits how many run at once."""

    def __init__(self) -> None:
        self._latest_tasks: dict[Any, Future] = {}

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        from joblib.externals.loky import ProcessPoolExecutor

        for pool in [pool for pool, task in self._latest_tasks.items() if task.done()]:
            try:
                self._latest_tasks[pool] = pool.submit(function, *arguments, **keywords)
                return self._latest_tasks[pool]
            except BrokenExecutor:
                del self._latest_tasks[pool]
                pool.shutdown(kill_workers=True)
        pool = ProcessPoolExecutor(
            1, initializer=_follow_parent, initargs=(os.getpid(),), env=_WORKER_ENVIRONMENT
        )
        self._latest_tasks[pool] = pool.submit(function, *arguments, **keywords)
        return self._latest_tasks[pool]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop at once: a task still running belongs to a sweep that was interrupted."""
        for pool, task in self._latest_tasks.items():
            pool.shutdown(kill_workers=not task.done())
        self._latest_tasks.clear()


class ThisProcess(Executor):
    """Runs each task as it is submitted."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        task: Future = Future()
        task.set_result(function(*arguments, **keywords))
        return task


def _follow_parent(parent_id: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def exit_when_orphaned() -> None:
        import psutil

        # Windows goes on naming a parent that has died.
        while psutil.pid_exists(parent_id) if psutil.WINDOWS else os.getppid() == parent_id:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_when_orphaned, daemon=True).start()
