"""Plan an ensemble of continuous paths, run it in blocks, and gather the result."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum import Grid, Langevin
from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ModelError
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.sampling.batches import batching_for
from nessfp.sampling.blocks import Report, Request, blocks_of, run_blocks
from nessfp.sampling.diffusion import stability
from nessfp.sampling.diffusion.averages import Accumulation, Tally, statistics_from
from nessfp.sampling.diffusion.process import Process, checked_grid, process_for
from nessfp.sampling.diffusion.starts import start_dimension, start_points
from nessfp.sampling.diffusion.walker import Programs, Walker
from nessfp.sampling.kernels.tally import Sums
from nessfp.sampling.results import Simulation
from nessfp.support.arrays import Floats, read_only
from nessfp.support.memory import require_memory
from nessfp.support.threads import available_threads

_MOST_STEPS = 10**15
# Coordinates advanced between checks for a blow-up or Ctrl-C. A history to be tallied must stay in cache.
_UPDATES_PER_STRETCH = 2**21
_UPDATES_PER_HISTORY = 2**16


class _Job(NamedTuple):
    process: Process
    programs: Programs
    seed: int
    burn_in_steps: int
    steps: int
    save_every: int | None
    accumulation: Accumulation | None

    @property
    def samples(self) -> int:
        return 1 if self.save_every is None else self.steps // self.save_every + 1


def simulate_diffusion(
    model: OrnsteinUhlenbeck | Langevin, request: Request, start: Any, scheme: str, grid: Any, histogram: Any
) -> Simulation:
    """Paths of a linear or a Langevin model."""
    dt, paths = request.dt, request.paths
    if dt is None:
        raise ModelError("this model needs a time step; give dt, well below its fastest time scale")
    steps, burn_in_steps = _step_counts(request, dt)
    process = process_for(model, scheme, dt, grid, start_dimension(start))
    histogram = checked_grid(histogram, "histogram", process.dimension)
    save_every = request.save_every and min(request.save_every, steps + 1)
    job = _Job(process, Programs(process), request.seed, burn_in_steps, steps, save_every, None)
    if request.workers is None and request.executor is None and process.calls_python:
        request = request._replace(workers=1)  # users' functions need not be safe in threads
    require_memory(
        (9.0 if request.executor is None else 17.0)
        * min(paths, 10**280)
        * (job.samples + 3)
        * process.dimension,
        f"storing {paths:,} paths of {job.samples:,} samples",
        "raise save_every, lower paths, or keep only statistics with save_every=None",
    )
    starts = start_points(process, start, paths, request.seed)
    _check_model_at(process, starts)
    stability.require_stable_steps(process, burn_in_steps + steps)
    accumulation = _accumulation(process, request, steps, starts, histogram) if request.accumulate else None
    job = job._replace(accumulation=accumulation)

    positions, ends = np.empty((paths, job.samples, process.dimension)), np.empty(starts.shape)
    sums = accumulation and accumulation.empty_sums(accumulation.batching.groups)

    def arguments() -> Iterator[tuple[range, tuple[Any, ...]]]:
        for block in blocks_of(paths, _block_size(process, paths)):
            rows = slice(block.start, block.stop)
            yield block, (job, starts[rows].copy(), positions[rows] if request.executor is None else None)

    def collect(block: range, outcome: tuple[Floats, Floats, Sums | None]) -> None:
        record, ends[block.start : block.stop], block_sums = outcome
        if request.executor is not None:
            positions[block.start : block.stop] = record
        if accumulation and sums and block_sums:
            first = accumulation.batching.groups_of(block)[0]
            for total, part in zip(sums, block_sums, strict=True):
                total[:, first : first + part.shape[1]] += part

    run_blocks(request, _run_block, arguments(), collect)
    _check_model_at(process, ends)
    stability.check_resolution(process, ends)
    return Simulation(
        dt * (np.array([steps], float) if save_every is None else np.arange(0.0, steps + 1, save_every)),
        read_only(positions),
        process.dynamics.scope.variables,
        tuple(float(period) or None for period in process.periods),
        scheme=process.scheme,
        seed=request.seed,
        statistics=statistics_from(sums, process, accumulation, steps) if sums and accumulation else None,
    )


def _step_counts(request: Request, dt: float) -> tuple[int, int]:
    if (request.duration + request.burn_in) / dt > _MOST_STEPS:
        raise ModelError(
            f"this is more than {_MOST_STEPS:.0e} steps; raise dt, or lower duration and burn_in"
        )
    steps = math.floor(request.duration / dt * (1 + 1e-14) + 1e-6)
    if steps == 0:
        raise ModelError(f"dt = {dt:g} is longer than duration = {request.duration:g}; lower dt")
    return steps, math.ceil(request.burn_in / dt - 1e-6)


def _block_size(process: Process, paths: int) -> int:
    """Enough paths to fill vector registers, or to repay a call to NumPy. No worker count enters."""
    if process.calls_python:
        return 4096
    return 8 * max(4, min(paths // 128, 32), min(paths // 2048, 128))


def _check_model_at(process: Process, points: Floats) -> None:
    """The kernels check nothing, so values that are not finite, or not a covariance, are refused here."""
    if isinstance(process.dynamics, Dynamics):
        process.dynamics.drift(points[:4096])
        process.dynamics.diffusion(points[:256])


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
) -> tuple[Floats, Floats, Sums | None]:
    """The block's samples, written to `record` if it is given, its final points and its sums."""
    process, every = job.process, job.save_every
    walker = Walker(process, job.programs, block, starts, job.seed)
    walker.time = -job.burn_in_steps * process.dt
    record = np.empty((len(block), job.samples, process.dimension)) if record is None else record

    def stretches(begin: int, end: int, updates: int) -> Iterator[tuple[int, int]]:
        length = min(max(8, updates // starts.size), 256 if process.calls_python else 2**15)
        for elapsed in range(begin, end, length):
            yield elapsed, (count := min(length, end - elapsed))
            report(len(block) * count / (job.burn_in_steps + job.steps))

    for _, count in stretches(0, job.burn_in_steps, _UPDATES_PER_STRETCH):
        walker.advance(count)
    walker.time = 0.0
    record[:, 0] = walker.points
    tally = None if job.accumulation is None else Tally(process, job.accumulation, block, starts)
    if job.accumulation is None or tally is None:
        for elapsed, count in stretches(0, job.steps, _UPDATES_PER_STRETCH):
            walker.advance(count, record, elapsed, every or job.steps + 1)
    else:
        latest = np.repeat(record[:, :1], 2, axis=1)
        for time_slice, (begin, end) in enumerate(pairwise(job.accumulation.batching.cuts(job.steps))):
            for elapsed, count in stretches(begin, end, _UPDATES_PER_HISTORY):
                history = np.empty((len(block), count + 2, process.dimension))
                history[:, :2] = latest
                walker.advance(count, history, 1, 1)
                tally.add(history, time_slice, is_fresh=elapsed == 0)
                latest = history[:, -2:]
                if every is not None:
                    saved = slice(elapsed // every + 1, (elapsed + count) // every + 1)
                    record[:, saved] = history[:, 1 + every - elapsed % every :: every]
    if every is None:
        record[:, 0] = walker.points
    return record, walker.points.copy(), tally.sums if tally else None
