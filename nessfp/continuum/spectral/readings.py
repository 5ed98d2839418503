"""The numbers and fields that a spectral state reads off its series, and when to doubt them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nessfp.continuum.accuracy.ladder import LARGEST_ERROR
from nessfp.continuum.domains import Grid
from nessfp.continuum.domains.regions import region_test
from nessfp.continuum.fields import apparent, views
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.spectral import sampling
from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.expansion import Expansion
from nessfp.continuum.spectral.integrals import Integral
from nessfp.continuum.spectral.products import Split, split_observable
from nessfp.continuum.spectral.series import Series
from nessfp.support.arrays import Flags, Floats, read_only
from nessfp.support.doubts import Doubt, is_judging, show, unjudged
from nessfp.support.types import Region

_MOST_CELLS = 3_000_000
_ON_A_GRID = 'lower rtol, or solve on a grid by method="fipy" or "chain", which keeps far tails'
_ROUGH = Doubt("the apparent entropy production", cure="lower rtol", cause="the marginal is still rough")
IN_THE_NOISE = Doubt("P*", cure=_ON_A_GRID, cause="the expansion does not give P* to 5% at these points")


def taken(name: str, integral: Callable[..., Integral]) -> Integral:
    """With a warning if the error is large, and not merely beside a zero that cancellation has left."""
    found = integral()
    is_doubtful = is_judging.get() and found.error > LARGEST_ERROR * abs(found.value)
    if is_doubtful and found.error > 1e-3 * integral(is_gross=True).value:
        cause = f"{name} is {found.value:.2g} ± {found.error:.1g} by the spectral route"
        show([Doubt(name, cure=_ON_A_GRID, cause=cause)])
    return found


def cell_average(values: Floats, density: Floats, expansion: Expansion, grid: Grid) -> Integral:
    """The mean of an observable that is known only at the cells on which `density` was sampled."""
    values = values * grid.cell_volume
    missing = abs(1 - (density * grid.cell_volume).sum()) * density
    errors = missing + sampling.sampled_noise(expansion, grid.axes)
    return Integral(float((values * density).sum()), float((np.abs(values) * errors).sum()))


def region_of(
    where: Region | None,
    series: Series,
    variables: tuple[str, ...],
    parameters: tuple[tuple[str, float], ...],
) -> Split:
    """The function that is 1 within a region, or everywhere if there is none."""
    if where is None:
        return Split({(): 1.0})
    mean, covariance = series.levels[-1].moments
    points = mean + np.sqrt(covariance.diagonal()) * np.linspace(-0.9, 0.8, 7)[:, None]
    # This refuses what is no condition.
    region_test(where, variables, dict(parameters))(np.clip(points, *series.walls.T))
    return split_observable(where, variables, parameters, "region")


def apparent_entropy_production(series: Series, sampled: FieldState) -> float:
    """That of a marginal, from its fields on a grid that covers it."""
    expansion, grid = series.levels[-1], sampled.grid
    assert isinstance(grid, Grid)
    noise, spreads = expansion.noise, np.sqrt(expansion.moments[1].diagonal())
    with unjudged():
        is_held = sampled.density > 3 * sampling.sampled_noise(expansion, grid.axes)
        rate, one_way = apparent.rate_and_one_way(
            replace(sampled, density=sampled.density * is_held), spreads
        )
    if is_judging.get() and noise > LARGEST_ERROR / 5:
        show([_ROUGH])
    # Reversing odd variables interpolates between cells.
    allowance = (3 * noise + 1e-3 * bool(series.odd)) * series.speeds @ (1 / spreads)
    return float(rate) if one_way <= allowance else np.inf


def dissipation(equation: Equation, whole: Series, axes: tuple[int, ...], grid: Grid) -> Floats | None:
    """The density of entropy production on a grid over `axes`. None if the other axes take too many cells."""
    edges = list(sampling.covering_grid(whole.levels[-1], whole.walls, whole.periodic).edges)
    lines = [(each[1:] + each[:-1]) / 2 for each in edges]
    for axis, line in zip(axes, grid.axes, strict=True):
        lines[axis] = line
    if len(axes) < len(lines) and np.prod([len(line) for line in lines]) > _MOST_CELLS:
        return None
    values = sampling.dissipation(equation, whole.levels[-1], lines)
    spacing = np.prod([each[1] - each[0] for axis, each in enumerate(edges) if axis not in axes])
    return read_only(views.summed(values, list(axes)) * spacing)


def is_clear_at(series: Series, points: Floats) -> Flags:
    """Whether P* stands clear of the expansion's noise at each of the points (n, d)."""
    return _stands_clear(series, lambda each: (each.at(points), each.noise_at(points)))


def is_clear_on(series: Series, grid: Grid) -> Flags:
    """The same for each cell."""
    return _stands_clear(
        series, lambda each: (sampling.on_cells(each, grid), sampling.sampled_noise(each, grid.axes))
    )


def _stands_clear(series: Series, sampled: Callable[[Expansion], tuple[Floats, Floats]]) -> Flags:
    """Where the last two expansions differ by more than their noise allows, that is so many times larger."""
    (before, earlier_noise), (density, noise) = map(sampled, series.levels[-2:])
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        excess = np.fmax(np.abs(density - before) / (noise + earlier_noise), 1)
        return LARGEST_ERROR * density > excess * noise
