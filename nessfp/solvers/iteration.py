"""The stationary vector by BiCGStab over Gauss-Seidel sweeps, for chains too connected to eliminate.

A small residual proves nothing on a metastable chain, because every mixture of its wells has one. So
the solve runs from two unlike starts, and the answers must agree in every state.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, bicgstab

from nessfp.errors import ConvergenceError
from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel
from nessfp.support.progress import progress
from nessfp.support.threads import available_threads, serial_blas

_IMBALANCE = 1e-13
_AGREEMENT = 1e-9
_ROUNDS = 40
_STEPS_PER_ROUND = 300
_STALLED_ROUNDS = 4
_SMALLEST_WEIGHT = 1e-290
_CURE = 'use method="elimination" if it fits in memory, or fewer states'


def iterated_stationary_vector(rates: csr_array) -> Floats:
    """The stationary vector of an irreducible chain, each probability to about nine digits or better."""
    size = rates.shape[0]
    if size == 1:
        return np.ones(1)
    sweeper = _Sweeper(rates)
    # Heavy tails give the wells unlike masses in the two starts, however many states each well has.
    starts = np.random.default_rng(0).random((2, size)) ** -1.0
    with progress("Iterating"), serial_blas(), ThreadPoolExecutor(min(2, available_threads())) as pool:
        try:
            first, second = pool.map(sweeper.solve, starts)
        finally:
            sweeper.is_cancelled = True
    disagreement = (np.abs(first - second) / np.maximum(first, 1e10 * _SMALLEST_WEIGHT)).max()
    if not disagreement <= _AGREEMENT:
        raise ConvergenceError(
            f"iteration from two starts gave probabilities that differ by a relative {disagreement:.2g}, "
            f"so the chain is metastable; {_CURE}"
        )
    return (first + second) / 2


class _Sweeper:
    def __init__(self, rates: csr_array) -> None:
        incoming = rates.tocsc()
        self.starts = incoming.indptr.astype(np.uint32)
        self.sources = incoming.indices.astype(np.uint32)
        leaving = rates @ np.ones(rates.shape[0])
        self.shares = incoming.data / np.repeat(leaving, np.diff(incoming.indptr))
        self.is_cancelled = False

    def sweep(self, weights: Floats) -> Floats:
        """Balance each state against its inflow, forwards and then backwards, in place."""
        if self.is_cancelled:
            raise ConvergenceError("iteration was interrupted")
        _sweep(self.starts, self.sources, self.shares, weights)
        return weights

    def solve(self, start: Floats) -> Floats:
        """Each round solves for relative corrections, so that small probabilities converge as well."""
        weights = self.sweep(start / start.sum())
        best, stalled = np.inf, 0
        for round_index in range(_ROUNDS):
            weights /= weights.sum()
            units = np.maximum(weights, _SMALLEST_WEIGHT)
            imbalance = (self.sweep(weights.copy()) - weights) / units
            worst = np.abs(imbalance).max()
            if worst <= _IMBALANCE:
                return weights
            stalled = 0 if worst < best / 2 or weights.min() < 1e-12**round_index else stalled + 1
            best = min(best, worst)
            if stalled == _STALLED_ROUNDS or not np.isfinite(worst):
                break
            if round_index == 0:
                imbalance, units = imbalance * units * len(units), np.full(len(units), 1 / len(units))
            corrected = weights + units * self._correction(units, imbalance)
            # An overshoot marks a state that is far less likely than was thought. The next round tests it.
            weights = self.sweep(np.where(corrected > 0, corrected, 1e-8 * weights))
        raise ConvergenceError(
            f"iteration stopped with a relative imbalance of {worst:.2g} in some state's flow; {_CURE}"
        )

    def _correction(self, units: Floats, imbalance: Floats) -> Floats:
        def apply(correction: Floats) -> Floats:
            change = self.sweep(correction * units)
            change /= units
            np.subtract(correction, change, out=change)
            change += correction @ units
            return change

        size = len(units)
        operator = LinearOperator((size, size), matvec=apply, dtype=float)
        norm = np.linalg.norm(imbalance)
        wanted = _IMBALANCE / 30 / np.abs(imbalance).max()
        with np.errstate(all="ignore"):
            scaled, _ = bicgstab(
                operator, imbalance / norm, rtol=max(wanted, 1e-10), maxiter=_STEPS_PER_ROUND
            )
        return scaled * norm


@kernel(_nrt=False, fastmath={"contract"})
def _sweep(starts: Integers, sources: Integers, shares: Floats, weights: Floats) -> None:
    size = len(weights)
    for visit in range(2 * size):
        state = np.uint32(visit if visit < size else 2 * size - 1 - visit)
        inflow = 0.0
        for edge in range(starts[state], starts[state + 1]):
            inflow += shares[edge] * weights[sources[edge]]
        weights[state] = inflow
