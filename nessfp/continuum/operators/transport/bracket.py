"""Find the constant antisymmetric Q for which g = −(D + Q)⁻¹ b̃ is a gradient, or nearly one.

In equilibrium, Q is the temperature times the Poisson bracket, and g is the gradient of H/T. Any linear model
has such a Q too. With the Jacobian J = −(D + Q) ∇g, the condition is J Q + Q Jᵀ = J D − D Jᵀ.
"""

import numpy as np

from nessfp.continuum.dynamics.velocities import scattered_points
from nessfp.formulas.fields import Field
from nessfp.support.arrays import Floats

_STEP = 4e-4
_NEGLIGIBLE = 1e-7
_WORST_CONDITION = 1e10
# With more curl than this, on average or anywhere, plain fluxes do better.
_LARGEST_MISFIT, _LARGEST_LOCAL_MISFIT = 0.2, 0.7


def fitted_bracket(drift: Field, diffusion: Field, bounds: Floats) -> Floats | None:
    """Q for this b̃ and D within `bounds`, or None if none fits."""
    fit = _BracketFit(drift, diffusion, bounds)
    with np.errstate(all="ignore"):
        bracket = fit.solve()
    return None if bracket is None else bracket * np.outer(fit.widths, fit.widths)


class _BracketFit:
    """Least squares for Q at scattered points, in units of the box's widths."""

    def __init__(self, flux_drift: Field, diffusion: Field, bounds: Floats) -> None:
        self.widths = widths = np.ptp(bounds, axis=1)
        points = scattered_points(bounds)
        with np.errstate(all="ignore"):
            drift = _with_slopes(lambda rows: flux_drift(rows) / widths, points, widths)
            noise = _with_slopes(lambda rows: diffusion(rows) / np.outer(widths, widths), points, widths)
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
        if self.diffusion_slopes.any() and self._is_regular(bracket) and self._misfits(bracket).max() > 1e-10:
            bracket = self._refined(bracket)
        if not self._is_regular(bracket):
            return None
        misfits = self._misfits(bracket)
        is_close = np.mean(misfits**2) < _LARGEST_MISFIT**2 and misfits.max() < _LARGEST_LOCAL_MISFIT
        return bracket if is_close else None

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

    def _misfits(self, bracket: Floats) -> Floats:
        """The curl of g at each point, relative to what the noise alone would leave."""
        unfitted = np.linalg.norm(_antisymmetric(self.jacobians @ self.diffusion))
        residuals = self._residuals(bracket).reshape(len(self.points), -1)
        return np.linalg.norm(residuals, axis=1) * np.sqrt(len(residuals)) / unfitted

    def _is_regular(self, bracket: Floats) -> bool:
        return bool(np.linalg.cond(self.diffusion + bracket).max() < _WORST_CONDITION)


def _antisymmetric(matrices: Floats) -> Floats:
    return matrices - matrices.mT


def _with_slopes(field: Field, points: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """The values, and on a last axis their slopes at fourth order, which are NaN beside a jump."""
    shifts = np.multiply.outer([-2, -1, 1, 2], _STEP * np.diag(widths))
    values = field((points + shifts[:, :, None]).reshape(-1, len(widths)))
    values = np.moveaxis(values.reshape(4, len(widths), len(points), *values.shape[1:]), 1, -1)
    near, far = (values[2] - values[1]) / (2 * _STEP), (values[3] - values[0]) / (4 * _STEP)
    is_smooth = np.abs(far - near) <= 1e-3 * np.abs(near) + 1e-6 * np.abs(values).max(axis=0)
    return field(points), np.where(is_smooth, (4 * near - far) / 3, np.nan)
