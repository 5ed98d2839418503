"""Run an iteration twice, side by side, so that the answers can vouch for each other."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from nessfp.support.arrays import SMALLEST_RELIABLE, Floats
from nessfp.support.threads import available_threads, serial_blas

Answer = TypeVar("Answer")
AGREEMENT = 1e-9


def from_two_starts(run: Callable[[int, threading.Event], Answer]) -> list[Answer]:
    """`run` gets a seed, and an event that tells it to stop, as after an interrupt."""
    is_cancelled = threading.Event()
    with serial_blas(), ThreadPoolExecutor(min(2, available_threads())) as pool:
        try:
            return list(pool.map(run, (0, 1), [is_cancelled] * 2))
        finally:
            is_cancelled.set()


def disagreement(first: Floats, second: Floats) -> float:
    """The largest relative gap between two vectors of probabilities."""
    gaps = np.abs(first - second)
    gaps /= np.maximum(first, SMALLEST_RELIABLE)
    return float(gaps.max())
