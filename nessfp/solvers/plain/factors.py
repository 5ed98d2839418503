"""Eliminate the tiers, and solve with what that leaves. Only sums and products of rates are formed."""

import math
from typing import NamedTuple

import numpy as np

from nessfp.solvers.plain.tiers import Tier
from nessfp.support.arrays import Floats, Integers

# Rates, times and probabilities are all held times this, so that what underflows is far below 1e-300.
HEADROOM = 2.0**100


def _product(left: Floats, right: Floats) -> Floats:
    product = left @ right
    product *= 1 / HEADROOM
    return product


def _occupation_times(rates: Floats, exit_rates: Floats) -> Floats:
    """For a stack of chains, the mean time spent in each state before the exit, from each state.

    `exit_rates` are columns. The diagonal of `rates` is not read.
    """
    half = rates.shape[1] // 2
    if half == 0:
        return HEADROOM**2 / exit_rates
    first, second = slice(half), slice(half, None)
    onward, back = rates[:, first, second], rates[:, second, first]
    in_first = _occupation_times(rates[:, first, first], exit_rates[:, first] + onward.sum(2, keepdims=True))
    arrivals, detours = _product(in_first, onward), _product(back, in_first)
    times = np.empty(rates.shape)
    times[:, second, second] = in_second = _occupation_times(
        rates[:, second, second] + _product(back, arrivals),
        exit_rates[:, second] + _product(detours, exit_rates[:, first]),
    )
    times[:, second, first] = returned = _product(in_second, detours)
    times[:, first, second] = _product(arrivals, in_second)
    times[:, first, first] = in_first + _product(arrivals, returned)
    return times


class _Eliminated(NamedTuple):
    """Per front: the `times` among its pivots, their `jumps` to its border, and the rates back into them."""

    slots: slice
    border: Integers
    times: Floats
    jumps: Floats
    inward: Floats


class Factors:
    """Of M = diag(rates out + exit rates) - rates, for rates of at most 1.

    Where doubles lack the range, or an exit cannot be reached, solutions are not finite.
    """

    def __init__(self, slots: Integers, tiers: list[Tier]) -> None:
        self._slots, self._size, self._tiers = slots, tiers[-1].slots.stop + 1, []
        spare_exits = HEADROOM * (1 - self._in_slots(np.ones(len(slots))))  # so that empty slots are left too
        passed_on = np.zeros((0, 0, 0))
        for tier in tiers:
            (count, width, _), pivots = tier.shape, tier.pivots
            rows = (tier.parents[:, None] * width + tier.places) * width
            targets = rows[:, :, None] + tier.places[:, None, :]
            fronts = np.zeros(math.prod(tier.shape))
            np.add.at(fronts, targets.ravel(), passed_on.ravel())
            np.add.at(fronts, tier.targets, HEADROOM * tier.rates)
            stack = fronts.reshape(tier.shape)
            outward, inward = stack[:, :pivots, pivots:], stack[:, pivots:, :pivots].copy()
            leaving = outward.sum(2, keepdims=True) + spare_exits[tier.slots].reshape(count, pivots, 1)
            times = _occupation_times(stack[:, :pivots, :pivots], leaving)
            jumps = _product(times, outward)
            passed_on = _product(inward, jumps)
            passed_on += stack[:, pivots:, pivots:]
            self._tiers.append(_Eliminated(tier.slots, tier.border, times, jumps, inward))

    def solve(self, costs: Floats) -> Floats:
        """M x = costs."""
        values = self._in_slots(costs)
        for slots, border, times, _, inward in self._tiers:
            own = values[slots].reshape(len(border), -1, 1)
            own[:] = _product(times, own)
            np.add.at(values, border.ravel(), _product(inward, own).ravel())
        for slots, border, _, jumps, _ in reversed(self._tiers):
            values[slots] += _product(jumps, values[border][:, :, None]).ravel()
        return values[self._slots]

    def solve_transposed(self, sources: Floats) -> Floats:
        """Mᵀ x = sources."""
        values = self._in_slots(sources)
        for slots, border, _, jumps, _ in self._tiers:
            own = values[slots].reshape(len(border), 1, -1)
            np.add.at(values, border.ravel(), _product(own, jumps).ravel())
        values[-1] = 0
        for slots, border, times, _, inward in reversed(self._tiers):
            own = values[slots].reshape(len(border), 1, -1)
            own[:] = _product(own + _product(values[border][:, None, :], inward), times)
        return values[self._slots]

    def _in_slots(self, values: Floats) -> Floats:
        spread = np.zeros(self._size)
        spread[self._slots] = values
        return spread
