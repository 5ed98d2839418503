"""Many small equations M X + X Mᵀ = S at once, as linear systems for the upper triangle of X.

The stack runs along the last axis, so every arithmetic step is one vector operation. All members share
one pivot order, which also makes the arithmetic blind to units. Each result is then checked, and a member
that this does not suit is left for the Schur method.
"""

import numpy as np
from scipy.linalg import lapack

from nessfp.solvers.lyapunov import EPSILON
from nessfp.support.arrays import Flags, Floats, Integers

LARGEST_DIMENSION = 10
ACCEPTED_ERROR = 1e-10

_ENTRIES_IN_CACHE = 2**17
_MOST_PIVOT_ORDERS = 4


def solve_lyapunov_stack(matrices: Floats, sources: Floats) -> tuple[Floats, Floats]:
    """The solutions of a (count, d, d) stack with semidefinite sources, and their relative errors.

    The error is infinite, and the solution meaningless, unless X came out accurate and positive
    definite. By Lyapunov's theorem a finite error thus proves that M is stable.
    """
    count, dimension = matrices.shape[:2]
    packing = _Packing(dimension)
    chunk_size = max(128, _ENTRIES_IN_CACHE // packing.size**2)
    solutions, errors = np.empty(matrices.shape), np.full(count, np.inf)
    with np.errstate(all="ignore"):  # a zero pivot ends as NaN, which no check accepts
        for attempt in range(_MOST_PIVOT_ORDERS):
            pending = np.flatnonzero(np.isinf(errors))
            if not len(pending):
                break
            order = packing.pivot_order(matrices[pending[len(pending) // 2]], attempt % 2 == 1)
            for start in range(0, len(pending), chunk_size):
                chunk = pending[start : start + chunk_size] if attempt else slice(start, start + chunk_size)
                solutions[chunk], errors[chunk] = _solve_chunk(
                    packing, order, matrices[chunk], sources[chunk]
                )
    return solutions, errors


class _Packing:
    """The upper triangle as a vector, and the Lyapunov operator on such vectors."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self.rows, self.columns = np.triu_indices(dimension)
        self.size = len(self.rows)
        self.position = np.empty((dimension, dimension), dtype=np.intp)
        self.position[self.rows, self.columns] = self.position[self.columns, self.rows] = range(self.size)
        self.probes = EPSILON * np.random.default_rng(0).standard_normal((2, self.size, 1))

    def operator(self, matrices: Floats, order: Integers) -> Floats:
        """Shape (size, size, count), with the equations in the given order."""
        operator = np.zeros((self.size, self.size, matrices.shape[-1]))
        for equation, row, column in zip(operator, self.rows[order], self.columns[order], strict=True):
            equation[self.position[column]] = matrices[row]
            equation[self.position[row]] += matrices[column]
        return operator

    def pivot_order(self, matrix: Floats, is_equilibrated: bool) -> Integers:
        """The order of equations that partial pivoting picks for one member, or for its rows at unit size."""
        balanced = lapack.dgebal(matrix, scale=1, permute=0)[0]
        order = np.arange(self.size)
        operator = self.operator(balanced[..., None], order)[..., 0]
        if is_equilibrated:
            operator /= np.abs(operator).max(axis=1, keepdims=True)
        for step, other in enumerate(lapack.dgetrf(operator)[1]):
            order[[step, other]] = order[[other, step]]
        return order


def _solve_chunk(
    packing: _Packing, order: Integers, matrices: Floats, sources: Floats
) -> tuple[Floats, Floats]:
    matrices = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    rows, columns = packing.rows[order], packing.columns[order]
    source = np.ascontiguousarray(sources.transpose(1, 2, 0)[rows, columns])
    factors = _factorized(packing.operator(matrices, order))
    packed = _substituted(factors, source.copy())

    # One more substitution gives a step of refinement, and the response to two patterns of round-off.
    solution = packed[packing.position]
    product = np.einsum("ikn,kjn->ijn", matrices, solution)
    magnitude = np.einsum("ikn,kjn->ijn", np.abs(matrices), np.abs(solution))
    changes = np.empty((3, *source.shape))
    changes[0] = source - product[rows, columns] - product[columns, rows]
    np.multiply(packing.probes, magnitude[rows, columns] + magnitude[columns, rows], out=changes[1:])
    packed += _substituted(factors, changes)[0]

    spreads = np.sqrt(packed[np.diagonal(packing.position)])
    errors = (np.abs(changes).max(axis=0) / (spreads[packing.rows] * spreads[packing.columns])).max(axis=0)
    errors += EPSILON
    solution = packed[packing.position]
    is_accepted = (errors <= ACCEPTED_ERROR) & _is_definite(solution.copy(), margin=1e-12 + 100 * errors)
    return solution.transpose(2, 0, 1), np.where(is_accepted, errors, np.inf)


def _factorized(matrices: Floats) -> Floats:
    """LU factors in place, without pivoting."""
    for step in range(len(matrices)):
        done, rest = slice(step), slice(step + 1, None)
        if step:
            matrices[step, step:] -= np.einsum("kn,kjn->jn", matrices[step, done], matrices[done, step:])
            matrices[rest, step] -= np.einsum("ikn,kn->in", matrices[rest, done], matrices[done, step])
        matrices[rest, step] /= matrices[step, step]
    return matrices


def _substituted(factors: Floats, vectors: Floats) -> Floats:
    """Solve in place for vectors of shape (..., size, count)."""
    for step in range(1, len(factors)):
        vectors[..., step, :] -= np.einsum("kn,...kn->...n", factors[step, :step], vectors[..., :step, :])
    for step in reversed(range(len(factors))):
        rest = slice(step + 1, None)
        vectors[..., step, :] -= np.einsum("kn,...kn->...n", factors[step, rest], vectors[..., rest, :])
        vectors[..., step, :] /= factors[step, step]
    return vectors


def _is_definite(symmetric: Floats, margin: Floats) -> Flags:
    """Whether the least eigenvalue of each correlation matrix exceeds `margin`. Overwrites its input."""
    diagonal = np.diag_indices(len(symmetric))
    symmetric[diagonal] *= 1 - margin
    return _factorized(symmetric)[diagonal].min(axis=0) > 0
