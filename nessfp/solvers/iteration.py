"""The stationary vector by iteration, for chains too connected to eliminate.

A small residual proves nothing on a metastable chain, because every mixture of its wells has one. So
the solve runs from two unlike starts, and the answers must agree in every state.
"""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.sparse import csr_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.classes import only_closed_class, restricted
from nessfp.solvers.gauss_seidel import SMALLEST_UNIT, Balance, Bicgstab, balance_equations, sweep
from nessfp.support.arrays import Floats, Integers
from nessfp.support.memory import require_memory
from nessfp.support.progress import progress
from nessfp.support.threads import available_threads, serial_blas

_NEARLY_BALANCED = 1e-7
_FIRST_IMBALANCE = 1e-11
_IMBALANCE = 1e-12
_AGREEMENT = 1e-9
_ROUNDS = 40
_STEPS_PER_ROUND = 300
_STALLED_ROUNDS = 4
_SMOOTHING_SWEEPS = 24  # these do as well as the first steps of BiCGStab, at half the cost
_SMALLEST_COMPARED = 1e-280
_VECTORS_PER_RUN = 6
_CURE = 'use method="elimination" if it fits in memory, or fewer states'


def iterated_stationary_vector(rates: csr_array) -> Floats:
    """The stationary vector, each probability to about nine digits or better."""
    if rates.shape[0] == 1:
        return np.ones(1)
    if np.diff(rates.indptr).min() == 0:
        return _on_closed_class(rates, only_closed_class(rates))
    require_memory(iteration_bytes(rates), f"iterating {rates.shape[0]:,} states", "use fewer states")
    balance, is_cancelled = balance_equations(rates), threading.Event()
    first, second = runs = [_Run(balance, seed, is_cancelled) for seed in (0, 1)]
    with progress("Iterating"), serial_blas(), ThreadPoolExecutor(min(2, available_threads())) as pool:
        try:
            # No reducible chain passes this, which spares the search for classes.
            have_settled = list(pool.map(_Run.settles_at_once, runs))
            disagreement = _disagreement(first, second) if all(have_settled) else np.inf
            if not disagreement <= _AGREEMENT:
                recurrent = only_closed_class(rates)
                if len(recurrent) < rates.shape[0]:
                    return _on_closed_class(rates, recurrent)
                list(pool.map(_Run.settle, runs))
                disagreement = _disagreement(first, second)
        finally:
            is_cancelled.set()
    if not disagreement <= _AGREEMENT:
        raise ConvergenceError(
            f"iteration from two starts gave probabilities that differ by a relative {disagreement:.2g}, "
            f"so the chain is metastable; {_CURE}"
        )
    return (first.weights + second.weights) / 2


def iteration_bytes(rates: csr_array) -> float:
    """The peak of memory: the rates, their transpose, and the vectors of both starts."""
    matrix = rates.data.nbytes + rates.indices.nbytes + rates.indptr.nbytes
    return 2.0 * matrix + 2 * _VECTORS_PER_RUN * 8.0 * rates.shape[0]


def _on_closed_class(rates: csr_array, recurrent: Integers) -> Floats:
    probabilities = np.zeros(rates.shape[0])
    probabilities[recurrent] = iterated_stationary_vector(restricted(rates, recurrent))
    return probabilities


def _disagreement(first: "_Run", second: "_Run") -> float:
    gaps = np.abs(first.weights - second.weights)
    gaps /= np.maximum(first.weights, _SMALLEST_COMPARED)
    return float(gaps.max())


class _Run:
    """Normalised `weights` from one start, the change that a sweep makes, and its worst relative size."""

    def __init__(self, balance: Balance, seed: int, is_cancelled: threading.Event) -> None:
        self.balance, self.seed, self.is_cancelled = balance, seed, is_cancelled

    def settles_at_once(self) -> bool:
        # Heavy tails give the wells unlike masses in the two starts, however many states each well has.
        weights = np.random.default_rng(self.seed).random(len(self.balance.starts) - 1)
        np.reciprocal(np.subtract(1, weights, out=weights), out=weights)
        for _ in range(_SMOOTHING_SWEEPS):
            sweep(self.balance, weights)
        self._accept(weights)
        del weights  # or it would outlive its correction
        self._correct(self._improved(_FIRST_IMBALANCE, units=None))
        if _FIRST_IMBALANCE < self.imbalance < _NEARLY_BALANCED:
            self._correct(self._improved(_FIRST_IMBALANCE, units=self.weights))
        return bool(self.imbalance <= _FIRST_IMBALANCE and self.weights.min() > _SMALLEST_COMPARED)

    def settle(self) -> None:
        """Solve for relative corrections, round after round, so that small probabilities converge too."""
        best, stalled = np.inf, 0
        for round_number in range(1, _ROUNDS):
            if self.imbalance <= _IMBALANCE:
                return
            is_still_descending = SMALLEST_UNIT < self.weights.min() < 1e-8**round_number
            stalled = 0 if self.imbalance < best / 2 or is_still_descending else stalled + 1
            best = min(best, self.imbalance)
            if stalled == _STALLED_ROUNDS or not np.isfinite(self.imbalance) or self.is_cancelled.is_set():
                break
            self._correct(self._improved(_IMBALANCE, units=self.weights))
        raise ConvergenceError(
            f"iteration stopped with a relative imbalance of {self.imbalance:.2g} in one state; {_CURE}"
        )

    def _improved(self, tolerance: float, units: Floats | None) -> Floats:
        weights = self.weights.copy()
        with _quiet():
            floor = 1e-15 * (weights.mean() if units is None else 1.0)
            solver = Bicgstab(self.balance, weights, self.residual, units)
            for _ in range(_STEPS_PER_ROUND):
                if self.is_cancelled.is_set() or not solver.step(tolerance / 2, floor):
                    break
            # The equations fix the weights up to a factor, whose sign may have flipped.
            return weights if weights.sum() > 0 else np.negative(weights, out=weights)

    def _correct(self, corrected: Floats) -> None:
        # An overshoot marks a state that is far less likely than was thought. The next round tests it.
        if not corrected.min() > 0:
            corrected = np.where(corrected > 0, corrected, 1e-8 * self.weights)
            sweep(self.balance, corrected)
        self._accept(corrected)

    def _accept(self, weights: Floats) -> None:
        with _quiet():
            weights /= weights.sum()
            self.weights, self.residual = weights, weights.copy()
            sweep(self.balance, self.residual)
            self.residual -= weights
            relative = np.maximum(weights, SMALLEST_UNIT)
            self.imbalance = np.abs(np.divide(self.residual, relative, out=relative), out=relative).max()


def _quiet() -> np.errstate:
    """A diverging round needs no warning, because its imbalance shows it."""
    return np.errstate(over="ignore", invalid="ignore")
