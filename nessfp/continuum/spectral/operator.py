"""A linear operator in a basis: the matrix A_mn = Σ ∫ (∂ψ_m) f (∂φ_n), summed over terms."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from nessfp.continuum.spectral.axes import Table
from nessfp.continuum.spectral.basis import ProductBasis, along, joint_values
from nessfp.continuum.spectral.products import Split, factor_values
from nessfp.continuum.spectral.refusal import NOT_FINITE, Refusal
from nessfp.formulas.tree import Node
from nessfp.support.arrays import Floats

# A diagonal that is this small beside its matrix is zero, but for the round-off of the quadrature.
_NEGLIGIBLE = 2e-13


class Term(NamedTuple):
    """`scale` ∫ (∂ψ) field (∂φ), with derivatives along the axes `test` and `trial`, or none."""

    field: Split
    test: int | None = None
    trial: int | None = None
    scale: float = 1.0


class _Block:
    """A matrix on one axis."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix

    @cached_property
    def diagonals(self) -> dict[int, Floats]:
        """By offset, the entry of each row."""
        size = len(self.matrix)
        padded = np.zeros((size, 3 * size))
        padded[:, size : 2 * size] = self.matrix
        rows = np.arange(size)
        sheared = padded[rows, rows + np.arange(1, 2 * size)[:, None]]
        sizes = np.abs(sheared).max(axis=1)
        return {int(k) + 1 - size: sheared[k] for k in np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max())}


class Operator:
    """Sums of products of one-axis matrices, and values on a mesh for terms that are no such sum.

    Attributes
    ----------
    tables : list of Table
        The quadrature that all terms share, so that their singular parts cancel at a wall.
    is_separable : bool
        Whether there are only products. Only then is there a `sparse` form.
    """

    def __init__(self, basis: ProductBasis, terms: Sequence[Term], tables: list[Table] | None = None) -> None:
        self.basis, self.terms = basis, terms
        self.is_separable = not any(term.field.joints for term in terms)
        self.tables = tables or basis.tables(is_shared=not self.is_separable)
        self._factors: dict[tuple[int, Node | None, bool, bool], _Block] = {}
        alone: dict[int, Floats] = {}
        self._products: list[tuple[float, dict[int, _Block]]] = []
        self._meshes: dict[tuple[int, ...], list[tuple[int | None, int | None, Floats]]] = {}
        for field, test, trial, scale in terms:
            sloped = {axis for axis in (test, trial) if axis is not None}
            for factors, value in field.products.items():
                trees = dict(factors)
                blocks = {
                    axis: self._block(axis, trees.get(axis), axis == test, axis == trial)
                    for axis in sorted(sloped.union(trees)) or [0]
                }
                if len(blocks) > 1:
                    self._products.append((scale * value, blocks))
                else:
                    ((axis, block),) = blocks.items()
                    alone[axis] = alone.get(axis, 0.0) + scale * value * block.matrix
            for joint in field.joints:
                values = _finite(scale * joint_values(joint, [table.nodes for table in self.tables]))
                if values.any():
                    axes = tuple(sorted(sloped.union(joint.axes)))
                    self._meshes.setdefault(axes, []).append((test, trial, values))
        self._products += [(1.0, {axis: _Block(matrix)}) for axis, matrix in alone.items()]

    def _block(self, axis: int, factor: Node | None, is_tested: bool, is_tried: bool) -> _Block:
        key = axis, factor, is_tested, is_tried
        if key not in self._factors:
            left, right = self._sides(axis, axis if is_tested else None, axis if is_tried else None)
            if factor is not None:
                left = left * _finite(factor_values(factor, self.tables[axis].nodes))
            self._factors[key] = _Block(left @ right.T)
        return self._factors[key]

    def _sides(self, axis: int, test: int | None, trial: int | None) -> tuple[Floats, Floats]:
        table = self.tables[axis]
        return (
            table.test_slopes if axis == test else table.values,
            table.trial_slopes if axis == trial else table.values,
        )

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        """A c, through the whole box of coefficients."""
        basis = self.basis
        box = np.zeros(basis.shape, dtype=coefficients.dtype)
        box.ravel()[self.keys] = coefficients
        result = np.zeros_like(box)
        for value, blocks in self._products:
            result += value * reduce(lambda part, axis: along(blocks[axis].matrix, part, axis), blocks, box)
        for axes, parts in self._meshes.items():
            tried: dict[int | None, np.ndarray] = {}
            tested: dict[int | None, np.ndarray] = {}
            for test, trial, values in parts:
                if trial not in tried:
                    tried[trial] = box
                    for axis in axes:
                        tried[trial] = along(self._sides(axis, test, trial)[1].T, tried[trial], axis)
                tested[test] = tested.get(test, 0.0) + values * tried[trial]
            for test, part in tested.items():
                for axis in axes:
                    part = along(self._sides(axis, test, None)[0], part, axis)
                result += part
        return result.ravel()[self.keys]

    def once(self, coefficients: Floats) -> Floats:
        """A c, in whichever way is cheaper for a single vector."""
        is_sparse = self.width * len(self.basis) < math.prod(self.basis.shape) * len(self._products)
        return self.sparse() @ coefficients if is_sparse else self @ coefficients

    def transposed(self) -> "Operator":
        """Aᵀ: the same terms, with the roles of ψ and φ exchanged."""
        tables = [Table(nodes, values, trial, test) for nodes, values, test, trial in self.tables]
        return Operator(
            self.basis, [Term(f, trial, test, scale) for f, test, trial, scale in self.terms], tables
        )

    @cached_property
    def keys(self) -> np.ndarray:
        """The place of each product in the whole box. They rise."""
        return np.ravel_multi_index(tuple(self.basis.indices.T), self.basis.shape)

    @cached_property
    def width(self) -> float:
        """A bound on the entries in a row of `sparse`."""
        if not self.is_separable:
            return math.inf
        return sum(
            math.prod(len(block.diagonals) for block in blocks.values()) for _, blocks in self._products
        )

    def parity_classes(self) -> np.ndarray:
        """A label for each product, such that A joins none that differ. The mass has the label 0."""
        labels = (self.basis.indices & 1) @ (1 << np.arange(len(self.basis.axes)))
        if not self.is_separable:
            return np.zeros_like(labels)
        joined = {0}
        for _, blocks in self._products:
            parities = ({(k & 1) << axis for k in block.diagonals} for axis, block in blocks.items())
            for change in map(sum, itertools.product(*parities)):
                joined |= {each ^ change for each in joined}
        least = [min(label ^ each for each in joined) for label in range(1 << len(self.basis.axes))]
        return np.array(least)[labels]

    def sparse(self, rows: np.ndarray | None = None) -> csr_array:
        """The matrix among these products, or among all. Only what is kept is ever formed."""
        shape = self.basis.shape
        keys = self.keys if rows is None else self.keys[rows]
        indices = self.basis.indices.T if rows is None else self.basis.indices.T[:, rows]
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        entries: dict[int, Floats] = {}
        for value, blocks in self._products:
            parts: list[tuple[int, Floats | float]] = [(0, value)]
            for axis, block in blocks.items():
                lines = [(k * strides[axis], line[indices[axis]]) for k, line in block.diagonals.items()]
                parts = [(shift + step, part * line) for shift, part in parts for step, line in lines]
            for shift, part in parts:
                entries[shift] = entries.get(shift, 0.0) + part  # type: ignore[assignment]
        shifts = sorted(entries)
        values = np.array([entries[shift] for shift in shifts]).reshape(len(shifts), len(keys))
        wanted = keys + np.array(shifts, dtype=int)[:, None]
        columns = np.searchsorted(keys, wanted)
        is_kept = ((keys.take(columns, mode="clip") == wanted) & (values != 0)).T
        starts = np.append(0, np.cumsum(is_kept.sum(axis=1))).astype(np.int32)
        return csr_array(
            (values.T[is_kept], columns.T[is_kept].astype(np.int32), starts), shape=(len(keys),) * 2
        )

    def dense(self) -> Floats:
        """The whole matrix."""
        indices = self.basis.indices.T
        result = np.zeros((len(self.basis),) * 2)
        for value, blocks in self._products:
            part = np.full_like(result, value)
            for axis, n in enumerate(indices):
                part *= blocks[axis].matrix[n][:, n] if axis in blocks else n[:, None] == n
            result += part
        for axes, parts in self._meshes.items():
            for test, trial, values in parts:
                places, is_diagonal = [], np.ones((1, 1), dtype=bool)
                for axis, n in enumerate(indices):
                    if axis in axes:
                        left, right = self._sides(axis, test, trial)
                        pairs = (left[:, None] * right).reshape(-1, left.shape[1])
                        is_flat = values.shape[axis] == 1
                        values = along(pairs.sum(axis=1, keepdims=True) if is_flat else pairs, values, axis)
                        places.append(n[:, None] * len(left) + n)
                    else:
                        places.append(0)
                        is_diagonal = is_diagonal & (n[:, None] == n)
                result += values[tuple(places)] * is_diagonal
        return result

    def mean_fields(self) -> list[Floats]:
        """For each axis, the operator on it alone when the others are spread as their weights."""
        result = [np.zeros((size, size)) for size in self.basis.shape]
        for value, blocks in self._products:
            for axis, block in blocks.items():
                others = (other.matrix[0, 0] for other in blocks.values() if other is not block)
                result[axis] += value * math.prod(others) * block.matrix
        for axes, parts in self._meshes.items():
            for (test, trial, values), axis in itertools.product(parts, axes):
                for other in set(axes) - {axis}:
                    left, right = self._sides(other, test, trial)
                    shares = left[:1] * right[:1]
                    values = (
                        values * shares.sum() if values.shape[other] == 1 else along(shares, values, other)
                    )
                left, right = self._sides(axis, test, trial)
                result[axis] += (left * values.ravel()) @ right.T
        return result


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise Refusal(NOT_FINITE)
    return values
