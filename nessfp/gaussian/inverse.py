"""From a target {C, A} back to dynamics, by F C = N/2 + A."""

from typing import Any

import numpy as np

from nessfp.errors import ConvergenceError, ModelError, warn_accuracy
from nessfp.gaussian import scaling
from nessfp.gaussian.covariance import is_definite
from nessfp.gaussian.inputs import (
    common_stack,
    first_member,
    in_member,
    shown,
    shown_direction,
    square_matrices,
)
from nessfp.support.arrays import Floats, real_array
from nessfp.support.noise import checked_covariance, chosen_noise, noise_covariance

# Relative to the terms of F C, so a C and an A that were themselves computed pass.
_TOLERANCE = 1e-9
_ROUND_OFF = 1e-13
_CURE = "nessfp.design.nearest_admissible gives the nearest force that is"


def target_covariance(value: Any) -> Floats:
    """A checked C: symmetric and positive definite."""
    covariance = checked_covariance(square_matrices(value, "covariance"), "covariance")
    if covariance.ndim == 2 and is_definite(covariance, margin=1e-9):
        return covariance
    _, directions, is_null = scaling.correlation_modes(covariance)
    if is_null.any():
        index = first_member(is_null.any(axis=-1))
        direction = shown_direction(directions[index][:, 0], scaling.spreads_of(covariance[index]))
        raise ModelError(
            f"{in_member(index)}covariance is singular: {direction} has no variance; a target needs a "
            "positive definite covariance"
        )
    return covariance


def target_circulation(value: Any, covariance: Floats, noise_scale: Floats | float = 0.0) -> Floats:
    """A checked A, exactly antisymmetric. Its round-off is judged against itself and `noise_scale`."""
    dimension = covariance.shape[-1]
    circulation = real_array(0 if value is None else value, "circulation")
    if circulation.ndim == 0 and circulation == 0:
        return np.zeros((dimension, dimension))
    if circulation.ndim == 0 and dimension == 2:
        return circulation * np.array([[0, 1], [-1, 0]])
    if circulation.shape[-2:] != (dimension, dimension):
        raise ModelError(
            f"circulation has the shape {circulation.shape}; give an antisymmetric matrix of shape "
            f"({dimension}, {dimension}), like the covariance, or 0"
        )
    common_stack(
        covariance=covariance.shape[:-2], circulation=circulation.shape[:-2], noise=np.shape(noise_scale)[:-2]
    )
    units = scaling.outer(scaling.spreads_of(covariance))
    rate = ((np.abs(circulation) + np.abs(noise_scale)) / units).max(axis=(-2, -1), keepdims=True)
    is_faulty = np.abs(circulation + circulation.mT) > _TOLERANCE * rate * units
    if is_faulty.any():
        *index, row, column = first_member(is_faulty)
        faulty = np.broadcast_to(circulation, is_faulty.shape)[tuple(index)]
        raise ModelError(
            f"{in_member(tuple(index))}circulation is not antisymmetric: entry {[row, column]} is "
            f"{faulty[row, column]:.12g} and entry {[column, row]} is {faulty[column, row]:.12g}; "
            "they must add up to zero"
        )
    return (circulation - circulation.mT) / 2


def completed(
    covariance: Floats, circulation: Any, force: Any, noises: tuple[Any, Any, Any]
) -> tuple[Floats, Floats]:
    """F and N, from either of them. `noises` holds what was given as noise, diffusion and sigma."""
    if (force is None) == all(value is None for value in noises):
        raise ModelError(
            "give either the noise (noise=, diffusion= or sigma=) or force=; each fixes the other"
        )
    if force is None:
        noise = noise_covariance(*chosen_noise(*noises), covariance.shape[-1])
        common_stack(covariance=covariance.shape[:-2], noise=noise.shape[:-2])
        return force_for(covariance, target_circulation(circulation, covariance, noise), noise), noise
    force = square_matrices(force, "force")
    if force.shape[-1] != covariance.shape[-1]:
        raise ModelError(f"force has the shape {force.shape}, but covariance has {covariance.shape}")
    common_stack(covariance=covariance.shape[:-2], force=force.shape[:-2])
    return force, noise_for(
        covariance, target_circulation(circulation, covariance, force @ covariance), force
    )


def force_for(covariance: Floats, circulation: Floats, noise: Floats) -> Floats:
    """F = (N/2 + A) C⁻¹."""
    spreads = scaling.spreads_of(covariance)[..., None, :]
    correlation = covariance / (spreads * spreads.mT)
    return np.linalg.solve(correlation, ((noise / 2 + circulation) / spreads).mT).mT / spreads


def noise_for(covariance: Floats, circulation: Floats, force: Floats) -> Floats:
    """N = 2 (F C − A), or a refusal that shows why this is no covariance."""
    implied = 2 * (force @ covariance - circulation)
    scale = np.broadcast_to(scaling.flow_scale(force, covariance), implied.shape)
    skew = (implied - implied.mT) / 2
    is_skew = (np.abs(skew) > _TOLERANCE * (scale + scale.mT)).any(axis=(-2, -1))
    if is_skew.any():
        index = first_member(is_skew)
        raise ModelError(
            f"{in_member(index)}this force is not admissible: N = 2 (F C - A) must be symmetric, but has "
            f"the asymmetric part (N - Nᵀ)/2 = {shown(skew[index])}; {_CURE}"
        )
    noise, units = scaling.symmetric_part(implied), scaling.spreads_of(scale)
    is_negative = np.linalg.eigvalsh(noise / scaling.outer(units))[..., 0] < -_TOLERANCE
    if is_negative.any():
        index = first_member(is_negative)
        spreads = scaling.spreads_of(np.broadcast_to(covariance, noise.shape)[index])
        strengths, directions = np.linalg.eigh(noise[index] / scaling.outer(spreads))
        negative = (directions * np.minimum(strengths, 0)) @ directions.T * scaling.outer(spreads)
        raise ModelError(
            f"{in_member(index)}this force is not admissible: N = 2 (F C - A) = {shown(noise[index])} must "
            f"be positive semidefinite, but gives {shown_direction(directions[:, 0], spreads)} a "
            f"negative variance; its negative part is {shown(negative)}; {_CURE}"
        )
    return without_round_off(noise, units)


def without_round_off(noise: Floats, units: Floats) -> Floats:
    """A computed N that is semidefinite to round-off in these units, with its zeros made exact."""
    scaled = noise / scaling.outer(units)
    is_noisy = scaling.outer(np.where(scaling.diagonal(scaled) > _ROUND_OFF, 1.0, 0.0))
    if scaled.ndim == 2 and is_definite(scaled * is_noisy, margin=_TOLERANCE):
        return noise + 0.0
    strengths, directions = np.linalg.eigh(scaled * is_noisy)
    negative = (directions * np.minimum(strengths, 0)[..., None, :]) @ directions.mT
    return (noise - scaling.symmetric_part(negative) * scaling.outer(units)) * is_noisy + 0.0


def covariance_mismatch(found: Floats, wanted: Floats) -> Floats:
    """The largest difference of each pair of covariances, in units of the wanted standard deviations."""
    return np.asarray((np.abs(found - wanted) / scaling.outer(scaling.spreads_of(wanted))).max(axis=(-2, -1)))


def confirm_covariance(found: Floats, wanted: Floats) -> None:
    """Warn or refuse if a designed model, solved forward, does not return its target."""
    mismatch = covariance_mismatch(found, wanted)
    if mismatch.max() > scaling.DOUBTFUL_ERROR:
        message = (
            f"{in_member(first_member(mismatch == mismatch.max()))}the designed model misses the target "
            f"covariance by a relative {mismatch.max():.0e}, because the target is ill conditioned; use a "
            "less nearly singular covariance or noise, or less circulation"
        )
        if mismatch.max() > 1e-2:
            raise ConvergenceError(message)
        warn_accuracy(message)
