"""A steady state that is an expansion. Numbers come from its coefficients, and fields are sampled lazily."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum.domains import Grid
from nessfp.continuum.domains.interpolation import interpolate
from nessfp.continuum.fields import contents, views
from nessfp.continuum.fields.reports import Diagnostics, ErrorEstimates
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.spectral import readings, sampling
from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.expansion import Expansion
from nessfp.continuum.spectral.integrals import Integral
from nessfp.continuum.spectral.products import split_observable
from nessfp.continuum.spectral.series import Series
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, point_array, read_only, real_number
from nessfp.support.doubts import is_judging, show, unjudged
from nessfp.support.names import axis_of, kept_axes
from nessfp.support.results import Contents
from nessfp.support.types import Observable, Points, Region, Variable, Variables

_STORED_FIELDS = ("density", "current", "log_density", "entropy_production_density")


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
    variables. Fields are good to about the square root of that, relative to their peaks, and beyond three
    variables often only to a few percent; `diagnostics.notes` has the figure, and `diagnostics.order` the
    highest degree.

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
        """In units of k_B per unit time. It is None where it is undefined."""
        return None if self._series.dissipations is None else self._series.dissipations[-1]

    @property
    def mean(self) -> Floats:
        return read_only(self._expansion.moments[0])

    @property
    def covariance(self) -> Floats:
        return read_only(self._expansion.moments[1])

    @property
    def squared_current_norm(self) -> float:
        """The distance from equilibrium, ∫ K* · K* dx."""
        return self._complete.squared_current_norm.value

    @property
    def apparent_entropy_production(self) -> float | None:
        series = self._complete
        if not series.is_marginal:
            return self.entropy_production
        grid = sampling.covering_grid(self._expansion, series.walls, series.periodic)
        with unjudged():
            plain = self._plain(grid)
        return readings.apparent_entropy_production(series, plain)

    @cached_property
    def error(self) -> ErrorEstimates:
        """Bounds on the absolute errors of the integrals, with or without `rtol`."""
        series, norm = self._series, self._complete.squared_current_norm
        rate = None if series.dissipations is None else float(series.errors[0])
        return ErrorEstimates(rate, norm.error, *series.moment_errors, series.rtol, series.converged)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """How far the solve can be trusted. Its `peclet` is 0, since there are no cells."""
        return sampling.diagnostics(self._complete, self._box)

    def average(self, observable: Observable) -> float:
        return readings.taken("the average", partial(self._integral, observable)).value

    def average_error(self, observable: Observable) -> float:
        return self._integral(observable).error

    def flux(self, variable: Variable, position: float, where: Region | None = None) -> float:
        return readings.taken("the flux", partial(self._through, variable, position, where)).value

    def flux_error(self, variable: Variable, position: float, where: Region | None = None) -> float:
        return self._through(variable, position, where).error

    def _integral(self, observable: Observable, is_gross: bool = False) -> Integral:
        if not views.is_function(observable):
            values = views.cell_values(observable, self.grid, self.variables, self.parameters, "observable")
            return readings.cell_average(
                np.abs(values) if is_gross else values, self.density, self._expansion, self._box
            )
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
        axis = axis_of(variable, self.variables)
        region = readings.region_of(where, self._series, self.variables, self.parameters)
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
            is_noise = is_inside & ~readings.is_clear_at(self._series, rows)
            if self._has_tails and is_noise.any():
                with unjudged():
                    values[is_noise] = getattr(self._tails, reader)(rows[is_noise]).reshape(-1, len(fields))
            elif is_noise.any() and (is_noise == is_inside).all():
                show([readings.IN_THE_NOISE])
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
        return readings.is_clear_on(self._series, self._box)

    def _with_tails(self, values: Floats, name: str) -> Floats:
        if self._has_tails and not self._is_known.all():
            with unjudged():
                values[~self._is_known] = getattr(self._tails, name)[~self._is_known]
        return read_only(values)

    @cached_property
    def density(self) -> Floats:
        """P* at the cell centres of `grid`."""
        return self._with_tails(sampling.on_cells(self._expansion, self._box), "density")

    @cached_property
    def current(self) -> Floats:
        """K* at the cell centres of `grid`, with its components on the last axis."""
        parts = [sampling.on_cells(each, self._box) for each in self._complete.currents[-1]]
        return self._with_tails(np.stack(parts, axis=-1), "current")

    @cached_property
    def log_density(self) -> Floats:
        """ln P*. It is NaN in far tails where the expansion is only noise, unless "auto" chose this route."""
        return self._with_tails(np.log(np.where(self._is_known, self.density, np.nan)), "log_density")

    @cached_property
    def velocity(self) -> Floats:
        """The mean local velocity K*/P*. It is NaN where `log_density` is."""
        is_held = np.isfinite(self.log_density) & (self.density * self.grid.cell_volume > 1e-290)
        return read_only(self.current / np.where(is_held, self.density, np.nan)[..., None])

    @cached_property
    def face_fluxes(self) -> tuple[Floats, ...]:
        """The probability per unit time through each face of `grid`, as one array for each axis."""
        return tuple(map(read_only, sampling.face_fluxes(self._complete.currents[-1], self._box)))

    @cached_property
    def entropy_production_density(self) -> Floats | None:
        """Where entropy is produced, at the cell centres. None if that is undefined or out of reach."""
        if self._origin is None or self.entropy_production is None:
            return None
        equation, whole, axes = self._origin[:3]
        return readings.dissipation(equation, whole, axes, self._box)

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
