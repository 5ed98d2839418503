"""A steady state that is an expansion. Numbers come from its coefficients, and fields are sampled lazily."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum.accuracy.ladder import LARGEST_ERROR
from nessfp.continuum.domains import Grid
from nessfp.continuum.domains.interpolation import interpolate
from nessfp.continuum.domains.regions import region_test
from nessfp.continuum.fields import apparent, contents, views
from nessfp.continuum.fields.reports import Diagnostics, ErrorEstimates
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.spectral import sampling
from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.expansion import Expansion
from nessfp.continuum.spectral.integrals import Integral
from nessfp.continuum.spectral.products import Split, split_observable
from nessfp.continuum.spectral.series import Series
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, point_array, read_only, real_number
from nessfp.support.doubts import Doubt, is_judging, show, unjudged
from nessfp.support.names import axis_of, kept_axes
from nessfp.support.results import Contents
from nessfp.support.types import Observable, Points, Region, Variable, Variables

_MOST_CELLS = 3_000_000
_STORED_FIELDS = ("density", "current", "log_density", "entropy_production_density")
_ON_A_GRID = 'lower rtol, or solve on a grid by method="fipy" or "chain", which keeps far tails'


class Origin(NamedTuple):
    """The model behind a state that was not loaded from a file.

    Attributes
    ----------
    whole : Series
        The expansion in all variables, of which the state may be a marginal on `axes`.
    tails : callable or None
        Solves on the cells of a grid, for the places where the expansion is only noise.
    """

    equation: Equation
    whole: Series
    axes: tuple[int, ...]
    is_grid_given: bool
    tails: Callable[[], FieldState] | None = None


class SpectralState(FieldState):
    """The `FieldState` of the spectral route, which holds P* as a sum of smooth functions.

    Integrals, fluxes, marginals and values at points come from that expansion. Its `grid` is only where
    fields are sampled, when they are first read. `error` is always set.

    Notes
    -----
    Without `rtol`, the route aims at 1e-10, 1e-8, 1e-6, 1e-6 and 1e-3 in one, two, three, four and more
    variables. Fields are good to about the square root of that, relative to their peaks; `diagnostics.notes`
    has the figure, and `diagnostics.order` the highest degree.

    In far tails `density` is only noise, of either sign, and `log_density`, `landscape` and `velocity` are
    NaN. If "auto" chose this route in up to three variables, a solve on cells fills those tails in.
    """

    _series: Series
    _origin: Origin | None

    def __init__(
        self,
        grid: Grid,
        variables: tuple[str, ...],
        parameters: tuple[tuple[str, float], ...],
        series: Series,
        origin: Origin | None = None,
        **fields: Floats | None,
    ) -> None:
        self._set(grid=grid, variables=variables, parameters=parameters, method="spectral")
        self._set(_series=series, _origin=origin)
        self._set(**{name: fields[name] for name in fields.keys() & _STORED_FIELDS})

    def _arguments(self) -> dict[str, Any]:
        """What builds this state again without its model. Beyond three variables, no field is among them."""
        with unjudged():
            fields = {name: getattr(self, name) for name in _STORED_FIELDS if self.grid.dimension <= 3}
        names = {"grid": self.grid, "variables": self.variables, "parameters": self.parameters}
        return names | {"series": self._complete} | fields

    @property
    def _expansion(self) -> Expansion:
        return self._series.levels[-1]

    @cached_property
    def _complete(self) -> Series:
        """The series with its currents, which many uses never need."""
        if self._series.currents or self._origin is None:
            return self._series
        return self._series.completed(self._origin.equation)

    def _fits_together(self) -> bool:
        stored = (field for name in _STORED_FIELDS if (field := vars(self).get(name)) is not None)
        fits = all(np.shape(field)[: self.grid.dimension] == self.grid.shape for field in stored)
        return fits and self.grid.dimension == len(self.variables) == len(self._complete.currents[-1])

    def _contents(self) -> Contents:
        return contents.of_state(self, self.marginal(0, 1) if self.grid.dimension > 4 else None)

    @property
    def entropy_production(self) -> float | None:
        return None if self._series.dissipations is None else self._series.dissipations[-1]

    @property
    def mean(self) -> Floats:
        return read_only(self._expansion.moments[0])

    @property
    def covariance(self) -> Floats:
        return read_only(self._expansion.moments[1])

    @property
    def squared_current_norm(self) -> float:
        return self._complete.squared_current_norm.value

    @property
    def apparent_entropy_production(self) -> float | None:
        series = self._complete
        if not series.is_marginal:
            return self.entropy_production
        grid = sampling.covering_grid(self._expansion, series.walls, series.periodic)
        noise, spreads = self._expansion.noise, np.sqrt(self.covariance.diagonal())
        with unjudged():
            plain = self._plain(grid)
            is_held = plain.density > 3 * sampling.sampled_noise(self._expansion, grid.axes)
            rate, one_way = apparent.rate_and_one_way(
                replace(plain, density=plain.density * is_held), spreads
            )
        if is_judging.get() and noise > LARGEST_ERROR / 5:
            show(
                [
                    Doubt(
                        "the apparent entropy production",
                        cure="lower rtol",
                        cause="the marginal is still rough",
                    )
                ]
            )
        # Reversing odd variables interpolates between cells.
        return (
            float(rate)
            if one_way <= (3 * noise + 1e-3 * bool(series.odd)) * series.speeds @ (1 / spreads)
            else np.inf
        )

    @cached_property
    def error(self) -> ErrorEstimates:
        series, norm = self._series, self._complete.squared_current_norm
        rate = None if series.dissipations is None else float(series.errors[0])
        return ErrorEstimates(rate, norm.error, *series.moment_errors, series.rtol, series.converged)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return sampling.diagnostics(self._complete, self._box)

    def average(self, observable: Observable) -> float:
        return self._taken("the average", partial(self._integral, observable)).value

    def average_error(self, observable: Observable) -> float:
        return self._integral(observable).error

    def flux(self, variable: Variable, position: float, where: Region | None = None) -> float:
        return self._taken("the flux", partial(self._through, variable, position, where)).value

    def flux_error(self, variable: Variable, position: float, where: Region | None = None) -> float:
        return self._through(variable, position, where).error

    def _taken(self, name: str, integral: Callable[..., Integral]) -> Integral:
        """With a warning if the error is large, and not merely beside a zero that cancellation has left."""
        found = integral()
        is_doubtful = is_judging.get() and found.error > LARGEST_ERROR * abs(found.value)
        if is_doubtful and found.error > 1e-3 * integral(is_gross=True).value:
            cause = f"{name} is {found.value:.2g} ± {found.error:.1g} by the spectral route"
            show([Doubt(name, cure=_ON_A_GRID, cause=cause)])
        return found

    def _integral(self, observable: Observable, is_gross: bool = False) -> Integral:
        if not views.is_function(observable):
            values = views.cell_values(observable, self.grid, self.variables, self.parameters, "observable")
            values = (np.abs(values) if is_gross else values) * self.grid.cell_volume
            missing = abs(1 - (self.density * self.grid.cell_volume).sum()) * self.density
            errors = missing + sampling.sampled_noise(self._expansion, self._box.axes)
            return Integral(float((values * self.density).sum()), float((np.abs(values) * errors).sum()))
        field = split_observable(observable, self.variables, self.parameters, "observable")
        if is_gross or not isinstance(observable, str):
            return self._series.average(field, is_gross)
        if observable not in self._averages:  # since its error is often asked for next
            self._averages[observable] = self._series.average(field)
        return self._averages[observable]

    @cached_property
    def _averages(self) -> dict[str, Integral]:
        return {}

    def _through(
        self, variable: Variable, position: float, where: Region | None, is_gross: bool = False
    ) -> Integral:
        axis, region = axis_of(variable, self.variables), Split({(): 1.0})
        if where is not None:
            points = self.mean + np.sqrt(self.covariance.diagonal()) * np.linspace(-0.9, 0.8, 7)[:, None]
            # This refuses what is no condition.
            region_test(where, self.variables, dict(self.parameters))(np.clip(points, *self._series.walls.T))
            region = split_observable(where, self.variables, self.parameters, "region")
        return self._complete.flux(axis, real_number(position, "position"), region, is_gross)

    def density_at(self, points: Points) -> Floats:
        return self._at(point_array(points, self.grid.dimension), [self._expansion], "density_at")[..., 0][()]

    def current_at(self, points: Points) -> Floats:
        return self._at(point_array(points, self.grid.dimension), self._complete.currents[-1], "current_at")

    def _at(self, points: Floats, fields: Sequence[Expansion], reader: str) -> Floats:
        rows = points.reshape(-1, self.grid.dimension)
        is_inside = self._series.contains(rows)
        values = np.stack([np.where(is_inside, field.at(rows), 0.0) for field in fields], axis=-1)
        if is_judging.get() or self._has_tails:
            is_noise = is_inside & ~self._stands_clear(lambda each: (each.at(rows), each.noise_at(rows)))
            if self._has_tails and is_noise.any():
                with unjudged():
                    values[is_noise] = getattr(self._tails, reader)(rows[is_noise]).reshape(-1, len(fields))
            elif is_noise.any() and (is_noise == is_inside).all():
                show(
                    [
                        Doubt(
                            "P*",
                            cure=_ON_A_GRID,
                            cause="the expansion does not give P* to 5% at these points",
                        )
                    ]
                )
        return values.reshape(*points.shape[:-1], len(fields))

    @property
    def _box(self) -> Grid:
        assert isinstance(self.grid, Grid)
        return self.grid

    @property
    def _has_tails(self) -> bool:
        return self._origin is not None and self._origin.tails is not None

    @cached_property
    def _tails(self) -> FieldState:
        assert self._origin is not None and self._origin.tails is not None
        with unjudged():
            whole = self._origin.tails()
            return whole if self._origin.whole is self._series else whole._marginal(list(self._origin.axes))

    @cached_property
    def _is_known(self) -> Flags:
        """The cells in which the expansion stands clear of its noise."""
        box = self._box
        return self._stands_clear(
            lambda each: (sampling.on_cells(each, box), sampling.sampled_noise(each, box.axes))
        )

    def _stands_clear(self, sampled: Callable[[Expansion], tuple[Floats, Floats]]) -> Flags:
        """Where P* is well above its noise, given how to sample both from an expansion.

        Where the last two expansions differ by more than their noise allows, it is so many times larger.
        """
        (before, earlier_noise), (density, noise) = map(sampled, self._series.levels[-2:])
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            excess = np.fmax(np.abs(density - before) / (noise + earlier_noise), 1)
            return LARGEST_ERROR * density > excess * noise

    def _with_tails(self, values: Floats, name: str) -> Floats:
        if self._has_tails and not self._is_known.all():
            with unjudged():
                values[~self._is_known] = getattr(self._tails, name)[~self._is_known]
        return read_only(values)

    @cached_property
    def density(self) -> Floats:
        return self._with_tails(sampling.on_cells(self._expansion, self._box), "density")

    @cached_property
    def current(self) -> Floats:
        parts = [sampling.on_cells(each, self._box) for each in self._complete.currents[-1]]
        return self._with_tails(np.stack(parts, axis=-1), "current")

    @cached_property
    def log_density(self) -> Floats:
        """ln P*. It is NaN in far tails where the expansion is only noise, unless "auto" chose this route."""
        return self._with_tails(np.log(np.where(self._is_known, self.density, np.nan)), "log_density")

    @cached_property
    def velocity(self) -> Floats:
        is_held = np.isfinite(self.log_density) & (self.density * self.grid.cell_volume > 1e-290)
        return read_only(self.current / np.where(is_held, self.density, np.nan)[..., None])

    @cached_property
    def face_fluxes(self) -> tuple[Floats, ...]:
        return tuple(map(read_only, sampling.face_fluxes(self._complete.currents[-1], self._box)))

    @cached_property
    def entropy_production_density(self) -> Floats | None:
        if self._origin is None or self.entropy_production is None:
            return None
        equation, whole, axes = self._origin[:3]
        edges = list(sampling.covering_grid(whole.levels[-1], whole.walls, whole.periodic).edges)
        lines = [(each[1:] + each[:-1]) / 2 for each in edges]
        for axis, line in zip(axes, self._box.axes, strict=True):
            lines[axis] = line
        if len(axes) < len(lines) and np.prod([len(line) for line in lines]) > _MOST_CELLS:
            return None
        values = sampling.dissipation(equation, whole.levels[-1], lines)
        spacing = np.prod([each[1] - each[0] for axis, each in enumerate(edges) if axis not in axes])
        return read_only(views.summed(values, list(axes)) * spacing)

    def marginal(self, *variables: Variables) -> "SpectralState":
        axes = kept_axes(variables, self.variables)
        series, origin = self._complete.marginal(axes), self._origin
        origin = origin and origin._replace(axes=tuple(origin.axes[axis] for axis in axes))
        grid, known = views.projected_grid(self._box, axes), {}
        if self.grid.dimension > 3 and not (origin and origin.is_grid_given):
            grid = sampling.covering_grid(series.levels[-1], series.walls, series.periodic)
        elif origin is None and self.entropy_production_density is not None:
            known["entropy_production_density"] = views.integrated(
                self._box, self.entropy_production_density, axes
            )
        names = tuple(self.variables[axis] for axis in axes)
        return SpectralState(grid, names, self.parameters, series, origin, **known)

    def resampled(self, grid: Grid) -> FieldState:
        if not isinstance(grid, Grid) or grid.dimension != self.grid.dimension:
            raise ModelError(f"resampled needs a Grid with {self.grid.dimension} axes")
        with unjudged():
            return self._plain(grid).resampled(grid)

    def _fields_on(self, grid: Grid) -> tuple[Floats, Floats]:
        """P* and K* on any grid's cells."""
        density, *parts = (
            sampling.on_cells(each, grid) for each in (self._expansion, *self._complete.currents[-1])
        )
        is_inside = self._series.contains(grid.points)
        return density * is_inside, np.stack(parts, axis=-1) * is_inside[..., None]

    def _plain(self, grid: Grid) -> FieldState:
        """A state of which nothing is left but its values at these cells."""
        density, current = self._fields_on(grid)
        dissipation = self.entropy_production_density
        return FieldState(
            grid,
            self.variables,
            self.parameters,
            self.method,
            density,
            current,
            views.fluxes_of_current(grid, current),
            self.entropy_production,
            None if dissipation is None else interpolate(self.grid, dissipation, grid.points, 0.0),
            self.squared_current_norm,
            replace(self.diagnostics, order=2),
            _diffusion=sampling.diffusion(self._complete, grid),
            _odd=self._complete.odd,
            _is_marginal=self._complete.is_marginal,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: part for name, part in super().__getstate__().items() if name not in ("_tails", "_averages")
        }
