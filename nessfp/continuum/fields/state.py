"""The steady state {P*, K*} on a grid or a mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from nessfp.continuum.accuracy.ladder import WIDEN
from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.interpolation import interpolate
from nessfp.continuum.domains.regions import region_test
from nessfp.continuum.fields import apparent, contents, readings, views
from nessfp.continuum.fields.cell_shapes import cell_densities
from nessfp.continuum.fields.fluctuating import Fluctuating
from nessfp.continuum.fields.integrals import OpenEnds, beyond_open_ends, mass_centres, mass_spreads
from nessfp.continuum.fields.judged import Judged, Reading, judged_when_read
from nessfp.continuum.fields.reports import Diagnostics, ErrorEstimates
from nessfp.continuum.operators.coefficients import LARGEST_PECLET
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.errors import ModelError, warn_accuracy
from nessfp.solvers.stationary import log_stationary_vector
from nessfp.support.arrays import Floats, point_array, read_only, real_number
from nessfp.support.doubts import Doubt, is_judging, show, unjudged
from nessfp.support.names import axis_of, kept_axes
from nessfp.support.results import Contents, Result
from nessfp.support.types import Observable, Points, Region, Variable, Variables


@judged_when_read(current=readings.current, squared_current_norm=readings.squared_current_norm)
@dataclass(frozen=True, eq=False, repr=False)
class FieldState(Judged, Fluctuating, Result):
    """The steady density P* and current K* on a domain, from `Langevin.steady_state`.

    Its densities, currents, averages and fluxes are judged as you read them: each is within 5%, or comes with
    an `AccuracyWarning`. Fields hold values at the cell centres, with the components of a vector on the last
    axis.

    Attributes
    ----------
    grid : Grid or Mesh
        The domain.
    variables : tuple of str
        The names of its axes.
    parameters : tuple
        The pairs (name, value) that formulas may read.
    method : str
        The route that ran: "fipy", "chain" or "spectral".
    density : ndarray
        P*, in the grid's shape. It is 0 in masked cells. In a cell that holds a jump, and along an axis with
        a singular wall, it is the cell's mean.
    current : ndarray
        K*, of shape `grid.shape + (d,)`.
    face_fluxes : tuple of ndarray
        The probability per unit time through each face, free of divergence to round-off. A grid has one array
        per axis, one longer along that axis. A mesh has one array, in FiPy's order of faces.
    entropy_production : float or None
        ∫ Kᵀ D⁻¹ K / P, in units of k_B per unit time, from the irreversible part of K if variables are odd.
        None where it is undefined, as when an axis without noise drifts irreversibly; `diagnostics.notes`
        then says why.
    entropy_production_density : ndarray or None
        The integrand of that, in each cell.
    squared_current_norm : float
        The distance from equilibrium, ∫ K* · K* dx.
    diagnostics : Diagnostics
        How far the solve can be trusted.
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
    _open_ends: OpenEnds = ()
    _diffusion: Floats | None = None  # (d, d), or one for each cell
    _odd: tuple[int, ...] = ()
    _is_marginal: bool = False
    _profile: Profile | None = None

    @property
    def _swept(self) -> tuple[str, ...]:
        return ("density", "current")

    def _contents(self) -> Contents:
        return contents.of_state(self)

    def _fits_together(self) -> bool:
        return np.shape(self.density) == self.grid.shape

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

    @property
    def mean(self) -> Floats:
        """The mean position. On a periodic axis it refers to the grid's own bounds."""
        return self._mean.taken()

    @property
    def covariance(self) -> Floats:
        """The covariance of the position. An entry that a heavy tail makes infinite is inf."""
        return self._covariance.taken()

    def average(self, observable: Observable) -> float:
        """Average an observable over P*.

        Parameters
        ----------
        observable
            A formula in the variables and parameters, a vectorised function of points (..., d), or an array
            of the grid's shape. A condition such as "x > 1" gives a probability. Under a periodic drive it
            may read t, and is averaged over the cycle too.

        Returns
        -------
        float
            ∫ f P*. A moment that a power-law tail makes infinite is inf, or NaN if it has no sign, and warns.

        Examples
        --------
        >>> import nessfp as nf
        >>> round(nf.Langevin("-x", diffusion=1).steady_state(method="chain").average("x^4"), 3)
        3.0
        """
        return float(self._average(observable).taken())

    def average_error(self, observable: Observable) -> float:
        """Bound the error of `average`, from the resolution and from an automatic box.

        Parameters
        ----------
        observable
            As in `average`.

        Returns
        -------
        float
            A bound on the absolute error.

        Notes
        -----
        A FiPy mesh of your own and a resampled state have no other resolution to compare with, and are
        refused.
        """
        return float(self._average(observable).error)

    def flux(self, variable: Variable, position: float, where: Region | None = None) -> float:
        """Find the probability per unit time that crosses a plane, towards larger values.

        Parameters
        ----------
        variable
            The name or index of the axis that is normal to the plane.
        position
            Its value on the plane.
        where
            A formula such as "y > 0", or a function of points, that picks part of the plane.

        Returns
        -------
        float
            The net flux. In a plain steady state, a whole plane carries none unless its axis is periodic.

        Examples
        --------
        A trap that rotates at the angular frequency 1 makes 1 / 2π turns per unit time.

        >>> import nessfp as nf
        >>> state = nf.Langevin(["-x - y", "x - y"], diffusion=1).steady_state(rtol=1e-8)
        >>> round(state.flux("y", 0, where="x > 0"), 5)
        0.15915
        """
        return float(self._flux(variable, position, where).taken())

    def flux_error(self, variable: Variable, position: float, where: Region | None = None) -> float:
        """Bound the error of `flux`, as `average_error` does for a mean.

        Parameters
        ----------
        variable, position, where
            As in `flux`.

        Returns
        -------
        float
            A bound on the absolute error.
        """
        return float(self._flux(variable, position, where).error)

    def density_at(self, points: Points) -> Floats:
        """Evaluate the probability density P* between the cell centres too.

        Parameters
        ----------
        points
            Positions of shape (..., d). In one dimension, plain numbers will do.

        Returns
        -------
        ndarray
            One value for each point, and 0 outside the domain.
        """
        places = point_array(points, self.grid.dimension)
        is_beyond = beyond_open_ends(self.grid, self._open_ends, places.reshape(-1, self.grid.dimension))
        if is_judging.get() and is_beyond.size and is_beyond.all():
            show([Doubt("the density", None, WIDEN, "the density is asked for beyond the automatic box")])
        return self._field_at("the density", partial(readings.density_at, points=places))

    def current_at(self, points: Points) -> Floats:
        """Evaluate the probability current K* between the cell centres too.

        Parameters
        ----------
        points
            Positions of shape (..., d).

        Returns
        -------
        (..., d) array
            One vector for each point, and 0 outside the domain.
        """
        places = point_array(points, self.grid.dimension)
        # Where the current turns round, it is small only against its size elsewhere.
        gross = np.abs(vars(self)["current"]).max() * readings.gross_per_net(self)
        return self._field_at(
            "the current", lambda state: interpolate(state.grid, state.current, places, 0.0), gross
        )

    @property
    def _order(self) -> float:
        return self.diagnostics.order

    @property
    def _doubts(self) -> tuple[Doubt, ...]:
        return self.diagnostics.doubts

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        mean, covariance = views.moments(self.grid, self.density, mass_centres(self.grid, self._profile))
        for lower, upper in mass_spreads(self.grid, self._profile):
            masses = (self.density * self.grid.cell_volume).ravel()
            covariance += np.diag(masses @ ((upper - lower) / 2).reshape(len(masses), -1) ** 2)
        return mean, covariance

    @cached_property
    def _mean(self) -> Reading:
        return readings.mean(self._ladder, self.error is not None)

    @cached_property
    def _covariance(self) -> Reading:
        return readings.covariance(self._ladder, self.error is not None)

    def _average(self, observable: Observable) -> Reading:
        return readings.average(self._ladder, observable, self.error is not None)

    def _flux(self, variable: Variable, position: float, where: Region | None) -> Reading:
        axis = axis_of(variable, self.variables)
        contains = None if where is None else region_test(where, self.variables, dict(self.parameters))
        place = real_number(position, "position")
        return readings.flux(self._ladder, axis, place, contains, self.error is not None)

    def _field_at(self, name: str, read: Callable[["FieldState"], Floats], gross: float = 0.0) -> Floats:
        with unjudged():
            values = read(self)
        if is_judging.get():
            own = self._ladder.own
            quantity: Quantity[FieldState] = readings.field_at(
                f"{name} at these points", lambda state: values if state is own else read(state), gross
            )
            show(self._ladder.judge([quantity]))
        return values[()]

    @cached_property
    def stream_function(self) -> Floats:
        """ψ at the cell centres, with K* = (∂ψ/∂y, −∂ψ/∂x) and ψ = 0 on the outer wall. Only in 2-D."""
        if self.grid.dimension != 2:
            raise ModelError(
                f"a stream function needs 2 variables, not {self.grid.dimension}; take a marginal"
            )
        return read_only(views.stream_function(self.grid, self.face_fluxes))

    @property
    def apparent_entropy_production(self) -> float | None:
        """The entropy production that this state's own P* and K* show. A marginal hides some."""
        if self._diffusion is None:
            raise ModelError("this state was saved without its noise, by an earlier version; solve it again")
        if not self._is_marginal:
            return self.entropy_production
        return apparent.apparent_entropy_production(self._ladder)

    def marginal(self, *variables: Variables) -> "FieldState":
        """Keep some variables, and integrate the others out of P* and K*.

        Parameters
        ----------
        *variables
            The names or indices of those to keep, as a list or one by one.

        Returns
        -------
        FieldState
            Its `entropy_production` stays that of the whole system. What its own P* and K* show is
            `apparent_entropy_production`.

        Notes
        -----
        A state on a mesh is first `resampled` on a grid over its box.
        """
        axes = kept_axes(variables, self.variables)
        ladder = self._ladder.mapped(lambda state: state._marginal(axes))
        diagnostics = replace(self.diagnostics, current_share=ladder.own.diagnostics.current_share)
        with unjudged():
            whole = replace(ladder.own, entropy_production=self.entropy_production, diagnostics=diagnostics)
        return whole._judged_by(ladder)

    def _marginal(self, axes: list[int]) -> "FieldState":
        box = self.grid
        if not isinstance(box, Grid):
            return self.resampled(views.covering_grid(box))._marginal(axes)
        dissipation = self.entropy_production_density
        return self._on_grid(
            views.projected_grid(box, axes),
            variables=tuple(self.variables[axis] for axis in axes),
            _open_ends=tuple((axes.index(axis), side) for axis, side in self._open_ends if axis in axes),
            _profile=self._profile and self._profile.projected(self.density * box.cell_volume, axes),
            _diffusion=apparent.marginal_diffusion(self, box, axes),
            _odd=tuple(axes.index(axis) for axis in self._odd if axis in axes),
            _is_marginal=self._is_marginal or len(axes) < box.dimension,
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
        """Read the fields at the cells of another grid.

        Parameters
        ----------
        grid
            A `Grid` with the same number of axes.

        Returns
        -------
        FieldState
            The state on those cells, with its density normalised there. It has no error estimates.
        """
        if not isinstance(grid, Grid) or grid.dimension != self.grid.dimension:
            raise ModelError(f"resampled needs a Grid with {self.grid.dimension} axes")
        inside = np.ones(grid.shape) if grid.mask is None else grid.mask * 1.0
        density = inside * cell_densities(partial(readings.density_at, self), self._profile, grid)
        if not density.sum() > 0:
            raise ModelError("that grid holds none of the density; give it bounds that overlap the state's")
        share = inside / (density * grid.cell_volume).sum()
        current = interpolate(self.grid, vars(self)["current"], grid.points, 0.0) * share[..., None]
        dissipation = self.entropy_production_density
        if dissipation is not None:
            dissipation = interpolate(self.grid, dissipation, grid.points, 0.0) * share
        fluxes = views.fluxes_of_current(grid, current)
        return self._on_grid(
            grid,
            density=density * share,
            current=current,
            face_fluxes=fluxes,
            _open_ends=(),
            _diffusion=apparent.resampled_diffusion(self, grid),
            _profile=None,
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
