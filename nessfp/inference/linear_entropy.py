"""The noise and the entropy production of a fitted linear model, with or without velocities."""

from dataclasses import replace
from typing import Any

import numpy as np

from nessfp.errors import ModelError, warn_accuracy
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.inference.entropy_interval import Dissipation
from nessfp.inference.jackknife import standard_error
from nessfp.inference.linear_moments import ContinuousModel
from nessfp.support.arrays import Flags, Floats

# In standard errors.
_ZERO_WITHIN = 4
_MISFIT_BEYOND = 6
_ROUND_OFF = 1e-9


def reversible(models: ContinuousModel, is_odd: Flags, centre: Floats) -> ContinuousModel:
    """The models with zeros wherever a reversed path must have them to be possible at all.

    A variable without noise is driven only by those of the other parity, and not on average. Noise
    joins no even variable to an odd one. `centre` is what was taken off the mean.
    """
    strengths = np.diagonal(models.noise, axis1=1, axis2=2)
    is_noisy = strengths[0] > _ZERO_WITHIN * standard_error(strengths)
    if not is_noisy.any():
        raise ModelError("no variable has noise beyond its error; record for longer")
    same_parity = is_odd == is_odd[:, None]
    force = models.force * (is_noisy[:, None] | ~same_parity)
    noise = models.noise * (same_parity & is_noisy & is_noisy[:, None])
    pushes = force[:, ~is_noisy] * is_odd
    mean = models.mean - (np.linalg.pinv(pushes) @ pushes @ (models.mean + centre)[..., None])[..., 0]
    rates = np.linalg.eigvals(force)
    if rates.real.min() <= 0:
        raise ModelError("with these odd variables nothing damps the motion; odd= (--odd) names velocities")
    pairs = ((models.force, force), (models.noise, noise), (models.mean, mean))
    if any(np.any(np.abs(free - tied)[0] > _MISFIT_BEYOND * standard_error(free)) for free, tied in pairs):
        warn_accuracy(
            "the data is not quite that of positions and their velocities, and the fit was made so; check "
            "odd= (--odd), and that the velocities are measured at the same instants, not differenced"
        )
    covariance = OrnsteinUhlenbeck(force, noise=noise).steady_state().covariance
    product = force @ covariance
    return replace(
        models,
        force=force,
        noise=noise,
        mean=mean,
        covariance=covariance,
        circulation=(product - product.mT) / 2,
        rates=rates,
    )


def noise_and_dissipation(
    models: ContinuousModel, is_odd: Flags, centre: Floats, dt: float
) -> tuple[Floats, Dissipation | None]:
    """N, and the law of the entropy production unless N is singular within its errors."""
    try:
        covariance_roots: Any = np.linalg.cholesky(models.covariance)
    except np.linalg.LinAlgError:
        raise ModelError(
            "the motion cannot be told from the measurement noise; record for longer, or at a longer dt"
        ) from None
    noisy = np.flatnonzero(np.diagonal(models.noise[0]))
    block = np.ix_(noisy, noisy)
    noises = models.noise[:, noisy][:, :, noisy]
    root = np.linalg.cholesky(models.covariance[0][block])
    whitening = np.linalg.inv(root)
    whitened = whitening @ noises @ whitening.T
    strengths, directions = np.linalg.eigh(whitened[0])
    error = standard_error(directions[:, 0] @ whitened @ directions[:, 0])
    if strengths[0] > 3 * error and np.linalg.eigvalsh(whitened).min() > 0:
        velocities = _irreversible_velocities(models, is_odd, centre, covariance_roots)[:, noisy]
        currents = np.linalg.solve(np.linalg.cholesky(noises), velocities) * np.sqrt(2 / dt)
        return models.noise[0], Dissipation.of_product(currents, currents)
    if strengths[0] < -5 * error:
        raise ModelError(
            "no linear model with white noise takes these steps: the noise comes out negative in one "
            "direction. A rotation may be aliased, so sample faster; or a variable is hidden, filtered or "
            "derived from another"
        )
    warn_accuracy(
        "in one direction the noise is zero within its errors, so entropy production cannot be estimated and "
        "is NaN, and noise is the nearest semidefinite matrix; name any velocities with odd= (--odd)"
    )
    kept = root @ directions * np.sqrt(np.maximum(strengths, 0))
    noise = np.zeros_like(models.noise[0])
    noise[block] = kept @ kept.T
    return noise, None


def plain_production(model: ContinuousModel) -> float:
    """The entropy production of the first model, which has no odd variables."""
    velocities = np.linalg.solve(np.linalg.cholesky(model.covariance[0]), model.circulation[0]).T
    return 2 * float(np.sum(np.linalg.solve(np.linalg.cholesky(model.noise[0]), velocities) ** 2))


def _irreversible_velocities(
    models: ContinuousModel, is_odd: Flags, centre: Floats, covariance_roots: Floats
) -> Floats:
    """The mean velocity that breaks time reversal, as coefficients of the whitened position and of 1."""
    flow = models.circulation
    if is_odd.any():
        flow = models.force * (is_odd == is_odd[:, None]) @ models.covariance - models.noise / 2
    steady = models.force @ ((models.mean + centre) * is_odd)[..., None]
    velocities = np.concatenate([np.linalg.solve(covariance_roots, flow.mT).mT, steady], axis=-1)
    # Symmetry alone can forbid a current, as for one oscillator, and then only round-off is left.
    sizes = np.abs(velocities).max(axis=0)
    return np.where(sizes > _ROUND_OFF * np.abs(models.force[0]).max(), velocities, 0.0)
