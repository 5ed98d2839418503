"""The spectral route for driven problems: larger bases and finer panels, until the last three agree."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from nessfp.continuum.box.draft import clipped
from nessfp.continuum.box.walls import Walls
from nessfp.continuum.domains import Grid
from nessfp.continuum.driven.cycles import time_tolerance
from nessfp.continuum.driven.layers import LayeredProblem
from nessfp.continuum.driven.spectral_layers import Level, solve_level
from nessfp.continuum.driven.spectral_state import SpectralDrivenState, Strata, series_of
from nessfp.continuum.driven.steady import UNEVEN_NOTE, has_uneven_rates, switch_dissipation
from nessfp.continuum.fields.results import FieldModes
from nessfp.continuum.spectral import sampling
from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.expansion import Expansion, remaining_error
from nessfp.continuum.spectral.growth import Growth
from nessfp.continuum.spectral.products import rough_operation
from nessfp.continuum.spectral.refusal import TOO_SLOW, Refusal
from nessfp.continuum.spectral.route import SpectralRoute, guarded, reported, walls_of
from nessfp.continuum.spectral.series import Series
from nessfp.continuum.spectral.survey import UNCONFINED
from nessfp.errors import ConvergenceError, ModelError
from nessfp.formulas.parser import parse
from nessfp.formulas.scope import checked_scope
from nessfp.support.arrays import Floats

_AIMS = {1: 1e-8, 2: 1e-6, 3: 1e-4}  # without rtol, by the number of variables
_ROUGHEST, _SLOWEST_RATIO, _LONGEST, _MOST_LEVELS = 0.02, 0.8, 30, 14


class LayeredSpectralRoute(SpectralRoute):
    """Each problem that it is given is a `LayeredProblem`."""

    def solve(self, problem: Any, fineness: float = 1.0) -> SpectralDrivenState:
        return _witness(problem)

    def steady_state(self, problem: Any, rtol: float | None) -> Any:
        return reported(*solved(problem, rtol), rtol)

    def modes(self, problem: Any, count: int, absorbing: Any, rtol: float | None) -> FieldModes:
        raise ModelError(
            f"the spectral route gives no modes with {problem.layers.cause}; use method='fipy' or 'chain'"
        )


@lru_cache(maxsize=1)
def _witness(problem: LayeredProblem) -> SpectralDrivenState:
    return solved(problem, None)[0]


def solved(problem: LayeredProblem, rtol: float | None) -> tuple[SpectralDrivenState, float]:
    """The state and its relative error."""
    walls, layers = _walls(problem), problem.layers
    aim = rtol or _AIMS[len(layers.variables)]
    with guarded():
        growths = _growths(problem, walls, aim)
        undefined = _why_undefined(problem, growths[0])
        levels, series, error = _converged(problem, growths, walls, aim, undefined is None)
    series = replace(series, notes=(*walls.notes, *filter(None, [undefined])), odd=problem.odd)
    grid = problem.domain or sampling.covering_grid(_widest(levels[-1].strata), walls.bounds, walls.periodic)
    assert isinstance(grid, Grid)
    dissipation = None if undefined else _dissipation(levels[-1], grid)
    strata, parameters = tuple(level.strata for level in levels), tuple(layers.parameters.items())
    return SpectralDrivenState(
        grid, layers.variables, parameters, series, strata, dissipation, layers.labels
    ), error


def _walls(problem: LayeredProblem) -> Walls:
    """Those of all layers, unless a look shows that no series will do. A drive may jump in time."""
    layers = problem.layers
    if any(mode.reset_rate for mode in layers.modes):
        raise Refusal("the density has a cusp where it is reset")
    if layers.has_noiseless_mode:
        raise Refusal("a mode has no noise, so its density can be singular")
    if len(layers.variables) > (2 if layers.period else 3):
        raise Refusal(f"it has too many variables for {layers.cause}")
    scope = checked_scope(layers.variables, layers.parameters_at(0.0))
    for text in (rate.spec for *_, rate in layers.switches if isinstance(rate.spec, str)):
        if operation := rough_operation(parse(text, scope)):
            raise Refusal(f"a rate uses '{operation}', which can make a kink or a jump")
    first, *others = (walls_of(problem.plain(dynamics)) for dynamics in layers.samples(2))
    for other in others:
        first = first._replace(bounds=clipped(other.bounds, first.bounds))
    return first


def _growths(problem: LayeredProblem, walls: Walls, aim: float) -> list[Growth]:
    """One for each sample of the layers that confines its paths. The first and widest makes the bases."""
    growths, refusal = [], Refusal(UNCONFINED)
    for dynamics in problem.layers.samples(3):
        try:
            growth = Growth(dynamics, walls, problem.odd, aim)
            if UNCONFINED not in (
                growth.blind_spot(Expansion(growth.basis, np.eye(1, len(growth.basis))[0])) or ""
            ):
                growths.append(growth)
        except Refusal as error:
            refusal = error
    if not growths:
        raise refusal
    return sorted(growths, key=lambda growth: -growth.widths.prod())


def _why_undefined(problem: LayeredProblem, growth: Growth) -> str | None:
    points = growth.samples
    reasons = (
        Equation(each, problem.odd, growth.widths).why_no_dissipation(points)
        for each in problem.layers.samples(3)
    )
    return next(filter(None, reasons), UNEVEN_NOTE if has_uneven_rates(problem, points, 0.0) else None)


def _converged(
    problem: LayeredProblem, growths: list[Growth], walls: Walls, aim: float, has_heat: bool
) -> tuple[list[Level], Series, float]:
    growth, reason = growths[0], TOO_SLOW
    panels, tolerance = problem.layers.first_panels(growth.samples), 1e-2
    levels: list[Level] = []
    best: tuple[list[Level], Series, float] | None = None
    for _ in range(_MOST_LEVELS):
        try:
            level = solve_level(problem, growth.basis, growth.widths, panels, tolerance, has_heat)
        except ConvergenceError as limit:
            reason = getattr(limit, "reason", reason) if len(levels) < 3 else reason
            break
        widest = _widest(level.strata)
        level = level._replace(strata=replace(level.strata, floor=level.strata.floor + growth.leak(widest)))
        if np.linalg.norm(widest.coefficients) > _LONGEST:
            if growth.retreat(widest, _widest(levels[-1].strata) if levels else None):
                continue
            break
        levels = [*levels[-2:], level]
        if len(levels) == 3:
            series, error = _judged(levels, walls, aim, has_heat)
            doubt = _distrust(levels, series, error) or next(
                filter(None, (each.blind_spot(widest) for each in growths)), None
            )
            if doubt is None and (best is None or error < best[2]):
                best = levels, series, error
            elif best is not None:
                break
            if best and (error <= aim and widest.tail < 3 * np.sqrt(aim)):
                break
            reason = doubt or reason
        # Panels need be no finer than the basis is.
        panels, tolerance = (
            level.panels,
            max(min(tolerance / 10, 1e-3), widest.tail / 30, time_tolerance(aim) / 3),
        )
        growth.advance(widest, np.sqrt(aim) / 3)
    if best is None:
        raise Refusal(reason)
    return best


def _widest(strata: Strata) -> Expansion:
    """A mixture in which the layers that reach farthest count most, since the weights must outlast them."""
    rows = strata.fields[:, :, 0].reshape(-1, len(strata.basis))
    rows = rows[rows[:, 0] > 1e-3 * rows[:, 0].max()]
    rows, (centre, covariance) = rows / rows[:, :1], strata.mean()[0].moments
    moments = (Expansion(strata.basis, row).moments for row in rows)
    reaches = np.array(
        [(((mean - centre) ** 2 + own.diagonal()) / covariance.diagonal()).max() for mean, own in moments]
    )
    return Expansion(strata.basis, reaches**4 @ rows / (reaches**4).sum(), strata.floor)


def _judged(levels: list[Level], walls: Walls, aim: float, has_heat: bool) -> tuple[Series, float]:
    means, (rate, gross), floor = (
        [level.strata.mean()[0] for level in levels],
        levels[-1].heat,
        levels[-1].strata.floor,
    )
    widths = np.sqrt(np.abs(means[-1].moments[1].diagonal()))
    units = np.concatenate([[gross or 1.0], widths, np.outer(widths, widths).ravel()])
    values = [
        np.concatenate([level.heat[:1], *map(np.ravel, mean.moments)])
        for level, mean in zip(levels, means, strict=True)
    ]
    first, second = (np.abs(np.diff(values, axis=0)) / units).max(axis=1)
    ratio = float(np.clip(second / (first + 1e-300), 1e-2, 0.3 if second < 10 * floor else 0.95))
    rates = [float(level.heat[0]) for level in levels]
    rate_error = float(remaining_error(rates, ratio) + 3 * floor * gross)
    if -rate_error <= rate <= min(rate_error, 1e-12 * gross):  # the truth is not negative, so zero is as near
        rates[-1] = 0.0
    solver = "lu" if levels[-1].panels is None else "iteration"
    like = Series(
        tuple(means),
        ratio,
        0 * units,
        None,
        walls.bounds,
        walls.periodic,
        aim,
        False,
        levels[-1].residual,
        solver,
    )
    series = series_of(
        [level.strata for level in levels], like, tuple(rates) if has_heat else None, rate_error
    )
    units[0] = rate if rate > rate_error else units[0]
    error = float((series.errors / units).max())
    return replace(series, converged=error <= aim), error


def _distrust(levels: list[Level], series: Series, error: float) -> str | None:
    """Why the differences between these levels may not measure the error."""
    times, density = [level.relaxation for level in levels[1:]], series.levels[-1]
    if density.floor > 1e-3 or max(times) > 2 * min(times):
        return "the slowest relaxation is not resolved, as happens between very deep wells"
    is_sound = np.all(density.moments[1].diagonal() > 0) and min((series.dissipations or [0])[-1], 0) == 0
    is_converging = error < _ROUGHEST and series.ratio < _SLOWEST_RATIO and density.tail < 0.3
    return None if is_sound and is_converging else TOO_SLOW


def _dissipation(level: Level, grid: Grid) -> Floats:
    """[node, mode, *grid.shape]. Where a density is only noise, nothing is counted."""
    strata, points, rows = level.strata, grid.points.reshape(grid.size, -1), []
    for snapshot, fields in zip(level.snapshots, strata.fields, strict=True):
        densities = [Expansion(strata.basis, each[0], strata.floor) for each in fields]
        own = np.array(
            [
                sampling.dissipation(*pair, grid.axes)
                for pair in zip(snapshot.equations, densities, strict=True)
            ]
        )
        if snapshot.switches:
            values = np.array([sampling.on_cells(each, grid) for each in densities])
            values *= values > [3 * sampling.sampled_noise(each, grid.axes) for each in densities]
            rates = snapshot.layers.switch_rates(points, snapshot.time)
            own += switch_dissipation(rates, values.reshape(len(values), -1)).reshape(own.shape)
        rows.append(own)
    return np.array(rows)
