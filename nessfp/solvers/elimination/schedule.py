"""Share the tree of fronts among threads."""

import heapq
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from nessfp.solvers.elimination.plan import Plan
from nessfp.support.arrays import Floats
from nessfp.support.progress import Progress, progress
from nessfp.support.threads import available_threads

_SMALLEST_SHARED_WORK = 5e7
_TASKS_PER_THREAD = 16
_MOST_TASKS = 8192

Step = Callable[[], None]


class Task(NamedTuple):
    """The fronts from `first` to `top`: whole subtrees, or one front that waits for the tasks `below`."""

    top: int
    first: int
    below: list[int]
    operations: float


def _children(plan: Plan, front: int) -> list[int]:
    found = []
    child = int(plan.first_children[front])
    while child >= 0:
        found.append(child)
        child = int(plan.next_siblings[child])
    return found


def make_tasks(plan: Plan, operations: Floats) -> list[Task]:
    """Split the costliest subtree until all are small. Small siblings go together."""
    before = np.concatenate([[0.0], np.cumsum(operations)])
    small_enough = max(before[-1] / (_TASKS_PER_THREAD * available_threads()), _SMALLEST_SHARED_WORK)
    large: list[tuple[float, int, int]] = []
    tasks: list[Task] = []

    def share_out(first: int, siblings: list[int]) -> list[int]:
        tops: list[int] = []
        for top, following in zip(siblings, [*siblings[1:], None], strict=False):
            if following is None or before[following + 1] - before[first] > small_enough:
                work = before[top + 1] - before[first]
                if work > small_enough:
                    heapq.heappush(large, (-work, first, top))
                else:
                    tasks.append(Task(top, first, [], work))
                tops.append(top)
                first = top + 1
        return tops

    share_out(0, np.flatnonzero(plan.parents < 0).tolist())
    while large:
        _, first, top = heapq.heappop(large)
        if len(tasks) < _MOST_TASKS:
            tasks.append(Task(top, top, share_out(first, sorted(_children(plan, top))), operations[top]))
        else:
            tasks.append(Task(top, first, [], before[top + 1] - before[first]))
    return tasks


def run_tasks(tasks: list[Task], steps_of: Callable[[Task], Sequence[Step]]) -> None:
    """Run each task after those below it. Its steps begin in order, so one may wait for an earlier one."""
    total = sum(task.operations for task in tasks)
    if total < _SMALLEST_SHARED_WORK:
        _Queue(tasks, steps_of, Progress("", total)).serve()
        return
    with progress("Eliminating states", total) as report:
        queue = _Queue(tasks, steps_of, report)
        threads = min(available_threads(), int(2 * total / _SMALLEST_SHARED_WORK))
        with ThreadPoolExecutor(threads) as pool:
            try:
                for worker in [pool.submit(queue.serve) for _ in range(threads)]:
                    worker.result()
            finally:
                queue.close()


class _Queue:
    """Hands out steps, lowest front first, which keeps few fronts in memory at once."""

    def __init__(
        self, tasks: list[Task], steps_of: Callable[[Task], Sequence[Step]], report: Progress
    ) -> None:
        self._steps_of, self._report = steps_of, report
        self._changed = threading.Condition()
        self._parents = {child: task for task in tasks for child in task.below}
        # What each unfinished task still waits for: first the tasks below, and then its own steps.
        self._awaited = {task.top: len(task.below) for task in tasks}
        self._ready: list[tuple[int, int, Step]] = []
        for task in tasks:
            if not task.below:
                self._offer(task, 0, partial(self._open, task))

    def serve(self) -> None:
        """Work until nothing is left, or until a step fails on any thread."""
        try:
            while step := self._next_step():
                step()
                del step  # and with it the arrays that it holds
        finally:
            self.close()

    def close(self) -> None:
        with self._changed:
            self._awaited.clear()
            self._changed.notify_all()

    def _next_step(self) -> Step | None:
        with self._changed:
            self._changed.wait_for(lambda: self._ready or not self._awaited)
            return heapq.heappop(self._ready)[2] if self._awaited else None

    def _offer(self, task: Task, order: int, step: Step) -> None:
        heapq.heappush(self._ready, (task.top, order, step))

    def _open(self, task: Task) -> None:
        steps = self._steps_of(task)
        with self._changed:
            if self._awaited:
                self._awaited[task.top] = len(steps)
                for order, step in enumerate(steps):
                    self._offer(task, order, partial(self._run, task, step, len(steps)))
                self._changed.notify_all()

    def _run(self, task: Task, step: Step, steps: int) -> None:
        step()
        self._report.advance(task.operations / steps)
        with self._changed:
            if self._awaited and self._is_last(task):
                del self._awaited[task.top]
                if (parent := self._parents.get(task.top)) and self._is_last(parent):
                    self._offer(parent, 0, partial(self._open, parent))

    def _is_last(self, task: Task) -> bool:
        self._awaited[task.top] -= 1
        return not self._awaited[task.top]


def pipeline(blocks: int, panels: int, advance: Callable[[int, int, int], None]) -> list[Step]:
    """Steps for the blocks of one front, of which the first few each make a panel for all later ones.

    `advance(block, start, stop)` takes a block through those stages. Stage -1 assembles it, and the others
    are the panels up to its own.
    """
    made = [threading.Event() for _ in range(panels)]

    def run(block: int) -> None:
        try:
            start = -1
            for panel in range(min(block, panels)):
                if not made[panel].is_set():
                    advance(block, start, panel)
                    start = panel
                    made[panel].wait()
            advance(block, start, min(block + 1, panels))
        finally:
            if block < panels:
                made[block].set()

    return [partial(run, block) for block in range(blocks)]
