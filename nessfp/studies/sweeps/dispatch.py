"""Hand a sweep's points to an executor in batches, and survive the loss of workers."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from typing import Any

from nessfp.sampling.executors import SchedulerLost
from nessfp.studies.sweeps.evaluation import Outcome, describe, evaluate_batch
from nessfp.studies.sweeps.points import Points

# Long enough to hide the cost of sending a task, short enough that an interruption loses little.
_BATCH_SECONDS = 0.2
_LARGEST_BATCH = 1_000
NOT_RUN = "not run, as the executor stopped taking work"


class Dispatcher:
    """Keeps `slots` tasks in flight. Batches grow while the points prove cheap, up to `largest_batch`."""

    def __init__(
        self,
        executor: Executor,
        slots: int,
        function: Callable[..., Any],
        points: Points,
        largest_batch: int = _LARGEST_BATCH,
    ) -> None:
        self._executor = executor
        self._slots = slots
        self._function = function
        self._points = points
        self._largest_batch = largest_batch
        self._batch_size = 1
        self._waiting: deque[int] = deque()
        self._second_tries: deque[int] = deque()
        self._suspects: deque[int] = deque()
        self._alone: int | None = None
        self._running: dict[Future, list[int]] = {}

    def run(self, indices: Iterable[int]) -> Generator[list[Outcome], None, None]:
        """Yield outcomes as they arrive, exactly one for each index."""
        self._waiting.extend(indices)
        try:
            while self._waiting or self._second_tries or self._suspects or self._running:
                yield self._fill_slots()
                # The timeout lets Ctrl-C through on platforms where waiting for a lock blocks it.
                for task in wait(self._running, timeout=1, return_when=FIRST_COMPLETED).done:
                    yield self._collect(task, self._running.pop(task))
        finally:
            for task in self._running:
                task.cancel()

    def _fill_slots(self) -> list[Outcome]:
        while len(self._running) < self._slots and (indices := self._next_batch()):
            batch = [(index, self._points[index]) for index in indices]
            try:
                self._running[self._executor.submit(evaluate_batch, self._function, batch)] = indices
            except Exception as error:
                return self._abandon(indices, error)
        return []

    def _abandon(self, indices: list[int], error: BaseException) -> list[Outcome]:
        for queue in (self._second_tries, self._suspects, self._waiting):
            indices = [*indices, *queue]
            queue.clear()
        return [Outcome(index, error=f"{NOT_RUN}: {describe(error)}") for index in indices]

    def _next_batch(self) -> list[int]:
        if self._second_tries:
            return [self._second_tries.popleft()]
        if self._suspects and not (self._waiting or self._running):
            self._alone = self._suspects.popleft()
            return [self._alone]
        fair_share = -(-len(self._waiting) // (2 * self._slots))
        return [self._waiting.popleft() for _ in range(min(self._batch_size, fair_share))]

    def _collect(self, task: Future, indices: list[int]) -> list[Outcome]:
        try:
            outcomes: list[Outcome] = task.result()
        except (Exception, CancelledError) as error:
            return self._after_loss(indices, error)
        seconds_per_point = max(sum(outcome.seconds for outcome in outcomes) / len(outcomes), 1e-9)
        affordable = int(_BATCH_SECONDS / seconds_per_point)
        self._batch_size = max(1, min(affordable, 2 * self._batch_size, self._largest_batch))
        return outcomes

    def _after_loss(self, indices: list[int], error: BaseException) -> list[Outcome]:
        """A worker that dies takes all its tasks with it, so a point is blamed only if nothing else ran."""
        if isinstance(error, SchedulerLost):
            return self._abandon(indices, error)
        if indices != [self._alone]:
            (self._second_tries if len(indices) > 1 else self._suspects).extend(indices)
            return []
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            return [Outcome(indices[0], error="the worker process died, by a crash or for lack of memory")]
        return [Outcome(indices[0], error=describe(error))]
