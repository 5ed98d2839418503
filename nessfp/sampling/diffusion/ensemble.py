"""Plan an ensemble of continuous paths, find what stands in their way, and judge the result."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from nessfp.continuum import Grid, Langevin
from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ModelError, warn_accuracy, withheld_warnings
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.sampling.blocks import Request, Start
from nessfp.sampling.diffusion import stability
from nessfp.sampling.diffusion.bias import step_doubt
from nessfp.sampling.diffusion.edges import edges_around, last_defined
from nessfp.sampling.diffusion.interfaces import interfaces_between, interfaces_of
from nessfp.sampling.diffusion.process import Process, checked_grid, process_for
from nessfp.sampling.diffusion.runs import Run, Schedule, run_paths
from nessfp.sampling.diffusion.starts import start_dimension, start_points
from nessfp.sampling.diffusion.walls import warn_of_unmarked_velocities
from nessfp.sampling.results import FieldStatistics, Simulation
from nessfp.support.arrays import Floats, read_only
from nessfp.support.memory import require_memory

_MOST_STEPS = 10**15
_PROBED_POINTS = 256
_FEWEST_COARSE_STEPS = 4
_FEWEST_COARSE_PATHS = 64


def simulate_diffusion(
    model: OrnsteinUhlenbeck | Langevin,
    request: Request,
    start: Start,
    scheme: str,
    grid: Grid | None,
    histogram: Grid | None,
) -> Simulation:
    """Paths of a linear or a Langevin model."""
    dt, paths = _time_step(request), request.paths
    process = process_for(model, scheme, dt, grid, start_dimension(start))
    histogram = checked_grid(histogram, "histogram", process.dimension)
    schedule = planned(request, process.dimension)[1]
    if request.workers is None and request.executor is None and process.calls_python:
        request = request._replace(workers=1)  # users' functions need not be safe in threads
    starts = start_points(process, start, paths, request.seed)
    _check_model_at(process, starts)
    process, run, doubts = _run_among_barriers(process, request, schedule, starts, histogram)
    with withheld_warnings() as coarse_steps:
        stability.check_resolution(process, run.ends)
    for doubt in doubts + coarse_steps:
        warn_accuracy(doubt)
    warn_of_unmarked_velocities(process, starts, run.met_walls)
    statistics = run.statistics
    if statistics and not (doubts or coarse_steps) and process.scheme != "exact":
        statistics = judged_statistics(statistics, process, request, schedule, starts)
    return Simulation(
        schedule.times(dt),
        read_only(run.positions),
        process.dynamics.scope.variables,
        tuple(float(period) or None for period in process.periods),
        scheme=process.scheme,
        seed=request.seed,
        statistics=statistics,
    )


def _time_step(request: Request) -> float:
    if request.dt is None:
        raise ModelError("this model needs a time step; give dt, well below its fastest time scale")
    return request.dt


def planned(request: Request, columns: int) -> tuple[float, Schedule]:
    """The time step and the steps, if there is room for samples of so many numbers."""
    dt, paths = _time_step(request), request.paths
    steps, burn_in_steps = _step_counts(request, dt)
    schedule = Schedule(burn_in_steps, steps, request.save_every and min(request.save_every, steps + 1))
    require_memory(
        (9.0 if request.executor is None else 17.0) * min(paths, 10**280) * (schedule.samples + 3) * columns,
        f"storing {paths:,} paths of {schedule.samples:,} samples",
        "raise save_every, lower paths, or keep only statistics with save_every=None",
    )
    return dt, schedule


def _run_among_barriers(
    process: Process, request: Request, schedule: Schedule, starts: Floats, histogram: Grid | None
) -> tuple[Process, Run, list[str]]:
    """Run, and start again if the paths meet an edge or an interface that was hidden from their starts."""
    dynamics, dt = process.dynamics, process.dt
    if isinstance(dynamics, Dynamics):
        box = dynamics, process.bounds, process.periodic
        edges = edges_around(*box, starts, dt, ())
        process = process._replace(edges=edges, interfaces=interfaces_of(*box, starts[0], dt))
    while True:
        try:
            with withheld_warnings() as doubts:
                run = run_paths(process, request, schedule, starts, histogram)
        except stability.LostPathError as lost:
            path, _, last_point = lost.args
            if not (widened := _with_edges_near(process, starts[path], last_point)):
                raise stability.blow_up(process, *lost.args) from None
            process = widened
            continue
        if isinstance(dynamics, Dynamics) and dynamics.noise_trees is None:
            visited = np.concatenate([starts[:1], some_points(run.positions.reshape(-1, process.dimension))])
            levels, unfitted = interfaces_between(dynamics, visited[:-1], visited[1:], dt, process.interfaces)
            if unfitted is not None:
                doubts.append(
                    f"the noise jumps at {dynamics.scope.place(unfitted)}, on a surface that could not be "
                    "traced, so the paths cross it wrongly; give the noise as formulas, with where()"
                )
            elif len(levels) > len(process.interfaces):
                process = process._replace(interfaces=levels)
                continue
        _check_model_at(process, run.ends)
        return process, run, doubts


def _with_edges_near(process: Process, start: Floats, point: Floats) -> Process | None:
    if not isinstance(dynamics := process.dynamics, Dynamics) or len(process.edges) > 8 * process.dimension:
        return None
    base = last_defined(dynamics, start, point)[None]
    edges = edges_around(dynamics, process.bounds, process.periodic, base, process.dt, process.edges)
    return process._replace(edges=edges) if len(edges) > len(process.edges) else None


def some_points(points: Floats) -> Floats:
    return points[np.random.default_rng(0).integers(len(points), size=_PROBED_POINTS)]


def judged_statistics(
    statistics: FieldStatistics,
    process: Process,
    request: Request,
    schedule: Schedule,
    starts: Floats,
    run: Callable[..., Run] = run_paths,
) -> FieldStatistics:
    """Warn, and add a note, if the time step biases an average beyond its standard error."""

    def rerun(factor: float, share: float) -> tuple[float, FieldStatistics] | None:
        steps = round(schedule.steps / factor)
        if factor > 1 and steps < _FEWEST_COARSE_STEPS:
            return None
        count = min(len(starts), max(round(share * len(starts)), _FEWEST_COARSE_PATHS))
        chosen = np.random.default_rng(request.seed).choice(len(starts), count, replace=False)
        multiple = schedule.steps / steps
        try:
            with withheld_warnings():
                found = run(
                    process._replace(dt=process.dt * multiple),
                    request._replace(paths=count, seed=request.seed + (round(2 * factor) << 64)),
                    Schedule(round(schedule.burn_in_steps / multiple), steps, None),
                    starts[np.sort(chosen)],
                    statistics.grid,
                ).statistics
        except Exception:  # longer steps may blow up, or go where a callable raises
            return None
        return (multiple, found) if found else None

    order = 2 if process.scheme == "platen" and not process.interfaces else 1
    doubt = step_doubt(statistics, rerun, process.dt, order, process.dynamics.scope.variables)
    if doubt is None:
        return statistics
    warn_accuracy(doubt)
    return dataclasses.replace(statistics, notes=(*statistics.notes, doubt))


def _step_counts(request: Request, dt: float) -> tuple[int, int]:
    if (request.duration + request.burn_in) / dt > _MOST_STEPS:
        raise ModelError(
            f"this is more than {_MOST_STEPS:.0e} steps; raise dt, or lower duration and burn_in"
        )
    steps = math.floor(request.duration / dt * (1 + 1e-14) + 1e-6)
    if steps == 0:
        raise ModelError(f"dt = {dt:g} is longer than duration = {request.duration:g}; lower dt")
    return steps, math.ceil(request.burn_in / dt - 1e-6)


def _check_model_at(process: Process, points: Floats) -> None:
    """The kernels check nothing, so values that are not finite, or not a covariance, are refused here."""
    if isinstance(process.dynamics, Dynamics):
        process.dynamics.drift(points[:4096])
        process.dynamics.diffusion(points[:256])
