"""The stationary vector by iteration, for chains too connected to eliminate.

A small residual proves nothing on a metastable chain, because every mixture of its wells has one. So
the solve runs from two unlike starts, and the answers must agree in every state.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.classes import only_closed_class, restricted
from nessfp.solvers.gauss_seidel import Balance, Bicgstab, all_link_to_first, balance_equations, sweep
from nessfp.support.arrays import Floats
from nessfp.support.progress import progress
from nessfp.support.threads import available_threads, serial_blas

_IMBALANCE = 1e-12
_AGREEMENT = 1e-9
_ROUNDS = 40
_STEPS_PER_ROUND = 300
_STALLED_ROUNDS = 4
_SMOOTHING_SWEEPS = 4
_SMALLEST_WEIGHT = 1e-290
_CURE = 'use method="elimination" if it fits in memory, or fewer states'


def iterated_stationary_vector(rates: csr_array) -> Floats:
    """The stationary vector, each probability to about nine digits or better."""
    size = rates.shape[0]
    if size == 1:
        return np.ones(1)
    is_cancelled = threading.Event()
    with progress("Iterating"), serial_blas(), ThreadPoolExecutor(min(2, available_threads())) as pool:
        reaches_first = pool.submit(all_link_to_first, rates.indptr, rates.indices)
        balance = pool.submit(balance_equations, rates).result()
        if not (reaches_first.result() and all_link_to_first(balance.starts, balance.sources)):
            recurrent = only_closed_class(rates)
            if len(recurrent) < size:
                probabilities = np.zeros(size)
                probabilities[recurrent] = iterated_stationary_vector(restricted(rates, recurrent))
                return probabilities
        try:
            first, second = pool.map(partial(_solve, balance, is_cancelled), (0, 1))
        finally:
            is_cancelled.set()
    disagreement = (np.abs(first - second) / np.maximum(first, 1e10 * _SMALLEST_WEIGHT)).max()
    if not disagreement <= _AGREEMENT:
        raise ConvergenceError(
            f"iteration from two starts gave probabilities that differ by a relative {disagreement:.2g}, "
            f"so the chain is metastable; {_CURE}"
        )
    return (first + second) / 2


@np.errstate(over="ignore", invalid="ignore")  # a diverging round is caught by its imbalance
def _solve(balance: Balance, is_cancelled: threading.Event, seed: int) -> Floats:
    """After the first round, each solves for relative corrections, so small probabilities converge too."""
    # Heavy tails give the wells unlike masses in the two starts, however many states each well has.
    weights = 1 / (1 - np.random.default_rng(seed).random(len(balance.starts) - 1))
    for _ in range(_SMOOTHING_SWEEPS):
        sweep(balance, weights)
    best, stalled = np.inf, 0
    for round_index in range(_ROUNDS):
        weights /= weights.sum()
        units = np.maximum(weights, _SMALLEST_WEIGHT)
        residual = weights.copy()
        sweep(balance, residual)
        residual -= weights
        worst = np.abs(residual / units).max()
        if worst <= _IMBALANCE:
            return weights
        is_still_descending = _SMALLEST_WEIGHT < weights.min() < 1e-8**round_index
        stalled = 0 if worst < best / 2 or is_still_descending else stalled + 1
        best = min(best, worst)
        if stalled == _STALLED_ROUNDS or not np.isfinite(worst) or is_cancelled.is_set():
            break
        if round_index == 0:
            corrected = _improved(balance, weights.copy(), residual, is_cancelled)
        else:
            corrected = units * _improved(
                balance.in_units(units), weights / units, residual / units, is_cancelled
            )
        # An overshoot marks a state that is far less likely than was thought. The next round tests it.
        weights = np.where(corrected > 0, corrected, 1e-8 * weights)
        sweep(balance, weights)
    raise ConvergenceError(
        f"iteration stopped with a relative imbalance of {worst:.2g} in some state's flow; {_CURE}"
    )


def _improved(balance: Balance, weights: Floats, residual: Floats, is_cancelled: threading.Event) -> Floats:
    floor = 1e-15 * weights.mean()
    solver = Bicgstab(balance, weights, residual)
    for _ in range(_STEPS_PER_ROUND):
        if is_cancelled.is_set() or not solver.step(_IMBALANCE / 2, floor):
            break
    # The equations fix the weights up to a factor, whose sign may have flipped.
    return weights if weights.sum() > 0 else -weights
