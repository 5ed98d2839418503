"""Plan and gather an ensemble of paths with a drive, modes or resets."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum import Grid, Langevin, Switching
from nessfp.continuum.driven.layers import Layers
from nessfp.continuum.driven.parts import Layered
from nessfp.continuum.driven.stack import local_balance
from nessfp.errors import ModelError, warn_accuracy, withheld_warnings
from nessfp.sampling.batches import batching_for
from nessfp.sampling.blocks import Report, Request, Start, blocks_of, run_blocks
from nessfp.sampling.diffusion import stability
from nessfp.sampling.diffusion.averages import Accumulation, Tally, statistics_from
from nessfp.sampling.diffusion.ensemble import judged_statistics, planned, simulate_diffusion, some_points
from nessfp.sampling.diffusion.entropy import UNDEFINED
from nessfp.sampling.diffusion.process import Process, checked_grid
from nessfp.sampling.diffusion.runs import Run, Schedule
from nessfp.sampling.diffusion.starts import start_points
from nessfp.sampling.driven.processes import frozen_process, mode_process
from nessfp.sampling.driven.walkers import LayeredWalker
from nessfp.sampling.kernels.tally import Sums
from nessfp.sampling.results import Simulation, SwitchingSimulation
from nessfp.support.arrays import Floats, read_only
from nessfp.support.doubts import unjudged
from nessfp.support.names import one_of

_BLOCK_SIZE = 2048
_UPDATES_PER_STRETCH = 2**15
_FEWEST_STEPS_PER_CYCLE = 8
_IRREVERSIBLE = "entropy production is undefined: the paths made jumps that are never reversed"


class _Job(NamedTuple):
    layers: Layers
    frozen: Process
    processes: list[Process]
    seed: int
    schedule: Schedule
    accumulation: Accumulation | None


def simulate_layers(
    model: Langevin | Switching,
    request: Request,
    start: Start,
    scheme: str,
    grid: Grid | None,
    histogram: Grid | None,
) -> Simulation:
    """Paths of a Langevin or a switching model. The drive reads the times of the result."""
    if (layers := model._layers) is None:
        assert isinstance(model, Langevin)
        return simulate_diffusion(model, request, start, scheme, grid, histogram)
    dimension = len(model.variables)
    dt, schedule = planned(request, dimension + 1)
    scheme = one_of("scheme", scheme, ("auto", "euler", "platen")).replace("auto", "platen")
    grid = checked_grid(model.grid if grid is None else grid, "grid", dimension)
    histogram = checked_grid(histogram, "histogram", dimension)
    if layers.period and dt * _FEWEST_STEPS_PER_CYCLE > layers.period:
        warn_accuracy(
            f"dt = {dt:g} is too long to follow a drive of period {layers.period:g}; lower it well below that"
        )
    frozen = frozen_process(model, model._posed(grid), scheme, dt, grid)
    for mode in layers.modes:
        if mode.reset_to is not None:
            try:
                start_points(frozen, mode.reset_to, 1, 0)
            except ModelError:
                raise ModelError(
                    f"reset_to, {mode.reset_to.tolist()}, lies outside the domain; correct it"
                ) from None
    starts = _starts(model, layers, frozen, start, request, -schedule.burn_in_steps * dt)
    seen = some_points(starts[:, :-1])
    processes = [mode_process(model, mode, layers.period, scheme, dt, grid, seen) for mode in layers.modes]
    if request.workers is None and request.executor is None:
        request = request._replace(
            workers=1
        )  # each step returns to Python, which threads would only queue for
    run_layers = partial(_run, layers, processes)
    with withheld_warnings() as doubts:
        run = run_layers(frozen, request, schedule, starts, histogram)
        for dynamics in layers.samples(3):
            stability.check_resolution(frozen_process(model, dynamics, scheme, dt, grid), run.ends)
    for doubt in dict.fromkeys(doubts):
        warn_accuracy(doubt)
    statistics = run.statistics
    if statistics and not doubts:
        statistics = judged_statistics(statistics, frozen, request, schedule, starts, run_layers)
    periods = tuple(float(period) or None for period in frozen.periods)
    paths = schedule.times(dt), read_only(run.positions[..., :-1].copy()), model.variables, periods
    shared: dict[str, Any] = {"scheme": scheme, "seed": request.seed, "statistics": statistics}
    if not layers.labels:
        return Simulation(*paths, **shared)
    return SwitchingSimulation(
        *paths, labels=layers.labels, modes=read_only(run.positions[..., -1].astype(int)), **shared
    )


def _starts(
    model: Any, layers: Layers, frozen: Process, start: Start, request: Request, time: float
) -> Floats:
    """A point for each path, and then the number of its mode."""
    paths, random = request.paths, np.random.default_rng([request.seed, 3])
    if start is None:
        start = next((mode.reset_to for mode in layers.modes if mode.reset_to is not None), None)
    with unjudged():
        if isinstance(start, Layered) and start.drive_period:
            start = start.at_time(time)
        if isinstance(start, Layered) and start.labels and start.labels == layers.labels:
            shares = np.maximum(start._shares, 0)
            modes, points = (
                random.choice(len(shares), paths, p=shares / shares.sum()),
                np.empty((paths, frozen.dimension)),
            )
            for mode in np.unique(modes).tolist():
                points[modes == mode] = start_points(frozen, start[layers.labels[mode]], paths, request.seed)[
                    modes == mode
                ]
            return np.column_stack([points, modes])
    with withheld_warnings():  # what holds one mode still need not hold the others
        points = start_points(frozen, start, paths, request.seed)
    if model._start_mode is not None:
        return np.column_stack([points, np.full(paths, model._start_mode)])
    shares = local_balance(layers.switch_rates(points, time % (layers.period or 1)))
    return np.column_stack([points, (shares.cumsum(axis=0)[:-1] < random.random(paths)).sum(axis=0)])


def _run(
    layers: Layers,
    processes: list[Process],
    frozen: Process,
    request: Request,
    schedule: Schedule,
    starts: Floats,
    histogram: Grid | None,
) -> Run:
    """The last column of the positions is the mode. `frozen` gives the time step."""
    accumulation = None
    if request.accumulate:
        batching = batching_for(
            request.paths, schedule.steps, histogram.size * starts.shape[1] if histogram else 0
        )
        accumulation = Accumulation(batching, histogram, starts[:, :-1].mean(axis=0), 0.0)
    processes = [each._replace(dt=frozen.dt) for each in processes]
    job = _Job(layers, frozen, processes, request.seed, schedule, accumulation)
    positions = np.empty((request.paths, schedule.samples, starts.shape[1]))
    sums, notes = accumulation and accumulation.empty_sums(accumulation.batching.groups), set()

    def collect(block: range, outcome: tuple[Floats, Sums | None, str | None]) -> None:
        positions[block.start : block.stop], block_sums, note = outcome
        notes.add(note)
        if accumulation and sums and block_sums:
            accumulation.gather(sums, block, block_sums)

    blocks = blocks_of(request.paths, _BLOCK_SIZE)
    run_blocks(
        request,
        _run_block,
        ((block, (job, starts[block.start : block.stop].copy())) for block in blocks),
        collect,
    )
    statistics = (
        statistics_from(sums, frozen, accumulation, schedule.steps) if sums and accumulation else None
    )
    if statistics and UNDEFINED not in notes:
        statistics = replace(
            statistics, notes=tuple(_IRREVERSIBLE if note == UNDEFINED else note for note in statistics.notes)
        )
    return Run(positions, positions[:, -1, :-1], statistics, np.zeros(frozen.dimension, bool))


def _run_block(
    block: range, job: _Job, starts: Floats, report: Report
) -> tuple[Floats, Sums | None, str | None]:
    (burn_in_steps, steps, every), accumulation = job.schedule, job.accumulation
    walker = LayeredWalker(job.layers, job.processes, block, starts, job.seed)
    length = int(np.clip(_UPDATES_PER_STRETCH // starts.size, 4, 256))

    def stretches(begin: int, end: int, is_tallied: bool) -> Any:
        for elapsed in range(begin, end, length):
            yield elapsed, walker.advance(count := min(length, end - elapsed), is_tallied)
            report(len(block) * count / (burn_in_steps + steps))

    walker.time = -burn_in_steps * job.frozen.dt
    for _ in stretches(0, burn_in_steps, False):
        pass
    record = np.empty((len(block), job.schedule.samples, starts.shape[1]))
    record[:, 0], walker.time = np.column_stack([walker.points, walker.modes]), 0.0
    tally = accumulation and Tally(job.frozen, accumulation, block, starts[:, :-1], counts_heat=False)
    latest, rings = (
        np.repeat(np.stack([walker.points, walker.impulses])[:, :, None], 2, axis=2),
        job.frozen.periodic,
    )
    for time_slice, (begin, end) in enumerate(
        pairwise(accumulation.batching.cuts(steps) if accumulation else (0, steps))
    ):
        travelled = np.zeros_like(walker.points)
        for elapsed, stretch in stretches(begin, end, tally is not None):
            if every is not None:
                kept = np.s_[:, (-elapsed - 1) % every :: every]
                saved = slice(elapsed // every + 1, (elapsed + stretch.modes.shape[1]) // every + 1)
                record[:, saved, :-1], record[:, saved, -1] = stretch.positions[kept], stretch.modes[kept]
            if tally:
                both = np.concatenate([latest, [stretch.positions, stretch.impulses]], axis=2)
                tally.add(both[0], both[1], stretch.heat, time_slice, is_fresh=elapsed == 0)
                latest, travelled = both[:, :, -2:], travelled + stretch.travelled
        for axis in np.flatnonzero(rings) if tally else ():  # a reset goes round a ring neither way
            tally.sums.displacements[time_slice, :, axis] = np.bincount(tally.groups, travelled[:, axis])  # type: ignore[union-attr]
    if every is None:
        record[:, 0] = np.column_stack([walker.points, walker.modes])
    is_defined = all(each.is_defined for each in walker.dissipations)
    if tally and (walker.has_reset or not is_defined):
        tally.sums.entropy[:] = np.nan
    return record, tally.sums if tally else None, None if is_defined else UNDEFINED
