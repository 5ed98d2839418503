"""A Langevin model: any drift and noise, solved on a grid or a mesh."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nessfp.chains import Chain
from nessfp.chains.chain import assemble
from nessfp.chains.labels import Configurations
from nessfp.continuum.box import choice as automatic
from nessfp.continuum.domains import Domain, Grid, as_domain
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.linear import linear_drift
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.fields.views import axis_of
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.schemes import applicable_routes, build_operator
from nessfp.continuum.refinement import refined_steady_state
from nessfp.continuum.routes.cell_state import checked_steady_state
from nessfp.continuum.routes.cell_transient import Transient
from nessfp.continuum.targets import drift_for_steady_state
from nessfp.errors import ModelError, warn_accuracy
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.support.arrays import positive_number
from nessfp.support.doubts import show
from nessfp.support.frozen import Frozen
from nessfp.support.progress import progress


class Langevin(Frozen):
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
    grid : Grid, Mesh or FiPy mesh, optional
        The domain of every method that is given none. Without it, a box is chosen automatically.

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

    def __init__(
        self,
        drift: Any,
        *,
        noise: Any = None,
        diffusion: Any = None,
        sigma: Any = None,
        variables: Iterable[str] | None = None,
        parameters: Mapping[str, float] | None = None,
        convention: str = "ito",
        odd: Any = (),
        grid: Any = None,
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
        self._set(dynamics=dynamics, grid=domain, odd=tuple(sorted(axes)))

    @classmethod
    def from_linear(
        cls, model: OrnsteinUhlenbeck, *, variables: Iterable[str] | None = None, grid: Any = None
    ) -> "Langevin":
        """The linear model dx = −F (x − mean) dt + noise, with its drift as formulas."""
        drift, names = linear_drift(model, variables)
        return cls(drift, noise=model.noise, variables=names, odd=model.odd, grid=grid)

    @classmethod
    def from_steady_state(
        cls,
        log_density: Any,
        circulation: Any = None,
        *,
        noise: Any = None,
        diffusion: Any = None,
        sigma: Any = None,
        current: Any = None,
        variables: Iterable[str] | None = None,
        parameters: Mapping[str, float] | None = None,
        convention: str = "ito",
        grid: Any = None,
    ) -> "Langevin":
        """The model, as formulas, whose steady state is P* with K* = ∇·(A P*) + J.

        `log_density` is ln P* up to a constant. `circulation` is the antisymmetric field A(x), or in 2-D its
        entry [0, 1]. `current` is a divergence-free J(x) that may wind round a periodic axis of `grid`.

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
        drift = drift_for_steady_state(log_density, circulation, current=current, grid=box, **shared)
        return cls(drift, grid=domain, **shared)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the axes. Empty while callables and scalar noise leave the dimension open."""
        return self.dynamics.variables

    @property
    def parameters(self) -> dict[str, float]:
        """A copy of the parameters' values."""
        return self.dynamics.parameters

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
            "grid": self.grid,
        }
        rest = "".join(f", {name}={value!r}" for name, value in options.items() if value)
        return f"Langevin({self.drift or '<callable>'}, {dynamics.noise_kind}={noise}{rest})"

    def automatic_grid(self, shape: Any = None) -> Grid:
        """A grid whose box holds the steady state of a confining drift, whatever the units."""
        return automatic.automatic_grid(self._named(), shape, automatic.default_tail(len(self.variables)))

    def routes(self, grid: Any = None) -> tuple[str, ...]:
        """The values of `method` that apply on this domain."""
        return applicable_routes(Coefficients(*self._posed(grid)))

    def steady_state(self, grid: Any = None, method: str = "auto", rtol: float | None = None) -> FieldState:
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
        rtol = None if rtol is None else positive_number(rtol, "rtol")
        with progress("Solving for the steady state"):
            if grid is None and self.grid is None:
                state, doubt = automatic.boxed_steady_state(self._named(), self.odd, method, rtol)
            elif rtol is None:
                state, doubt = checked_steady_state(*self._posed(grid), self.odd, method)
            else:
                state, doubt = refined_steady_state(*self._posed(grid), self.odd, method, rtol)
        if doubt is not None:
            warn_accuracy(doubt)
        return state

    def discretize(self, grid: Any = None) -> Chain:
        """The chain route's jumps as a `Chain`, over the cells in C order.

        With a mask, the states are the indices (ix, iy, ...) of the cells that remain.
        """
        dynamics, domain = self._posed(grid)
        operator = build_operator(Coefficients(dynamics, domain), "chain")
        show(operator.doubts)
        states = range(domain.size) if domain.mask is None else Configurations(np.argwhere(domain.mask))
        return assemble(operator.rates, states, is_discrete=False)

    def evolve(
        self,
        start: Any,
        times: Any,
        grid: Any = None,
        *,
        method: str = "auto",
        absorbing: Any = None,
        rtol: float = 1e-8,
    ) -> FieldEvolution:
        """P and K at `times`, from a point, a state, or a density given as a formula, function or array.

        `absorbing` is a region, as in `mean_first_passage_time`. `rtol` bounds the error of time stepping.
        """
        with progress("Evolving the density"):
            evolution = self._transient(grid, method, absorbing).evolve(start, times, rtol)
        if grid is None and self.grid is None and absorbing is None:
            automatic.warn_if_cut(self.dynamics, evolution)
        return evolution

    def modes(
        self, k: int = 6, grid: Any = None, *, method: str = "auto", absorbing: Any = None
    ) -> FieldModes:
        """The `k` slowest modes of relaxation. The first is P*, or with `absorbing` the last to escape."""
        return self._transient(grid, method, absorbing).modes(k)

    def eigenvalues(
        self, k: int = 6, grid: Any = None, *, method: str = "auto", absorbing: Any = None
    ) -> np.ndarray:
        """The complex eigenvalues of `modes`, by falling real part."""
        return self.modes(k, grid, method=method, absorbing=absorbing).eigenvalues

    def mean_first_passage_time(self, targets: Any, grid: Any = None, *, method: str = "auto") -> ScalarField:
        """From each cell, the mean time until `targets` is reached; inf where that is not certain.

        A region is a wall ("x_min", "x_max", "walls" for all, "inner" and "outer" on an annulus), a formula
        such as "x > 1", a function of points, a boolean array, or a list of these.

        Examples
        --------
        >>> free = Langevin("0", diffusion=1, grid=Grid([(-1, 1)], 100))
        >>> round(float(free.mean_first_passage_time("walls", method="chain").at(0)), 3)
        0.5
        """
        with progress("Solving for passage times"):
            return Transient(*self._posed(grid), method, {"targets": targets}).exit_times()

    def committor(self, sources: Any, targets: Any, grid: Any = None, *, method: str = "auto") -> ScalarField:
        """From each cell, the probability of reaching the region `targets` before the region `sources`."""
        with progress("Solving for the committor"):
            return Transient(*self._posed(grid), method, {"sources": sources, "targets": targets}).committor()

    def _transient(self, grid: Any, method: str, absorbing: Any) -> Transient:
        return Transient(*self._posed(grid), method, {} if absorbing is None else {"absorbing": absorbing})

    def _posed(self, grid: Any) -> tuple[Dynamics, Domain]:
        domain = as_domain(grid) if grid is not None else self.grid or self.automatic_grid()
        return self.dynamics.with_dimension(domain.dimension), domain

    def _named(self) -> Dynamics:
        if self.dynamics.dimension is None:
            raise ModelError("callables leave the number of variables open; give variables=, or a grid")
        return self.dynamics
