"""A Langevin model: any drift and noise, solved on a grid or a mesh."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nessfp.continuum.box.extent import checked_extent
from nessfp.continuum.domain_model import DomainModel
from nessfp.continuum.domains import Domain, DomainLike, Grid, as_domain
from nessfp.continuum.driven.layers import Driving, Layers, Mode, driving_of, with_clock
from nessfp.continuum.driven.signals import TIME, held_at
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.linear import linear_drift
from nessfp.continuum.linearization import linearized
from nessfp.continuum.problem import Problem
from nessfp.continuum.targets import drift_for_steady_state
from nessfp.errors import ModelError
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.support.names import axis_of
from nessfp.support.types import (
    Drift,
    Expression,
    Limits,
    Noise,
    Periods,
    PointFunction,
    Points,
    Variables,
)


class Langevin(DomainModel):
    """A Langevin equation with any drift and noise, dx = b(x) dt + B(x) dW.

    Its density obeys the Fokker-Planck equation ∂P/∂t = −∇·K, with the current K = b̃ P − D ∇P and D = B Bᵀ
    / 2. The `convention` says how b̃ follows from b.

    Parameters
    ----------
    drift
        b: one formula for each variable, such as `["v", "-x - v"]`, or a vectorised function from points
        (..., d) to vectors (..., d).
    noise, diffusion, sigma
        Exactly one of N = B Bᵀ, the covariance per unit time; D = N/2; and B. It is a scalar, a diagonal or a
        full matrix, of numbers or formulas; or a function of points that returns (...), (..., d) or
        (..., d, d), and for `sigma` also (..., d, m). It may vanish at a wall, or on a whole axis.
    variables
        The names of the axes. By default x, y and z, or x0, x1, ... beyond three.
    parameters
        Values for the other names in formulas.
    convention : {"ito", "stratonovich", "isothermal"}
        How noise that varies with position is read. Itô's has b̃ = b − ∇·D, and the isothermal one b̃ = b.
        Stratonovich's needs `sigma`, if the noise varies.
    odd
        The names or indices of the variables that change sign under time reversal, such as velocities.
    periods
        The period of each variable that lives on a ring, such as `{"x": 2 * np.pi}`. It runs from 0.
    limits
        The ends of a variable, such as `{"r": (0, np.inf)}`. A finite end is a reflecting wall.
    grid
        A `Grid`, a `Mesh` or a FiPy mesh, as the domain of every method that is given none. Without it, a box
        is chosen automatically, within the periods and limits.
    drive_period
        The period of a drive, as a number or a formula of the parameters. With it, t is the time in formulas,
        and a function may take it as a second argument. Write a protocol that jumps with `mod(t, period)`.
    reset_rate
        The rate of stochastic resetting: a number, a formula or a function of points.
    reset_to
        The point to which a reset takes the paths.

    Attributes
    ----------
    grid : Grid, Mesh or None
        The model's own domain.
    odd : tuple of int
        The indices of the odd variables.
    dynamics
        The checked drift and noise, in the form that the routes read.
    extent
        The checked `periods` and `limits`, by axis.

    Examples
    --------
    A particle with inertia, pulled round a ring by the force 1 against the friction 2, moves at their ratio.

    >>> import nessfp as nf
    >>> pulled = nf.Langevin(["v", "1 - 2*v"], diffusion=[0, 2], variables="x v", odd="v", periods={"x": 1})
    >>> state = pulled.steady_state(rtol=1e-8)
    >>> round(state.average("v"), 6), round(state.entropy_production, 6)
    (0.5, 0.5)
    """

    dynamics: Dynamics
    _driving: Driving | None = None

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
        drive_period: Expression | None = None,
        reset_rate: Expression | PointFunction | None = None,
        reset_to: Points | Sequence[Expression] | None = None,
    ) -> None:
        domain = None if grid is None else as_domain(grid)
        driving = driving_of(drive_period, reset_rate, reset_to)
        if drive_period is not None:
            variables = (
                variables
                if variables is None or isinstance(variables, str | set) or not np.iterable(variables)
                else tuple(variables)
            )
            parameters = with_clock(variables, parameters)
            drift, noise, diffusion, sigma = (held_at(each, 0.0) for each in (drift, noise, diffusion, sigma))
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
        self._driven_by(driving)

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
        """Write a linear model as a Langevin model, to give it walls or to solve it on cells.

        Parameters
        ----------
        model
            One linear model, dx = −F (x − mean) dt + noise, and not a stack.
        variables
            New names for its variables.
        periods, limits, grid
            Where it lives, as for the class.

        Returns
        -------
        Langevin
            The same dynamics, with the drift as formulas.
        """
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
        """Design the drift that gives a chosen density P* and current K* = ∇·(A P*) + J.

        With J = 0, the Itô drift is b = (D + A) ∇ln P* + ∇·(D + A), for any noise.

        Parameters
        ----------
        log_density
            ln P* up to a constant, as a formula.
        circulation
            The antisymmetric field A(x), as a matrix of numbers or formulas; in two dimensions, its entry
            [0, 1] will do. By default zero.
        noise, diffusion, sigma
            Exactly one of N, D and B, as for the class, but not a Python function.
        current
            A further current J(x) without divergence, as one formula for each variable. Use it for a current
            that winds round a periodic axis. It needs `grid`, `periods` or `limits`, on which P* is
            normalised.
        variables, parameters, convention, periods, limits, grid
            As for the class.

        Returns
        -------
        Langevin
            The model, whose `drift` holds the formulas.

        Examples
        --------
        >>> import nessfp as nf
        >>> nf.Langevin.from_steady_state("-x^4/4 - y^2/2", 2, diffusion=1).drift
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
            **(self._driving.arguments if self._driving else {}),
        }
        rest = "".join(f", {name}={value!r}" for name, value in options.items() if value)
        return f"Langevin({self.drift or '<callable>'}, {dynamics.noise_kind}={noise}{rest})"

    def linearize(self, point: Points) -> OrnsteinUhlenbeck:
        """Approximate the model near a point by a linear one.

        Parameters
        ----------
        point
            The position, of shape (d,).

        Returns
        -------
        OrnsteinUhlenbeck
            The model with the same Itô drift, slope of that drift, and noise there. Its mean is the point
            itself if the drift vanishes there.

        Notes
        -----
        A model with a drive or resets is refused.

        Examples
        --------
        >>> import nessfp as nf
        >>> nf.Langevin("x - x^3", noise=0.1).linearize(1)
        OrnsteinUhlenbeck(force=[[2]], noise=[[0.1]], mean=[1])
        """
        problem = (
            self._problem(None)
            if self.dynamics.dimension
            else Problem(self.dynamics.with_dimension(np.size(point)), None)
        )
        return linearized(problem, point)

    def _own_parameters(self) -> dict[str, Any]:
        is_driven = self._driving is not None and self._driving.period is not None
        return {
            name: value for name, value in self.dynamics.parameters.items() if name != TIME or not is_driven
        }

    def _rebuilt(self, values: dict[str, Any]) -> "Langevin":
        dynamics, changed = self.dynamics.with_parameters(values), object.__new__(type(self))
        changed._set(dynamics=dynamics, grid=self.grid, odd=self.odd)
        changed._set(extent=checked_extent(self.periods, self.limits, dynamics))
        return changed._driven_by(self._driving)

    def _driven_by(self, driving: Driving | None) -> "Langevin":
        if driving is not None:
            if self.dynamics.dimension is None:
                raise ModelError("callables leave the number of variables open; give variables=, or a grid")
            self._set(_driving=driving)
            self._mode  # noqa: B018  (checks the period and the reset now)
        return self

    @cached_property
    def _mode(self) -> Mode:
        return Mode.checked(self.dynamics, self._driving)

    @property
    def _layers(self) -> Layers | None:
        return self._driving and Layers((self._mode,), self._own_parameters())

    def _posed(self, domain: Domain | None) -> Dynamics:
        if domain is None and self.dynamics.dimension is None:
            raise ModelError("callables leave the number of variables open; give variables=, or a grid")
        return self.dynamics if domain is None else self.dynamics.with_dimension(domain.dimension)
