"""Gillespie's direct method. In discrete time the stay in a state is geometric, not exponential."""

import math
from typing import NamedTuple

import numpy as np

from nessfp.sampling.kernels import entry_kernel
from nessfp.sampling.kernels.random_numbers import Words, next_uniform
from nessfp.support.arrays import Floats, Integers


class Network(NamedTuple):
    """The rates in CSR form, with running sums along each row."""

    row_starts: Integers
    targets: Integers
    running_rates: Floats
    is_discrete: bool


class Walkers(NamedTuple):
    """Each path's state, the time up to which it has been followed, and its next jump (NaN if not drawn)."""

    states: Integers
    clocks: Floats
    next_jumps: Floats
    streams: Words


@entry_kernel
def sum_along_rows(row_starts: Integers, rates: Floats) -> None:
    """In place, and afresh in each row, so that slow rows keep their digits beside fast ones."""
    for row in range(len(row_starts) - 1):
        for entry in range(row_starts[row] + 1, row_starts[row + 1]):
            rates[entry] += rates[entry - 1]


@entry_kernel
def run_until(
    network: Network,
    walkers: Walkers,
    first_lane: int,
    horizon: float,
    batches: Integers,
    occupation: Floats,
    jump_counts: Floats,
    jump_lanes: Integers,
    jump_times: Floats,
    jump_states: Integers,
) -> tuple[int, int]:
    """Follow paths to `horizon`, until the log of jumps is full. Return the lane reached, and the jumps.

    `occupation` and `jump_counts` accumulate by batch, unless they are empty.
    """
    running_rates, is_counting, jumps = network.running_rates, len(occupation) > 0, 0
    for lane in range(first_lane, len(walkers.states)):
        state, clock, next_jump = walkers.states[lane], walkers.clocks[lane], walkers.next_jumps[lane]
        while jumps < len(jump_times):
            low, high = network.row_starts[state], network.row_starts[state + 1] - 1
            exit_rate = running_rates[high] if high >= low else 0.0
            if math.isnan(next_jump):
                exponential = -math.log(next_uniform(walkers.streams, lane))
                if not network.is_discrete:
                    next_jump = clock + exponential / exit_rate
                elif exit_rate < 1:
                    next_jump = clock + 1 + np.floor(exponential / abs(math.log1p(-exit_rate)))
                else:
                    next_jump = clock + 1
            reached = next_jump if next_jump < horizon else horizon
            if is_counting:
                occupation[batches[lane], state] += reached - clock
            clock = reached
            if next_jump > horizon:
                break
            threshold = exit_rate * next_uniform(walkers.streams, lane)
            while low < high:
                middle = (low + high) >> 1
                low, high = (low, middle) if running_rates[middle] > threshold else (middle + 1, high)
            if is_counting:
                jump_counts[batches[lane], low] += 1
            state, next_jump = network.targets[low], math.nan
            jump_lanes[jumps], jump_times[jumps], jump_states[jumps] = lane, clock, state
            jumps += 1
        walkers.states[lane], walkers.clocks[lane], walkers.next_jumps[lane] = state, clock, next_jump
        if jumps == len(jump_times):
            return lane, jumps
    return len(walkers.states), jumps
