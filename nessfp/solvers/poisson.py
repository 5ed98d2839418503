"""Poisson's equation Σ_j rates[i, j] (λ_j − λ_i) = mean − cost_i: the adjoint of a steady state.

Only differences of λ count. Between deep wells they are huge, and would swamp those within a well. So one
state in each well is pinned, and λ is kept as the cost until a pin, plus the differences among the pins
weighed by the chance of meeting each first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.classes import restricted
from nessfp.solvers.factorization import factorize
from nessfp.solvers.signed import upwinded
from nessfp.solvers.small import LARGEST_SMALL_CHAIN, eliminate_small
from nessfp.solvers.stationary import stationary_vector
from nessfp.support.arrays import Floats, Integers

_EPSILON = float(np.finfo(float).eps)
_MOST_PINS = 32
# A walker may take so many jumps to reach a pin, and so many more for each state.
_HARMLESS_JUMPS, _JUMPS_PER_STATE = 1e5, 1e3


class Potential(NamedTuple):
    """λ = `values` + Σ `arrivals`[:, pin] λ[pin], with `steps`[a, b] = λ[pin b] − λ[pin a].

    `noise` and `step_noise` bound their round-off. With `arrivals` None, either `steps` or `values` is all.
    """

    values: Floats
    noise: Floats
    steps: Floats | None = None
    step_noise: Floats | None = None
    arrivals: Floats | None = None

    def rises(self, tails: Integers, heads: Integers) -> Floats:
        """λ[heads] − λ[tails]."""
        return self.values[heads] - self.values[tails] + self._among_pins(self.steps, tails, heads, -1)

    def errors(self, tails: Integers, heads: Integers) -> Floats:
        """A bound on the round-off of `rises`."""
        return self.noise[heads] + self.noise[tails] + self._among_pins(self.step_noise, tails, heads, 1)

    def _among_pins(
        self, table: Floats | None, tails: Integers, heads: Integers, sign: int
    ) -> Floats | float:
        if table is None:
            return 0.0
        if self.arrivals is None:
            return table[tails, heads]
        # The chance of a well's own pin is nearly 1 and has no digits to spare, but its step is zero.
        own = self.arrivals.argmax(axis=1)[tails]
        return sum(
            table[own, pin] * (chances[heads] + sign * chances[tails])
            for pin, chances in enumerate(self.arrivals.T)
        )


class Poisson:
    """One factorisation, which gives the `masses` of the steady state and λ for any costs.

    `root` is a guess at a likely state. Without a usable one, a stationary solve finds it.
    """

    masses: Floats
    _others: Integers | None

    def __init__(self, rates: csr_array, root: int | None = None) -> None:
        self._rates, self._others = rates, None
        if rates.shape[0] <= LARGEST_SMALL_CHAIN and rates.data.min(initial=0) >= 0:
            self.masses = stationary_vector(rates).probabilities
            self._on_pins = _small_solver(rates.toarray(), self.masses)
            return
        if root is not None:
            try:
                self._pin_wells(root)
                return
            except ConvergenceError:
                pass
        self._pin_wells(int(stationary_vector(upwinded(rates)).probabilities.argmax()))

    def _pin_wells(self, root: int) -> None:
        rates, size, pins = self._rates, self._rates.shape[0], [root]
        activity = abs(rates).sum(axis=1)
        while True:
            others = np.delete(np.arange(size), pins)
            to_pins = rates[:, pins].toarray()
            factors = factorize(restricted(rates, others), to_pins[others].sum(axis=1))
            stays = np.abs(factors.solve_transposed(np.full(len(others), 1 / size)))
            if (
                stays @ activity[others] < _HARMLESS_JUMPS + _JUMPS_PER_STATE * size
                or len(pins) == _MOST_PINS
            ):
                break
            pins.append(int(others[stays.argmax()]))
        self._pins, self._others, self._factors = pins, others, factors
        self._from_pins = rates[pins][:, others]
        self._arrivals = np.ones((size, len(pins)))
        among = np.zeros((1, 1))
        if len(pins) > 1:
            self._arrivals[pins], self._arrivals[others] = np.eye(len(pins)), factors.solve(to_pins[others])
            among = to_pins[pins] + self._from_pins @ self._arrivals[others]
            np.fill_diagonal(among, 0)
            if among.min() < -1e-6 * among.max() or not among.any():
                raise ConvergenceError(
                    "the rare passages between wells are not resolved; refine the grid, or raise the noise"
                )
            among = np.maximum(among, 0)
        masses = np.empty(size)
        masses[pins] = stationary_vector(among).probabilities if len(pins) > 1 else 1.0
        masses[others] = factors.solve_transposed(masses[pins] @ self._from_pins)
        self.masses = masses / masses.sum()
        self._on_pins = _small_solver(among, masses[pins])

    def potential(self, costs: Floats) -> Potential:
        """λ for a cost per unit time in each state."""
        costs = centred(costs, self.masses)
        both = np.stack([costs, _EPSILON * np.abs(costs)], axis=1)
        until = np.zeros_like(both)
        if self._others is None:
            return Potential(*until.T, *self._on_pins(both))
        until[self._others] = self._factors.solve(both[self._others])
        values, noise = until[:, 0].copy(), np.abs(until[:, 1])
        if len(self._pins) == 1:
            return Potential(values, noise)
        steps, step_noise = self._on_pins(both[self._pins] + self._from_pins @ until[self._others])
        return Potential(values, noise, steps, np.abs(step_noise), self._arrivals)


def centred(costs: Floats, masses: Floats) -> Floats:
    """The costs less their mean, which keeps its digits if they are alike wherever the mass lies."""
    costs = costs - costs.flat[masses.argmax()]
    return costs - np.vdot(masses, costs)


def _small_solver(rates: Floats, masses: Floats) -> Callable[[Floats], Floats]:
    """From costs (n, 2) to tables (2, n, n) of the differences of λ, and of the sizes of their terms."""
    order = np.argsort(masses, kind="stable")
    with np.errstate(all="ignore"):
        reduced, size = eliminate_small(rates[np.ix_(order, order)]), len(order)

    def solve(costs: Floats) -> Floats:
        costs, table = costs[order], np.zeros((2, size, size))
        with np.errstate(all="ignore"):
            for state in range(size - 1):
                costs[state] = (costs[state] + reduced[state, :state] @ costs[:state]) / reduced[state, state]
            for state in range(size - 2, -1, -1):
                later = slice(state + 1, None)
                row = reduced[state, later] @ table[:, later, later] + (costs[state] * (-1, 1))[:, None]
                table[:, state, later], table[:, later, state] = row, row * [[-1], [1]]
        if not np.isfinite(table).all():
            raise ConvergenceError("a well is left more rarely than doubles can hold; lower its barrier")
        places = np.argsort(order)
        return table[:, places][:, :, places]

    return solve
