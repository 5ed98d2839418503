"""Matrices with free entries, which are NaN, and the units in which a design treats them."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from nessfp.design.arguments import single, single_covariance
from nessfp.errors import ModelError
from nessfp.gaussian import inputs, inverse, scaling
from nessfp.support.arrays import Floats, real_array


class Terms(NamedTuple):
    """The four matrices of F C = D + A."""

    force: Floats
    diffusion: Floats
    covariance: Floats
    circulation: Floats

    def misfit(self, flow: Floats) -> Floats:
        """What is left of `flow`, or of a stack, once the free entries of A have taken up their part."""
        return np.where(np.isnan(self.circulation), scaling.symmetric_part(flow), flow)

    def completed(self, force: Floats, diffusion: Floats, covariance: Floats) -> "Terms":
        """These three matrices, with the best values for the free entries of A."""
        flow = force @ covariance
        circulation = np.where(np.isnan(self.circulation), (flow - flow.T) / 2, self.circulation)
        return Terms(force, diffusion, covariance, circulation)

    @property
    def residual(self) -> float:
        terms = [self.force @ self.covariance, -self.diffusion, -self.circulation]
        return float(np.linalg.norm(sum(terms)) / (sum(map(np.linalg.norm, terms)) or 1))


def units_of(given: Terms, reference: Floats | None) -> Terms:
    """The unit of each entry, from the standard deviations and the fastest rate that is given."""
    spreads = _spreads(given, reference)
    ratios, products = spreads[:, None] / spreads, scaling.outer(spreads)
    rates = [given.force / ratios, given.diffusion / products, given.circulation / products]
    rates += [] if reference is None else [reference / ratios]
    rate = max(np.fmax.reduce(np.abs(each), axis=None, initial=0) for each in rates) or 1.0
    return Terms(rate * ratios, rate * products, products, rate * products)


def _spreads(given: Terms, reference: Floats | None) -> Floats:
    """Standard deviations. Free ones are guessed so as to bring the given entries near to one rate."""
    variances = np.diagonal(given.covariance)
    is_free = np.isnan(variances)
    if not is_free.any():
        return np.sqrt(variances)
    # One equation in the logarithms of the spreads and of the rate, for each entry that has a size.
    force = given.force if reference is None else np.where(np.isnan(given.force), reference, given.force)
    pick = scipy.sparse.eye_array(len(variances) + 1, format="csr")
    equations, sizes = [], []
    for matrix, column_power, rate_power in zip(
        given._replace(force=force), (-1, 1, 1, 1), (1, 1, 0, 1), strict=True
    ):
        rows, columns = np.nonzero(np.abs(matrix) > 0)
        equations.append(
            pick[rows] + column_power * pick[columns] + rate_power * pick[np.full_like(rows, -1)]
        )
        sizes.append(np.log(np.abs(matrix[rows, columns])))
    logs = np.append(np.log(np.where(is_free, 1, variances)) / 2, 0)
    system, unknown = scipy.sparse.vstack(equations), np.flatnonzero(np.append(is_free, True))
    misfit, system = np.concatenate(sizes) - system @ logs, system[:, unknown]
    logs[unknown] = np.linalg.lstsq((system.T @ system).toarray(), system.T @ misfit, rcond=1e-10)[0]
    return np.exp(logs[:-1])


def covariance_pattern(value: Any) -> Floats:
    """A checked C, whose entries may be free."""
    inputs.require_room(value, "covariance", copies=48)
    pattern = _with_free_entries(value, "covariance")
    if not np.isnan(pattern).any():
        return single_covariance(pattern)
    shape = single(inputs.square_matrices(np.nan_to_num(pattern), "covariance"), "covariance").shape
    pattern = _mirrored(pattern.reshape(shape), "covariance")
    if (np.diagonal(pattern) <= 0).any():
        raise ModelError(
            f"covariance has the variance {np.nanmin(np.diagonal(pattern)):g}; each must be positive, or free"
        )
    return scaling.symmetric_part(pattern)


def force_pattern(value: Any, mask: Any, dimension: int) -> Floats:
    """F, which is free wherever `mask` is true too. With a mask, it is zero by default."""
    if mask is None:
        return read_pattern(value, "force", dimension)
    is_free = real_array(mask, "mask") != 0
    if is_free.shape != (dimension, dimension):
        raise ModelError(
            f"mask has the shape {is_free.shape}; give a matrix of shape ({dimension}, {dimension}) that is "
            "true for the free entries of the force"
        )
    return np.where(is_free, np.nan, read_pattern(0 if value is None else value, "force", dimension))


def read_pattern(value: Any, name: str, dimension: int, *, allows_diagonal: bool = False) -> Floats:
    """A (d, d) array with NaN for free entries."""
    if value is None:
        return np.full((dimension, dimension), np.nan)
    pattern = _with_free_entries(value, name)
    is_shorthand = pattern.shape in ((), (dimension,)) and (allows_diagonal or dimension == 1)
    if is_shorthand or (pattern.ndim == 0 and pattern == 0):
        if pattern.ndim == 0 and np.isnan(pattern) and dimension > 1:
            raise ModelError(
                f"{name} is NaN; give None to free it all, or a vector of None for a free diagonal"
            )
        return np.diag(np.broadcast_to(pattern, dimension))
    if pattern.shape != (dimension, dimension):
        raise ModelError(
            f"{name} has the shape {pattern.shape}; give one matrix of shape ({dimension}, {dimension}), "
            "with None for its free entries"
        )
    return pattern


def _with_nan_for_none(value: Any) -> Any:
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_with_nan_for_none(entry) for entry in value]
    return np.nan if value is None else value


def noise_pattern(value: Any, name: str, dimension: int) -> Floats:
    """Fixing an entry fixes its mirror image, and a variable without noise has no cross terms."""
    pattern = _mirrored(read_pattern(value, name, dimension, allows_diagonal=True), name)
    if (np.diagonal(pattern) < 0).any():
        raise ModelError(
            f"{name} has the diagonal entry {np.nanmin(np.diagonal(pattern)):g}; none may be negative"
        )
    is_silent = np.diagonal(pattern) == 0
    return scaling.symmetric_part(np.where(np.isnan(pattern) & (is_silent | is_silent[:, None]), 0, pattern))


def circulation_pattern(value: Any, covariance: Floats) -> Floats:
    """None or NaN alone frees all of A. `covariance` gives the units in which round-off is judged."""
    if isinstance(value, numbers.Real):
        if not math.isnan(value):
            return inverse.target_circulation(value, covariance)
        value = None
    pattern = read_pattern(value, "circulation", len(covariance))
    pattern = np.where(np.isnan(pattern), -pattern.T, pattern)
    is_free = np.isnan(pattern) & ~np.eye(len(pattern), dtype=bool)
    return np.where(is_free, np.nan, inverse.target_circulation(np.nan_to_num(pattern), covariance))


def _with_free_entries(value: Any, name: str) -> Floats:
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        value = _with_nan_for_none(value)
    pattern = real_array(value, name, finite=False)
    if np.isinf(pattern).any():
        raise ModelError(f"{name} has an infinite entry; give a number, or None for a free entry")
    return pattern


def _mirrored(pattern: Floats, name: str) -> Floats:
    pattern = np.where(np.isnan(pattern), pattern.T, pattern)
    if not np.allclose(pattern, pattern.T, rtol=1e-10, atol=0, equal_nan=True):
        raise ModelError(f"{name} is not symmetric; make the fixed entries [i, j] and [j, i] equal")
    return pattern
