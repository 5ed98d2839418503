"""The Bartels-Stewart method for M X + X Mᵀ = S, with a recursive, blocked triangular stage.

NumPy and SciPy may each bring a BLAS whose idle threads spin against the other's, so large products use
SciPy's, as the Schur form does.
"""

from copy import copy
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from nessfp.support.arrays import Floats

# LAPACK's triangular solver is unblocked, so it gets only blocks up to this size.
_LEAF_SIZE = 40


class SchurForm:
    """The real Schur form of diag(scale)⁻¹ M diag(scale), kept for any number of right-hand sides.

    `scale` holds powers of two, so scaling is exact.
    """

    def __init__(self, matrix: Floats, scale: Floats) -> None:
        self.matrix = matrix
        self.scale = scale
        is_rescaled = (self.scale != self.scale[0]).any()
        self.scaled = matrix * (self.scale / self.scale[:, None]) if is_rescaled else matrix
        row_sizes = np.sqrt(np.einsum("ij,ij->i", self.scaled, self.scaled))
        self.size = float(row_sizes.max())
        if self.size > 1e3 * row_sizes.min():
            # QR iteration keeps the small eigenvalues of a graded matrix if its large rows come first.
            order = np.argsort(-row_sizes, kind="stable")
            self.triangle, basis = _schur(self.scaled[np.ix_(order, order)])
            self.basis = basis[np.argsort(order)]
        else:
            self.triangle, self.basis = _schur(self.scaled)

    @property
    def slowest_eigenvalue(self) -> complex:
        """The eigenvalue with the least real part."""
        triangle = self.triangle
        index = int(np.argmin(np.diagonal(triangle)))
        if index + 1 == len(triangle):
            return complex(triangle[index, index])
        above, below = abs(triangle[index, index + 1]), abs(triangle[index + 1, index])
        return complex(triangle[index, index], np.sqrt(above) * np.sqrt(below))

    @cached_property
    def amplification(self) -> float:
        """A bound on ‖X‖/‖S‖ in scaled coordinates, for a stable matrix."""
        diagonal = np.diag_indices_from(self.scaled)
        margin = self.slowest_eigenvalue.real / 16
        shifted = self.scaled + self.scaled.T
        shifted[diagonal] -= margin
        if lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1] == 0:
            return 1 / margin
        # The inverse operator is positive, so it attains its norm at the identity.
        response = np.eye(len(self.scaled))
        _solve_lyapunov_in_place(self.triangle, response)
        return float(np.linalg.norm(response))

    def transposed(self) -> "SchurForm":
        """The form of Mᵀ, with no new factorisation: in reverse order, a lower triangle is an upper one."""
        other = copy(self)
        other.matrix, other.scale, other.scaled = self.matrix.T, 1 / self.scale, self.scaled.T
        other.triangle = np.asfortranarray(self.triangle.T[::-1, ::-1])
        other.basis = np.asfortranarray(self.basis[:, ::-1])
        return other

    def solve(self, source: Floats) -> Floats:
        """X for a symmetric S, both in scaled coordinates."""
        rotated = _congruence(self.basis.T, source)
        _solve_lyapunov_in_place(self.triangle, rotated)
        return _congruence(self.basis, rotated)


def balanced_form(matrix: Floats) -> SchurForm:
    """The Schur form in units that balance the matrix, and so keep its eigenvalues accurate."""
    form = SchurForm(matrix, _balancing(matrix))
    if form.slowest_eigenvalue.real > 1e-6 * form.size:
        return form
    # In a stiff matrix the diagonal hides unbalanced couplings, which may swamp the slow eigenvalues.
    scale = _balancing(matrix - np.diag(np.diagonal(matrix)))
    if np.array_equal(scale, form.scale):
        return form
    return max(SchurForm(matrix, scale), form, key=lambda candidate: candidate.slowest_eigenvalue.real > 0)


def _balancing(matrix: Floats) -> Floats:
    # The transpose is in Fortran order already, and its balancing is the reciprocal one.
    return 1 / lapack.dgebal(matrix.T, scale=1, permute=0)[3]


def _congruence(basis: Floats, symmetric: Floats) -> Floats:
    """basis S basisᵀ, exactly symmetric. A root of S, where there is one, about halves the work."""
    if len(basis) > _LEAF_SIZE:
        diagonal = np.diagonal(symmetric)
        if np.count_nonzero(symmetric) == np.count_nonzero(diagonal > 0):
            return _gram(basis * np.sqrt(diagonal))
        factor, is_indefinite = lapack.dpotrf(symmetric.T, lower=True, clean=False)
        if not is_indefinite:
            if basis.flags.f_contiguous:
                root = blas.dtrmm(1.0, factor, basis, side=1, lower=True)
            else:
                root = blas.dtrmm(1.0, factor, basis.T, lower=True, trans_a=True).T
            return _gram(root)
    product = _product(_product(basis, symmetric), basis.T)
    return (product + product.T) / 2


def _gram(root: Floats) -> Floats:
    upper = blas.dsyrk(1.0, root) if root.flags.f_contiguous else blas.dsyrk(1.0, root.T, trans=True)
    whole = np.add(upper, upper.T, order="C")
    np.fill_diagonal(whole, np.diagonal(upper))
    return whole


def _product(left: Floats, right: Floats) -> Floats:
    return blas.dgemm(1.0, right.T, left.T).T


def _schur(matrix: Floats) -> tuple[Floats, Floats]:
    if np.array_equal(matrix[0], matrix[:, 0]) and np.array_equal(matrix, matrix.T):
        eigenvalues, basis = np.linalg.eigh(matrix)
        return np.diag(eigenvalues), basis
    return scipy.linalg.schur(matrix, check_finite=False)


def _middle(triangle: Floats) -> int:
    """Where to halve a quasi-triangular matrix without cutting a 2×2 block. Its size, if it is one block."""
    if len(triangle) == 1:
        return 1
    middle = len(triangle) // 2
    return middle + 1 if triangle[middle, middle - 1] != 0 else middle


def _solve_leaf(left: Floats, right: Floats, block: Floats) -> bool:
    """Solve in place with LAPACK, unless the block should be halved further."""
    if max(block.shape) > _LEAF_SIZE:
        return False
    solution, shrinkage, was_perturbed = lapack.dtrsyl(left, right, block, tranb="T")
    if not was_perturbed:
        block[:] = solution if shrinkage == 1 else solution / shrinkage
        return True
    # LAPACK replaces pivots that are tiny beside the largest entry, although they may be exact.
    if _middle(left) < len(left) or _middle(right) < len(right):
        return False
    operator = np.kron(left, np.eye(len(right))) + np.kron(np.eye(len(left)), right)
    *_, solution, is_singular = lapack.dgesv(operator, block.ravel())
    block[:] = np.nan if is_singular else solution.reshape(block.shape)
    return True


def _solve_sylvester_in_place(left: Floats, right: Floats, block: Floats) -> None:
    """Overwrite `block` with the X of left X + X rightᵀ = block."""
    if _solve_leaf(left, right, block):
        return
    row, column = _middle(left), _middle(right)
    if row < len(left) and (len(left) >= len(right) or column == len(right)):
        _solve_sylvester_in_place(left[row:, row:], right, block[row:])
        block[:row] -= _product(left[:row, row:], block[row:])
        _solve_sylvester_in_place(left[:row, :row], right, block[:row])
    else:
        _solve_sylvester_in_place(left, right[column:, column:], block[:, column:])
        block[:, :column] -= _product(block[:, column:], right[:column, column:].T)
        _solve_sylvester_in_place(left, right[:column, :column], block[:, :column])


def _solve_lyapunov_in_place(triangle: Floats, block: Floats) -> None:
    """Overwrite the symmetric `block` with the X of triangle X + X triangleᵀ = block."""
    if _solve_leaf(triangle, triangle, block):
        return
    middle = _middle(triangle)
    head, tail = slice(middle), slice(middle, None)
    _solve_lyapunov_in_place(triangle[tail, tail], block[tail, tail])
    block[head, tail] -= _product(triangle[head, tail], block[tail, tail])
    _solve_sylvester_in_place(triangle[head, head], triangle[tail, tail], block[head, tail])
    block[tail, head] = block[head, tail].T
    coupling = _product(triangle[head, tail], block[tail, head])
    block[head, head] -= coupling + coupling.T
    _solve_lyapunov_in_place(triangle[head, head], block[head, head])
