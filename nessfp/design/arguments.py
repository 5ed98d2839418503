"""The arguments of a design, which is always of one model."""

from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.gaussian import inputs, inverse
from nessfp.support.arrays import Floats, real_array
from nessfp.support.noise import chosen_noise, noise_covariance


def single(matrix: Floats, name: str) -> Floats:
    """Refuse a stack."""
    if matrix.ndim > 2:
        raise ModelError(
            f"{name} is a stack of shape {matrix.shape}; a design takes one matrix, so loop over it"
        )
    return matrix


def single_covariance(value: Any) -> Floats:
    inputs.require_room(value, "covariance", copies=32)
    return single(inverse.target_covariance(value), "covariance")


def single_force(value: Any, name: str, covariance: Floats) -> Floats:
    force = single(inputs.square_matrices(value, name), name)
    if force.shape != covariance.shape:
        raise ModelError(f"{name} has the shape {force.shape}, but covariance has {covariance.shape}")
    return force


def is_free(circulation: Any) -> bool:
    """Whether a circulation is all NaN. Only `structured` can free a part of one."""
    gaps = np.isnan(real_array(0 if circulation is None else circulation, "circulation", finite=False))
    if gaps.any() and gaps.ndim == 2 and not (gaps | (np.eye(len(gaps), gaps.shape[1]) > 0)).all():
        raise ModelError("circulation has both fixed and free entries; use nessfp.design.structured")
    return bool(gaps.ndim in (0, 2) and gaps.any())


def single_circulation(value: Any, covariance: Floats, noise_scale: Floats | float = 0.0) -> Floats:
    return single(inverse.target_circulation(value, covariance, noise_scale), "circulation")


def single_noise(noise: Any, diffusion: Any, sigma: Any, dimension: int) -> Floats:
    kind, value = chosen_noise(noise, diffusion, sigma)
    matrix = single(noise_covariance(kind, value, dimension), kind)
    if not matrix.any():
        raise ModelError(f"{kind} is zero, so nothing fluctuates; give a positive one")
    return matrix
