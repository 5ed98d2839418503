"""Products of one function from each axis, and integrals over them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nessfp.continuum.spectral.axes import Axis, Table
from nessfp.continuum.spectral.products import Joint, Split, factor_values
from nessfp.support.arrays import Flags, Floats, Integers
from nessfp.support.frozen import Frozen

# Places along an axis, and the share (size, places) of each φ_n that they stand for.
Rule = tuple[Floats, Floats]


def along(matrix: np.ndarray, tensor: np.ndarray, axis: int) -> np.ndarray:
    """The matrix applied to one axis of the tensor."""
    shape = tensor.shape
    if axis == len(shape) - 1:
        return (tensor.reshape(-1, shape[-1]) @ matrix.T).reshape(*shape[:-1], len(matrix))
    stack = tensor.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return (matrix @ stack).reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def joint_values(joint: Joint, nodes: Sequence[Floats]) -> Floats:
    """On the product of the nodes of its own axes, with a length of 1 along the others."""
    lines = [line if axis in joint.axes else line[:1] for axis, line in enumerate(nodes)]
    points = np.empty((len(lines), *map(len, lines)))
    for axis, line in enumerate(np.ix_(*lines)):
        points[axis] = line
    return joint.function(points.reshape(len(lines), -1).T).reshape(points.shape[1:])


def mesh_values(field: Split, nodes: Sequence[Floats]) -> Floats:
    """On the product of the nodes of all axes."""
    result, lines = np.zeros([len(line) for line in nodes]), np.ix_(*nodes)
    for factors, value in field.products.items():
        result += value * math.prod(
            factor_values(tree, nodes[axis]).reshape(lines[axis].shape) for axis, tree in factors
        )
    return sum((joint_values(joint, nodes) for joint in field.joints), result)


def kept_indices(axes: Sequence[Axis]) -> Integers:
    """Rows of one index for each axis, in C order.

    Two variables keep all products. More keep a total degree, and a ball of wave vectors: the corners that
    this drops are nearly all of the box, and hold nearly nothing.
    """
    indices, used = np.zeros((1, 0), dtype=np.intp), np.zeros((1, 2))
    for axis in axes:
        cost = np.zeros((axis.size, 2))
        if len(axes) > 2:
            shares = axis.degrees / max(axis.degrees[-1], 1)
            cost[:, int(axis.periodic)] = shares**2 if axis.periodic else shares
        rows, added = np.nonzero(((used[:, None] + cost) <= 1 + 1e-9).all(axis=2))
        indices, used = np.column_stack([indices[rows], added]), used[rows] + cost[added]
    return np.asfortranarray(indices)


@dataclass(frozen=True, eq=False)
class ProductBasis(Frozen):
    """The products φ_n(x) = Π φ_{n_i}(x_i), for each row n of `indices`. The first row is 0, the mass."""

    axes: tuple[Axis, ...]
    indices: Integers

    @classmethod
    def of(cls, axes: Sequence[Axis]) -> "ProductBasis":
        return cls(tuple(axes), kept_indices(axes))

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def degrees(self) -> Integers:
        """Like `indices`, with wave numbers along periodic axes."""
        return np.stack([axis.degrees[n] for axis, n in zip(self.axes, self.indices.T, strict=True)]).T

    @cached_property
    def _involved(self) -> Integers:
        """One bit for each axis along which a product is not the bare weight."""
        return (self.indices > 0) @ (1 << np.arange(len(self.axes)))

    def confined_to(self, axes: Sequence[int]) -> Flags:
        """The products that are left when all other axes are integrated out."""
        return self._involved & ~sum(1 << axis for axis in axes) == 0

    def tables(self, is_shared: bool = False) -> list[Table]:
        """One for each axis. If `is_shared`, their nodes are few enough to be multiplied into a mesh."""
        if not is_shared:
            return [axis.table() for axis in self.axes]
        if len(self.axes) > 1 and all(axis.periodic for axis in self.axes):
            return [axis.table(axis.size) for axis in self.axes]
        if len(self.axes) > 3:
            return [axis.table(axis.size + 1 + axis.size // 8) for axis in self.axes]
        return [
            axis.table(axis.size + axis.size // 4 + (64, 24, 8)[len(self.axes) - 1]) for axis in self.axes
        ]

    def boxed(self, coefficients: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
        """The coefficients of the marginal on `axes`, as an array with one dimension for each."""
        axes = range(len(self.axes)) if axes is None else axes
        rows = self.confined_to(axes)
        box = np.zeros([self.shape[axis] for axis in axes], dtype=coefficients.dtype)
        box[tuple(self.indices[rows, axis] for axis in axes)] = coefficients[rows]
        return box

    def along(self, matrix: Floats, coefficients: Floats, axis: int) -> Floats:
        """The matrix applied to one axis, without forming the box. What leaves the basis is dropped."""
        own = self.indices[:, axis]
        others = np.ravel_multi_index(tuple(self.indices.T), self.shape) - own * math.prod(
            self.shape[axis + 1 :]
        )
        fibres = np.unique(others, return_inverse=True)[1]
        table = np.zeros((fibres.max() + 1, self.shape[axis]))
        table[fibres, own] = coefficients
        return (table @ matrix.T)[fibres, own]

    def functional(self, field: Split, rules: Mapping[int, Rule], sloped: int | None = None) -> Floats:
        """The vector of ∫ field · φ_n, given rules for the axes that the field reads.

        Along the axis `sloped` the rule holds something else than φ_n, such as its derivative.
        """
        result = np.zeros(len(self))
        always = set() if sloped is None else {sloped}
        for factors, value in field.products.items():
            trees = dict(factors)
            rows = np.flatnonzero(self.confined_to([*always.union(trees)]))
            parts = np.full(len(rows), value)
            for axis in always.union(trees):
                places, shares = rules[axis]
                moments = shares @ factor_values(trees[axis], places) if axis in trees else shares.sum(axis=1)
                parts *= moments[self.indices[rows, axis]]
            result[rows] += parts
        for joint in field.joints:
            read = always.union(joint.axes)
            nodes = [rules[axis][0] if axis in read else np.zeros(1) for axis in range(len(self.axes))]
            box = joint_values(joint, nodes)
            for axis in read:
                shares = rules[axis][1]
                box = along(shares if axis in joint.axes else shares.sum(axis=1, keepdims=True), box, axis)
            rows = np.flatnonzero(self.confined_to([*read]))
            result[rows] += box[tuple(self.indices[rows].T)]
        return result
