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
from nessfp.continuum.driven.layers import LayeredProblem, Layers
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.fields.reactive import FieldReactiveFlux
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.fluctuations.source import Source
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.schemes import build_operator
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.cell_route import CellRoute
from nessfp.continuum.routes.interface import PointState, Route
from nessfp.continuum.routes.table import applicable_routes, cell_route_named, route_named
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

        Odd variables are reversed, and a force round a periodic axis or a hole counts as driving. A
        circulation counts from about 1e-10 of the drift, or 1e-5 for Python functions.
        """
        problem = self._whole_problem(None)
        if not isinstance(problem, LayeredProblem):
            return has_detailed_balance(problem)
        from nessfp.continuum.driven.verbs import is_balanced

        return is_balanced(problem)

    def automatic_grid(self, shape: Shape | None = None) -> Grid:
        """Choose a grid whose box holds the steady state, whatever the units.

        It respects the model's `periods` and `limits`, ends at singular walls, and is stretched for heavy
        tails.

        Parameters
        ----------
        shape
            The number of cells along every axis, or along each. By default 512, 128² or 32³, and more along
            an axis whose wells are narrow.

        Returns
        -------
        Grid
            The grid from which `steady_state` starts if the model has none.

        Raises
        ------
        ModelError
            If the model has no steady state.
        """
        problem = self._boxed(replace(self._whole_problem(None), domain=None), shape=shape)
        show(problem.doubts)
        assert isinstance(problem.domain, Grid)
        return problem.domain

    def routes(self, grid: DomainLike | None = None) -> tuple[str, ...]:
        """List the ways in which the steady state can be found.

        Parameters
        ----------
        grid
            A `Grid`, a `Mesh` or a FiPy mesh. By default the model's own, or else an automatic box.

        Returns
        -------
        tuple of str
            The values of `method` that apply on that domain, besides "auto".
        """
        problem = self._whole_problem(grid)
        if not isinstance(problem, LayeredProblem):
            return applicable_routes(problem)
        from nessfp.continuum.driven.verbs import layered_routes

        return layered_routes(problem)

    def steady_state(
        self, grid: DomainLike | None = None, method: str = "auto", rtol: float | None = None
    ) -> FieldState:
        """Solve the stationary Fokker-Planck equation for the density P* and the current K*.

        Parameters
        ----------
        grid
            A `Grid`, a `Mesh` or a FiPy mesh. By default the model's own, or else an automatic box. Without
            any grid, cells are added while the result is in doubt.
        method : {"auto", "fipy", "chain", "spectral"}
            "fipy" takes finite volumes on a grid or a mesh. "chain" takes jumps between a grid's cells, and
            keeps the density positive. "spectral" expands P* in smooth functions, for many digits or up to
            about six variables. "auto" tries that one for a smooth model with `rtol`, or with over three
            variables; otherwise it takes FiPy, or the chain where that suits better, as for correlated noise.
        rtol
            Refine and extrapolate until the entropy production has this relative error, and so have the mean
            and the covariance, measured against the standard deviations. The state's `error` then holds the
            estimates. Without it, each number is within 5% or warns.

        Returns
        -------
        FieldState
            With a drive, modes or resets it is the mean over the cycle and the modes, and has the `at_time`
            and `state[label]` of a `DrivenState`.

        Raises
        ------
        ModelError
            If there is no steady state, or several, or if the route does not apply.
        ConvergenceError
            If the solve cannot be trusted, as when "spectral" meets a model that is not smooth.

        Examples
        --------
        A rotating trap has unit variances, and produces entropy at the rate 2.

        >>> import nessfp as nf
        >>> state = nf.Langevin(["-x - y", "x - y"], diffusion=1).steady_state(rtol=1e-8)
        >>> round(state.average("x^2"), 6), round(state.entropy_production, 6)
        (1.0, 2.0)
        """
        with progress("Solving for the steady state"):
            problem, rtol = self._whole_problem(grid), _tolerance(rtol)
            state = self._route(method).steady_state(problem, rtol)
        if isinstance(state, FieldState):  # a route of the user's own may give anything
            route = self._cell_route(state.method if state.method in ("fipy", "chain") else "auto", "")
            series = getattr(state, "_series", None)  # of a SpectralState, whose module may not be loaded
            aim = series.rtol if series is not None and self._layers is None else None
            state._set(_source=Source(problem, route, rtol, aim))
        return state

    def discretize(self, grid: DomainLike | None = None) -> Chain:
        """Turn the model into a master equation of jumps between cells, as the chain route does.

        Parameters
        ----------
        grid
            A `Grid`. By default the model's own, or else an automatic box.

        Returns
        -------
        Chain
            Its states are the cells in C order. With a mask, their labels are the indices (ix, iy, ...) of
            the cells that remain. With modes, the number of the mode comes before those indices.

        Notes
        -----
        A model with a periodic drive is refused.
        """
        problem = self._boxed(self._whole_problem(grid))
        domain = problem.cells
        if isinstance(problem, LayeredProblem):
            from nessfp.continuum.driven.verbs import chain_of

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
        """Follow the density P and the current K in time.

        Parameters
        ----------
        start
            P at time 0: a point, a steady state, or a density as a formula, a function of points or an array
            of the grid's shape.
        times
            Non-negative times, in any shape. A periodic drive starts at t = 0.
        grid
            A `Grid`, a `Mesh` or a FiPy mesh. By default the model's own, or else an automatic box.
        method : {"auto", "fipy", "chain"}
            The route, as in `steady_state`. It must have cells.
        absorbing
            A region, as in `mean_first_passage_time`, that removes the paths which reach it.
        rtol
            A bound on the error of time stepping. The error in space is that of the grid.

        Returns
        -------
        FieldEvolution
            `density`, `current`, `survival`, `mean` and `average` at each time.

        Examples
        --------
        The mean decays as exp(−t).

        >>> import nessfp as nf
        >>> nf.Langevin("-x", diffusion=1).evolve(1, [1, 2], method="chain").mean.round(2)
        array([[0.37],
               [0.14]])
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
        """Find the slowest modes of relaxation: the shapes of the density that decay exponentially.

        Parameters
        ----------
        k
            How many. The first is P*, or with `absorbing` the last to escape.
        grid
            A `Grid`, a `Mesh` or a FiPy mesh. By default the model's own, or else an automatic box.
        method
            The route, as in `steady_state`.
        absorbing
            A region, as in `mean_first_passage_time`, that removes the paths which reach it.
        rtol
            Refine and extrapolate until each eigenvalue, and its real part, has this relative error.

        Returns
        -------
        FieldModes
            The `eigenvalues`, by falling real part, with their `error` and their `modes`.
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
        """Find the slowest rates of relaxation, as eigenvalues of the Fokker-Planck generator.

        Parameters
        ----------
        k
            How many, counting the zero of the steady state.
        grid, method, absorbing, rtol
            As in `modes`. With `absorbing`, the first is minus the rate of escape.

        Returns
        -------
        Eigenvalues
            A complex array of shape (k,), by falling real part.

        Notes
        -----
        Under a periodic drive they are Floquet exponents, with imaginary parts within ±π/period.

        Examples
        --------
        >>> import nessfp as nf
        >>> nf.Langevin("-x", diffusion=1).eigenvalues(4, method="spectral").real[1:].round(6)
        array([-1., -2., -3.])
        """
        return Eigenvalues._of(self.modes(k, grid, method=method, absorbing=absorbing, rtol=rtol).eigenvalues)

    def mean_first_passage_time(
        self,
        targets: Region,
        grid: DomainLike | None = None,
        *,
        method: str = "auto",
        rtol: float | None = None,
    ) -> ScalarField:
        """Find the mean time until a region is first reached, from every cell.

        Parameters
        ----------
        targets
            A region: a formula such as "x > 1", a function of points, a flag for each cell, the name of a
            wall, or a list of these. Walls are "x_min", "x_max" and so on, "inner" and "outer" on an annulus,
            and "walls" for all of them, a mask's edge included.
        grid
            A `Grid`, a `Mesh` or a FiPy mesh. By default the model's own, or else an automatic box.
        method : {"auto", "fipy", "chain"}
            The route, as in `steady_state`. It must have cells.
        rtol
            Refine and extrapolate until the field's mean error is this share of its mean size.

        Returns
        -------
        ScalarField
            The times, as `values` and `at(points)`. They are inf where arrival is not certain.

        Notes
        -----
        The model needs no steady state. Under a periodic drive, paths start at t = 0. A region that is given
        cell by cell needs a grid of your own.

        Examples
        --------
        Free diffusion leaves the interval from −1 to 1 after the time (1 − x²) / 2D.

        >>> import nessfp as nf
        >>> free = nf.Langevin("0", diffusion=1, grid=nf.Grid([(-1, 1)], 100))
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
        """Find the probability of reaching the targets before the sources, from every cell.

        Parameters
        ----------
        sources, targets
            Two regions that do not overlap, as in `mean_first_passage_time`.
        grid, method, rtol
            As in `mean_first_passage_time`.

        Returns
        -------
        ScalarField
            The probabilities, as `values` and `at(points)`: 0 on the sources and 1 on the targets.

        Examples
        --------
        >>> import nessfp as nf
        >>> free = nf.Langevin("0", diffusion=1, grid=nf.Grid([(-1, 1)], 100))
        >>> round(float(free.committor("x_min", "x_max", method="chain").at(0.5)), 6)
        0.75
        """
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
        """Find the steady flow of paths that leave the sources and reach the targets before they return.

        This is transition path theory. It does not need detailed balance, but a periodic drive is refused.

        Parameters
        ----------
        sources, targets
            Two regions that do not overlap, as in `mean_first_passage_time`.
        grid
            A `Grid`, a `Mesh` or a FiPy mesh. By default the model's own, or else an automatic box.
        method : {"auto", "fipy", "chain"}
            The route, as in `steady_state`. It must have cells.
        rtol
            Refine and extrapolate until the rate has this relative error.

        Returns
        -------
        FieldReactiveFlux
            The rate of these passages, their density and current, and both committors.

        Examples
        --------
        Free diffusion crosses an interval of length L at the rate D / L², in each direction.

        >>> import nessfp as nf
        >>> free = nf.Langevin("0", diffusion=1, grid=nf.Grid([(-1, 1)], 100))
        >>> round(free.reactive_flux("x_min", "x_max", method="chain").rate, 4)
        0.25
        """
        from nessfp.continuum.fluctuations.reactive import reactive_flux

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
        if not isinstance(problem, LayeredProblem):
            return boxed(problem, shape=shape)
        from nessfp.continuum.driven.box import layered_box

        return layered_box(problem, shape=shape)

    def _sampled_dynamics(self, domain: Domain) -> list[Dynamics]:
        """Those of each mode, at several times."""
        return [self._posed(domain)] if self._layers is None else list(self._layers.samples(6))

    def _route(self, method: str) -> Route:
        if self._layers is None:
            return route_named(method)
        from nessfp.continuum.driven.verbs import layered_route

        return layered_route(method)

    def _cell_route(self, method: str, result: str) -> CellRoute:
        route = cell_route_named(method, result)
        if self._layers is None:
            return route
        from nessfp.continuum.driven.route import LayeredRoute

        return LayeredRoute(route.name)


def _tolerance(rtol: float | None) -> float | None:
    return None if rtol is None else positive_number(rtol, "rtol")
