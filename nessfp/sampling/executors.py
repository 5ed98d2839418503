"""One interface to users' executors: `concurrent.futures`, a Dask client, or a scheduler's address."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias

from nessfp.errors import ModelError
from nessfp.support.extras import import_extra
from nessfp.support.threads import available_threads

CONNECT_SECONDS = 10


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
        # Impure, so that Dask neither hashes the arguments nor merges tasks that look alike.
        yield executor.get_executor(pure=False), max(1, sum(executor.nthreads().values()))
    elif isinstance(executor, Executor):
        yield executor, getattr(executor, "_max_workers", None) or available_threads()
    else:
        raise ModelError(
            "executor must be a concurrent.futures executor, a Dask client or the address of a Dask "
            f"scheduler, but is {executor!r:.60}"
        )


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
