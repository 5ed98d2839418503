"""Run an ensemble of continuous paths in blocks, and gather what they return."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum import Grid
from nessfp.sampling.batches import batching_for
from nessfp.sampling.blocks import Report, Request, blocks_of, run_blocks
from nessfp.sampling.diffusion import stability
from nessfp.sampling.diffusion.averages import Accumulation, Tally, statistics_from
from nessfp.sampling.diffusion.process import Process
from nessfp.sampling.diffusion.walker import Programs, Walker
from nessfp.sampling.kernels.tally import Sums
from nessfp.sampling.results import FieldStatistics
from nessfp.support.arrays import Flags, Floats
from nessfp.support.memory import require_memory
from nessfp.support.threads import available_threads

# Coordinates advanced between checks for a blow-up or Ctrl-C. A history to be tallied must stay in cache.
_UPDATES_PER_STRETCH = 2**21
_UPDATES_PER_HISTORY = 2**16
# Short runs are handed out several walkers' worth at a time, or setting up would take a quarter of them.
_UPDATES_PER_BLOCK = 2**24
_BLOCKS_PER_WORKER = 4

_BlockOutcome = tuple[Floats, Floats, Sums | None, Flags]


class Schedule(NamedTuple):
    """How many steps each path takes, and which it keeps."""

    burn_in_steps: int
    steps: int
    save_every: int | None

    @property
    def samples(self) -> int:
        return 1 if self.save_every is None else self.steps // self.save_every + 1

    def times(self, dt: float) -> Floats:
        """Those of the samples."""
        every = self.save_every
        return dt * (
            np.array([self.steps], float) if every is None else np.arange(0.0, self.steps + 1, every)
        )


class Run(NamedTuple):
    """`met_walls` flags the axes across which any path was reflected."""

    positions: Floats
    ends: Floats
    statistics: FieldStatistics | None
    met_walls: Flags


class _Job(NamedTuple):
    process: Process
    programs: Programs
    seed: int
    schedule: Schedule
    accumulation: Accumulation | None
    lanes: int


def run_paths(
    process: Process, request: Request, schedule: Schedule, starts: Floats, histogram: Grid | None
) -> Run:
    """One path from each start. Raises `LostPathError` if one stops being finite."""
    paths, steps = request.paths, schedule.steps
    stability.require_stable_steps(process, schedule.burn_in_steps + steps)
    accumulation = _accumulation(process, request, steps, starts, histogram) if request.accumulate else None
    job = _Job(
        process, Programs(process, starts), request.seed, schedule, accumulation, _lanes(process, paths)
    )
    positions, ends = np.empty((paths, schedule.samples, process.dimension)), np.empty(starts.shape)
    sums = accumulation and accumulation.empty_sums(accumulation.batching.groups)
    met_walls = np.zeros(process.dimension, bool)

    def arguments() -> Iterator[tuple[range, tuple[Any, ...]]]:
        for block in blocks_of(paths, _block_size(job, request)):
            rows = slice(block.start, block.stop)
            yield block, (job, starts[rows].copy(), positions[rows] if request.executor is None else None)

    def collect(block: range, outcome: _BlockOutcome) -> None:
        record, ends[block.start : block.stop], block_sums, is_met = outcome
        met_walls[is_met] = True
        if request.executor is not None:
            positions[block.start : block.stop] = record
        if accumulation and sums and block_sums:
            accumulation.gather(sums, block, block_sums)

    run_blocks(request, _run_block, arguments(), collect)
    statistics = statistics_from(sums, process, accumulation, steps) if sums and accumulation else None
    return Run(positions, ends, statistics, met_walls)


def _lanes(process: Process, paths: int) -> int:
    """Enough paths to fill vector registers, or to repay a call to NumPy. No worker count enters."""
    if process.calls_python:
        return 4096
    return 8 * max(4, min(paths // 128, 32), min(paths // 2048, 128))


def _block_size(job: _Job, request: Request) -> int:
    """Only sums and callables notice how the paths are grouped, so otherwise the workers may decide it."""
    if job.accumulation or job.process.calls_python or request.executor is not None:
        return job.lanes
    updates = job.lanes * job.process.dimension * (job.schedule.burn_in_steps + job.schedule.steps)
    fewest_blocks = _BLOCKS_PER_WORKER * (request.workers or available_threads())
    return job.lanes * max(1, min(_UPDATES_PER_BLOCK // updates, request.paths // job.lanes // fewest_blocks))


def _accumulation(
    process: Process, request: Request, steps: int, starts: Floats, histogram: Grid | None
) -> Accumulation:
    dimension = process.dimension
    numbers = 2 * dimension**2 + (histogram.size * (dimension + 1) if histogram else 0)
    batching = batching_for(request.paths, steps, numbers)
    batches = batching.groups * batching.slices + min(request.workers or available_threads(), request.paths)
    require_memory(40.0 * numbers * batches, "accumulating these statistics", "give the histogram fewer bins")
    exact_step = process.dt * stability.fastest_rate(process, starts) if process.scheme == "exact" else 0.0
    return Accumulation(batching, histogram, starts.mean(axis=0), exact_step)


def _run_block(
    block: range, job: _Job, starts: Floats, record: Floats | None, report: Report
) -> _BlockOutcome:
    """The block's samples, written to `record` if it is given, its final points, sums and walls met."""
    process = job.process
    record = np.empty((len(block), job.schedule.samples, process.dimension)) if record is None else record
    ends, met_walls, walker = np.empty(starts.shape), np.zeros(process.dimension, bool), None
    for first in range(0, len(block), job.lanes):
        rows = slice(first, first + job.lanes)
        if walker is not None and len(block[rows]) == job.lanes:
            walker.restart(block[rows], starts[rows], job.seed)
        else:
            walker = Walker(process, job.programs, block[rows], starts[rows], job.seed)
        sums = _walk(walker, job, starts[rows], record[rows], report)
        ends[rows] = walker.points
        met_walls |= walker.met_walls
    return record, ends, sums, met_walls


def _walk(walker: Walker, job: _Job, starts: Floats, record: Floats, report: Report) -> Sums | None:
    process, block, (burn_in_steps, steps, every) = job.process, walker.block, job.schedule
    walker.time = -burn_in_steps * process.dt

    def stretches(begin: int, end: int, updates: int) -> Iterator[tuple[int, int]]:
        length = min(max(8, updates // starts.size), 256 if process.calls_python else 2**15)
        for elapsed in range(begin, end, length):
            yield elapsed, (count := min(length, end - elapsed))
            report(len(block) * count / (burn_in_steps + steps))

    for _, count in stretches(0, burn_in_steps, _UPDATES_PER_STRETCH):
        walker.advance(count)
    walker.time = 0.0
    record[:, 0] = walker.points
    tally = None if job.accumulation is None else Tally(process, job.accumulation, block, starts)
    if job.accumulation is None or tally is None:
        for elapsed, count in stretches(0, steps, _UPDATES_PER_STRETCH):
            walker.advance(count, record, elapsed, every or steps + 1)
    else:
        walker.take_heat()
        # The second layer is what walls gave to the velocities, which only binned currents need.
        layers = 2 if job.accumulation.histogram and (job.programs.rebounds[0] >= 0).any() else 1
        latest = np.stack([walker.points, walker.impulses])[:layers, :, None]
        for time_slice, (begin, end) in enumerate(pairwise(job.accumulation.batching.cuts(steps))):
            for elapsed, count in stretches(begin, end, _UPDATES_PER_HISTORY):
                both = np.empty((layers, len(block), count + 2, process.dimension))
                both[:, :, :2] = latest
                history, impulses = both[0], both[1:].reshape(-1, *both.shape[2:])
                walker.advance(count, history, 1, 1, impulses)
                tally.add(history, impulses, walker.take_heat(), time_slice, is_fresh=elapsed == 0)
                latest = both[:, :, -2:]
                if every is not None:
                    saved = slice(elapsed // every + 1, (elapsed + count) // every + 1)
                    record[:, saved] = history[:, 1 + every - elapsed % every :: every]
    if every is None:
        record[:, 0] = walker.points
    return tally.sums if tally else None
