"""Solves with an operator: by elimination where that is cheap, and else by iteration."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from nessfp.continuum.spectral.operator import Operator
from nessfp.continuum.spectral.preconditioners import finite_volumes, mean_fields
from nessfp.continuum.spectral.refusal import Refusal
from nessfp.solvers.oscillatory import LinearMap, bicgstab, gmres
from nessfp.support.arrays import Floats
from nessfp.support.memory import fits_in_memory

# Floating-point operations that an elimination may take: rather than iterate, and once iteration has failed.
_CHEAP, _AFFORDABLE = 2e7, 6e10
_MOST_ENTRIES = 4e7
_LARGEST_MESH = 2e6
_MOST_STEPS = 4000
# Nodes times steps, for one solve through a mesh: a few seconds.
_MOST_MESH_WORK = 8e7


class System:
    """A c = s among the products that carry no mass. Conservation leaves the row of the mass empty.

    Vectors have one entry for each product of the basis, and the first is ignored.

    Parameters
    ----------
    is_symmetric : bool
        Leave out the products that a reflection symmetry keeps out of the steady state.
    is_reused : bool
        Hundreds of solves will follow, which repay a dear elimination.

    Attributes
    ----------
    method : {"lu", "iteration"}
    """

    def __init__(self, operator: Operator, is_symmetric: bool = False, is_reused: bool = False) -> None:
        self.operator, basis = operator, operator.basis
        classes = operator.parity_classes() if is_symmetric else np.zeros(len(basis), dtype=int)
        self._kept = np.flatnonzero(classes == 0)
        self.rows = self._kept[1:]
        mesh = math.prod(basis.shape)
        if not operator.is_separable:
            mesh = math.prod(len(table.nodes) for table in operator.tables)
        self._mesh, entries = mesh, operator.width * len(self._kept)
        is_narrow = operator.width < (60 if len(basis.axes) < 3 else 12 * mesh / len(self._kept) + 60)
        self._matrix: csr_array | None = None
        if entries < _MOST_ENTRIES and is_narrow and fits_in_memory(40 * entries):
            self._matrix = operator.sparse(self._kept)
        elif mesh > _LARGEST_MESH:
            raise TooLarge("its terms are too dense for so many variables")
        is_plane = len(basis.axes) < 3 and self._matrix is not None
        self._eliminate(_AFFORDABLE / (1 if is_reused else 10) if is_plane or is_reused else _CHEAP)

    @property
    def method(self) -> str:
        return "iteration" if self._direct is None else "lu"

    def image(self, coefficients: Floats) -> Floats:
        """A c."""
        if self._matrix is None:
            return self.operator @ coefficients
        result = np.zeros_like(coefficients)
        result[self._kept] = self._matrix @ coefficients[self._kept]
        return result

    def solve(self, sources: Floats, rtol: float = 1e-12, transposed: bool = False) -> Floats:
        """The c without mass that has A c = `sources`, or Aᵀ c. An iteration stops at the residual `rtol`."""
        result, wanted = np.zeros(len(sources)), sources[self.rows]
        if not wanted.any():
            return result
        if self._direct is None:
            found = self._iterate(wanted, rtol, transposed)
            if found is not None:
                result[self.rows] = found
                return result
            self._eliminate(
                0 if self._is_plane_of_waves else _AFFORDABLE / (20 if self._matrix is None else 1)
            )
        if self._direct is None:
            raise TooLarge("its linear system is too hard to iterate, and too large to eliminate")
        result[self.rows] = self._direct(wanted, transposed)
        return result

    def steady(self, residual: float = 1e-12, start: Floats | None = None) -> Floats:
        """The c of mass 1 that has A c = 0. Iteration goes from `start` until |A c| < `residual`."""
        guess = np.zeros(len(self.operator.basis))
        guess[0] = 1
        if start is None and self._direct is None and self._matrix is None and self._is_plane_of_waves:
            # The finite volumes answer a source of mass with their own steady state.
            start = self._rough_inverse(guess.reshape(self.operator.basis.shape)).ravel()
            start /= start[0]
        if start is not None:
            guess[self.rows] = start[self.rows]
        image = self.image(guess)
        floor = 1e-15 * float(np.linalg.norm(self.row_sizes * guess[self.rows]))
        return guess - self.solve(
            image, float(np.clip(max(residual, floor) / (np.linalg.norm(image) + 1e-300), 1e-14, 0.1))
        )

    @cached_property
    def row_sizes(self) -> Floats:
        """About Σ_n |A_mn|, for each of `rows`."""
        if self._matrix is not None:
            return (abs(self._matrix) @ np.ones(len(self._kept)))[1:]
        signs = np.sign(np.sin(np.arange(2.0 * len(self.operator.basis)) ** 2)).reshape(2, -1)
        return np.sum([np.abs(self.operator @ each)[self.rows] for each in signs], axis=0)

    @property
    def _is_plane_of_waves(self) -> bool:
        """Finite volumes precondition those so well that slow progress shows an unresolved flow."""
        axes = self.operator.basis.axes
        return len(axes) == 2 and all(axis.periodic for axis in axes)

    def _eliminate(self, budget: float) -> None:
        self._direct: Callable[[Floats, bool], Floats] | None = None
        count, basis = len(self.rows), self.operator.basis
        if self._matrix is not None and count:
            self._direct = _banded(self._matrix[1:, 1:], basis.indices[self.rows], budget)
        if self._direct is None and count and count**3 < budget and math.prod(basis.shape) ** 2 < 5e7:
            factors, pivots, _ = lapack.dgetrf(self.operator.dense()[np.ix_(self.rows, self.rows)])
            self._direct = lambda sources, transposed: lapack.dgetrs(
                factors, pivots, sources, int(transposed)
            )[0]

    def _iterate(self, sources: Floats, rtol: float, transposed: bool) -> Floats | None:
        if self._matrix is not None:
            # Scaling by the diagonal alone fails where nothing damps, as for a position with inertia.
            matrix = self._matrix[1:, 1:]
            scales = 1 / (np.abs(matrix.diagonal()) + 0.1 * self.row_sizes + 1e-300)
            matrix = (matrix.T if transposed else matrix).tocsr()
            matrix.data *= scales[matrix.indices]
            found = bicgstab(matrix.__matmul__, sources, rtol, _MOST_STEPS)
            return None if found is None else scales * found
        operator, guess = self.operator.transposed() if transposed else self.operator, self._preconditioner
        whole = np.zeros(len(operator.basis))

        def apply(vector: Floats) -> Floats:
            whole[self.rows] = guess(vector)
            return (operator @ whole)[self.rows]

        found = gmres(
            apply,
            sources,
            rtol,
            int(
                min(150 if self._is_plane_of_waves else 600, 3e7 / len(sources), _MOST_MESH_WORK / self._mesh)
            ),
        )
        return None if found is None else guess(found)

    @cached_property
    def _rough_inverse(self) -> LinearMap:
        if self._is_plane_of_waves:
            return finite_volumes(self.operator)
        is_low = self.operator.basis.degrees[self.rows].sum(axis=1) <= 2
        return mean_fields(self.operator, 0.3 * float(np.median(self.row_sizes[is_low])))

    @cached_property
    def _preconditioner(self) -> LinearMap:
        inverse, shape, keys = self._rough_inverse, self.operator.basis.shape, self.operator.keys[self.rows]

        def apply(vector: Floats) -> Floats:
            box = np.zeros(shape)
            box.ravel()[keys] = vector
            return inverse(box).ravel()[keys]

        return apply


class TooLarge(Refusal):
    """This basis is out of reach, though a smaller one may have served."""


def _banded(matrix: csr_array, indices: np.ndarray, budget: float) -> Callable[[Floats, bool], Floats] | None:
    """LU with the axes in the order, forward or backward, that makes the narrower band."""
    count = matrix.shape[0]
    rows = np.repeat(np.arange(count), np.diff(matrix.indptr))
    choices = []
    for order in (np.arange(count), np.lexsort(indices.T)):
        places = np.empty(count, dtype=int)
        places[order] = np.arange(count)
        offsets = places[rows] - places[matrix.indices]
        below, above = int(offsets.max(initial=0)), int(-offsets.min(initial=0))
        choices.append((2.0 * count * below * (below + above), below, above, order, places, offsets))
    work, below, above, order, places, offsets = min(choices, key=lambda choice: choice[0])
    if work > budget or not fits_in_memory(8.0 * count * (2 * below + above + 1)):
        return None
    band = np.zeros((2 * below + above + 1, count), order="F")
    band[below + above + offsets, places[matrix.indices]] = matrix.data
    factors, pivots, _ = lapack.dgbtrf(band, below, above, overwrite_ab=True)

    def solve(sources: Floats, transposed: bool) -> Floats:
        return lapack.dgbtrs(factors, below, above, sources[order], pivots, int(transposed))[0][places]

    return solve
