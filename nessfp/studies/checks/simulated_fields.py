"""Simulation as a route for linear and Langevin models.

It runs twice, the second time with longer steps, so that the bias of the time step is measured too.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nessfp.continuum import Grid
from nessfp.continuum.domain_model import DomainModel
from nessfp.continuum.driven.transient import GoneInOneCycle
from nessfp.continuum.fields.resampling import inside_of
from nessfp.errors import ConvergenceError, ModelError
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.gaussian.inverse import force_for
from nessfp.sampling import FieldStatistics, simulate
from nessfp.sampling.diffusion.bias import unmeasured_bias
from nessfp.studies.checks.evidence import Evidence, Reading, Readings
from nessfp.studies.checks.grid_routes import GridAnswers
from nessfp.studies.checks.matrix_routes import gaussian_one_way_sizes, gaussian_readings, spreads_of
from nessfp.studies.checks.result import SampledState
from nessfp.studies.checks.route_errors import SAFETY
from nessfp.studies.checks.sampling_error import planned_burn_in, sampled_reading
from nessfp.support.arrays import Floats
from nessfp.support.caught_warnings import caught_warnings
from nessfp.support.doubts import unjudged

Batches = dict[str, Floats]

_PATHS = 512
_STEPS = 30_000
_STEP_TIMES_RATE = 0.025
_LONGER_STEP = 4
_MOST_DIMENSIONS = 16
# By dimension: the bins per axis that are compared, and the parts of each that a figure gets.
_BINS = {1: (12, 6), 2: (6, 5), 3: (3, 4), 4: (2, 4)}
_UNBINNED_MASS = 5e-4


def simulate_linear(evidence: Evidence, model: OrnsteinUhlenbeck, seed: int) -> None:
    """Compare the sampled mean, C, A and entropy production with the exact ones."""
    if model.dimension > _MOST_DIMENSIONS:
        evidence.skip("simulation", f"{model.dimension} variables would take too long; use nf.simulate")
        return
    exact = model.steady_state()
    spreads = spreads_of(exact)
    units = np.outer(spreads, spreads)

    def batches_of(statistics: FieldStatistics) -> Batches:
        shifts = (statistics.mean.batches - exact.mean) / spreads
        moments = np.concatenate([statistics.covariance.batches / units, shifts[:, None]], axis=1)
        return {"probability": moments, "current": statistics.circulation.batches / units}

    fastest_rate = float(np.linalg.norm(model.force * spreads / spreads[:, None], 2))
    relaxation_time = 1 / np.linalg.eigvals(model.force).real.min()
    outcome = _run(evidence, model, fastest_rate, relaxation_time, batches_of, start=exact, seed=seed)
    if outcome is None:
        return
    statistics, sampled, description, may_confirm = outcome
    covariance = statistics.covariance.value
    force = force_for(covariance, statistics.circulation.value, model.noise)
    observed = dataclasses.replace(exact, covariance=covariance, mean=statistics.mean.value, force=force)
    evidence.add_route("simulation", description, observed, sampled)
    answers = {"exact": gaussian_readings(exact, exact), "simulation": sampled}
    evidence.compare(answers, gaussian_one_way_sizes(exact), may_confirm=may_confirm)


def simulate_on_grid(evidence: Evidence, model: DomainModel, answers: GridAnswers, seed: int) -> None:
    """Compare histograms of P* and K*, and the entropy production, with each route on the domain."""
    reference, measure = answers.reference, answers.measure
    if not isinstance(reference.grid, Grid) or reference.grid.dimension not in _BINS:
        evidence.skip("simulation", "it needs the walls of a grid, in at most four dimensions")
        return
    dimension = reference.grid.dimension
    count, parts = _BINS[dimension]
    histogram = Grid(
        _occupied_box(reference), count * parts, reference.grid.periodic, stretch=reference.grid.stretch
    )
    volumes = np.expand_dims(histogram.cell_volume, -1)

    def pooled(values: Floats) -> Floats:
        split = values.reshape(len(values), *(count, parts) * dimension, -1)
        return split.sum(axis=tuple(range(2, 2 * dimension + 1, 2))).reshape(
            len(values), count**dimension, -1
        )

    def batches_of(statistics: FieldStatistics) -> Batches:
        assert statistics.density is not None and statistics.current is not None
        return {
            "probability": pooled(statistics.density.batches * histogram.cell_volume),
            "current": pooled(statistics.current.batches * volumes) / measure.lengths,
        }

    rates = _fastest_rate(model, answers), _relaxation_time(model, reference.grid)
    options: dict[str, Any] = {
        "start": reference,
        "seed": seed,
        "grid": reference.grid,
        "histogram": histogram,
    }
    if (outcome := _run(evidence, model, *rates, batches_of, **options)) is None:
        return
    statistics, sampled, description, may_confirm = outcome
    assert statistics.density is not None and statistics.current is not None
    observed = SampledState(
        histogram, reference.variables, statistics.density.value, statistics.current.value
    )
    evidence.add_route("simulation", description, observed, sampled)
    cells, bins = answers.domain._even, histogram._even
    binning = _binning(cells, bins.bounds, count)
    for name, readings in answers.readings.items():
        binned = {}
        for quantity in ("probability", "current"):
            values, error = readings[quantity].values, readings[quantity].error
            binned[quantity] = Reading(binning(values), error + _binning_error(values, cells, bins, count))
        evidence.compare(
            {name: readings | binned, "simulation": sampled}, measure.one_way, may_confirm=may_confirm
        )


def _run(
    evidence: Evidence,
    model: Any,
    fastest_rate: float,
    relaxation_time: float,
    batches_of: Callable[[FieldStatistics], Batches],
    **options: Any,
) -> tuple[FieldStatistics, Readings, str, bool] | None:
    dt, steps, paths = _STEP_TIMES_RATE / fastest_rate, _STEPS, _PATHS
    if (
        layers := getattr(model, "_layers", None)
    ) is not None:  # each step costs about as much for many paths
        steps, paths = _STEPS // 4, 2 * _PATHS
    if layers and layers.period:  # whole cycles, with an edge of a step at each quarter
        per_cycle = 4 * _LONGER_STEP * math.ceil(layers.period / dt / (4 * _LONGER_STEP))
        if per_cycle > 4 * _STEPS:
            evidence.skip("simulation", f"one cycle would take {per_cycle:,} steps; use nf.simulate")
            return None
        dt, steps = layers.period / per_cycle, per_cycle * max(steps // per_cycle, 1)
    burn_in, may_confirm = planned_burn_in(evidence, relaxation_time, steps * dt)
    burn_in = _LONGER_STEP * dt * math.ceil(burn_in / (_LONGER_STEP * dt))
    runs = []
    for step in (dt, _LONGER_STEP * dt):
        try:
            with caught_warnings(), unmeasured_bias():  # the tolerance allows for the time step
                run = simulate(
                    model, steps * dt, step, paths=paths, save_every=None, burn_in=burn_in, **options
                )
        except (ModelError, ConvergenceError) as obstacle:
            evidence.skip("simulation", obstacle)
            return None
        statistics = run.statistics
        assert isinstance(statistics, FieldStatistics)
        batches = batches_of(statistics)
        if statistics.entropy_production is not None and np.isfinite(statistics.entropy_production.value):
            batches["entropy_production"] = statistics.entropy_production.batches
        runs.append((statistics, batches))
    (statistics, fine), (_, coarse) = runs
    readings = {}
    for quantity in fine.keys() & coarse.keys():
        change = np.abs(fine[quantity].mean(axis=0) - coarse[quantity].mean(axis=0)).sum()
        readings[quantity] = sampled_reading(fine[quantity], SAFETY * change / (_LONGER_STEP - 1))
    if statistics.entropy_production is None:
        evidence.notes += [f"simulation: {note}" for note in statistics.notes if "entropy" in note]
    return statistics, readings, f"{paths} paths, {steps:,} steps of {dt:.2g}", may_confirm


def _occupied_box(state: Any) -> Floats:
    """The bounds, drawn in past the far tails."""
    grid, masses = state.grid, np.abs(state.density) * state.grid.cell_volume
    box = np.array(grid.bounds)
    for axis in np.flatnonzero(np.logical_not(grid.periodic)):
        below = (
            np.cumsum(np.moveaxis(masses, axis, 0).reshape(grid.shape[axis], -1).sum(axis=1)) / masses.sum()
        )
        first, last = np.searchsorted(below, [_UNBINNED_MASS, 1 - _UNBINNED_MASS])
        box[axis] = grid.edges[axis][[first, last + 1]]
    return box


def _binning(domain: Any, box: Floats, count: int) -> Callable[[Floats], Floats]:
    """Sums values at the cells into `count` bins per axis, sharing out the cells that straddle."""
    points = domain.points.reshape(-1, domain.dimension)
    widths = np.asarray(domain.cell_volume)[..., None] ** (1 / domain.dimension)
    widths = np.broadcast_to(domain.spacing if isinstance(domain, Grid) else widths, points.shape)
    shares = np.ones((len(points), 1))
    for axis, (low, high) in enumerate(box):
        edges = np.linspace(low, high, count + 1)
        below = np.clip((edges - points[:, axis, None]) / widths[:, axis, None] + 0.5, 0, 1)
        if not isinstance(domain, Grid):  # a mesh's cells stay inside its walls
            below[:, edges <= domain.bounds[axis, 0]], below[:, edges >= domain.bounds[axis, 1]] = 0, 1
        shares = (shares[:, :, None] * np.diff(below)[:, None]).reshape(len(points), -1)
    return lambda values: shares.T @ values.reshape(len(points), -1)


def _binning_error(values: Floats, domain: Any, histogram: Grid, count: int) -> float:
    """Values at cell centres are not cell averages, and vary within the cells that a bin's edge cuts."""
    if not isinstance(domain, Grid):
        return 0.0
    cut_shares = count * domain.spacing / np.ptp(histogram.bounds, axis=1)
    return sum(
        np.abs(np.diff(values, 2, axis)).sum() / 12 + share * np.abs(np.diff(values, 1, axis)).sum() / 4
        for axis, share in enumerate(cut_shares)
    )


def _fastest_rate(model: DomainModel, answers: GridAnswers) -> float:
    """The typical gradient of the drift, and the rates of crossing the density's width."""
    grid, lengths = answers.reference.grid, answers.measure.lengths
    assert isinstance(grid, Grid)
    inside = inside_of(grid)
    points, drift = grid.points[inside], np.full((*grid.shape, grid.dimension), np.nan)
    masses = np.abs(answers.reference.density) * grid.cell_volume
    masses, rates = masses / masses.sum(), [answers.measure.one_way["current"] / grid.dimension]
    for dynamics in model._sampled_dynamics(grid):
        drift[inside] = dynamics.drift(points) / lengths
        squared_slopes = sum(
            np.nan_to_num(np.gradient(drift, centres / lengths[axis], axis=axis) ** 2).sum(axis=-1)
            for axis, centres in enumerate(grid.axes)
        )
        rates.append(math.sqrt(np.sum(squared_slopes * masses)))
    if (layers := model._layers) is not None:
        rates += [2 * math.pi / (layers.period or math.inf), *(layers.leaving_rates(points) @ masses[inside])]
    return max(rates)


def _relaxation_time(model: DomainModel, grid: Grid) -> float:
    cells = {1: 256, 2: 48, 3: 14, 4: 7}[grid.dimension]
    try:
        with caught_warnings(), unjudged():  # a rough value will do
            rough = grid.with_shape(np.minimum(grid.shape, cells))
            slowest_rate = -model.eigenvalues(2, rough, method="chain")[1].real
    except GoneInOneCycle:
        return (model.drive_period or 0) / 20
    except (ModelError, ConvergenceError):
        return math.inf
    return 1 / slowest_rate if slowest_rate > 0 else math.inf
