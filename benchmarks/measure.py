"""Time each contender in a process of its own, so that its peak memory and threads are its own too."""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import psutil

# Given a size, a contender builds its input and returns the job to be timed.
Job = Callable[[], Any]
Contender = Callable[[Any], Job]

_TURNS, _MOST_RUNS_IN_A_TURN, _SECONDS_IN_ALL = 4, 10, 8
_SECONDS_TO_REST = 0.25  # threads of BLAS spin for a while after their work
_here: dict[str, Any] = {}  # the job of a contender's own process, and its record


def largest_difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


class Peer(NamedTuple):
    """`target` is the least ratio of the peer's time to ours, if there is one."""

    name: str
    contender: Contender
    target: float | None = None


@dataclass(frozen=True)
class Case:
    group: str
    title: str
    size: Any
    warm_up_size: Any
    ours: Contender
    peers: tuple[Peer, ...] = ()
    tolerance: float = 1e-8
    difference: Callable[[np.ndarray, np.ndarray], float] = largest_difference
    memory_target_gib: float | None = None


class Measurement(NamedTuple):
    seconds: float
    peak_gib: float
    answer: np.ndarray


def measure(contenders: Sequence[Contender], case: Case) -> list[Measurement | ImportError]:
    """Each one's best run, or why it is absent. They take turns, since a shared host's speed drifts."""
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        processes = [stack.enter_context(ProcessPoolExecutor(1, spawn)) for _ in contenders]
        results: dict[int, Measurement | ImportError] = {}
        spent: dict[int, float] = {}
        for index, contender in enumerate(contenders):
            try:
                processes[index].submit(_prepare, contender, case.size, case.warm_up_size).result()
                spent[index] = 0.0
            except ImportError as error:
                results[index] = error
        for _ in range(_TURNS):
            for index in [index for index in spent if spent[index] < _SECONDS_IN_ALL]:
                time.sleep(_SECONDS_TO_REST)
                results[index], spent[index] = processes[index].submit(_take_turn).result()
        return [results[index] for index in range(len(contenders))]


def _prepare(contender: Contender, size: Any, warm_up_size: Any) -> None:
    """A small run compiles and loads whatever is needed."""
    os.environ["NESSFP_PROGRESS"] = "0"
    os.environ["NESSFP_KERNELS"] = "1"  # or the small run would leave the compiling to the first timed one
    contender(warm_up_size)()
    _here.update(job=contender(size), times=[])


def _take_turn() -> tuple[Measurement, float]:
    """The best so far, and the time that all runs took."""
    times = _here["times"]
    end = sum(times) + _SECONDS_IN_ALL / _TURNS
    for _ in range(_MOST_RUNS_IN_A_TURN):
        started = time.perf_counter()
        answer = np.asarray(_here["job"]())
        times.append(time.perf_counter() - started)
        peak = _here.setdefault("peak", _peak_bytes())
        if sum(times) >= end:
            break
    return Measurement(min(times), peak / 2**30, answer), sum(times)


def _peak_bytes() -> float:
    if sys.platform == "linux":
        # Unlike getrusage, this does not inherit the parent's peak.
        with open("/proc/self/status", encoding="utf-8") as status:
            return next(1024.0 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    if sys.platform == "win32":
        return float(psutil.Process().memory_info().peak_wset)
    import resource

    return float(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
