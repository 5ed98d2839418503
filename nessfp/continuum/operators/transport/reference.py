"""Find the density ρ = exp(−Φ) that the fluxes should keep exactly, from the drift and the noise alone.

For any antisymmetric Q that makes D + Q regular, b̃ = −(D + Q) g defines a field g. In equilibrium one
constant Q, the temperature times the Poisson bracket, makes g the gradient of Φ = H/T. Any linear model has
such a Q too. With J = −(D + Q) ∇g, the condition is J Q + Q Jᵀ = J D − D Jᵀ. Fluxes need only integrals of g
within a few cells, so they stay consistent where g winds round a periodic axis, or has some curl.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from nessfp.continuum.domains.interpolation import wrapped
from nessfp.continuum.dynamics.velocities import scattered_points
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.support.arrays import Floats

_STEP = 4e-4
_NEGLIGIBLE = 1e-7
_WORST_CONDITION = 1e10
_LARGEST_MISFIT = 0.1
_POINTS_ROUND_AXIS = 256
_LEAST_TILT, _LEAST_BARRIER = 1.0, 2.0  # in kT


class Reference:
    """The field g for the `bracket` Q. Along the axes `unbounded`, the model holds beyond the walls too."""

    def __init__(self, coefficients: Coefficients, bracket: Floats, unbounded: list[int]) -> None:
        self.coefficients, self.bracket = coefficients, bracket
        domain = coefficients.domain
        inside = domain.bounds + 1e-9 * np.outer(np.ptp(domain.bounds, axis=1), (1, -1))
        inside[unbounded] = -np.inf, np.inf
        self._low, self._high = inside.T

    def slope(self, points: Floats, direction: Floats) -> Floats:
        """g · direction. It is 0 where the model is undefined, as it may be under a mask."""
        dynamics = self.coefficients.dynamics
        points = np.clip(wrapped(self.coefficients.domain, points), self._low, self._high)
        with np.errstate(all="ignore"):
            drift = dynamics.unchecked_drift(points, "flux", 1e-3 * self.coefficients.domain._widths)
            if dynamics.constant_diffusion is not None:
                slopes = drift @ -(direction @ self._inverse)
            else:
                tensors = dynamics.unchecked_diffusion(points)
                tensors = np.where(np.isfinite(tensors), tensors, self.coefficients.diffusion[0])
                slopes = np.linalg.solve(tensors + self.bracket, drift[..., None])[..., 0] @ -direction
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def rise(self, starts: Floats, span: Floats, lengths: Floats | float = 1.0) -> Floats:
        """The change of Φ from each start along `lengths` times `span`."""
        spans = np.multiply.outer(lengths, span)
        rule = self.coefficients._gauss_rule
        slopes = [weight * self.slope(starts + share * spans, span) for share, weight in rule]
        return np.sum(slopes, axis=0) * lengths

    def sharpening(self, points: Floats, span: Floats) -> Floats:
        """ln(f/ρ) for the f whose mean over `span` is ρ, so that differences of f give derivatives of ρ."""
        behind, ahead = self.slope(points - span / 2, span), self.slope(points + span / 2, span)
        step = np.abs(ahead + behind) / 2 + 1e-300
        return np.log(step / -np.expm1(-step)) - step / 2 + np.tanh((ahead - behind) / 24)

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.inv(self.coefficients.diffusion[0] + self.bracket)


def find_reference(coefficients: Coefficients, velocities: dict[int, int]) -> Reference | None:
    """None if plain fluxes serve better. The choice depends on the model and the box, not on the cells."""
    fit = _BracketFit(coefficients)
    with np.errstate(all="ignore"):
        bracket = fit.solve()
    if bracket is None:
        return None
    reference = Reference(coefficients, bracket * np.outer(fit.widths, fit.widths), list(velocities.values()))
    if any(_stiffness(reference, velocity) <= 0 for velocity in velocities.values()):
        return None
    rings = np.flatnonzero(coefficients.domain.periodic).tolist()
    return None if any(_keeps_running(reference, axis, velocities.get(axis)) for axis in rings) else reference


def _stiffness(reference: Reference, axis: int) -> float:
    """The mean curvature of Φ along an axis."""
    bounds = reference.coefficients.domain.bounds
    points = scattered_points(bounds)
    step = np.eye(len(bounds))[axis] * np.ptp(bounds[axis]) / 200
    return float(
        np.mean(reference.slope(points + step, step) - reference.slope(points, step)) / (step @ step)
    )


def _keeps_running(reference: Reference, axis: int, velocity: int | None) -> bool:
    """Whether a tilt carries a particle round this periodic axis for good, so that P* is far from ρ."""
    coefficients = reference.coefficients
    bounds = coefficients.domain.bounds
    start = scattered_points(bounds)[0]
    if velocity is not None:
        start[velocity] = 0
    step = np.eye(len(bounds))[axis] * np.ptp(bounds[axis]) / _POINTS_ROUND_AXIS
    points = start + np.outer(range(_POINTS_ROUND_AXIS), step)
    rises = reference.rise(points, step)
    tilt = abs(rises.sum())
    if tilt < _LEAST_TILT:
        return False
    downhill = np.cumsum(np.tile(rises if rises.sum() < 0 else -rises[::-1], 2))
    if (downhill - np.minimum.accumulate(downhill)).max() < _LEAST_BARRIER:
        return True
    if velocity is None:
        return False
    # It also runs if the tilt makes up for what friction takes along the path that just clears the barriers.
    level = np.cumsum(rises - rises.mean())
    momenta = np.sqrt(2 * _stiffness(reference, velocity) * (level.max() - level))
    noise = coefficients.dynamics.unchecked_diffusion(wrapped(coefficients.domain, points))[
        :, velocity, velocity
    ]
    return bool(tilt * abs(reference.bracket[axis, velocity]) > momenta @ noise * step[axis])


class _BracketFit:
    """Least squares for Q at scattered points, in units of the box's widths."""

    def __init__(self, coefficients: Coefficients) -> None:
        dynamics, bounds = coefficients.dynamics, coefficients.domain.bounds
        self.widths = widths = np.ptp(bounds, axis=1)
        points = scattered_points(bounds)
        with np.errstate(all="ignore"):
            drift = _with_slopes(
                lambda rows: dynamics.unchecked_drift(rows, "flux", 1e-5 * widths) / widths, points, widths
            )
            noise = _with_slopes(
                lambda rows: dynamics.unchecked_diffusion(rows) / np.outer(widths, widths), points, widths
            )
        is_smooth = np.isfinite(drift[1]).all(axis=(1, 2)) & np.isfinite(noise[1]).all(axis=(1, 2, 3))
        self.points, self.drift, self.jacobians, self.diffusion, self.diffusion_slopes = (
            values[is_smooth] for values in (points, *drift, *noise)
        )
        rows, columns = np.triu_indices(len(widths), 1)
        self.basis = np.zeros((len(rows), len(widths), len(widths)))
        self.basis[range(len(rows)), rows, columns] = 1
        self.basis -= self.basis.mT

    def solve(self) -> Floats | None:
        if len(self.points) < 8 or not len(self.basis):
            return None
        bracket = self._linear_fit(self.basis)
        basis = self.basis[np.abs(np.tensordot(self.basis, bracket)) > _NEGLIGIBLE * np.abs(bracket).max()]
        if not len(basis):
            return None
        bracket = self._linear_fit(basis)
        if self.diffusion_slopes.any() and self._is_regular(bracket) and self._misfit(bracket) > 1e-10:
            bracket = self._refined(bracket)
        return bracket if self._is_regular(bracket) and self._misfit(bracket) < _LARGEST_MISFIT else None

    def _linear_fit(self, basis: Floats) -> Floats:
        columns = np.stack([_antisymmetric(self.jacobians @ each).ravel() for each in basis], axis=1)
        target = _antisymmetric(self.jacobians @ self.diffusion).ravel()
        return np.tensordot(np.linalg.lstsq(columns, target, rcond=1e-11)[0], basis, 1)

    def _refined(self, bracket: Floats) -> Floats:
        """Noise that varies adds ∇D g to J, which makes the problem nonlinear."""
        from scipy.optimize import least_squares

        basis = self.basis * np.abs(bracket).max()
        scale = np.linalg.norm(self._residuals(bracket))
        try:
            found = least_squares(
                lambda entries: self._residuals(bracket + np.tensordot(entries, basis, 1)) / scale,
                np.zeros(len(basis)),
                ftol=1e-10,
                xtol=1e-14,
                gtol=None,
                max_nfev=30,
            )
        except (np.linalg.LinAlgError, ValueError):  # it met a singular D + Q
            return bracket
        bracket = bracket + np.tensordot(found.x, basis, 1)
        return bracket * (np.abs(bracket) > _NEGLIGIBLE * np.abs(bracket).max())

    def _residuals(self, bracket: Floats) -> Floats:
        gradient = -np.linalg.solve(self.diffusion + bracket, self.drift[..., None])[..., 0]
        jacobians = self.jacobians + np.einsum("nikl,nk->nil", self.diffusion_slopes, gradient)
        return _antisymmetric(jacobians @ (self.diffusion - bracket)).ravel()

    def _misfit(self, bracket: Floats) -> float:
        """The curl of g, relative to what the noise alone would leave."""
        unfitted = np.linalg.norm(_antisymmetric(self.jacobians @ self.diffusion))
        return float(np.linalg.norm(self._residuals(bracket)) / unfitted)

    def _is_regular(self, bracket: Floats) -> bool:
        return bool(np.linalg.cond(self.diffusion + bracket).max() < _WORST_CONDITION)


def _antisymmetric(matrices: Floats) -> Floats:
    return matrices - matrices.mT


def _with_slopes(field: Callable[[Floats], Floats], points: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """The values, and on a last axis their slopes at fourth order, which are NaN beside a jump."""
    shifts = np.multiply.outer([-2, -1, 1, 2], _STEP * np.diag(widths))
    values = field((points + shifts[:, :, None]).reshape(-1, len(widths)))
    values = np.moveaxis(values.reshape(4, len(widths), len(points), *values.shape[1:]), 1, -1)
    near, far = (values[2] - values[1]) / (2 * _STEP), (values[3] - values[0]) / (4 * _STEP)
    is_smooth = np.abs(far - near) <= 1e-3 * np.abs(near) + 1e-6 * np.abs(values).max(axis=0)
    return field(points), np.where(is_smooth, (4 * near - far) / 3, np.nan)
