"""Share the tree of fronts among threads."""

import heapq
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from nessfp.solvers.elimination.plan import Plan
from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel
from nessfp.support.progress import progress
from nessfp.support.threads import available_threads, serial_blas

_SMALLEST_SHARED_WORK = 5e7
_TASKS_PER_THREAD = 8
_MOST_TASKS = 1024
_BLAS_EFFICIENCY = 0.75


class Task(NamedTuple):
    """The fronts from `first` to `top`: a whole subtree, or one front whose children are done."""

    operations: float
    first: int
    top: int


def children(plan: Plan, front: int) -> list[int]:
    found = []
    child = int(plan.first_children[front])
    while child >= 0:
        found.append(child)
        child = int(plan.next_siblings[child])
    return found


def make_waves(plan: Plan, operations: Floats) -> list[list[Task]]:
    """Tasks in waves, each of which needs only earlier waves. The costliest of a wave comes first."""
    firsts = np.arange(len(operations))
    _find_first_descendants(plan.parents, firsts)
    before = np.concatenate([[0.0], np.cumsum(operations)])
    small_enough = max(before[-1] / (_TASKS_PER_THREAD * available_threads()), _SMALLEST_SHARED_WORK)
    subtrees: list[Task] = []
    upper_waves: list[list[Task]] = []
    level = np.flatnonzero(plan.parents < 0).tolist()
    while level:
        upper: list[Task] = []
        below: list[int] = []
        for top in level:
            whole = Task(before[top + 1] - before[firsts[top]], int(firsts[top]), top)
            parts = children(plan, top) if whole.operations > small_enough else []
            if parts and len(subtrees) + len(below) + len(parts) + len(upper_waves) <= _MOST_TASKS:
                upper.append(Task(operations[top], top, top))
                below += parts
            else:
                subtrees.append(whole)
        upper_waves.append(upper)
        level = below
    return [sorted(wave, reverse=True) for wave in [subtrees, *reversed(upper_waves)] if wave]


def run_waves(waves: list[list[Task]], work: Callable[[Task], None]) -> None:
    """Run a wave side by side on serial BLAS, or task after task on threaded BLAS if that is quicker."""
    threads = available_threads()
    total = sum(task.operations for wave in waves for task in wave)
    if total < _SMALLEST_SHARED_WORK:
        for wave in waves:
            for task in wave:
                work(task)
        return
    with progress("Eliminating states", total) as report, ThreadPoolExecutor(threads) as pool:

        def work_and_report(task: Task) -> None:
            work(task)
            report.advance(task.operations)

        for wave in waves:
            if _is_quicker_side_by_side(wave, threads):
                with serial_blas():
                    list(pool.map(work_and_report, wave))
            else:
                for task in wave:
                    work_and_report(task)


def _is_quicker_side_by_side(wave: list[Task], threads: int) -> bool:
    if any(task.first < task.top for task in wave):
        return True
    loads = [0.0] * threads
    for task in wave:
        heapq.heapreplace(loads, loads[0] + task.operations)
    return max(loads) <= sum(loads) / (1 + _BLAS_EFFICIENCY * (threads - 1))


@kernel(_nrt=False)
def _find_first_descendants(parents: Integers, firsts: Integers) -> None:
    for front in range(len(parents)):
        if parents[front] >= 0:
            firsts[parents[front]] = min(firsts[parents[front]], firsts[front])
