"""Steady states and exits for conservative operators whose rates may be negative."""

import math

import numpy as np
from scipy.sparse import csr_array, diags_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.classes import can_reach, restricted
from nessfp.solvers.factorization import factorize
from nessfp.solvers.pinned import CURE, HARMLESS_JUMPS, PinnedNetwork
from nessfp.solvers.stationary import Stationary, stationary_vector
from nessfp.support.arrays import Flags, Floats
from nessfp.support.memory import require_memory

# In three dimensions LU takes a fraction of a second at the first size, and minutes at the second.
_MOST_QUICK_CELLS = 3_000
_MOST_CELLS = 50_000
_MOST_CELLS_BEYOND = 10_000
_LARGEST_RESIDUAL = 1e-9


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
    residual = float(imbalance / ((np.abs(masses) @ abs(rates)).sum() or 1.0))
    if not residual <= _LARGEST_RESIDUAL:
        raise ConvergenceError(f"the solve left {residual:.2g} of the flow unbalanced; {CURE}")
    return Stationary(masses, method, residual)


def _iterated_masses(rates: csr_array, similar: csr_array, peak: int) -> Floats | None:
    """GMRES, preconditioned by `similar`. None if it stalls, or if a deep well would hide its error."""
    from scipy.sparse.linalg import LinearOperator, gmres

    others = np.delete(np.arange(rates.shape[0]), peak)
    factors = factorize(restricted(similar, others), similar[:, [peak]].toarray()[others, 0])
    if factors.solve(similar.sum(axis=1)[others]).max() > HARMLESS_JUMPS:
        return None
    block = restricted(csr_array(diags_array(rates.sum(axis=1)) - rates), others).T
    system = LinearOperator(block.shape, lambda masses: factors.solve_transposed(block @ masses), dtype=float)
    sources = factors.solve_transposed(rates[[peak]].toarray()[0, others])
    masses, has_stalled = gmres(system, sources, rtol=1e-11, restart=100, maxiter=4)
    return None if has_stalled else np.insert(masses, peak, 1.0)


def _pinned_masses(rates: csr_array, peak: int, dimension: int) -> Floats:
    require_room_for_lu(rates.shape[0], dimension)
    network = PinnedNetwork(rates, np.zeros(rates.shape[0]), [peak])
    at_pins = stationary_vector(network.among_pins).probabilities if len(network.pins) > 1 else np.ones(1)
    return network.joined(at_pins, network.solve_transposed(at_pins @ network.from_pins))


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
    require_room_for_lu(len(inside), dimension)
    exit_rates = (exit_rates + rates @ (~is_inside * 1.0))[inside]
    return factorize(restricted(rates, inside), exit_rates).solve(costs[inside])


def require_room_for_lu(size: int, dimension: int) -> None:
    """Refuse what would take LU too long, or too much memory."""
    most = _MOST_CELLS if dimension == 3 else _MOST_CELLS_BEYOND
    if dimension > 2 and size > most:
        raise ConvergenceError(
            f"this problem needs LU, which is too slow for {size:,} cells in {dimension} dimensions; "
            f"use at most {most:,}, or method='chain'"
        )
    fill = size ** (1 / 3) * 60 if dimension > 2 else 20 * math.log2(size + 1)
    require_memory(16.0 * size * fill, f"LU for {size:,} cells", "use fewer cells, or method='chain'")
