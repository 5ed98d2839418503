"""Evolve masses under dP/dt = W P, by whichever of three methods is cheapest."""

import math

import numpy as np
from scipy.sparse import csr_array

from nessfp.solvers.factorization import factorization_seconds, has_negative_rates
from nessfp.solvers.krylov import propagate_by_krylov
from nessfp.solvers.small import LARGEST_SMALL_CHAIN
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory
from nessfp.support.progress import progress

_SECONDS_PER_EDGE = 2e-9
_FEW_JUMPS = 300
_LONGEST_STRETCH = 500.0


def propagate(
    rates: csr_array, start: Floats, times: Floats, exit_rates: Floats | None = None, rtol: float = 1e-8
) -> Floats:
    """Masses of shape (len(times), states) at non-negative times in any order.

    The error, summed over the states, is about `rtol` of the remaining mass or less. Mass is conserved to
    round-off when there is no exit. Rates may be negative, as central fluxes make them.
    """
    rates = csr_array(rates)
    start = np.asarray(start, dtype=float)
    size = len(start)
    exit_rates = np.zeros(size) if exit_rates is None else exit_rates
    distinct, positions = np.unique(np.asarray(times, dtype=float), return_inverse=True)
    require_memory(
        8.0 * size * (2 * len(positions) + 60), f"evolving {size:,} states", "ask for fewer times or states"
    )
    leaving = rates.sum(axis=1) + exit_rates
    if len(distinct) == 0 or not (rates.nnz or exit_rates.any()):
        return np.tile(start, (len(positions), 1))
    if has_negative_rates(rates, exit_rates):
        return propagate_by_krylov(rates, exit_rates, start, distinct, rtol)[positions]
    if size <= LARGEST_SMALL_CHAIN:
        return _propagate_by_squaring(rates.toarray(), exit_rates, start, distinct)[positions]
    jumps = float(leaving.max()) * float(distinct[-1])
    if jumps < _FEW_JUMPS or jumps * rates.nnz * _SECONDS_PER_EDGE < factorization_seconds(rates):
        return _propagate_by_jumps(rates, leaving, start, distinct)[positions]
    return propagate_by_krylov(rates, exit_rates, start, distinct, rtol)[positions]


def _propagate_by_squaring(rates: Floats, exit_rates: Floats, start: Floats, times: Floats) -> Floats:
    """Square a short step's transition matrix. Nothing is subtracted, so stiffness costs no digits."""
    size = len(start)
    jump = np.zeros((size + 1, size + 1))
    jump[:size, :size], jump[:size, size] = rates, exit_rates
    leaving = jump.sum(axis=1)
    clock = float(leaving.max())
    np.fill_diagonal(jump, clock - leaving)
    jump /= clock
    transitions: dict[float, Floats] = {0.0: np.eye(size + 1)}
    masses = [np.append(start, 0.0)]
    for interval in np.diff(times, prepend=0.0).tolist():
        if interval not in transitions:
            if len(transitions) > 64:
                transitions.popitem()
            transitions[interval] = _transition_matrix(jump, clock, interval)
        masses.append(masses[-1] @ transitions[interval])
    return np.array(masses[1:])[:, :size]


def _transition_matrix(jump: Floats, clock: float, interval: float) -> Floats:
    # Enough steps that even the longest path needs only a few jumps in each.
    squarings = max(0, math.ceil(math.log2(clock) + math.log2(interval))) + len(jump).bit_length()
    mean_jumps = clock * math.ldexp(interval, -squarings)
    identity = transition = np.eye(len(jump))
    for order in range(14, 0, -1):
        transition = identity + (mean_jumps / order) * (jump @ transition)
    for _ in range(squarings):
        transition = transition / transition.sum(axis=1, keepdims=True)
        transition = transition @ transition
    return transition / transition.sum(axis=1, keepdims=True)


def _propagate_by_jumps(rates: csr_array, leaving: Floats, start: Floats, times: Floats) -> Floats:
    """Uniformisation: average the discrete chain over a Poisson number of jumps."""
    clock = float(leaving.max())
    arriving, staying = csr_array(rates.T / clock), (clock - leaving) / clock
    masses = np.empty((len(times), len(start)))
    current = start
    with progress("Evolving", clock * times[-1]) as report:
        for index, interval in enumerate(np.diff(times, prepend=0.0)):
            stretches = math.ceil(clock * interval / _LONGEST_STRETCH)
            for _ in range(stretches):
                mean_jumps = clock * interval / stretches
                weight = total_weight = math.exp(-mean_jumps)
                average, count = weight * current, 0
                while count < mean_jumps or weight > 1e-18:
                    count += 1
                    current = arriving @ current + staying * current
                    weight *= mean_jumps / count
                    total_weight += weight
                    average += weight * current
                current = average / total_weight
                report.advance(mean_jumps)
            masses[index] = current
    return masses
