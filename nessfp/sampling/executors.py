"""One interface to users' executors: `concurrent.futures`, a Dask client, or a scheduler's address."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, InvalidStateError
from contextlib import contextmanager, suppress
from typing import Any, Protocol, TypeAlias

from nessfp.errors import ModelError
from nessfp.support.extras import import_extra
from nessfp.support.threads import available_threads

CONNECT_SECONDS = 10
_WATCH_SECONDS = 0.2


class SchedulerLost(ConnectionError):
    """The Dask scheduler has gone, and its tasks with it."""

    def __init__(self) -> None:
        super().__init__("the connection to the Dask scheduler is lost; start it again, and repeat the call")


class DaskClient(Protocol):
    """What is used of a `distributed.Client`."""

    def get_executor(self, *, pure: bool) -> Executor: ...

    def nthreads(self) -> dict[str, int]: ...


# A string is the address of a Dask scheduler.
Executors: TypeAlias = Executor | DaskClient | str


@contextmanager
def opened_executor(executor: Any) -> Iterator[tuple[Executor, int]]:
    """A `concurrent.futures` executor and its number of workers. Only what is opened here is closed."""
    if isinstance(executor, str):
        with _connected(executor) as client, opened_executor(client) as opened:
            yield opened
    elif hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
        with _DaskExecutor(executor) as watched:
            yield watched, max(1, sum(executor.nthreads().values()))
    elif isinstance(executor, Executor):
        yield executor, getattr(executor, "_max_workers", None) or available_threads()
    else:
        raise ModelError(
            "executor must be a concurrent.futures executor, a Dask client or the address of a Dask "
            f"scheduler, but is {executor!r:.60}"
        )


class _DaskExecutor(Executor):
    """A client that has lost its scheduler still takes tasks, and never ends them. This fails them."""

    def __init__(self, client: Any) -> None:
        self._client = client
        # Impure, so that Dask neither hashes the arguments nor merges tasks that look alike.
        self._executor = client.get_executor(pure=False)
        self._pending: dict[Future, Future] = {}
        self._is_closed = threading.Event()
        self._require_scheduler()
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        self._require_scheduler()
        task: Future = Future()
        self._pending[task] = remote = self._executor.submit(function, *arguments, **keywords)
        remote.add_done_callback(lambda _: self._end(task))
        return task

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._is_closed.set()
        for remote in list(self._pending.values()):
            if not self._is_lost():  # cancelling waits for the scheduler's answer
                remote.cancel()

    def _is_lost(self) -> bool:
        return getattr(self._client, "status", "running") != "running"

    def _require_scheduler(self) -> None:
        if self._is_lost():
            raise SchedulerLost

    def _watch(self) -> None:
        while not self._is_closed.wait(_WATCH_SECONDS):
            for task in list(self._pending) if self._is_lost() else ():
                self._end(task)

    def _end(self, task: Future) -> None:
        if (remote := self._pending.pop(task, None)) is None:
            return
        with suppress(InvalidStateError):  # the caller has cancelled the task
            if not remote.done() or remote.cancelled():
                task.set_exception(SchedulerLost() if self._is_lost() else CancelledError())
            elif error := remote.exception():
                task.set_exception(error)
            else:
                task.set_result(remote.result())


def _connected(address: str) -> Any:
    distributed = import_extra("distributed", "dask", "Running on a Dask scheduler")
    if ":" not in address:
        raise ModelError(f"the scheduler's address {address!r:.80} has no port; write it as tcp://host:8786")
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(
            f"no Dask scheduler answers at {address!r:.80} ({error}); check the address and that it runs"
        ) from error
