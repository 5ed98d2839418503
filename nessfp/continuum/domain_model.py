"""What Langevin and switching models answer on a domain."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from nessfp.chains import Chain
from nessfp.chains.chain import assemble
from nessfp.chains.labels import Configurations
from nessfp.continuum.balance import has_detailed_balance
from nessfp.continuum.box.choice import boxed
from nessfp.continuum.box.extent import Extent
from nessfp.continuum.domains import Domain, DomainLike, Grid, as_domain
from nessfp.continuum.driven.box import layered_box
from nessfp.continuum.driven.layers import LayeredProblem, Layers
from nessfp.continuum.driven.route import LayeredRoute
from nessfp.continuum.driven.verbs import chain_of, is_balanced, layered_route, layered_routes
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.fields.reactive import FieldReactiveFlux
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.fluctuations.reactive import reactive_flux
from nessfp.continuum.fluctuations.source import Source
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.schemes import build_operator
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.cell_route import CellRoute
from nessfp.continuum.routes.interface import PointState, Route
from nessfp.continuum.routes.table import applicable_routes, cell_route_named, route_named
from nessfp.continuum.spectral.state import SpectralState
from nessfp.errors import ModelError
from nessfp.support.arrays import positive_number, whole_number
from nessfp.support.doubts import show
from nessfp.support.parameters import Parametrised
from nessfp.support.progress import progress
from nessfp.support.results.relaxation import Eigenvalues
from nessfp.support.types import (
    Observable,
    Region,
    Shape,
)


class DomainModel(Parametrised):
    """A subclass gives its dynamics through `_posed`, and any drive, modes or resets through `_layers`."""

    grid: Domain | None
    odd: tuple[int, ...]
    extent: Extent = Extent()
    _start_mode: int | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the axes."""
        raise NotImplementedError

    @property
    def periods(self) -> dict[str, float]:
        """The period of each variable that was given one."""
        return {self.variables[axis]: period for axis, period in self.extent.periods}

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The ends (low, high) of each variable that was given them."""
        return {self.variables[axis]: ends for axis, ends in self.extent.limits}

    @property
    def drive_period(self) -> float | None:
        """The period of the drive, if there is one."""
        return None if self._layers is None else self._layers.period

    @cached_property
    def has_detailed_balance(self) -> bool:
        """Whether the steady state is an equilibrium, judged from the drift and noise throughout the domain.

        Odd variables are reversed, and a force round a periodic axis or a hole counts as driving.
        """
        problem = self._whole_problem(None)
        return is_balanced(problem) if isinstance(problem, LayeredProblem) else has_detailed_balance(problem)

    def automatic_grid(self, shape: Shape | None = None) -> Grid:
        """A grid whose box holds the steady state of a confining drift, whatever the units."""
        problem = self._boxed(replace(self._whole_problem(None), domain=None), shape=shape)
        show(problem.doubts)
        assert isinstance(problem.domain, Grid)
        return problem.domain

    def routes(self, grid: DomainLike | None = None) -> tuple[str, ...]:
        """The values of `method` that apply on this domain."""
        problem = self._whole_problem(grid)
        return layered_routes(problem) if isinstance(problem, LayeredProblem) else applicable_routes(problem)

    def steady_state(
        self, grid: DomainLike | None = None, method: str = "auto", rtol: float | None = None
    ) -> FieldState:
        """Solve for {P*, K*}.

        Parameters
        ----------
        grid : Grid, Mesh or FiPy mesh, optional
        method : {"auto", "fipy", "chain", "spectral"}
            "auto" tries the spectral route for a smooth model with `rtol`, or with over three variables.
            Otherwise it takes FiPy, except for definite noise with cross terms on a grid, and beyond 3-D.
        rtol : float, optional
            Refine and extrapolate until the mean, the covariance and the entropy production have this
            relative error. The state's `error` then holds the estimates.
        """
        with progress("Solving for the steady state"):
            problem, rtol = self._whole_problem(grid), _tolerance(rtol)
            state = self._route(method).steady_state(problem, rtol)
        if isinstance(state, FieldState):  # a route of the user's own may give anything
            route = self._cell_route(state.method if state.method in ("fipy", "chain") else "auto", "")
            aim = state._series.rtol if isinstance(state, SpectralState) and self._layers is None else None
            state._set(_source=Source(problem, route, rtol, aim))
        return state

    def discretize(self, grid: DomainLike | None = None) -> Chain:
        """The chain route's jumps as a `Chain`, over the cells in C order.

        With a mask, the states are the indices (ix, iy, ...) of the cells that remain. With modes, the number
        of the mode comes before those indices.
        """
        problem = self._boxed(self._whole_problem(grid))
        domain = problem.cells
        if isinstance(problem, LayeredProblem):
            return chain_of(problem)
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
        route, rtol = self._cell_route(method, "evolution"), positive_number(rtol, "rtol")
        with progress("Evolving the density"):
            return route.evolve(self._whole_problem(grid), start, times, absorbing, rtol)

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
            return self._route(method).modes(
                self._whole_problem(grid), whole_number(k, "k"), absorbing, _tolerance(rtol)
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
        >>> from nessfp import Grid, Langevin
        >>> free = Langevin("0", diffusion=1, grid=Grid([(-1, 1)], 100))
        >>> round(float(free.mean_first_passage_time("walls", method="chain").at(0)), 3)
        0.5
        """
        route = self._cell_route(method, "passage time")
        with progress("Solving for passage times"):
            return route.passage_field(self._whole_problem(grid), {"targets": targets}, _tolerance(rtol))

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
        route, regions = self._cell_route(method, "committor"), {"sources": sources, "targets": targets}
        with progress("Solving for the committor"):
            return route.passage_field(self._whole_problem(grid), regions, _tolerance(rtol))

    def reactive_flux(
        self,
        sources: Region,
        targets: Region,
        grid: DomainLike | None = None,
        *,
        method: str = "auto",
        rtol: float | None = None,
    ) -> FieldReactiveFlux:
        """The steady flow of paths that leave the region `sources` and reach `targets` before they return.

        Regions are as in `mean_first_passage_time`. With `rtol`, the rate is extrapolated.

        Examples
        --------
        >>> from nessfp import Langevin
        >>> round(Langevin("x - x^3", diffusion=0.18).reactive_flux("x < -0.7", "x > 0.7").rate, 4)
        0.0264
        """
        if self.drive_period is not None:
            raise ModelError(
                "reactive flux is not available under a periodic drive; use committor, or passage times"
            )
        route, regions = self._cell_route(method, "reactive flux"), {"sources": sources, "targets": targets}
        with progress("Solving for the reactive flux"):
            return reactive_flux(route, self._whole_problem(grid), regions, _tolerance(rtol))

    @property
    def _layers(self) -> Layers | None:
        raise NotImplementedError

    def _posed(self, domain: Domain | None) -> Dynamics:
        raise NotImplementedError

    def _whole_problem(self, grid: DomainLike | None) -> Problem:
        """For a driven model this is a `LayeredProblem`, which only the layered routes can solve."""
        domain = self.grid if grid is None else as_domain(grid)
        dynamics = self._posed(domain)
        if domain is not None:
            self.extent.check_domain(domain, dynamics.variables)
        if (layers := self._layers) is None:
            return Problem(dynamics, domain, self.odd, self.extent)
        return LayeredProblem(
            dynamics, domain, self.odd, self.extent, layers=layers, start_mode=self._start_mode
        )

    def _problem(self, grid: DomainLike | None) -> Problem:
        """For whatever knows only plain dynamics, and would overlook the rest."""
        if (layers := self._layers) is not None:
            raise ModelError(
                f"this takes a plain Langevin model, and cannot allow for {layers.cause}; "
                f"solve the model with steady_state, or simulate it"
            )
        return self._whole_problem(grid)

    def _boxed(self, problem: Problem, shape: Shape | None = None) -> Problem:
        return (
            layered_box(problem, shape=shape)
            if isinstance(problem, LayeredProblem)
            else boxed(problem, shape=shape)
        )

    def _sampled_dynamics(self, domain: Domain) -> list[Dynamics]:
        """Those of each mode, at several times."""
        return [self._posed(domain)] if self._layers is None else list(self._layers.samples(6))

    def _route(self, method: str) -> Route:
        return route_named(method) if self._layers is None else layered_route(method)

    def _cell_route(self, method: str, result: str) -> CellRoute:
        route = cell_route_named(method, result)
        return route if self._layers is None else LayeredRoute(route.name)


def _tolerance(rtol: float | None) -> float | None:
    return None if rtol is None else positive_number(rtol, "rtol")
