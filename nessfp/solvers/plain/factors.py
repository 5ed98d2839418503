"""Eliminate the tiers, and solve with what that leaves. Nothing is subtracted."""

import math
from typing import NamedTuple

import numpy as np

from nessfp.solvers.plain.arithmetic import Arithmetic
from nessfp.solvers.plain.tiers import Layout
from nessfp.support.arrays import Floats, Integers


def _occupation_times(rates: Floats, exit_rates: Floats, numbers: Arithmetic) -> Floats:
    """For a stack of chains, the mean time spent in each state before the exit, from each state.

    `exit_rates` are columns. The diagonal of `rates` is not read.
    """
    half, add, product = rates.shape[1] // 2, numbers.add, numbers.product
    if half == 0:
        return numbers.reciprocal(exit_rates)
    first, second = slice(half), slice(half, None)
    onward, back = rates[:, first, second], rates[:, second, first]
    leaving = add(exit_rates[:, first], add.reduce(onward, 2, keepdims=True))
    in_first = _occupation_times(rates[:, first, first], leaving, numbers)
    arrivals, detours = product(in_first, onward), product(back, in_first)
    times = np.empty(rates.shape)
    times[:, second, second] = in_second = _occupation_times(
        add(rates[:, second, second], product(back, arrivals)),
        add(exit_rates[:, second], product(detours, exit_rates[:, first])),
        numbers,
    )
    times[:, second, first] = returned = product(in_second, detours)
    times[:, first, second] = product(arrivals, in_second)
    times[:, first, first] = add(in_first, product(arrivals, returned))
    return times


class _Eliminated(NamedTuple):
    """Per front: the `times` among its pivots, their `jumps` to its border, and the rates back into them."""

    slots: slice
    border: Integers
    times: Floats
    jumps: Floats
    inward: Floats


class Factors:
    """Of M = diag(rates out + exit rates) - rates.

    The solves take and give values as `numbers` holds them. Where that lacks the range, or an exit cannot
    be reached, solutions are not finite.
    """

    def __init__(self, layout: Layout, exit_rates: Floats, numbers: Arithmetic) -> None:
        self._slots, self._size, self._numbers = layout.slots, layout.tiers[-1].slots.stop + 1, numbers
        self._tiers: list[_Eliminated] = []
        add, product = numbers.add, numbers.product
        exits = numbers.held(self._in_slots(exit_rates, 1.0))  # empty slots must be left too
        passed_on = np.zeros(0)
        for tier in layout.tiers:
            (count, width, _), own, later = tier.shape, slice(tier.pivots), slice(tier.pivots, None)
            rows = (tier.parents[:, None] * width + tier.places) * width
            fronts = np.full(math.prod(tier.shape), numbers.zero)
            add.at(fronts, (rows[:, :, None] + tier.places[:, None, :]).ravel(), passed_on.ravel())
            add.at(fronts, tier.targets, numbers.held(tier.rates))
            stack, own_exits = fronts.reshape(tier.shape), exits[tier.slots].reshape(count, -1, 1)
            outward, inward = stack[:, own, later], stack[:, later, own].copy()
            leaving = add(own_exits, add.reduce(outward, 2, keepdims=True))
            times = _occupation_times(stack[:, own, own], leaving, numbers)
            jumps = product(times, outward)
            add.at(exits, tier.border.ravel(), product(inward, product(times, own_exits)).ravel())
            passed_on = product(inward, jumps)
            add(passed_on, stack[:, later, later], out=passed_on)
            self._tiers.append(_Eliminated(tier.slots, tier.border, times, jumps, inward))

    def solve(self, costs: Floats) -> Floats:
        """M x = costs."""
        values, add, product = (
            self._in_slots(costs, self._numbers.zero),
            self._numbers.add,
            self._numbers.product,
        )
        for slots, border, times, _, inward in self._tiers:
            own = values[slots].reshape(len(border), -1, 1)
            own[:] = product(times, own)
            add.at(values, border.ravel(), product(inward, own).ravel())
        for slots, border, _, jumps, _ in reversed(self._tiers):
            values[slots] = add(values[slots], product(jumps, values[border][:, :, None]).ravel())
        return values[self._slots]

    def solve_transposed(self, sources: Floats) -> Floats:
        """Mᵀ x = sources."""
        add, product = self._numbers.add, self._numbers.product
        values = self._in_slots(sources, self._numbers.zero)
        for slots, border, _, jumps, _ in self._tiers:
            add.at(values, border.ravel(), product(values[slots].reshape(len(border), 1, -1), jumps).ravel())
        for slots, border, times, _, inward in reversed(self._tiers):
            own = values[slots].reshape(len(border), 1, -1)
            own[:] = product(add(own, product(values[border][:, None, :], inward)), times)
        return values[self._slots]

    def _in_slots(self, values: Floats, filling: float) -> Floats:
        spread = np.full(self._size, filling)
        spread[self._slots] = values
        return spread
