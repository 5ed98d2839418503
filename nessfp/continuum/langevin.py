"""A Langevin model: any drift and noise, solved on a grid or a mesh."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nessfp.chains import Chain
from nessfp.chains.chain import assemble
from nessfp.chains.labels import Configurations
from nessfp.continuum.balance import has_detailed_balance
from nessfp.continuum.box.choice import boxed
from nessfp.continuum.box.extent import Extent, checked_extent
from nessfp.continuum.domains import Domain, DomainLike, Grid, as_domain
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.linear import linear_drift
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.linearization import linearized
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.schemes import build_operator
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.interface import PointState
from nessfp.continuum.routes.table import applicable_routes, cell_route_named, route_named
from nessfp.continuum.targets import drift_for_steady_state
from nessfp.errors import ModelError
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.support.arrays import positive_number, whole_number
from nessfp.support.doubts import show
from nessfp.support.names import axis_of
from nessfp.support.parameters import Parametrised
from nessfp.support.progress import progress
from nessfp.support.results.relaxation import Eigenvalues
from nessfp.support.types import (
    Drift,
    Expression,
    Limits,
    Noise,
    Observable,
    Periods,
    Points,
    Region,
    Shape,
    Variables,
)


class Langevin(Parametrised):
    """The equation dx = b(x) dt + B(x) dW, whose density obeys ∂P/∂t = −∇·K with K = b̃ P − D ∇P.

    Parameters
    ----------
    drift : formulas or callable
        One formula per variable, or a vectorised function of points (..., d).
    noise, diffusion, sigma
        Exactly one of N, D = N/2 and B with N = B Bᵀ: numbers, formulas or a callable.
    convention : {"ito", "stratonovich", "isothermal"}
        How noise that varies with position is read.
    odd : names or indices
        The variables that change sign under time reversal, such as velocities.
    periods : mapping, optional
        The period of each variable that lives on a ring, such as ``{"x": 2 * np.pi}``. It runs from 0.
    limits : mapping, optional
        The ends of a variable, such as ``{"r": (0, np.inf)}``. A finite end is a reflecting wall.
    grid : Grid, Mesh or FiPy mesh, optional
        The domain of every method that is given none. Without it, a box is chosen automatically,
        within the periods and limits.

    Examples
    --------
    >>> model = Langevin(["-x - y", "x - y"], diffusion=1)
    >>> state = model.steady_state(Grid([(-6, 6), (-6, 6)], 64), method="chain")
    >>> round(state.average("x^2"), 1), round(state.entropy_production, 1)
    (1.0, 2.0)
    """

    dynamics: Dynamics
    grid: Domain | None
    odd: tuple[int, ...]
    extent: Extent = Extent()

    def __init__(
        self,
        drift: Drift,
        *,
        noise: Noise | None = None,
        diffusion: Noise | None = None,
        sigma: Noise | None = None,
        variables: Iterable[str] | None = None,
        parameters: Mapping[str, float] | None = None,
        convention: str = "ito",
        odd: Variables = (),
        periods: Periods | None = None,
        limits: Limits | None = None,
        grid: DomainLike | None = None,
    ) -> None:
        domain = None if grid is None else as_domain(grid)
        dynamics = Dynamics(
            drift,
            noise=noise,
            diffusion=diffusion,
            sigma=sigma,
            variables=variables,
            parameters=parameters,
            convention=convention,
            dimension=None if domain is None else domain.dimension,
        )
        marked = list(odd) if np.iterable(odd) and not isinstance(odd, str) else [] if odd is None else [odd]
        if marked and dynamics.dimension is None:
            raise ModelError("odd needs to know the variables; give variables=, or a grid")
        axes = {axis_of(variable, dynamics.variables, "odd variable") for variable in marked}
        extent = checked_extent(periods, limits, dynamics)
        if domain is not None:
            extent.check_domain(domain, dynamics.variables)
        self._set(dynamics=dynamics, grid=domain, odd=tuple(sorted(axes)), extent=extent)

    @classmethod
    def from_linear(
        cls,
        model: OrnsteinUhlenbeck,
        *,
        variables: Iterable[str] | None = None,
        periods: Periods | None = None,
        limits: Limits | None = None,
        grid: DomainLike | None = None,
    ) -> "Langevin":
        """The linear model dx = −F (x − mean) dt + noise, with its drift as formulas."""
        drift, names = linear_drift(model, variables)
        return cls(
            drift,
            noise=model.noise,
            variables=names,
            odd=model.odd,
            periods=periods,
            limits=limits,
            grid=grid,
        )

    @classmethod
    def from_steady_state(
        cls,
        log_density: Expression,
        circulation: Noise | None = None,
        *,
        noise: Noise | None = None,
        diffusion: Noise | None = None,
        sigma: Noise | None = None,
        current: Drift | None = None,
        variables: Iterable[str] | None = None,
        parameters: Mapping[str, float] | None = None,
        convention: str = "ito",
        periods: Periods | None = None,
        limits: Limits | None = None,
        grid: DomainLike | None = None,
    ) -> "Langevin":
        """The model, as formulas, whose steady state is P* with K* = ∇·(A P*) + J.

        `log_density` is ln P* up to a constant. `circulation` is the antisymmetric field A(x), or in 2-D its
        entry [0, 1]. `current` is a divergence-free J(x) that may wind round a periodic axis.

        Examples
        --------
        >>> Langevin.from_steady_state("-x^4/4 - y^2/2", 2, diffusion=1).drift
        ('-x^3 - 2*y', '2*x^3 - y')
        """
        shared: dict[str, Any] = {
            "noise": noise,
            "diffusion": diffusion,
            "sigma": sigma,
            "variables": variables if variables is None or isinstance(variables, str) else tuple(variables),
            "parameters": parameters,
            "convention": convention,
        }
        domain = None if grid is None else as_domain(grid)
        box = domain if isinstance(domain, Grid) else None
        if domain is None and (periods or limits):  # the target is normalised, and checked, on its own box
            at_rest = drift_for_steady_state(log_density, None, **shared)
            box = cls(at_rest, periods=periods, limits=limits, **shared).automatic_grid()
        drift = drift_for_steady_state(log_density, circulation, current=current, grid=box, **shared)
        return cls(drift, periods=periods, limits=limits, grid=domain, **shared)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the axes. Empty while callables and scalar noise leave the dimension open."""
        return self.dynamics.variables

    @property
    def periods(self) -> dict[str, float]:
        """The period of each variable that was given one."""
        return {self.variables[axis]: period for axis, period in self.extent.periods}

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The ends (low, high) of each variable that was given them."""
        return {self.variables[axis]: ends for axis, ends in self.extent.limits}

    @property
    def drift(self) -> tuple[str, ...] | None:
        """The drift's formulas, or None if it is a callable."""
        return self.dynamics.drift_texts

    def __repr__(self) -> str:
        dynamics = self.dynamics
        noise = dynamics.noise_texts or "<callable>"
        options = {
            "variables": self.variables,
            "parameters": self.parameters,
            "convention": dynamics.convention != "ito" and dynamics.convention,
            "odd": self.odd,
            "periods": self.periods,
            "limits": self.limits,
            "grid": self.grid,
        }
        rest = "".join(f", {name}={value!r}" for name, value in options.items() if value)
        return f"Langevin({self.drift or '<callable>'}, {dynamics.noise_kind}={noise}{rest})"

    @cached_property
    def has_detailed_balance(self) -> bool:
        """Whether the steady state is an equilibrium, judged from the drift and noise throughout the domain.

        Odd variables are reversed, and a force round a periodic axis or a hole counts as driving.
        """
        return has_detailed_balance(self._problem(None))

    def linearize(self, point: Points) -> OrnsteinUhlenbeck:
        """The linear model with the same Itô drift, slope of that drift, and noise at `point`.

        Its mean is the point itself if the drift vanishes there.

        Examples
        --------
        >>> Langevin("x - x^3", noise=0.1).linearize(1)
        OrnsteinUhlenbeck(force=[[2]], noise=[[0.1]], mean=[1])
        """
        problem = (
            self._problem(None)
            if self.dynamics.dimension
            else Problem(self.dynamics.with_dimension(np.size(point)), None)
        )
        return linearized(problem, point)

    def automatic_grid(self, shape: Shape | None = None) -> Grid:
        """A grid whose box holds the steady state of a confining drift, whatever the units."""
        problem = boxed(replace(self._problem(None), domain=None), shape=shape)
        show(problem.doubts)
        assert isinstance(problem.domain, Grid)
        return problem.domain

    def routes(self, grid: DomainLike | None = None) -> tuple[str, ...]:
        """The values of `method` that apply on this domain."""
        return applicable_routes(self._problem(grid))

    def steady_state(
        self, grid: DomainLike | None = None, method: str = "auto", rtol: float | None = None
    ) -> FieldState:
        """Solve for {P*, K*}.

        Parameters
        ----------
        grid : Grid, Mesh or FiPy mesh, optional
        method : {"auto", "fipy", "chain"}
            "auto" takes FiPy, except for definite noise with cross terms on a grid, and beyond 3-D.
        rtol : float, optional
            Refine and extrapolate until the mean, the covariance and the entropy production have this
            relative error. The state's `error` then holds the estimates.
        """
        with progress("Solving for the steady state"):
            return route_named(method).steady_state(self._problem(grid), _tolerance(rtol))

    def discretize(self, grid: DomainLike | None = None) -> Chain:
        """The chain route's jumps as a `Chain`, over the cells in C order.

        With a mask, the states are the indices (ix, iy, ...) of the cells that remain.
        """
        problem = boxed(self._problem(grid))
        domain = problem.cells
        operator = build_operator(Coefficients(problem.dynamics, domain), "chain", odd=self.odd)
        show((*problem.doubts, *operator.doubts))
        states = range(domain.size) if domain.mask is None else Configurations(np.argwhere(domain.mask))
        return assemble(operator.rates, states, is_discrete=False)

    def evolve(
        self,
        start: Observable | PointState,
        times: ArrayLike,
        grid: DomainLike | None = None,
        *,
        method: str = "auto",
        absorbing: Region | None = None,
        rtol: float = 1e-8,
    ) -> FieldEvolution:
        """P and K at `times`, from a point, a state, or a density given as a formula, function or array.

        `absorbing` is a region, as in `mean_first_passage_time`. `rtol` bounds the error of time stepping.
        """
        route, rtol = cell_route_named(method, "evolution"), positive_number(rtol, "rtol")
        with progress("Evolving the density"):
            return route.evolve(self._problem(grid), start, times, absorbing, rtol)

    def modes(
        self,
        k: int = 6,
        grid: DomainLike | None = None,
        *,
        method: str = "auto",
        absorbing: Region | None = None,
        rtol: float | None = None,
    ) -> FieldModes:
        """The `k` slowest modes of relaxation. The first is P*, or with `absorbing` the last to escape.

        With `rtol`, the eigenvalues are extrapolated until each has that relative error.
        """
        with progress("Finding modes"):
            return route_named(method).modes(
                self._problem(grid), whole_number(k, "k"), absorbing, _tolerance(rtol)
            )

    def eigenvalues(
        self,
        k: int = 6,
        grid: DomainLike | None = None,
        *,
        method: str = "auto",
        absorbing: Region | None = None,
        rtol: float | None = None,
    ) -> Eigenvalues:
        """The complex eigenvalues of `modes`, by falling real part."""
        return Eigenvalues._of(self.modes(k, grid, method=method, absorbing=absorbing, rtol=rtol).eigenvalues)

    def mean_first_passage_time(
        self,
        targets: Region,
        grid: DomainLike | None = None,
        *,
        method: str = "auto",
        rtol: float | None = None,
    ) -> ScalarField:
        """From each cell, the mean time until `targets` is reached; inf where that is not certain.

        A region is a wall ("x_min", "x_max", "walls" for all, "inner" and "outer" on an annulus), a formula
        such as "x > 1", a function of points, a boolean array, or a list of these. With `rtol`, the field
        is extrapolated until its mean error is that share of its mean size.

        Examples
        --------
        >>> free = Langevin("0", diffusion=1, grid=Grid([(-1, 1)], 100))
        >>> round(float(free.mean_first_passage_time("walls", method="chain").at(0)), 3)
        0.5
        """
        route = cell_route_named(method, "passage time")
        with progress("Solving for passage times"):
            return route.passage_field(self._problem(grid), {"targets": targets}, _tolerance(rtol))

    def committor(
        self,
        sources: Region,
        targets: Region,
        grid: DomainLike | None = None,
        *,
        method: str = "auto",
        rtol: float | None = None,
    ) -> ScalarField:
        """From each cell, the probability of reaching the region `targets` before the region `sources`."""
        route, regions = cell_route_named(method, "committor"), {"sources": sources, "targets": targets}
        with progress("Solving for the committor"):
            return route.passage_field(self._problem(grid), regions, _tolerance(rtol))

    def _own_parameters(self) -> dict[str, Any]:
        return self.dynamics.parameters

    def _rebuilt(self, values: dict[str, Any]) -> "Langevin":
        dynamics, changed = self.dynamics.with_parameters(values), object.__new__(type(self))
        changed._set(dynamics=dynamics, grid=self.grid, odd=self.odd)
        changed._set(extent=checked_extent(self.periods, self.limits, dynamics))
        return changed

    def _problem(self, grid: DomainLike | None) -> Problem:
        domain = self.grid if grid is None else as_domain(grid)
        if domain is None and self.dynamics.dimension is None:
            raise ModelError("callables leave the number of variables open; give variables=, or a grid")
        dynamics = self.dynamics if domain is None else self.dynamics.with_dimension(domain.dimension)
        if domain is not None:
            self.extent.check_domain(domain, dynamics.variables)
        return Problem(dynamics, domain, self.odd, self.extent)


def _tolerance(rtol: float | None) -> float | None:
    return None if rtol is None else positive_number(rtol, "rtol")
