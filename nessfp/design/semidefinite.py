"""Linear least squares over the free entries of a matrix that must stay positive semidefinite."""

import numpy as np
import scipy.linalg

from nessfp.errors import ConvergenceError
from nessfp.support.arrays import Floats
from nessfp.support.progress import progress

_SHIFT_PENALTY = 1e6
_BARRIER_WEIGHTS = 10.0 ** np.arange(12, -25, -1.5)
_LEAST_EIGENVALUE_RATIO = 1e-14
_ROUND_OFF_STALL_RATIO = 1e-9
_MOST_NEWTON_STEPS = 200


def semidefinite_least_squares(system: Floats, target: Floats, fixed: Floats, basis: Floats) -> Floats:
    """The y that minimises ‖system y − target‖ while X = fixed + Σ y_k basis_k stays semidefinite.

    Of equally good solutions it gives the one that minimises Tr X − ln det X: the nearest to the identity,
    and definite if any is. That function is the barrier, whose weight falls to zero along the path.
    X starts shifted by a multiple of the identity, which a heavy penalty removes.
    """
    left, values, right = np.linalg.svd(system, full_matrices=False)
    is_kept = values > 1e-11
    system = scipy.linalg.block_diag(values[is_kept, None] * right[is_kept], _SHIFT_PENALTY)
    target = np.append(left[:, is_kept].T @ target, 0)
    basis = np.concatenate([basis, np.eye(len(fixed))[None]])
    unknowns = np.append(np.zeros(len(basis) - 1), 1 + np.linalg.norm(fixed))
    with progress("Designing under structure", len(_BARRIER_WEIGHTS)) as report:
        for weight in _BARRIER_WEIGHTS:
            for _ in range(_MOST_NEWTON_STEPS):
                eigenvalues, axes = np.linalg.eigh(fixed + np.tensordot(unknowns, basis, 1))
                if eigenvalues[0] <= _LEAST_EIGENVALUE_RATIO * eigenvalues[-1]:
                    return unknowns[:-1]
                misfit = target - system @ unknowns
                step, change = _newton_step(
                    system / weight**0.5, misfit / weight**0.5, basis, eigenvalues, axes
                )
                # This length always descends, and keeps X definite.
                unknowns += step / (1 + max(0, -np.linalg.eigvalsh(change)[0]))
                if np.linalg.norm(change) < 0.1:
                    break
            else:
                if eigenvalues[0] <= _ROUND_OFF_STALL_RATIO * eigenvalues[-1]:
                    break
                raise ConvergenceError(
                    "the search for a semidefinite noise did not converge; check that its fixed entries "
                    "can belong to a covariance"
                )
            report.advance()
    return unknowns[:-1]


def _newton_step(
    system: Floats, misfit: Floats, basis: Floats, eigenvalues: Floats, axes: Floats
) -> tuple[Floats, Floats]:
    """The step, and the change X^-½ ΔX X^-½ that it makes. QR, since the weights span 36 decades."""
    inverse_root = axes / np.sqrt(eigenvalues)
    relative = inverse_root.T @ basis @ inverse_root
    rows, columns = np.triu_indices(len(axes))
    counts = np.where(rows == columns, 1, np.sqrt(2))
    matrix = np.vstack([system, (relative[:, rows, columns] * counts).T])
    wanted = np.concatenate([misfit, np.diag(1 - eigenvalues)[rows, columns]])
    order = np.argsort(-np.abs(matrix).max(axis=1))
    triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, wanted])[order], mode="r"))[: len(basis)]
    step = scipy.linalg.solve_triangular(triangle[:, :-1], triangle[:, -1])
    return step, np.tensordot(step, relative, 1)
