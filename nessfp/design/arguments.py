"""The arguments of a design, which is always of one model."""

from typing import Any

from nessfp.errors import ModelError
from nessfp.gaussian import inverse
from nessfp.support.arrays import Floats
from nessfp.support.noise import chosen_noise, noise_covariance


def single(matrix: Floats, name: str) -> Floats:
    """Refuse a stack."""
    if matrix.ndim > 2:
        raise ModelError(
            f"{name} is a stack of shape {matrix.shape}; a design takes one matrix, so loop over it"
        )
    return matrix


def single_covariance(value: Any) -> Floats:
    return single(inverse.target_covariance(value), "covariance")


def single_circulation(value: Any, covariance: Floats, noise_scale: Floats | float = 0.0) -> Floats:
    return single(inverse.target_circulation(value, covariance, noise_scale), "circulation")


def single_noise(noise: Any, diffusion: Any, sigma: Any, dimension: int) -> Floats:
    kind, value = chosen_noise(noise, diffusion, sigma)
    matrix = single(noise_covariance(kind, value, dimension), kind)
    if not matrix.any():
        raise ModelError(f"{kind} is zero, so nothing fluctuates; give a positive one")
    return matrix
