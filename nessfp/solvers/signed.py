"""Steady states and exits for conservative operators whose rates may be negative.

These need LU, which loses as many digits as the number of jumps has that a walker makes before it stops.
So one state in each deep well is pinned: LU only carries walkers from pin to pin, and the small chain
among the pins is solved without subtraction.
"""

import math

import numpy as np
from scipy.sparse import csr_array, diags_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.classes import can_reach, restricted
from nessfp.solvers.factorization import factorize
from nessfp.solvers.stationary import Stationary, stationary_vector
from nessfp.support.arrays import Flags, Floats
from nessfp.support.memory import require_memory

_HARMLESS_JUMPS = 1e8
_DOUBTFUL_JUMPS = 1e11
_MOST_PINS = 32
# In three dimensions LU takes a fraction of a second at the first size, and minutes at the second.
_MOST_QUICK_CELLS = 3_000
_MOST_CELLS = 50_000
_LARGEST_RESIDUAL = 1e-9
_CURE = "refine the grid, or use method='chain'"


def upwinded(rates: csr_array) -> csr_array:
    """A generator with the same drift: each negative rate becomes a jump the other way."""
    result = csr_array(rates.maximum(0) - rates.minimum(0).T)
    result.eliminate_zeros()
    return result


def signed_stationary_vector(rates: csr_array, similar: csr_array, peak: int, dimension: int) -> Stationary:
    """The masses that `rates` leaves unchanged. `similar` is a generator whose own are largest at `peak`."""
    masses, method = None, "iteration"
    if dimension > 2 and rates.shape[0] > _MOST_QUICK_CELLS:
        masses = _iterated_masses(rates, similar, peak)
    if masses is None:
        masses, method = _pinned_masses(rates, peak, dimension), "lu"
    masses /= masses.sum()
    imbalance = np.abs(masses @ rates - masses * rates.sum(axis=1)).sum()
    residual = float(imbalance / (np.abs(masses) @ abs(rates)).sum())
    if not residual <= _LARGEST_RESIDUAL:
        raise ConvergenceError(f"the solve left {residual:.2g} of the flow unbalanced; {_CURE}")
    return Stationary(masses, method, residual)


def _iterated_masses(rates: csr_array, similar: csr_array, peak: int) -> Floats | None:
    """GMRES, preconditioned by `similar`. None if it stalls, or if a deep well would hide its error."""
    from scipy.sparse.linalg import LinearOperator, gmres

    others = np.delete(np.arange(rates.shape[0]), peak)
    factors = factorize(restricted(similar, others), similar[:, [peak]].toarray()[others, 0])
    if factors.solve(similar.sum(axis=1)[others]).max() > _HARMLESS_JUMPS:
        return None
    block = restricted(csr_array(diags_array(rates.sum(axis=1)) - rates), others).T
    system = LinearOperator(block.shape, lambda masses: factors.solve_transposed(block @ masses), dtype=float)
    sources = factors.solve_transposed(rates[[peak]].toarray()[0, others])
    masses, has_stalled = gmres(system, sources, rtol=1e-11, restart=100, maxiter=4)
    return None if has_stalled else np.insert(masses, peak, 1.0)


def _pinned_masses(rates: csr_array, peak: int, dimension: int) -> Floats:
    size = rates.shape[0]
    network = _PinnedNetwork(rates, np.zeros(size), [peak], dimension)
    spread = network.solve_transposed(network.from_pins.T.toarray())
    among_pins = _without_noise(network.among_pins + spread.T @ network.to_pins)
    at_pins = stationary_vector(among_pins).probabilities if len(among_pins) > 1 else np.ones(1)
    masses = np.empty(size)
    masses[network.pins], masses[network.others] = at_pins, spread @ at_pins
    return masses


def signed_exit_times(rates: csr_array, exit_rates: Floats, dimension: int) -> Floats:
    """The mean time to leave from each state, which is infinite where leaving is not certain."""
    is_certain = ~can_reach(rates, ~can_reach(rates, exit_rates != 0))
    times = np.full(len(exit_rates), np.inf)
    times[is_certain] = _accrued(rates, exit_rates, np.ones(len(times)), is_certain, dimension)
    return times


def signed_exit_probabilities(rates: csr_array, wanted: Floats, other: Floats, dimension: int) -> Floats:
    """The probability, from each state, of leaving by the `wanted` exit rates."""
    is_possible = can_reach(rates, wanted != 0)
    probabilities = np.zeros(len(wanted))
    probabilities[is_possible] = _accrued(rates, wanted + other, wanted, is_possible, dimension)
    return probabilities


def _accrued(rates: csr_array, exit_rates: Floats, costs: Floats, is_inside: Flags, dimension: int) -> Floats:
    inside = np.flatnonzero(is_inside)
    if not len(inside):
        return np.zeros(0)
    exit_rates, costs = (exit_rates + rates @ (~is_inside * 1.0))[inside], costs[inside]
    network = _PinnedNetwork(restricted(rates, inside), exit_rates, [], dimension)
    pins, others = network.pins, network.others
    result = np.empty(len(inside))
    result[others] = network.solve(costs[others])
    if pins:
        arrivals = network.solve(np.column_stack([network.to_pins.toarray(), exit_rates[others]]))
        direct = np.column_stack([network.among_pins, exit_rates[pins]])
        onward = _without_noise(direct + network.from_pins @ arrivals)
        pin_costs = costs[pins] + network.from_pins @ result[others]
        result[pins] = factorize(csr_array(onward[:, :-1]), onward[:, -1]).solve(pin_costs)
        result[others] += arrivals[:, :-1] @ result[pins]
    return result


def _without_noise(rates: Floats) -> Floats:
    """Rates between wells, without returns. One that is negative and matters means a wrong operator."""
    np.fill_diagonal(rates, 0)
    if np.any(rates < -1e-6 * rates.max(axis=1, keepdims=True)) or not np.isfinite(rates).all():
        raise ConvergenceError(f"the grid does not resolve the rare passages between wells; {_CURE}")
    return np.maximum(rates, 0)


class _PinnedNetwork:
    """LU factors for the states that are not pinned. Pins are added until no deep well is without one."""

    def __init__(self, rates: csr_array, exit_rates: Floats, pins: list[int], dimension: int) -> None:
        size = len(exit_rates)
        if dimension > 2 and size > _MOST_CELLS:
            raise ConvergenceError(
                f"this problem needs LU, which is too slow for {size:,} cells in three dimensions; "
                f"use at most {_MOST_CELLS:,}, or method='chain'"
            )
        fill = size ** (1 / 3) * 60 if dimension > 2 else 12 * math.log2(size + 1)
        require_memory(16.0 * size * fill, f"LU for {size:,} cells", "use fewer cells, or method='chain'")
        self.pins = pins
        self._matrix = csr_array(diags_array(rates.sum(axis=1) + exit_rates) - rates)
        activity = abs(rates).sum(axis=1) + np.abs(exit_rates)
        while True:
            self.others = np.delete(np.arange(size), pins)
            self._factor(activity[self.others])
            stays = np.abs(self._factors.solve(np.full(len(self.others), 1 / size)))
            jumps = float(stays @ activity[self.others])
            if jumps < _HARMLESS_JUMPS + 10 * size ** (2 / dimension) or len(pins) == _MOST_PINS:
                break
            pins.append(int(self.others[stays.argmax()]))
        if not jumps < _DOUBTFUL_JUMPS:
            raise ConvergenceError("LU loses the relative weights of so many deep wells; use method='chain'")
        from_pins = rates[pins]
        self.among_pins, self.from_pins = from_pins[:, pins].toarray(), from_pins[:, self.others]
        self.to_pins = rates[:, pins][self.others]

    def _factor(self, activity: Floats) -> None:
        from scipy.sparse.linalg import splu

        self._block = restricted(self._matrix, self.others)
        # A leak of the size of round-off keeps a well without a pin from being exactly singular.
        leaky = (self._block + diags_array(4e-16 * activity)).T.tocsc()
        try:
            self._factors = splu(
                leaky, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise ConvergenceError(f"the operator is singular; {_CURE}") from error

    def solve(self, costs: Floats) -> Floats:
        first = self._factors.solve(costs, trans="T")
        return first + self._factors.solve(costs - self._block @ first, trans="T")

    def solve_transposed(self, sources: Floats) -> Floats:
        first = self._factors.solve(sources)
        return first + self._factors.solve(sources - self._block.T @ first)
