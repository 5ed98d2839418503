"""The steady state {P*, K*} on a grid or a mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.interpolation import interpolate
from nessfp.continuum.domains.regions import region_test
from nessfp.continuum.fields import views
from nessfp.continuum.fields.extrapolation import extrapolate
from nessfp.continuum.fields.reports import Diagnostics, ErrorEstimates
from nessfp.continuum.operators.coefficients import LARGEST_PECLET
from nessfp.errors import ModelError, warn_accuracy
from nessfp.solvers.stationary import log_stationary_vector
from nessfp.support.arrays import Floats, point_array, read_only, real_number
from nessfp.support.frozen import Frozen


@dataclass(frozen=True, eq=False, repr=False)
class FieldState(Frozen):
    """A steady state on a domain. `Langevin.steady_state` returns it.

    Attributes
    ----------
    density : ndarray, grid.shape
        P* at the cell centres. It is 0 in masked cells.
    current : ndarray, grid.shape + (d,)
        K* at the cell centres.
    face_fluxes : tuple of ndarray
        The probability per unit time through each face, free of divergence to round-off. A grid has one
        array per axis, one longer along that axis. A mesh has one array, in FiPy's order of faces.
    entropy_production : float or None
        ∫ Kᵀ D⁻¹ K / P, from the irreversible part of K if variables are odd. None where it is undefined;
        `diagnostics.notes` then says why.
    error : ErrorEstimates or None
        Set by `rtol`. Averages and integrals are then extrapolated; fields are those of the finest grid.
    """

    grid: Domain
    variables: tuple[str, ...]
    parameters: tuple[tuple[str, float], ...]
    method: str
    density: Floats
    current: Floats
    face_fluxes: tuple[Floats, ...]
    entropy_production: float | None
    entropy_production_density: Floats | None
    squared_current_norm: float
    diagnostics: Diagnostics
    error: ErrorEstimates | None = None
    _coarser: tuple["FieldState", ...] = ()
    _rates: csr_array | None = None  # kept only if the tails underflowed, for their logarithms

    def __repr__(self) -> str:
        rate = "undefined" if self.entropy_production is None else f"{self.entropy_production:.6g}"
        if self.error is not None and self.error.entropy_production is not None:
            rate += f" ± {self.error.entropy_production:.1g}"
        remarks = ", first order" if self.diagnostics.order == 1 else ""
        if self.diagnostics.negative_mass:
            remarks += f", negative_mass={self.diagnostics.negative_mass:.1g}"
        return f"FieldState({self.grid!r}, method={self.method!r}, entropy_production={rate}{remarks})"

    @cached_property
    def log_density(self) -> Floats:
        """ln P*, right also where the density underflows. It is NaN where the density is negative."""
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = np.log(self.density)
        if self._rates is not None:
            if self.diagnostics.peclet > LARGEST_PECLET:
                warn_accuracy(
                    f"ln P* falls by over {LARGEST_PECLET:g} from one cell to the next, and is too high "
                    "beyond such steps; refine the grid, or shrink it"
                )
            cells = np.ones(self.grid.shape, dtype=bool) if self.grid.mask is None else self.grid.mask
            volumes = np.broadcast_to(self.grid.cell_volume, cells.shape)[cells]
            logarithm[cells] = log_stationary_vector(self._rates, self.density[cells] * volumes) - np.log(
                volumes
            )
        return read_only(logarithm)

    @property
    def landscape(self) -> Floats:
        """The potential landscape −ln P*."""
        return -self.log_density

    @cached_property
    def velocity(self) -> Floats:
        """The mean local velocity K*/P*. It is NaN where there is no density."""
        holds_mass = self.density * self.grid.cell_volume > 1e-290
        return read_only(self.current / np.where(holds_mass, self.density, np.nan)[..., None])

    @cached_property
    def mean(self) -> Floats:
        """The mean position. On a periodic axis it refers to the grid's own bounds."""
        return read_only(np.array(self._estimate(lambda state: state._moments[0])[0]))

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the position."""
        return read_only(np.array(self._estimate(lambda state: state._moments[1])[0]))

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        return views.moments(self.grid, self.density)

    def average(self, observable: Any) -> float:
        """∫ f P* for a formula, a function of points, or an array of the grid's shape."""
        return float(self._average(observable)[0])

    def average_error(self, observable: Any) -> float:
        """The absolute error of `average`, for a state that was solved with `rtol`."""
        if not self._coarser or not views.is_function(observable):
            raise ModelError(
                "an error needs a formula or a function, and a state from steady_state(grid, rtol=...)"
            )
        return float(self._average(observable)[1])

    def _average(self, observable: Any) -> tuple[Any, Any]:
        def terms(state: FieldState) -> Floats:
            values = views.cell_values(observable, state.grid, self.variables, self.parameters, "observable")
            return values * state.density * state.grid.cell_volume

        finest = terms(self)
        if not (self._coarser and views.is_function(observable)):
            return finest.sum(), None
        return self._estimate(
            lambda state: (finest if state is self else terms(state)).sum(), np.abs(finest).sum()
        )

    def _estimate(self, measure: Callable[["FieldState"], Any], scale: Any = 0.0) -> tuple[Any, Any]:
        """A quantity and its error, from this state and the coarser ones behind it."""
        if not self._coarser:
            return measure(self), None
        levels = (*self._coarser, self)
        widths = [(self.grid.size / level.grid.size) ** (1 / self.grid.dimension) for level in levels]
        is_smooth = isinstance(self.grid, Grid) and self.grid.mask is None
        order = self.diagnostics.order if is_smooth else 0
        values = [measure(level) for level in levels]
        limit, error = extrapolate(values, widths, order, scale)
        # Two extrapolations can agree by chance. The next term is seldom below this share of the last.
        return limit, np.maximum(error, np.abs(limit - values[-1]) * min(self.diagnostics.resolution, 1) ** 2)

    def density_at(self, points: Any) -> Floats:
        """P* at points (..., d), at second order. It is 0 outside the domain."""
        points = point_array(points, self.grid.dimension)
        linear = interpolate(self.grid, self.density, points, 0.0)
        # Logarithms keep steep tails positive. They fail only beside cells without a positive density.
        is_positive = self.density > 0
        logarithm = interpolate(self.grid, np.log(np.where(is_positive, self.density, 1.0)), points, -np.inf)
        if self.grid.mask is not None:
            is_positive |= ~self.grid.mask
        is_safe = is_positive.all() or interpolate(self.grid, (~is_positive).astype(float), points, 0.0) == 0
        return np.where(is_safe, np.exp(logarithm), linear)[()]

    def current_at(self, points: Any) -> Floats:
        """K* at points (..., d), at second order on a grid. It is 0 outside the domain."""
        return interpolate(self.grid, self.current, point_array(points, self.grid.dimension), 0.0)

    def flux(self, variable: str | int, position: float, where: Any = None) -> float:
        """The probability per unit time that crosses the plane `variable` = `position` upward.

        A whole plane carries none unless its axis is periodic, so `where`, a region such as "y > 0",
        picks part of it.
        """
        axis = views.axis_of(variable, self.variables)
        contains = None if where is None else region_test(where, self.variables, dict(self.parameters))
        return views.plane_flux(
            self.grid, self.face_fluxes, axis, real_number(position, "position"), contains
        )

    @cached_property
    def stream_function(self) -> Floats:
        """ψ at the cell centres, with K* = (∂ψ/∂y, −∂ψ/∂x) and ψ = 0 on the outer wall. Only in 2-D."""
        if self.grid.dimension != 2:
            raise ModelError(
                f"a stream function needs 2 variables, not {self.grid.dimension}; take a marginal"
            )
        return read_only(views.stream_function(self.grid, self.face_fluxes))

    def marginal(self, *variables: str | int) -> "FieldState":
        """P* and K* of these variables alone, integrated over the others.

        The entropy production stays that of the whole system. A mesh is first `resampled` on its box.
        """
        axes = [views.axis_of(variable, self.variables) for variable in variables]
        if not axes or len(set(axes)) < len(axes):
            raise ModelError(f"name each variable to keep once, as in marginal({self.variables[0]!r})")
        box = self.grid
        if not isinstance(box, Grid):
            return self.resampled(views.covering_grid(box)).marginal(*variables)
        dissipation = self.entropy_production_density
        return self._on_grid(
            views.projected_grid(box, axes),
            variables=tuple(self.variables[axis] for axis in axes),
            density=views.integrated(box, self.density, axes),
            current=np.stack(
                [views.integrated(box, self.current[..., axis], axes) for axis in axes], axis=-1
            ),
            face_fluxes=tuple(views.summed(self.face_fluxes[axis], axes) for axis in axes),
            entropy_production_density=None
            if dissipation is None
            else views.integrated(box, dissipation, axes),
        )

    def resampled(self, grid: Grid) -> "FieldState":
        """The fields read at the cells of another `Grid`, with the density normalised there."""
        if not isinstance(grid, Grid) or grid.dimension != self.grid.dimension:
            raise ModelError(f"resampled needs a Grid with {self.grid.dimension} axes")
        inside = np.ones(grid.shape) if grid.mask is None else grid.mask * 1.0
        density = inside * self.density_at(grid.points)
        if not density.sum() > 0:
            raise ModelError("that grid holds none of the density; give it bounds that overlap the state's")
        share = inside / (density.sum() * grid.cell_volume)
        current = self.current_at(grid.points) * share[..., None]
        dissipation = self.entropy_production_density
        if dissipation is not None:
            dissipation = interpolate(self.grid, dissipation, grid.points, 0.0) * share
        fluxes = views.fluxes_of_current(grid, current)
        return self._on_grid(
            grid,
            density=density * share,
            current=current,
            face_fluxes=fluxes,
            entropy_production_density=dissipation,
        )

    def _on_grid(self, grid: Grid, **fields: Any) -> "FieldState":
        norm = views.squared_norm(grid, fields["current"])
        before, after = (
            sum(np.abs(part).sum() for part in each) for each in (self.face_fluxes, fields["face_fluxes"])
        )
        share = float(self.diagnostics.current_share * after / before) if before else 0.0
        fields["diagnostics"] = replace(self.diagnostics, current_share=share)
        return replace(
            self, grid=grid, squared_current_norm=norm, error=None, _coarser=(), _rates=None, **fields
        )
