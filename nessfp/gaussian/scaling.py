"""Linear algebra on covariances that does not depend on the units of the variables."""

from typing import Any

import numpy as np

from nessfp.errors import ConvergenceError, warn_accuracy
from nessfp.gaussian.inputs import first_member, in_member
from nessfp.solvers.lyapunov import EPSILON
from nessfp.support.arrays import Flags, Floats

# A result with a larger relative error comes with a warning.
DOUBTFUL_ERROR = 1e-6


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def outer(vectors: Floats) -> Floats:
    return vectors[..., :, None] * vectors[..., None, :]


def symmetric_part(matrices: Floats) -> Floats:
    return (matrices + matrices.mT) / 2


def applied(matrices: Floats, vectors: Floats) -> Floats:
    """Matrix times vector, with both stacks broadcast."""
    return vectors @ matrices.T if matrices.ndim == 2 else (matrices @ vectors[..., None])[..., 0]


def spreads_of(covariance: Floats) -> Floats:
    """Standard deviations, with 1 in place of 0 so that they can serve as units."""
    variances = diagonal(covariance)
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def flow_scale(force: Floats, covariance: Floats) -> Floats:
    """The size of the terms in each entry of F C: what a small N or A is small against."""
    spreads = spreads_of(covariance)
    return applied(np.abs(force), spreads)[..., :, None] * spreads[..., None, :]


def circulation_scale(force: Floats, covariance: Floats) -> Floats:
    """The same for A, of which each entry follows from the slower of its two variables."""
    scale = flow_scale(force, covariance)
    return np.minimum(scale, scale.mT)


def correlation_modes(covariance: Floats) -> tuple[Floats, Floats, Flags]:
    """Rising eigenvalues and the eigenvectors of the correlation matrix, and which are zero to round-off."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / outer(spreads_of(covariance)))
    return eigenvalues, eigenvectors, eigenvalues <= 16 * EPSILON * covariance.shape[-1]


def whitening(covariance: Floats) -> tuple[Floats, Floats]:
    """The Cholesky factor L of C = L Lᵀ, and its inverse. Raises `LinAlgError` unless C is definite."""
    spreads = spreads_of(covariance)
    root = np.linalg.cholesky(covariance / outer(spreads))
    return root * spreads[..., :, None], np.tril(np.linalg.inv(root)) / spreads[..., None, :]


def checked_whitening(covariance: Floats) -> tuple[Floats, Floats]:
    """`whitening` of a computed covariance, which may be too near singular to invert."""
    advice = (
        "some combination of the variables hardly fluctuates. C itself is unaffected; for what needs "
        "its inverse, take a marginal or add noise to more variables"
    )
    try:
        root, inverse = whitening(covariance)
    except np.linalg.LinAlgError:
        member = in_member(first_member(correlation_modes(covariance)[2].any(axis=-1)))
        raise ConvergenceError(f"{member}the covariance is singular to round-off: {advice}") from None
    errors = EPSILON * ((inverse * spreads_of(covariance)[..., None, :]) ** 2).sum(axis=(-2, -1))
    if (errors > DOUBTFUL_ERROR).any():
        index = first_member(errors > DOUBTFUL_ERROR)
        warn_accuracy(
            f"{in_member(index)}the covariance is ill conditioned, and its inverse has a relative error "
            f"near {errors[index]:.0e}: {advice}"
        )
    return root, inverse


def plain(values: Any) -> Any:
    """A Python number for a single model, and the locked array for a stack."""
    array = np.asarray(values)
    array.flags.writeable = False
    return array if array.ndim else array.item()
