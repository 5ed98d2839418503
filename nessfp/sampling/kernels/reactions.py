"""Gillespie's direct method on counts of molecules, with no list of states."""

import math
from typing import NamedTuple

from nessfp.sampling.kernels import entry_kernel
from nessfp.sampling.kernels.coefficients import call
from nessfp.sampling.kernels.random_numbers import Words, next_uniform
from nessfp.support.arrays import Floats, Integers

ARRIVED, PAUSED, BAD_RATE = range(3)


class Kinetics(NamedTuple):
    """The compiled propensities, each reaction's change, and the number of its reverse, or -1."""

    address: int
    constants: Floats
    changes: Floats
    reverses: Integers


class Sums(NamedTuple):
    """Integrals over time of the counts less `centre` and of their products; firings; entropy."""

    centre: Floats
    first: Floats
    second: Floats
    firings: Floats
    entropy: Floats


@entry_kernel
def react_until(
    kinetics: Kinetics,
    counts: Floats,
    clocks: Floats,
    streams: Words,
    lane: int,
    horizon: float,
    most_jumps: int,
    rates: Floats,
    sums: Sums,
    times: Floats,
    samples: Floats,
) -> int:
    """Follow one path. `clocks` holds its time, that of its next jump (or NaN), and its next sample."""
    call(kinetics.address, counts, kinetics.constants, rates, 1)
    for _ in range(most_jumps):
        total = 0.0
        for rate in rates:
            if not 0 <= rate < math.inf:
                return BAD_RATE
            total += rate
        if math.isnan(clocks[1]):
            clocks[1] = clocks[0] - math.log(next_uniform(streams, lane)) / total if total else math.inf
        reached, sample = min(clocks[1], horizon), int(clocks[2])
        while sample < len(times) and times[sample] <= reached:
            for axis in range(len(counts)):
                samples[sample, axis] = counts[axis]
            sample += 1
        for axis in range(len(sums.first)):
            weight = (reached - clocks[0]) * (counts[axis] - sums.centre[axis])
            sums.first[axis] += weight
            for other in range(len(counts)):
                sums.second[axis, other] += weight * (counts[other] - sums.centre[other])
        clocks[0], clocks[2] = reached, sample
        if clocks[1] > horizon:
            return ARRIVED
        rest, chosen = total * next_uniform(streams, lane), 0
        for reaction in range(len(rates)):
            if rates[reaction] > 0 and rest >= 0:
                rest, chosen = rest - rates[reaction], reaction
        forward, reverse = rates[chosen], kinetics.reverses[chosen]
        for axis in range(len(counts)):
            counts[axis] += kinetics.changes[chosen, axis]
        call(kinetics.address, counts, kinetics.constants, rates, 1)
        clocks[1] = math.nan
        if len(sums.first):
            sums.firings[chosen] += 1
            sums.entropy[0] += math.log(forward / rates[reverse]) if reverse >= 0 else math.inf
    return PAUSED
