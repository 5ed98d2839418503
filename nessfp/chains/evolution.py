"""A chain in time: distributions and first passage, in continuous or discrete time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.chains.labels import LabelIndex
from nessfp.errors import ModelError
from nessfp.support.alignment import by_label
from nessfp.support.arrays import Flags, Floats, real_array, real_number
from nessfp.support.memory import fits_in_memory, require_memory
from nessfp.support.rounding import mended_distribution

_MOST_STEP_OPERATIONS = 1e11
_OPERATIONS_PER_CALL = 5_000
_DENSE_SPEED_UP = 30


def start_distribution(start: Any, index: LabelIndex) -> Floats:
    """A distribution from one label, from {label: probability}, or from one probability per state."""
    size = len(index.states)
    distribution = np.zeros(size)
    if isinstance(start, Mapping):
        for label, probability in start.items():
            distribution[index.of(label)] = real_number(probability, f"start[{label!r}]")
    elif (
        index.find(start) is not None
        or np.isscalar(start)
        or (isinstance(start, tuple) and len(start) != size)
    ):
        distribution[index.of(start)] = 1.0
    else:
        distribution = real_array(by_label(start, index.states, "start")[0], "start")
    if distribution.shape != (size,):
        raise ModelError(
            f"start has the shape {distribution.shape}; give one label, or {size:,} probabilities"
        )
    distribution = mended_distribution(distribution, "start", 1e-6)
    if distribution.min() < 0 or abs(distribution.sum() - 1) > 1e-6:
        raise ModelError(
            f"start sums to {distribution.sum():g} and its least entry is {distribution.min():g}; "
            "probabilities must be non-negative and sum to 1"
        )
    return distribution / distribution.sum()


def checked_times(times: Any, is_discrete: bool) -> Floats:
    """Non-negative times, which in discrete time are whole numbers of steps."""
    array = real_array(times, "times")
    if (array < 0).any():
        raise ModelError(f"times holds {array.min():g}; a chain runs forward from time 0")
    if is_discrete and (array % 1).any():
        raise ModelError(f"times holds {array[array % 1 != 0][0]:g}; in discrete time give whole steps")
    return array


def transition_matrix(step_probabilities: sparse.csr_array) -> sparse.csr_array:
    """The off-diagonal probabilities, with the probability of staying on the diagonal."""
    stays = 1 - step_probabilities.sum(axis=1)
    rounding = np.finfo(float).eps * np.diff(step_probabilities.indptr)
    return (step_probabilities + sparse.diags_array(np.where(stays > rounding, stays, 0.0))).tocsr()


def evolve(rates: sparse.csr_array, start: Floats, times: Floats, is_discrete: bool, rtol: float) -> Floats:
    """The distribution at each of `times`, which may have any shape and order."""
    require_memory(24.0 * times.size * len(start), "the distribution at all these times", "ask for fewer")
    distinct, places = np.unique(times, return_inverse=True)
    if not times.size:
        return np.zeros((*times.shape, len(start)))
    if is_discrete:
        distributions = _take_steps(transition_matrix(rates), start, [int(time) for time in distinct])
    else:
        from nessfp.solvers.propagation import propagate

        distributions = propagate(rates, start, distinct, rtol=rtol)
    return distributions[places.ravel()].reshape(*times.shape, len(start))


def _take_steps(transitions: sparse.csr_array, start: Floats, steps: list[int]) -> Floats:
    size = len(start)
    stepping_cost = float(steps[-1]) * (transitions.nnz + _OPERATIONS_PER_CALL)
    squaring_cost = steps[-1].bit_length() * float(size) ** 2 * (size + len(steps)) / _DENSE_SPEED_UP
    if squaring_cost < min(stepping_cost, 10 * _MOST_STEP_OPERATIONS) and fits_in_memory(24.0 * size * size):
        return _by_squaring(transitions.toarray(), start, steps)
    if stepping_cost > _MOST_STEP_OPERATIONS:
        raise ModelError(
            f"{steps[-1]:,} steps of a chain with {transitions.nnz:,} transitions are too many; "
            "ask for fewer, or for the steady state"
        )
    advance, distributions, distribution = transitions.T.tocsr(), [], start
    for gap in np.diff(steps, prepend=0):
        for _ in range(gap):
            distribution = advance @ distribution
        distribution = distribution / distribution.sum()
        distributions.append(distribution)
    return np.array(distributions)


def _by_squaring(power: Floats, start: Floats, steps: list[int]) -> Floats:
    distributions = np.tile(start, (len(steps), 1))
    for bit in range(steps[-1].bit_length()):
        if bit:
            power = power @ power
        power /= power.sum(axis=1, keepdims=True)  # or each squaring would double the rounding error
        is_due = np.array([bool(count >> bit & 1) for count in steps])
        distributions[is_due] = distributions[is_due] @ power
    return distributions


def passage_times(rates: sparse.csr_array, is_target: Flags) -> Floats:
    """The mean time, or number of steps, from each state to the first visit of a target."""
    from nessfp.solvers.passage import exit_times

    times, is_free = np.zeros(len(is_target)), ~is_target
    if is_free.any():
        times[is_free] = exit_times(rates[is_free][:, is_free], (rates @ is_target.astype(float))[is_free])
    return times


def committor(rates: sparse.csr_array, is_source: Flags, is_target: Flags) -> Floats:
    """The probability, from each state, of visiting a target before a source."""
    from nessfp.solvers.passage import exit_probabilities

    probabilities, is_free = is_target.astype(float), ~(is_source | is_target)
    if is_free.any():
        exits = ((rates @ is_end.astype(float))[is_free] for is_end in (is_target, is_source))
        probabilities[is_free] = exit_probabilities(rates[is_free][:, is_free], *exits)
    return probabilities
