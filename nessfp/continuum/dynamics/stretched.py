"""The same process in the coordinates s of a stretched grid, in which its cells are equal."""

import numpy as np

from nessfp.continuum.domains.stretch import Stretch, from_even, magnification, stretched_axes
from nessfp.continuum.dynamics.equation import Dynamics
from nessfp.formulas.algebra import TreeMatrix, Trees, dot, product, total
from nessfp.formulas.fields import TreeField
from nessfp.formulas.scope import Scope
from nessfp.formulas.tree import ONE, Node, number
from nessfp.support.arrays import Floats


class _StretchedScope(Scope):
    """Messages name a place in the user's coordinates."""

    stretch: Stretch = ()

    def place(self, point: Floats) -> str:
        return super().place(from_even(self.stretch, np.asarray(point)))


class StretchedDynamics(Dynamics):
    """With x = g(s) along each axis, B becomes B / g′, and D becomes Dˢ = D / (g′ g′).

    The convention is kept, so that noise that jumps keeps its meaning. The drift is b / g′ in Stratonovich's.
    Since g″ / g′ = tanh s, Itô's takes Dˢ_ii tanh s_i off that, and the isothermal one adds Σ Dˢ_ij tanh s_j.
    Formulas stay formulas, which are fast and have exact derivatives.
    """

    original: Dynamics
    stretch: Stretch

    def __init__(self, original: Dynamics, stretch: Stretch) -> None:
        self._set(**original.__getstate__())
        scope = _StretchedScope(*original.scope)
        scope.stretch = stretch
        self._set(original=original, stretch=stretch, scope=scope)
        if original.constant_diffusion is not None:  # all conventions agree, and only this one needs no B
            self._set(convention="ito")
        noise = None if original.noise_trees is None else self._noise_formulas(original.noise_trees)
        drift = (
            None
            if noise is None or not original.drift_trees
            else self._drift_formulas(original.drift_trees, noise)
        )
        self._set(drift_trees=drift, noise_trees=noise)
        self._set(
            _drift_field=self._drift_values if drift is None else TreeField(drift, (len(drift),), scope),
            _noise_field=self._noise_values
            if noise is None
            else TreeField([entry for row in noise for entry in row], (len(noise), len(noise[0])), scope),
        )

    def _couplings(self) -> list[tuple[int, int, float]]:
        """The terms (i, j, sign) that add sign × Dˢ_ij tanh s_j to the drift along i."""
        axes = [axis for axis, _, _ in stretched_axes(self.stretch)]
        if self.convention == "isothermal":
            return [(row, axis, 1.0) for row in range(len(self.stretch)) for axis in axes]
        return [(axis, axis, -1.0) for axis in axes] if self.convention == "ito" else []

    def _noise_values(self, rows: Floats) -> Floats:
        slopes = magnification(self.stretch, rows)
        values = self.original.unchecked_noise(from_even(self.stretch, rows)) / slopes[:, :, None]
        return values if self.noise_kind == "sigma" else values / slopes[:, None, :]

    def _drift_values(self, rows: Floats) -> Floats:
        values = self.original.unchecked_drift(from_even(self.stretch, rows), None)
        values = values / magnification(self.stretch, rows)
        if couplings := self._couplings():
            tensors = self.unchecked_diffusion(rows)
            for row, axis, sign in couplings:
                values[:, row] += sign * tensors[:, row, axis] * np.tanh(rows[:, axis])
        return values

    def _noise_formulas(self, noise: TreeMatrix) -> TreeMatrix:
        def entry(tree: Node, row: int, column: int) -> Node:
            second = ONE if self.noise_kind == "sigma" else self._shrinkage(column)
            return product(self._substituted(tree), self._shrinkage(row), second)

        return tuple(
            tuple(entry(tree, row, column) for column, tree in enumerate(trees))
            for row, trees in enumerate(noise)
        )

    def _drift_formulas(self, drift: Trees, noise: TreeMatrix) -> Trees:
        terms = [[product(self._substituted(tree), self._shrinkage(axis))] for axis, tree in enumerate(drift)]
        share = 1.0 if self.noise_kind == "diffusion" else 0.5
        for row, axis, sign in self._couplings():
            entry = dot(noise[row], noise[axis]) if self.noise_kind == "sigma" else noise[row][axis]
            terms[row].append(product(sign * share, entry, _of_coordinate("tanh", axis)))
        return tuple(map(total, terms))

    def _shrinkage(self, axis: int) -> Node:
        """1 / g′."""
        pair = self.stretch[axis]
        return ONE if pair is None else product(1 / pair[1], Node("reciprocal", _of_coordinate("cosh", axis)))

    def _substituted(self, tree: Node) -> Node:
        if tree.operation == "variable" and (pair := self.stretch[int(tree.value)]) is not None:
            return total([number(pair[0]), product(pair[1], Node("sinh", tree))])
        return Node(tree.operation, *map(self._substituted, tree.operands), value=tree.value)


def _of_coordinate(function: str, axis: int) -> Node:
    return Node(function, Node("variable", value=axis))
