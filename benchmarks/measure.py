"""Time one contender in a process of its own, so that its peak memory and threads are its own too."""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import psutil

# Given a size, a contender builds its input and returns the job to be timed.
Job = Callable[[], Any]
Contender = Callable[[Any], Job]

_MOST_REPEATS = 40
_SECONDS_OF_REPEATS = 12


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


def measure(contender: Contender, case: Case) -> Measurement:
    """The best of a few runs, after a small one that compiles and loads whatever is needed."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure_here, contender, case.size, case.warm_up_size).result()


def _measure_here(contender: Contender, size: Any, warm_up_size: Any) -> Measurement:
    os.environ["NESSFP_PROGRESS"] = "0"
    os.environ["NESSFP_KERNELS"] = "1"  # or the small run would leave the compiling to the first timed one
    contender(warm_up_size)()
    job = contender(size)
    times: list[float] = []
    while len(times) < _MOST_REPEATS and sum(times) < _SECONDS_OF_REPEATS:
        started = time.perf_counter()
        answer = np.asarray(job())
        times.append(time.perf_counter() - started)
        if len(times) == 1:
            peak = _peak_bytes()
    return Measurement(min(times), peak / 2**30, answer)


def _peak_bytes() -> float:
    if sys.platform == "linux":
        # Unlike getrusage, this does not inherit the parent's peak.
        with open("/proc/self/status", encoding="utf-8") as status:
            return next(1024.0 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    if sys.platform == "win32":
        return float(psutil.Process().memory_info().peak_wset)
    import resource

    return float(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
