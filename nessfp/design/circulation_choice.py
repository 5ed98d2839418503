"""Choose the circulation with which a given noise relaxes fastest to a given covariance."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nessfp.design.arguments import single_covariance, single_noise
from nessfp.errors import ConvergenceError
from nessfp.gaussian import OrnsteinUhlenbeck, scaling
from nessfp.support.arrays import Floats
from nessfp.support.types import Matrix

# The ratio of the largest weight to the least. Transients grow by at most its square root, and the
# circulation that is needed falls with its logarithm.
_WEIGHT_RATIO = 9.0


def fastest_relaxation(
    covariance: Matrix,
    *,
    noise: Matrix | None = None,
    diffusion: Matrix | None = None,
    sigma: Matrix | None = None,
    mean: ArrayLike | None = None,
) -> OrnsteinUhlenbeck:
    """Choose the circulation with which a given noise relaxes fastest to the covariance C.

    Tr F = Tr(N C⁻¹)/2 whatever the circulation, so the slowest rate cannot beat r = Tr(N C⁻¹)/(2d). This
    design reaches that bound, as an optimal non-reversible sampler does.

    Parameters
    ----------
    covariance
        The target C, positive definite, of shape (d, d).
    noise, diffusion, sigma
        Exactly one of N, the covariance per unit time; D = N/2; and B with N = B Bᵀ. A number is that
        multiple of the identity, and a vector a diagonal. N may be singular.
    mean
        The target mean, of shape (d,). By default zero.

    Returns
    -------
    OrnsteinUhlenbeck
        Every eigenvalue of its F has the real part r. An offset, measured by C⁻¹, stays below 3 exp(−r t)
        times its start.

    Examples
    --------
    >>> import numpy as np
    >>> import nessfp as nf
    >>> model = nf.design.fastest_relaxation([[1, 0], [0, 100]], noise=2)
    >>> np.linalg.eigvals(model.force).real.round(9).tolist()  # 1 and 0.01 without circulation
    [0.505, 0.505]
    """
    covariance = single_covariance(covariance)
    dimension = len(covariance)
    noise = single_noise(noise, diffusion, sigma, dimension)
    root, inverse_root = scaling.whitening(covariance)
    whitened = scaling.symmetric_part(inverse_root @ noise @ inverse_root.T) / 2
    bound = np.trace(whitened) / dimension
    basis = _basis_of_equal_diagonal(whitened)

    # This circulation makes F W + W Fᵀ = 2 r W for W = diag(weights), so F − r is similar to a rotation.
    weights = np.geomspace(1, _WEIGHT_RATIO, dimension)
    gaps = weights[:, None] - weights
    np.fill_diagonal(gaps, np.inf)
    turning = (basis.T @ whitened @ basis) * (weights[:, None] + weights) / gaps
    circulation = root @ basis @ turning @ (root @ basis).T
    model = OrnsteinUhlenbeck.from_steady_state(
        covariance, (circulation - circulation.T) / 2, noise=noise, mean=mean
    )
    slowest = np.linalg.eigvals(inverse_root @ model.force @ root).real.min()
    if slowest < 0.99 * bound:
        raise ConvergenceError(
            f"the design relaxes at {slowest:.6g}, short of its bound {bound:.6g}, because the covariance "
            "is too nearly singular for double precision; use less strongly correlated variables"
        )
    return model


def _basis_of_equal_diagonal(symmetric: Floats) -> Floats:
    """An orthonormal basis in which all diagonal entries are equal, by d − 1 plane rotations."""
    eigenvalues, basis = np.linalg.eigh(symmetric)
    excesses = eigenvalues - eigenvalues.mean()
    for _ in range(len(symmetric) - 1):
        low, high = int(np.argmin(excesses)), int(np.argmax(excesses))
        if not excesses[low] < 0 < excesses[high]:
            break
        # Vectors not yet settled never couple, so mixing two of them only averages their entries.
        angle = math.atan2(math.sqrt(-excesses[low]), math.sqrt(excesses[high]))
        cosine, sine = math.cos(angle), math.sin(angle)
        basis[:, [low, high]] = basis[:, [low, high]] @ [[cosine, -sine], [sine, cosine]]
        excesses[low], excesses[high] = 0, excesses[low] + excesses[high]
    return basis
