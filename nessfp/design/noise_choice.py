"""Choose the noise of a steady state {C, A} for its entropy production, 2 Tr(N⁻¹ M) with M = A C⁻¹ Aᵀ."""

import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from nessfp.design.arguments import is_free, single_circulation, single_covariance, single_noise
from nessfp.errors import ConvergenceError, ModelError, warn_accuracy
from nessfp.gaussian import OrnsteinUhlenbeck, scaling
from nessfp.gaussian.inputs import vectors
from nessfp.support.arrays import Floats, positive_number, real_number
from nessfp.support.types import Matrix

# The share of the budget that keeps directions without circulation relaxing, when no floor is given.
_RESERVE = 5e-7


def least_dissipation(
    covariance: Matrix,
    circulation: Matrix | None,
    noise_trace: float = 1.0,
    *,
    floor: Matrix | None = None,
    diagonal: bool = False,
    mean: ArrayLike | None = None,
) -> OrnsteinUhlenbeck:
    """Choose the noise with which the steady state {C, A} produces least entropy, at a given Tr N.

    With M = A C⁻¹ Aᵀ, the optimum is N ∝ M^½, and produces 2 (Tr M^½)² / Tr N.

    Parameters
    ----------
    covariance
        The target C, positive definite, of shape (d, d).
    circulation
        The target A, antisymmetric, of shape (d, d). In two dimensions a number stands for A[0, 1]. None
        stands for 0. NaN leaves A free, and the optimum is then an equilibrium.
    noise_trace
        The budget Tr N. It adds the variables' noises, so the design depends on their relative units.
    floor
        The least eigenvalue of N. With `diagonal`, it may be one value for each variable.
    diagonal
        Allow only a diagonal N, that is, choose one bath temperature for each variable.
    mean
        The target mean, of shape (d,). By default zero.

    Returns
    -------
    OrnsteinUhlenbeck
        The optimum under these constraints.

    Notes
    -----
    Where M is singular, as in every odd dimension, the optimum would leave a direction without noise, and so
    without relaxation. Without a floor it gets just enough to stay within 1e-6 of the optimum, and relaxes
    about a million times slower than the rest. Give a floor for a practical model.

    With A = 0 every noise is optimal, and the budget is spread in proportion to C.

    Examples
    --------
    >>> import nessfp as nf
    >>> model = nf.design.least_dissipation([[1, 0], [0, 4]], [[0, 1], [-1, 0]], noise_trace=3)
    >>> model.noise.diagonal().round(9).tolist(), round(model.steady_state().entropy_production, 9)
    ([1.0, 2.0], 1.5)
    """
    covariance = single_covariance(covariance)
    budget = positive_number(noise_trace, "noise_trace")
    even_spread = budget / np.trace(covariance) * covariance
    circulation = single_circulation(0 if is_free(circulation) else circulation, covariance, even_spread)
    floors = _floors(floor, len(covariance), budget, diagonal)
    inverse_root = scaling.whitening(covariance)[1]
    root = circulation @ inverse_root.T  # M = root rootᵀ
    if diagonal:
        even_spread = np.diag(np.diagonal(even_spread))
    if not circulation.any():
        noise = np.diag(floors) + (1 - floors.sum() / budget) * even_spread
    elif diagonal:
        noise = np.diag(_shares(np.linalg.norm(root, axis=1), floors, budget))
    else:
        axes, demands = _principal_axes(root)
        noise = scaling.symmetric_part((axes * _shares(demands, floors, budget)) @ axes.T)
    if floor is None or not floors.all():
        turning = np.linalg.svd(inverse_root @ root, compute_uv=False)
        is_starved = not np.diagonal(noise).all() if diagonal else turning[-1] <= _RESERVE * turning[0]
        if is_starved:
            reserve = np.diag(floors) + (1 - floors.sum() / budget) * even_spread
            noise = (1 - _RESERVE) * noise + _RESERVE * reserve
    return OrnsteinUhlenbeck.from_steady_state(covariance, circulation, noise=noise, mean=mean)


def prescribed_entropy_production(
    covariance: Matrix,
    circulation: Matrix | None,
    entropy_production: float,
    *,
    noise: Matrix | None = None,
    diffusion: Matrix | None = None,
    sigma: Matrix | None = None,
    mean: ArrayLike | None = None,
) -> OrnsteinUhlenbeck:
    """Design a model with the steady state {C, A} that produces entropy at a given rate.

    At fixed {C, A}, entropy production falls as 1/N, so any positive rate can be had by scaling the noise.

    Parameters
    ----------
    covariance
        The target C, positive definite, of shape (d, d).
    circulation
        The target A, antisymmetric, of shape (d, d). In two dimensions a number stands for A[0, 1]. None
        stands for 0.
    entropy_production
        The rate, in units of k_B: positive, or 0 if there is no circulation.
    noise, diffusion, sigma
        At most one of N, D = N/2 and B with N = B Bᵀ, as the definite shape that is scaled. By default N ∝ C,
        with which all modes decay alike.
    mean
        The target mean, of shape (d,). By default zero.

    Returns
    -------
    OrnsteinUhlenbeck
        The model, which has been solved forward as a check.

    Examples
    --------
    >>> import nessfp as nf
    >>> model = nf.design.prescribed_entropy_production([[1, 0], [0, 4]], [[0, 1], [-1, 0]], 0.1)
    >>> round(model.steady_state().entropy_production, 9)
    0.1
    """
    covariance = single_covariance(covariance)
    circulation = single_circulation(circulation, covariance)
    wanted = real_number(entropy_production, "entropy_production")
    has_shape = any(value is not None for value in (noise, diffusion, sigma))
    shape = single_noise(noise, diffusion, sigma, len(covariance)) if has_shape else covariance
    if wanted < 0 or (wanted > 0) != circulation.any():
        raise ModelError(
            f"entropy_production is {wanted:g}, but a state "
            + (
                "with circulation needs a positive one"
                if circulation.any()
                else "without circulation produces 0"
            )
        )
    if scaling.correlation_modes(shape)[2].any():
        raise ModelError(
            "the noise is singular, so entropy production is infinite; give a positive definite one"
        )
    if wanted == 0:
        return OrnsteinUhlenbeck.from_steady_state(covariance, noise=shape, mean=mean)
    whitened = scaling.whitening(shape)[1] @ circulation @ scaling.whitening(covariance)[1].T
    scaled = 2 * (whitened**2).sum() / wanted * shape
    model = OrnsteinUhlenbeck.from_steady_state(covariance, circulation, noise=scaled, mean=mean)
    found = model.steady_state().entropy_production
    if not math.isclose(found, wanted, rel_tol=scaling.DOUBTFUL_ERROR):
        message = (
            f"solved forward, the design produces entropy at {found:.8g}, not {wanted:.8g}, because its "
            "circulation is lost in the round-off of so strong a noise; ask for a higher rate"
        )
        if not math.isclose(found, wanted, rel_tol=1e-2):
            raise ConvergenceError(message)
        warn_accuracy(message)
    return model


def _floors(floor: Any, dimension: int, budget: float, diagonal: bool) -> Floats:
    floors = vectors(0 if floor is None else floor, "floor", dimension)
    if floors.ndim > 1 or (not diagonal and np.ptp(floors) > 0):
        raise ModelError("floor must be one number, or with diagonal=True one for each variable")
    if floors.min() < 0:
        raise ModelError(f"floor must not be negative, but is {floors.min():g}")
    if floors.sum() > budget * (1 + 1e-12):
        raise ModelError(
            f"the floor alone takes a trace of {floors.sum():g}, more than noise_trace = {budget:g}; "
            "lower the floor or raise the budget"
        )
    return floors


def _principal_axes(root: Floats) -> tuple[Floats, Floats]:
    """The eigenvectors and eigenvalues of (root rootᵀ)^½, small ones too if the rows have unlike units."""
    order = np.argsort(-np.abs(root).max(axis=1))
    _, triangle, pivots = scipy.linalg.qr(root[order].T, pivoting=True)
    axes, values, _ = scipy.linalg.svd(triangle.T, lapack_driver="gesvd")
    return axes[np.argsort(order[pivots])], values


def _shares(demands: Floats, floors: Floats, budget: float) -> Floats:
    """The n ≥ floors with Σ n = budget that minimises Σ demands²/n: n = max(floor, level × demand)."""
    is_above = demands > 0
    while is_above.any():
        level = (budget - floors[~is_above].sum()) / demands[is_above].sum()
        shares = np.where(is_above, level * demands, floors)
        if (shares >= floors).all():
            return shares
        is_above &= shares >= floors
    return floors
