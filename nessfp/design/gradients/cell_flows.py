"""The flows of given masses between cells: in each mode, between the modes, and at each node of a cycle."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from nessfp.continuum.domains import Grid
from nessfp.continuum.driven.layers import LayeredProblem, some_of
from nessfp.continuum.driven.signals import Signal
from nessfp.continuum.driven.stack import Stack
from nessfp.continuum.fields.resampling import inside_of
from nessfp.continuum.operators.operator import Jumps
from nessfp.solvers.periodic import Panels
from nessfp.support.arrays import Floats, Integers


class Family(NamedTuple):
    """Links between states at one node, with their rates. `jumps` is None for switches and resets.

    `correction` adds to the forward flows, from the masses of the mode's cells.
    """

    node: int
    mode: int
    tails: Integers
    heads: Integers
    forward: Floats
    backward: Floats
    jumps: Jumps | None = None
    correction: csr_array | None = None
    other_mode: int | None = None  # of a switch


class CellFlows:
    """The operators of a problem, one `Stack` for each node in time, with `masses` (nodes, states)."""

    def __init__(self, problem: LayeredProblem, stacks: list[Stack], masses: Floats) -> None:
        self.problem, self.stacks, self.masses = problem, stacks, masses
        self.shares = np.ones(1) if problem.panels is None else problem.panels.weights
        self.cells_per_mode = len(stacks[0].points)

    def of_mode(self, mode: int) -> slice:
        """The states of one mode."""
        return slice(mode * self.cells_per_mode, (mode + 1) * self.cells_per_mode)

    @cached_property
    def on_cells(self) -> Floats:
        """The masses, of shape (nodes, modes, all cells)."""
        return self.stacks[0].by_mode(self.masses)

    @cached_property
    def mean_masses(self) -> Floats:
        """Over the cycle and the modes, in the domain's shape."""
        return (self.shares @ self.on_cells.sum(axis=1)).reshape(self.problem.cells.shape)

    @cached_property
    def families(self) -> list[Family]:
        return [family for node, stack in enumerate(self.stacks) for family in _families(node, stack)]

    @cached_property
    def flows(self) -> list[tuple[Floats, Floats]]:
        """Forward and backward, for each family."""
        found = []
        for each in self.families:
            masses = self.masses[each.node]
            forward = each.forward * masses[each.tails]
            if each.correction is not None:
                forward += each.correction @ masses[self.of_mode(each.mode)]
            found.append((forward, each.backward * masses[each.heads]))
        return found

    def costs(self, counts: list[tuple[Floats, Floats]]) -> Floats:
        """What these counts on the jumps of each family add per unit time, by node and state."""
        costs, size = np.zeros_like(self.masses), self.masses.shape[1]
        for each, (forward, backward) in zip(self.families, counts, strict=False):
            costs[each.node] += np.bincount(each.tails, each.forward * forward, size)
            costs[each.node] += np.bincount(each.heads, each.backward * backward, size)
            if each.correction is not None:
                costs[each.node, self.of_mode(each.mode)] += forward @ each.correction
        return costs


def _families(node: int, stack: Stack) -> Iterator[Family]:
    size = len(stack.points)
    for mode, operator in enumerate(stack.operators):
        states, start = operator.expand(np.arange(size) + mode * size), 0
        correction = operator.correction
        if correction is not None and operator.cells is not None:
            correction = correction[:, operator.cells]
        for jumps in operator.jumps:
            stop = start + len(jumps.forward)
            tails, heads = states[jumps.links.tails], states[jumps.links.heads]
            rows = None if correction is None else correction[start:stop]
            yield Family(node, mode, tails, heads, jumps.forward, jumps.backward, jumps, rows)
            start = stop
    cells, rates = np.arange(size), stack.switch_rates
    for first, second in combinations(range(len(rates)), 2):
        ends = cells + first * size, cells + second * size
        yield Family(node, first, *ends, rates[first, second], rates[second, first], other_mode=second)
    if (resets := stack._resets[0].tocoo()).nnz:
        yield Family(node, 0, resets.row, resets.col, resets.data, np.zeros(resets.nnz))


def signals(problem: LayeredProblem, observables: list[Any]) -> list[Signal]:
    """Whatever may change round the cycle."""
    layers, cells = problem.layers, problem.cells
    sources = [
        ([spec for specs in mode.specs.values() for spec in specs], mode.dynamics.parameters)
        for mode in layers.modes
        if mode.period
    ]
    sources.append(([*(rate.spec for *_, rate in layers.switches), *observables], layers.parameters))
    points = some_of(cells.points[inside_of(cells)])
    return [Signal(specs, layers.variables, parameters, points) for specs, parameters in sources]


def with_panels_moved(
    problem: LayeredProblem, before: LayeredProblem, observables: list[Any]
) -> LayeredProblem:
    """With the panels of a similar problem, whose edges follow the period and each jump in time."""
    if before.panels is None:
        return problem

    def jumps(each: LayeredProblem) -> Floats:
        period = each.layers.period or 1.0
        return np.array([time for one in signals(each, observables) for time in one._breaks(period)]) / period

    old, new, phases = jumps(before), jumps(problem), before.panels.edges / (before.layers.period or 1.0)
    if len(old) and len(new):
        gaps = (new - old[:, None] + 0.5) % 1 - 0.5
        shifts = gaps[np.arange(len(old)), np.abs(gaps).argmin(axis=1)]
        phases = phases + np.interp(phases, old, shifts, period=1)
    return replace(problem, panels=Panels(phases * (problem.layers.period or 1.0)))


def with_ends(grid: Grid, bounds: Floats) -> Grid:
    """The same cells between other walls."""
    if np.array_equal(bounds, grid.bounds):
        return grid
    return Grid(bounds, grid.shape, grid.periodic, stretch=grid.stretch, mask=grid.mask)
