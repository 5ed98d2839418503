"""Run blocks of paths on local threads or on an executor, and hand back their results in order."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from nessfp.sampling.executors import Executors, opened_executor
from nessfp.support.progress import progress
from nessfp.support.protocols import State
from nessfp.support.threads import available_threads, serial_blas, single_threaded

# Called often by a running block, with the work it has done since, in whole paths.
Report = Callable[[float], None]
# One point or label, one for each path, or a steady state to draw from.
Start: TypeAlias = ArrayLike | Hashable | Sequence[Hashable] | State | None


class Request(NamedTuple):
    """The checked arguments of `simulate` that every kind of model shares."""

    duration: float
    burn_in: float
    dt: float | None
    paths: int
    seed: int
    save_every: int | None
    accumulate: bool
    workers: int | None
    executor: Executors | None


def blocks_of(paths: int, size: int) -> Iterable[range]:
    return (range(first, min(first + size, paths)) for first in range(0, paths, size))


def run_blocks(
    request: Request,
    task: Callable[..., Any],
    arguments: Iterable[tuple[range, tuple[Any, ...]]],
    collect: Callable[[range, Any], None],
) -> None:
    """Run `task(block, *rest, report)` for each block, and `collect` the results in the blocks' order.

    The order fixes how sums are rounded and which failure is raised, whoever did the work.
    """
    stopped = threading.Event()
    pending: deque[tuple[range, Future[Any]]] = deque()
    is_local = request.executor is None
    with progress("Simulating", request.paths) as shown, ExitStack() as stack:

        def report(work: float) -> None:
            if stopped.is_set():
                raise CancelledError
            shown.advance(work)

        def collect_oldest() -> None:
            block, future = pending[0]
            collect(block, future.result())
            pending.popleft()
            shown.advance(0 if is_local else len(block))

        # Even one local worker is a thread: Ctrl-C must not land in a callback from compiled code.
        local_workers = request.workers or available_threads()
        if is_local:  # set once here, BLAS costs the blocks nothing
            stack.enter_context(serial_blas())
        source = stack.enter_context(ThreadPoolExecutor(local_workers)) if is_local else request.executor
        executor, workers = stack.enter_context(opened_executor(source))
        most_pending = 3 * workers + 2 if is_local or request.workers is None else request.workers
        try:
            for block, rest in arguments:
                if len(pending) == most_pending:
                    collect_oldest()
                future = executor.submit(_run_alone, task, block, *rest, report if is_local else _ignore)
                pending.append((block, future))
            while pending:
                collect_oldest()
        finally:
            stopped.set()
            for _, future in pending:
                future.cancel()


def _run_alone(task: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded():
        return task(*arguments)


def _ignore(work: float) -> None:
    """Remote blocks are counted when they return."""
