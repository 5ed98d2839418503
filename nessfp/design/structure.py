"""Reach a steady state with chosen entries of F, N or A fixed."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nessfp.design.arguments import single_covariance
from nessfp.design.semidefinite import semidefinite_least_squares
from nessfp.errors import ConvergenceError, ModelError, warn_accuracy
from nessfp.formulas.scope import default_variables
from nessfp.gaussian import OrnsteinUhlenbeck, inverse, scaling
from nessfp.support.arrays import Floats, real_array
from nessfp.support.frozen import Frozen
from nessfp.support.memory import require_memory
from nessfp.support.noise import checked_covariance
from nessfp.support.results import Contents, Quantity, Result
from nessfp.support.types import Matrix, Variables

_LARGEST_RESIDUAL = 1e-8


@dataclass(frozen=True, eq=False)
class StructuredDesign(Frozen, Result):
    """The outcome of `structured`.

    Attributes
    ----------
    model : OrnsteinUhlenbeck
        It has every fixed entry of F and N, whether or not it meets the target.
    residual : float
        ‖F C − N/2 − A‖ over the sum of the three terms' norms, in units of the standard deviations.
    is_met : bool
        Whether the residual is below 1e-8 and the model, solved forward, returns the target.
    """

    model: OrnsteinUhlenbeck
    residual: float
    is_met: bool

    def _contents(self) -> Contents:
        names = default_variables(self.model.dimension)
        parts = [
            *(Quantity.of(self, name) for name in ("is_met", "residual")),
            Quantity.of(self.model, "force", "Force F", names),
            Quantity.of(self.model, "noise", "Noise N", names),
        ]
        return Contents("A designed linear model", parts, digits=10)


def structured(
    covariance: Matrix,
    circulation: Matrix | None,
    *,
    force: Matrix | None = None,
    noise: Matrix | None = None,
    diffusion: Matrix | None = None,
    mean: ArrayLike | None = None,
    odd: Variables = (),
) -> StructuredDesign:
    """The model that comes nearest to the steady state {C, A} with some entries fixed or zero.

    In `force`, `noise` (or `diffusion`) and `circulation`, None or NaN marks a free entry, and None alone a
    free matrix. A vector for the noise makes it diagonal. The free entries minimise ‖F C − N/2 − A‖ with N
    semidefinite; this is convex, so the minimum is global. If the target cannot be met, `is_met` is False
    and an `AccuracyWarning` says so.

    Examples
    --------
    The two temperatures and the spring with which a gyrator reaches a given state:

    >>> covariance = np.array([[29, -10], [-10, 11]]) / 12
    >>> circulation = [[0, -0.375], [0.375, 0]]
    >>> design = structured(covariance, circulation, force=[[1, None], [None, 1]], diffusion=[2, None])
    >>> design.is_met, design.model
    (True, OrnsteinUhlenbeck(force=[[1, 0.5], [0.5, 1]], noise=[[4, 0], [0, 1]]))
    """
    covariance = single_covariance(covariance)
    dimension = len(covariance)
    if noise is not None and diffusion is not None:
        raise ModelError("give only one of noise=N and diffusion=D (N/2)")
    force = _pattern(force, "force", dimension)
    noise = (
        _noise_pattern(noise, "noise", dimension)
        if diffusion is None
        else (2 * _noise_pattern(diffusion, "diffusion", dimension))
    )
    circulation = _circulation_pattern(circulation, covariance)

    # Work in units of the standard deviations, and of the fastest rate that is given.
    spreads = scaling.spreads_of(covariance)
    force_units, flow_units = spreads[:, None] / spreads, scaling.outer(spreads)
    rates = np.abs([force / force_units, noise / 2 / flow_units, circulation / flow_units])
    rate = np.nan_to_num(rates).max() or 1.0
    correlation = covariance / flow_units
    force_units, flow_units = rate * force_units, rate * flow_units
    found_force, found_diffusion, found_circulation = _solve(
        correlation, force / force_units, noise / 2 / flow_units, circulation / flow_units
    )

    terms = [found_force @ correlation, -found_diffusion, -found_circulation]
    residual = float(np.linalg.norm(np.sum(terms, axis=0)) / (sum(map(np.linalg.norm, terms)) or 1))
    try:
        noise = checked_covariance(
            np.where(np.isnan(noise), 2 * found_diffusion * flow_units, noise), "noise"
        )
    except ModelError as fault:
        raise ModelError(f"no noise has the fixed entries; with the best free ones, {fault}") from None
    force = np.where(np.isnan(force), found_force * force_units, force)
    model = OrnsteinUhlenbeck(force, noise=noise, mean=mean, odd=odd)
    shortfall = _shortfall(model, covariance, residual)
    if shortfall:
        warn_accuracy(f"the target cannot be met with this structure: {shortfall}; free more entries")
    return StructuredDesign(model, residual, not shortfall)


def _pattern(value: Any, name: str, dimension: int, *, allows_diagonal: bool = False) -> Floats:
    """A (d, d) array with NaN for free entries."""
    if value is None:
        return np.full((dimension, dimension), np.nan)
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        value = _with_nan_for_none(value)
    pattern = real_array(value, name, finite=False)
    if np.isinf(pattern).any():
        raise ModelError(f"{name} has an infinite entry; give a number, or None for a free entry")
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


def _noise_pattern(value: Any, name: str, dimension: int) -> Floats:
    """Fixing an entry fixes its mirror image, and a variable without noise has no cross terms."""
    pattern = _pattern(value, name, dimension, allows_diagonal=True)
    pattern = np.where(np.isnan(pattern), pattern.T, pattern)
    if not np.allclose(pattern, pattern.T, rtol=1e-10, atol=0, equal_nan=True):
        raise ModelError(f"{name} is not symmetric; make the fixed entries [i, j] and [j, i] equal")
    if (np.diagonal(pattern) < 0).any():
        raise ModelError(
            f"{name} has the diagonal entry {np.nanmin(np.diagonal(pattern)):g}; none may be negative"
        )
    is_silent = np.diagonal(pattern) == 0
    return scaling.symmetric_part(np.where(np.isnan(pattern) & (is_silent | is_silent[:, None]), 0, pattern))


def _circulation_pattern(value: Any, covariance: Floats) -> Floats:
    if isinstance(value, numbers.Real) and not math.isnan(value):
        return inverse.target_circulation(value, covariance)
    pattern = _pattern(value, "circulation", len(covariance))
    pattern = np.where(np.isnan(pattern), -pattern.T, pattern)
    is_free = np.isnan(pattern) & ~np.eye(len(pattern), dtype=bool)
    return np.where(is_free, np.nan, inverse.target_circulation(np.nan_to_num(pattern), covariance))


def _basis(pattern: Floats, sign: int) -> Floats:
    """One symmetric or antisymmetric unit matrix for each free entry of the upper triangle."""
    rows, columns = np.nonzero(np.triu(np.isnan(pattern)))
    basis = np.zeros((len(rows), *pattern.shape))
    basis[range(len(rows)), columns, rows] = sign
    basis[range(len(rows)), rows, columns] = 1
    return basis


def _solve(
    correlation: Floats, force: Floats, diffusion: Floats, circulation: Floats
) -> tuple[Floats, Floats, Floats]:
    """Fill in the three patterns. Only D is constrained, so the free F and A are projected out first."""
    unknown_count = (np.isnan(diffusion).sum() + np.isnan(circulation).sum()) / 2 + len(force)
    require_memory(64 * unknown_count * force.size, "this design", "fix more entries of the noise")
    diffusion_basis, circulation_basis = _basis(diffusion, 1), _basis(circulation, -1)
    is_free = np.isnan(force)
    force, diffusion, circulation = map(np.nan_to_num, (force, diffusion, circulation))

    # Row i of F C moves within the span of some rows of C. What is left over makes the equations.
    leftovers = [np.linalg.qr(correlation[:, row], mode="complete")[0][:, row.sum() :] for row in is_free]

    def equations(matrices: Floats) -> Floats:
        return np.concatenate([matrices[..., row, :] @ part for row, part in enumerate(leftovers)], axis=-1).T

    target = equations(force @ correlation - diffusion - circulation)
    system = equations(diffusion_basis)
    span, strengths, combinations = np.linalg.svd(equations(circulation_basis), full_matrices=False)
    span, strengths, combinations = (
        part[..., strengths > 1e-11] for part in (span, strengths, combinations.T)
    )
    if len(diffusion_basis):
        is_noisy = np.diagonal(diffusion + diffusion_basis.sum(axis=0)) > 0
        noisy: Any = (..., *np.ix_(is_noisy, is_noisy))
        entries = semidefinite_least_squares(
            system - span @ (span.T @ system),
            target - span @ (span.T @ target),
            diffusion[noisy],
            diffusion_basis[noisy],
        )
        target = target - system @ entries
        is_held = diffusion.any(axis=1)  # by a fixed entry, so that its noise is real however weak
        diffusion = diffusion + np.tensordot(entries, diffusion_basis, 1)
        diffusion = inverse.without_round_off(
            diffusion, np.where(is_held, scaling.spreads_of(diffusion), 10.0)
        )
    circulation = circulation + np.tensordot(
        combinations @ (span.T @ target / strengths), circulation_basis, 1
    )
    missing = diffusion + circulation - force @ correlation
    for row, is_free_in_row in enumerate(is_free):
        force[row, is_free_in_row] = np.linalg.lstsq(correlation[:, is_free_in_row], missing[row])[0]
    return force, diffusion, circulation


def _shortfall(model: OrnsteinUhlenbeck, covariance: Floats, residual: float) -> str:
    """How the model fails its target, or nothing if it meets it."""
    if residual > _LARGEST_RESIDUAL:
        return f"the nearest model has the residual {residual:.3g}"
    try:
        mismatch = inverse.covariance_mismatch(model.steady_state().covariance, covariance)
    except (ModelError, ConvergenceError):
        return "F C = N/2 + A holds only for models that have no steady state"
    if mismatch > scaling.DOUBTFUL_ERROR:
        return f"the residual is {residual:.3g}, but solved forward the model misses C by {mismatch:.3g}"
    return ""
