"""Solve M X + X Mᵀ = S for a stable M and a semidefinite S, and say how far X can be trusted.

Errors are measured entry by entry against √(X_ii X_jj), so they do not depend on the variables' units.
"""

import math

import numpy as np

from nessfp.solvers.lyapunov_schur import SchurForm
from nessfp.support.arrays import Floats

EPSILON = float(np.finfo(np.float64).eps)

_WIDEST_VARIANCE_RATIO = 2.0**16
_MOST_RESCALINGS = 12
_MOST_REFINEMENTS = 12
_PROBES = 3


def solve_lyapunov(form: SchurForm, source: Floats) -> tuple[Floats, float]:
    """X, and an estimate of its relative error, the effect of rounding M and S included.

    A well-conditioned equation costs one solve. Any other is rescaled to a unit diagonal, refined, and
    probed for its sensitivity.
    """
    with np.errstate(all="ignore"):  # overflow and 0/0 end as an infinite error
        solution = form.solve(_rescaled(source, 1 / form.scale))
        error = EPSILON * (1 + form.size * form.amplification) * _variance_ratio(solution)
        if not error <= min(1e-10, 1e-14 + 1e-15 * source.size):
            form, solution = _with_unit_diagonal(form, source, solution)
            source = _rescaled(source, 1 / form.scale)
            solution, error = _refined(form, source, solution)
            error += _sensitivity(form, source, solution)
        solution = _rescaled(solution, form.scale)
    return solution, error if math.isfinite(error) and np.isfinite(solution).all() else math.inf


def solve_adjoint(
    form: SchurForm, source: Floats, forward: Floats, forward_error: float
) -> tuple[Floats, float]:
    """The Y of Mᵀ Y + Y M = `source`, of any sign, and its relative error in the units of `forward`."""
    form = form.transposed()
    source, units = _rescaled(source, 1 / form.scale), np.sqrt(np.diagonal(forward)) * form.scale
    solution, error = form.solve(source), 0.0
    # It has the conditioning of the forward equation, so it is refined only if that lost digits.
    for _ in range(
        _MOST_REFINEMENTS if forward_error > 1e-15 * source.size or np.ptp(np.log(units)) > 5 else 0
    ):
        correction = form.solve(_residual(form.scaled, source, solution))
        solution = solution + correction
        error = np.abs(_rescaled(correction, units)).max() / (np.abs(_rescaled(solution, units)).max() or 1)
        if error <= 4 * EPSILON:
            break
    return _rescaled(solution, form.scale), error if np.isfinite(solution).all() else math.inf


def _rescaled(symmetric: Floats, scale: Floats) -> Floats:
    return symmetric if (scale == 1).all() else symmetric * scale * scale[:, None]


def _variance_ratio(solution: Floats) -> float:
    variances = np.diagonal(solution)
    return float(variances.max() / variances.min()) if variances.min() > 0 else math.inf


def _relative_size(change: Floats, solution: Floats) -> float:
    return float(np.abs(_rescaled(change, 1 / np.sqrt(np.diagonal(solution)))).max())


def _with_unit_diagonal(form: SchurForm, source: Floats, solution: Floats) -> tuple[SchurForm, Floats]:
    """Solve again in units of √X_ii. Each pass uncovers variances that round-off hid from the last."""
    for _ in range(_MOST_RESCALINGS):
        variances = np.abs(np.diagonal(solution))
        if _variance_ratio(solution) <= _WIDEST_VARIANCE_RATIO or not 0 < variances.max() < math.inf:
            break
        variances = np.where(variances > 0, variances, EPSILON * variances.max())
        scale = np.ldexp(form.scale, np.frexp(variances)[1] // 2)
        if not np.isfinite(form.matrix * (scale / scale[:, None])).all():
            break
        rescaled_form = SchurForm(form.matrix, scale)
        if not rescaled_form.slowest_eigenvalue.real > 0:
            break
        form = rescaled_form
        solution = form.solve(_rescaled(source, 1 / scale))
    return form, solution


def _refined(form: SchurForm, source: Floats, solution: Floats) -> tuple[Floats, float]:
    """Iterative refinement, and the error that is left."""
    previous = math.inf
    for _ in range(_MOST_REFINEMENTS):
        correction = form.solve(_residual(form.scaled, source, solution))
        size = _relative_size(correction, solution)
        if not size <= previous / 2:
            # Corrections that stall while still large bound nothing.
            return solution, 10 * size if size < 1e-3 else math.inf
        solution, previous = solution + correction, size
        if size <= 4 * EPSILON:
            break
    return solution, size


def _residual(matrix: Floats, source: Floats, solution: Floats) -> Floats:
    """S − M X − X Mᵀ beyond working precision, without which refinement would spoil a non-normal solve."""
    bits = (52 - len(matrix).bit_length()) // 2
    matrix_head, solution_head = _leading_bits(matrix, bits), _leading_bits(solution, bits).T
    exact = matrix_head @ solution_head
    rest = matrix_head @ (solution - solution_head) + (matrix - matrix_head) @ solution
    return (source - (exact + exact.T)) - (rest + rest.T)


def _leading_bits(matrix: Floats, bits: int) -> Floats:
    """Each row rounded to so few bits of its largest entry that products of rows add up exactly."""
    exponents = np.frexp(np.abs(matrix).max(axis=1, keepdims=True))[1] - bits
    return np.ldexp(np.rint(np.ldexp(matrix, -exponents)), exponents)


def _sensitivity(form: SchurForm, source: Floats, solution: Floats) -> float:
    """How far X moves when each entry of M and S moves by a random rounding error of its own size."""
    random = np.random.default_rng(0)
    sizes = []
    for _ in range(_PROBES):
        matrix_jitter, source_jitter = EPSILON * random.standard_normal((2, *source.shape))
        change = (form.scaled * matrix_jitter) @ solution + source * source_jitter / 2
        sizes.append(_relative_size(form.solve(change + change.T), solution))
    return float(np.max(sizes))
