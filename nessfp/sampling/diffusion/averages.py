"""Accumulate sums along a block of paths, and turn the sums of all blocks into statistics."""

from typing import NamedTuple

import numpy as np

from nessfp.continuum import Grid
from nessfp.sampling.batches import Batching
from nessfp.sampling.diffusion.entropy import UNDEFINED, Dissipation
from nessfp.sampling.diffusion.process import LinearDynamics, Process, periods_of
from nessfp.sampling.kernels.tally import Frame, Sums, add_stretch
from nessfp.sampling.results import FieldStatistics, estimate
from nessfp.support.arrays import Floats, Integers

# Up to this dt, in units of the fastest time, extrapolated sums over steps are right to about 1e-3.
LONGEST_RESOLVING_STEP = 0.05
_LONGEST_STEP_FOR_CURRENTS = 0.3


class Accumulation(NamedTuple):
    """What to accumulate. `exact_step` is dt times the fastest rate for exact steps, and else 0."""

    batching: Batching
    histogram: Grid | None
    origin: Floats
    exact_step: float

    def empty_sums(self, groups: int) -> Sums:
        """Zeros, with leading axes for the slices of time and the groups of paths."""
        dimension, bins = len(self.origin), self.histogram.size if self.histogram else 0
        vector, matrix = (dimension,), (dimension, dimension)
        shapes = vector, matrix, vector, matrix, (), (bins,), (bins, dimension)
        return Sums(*(np.zeros((self.batching.slices, groups, *shape)) for shape in shapes))

    def gather(self, totals: Sums, block: range, sums: Sums) -> None:
        """Add the sums of one block to those of all."""
        first = self.batching.groups_of(block)[0]
        for total, part in zip(totals, sums, strict=True):
            total[:, first : first + part.shape[1]] += part


class Tally:
    """The sums of one block of paths. Unless it `counts_heat`, it is told all of that."""

    def __init__(
        self,
        process: Process,
        accumulation: Accumulation,
        block: range,
        starts: Floats,
        counts_heat: bool = True,
    ) -> None:
        groups = accumulation.batching.groups_of(block)
        self.groups: Integers = groups - groups[0]
        self.sums = accumulation.empty_sums(self.groups[-1] + 1)
        self.dt = process.dt
        is_coarse = accumulation.exact_step > LONGEST_RESOLVING_STEP
        self.dissipation = Dissipation(process, starts, is_coarse) if counts_heat else None
        grid, nothing = accumulation.histogram, np.zeros(0)
        bins = nothing, nothing, np.zeros(0, np.int64), nothing, np.zeros((0, 2))
        if grid is not None:
            stretch = np.array([pair or (0.0, 0.0) for pair in grid.stretch or [None] * grid.dimension])
            lower = grid._even.bounds[:, 0].copy()
            bins = lower, grid._widths, np.array(grid.shape, np.int64), periods_of(grid), stretch
        self.frame = Frame(accumulation.origin.copy(), process.periods, *bins)

    def add(
        self, history: Floats, impulses: Floats, heat: Floats | float, time_slice: int, is_fresh: bool
    ) -> None:
        """Add the steps of `history` (lanes, samples, d), whose first two samples were already counted.

        `impulses` is empty, or the part of it that walls gave. `heat` is the entropy given up at interfaces.
        """
        lanes, samples, dimension = history.shape
        sums = Sums(*(array[time_slice] for array in self.sums))
        dissipation = self.dissipation
        forces, rates = dissipation(history.reshape(-1, dimension)) if dissipation else (0 * history, None)
        if rates is not None:
            sums.entropy[:] += self.dt * np.bincount(self.groups, rates.reshape(lanes, -1)[:, 2:].sum(axis=1))
        if dissipation:
            heat = heat + dissipation.potential(history[:, -1]) - dissipation.potential(history[:, 1])
        sums.entropy[:] += np.bincount(self.groups, np.broadcast_to(heat, lanes))
        flights = history - impulses if impulses.size else impulses
        forces = np.ascontiguousarray(forces).reshape(history.shape)
        scratch = np.empty(samples, np.int64), np.empty((dimension, samples))
        add_stretch(history, flights, forces, is_fresh, self.frame, self.groups, sums, *scratch)
        if dissipation and not dissipation.is_defined:
            sums.entropy[:] = np.nan


def statistics_from(sums: Sums, process: Process, accumulation: Accumulation, steps: int) -> FieldStatistics:
    batching, grid, dt = accumulation.batching, accumulation.histogram, process.dt
    exposures = batching.exposures(batching.cuts(steps))
    weights = exposures / exposures.sum()
    means = Sums(*((array.reshape(len(exposures), *array.shape[2:]).T / exposures).T for array in sums))
    batching.check_independence(means.positions)

    # Batches are linearised about the overall mean, so that their average is the overall statistic.
    centre, velocities = estimate(means.positions, weights).value, means.displacements / dt
    shifts = means.positions[:, :, None] * centre
    covariances = means.products - shifts - shifts.mT + np.outer(centre, centre)
    velocity = estimate(velocities, weights)
    turning = means.areas / dt - centre[:, None] * velocities[:, None, :]
    turning -= (means.positions - centre)[:, :, None] * velocity.value
    if accumulation.exact_step > LONGEST_RESOLVING_STEP and isinstance(process.dynamics, LinearDynamics):
        turning = process.dynamics.force @ covariances

    notes, entropy, density, current = [], None, None, None
    if np.isfinite(means.entropy).all():
        entropy = estimate(means.entropy / dt, weights)
    else:
        notes.append(UNDEFINED)
    if grid is not None:
        density = estimate(means.visits.reshape(-1, *grid.shape) / grid.cell_volume, weights)
        if (missed := 1 - (density.value * grid.cell_volume).sum()) > 1e-3:
            notes.append(f"the paths spent {missed:.2%} of their time outside the histogram")
        if accumulation.exact_step <= _LONGEST_STEP_FOR_CURRENTS:
            current = estimate(
                means.flows.reshape(-1, *grid.shape, grid.dimension)
                / np.expand_dims(grid.cell_volume, -1)
                / dt,
                weights,
            )
        else:
            longest = dt * _LONGEST_STEP_FOR_CURRENTS / accumulation.exact_step
            notes.append(
                f"the steps are too long to resolve the current in each bin; lower dt below {longest:.2g}"
            )
    return FieldStatistics(
        mean=estimate(means.positions + accumulation.origin, weights),
        covariance=estimate(covariances, weights),
        circulation=estimate((turning - turning.mT) / 2, weights),
        velocity=velocity,
        entropy_production=entropy,
        grid=grid,
        density=density,
        current=current,
        notes=tuple(notes),
    )
