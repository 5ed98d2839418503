"""A model, a scheme and a domain, checked and reduced to what a worker needs to take steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum import Grid, Langevin
from nessfp.continuum.box.extent import Extent
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.noise import Reading
from nessfp.errors import ModelError
from nessfp.formulas.algebra import Trees
from nessfp.formulas.scope import Scope
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.sampling.diffusion.edges import Edge
from nessfp.sampling.diffusion.interfaces import Sidestep
from nessfp.support.arrays import Flags, Floats
from nessfp.support.names import one_of


class LinearDynamics(NamedTuple):
    """The part of `Dynamics` that the simulator reads, for the drift -force (x - mean)."""

    force: Floats
    mean: Floats
    constant_diffusion: Floats
    scope: Scope

    def unchecked_drift(self, rows: Floats, reading: Any, step: Any = None) -> Floats:
        return (self.mean - rows) @ self.force.T

    def unchecked_diffusion(self, rows: Floats) -> Floats:
        return np.broadcast_to(self.constant_diffusion, (len(rows), *self.force.shape))


class Process(NamedTuple):
    """`sigma` is None if it varies. `step_force` is None unless the drift is linear.

    An exact step is an Euler step with an adjusted `step_force` and `sigma`. `bounds` (d, 2) are those of
    the grid, or else the model's own, which may be infinite. The noise jumps at the zeros of `interfaces`.
    """

    dynamics: Dynamics | LinearDynamics
    odd: tuple[int, ...]
    grid: Grid | None
    bounds: Floats
    periodic: Flags
    scheme: str
    dt: float
    step_force: Floats | None
    sigma: Floats | None
    edges: tuple[Edge, ...] = ()
    interfaces: Trees = ()

    @property
    def dimension(self) -> int:
        return len(self.dynamics.scope.variables)

    @property
    def periods(self) -> Floats:
        """The period of each axis, or 0."""
        return np.where(self.periodic, np.ptp(self.bounds, axis=1), 0.0)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    def drift_function(self, reading: Reading, starts: Floats) -> Callable[[Floats], Floats]:
        """The drift at rows of points, without the delta functions of the interfaces."""
        dynamics, step = self.dynamics, self.difference_step(starts)
        if (
            self.interfaces
            and step is not None
            and isinstance(dynamics, Dynamics)
            and not dynamics.noise_texts
        ):
            sidestep = Sidestep(dynamics, self.interfaces, step)
            return lambda rows: dynamics.unchecked_drift(sidestep(rows), reading, step)
        return lambda rows: dynamics.unchecked_drift(rows, reading, step)

    def difference_step(self, starts: Floats) -> Floats | None:
        """The lengths over which callable noise is differenced: a small part of the box, or of one kick."""
        if self.grid is not None and self.grid.stretch is None:
            return 1e-6 * np.ptp(self.grid.bounds, axis=1)
        if isinstance(self.dynamics, LinearDynamics) or self.dynamics.noise_texts is not None:
            return None
        kicks = np.sqrt(np.diag(self.dynamics.diffusion(starts[:1])[0]) * self.dt)
        return 1e-3 * np.where(kicks > 0, kicks, kicks.max()) if kicks.any() else None

    @property
    def calls_python(self) -> bool:
        dynamics = self.dynamics
        return isinstance(dynamics, Dynamics) and None in (dynamics.drift_texts, dynamics.noise_texts)


def periods_of(grid: Grid) -> Floats:
    return np.ptp(grid.bounds, axis=1) * grid.periodic


def checked_grid(grid: Any, name: str, dimension: int | None) -> Grid | None:
    if grid is not None and not isinstance(grid, Grid):
        raise ModelError(
            f"{name} must be a Grid, but is a {type(grid).__name__}; give a curved domain as a Grid with a "
            'mask, such as mask="x^2 + y^2 < 1"'
        )
    if grid is not None and dimension not in (None, grid.dimension):
        raise ModelError(
            f"{name} has {grid.dimension} axes, but the model has {dimension} variables; match them"
        )
    return grid


def process_for(
    model: OrnsteinUhlenbeck | Langevin, scheme: str, dt: float, grid: Any, likely_dimension: int | None
) -> Process:
    """`likely_dimension` settles a model of callables that leaves its own dimension open."""
    scheme = one_of("scheme", scheme, ("auto", "exact", "euler", "platen"))
    if isinstance(model, Langevin):
        grid = checked_grid(model.grid if grid is None else grid, "grid", model.dynamics.dimension)
        dynamics = _langevin_dynamics(model.dynamics, likely_dimension if grid is None else grid.dimension)
    else:
        if model.force.ndim > 2:
            raise ModelError(
                f"the model is a stack of shape {model.force.shape[:-2]}; simulate one at a time"
            )
        grid = checked_grid(grid, "grid", model.dimension)
        scope = Scope(model._passed_on, (), ())
        dynamics = LinearDynamics(model.force, model.mean, model.noise / 2, scope)

    dimension, extent = (
        len(dynamics.scope.variables),
        model.extent if isinstance(model, Langevin) else Extent(),
    )
    bounds, periodic = extent.bounds(dimension), extent.periodic(dimension)
    if grid is not None:
        extent.check_domain(grid, dynamics.scope.variables)
        bounds, periodic = np.array(grid.bounds), np.array(grid.periodic)
    can_be_exact = isinstance(dynamics, LinearDynamics) and not np.isfinite(bounds).any()
    if scheme == "auto":
        scheme = "exact" if can_be_exact else "platen"
    if scheme == "exact" and not can_be_exact:
        raise ModelError(
            'exact steps need a drift -F (x - mean), constant noise and no walls; use scheme="platen"'
        )
    force = dynamics.force if isinstance(dynamics, LinearDynamics) else None
    noise = None if dynamics.constant_diffusion is None else 2 * dynamics.constant_diffusion
    if scheme == "exact" and force is not None:
        force, noise = (
            _relaxed_share(force, dt) / dt,
            OrnsteinUhlenbeck(force, noise=noise).transition(dt)[1] / dt,
        )
    sigma = None if noise is None else covariance_root(noise)
    return Process(dynamics, tuple(model.odd), grid, bounds, periodic, scheme, dt, force, sigma)


def _relaxed_share(force: Floats, dt: float) -> Floats:
    """1 - exp(-F dt), as a corner of a larger exponential: the subtraction would lose the slow modes."""
    doubled = np.block([[force, -force], [np.zeros((len(force), 2 * len(force)))]])
    return OrnsteinUhlenbeck(doubled, noise=0).transition(dt)[0][: len(force), len(force) :]


def _langevin_dynamics(dynamics: Dynamics, likely_dimension: int | None) -> Dynamics | LinearDynamics:
    dimension = dynamics.dimension or likely_dimension
    if dimension is None:
        raise ModelError("the model's callables leave the number of variables open; give start, or a grid")
    dynamics = dynamics.with_dimension(dimension)
    linear_form = dynamics.linear_form()
    if linear_form is None or dynamics.constant_diffusion is None:
        return dynamics
    return LinearDynamics(*linear_form, dynamics.constant_diffusion, dynamics.scope)


def covariance_root(covariance: Floats) -> Floats:
    """B of shape (d, rank) with B Bᵀ = covariance, from correlations, so that units do not matter."""
    spreads = np.sqrt(np.diag(covariance))
    is_noisy = spreads > 0
    correlation = covariance[np.ix_(is_noisy, is_noisy)] / spreads[is_noisy] / spreads[is_noisy, None]
    try:
        factor = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        factor = np.zeros((1, 1))
    if np.diag(factor).min(initial=1) < 1e-6:
        variances, directions = np.linalg.eigh(correlation)
        is_kept = variances > 1e-15 * len(variances)
        factor = directions[:, is_kept] * np.sqrt(variances[is_kept])
    root = np.zeros((len(covariance), factor.shape[1]))
    root[is_noisy] = spreads[is_noisy, None] * factor
    return root
