"""The ∇ln P that a Langevin model must have if it is in equilibrium.

With ε = ±1 for even and odd variables, the drift splits into b_irr = (b̃(x) + ε b̃(εx))/2 and b_rev. An
equilibrium has D ∇ln P = b_irr and b_rev·∇ln P = −∇·b_rev. Each of these is a law X·∇ln P = g along a vector
field X, held as the d + 1 components (X, g). Two laws imply a third, their Lie bracket, and where the noise
is singular the brackets supply the missing directions (Hörmander's condition).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nessfp.continuum.dynamics import Dynamics
from nessfp.formulas.algebra import Trees, derivative, dot, product, total
from nessfp.formulas.fields import Field, TreeField, slopes
from nessfp.formulas.tree import Node
from nessfp.support.arrays import Floats


class FormulaLaws:
    """The laws as trees, with exact brackets."""

    accuracy = 1e-10

    def __init__(self, dynamics: Dynamics, parity: Floats) -> None:
        assert dynamics.drift_trees is not None and dynamics.noise_trees is not None
        self._scope, noise = dynamics.scope, dynamics.noise_trees
        drift = list(map(total, zip(dynamics.drift_trees, dynamics.correction_trees("flux"), strict=True)))
        mirrored = [product(sign, _reflected(tree, parity)) for sign, tree in zip(parity, drift, strict=True)]
        irreversible, reversible = (
            [
                total([product(0.5, tree), product(half, other)])
                for tree, other in zip(drift, mirrored, strict=True)
            ]
            for half in (0.5, -0.5)
        )
        if dynamics.noise_kind == "sigma":
            noise = tuple(tuple(dot(row, other) for other in noise) for row in noise)
        share = 1.0 if dynamics.noise_kind == "diffusion" else 0.5
        self.noisy = [
            (*(product(share, entry) for entry in row), pull)
            for row, pull in zip(noise, irreversible, strict=True)
        ]
        spreading = total(derivative(tree, axis) for axis, tree in enumerate(reversible))
        self.reversible = (*reversible, product(-1, spreading))

    def bracket(self, first: Trees, second: Trees) -> Trees:
        def along(law: Trees, tree: Node) -> Node:
            return total(product(law[axis], derivative(tree, axis)) for axis in sorted(tree.axes))

        return tuple(
            total([along(first, other), product(-1, along(second, own))])
            for own, other in zip(first, second, strict=True)
        )

    def field(self, laws: list[Trees]) -> Field:
        return TreeField([tree for law in laws for tree in law], (len(laws), len(laws[0])), self._scope)


class SampledLaws:
    """The laws as functions, for models with callables. Brackets are differenced over `steps`."""

    accuracy = 1e-6

    def __init__(self, dynamics: Dynamics, parity: Floats, steps: Floats) -> None:
        self._steps = steps

        def part(rows: Floats, sign: int) -> Floats:
            drift = dynamics.unchecked_drift(rows, "flux", steps)
            mirrored = dynamics.unchecked_drift(rows * parity, "flux", steps) if parity.min() < 0 else drift
            return (drift + sign * parity * mirrored) / 2

        def noisy(axis: int) -> Field:
            return lambda rows: np.column_stack(
                [dynamics.unchecked_diffusion(rows)[:, axis], part(rows, 1)[:, axis]]
            )

        def reversible(rows: Floats) -> Floats:
            spreading = np.einsum("nii->n", slopes(lambda near: part(near, -1), rows, steps))
            return np.column_stack([part(rows, -1), -spreading])

        self.noisy, self.reversible = [noisy(axis) for axis in range(len(parity))], reversible

    def bracket(self, first: Field, second: Field) -> Field:
        def along(law: Field, other: Field, rows: Floats) -> Floats:
            direction = law(rows)[:, :-1]
            speed = np.abs(direction / self._steps).max(axis=1, keepdims=True)
            shift = direction / np.where(speed > 0, speed, 1)
            return (other(rows + shift) - other(rows - shift)) * speed / 2

        return lambda rows: along(first, second, rows) - along(second, first, rows)

    def field(self, laws: list[Field]) -> Field:
        return lambda rows: np.stack([law(rows) for law in laws], axis=1)


def _reflected(tree: Node, parity: Floats) -> Node:
    if all(parity[axis] > 0 for axis in tree.axes):
        return tree
    if tree.operation == "variable":
        return Node("negative", tree)
    return Node(tree.operation, *(_reflected(operand, parity) for operand in tree.operands))


def independent_laws(laws: Any, points: Floats, lengths: Floats) -> list[Any]:
    """As many laws as the noise and its brackets have independent directions, at most d."""
    chosen: list[Any] = []
    spanned = np.zeros((len(points), len(lengths), len(lengths)))  # at each point, the projector on them

    def directions(law: Any) -> Floats:
        return np.nan_to_num(laws.field([law])(points)[:, 0, :-1] / lengths, posinf=0, neginf=0)

    def size(law: Any) -> Floats:
        return np.linalg.norm(directions(law), axis=1)

    def adopt(law: Any, scale: Floats) -> None:
        rest = directions(law)
        for _ in range(2):
            rest -= np.einsum("nij,nj->ni", spanned, rest)
        norms = np.linalg.norm(rest, axis=1)
        if (is_new := norms > 100 * laws.accuracy * scale).mean() > 0.1:
            rest = rest / np.where(is_new, norms, np.inf)[:, None]
            spanned[:] += rest[:, :, None] * rest[:, None, :]
            chosen.append(law)

    for law in laws.noisy:
        adopt(law, size(law))
    movers = [laws.reversible, *chosen]
    for law in chosen:  # which grows meanwhile
        for mover in movers:
            if len(chosen) < len(lengths):
                bracket = laws.bracket(law, mover)
                adopt(bracket, size(law) * size(mover) + size(bracket))
    return chosen


def log_density_gradient(field: Field, lengths: Floats) -> Callable[[Floats], Floats]:
    """The gradient that obeys the laws of `field`, the least one if they are too few. NaN where they fail."""

    def gradient(rows: Floats) -> Floats:
        values = field(rows)
        values[..., :-1] /= lengths
        values /= np.abs(values[..., :-1]).max(axis=2, keepdims=True)
        matrices, sources = values[..., :-1], values[..., -1:]
        is_known = np.isfinite(values.sum(axis=(1, 2)))
        if is_known.all() and (matrices == matrices[0]).all():
            return sources[..., 0] @ np.linalg.pinv(matrices[0]).T / lengths
        result = np.full(rows.shape, np.nan)
        if matrices.shape[1] < len(lengths):
            result[is_known] = (np.linalg.pinv(matrices[is_known]) @ sources[is_known])[..., 0]
        else:
            is_known[is_known] = np.linalg.slogdet(matrices[is_known]).sign != 0
            result[is_known] = np.linalg.solve(matrices[is_known], sources[is_known])[..., 0]
        return result / lengths

    return gradient
