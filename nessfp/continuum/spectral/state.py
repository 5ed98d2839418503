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
from nessfp.continuum.fields import contents, views
from nessfp.continuum.fields.reports import Diagnostics, ErrorEstimates
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.spectral import sampling
from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.expansion import Expansion, remaining_error
from nessfp.continuum.spectral.integrals import Integral, integrate, magnitude
from nessfp.continuum.spectral.products import Split, is_gentle, split_observable
from nessfp.continuum.spectral.series import Series
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, point_array, read_only, real_number
from nessfp.support.doubts import Doubt, is_judging, show, unjudged
from nessfp.support.names import axis_of, kept_axes
from nessfp.support.results import Contents
from nessfp.support.types import Observable, Points, Region, Variable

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
    """The `FieldState` of the spectral route. Its `grid` is only where fields are sampled.

    Integrals, fluxes, marginals and values at points come from the expansion, and `error` is always set.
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
        currents: tuple[tuple[Expansion, ...], ...] | None = None,
        **fields: Floats | None,
    ) -> None:
        if any(
            np.shape(each)[: grid.dimension] != grid.shape for each in fields.values() if each is not None
        ):
            raise ModelError("the fields of the state do not fit its grid; save it again")
        self._set(grid=grid, variables=variables, parameters=parameters, method="spectral")
        self._set(
            _series=series, _origin=origin, **{name: fields[name] for name in fields.keys() & _STORED_FIELDS}
        )
        if currents is not None:
            self._set(_currents=currents)

    def _arguments(self) -> dict[str, Any]:
        """What builds this state again without its model. Beyond three variables, no field is among them."""
        with unjudged():
            fields = {name: getattr(self, name) for name in _STORED_FIELDS if self.grid.dimension <= 3}
        names = {"grid": self.grid, "variables": self.variables, "parameters": self.parameters}
        return names | {"series": self._series, "currents": self._currents} | fields

    @property
    def _expansion(self) -> Expansion:
        return self._series.levels[-1]

    @cached_property
    def _currents(self) -> tuple[tuple[Expansion, ...], ...]:
        """For each level, the components of K*."""
        assert self._origin is not None
        equation, whole, axes = self._origin[:3]
        return tuple(
            tuple(equation.current(level, axis).marginal(axes) for axis in axes) for level in whole.levels
        )

    @property
    def _speeds(self) -> Floats:
        """The sizes of the flows that cancel in each component of K*, relative to P*."""
        return np.array([each.floor for each in self._currents[-1]]) / self._expansion.floor

    def _fits_together(self) -> bool:
        return self.grid.dimension == len(self.variables) == len(self._series.walls)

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
        return self._norm.value

    @cached_property
    def _norm(self) -> Integral:
        currents = self._currents
        values = [sum(each.squared_norm for each in level) for level in currents]
        floor = sum(each.floor**2 for each in currents[-1]) * self._expansion.squared_norm
        error = remaining_error(values, self._series.rough_ratio) + 2 * np.sqrt(floor * values[-1]) + floor
        return Integral(values[-1], float(error))

    @cached_property
    def error(self) -> ErrorEstimates:
        series = self._series
        rate = None if series.dissipations is None else float(series.errors[0])
        return ErrorEstimates(rate, self._norm.error, *series.moment_errors, series.rtol, series.converged)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        series, grid, density = self._series, self._box, self._expansion
        masses = [
            sampling.on_cells(density.marginal([axis]), views.projected_grid(grid, [axis])) * np.diff(edges)
            for axis, edges in enumerate(grid.edges)
        ]
        beside_walls = [
            abs(each[[0, -1]]).sum() for each, wraps in zip(masses, grid.periodic, strict=True) if not wraps
        ]
        if grid.dimension <= 3:
            masses = [sampling.on_cells(density, grid) * grid.cell_volume]
        shares = [np.linalg.norm(each.coefficients) for each in self._currents[-1]] / (self._speeds + 1e-300)
        return Diagnostics(
            residual=series.residual,
            peclet=0.0,
            wall_mass=float(sum(beside_walls)),
            negative_mass=max(float(np.maximum(-each, 0).sum()) for each in masses),
            resolution=float(
                (np.ptp(grid.bounds, axis=1) / grid.shape / np.sqrt(self.covariance.diagonal())).max()
            ),
            current_share=float(max(shares)) if self._norm.value > self._norm.error else 0.0,
            order=int(density.basis.degrees.max()),
            solver=series.solver,
            notes=(*series.notes, f"P* itself is known to about {density.noise:.0e} of its size"),
        )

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
        series = self._series
        if not views.is_function(observable):
            values = views.cell_values(observable, self.grid, self.variables, self.parameters, "observable")
            values = (np.abs(values) if is_gross else values) * self.grid.cell_volume
            missing = abs(1 - (self.density * self.grid.cell_volume).sum()) * self.density
            errors = missing + sampling.sampled_noise(self._expansion, self._box.axes)
            return Integral(float((values * self.density).sum()), float((np.abs(values) * errors).sum()))
        field = split_observable(observable, self.variables, self.parameters, "observable")
        ratio = series.ratio if is_gentle(field) else series.rough_ratio
        return integrate(series.levels, ratio, magnitude(field) if is_gross else field)

    def _through(
        self, variable: Variable, position: float, where: Region | None, is_gross: bool = False
    ) -> Integral:
        axis, place = axis_of(variable, self.variables), real_number(position, "position")
        low, high = self._series.walls[axis]
        if self._series.periodic[axis]:
            place = low + (place - low) % (high - low)
        if not low <= place <= high:
            raise ModelError(
                f"position is {place:g}; the domain reaches from {low:g} to {high:g} on that axis"
            )
        field = Split({(): 1.0})
        if where is not None:
            region_test(where, self.variables, dict(self.parameters))(self._bulk)
            field = split_observable(where, self.variables, self.parameters, "region")
        if is_gross:
            speed = self._speeds[axis]
            return Integral(speed * integrate(self._series.levels, 0.5, field, (axis, place)).value, 0.0)
        levels = [level[axis] for level in self._currents]
        return integrate(levels, self._series.rough_ratio, field, (axis, place))

    @property
    def _bulk(self) -> Floats:
        """A few points at which a user's function can be checked."""
        shifts = np.sqrt(self.covariance.diagonal()) * np.linspace(-0.9, 0.8, 7)[:, None]
        return np.clip(self.mean + shifts, *self._series.walls.T)

    def density_at(self, points: Points) -> Floats:
        return self._at(point_array(points, self.grid.dimension), [self._expansion], "density_at")[..., 0][()]

    def current_at(self, points: Points) -> Floats:
        return self._at(point_array(points, self.grid.dimension), self._currents[-1], "current_at")

    def _at(self, points: Floats, fields: Sequence[Expansion], reader: str) -> Floats:
        rows, (low, high) = points.reshape(-1, self.grid.dimension), self._series.walls.T
        is_inside = (self._series.periodic | ((rows >= low) & (rows <= high))).all(axis=1)
        values = np.stack([np.where(is_inside, field.at(rows), 0.0) for field in fields], axis=-1)
        if is_judging.get() or self._has_tails:
            density = values[:, 0] if fields[0] is self._expansion else self._expansion.at(rows)
            is_noise = is_inside & ~(LARGEST_ERROR * density > self._expansion.noise_at(rows))
            if self._has_tails and is_noise.any():
                with unjudged():
                    values[is_noise] = getattr(self._tails, reader)(rows[is_noise]).reshape(-1, len(fields))
            elif is_noise.any() and (is_noise == is_inside).all():
                show([Doubt("P*", cure=_ON_A_GRID, cause="at these points the expansion is only noise")])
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
        noise = sampling.sampled_noise(self._expansion, self._box.axes)
        return LARGEST_ERROR * sampling.on_cells(self._expansion, self._box) > noise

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
        parts = [sampling.on_cells(each, self._box) for each in self._currents[-1]]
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
        return tuple(map(read_only, sampling.face_fluxes(self._currents[-1], self._box)))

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

    def marginal(self, *variables: Any) -> "SpectralState":
        axes = kept_axes(variables, self.variables)
        series, origin = self._series.marginal(axes), self._origin
        known: dict[str, Any] = {}
        grid = views.projected_grid(self._box, axes)
        if origin is None:
            known["currents"] = tuple(
                tuple(level[axis].marginal(axes) for axis in axes) for level in self._currents
            )
        else:
            origin = origin._replace(axes=tuple(origin.axes[axis] for axis in axes))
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
        density, *parts = (sampling.on_cells(each, grid) for each in (self._expansion, *self._currents[-1]))
        walls, points = self._series.walls, grid.points
        is_inside = (self._series.periodic | ((points >= walls[:, 0]) & (points <= walls[:, 1]))).all(axis=-1)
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
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_tails"}
