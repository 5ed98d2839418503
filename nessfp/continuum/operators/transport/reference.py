"""The density ρ = exp(−Φ) that the fluxes keep exactly, found from the drift and the noise alone.

With the Q of `bracket.py`, b̃ = −(D + Q) g, where g stands for ∇Φ. Fluxes need only its integrals within a few
cells, so they stay consistent where g winds round a periodic axis, or has some curl.
"""

from functools import partial

import numpy as np

from nessfp.continuum.domains.cuts import gauss_rule, split_rule
from nessfp.continuum.domains.interpolation import wrapped
from nessfp.continuum.domains.stretch import Stretch, from_even, magnification, stretched_axes
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.stretched import StretchedDynamics
from nessfp.continuum.dynamics.velocities import scattered_points
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.transport.bracket import fitted_bracket
from nessfp.continuum.operators.transport.magnetism import MagneticField
from nessfp.formulas.fields import Field
from nessfp.support.arrays import Floats

_POINTS_ROUND_AXIS = 256
_LEAST_TILT, _LEAST_BARRIER = 1.0, 2.0  # in kT
_NODES = 6


class Reference:
    """Φ in the coordinates of the cells. The model is read beyond the walls only along the `velocities`."""

    def __init__(
        self,
        coefficients: Coefficients,
        drift: Field,
        bracket: Floats,
        velocities: list[int],
        field: MagneticField | None,
    ) -> None:
        self.coefficients, self._drift, self.bracket, self._field = coefficients, drift, bracket, field
        self._model, self._stretch = _unstretched(coefficients.dynamics)
        domain, constant = coefficients.domain, self._model.constant_diffusion
        self._inverse = None if constant is None else np.linalg.inv(constant + bracket)
        is_polynomial = constant is not None and coefficients.dynamics.drift_degree is not None
        self._rule = (
            coefficients._gauss_rule if is_polynomial else list(zip(*gauss_rule(_NODES), strict=True))
        )
        inside = domain.bounds + 1e-9 * np.outer(np.ptp(domain.bounds, axis=1), (1, -1))
        inside[velocities] = -np.inf, np.inf
        self._low, self._high = inside.T

    def gradient(self, places: Floats) -> Floats:
        """g in the user's coordinates."""
        if self._inverse is not None:
            return self._drift(places) @ -self._inverse.T
        tensors = self._model.unchecked_diffusion(places) + self.bracket
        tensors[np.linalg.slogdet(tensors).sign == 0] = np.nan
        return np.asarray(-np.linalg.solve(tensors, self._drift(places)[..., None])[..., 0])

    def slope(self, points: Floats, direction: Floats) -> Floats:
        """g · direction. It is 0 where the model is undefined, as it may be under a mask."""
        points = np.clip(wrapped(self.coefficients.domain, points), self._low, self._high)
        with np.errstate(all="ignore"):
            gradient = self.gradient(from_even(self._stretch, points))
            for axis, _, scale in stretched_axes(self._stretch):
                along = points[:, axis]
                gradient[:, axis] = gradient[:, axis] * scale * np.cosh(along) - np.tanh(along)
            slopes = gradient @ direction
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def rise(self, starts: Floats, span: Floats, lengths: Floats | float = 1.0) -> Floats:
        """The change of Φ from each start along `lengths` times `span`."""
        spans, roughness = np.multiply.outer(lengths, span), self.coefficients.roughness
        means = np.sum(
            [weight * self.slope(starts + share * spans, span) for share, weight in self._rule], axis=0
        )
        if roughness is not None and roughness.breaks is not None:
            spans = np.broadcast_to(spans, starts.shape)
            breaks = roughness.breaks.along(starts, spans)
            cut = np.flatnonzero(~np.isnan(breaks).all(axis=1))
            if len(cut):
                rows, shares, weights = split_rule(breaks[cut], _NODES)
                nodes = starts[cut[rows]] + shares[:, None] * spans[cut[rows]]
                means[cut] = np.bincount(rows, weights * self.slope(nodes, span))
        return means * lengths

    def sharpening(self, points: Floats, span: Floats) -> Floats:
        """ln(f/ρ) for the f whose mean over `span` is ρ, so that differences of f give derivatives of ρ."""
        behind, ahead = self.slope(points - span / 2, span), self.slope(points + span / 2, span)
        step = np.abs(ahead + behind) / 2 + 1e-300
        return np.log(step / -np.expm1(-step)) - step / 2 + np.tanh((ahead - behind) / 24)

    def partners(self, axis: int) -> list[int]:
        """The axes that Q joins to this one."""
        turned = self._field.velocities if self._field and axis in self._field.velocities else []
        return sorted({*np.flatnonzero(self.bracket[axis]).tolist(), *turned} - {axis})

    def entry(self, points: Floats, row: int, column: int) -> Floats:
        """That entry of Q at each point."""
        entries = np.full(len(points), self.bracket[row, column])
        if self._field and {row, column} <= set(self._field.velocities):
            entries += self._field.entry(from_even(self._stretch, points), row, column, self.gradient)
        return entries / magnification(self._stretch, points)[:, [row, column]].prod(axis=1)


def find_reference(
    coefficients: Coefficients, velocities: dict[int, int], odd: tuple[int, ...]
) -> Reference | None:
    """None if plain fluxes serve better. The choice depends on the model and the box, not on the cells."""
    if _has_rough_diffusion(coefficients):
        return None
    reference = _fitted_reference(coefficients, list(velocities.values()), odd)
    if reference is None or any(_stiffness(reference, velocity) <= 0 for velocity in velocities.values()):
        return None
    rings = np.flatnonzero(coefficients.domain.periodic).tolist()
    return None if any(_keeps_running(reference, axis, velocities.get(axis)) for axis in rings) else reference


def _has_rough_diffusion(coefficients: Coefficients) -> bool:
    """Whether a noisy axis meets a singular wall, or a jump that may be one of its noise."""
    if (roughness := coefficients.roughness) is None:
        return False
    varies = _unstretched(coefficients.dynamics)[0].constant_diffusion is None
    return not roughness.is_silent[roughness.graded_axes + roughness.cut_axes * varies].all()


def _fitted_reference(
    coefficients: Coefficients, velocities: list[int], odd: tuple[int, ...]
) -> Reference | None:
    model, stretch = _unstretched(coefficients.dynamics)
    bounds = from_even(stretch, coefficients.domain.bounds.T).T
    drift = partial(model.unchecked_drift, reading="flux", step=1e-5 * np.ptp(bounds, axis=1))
    if len(turned := sorted({*velocities, *odd})) > 1:
        field = MagneticField(drift, turned, np.abs(bounds).max(axis=1) / 2)
        if (bracket := fitted_bracket(field.other_drift, model.unchecked_diffusion, bounds)) is not None:
            reference = Reference(coefficients, field.other_drift, bracket, velocities, field)
            with np.errstate(all="ignore"):
                if field.is_lorentz_force(scattered_points(bounds), reference.gradient):
                    return reference
    bracket = fitted_bracket(drift, model.unchecked_diffusion, bounds)
    return None if bracket is None else Reference(coefficients, drift, bracket, velocities, None)


def _unstretched(dynamics: Dynamics) -> tuple[Dynamics, Stretch | None]:
    """Q is constant only in the user's coordinates."""
    return (
        (dynamics.original, dynamics.stretch) if isinstance(dynamics, StretchedDynamics) else (dynamics, None)
    )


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
