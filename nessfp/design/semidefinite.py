"""Linear least squares over the free entries of a matrix that must stay positive semidefinite."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from nessfp.errors import ConvergenceError
from nessfp.gaussian import scaling
from nessfp.support.arrays import Floats, Integers
from nessfp.support.memory import require_memory
from nessfp.support.progress import progress

_SHIFT_PENALTY = 1e6
# The weight of the barrier falls through this many decades, from 1 / _FIRST_STRENGTH².
_DECADES = 37
_FIRST_STRENGTH = 2e-7
_LONGEST_STRIDE = 1.5
_SHORTEST_STRIDE = 0.005
_LEAST_EIGENVALUE_RATIO = 1e-14
_ROUND_OFF_STALL_RATIO = 1e-9
_NEWTON_STEPS = 30


def free_entries(pattern: Floats) -> tuple[Integers, ...]:
    """The rows and the columns of the NaN in the upper triangle."""
    return np.nonzero(np.triu(np.isnan(pattern)))


def filled(pattern: Floats, entries: Floats) -> Floats:
    """The symmetric matrix with these values for its `free_entries`, or a stack of them."""
    rows, columns = free_entries(pattern)
    matrix = np.tile(pattern, (*entries.shape[:-1], 1, 1))
    matrix[..., rows, columns] = matrix[..., columns, rows] = entries
    return matrix


def unit_matrices(pattern: Floats, sign: int = 1) -> Floats:
    """One symmetric or antisymmetric unit matrix for each of the `free_entries`."""
    rows, columns = free_entries(pattern)
    basis = np.zeros((len(rows), *pattern.shape))
    basis[range(len(rows)), columns, rows] = sign
    basis[range(len(rows)), rows, columns] = 1
    return basis


def orthogonal_rows(system: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The same least squares, with independent and orthogonal equations."""
    left, values, right = np.linalg.svd(system, full_matrices=False)
    is_kept = values > 1e-11
    return values[is_kept, None] * right[is_kept], left[:, is_kept].T @ target


def semidefinite_least_squares(system: Floats, target: Floats, pattern: Floats) -> Floats:
    """The free entries y of a semidefinite X that minimise ‖system y − target‖, for `orthogonal_rows`.

    Of equally good solutions it gives the one that minimises Tr X − ln det X: the nearest to the identity,
    and definite if any is. That function is the barrier, whose weight falls to zero along the path.
    If no X is semidefinite, the y returned comes nearest to it.
    """
    count = system.shape[1]
    if not count:
        return np.zeros(0)
    noisy = np.flatnonzero(np.diagonal(pattern) != 0)
    pattern = pattern[np.ix_(noisy, noisy)]
    fixed = np.nan_to_num(pattern)
    units = scaling.outer(scaling.spreads_of(fixed))
    if len(target) == count:
        entries = system.T @ (target / (system**2).sum(axis=1))
        if np.linalg.eigvalsh(filled(pattern, entries) / units)[0] > _ROUND_OFF_STALL_RATIO:
            return entries

    # X is held as a stack of blocks, so that a diagonal one costs no more than a vector.
    if np.count_nonzero(pattern) == len(pattern):
        fixed = np.diagonal(fixed / units)[:, None, None]
        basis = np.eye(len(pattern))[free_entries(pattern)[0], :, None, None]
    else:
        require_memory(64 * count * pattern.size, "this design", "fix more entries of the noise")
        fixed, basis = (fixed / units)[None], (unit_matrices(pattern) / units)[:, None]

    # First find a definite X, by shifting it with a multiple of the identity that a heavy penalty removes.
    shifted_basis = np.concatenate([basis, np.broadcast_to(np.eye(fixed.shape[-1]), (1, *fixed.shape))])
    start = np.append(np.zeros(len(basis)), 1 + np.linalg.norm(fixed))
    penalty = _SHIFT_PENALTY * np.eye(len(start))[-1:]
    for unknowns in _central_path(penalty, np.zeros(1), fixed, shifted_basis, start):
        eigenvalues = np.linalg.eigvalsh(fixed + np.tensordot(unknowns[:-1], basis, 1))
        if eigenvalues.min() > max(unknowns[-1], _ROUND_OFF_STALL_RATIO):
            return list(_central_path(system, target, fixed, basis, unknowns[:-1]))[-1]
    if unknowns[-1] > _ROUND_OFF_STALL_RATIO:
        return unknowns[:-1]
    # The fixed entries make every X singular, so the shift must stay until the end.
    system, target = scipy.linalg.block_diag(system, _SHIFT_PENALTY), np.append(target, 0)
    return list(_central_path(system, target, fixed, shifted_basis, start))[-1][:-1]


def _central_path(
    system: Floats, target: Floats, fixed: Floats, basis: Floats, unknowns: Floats
) -> Iterator[Floats]:
    """The minimiser at each weight of the barrier, until X is singular to round-off."""
    decades, stride, most_steps = 0.0, _LONGEST_STRIDE, 100 * _NEWTON_STEPS
    with progress("Designing under structure"):
        while decades < _DECADES:
            strength = _FIRST_STRENGTH * 10 ** ((decades + stride) / 2)
            trial = unknowns
            for step_count in range(most_steps):  # noqa: B007
                eigenvalues, axes = np.linalg.eigh(fixed + np.tensordot(trial, basis, 1))
                if eigenvalues.min() <= _LEAST_EIGENVALUE_RATIO * eigenvalues.max():
                    yield trial
                    return
                misfit = target - system @ trial
                step, change = _newton_step(strength * system, strength * misfit, basis, eigenvalues, axes)
                # This length always descends, and at most halves X.
                trial = trial + step / (1 + 2 * max(0, -np.linalg.eigvalsh(change).min()))
                if np.linalg.norm(change) < 0.1:
                    break
            else:  # too long a stride leaves Newton's method crawling along the edge
                stride /= 2
                if stride > _SHORTEST_STRIDE:
                    continue
                if eigenvalues.min() > _ROUND_OFF_STALL_RATIO * eigenvalues.max():
                    raise ConvergenceError(
                        "the search for a semidefinite noise stalled; fix fewer of its entries"
                    )
                yield unknowns
                return
            unknowns, decades, most_steps = trial, decades + stride, _NEWTON_STEPS
            if step_count < _NEWTON_STEPS / 3:
                stride = min(2 * stride, _LONGEST_STRIDE)
            yield unknowns


def _newton_step(
    system: Floats, misfit: Floats, basis: Floats, eigenvalues: Floats, axes: Floats
) -> tuple[Floats, Floats]:
    """The step, and the change X^-½ ΔX X^-½ that it makes. QR, since the weights span 36 decades."""
    inverse_root = axes / np.sqrt(eigenvalues)[:, None]
    relative = inverse_root.mT @ basis @ inverse_root
    rows, columns = np.triu_indices(axes.shape[-1])
    counts = np.where(rows == columns, 1, np.sqrt(2))
    matrix = np.vstack([system, (relative[..., rows, columns] * counts).reshape(len(basis), -1).T])
    wanted = np.concatenate([misfit, ((1 - eigenvalues)[:, rows] * (rows == columns)).ravel()])
    order = np.argsort(-np.abs(matrix).max(axis=1))
    triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, wanted])[order], mode="r"))[: len(basis)]
    step = scipy.linalg.solve_triangular(triangle[:, :-1], triangle[:, -1])
    return step, np.tensordot(step, relative, 1)
