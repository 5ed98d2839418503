"""The one convention for noise: exactly one of `noise`, `diffusion` and `sigma`."""

from typing import Any, Literal

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, real_array

NoiseKind = Literal["noise", "diffusion", "sigma"]

# Applied to correlations, not to raw entries, so that no verdict depends on the units.
ROUND_OFF = 1e-12


def chosen_noise(noise: Any, diffusion: Any, sigma: Any) -> tuple[NoiseKind, Any]:
    """The keyword that the user gave, and its value."""
    offered: dict[NoiseKind, Any] = {"noise": noise, "diffusion": diffusion, "sigma": sigma}
    given = [(kind, value) for kind, value in offered.items() if value is not None]
    if len(given) != 1:
        found = " and ".join(kind for kind, _ in given) or "none"
        raise ModelError(
            "give exactly one of noise=N (covariance per unit time), diffusion=D (N/2) "
            f"and sigma=B (N = B Bᵀ); found {found}"
        )
    return given[0]


def noise_matrix(kind: NoiseKind, value: Any, dimension: int) -> Floats:
    """Expand a scalar or a vector to a matrix, and check the shape. Only sigma may be rectangular."""
    array = real_array(value, kind)
    if array.ndim == 0 or array.shape == (dimension,):
        return array * np.eye(dimension)
    if array.ndim == 1 or array.shape[-2] != dimension or (kind != "sigma" and array.shape[-1] != dimension):
        columns = "m" if kind == "sigma" else dimension
        raise ModelError(
            f"{kind} has the shape {array.shape}, but the model has {dimension} variables; give a scalar, "
            f"a vector of length {dimension} or a matrix of shape ({dimension}, {columns})"
        )
    return array


def noise_covariance(kind: NoiseKind, value: Any, dimension: int) -> Floats:
    """The checked N of shape (..., d, d): symmetric and positive semidefinite."""
    matrix = noise_matrix(kind, value, dimension)
    if kind == "sigma":
        product = matrix @ matrix.mT
        return (product + product.mT) / 2
    covariance = checked_covariance(matrix, kind)
    return 2 * covariance if kind == "diffusion" else covariance


def checked_covariance(matrix: Floats, name: str) -> Floats:
    """Refuse an asymmetric or indefinite matrix or stack. Return it exactly symmetric."""
    if np.array_equal(matrix, matrix.mT) and _is_nearly_definite(matrix):
        return matrix
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    spreads = np.sqrt(np.abs(variances))
    scale = spreads[..., :, None] * spreads[..., None, :]
    is_asymmetric = np.abs(matrix - matrix.mT) > 100 * ROUND_OFF * scale
    if is_asymmetric.any():
        *stack, row, column = (int(index) for index in np.argwhere(is_asymmetric)[0])
        raise ModelError(
            f"{name} is not symmetric: entry {[*stack, row, column]} is {matrix[*stack, row, column]:.12g}, "
            f"but entry {[*stack, column, row]} is {matrix[*stack, column, row]:.12g}; make them equal"
        )
    symmetric = (matrix + matrix.mT) / 2
    if not _is_semidefinite(symmetric, scale):
        raise ModelError(
            f"{name} is indefinite, with the eigenvalue {np.linalg.eigvalsh(symmetric).min():.6g}; a "
            "covariance must be positive semidefinite, so raise its diagonal or lower its cross terms"
        )
    return symmetric


def _is_semidefinite(symmetric: Floats, scale: Floats) -> bool:
    if np.any(symmetric[scale == 0] != 0):
        return False
    is_silent = np.eye(symmetric.shape[-1]) * (scale == 0)
    return _is_nearly_definite(symmetric + is_silent)


def _is_nearly_definite(symmetric: Floats) -> bool:
    """Cholesky's test, which no scaling of the variables can sway."""
    lifted = symmetric.copy()
    np.einsum("...ii->...i", lifted)[...] *= 1 + ROUND_OFF * symmetric.shape[-1]
    if (
        lifted.ndim == 2
    ):  # by SciPy's BLAS, so that NumPy's threads do not spin through the solve that follows
        from scipy.linalg import lapack

        return bool(lapack.dpotrf(lifted.T, overwrite_a=True, clean=False)[1] == 0)
    try:
        np.linalg.cholesky(lifted.mT)
    except np.linalg.LinAlgError:
        return False
    return True
