"""The stationary vector by iteration, for chains too large or too connected to eliminate.

Sweeps alone settle a chain that mixes quickly, in little memory. A small residual proves nothing on a
metastable chain, because every mixture of its wells has one. So they run from two unlike starts, and the
answers must agree in every state. Every other chain is left to aggregation.
"""

import threading
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from nessfp.solvers.classes import only_closed_class, restricted
from nessfp.solvers.elimination.survey import is_lattice
from nessfp.solvers.gauss_seidel import SMALLEST_UNIT, Balance, Bicgstab, balance_equations, sweep
from nessfp.solvers.multilevel.solve import multilevel_bytes, multilevel_stationary_vector
from nessfp.solvers.two_starts import AGREEMENT, disagreement, from_two_starts
from nessfp.support.arrays import Floats, Integers
from nessfp.support.memory import fits_in_memory, require_memory
from nessfp.support.progress import progress

_IMBALANCE = 1e-11
_STEPS = 120  # by then aggregation would be half done
_STEPS_AS_LAST_RESORT = 3000
_STEPS_TO_START_A_ROUND = 10
_SMOOTHING_SWEEPS = 24  # these do as well as the first steps of BiCGStab, at half the cost
_SMALLEST_WEIGHT = 1e-280
_VECTORS_PER_RUN = 6


def iterated_stationary_vector(rates: csr_array) -> Floats:
    """The stationary vector, each probability to about nine digits; seven or eight if mildly metastable."""
    if rates.shape[0] == 1:
        return np.ones(1)
    if np.diff(rates.indptr).min() == 0:
        return _on_closed_class(rates, only_closed_class(rates))
    require_memory(iteration_bytes(rates), f"iterating {rates.shape[0]:,} states", "use fewer states")
    with progress("Iterating"):
        # No reducible chain settles, which spares the others the search for classes.
        if (probabilities := _settled_by_sweeps(rates)) is not None:
            return probabilities
        recurrent = only_closed_class(rates)
        if len(recurrent) < rates.shape[0]:
            return _on_closed_class(rates, recurrent)
        return multilevel_stationary_vector(rates)


def mixes_quickly(rates: csr_array, probabilities: Floats) -> bool:
    """Whether sweeps alone settle the states that have a probability, so that no well is slow to leave."""
    rates = restricted(rates, np.flatnonzero(probabilities))
    if np.diff(rates.indptr).min() == 0:
        return rates.shape[0] == 1
    return _settled_by_sweeps(rates) is not None


def iteration_bytes(rates: csr_array) -> float:
    """The peak of memory: the rates, their transpose, and the vectors of both starts."""
    matrix = rates.data.nbytes + rates.indices.nbytes + rates.indptr.nbytes
    return 2.0 * matrix + 2 * _VECTORS_PER_RUN * 8.0 * rates.shape[0]


def _on_closed_class(rates: csr_array, recurrent: Integers) -> Floats:
    probabilities = np.zeros(rates.shape[0])
    probabilities[recurrent] = iterated_stationary_vector(restricted(rates, recurrent))
    return probabilities


def _settled_by_sweeps(rates: csr_array) -> Floats | None:
    # A link has two edges, and either one rate or two.
    may_fit, must_fit = (
        fits_in_memory(multilevel_bytes(rates.shape[0], each * rates.nnz)) for each in (1, 2)
    )
    if may_fit and is_lattice(rates):
        return None
    steps = _STEPS if must_fit else _STEPS_AS_LAST_RESORT
    first, second = from_two_starts(partial(_settled, balance_equations(rates), steps))
    if first is None or second is None or not disagreement(first, second) <= AGREEMENT:
        return None
    return (first + second) / 2


def _settled(balance: Balance, steps: int, seed: int, is_cancelled: threading.Event) -> Floats | None:
    run = _Run(balance, steps, seed, is_cancelled)
    run.improve(units=None)
    # Relative corrections make the small probabilities converge too.
    while run.imbalance > _IMBALANCE and run.steps_left > 0 and not is_cancelled.is_set():
        run.improve(units=run.weights)
    return run.weights if run.imbalance <= _IMBALANCE and run.weights.min() > _SMALLEST_WEIGHT else None


class _Run:
    """Normalised `weights` from one start, the change that a sweep makes, and its worst relative size."""

    def __init__(self, balance: Balance, steps: int, seed: int, is_cancelled: threading.Event) -> None:
        self.balance, self.steps_left, self.is_cancelled = balance, steps, is_cancelled
        # Heavy tails give the wells unlike masses in the two starts, however many states each well has.
        weights = np.random.default_rng(seed).random(len(balance.starts) - 1)
        np.reciprocal(np.subtract(1, weights, out=weights), out=weights)
        for _ in range(_SMOOTHING_SWEEPS):
            sweep(balance, weights)
        self._accept(weights)

    def improve(self, units: Floats | None) -> None:
        self.steps_left -= _STEPS_TO_START_A_ROUND
        self._correct(self._improved(units))

    def _improved(self, units: Floats | None) -> Floats:
        weights = self.weights.copy()
        with _quiet():
            floor = 1e-15 * (weights.mean() if units is None else 1.0)
            solver = Bicgstab(self.balance, weights, self.residual, units)
            while (
                self.steps_left > 0 and not self.is_cancelled.is_set() and solver.step(_IMBALANCE / 2, floor)
            ):
                self.steps_left -= 1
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
