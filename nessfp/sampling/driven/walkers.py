"""Advance a block of paths through steps of their modes, with the jumps in between.

Half a step's jumps come before each step and half after it, and the drive is read in its middle. So the
scheme keeps its weak order.
"""

from typing import NamedTuple

import numpy as np

from nessfp.continuum.driven.layers import Layers
from nessfp.sampling.diffusion.entropy import Dissipation
from nessfp.sampling.diffusion.process import Process
from nessfp.sampling.diffusion.stability import LostPathError, blow_up
from nessfp.sampling.diffusion.walker import Programs, Walker
from nessfp.sampling.driven.processes import rate_function
from nessfp.support.arrays import Floats, Integers

_SIMPSON = ((0.0, 1 / 6), (0.5, 2 / 3), (1.0, 1 / 6))


class Stretch(NamedTuple):
    """Some steps of each path. Arrays begin with (lanes, steps).

    `impulses` is the sum so far of the jumps in `positions` that are no current. `heat` and `travelled` are
    each path's totals.
    """

    positions: Floats
    modes: Integers
    impulses: Floats
    heat: Floats
    travelled: Floats


class LayeredWalker:
    """Each mode's walker steps all paths, and each path takes the step of its own mode.

    `starts` holds the number of each path's mode in its last column.
    """

    def __init__(
        self, layers: Layers, processes: list[Process], block: range, starts: Floats, seed: int
    ) -> None:
        self.layers, self.processes, self.dt = layers, processes, processes[0].dt
        self.time, self.modes, self._space = 0.0, starts[:, -1].astype(int), len(layers.variables)
        self._rows = np.array(starts[:, : processes[0].dimension])
        self._rows[:, self._space :] = 0.37 * (layers.period or 0)
        self._walkers = [
            Walker(each, Programs(each, self._rows), block, self._rows, seed) for each in processes
        ]
        self.dissipations = [Dissipation(each, self._rows, is_coarse=False) for each in processes]
        self.impulses, self._heat = np.zeros_like(self.points), np.zeros(len(block))
        self.has_reset = False
        # A jump leads from a mode to a mode, and is a reset if they are the same.
        jumps = [
            (source, target, rate, layers.parameters_at(0.0)) for source, target, rate in layers.switches
        ]
        jumps += [
            (index, index, mode.reset_rate, mode.dynamics.parameters)
            for index, mode in enumerate(layers.modes)
            if mode.reset_rate is not None
        ]
        self._jumps = [
            (
                source,
                target,
                rate_function(rate, layers.variables, names, layers.period is not None),
                rate.constant(names) is not None,
            )
            for source, target, rate, names in jumps
        ]
        self._rates = np.zeros((len(block), len(processes), len(processes)))
        self._read_rates(slice(None), only_varying=False)
        self._random = np.random.default_rng([seed, 2, block.start])
        self._budgets = self._random.exponential(size=len(block))

    @property
    def points(self) -> Floats:
        return self._rows[:, : self._space]

    def advance(self, steps: int, is_tallied: bool) -> Stretch:
        lanes, periods = len(self.modes), self.processes[0].periods
        before, after = np.empty((2, lanes, steps, self._rows.shape[1]))
        positions, impulses = np.empty((2, lanes, steps, self._space))
        moving, modes = np.empty((2, lanes, steps), dtype=int)
        self._heat[:], begin = 0, self.time
        for step in range(steps):
            if self.layers.period:
                self._rows[:, -1] = (self.time + self.dt / 2) % self.layers.period
                self._read_rates(slice(None))
            self._jump()
            before[:, step], moving[:, step] = self._rows, self.modes
            self._move()
            after[:, step] = self._rows
            self._read_rates(slice(None))
            self._jump()
            positions[:, step], modes[:, step], impulses[:, step] = self.points, self.modes, self.impulses
            self.time = begin + (step + 1) * self.dt
        changes = after - before
        changes -= periods * np.rint(changes / np.where(periods > 0, periods, np.inf))
        heat = self._heat + (self._heat_of_steps(before, changes, moving) if is_tallied else 0)
        return Stretch(positions, modes, impulses, heat, changes.sum(axis=1)[:, : self._space])

    def _move(self) -> None:
        rows = self._rows.copy()
        for mode, walker in enumerate(self._walkers):
            if not (is_own := self.modes == mode).any():
                continue
            walker.place(rows)
            walker.time, kicked = self.time, walker.impulses.copy()
            try:
                walker.advance(1)
            except LostPathError as lost:
                raise blow_up(walker.process, *lost.args) from None
            np.copyto(self._rows, walker.points, where=is_own[:, None])
            if walker.process.is_bounded or walker.process.interfaces:
                self.impulses += (walker.impulses - kicked)[:, : self._space] * is_own[:, None]
                self._heat += walker.take_heat() * is_own

    def _read_rates(self, lanes: slice | Integers, only_varying: bool = True) -> None:
        for source, target, rate, is_constant in self._jumps:
            if not (is_constant and only_varying):
                self._rates[lanes, source, target] = rate(self._rows[lanes])

    def _jump(self) -> None:
        """For half a step. A path jumps when the integral of its rates has used up a random budget."""
        lanes, left = np.arange(len(self.modes) if self._jumps else 0), np.full(len(self.modes), self.dt / 2)
        while len(lanes):
            rates = self._rates[lanes, self.modes[lanes]]
            totals = rates.sum(axis=1)
            self._budgets[lanes] -= totals * left[lanes]
            is_due = self._budgets[lanes] < 0
            if not is_due.any():
                break
            lanes, rates, totals = lanes[is_due], rates[is_due], totals[is_due]
            left[lanes] = -self._budgets[lanes] / totals
            self._budgets[lanes] = self._random.exponential(size=len(lanes))
            drawn = self._random.random(len(lanes)) * totals
            sources, targets = self.modes[lanes], (rates.cumsum(axis=1) > drawn[:, None]).argmax(axis=1)
            with np.errstate(divide="ignore"):
                self._heat[lanes] += np.log(
                    self._rates[lanes, sources, targets] / self._rates[lanes, targets, sources]
                )
            self.modes[lanes] = targets
            for mode in np.unique(sources[sources == targets]).tolist():
                chosen, point = lanes[(sources == mode) & (targets == mode)], self.layers.modes[mode].reset_to
                self.impulses[chosen] += point - self.points[chosen]
                self.points[chosen], self.has_reset = point, True
                self._read_rates(chosen)

    def _heat_of_steps(self, before: Floats, changes: Floats, modes: Integers) -> Floats:
        """∫ f ∘ dx along each step by Simpson's rule, since no two steps need share a force."""
        heat = np.zeros(modes.shape)
        for mode, dissipation in enumerate(self.dissipations):
            is_own = modes == mode
            if not (is_own.any() and dissipation.is_defined):
                continue
            starts, steps = before[is_own], changes[is_own]
            total = dissipation.potential(starts + steps) - dissipation.potential(starts)
            for share, weight in _SIMPSON:
                forces, rates = dissipation(starts + share * steps)
                total = total + weight * (
                    np.vecdot(forces, steps) + (0 if rates is None else self.dt * rates)
                )
            heat[is_own] = total
        return heat.sum(axis=1)
