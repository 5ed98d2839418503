"""Noise that may vary with position: its tensors, and the drift that each convention adds."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from nessfp.errors import ModelError
from nessfp.formulas.algebra import TreeMatrix, Trees, derivative, divergence, dot, product
from nessfp.formulas.scope import Scope
from nessfp.formulas.tree import ZERO, Node
from nessfp.support.arrays import Flags, Floats
from nessfp.support.noise import ROUND_OFF, NoiseKind

Convention = Literal["ito", "stratonovich", "isothermal"]
Reading = Literal["ito", "flux"]
CONVENTIONS: tuple[Convention, ...] = ("ito", "stratonovich", "isothermal")
UNCORRECTED = (("ito", "ito"), ("isothermal", "flux"))
_SINGULAR = 1e-12


def check_noise_shape(kind: NoiseKind, shape: tuple[int, ...], dimension: int) -> None:
    if shape[:1] not in ((), (dimension,)) or len(shape) > 2 or (kind != "sigma" and len(set(shape)) > 1):
        columns = "m" if kind == "sigma" else dimension
        raise ModelError(
            f"{kind} has the shape {shape}, but the model has {dimension} variables; give a scalar, a vector "
            f"of length {dimension} or a matrix of shape ({dimension}, {columns})"
        )


def tree_matrix(trees: Sequence[Node], shape: tuple[int, ...], dimension: int) -> TreeMatrix:
    """A scalar stands for a multiple of the identity, and a vector for a diagonal."""
    if len(shape) == 2:
        return tuple(tuple(trees[row * shape[1] : (row + 1) * shape[1]]) for row in range(dimension))
    return tuple(
        tuple(trees[row if shape else 0] if row == column else ZERO for column in range(dimension))
        for row in range(dimension)
    )


def value_matrices(kind: NoiseKind, values: Floats, dimension: int) -> Floats:
    """The same for values whose first axis runs over points."""
    check_noise_shape(kind, values.shape[1:], dimension)
    if values.ndim == 3:
        return values
    matrices = np.zeros((len(values), dimension, dimension))
    for axis in range(dimension):
        matrices[:, axis, axis] = values if values.ndim == 1 else values[:, axis]
    return matrices


def diffusion_trees(kind: NoiseKind, given: TreeMatrix) -> TreeMatrix:
    if kind == "sigma":
        return tuple(tuple(product(0.5, dot(row, other)) for other in given) for row in given)
    return (
        given if kind == "diffusion" else tuple(tuple(product(0.5, entry) for entry in row) for row in given)
    )


def diffusion_values(kind: NoiseKind, given: Floats) -> Floats:
    if kind == "sigma":
        rows = np.ascontiguousarray(given.transpose(1, 2, 0))  # a sum over short inner axes is slow
        return np.ascontiguousarray(np.einsum("ikn,jkn->ijn", rows, rows).transpose(2, 0, 1)) / 2
    return given if kind == "diffusion" else given / 2


def correction_trees(kind: NoiseKind, given: TreeMatrix, convention: Convention, reading: Reading) -> Trees:
    """What to add to a drift in `convention` to get the Itô drift, or the b̃ of K = b̃ P - D ∇P.

    Stratonovich adds ½ B_jk ∂_j B_ik for Itô, and -½ B_ik ∂_j B_jk for b̃. Otherwise b̃ = b_Itô - ∇·D.
    """
    axes = range(len(given))
    if (convention, reading) in UNCORRECTED or (convention == "stratonovich" and kind != "sigma"):
        return (ZERO,) * len(given)
    if convention != "stratonovich":
        sign = 1 if reading == "ito" else -1
        return tuple(product(sign, entry) for entry in divergence(diffusion_trees(kind, given)))
    if reading == "flux":
        spread = divergence(tuple(zip(*given, strict=True)))
        return tuple(product(-0.5, dot(row, spread)) for row in given)
    amplitudes = [entry for row in given for entry in row]
    return tuple(
        product(0.5, dot(amplitudes, [derivative(entry, axis) for axis in axes for entry in row]))
        for row in given
    )


def checked_diffusion(diffusion: Floats, rows: Floats, kind: NoiseKind, scope: Scope) -> Floats:
    """Matrices (n, d, d), refused by place where they are asymmetric or indefinite. They change in place."""

    def refuse(is_bad: np.ndarray, fault: str, cure: str) -> None:
        if is_bad.any():
            index = int(is_bad.argmax())
            given = diffusion[index] * (2 if kind == "noise" else 1)
            raise ModelError(f"{kind} is {fault} at {scope.place(rows[index])}: {given.tolist()}; {cure}")

    dimension = diffusion.shape[-1]
    not_definite = "indefinite", "a covariance must be positive semidefinite throughout the domain"
    for axis in range(dimension):
        variance = diffusion[:, axis, axis]
        if variance.min(initial=0) < 0:
            refuse(variance < -ROUND_OFF * variance.max(), *not_definite)
            variance[variance < 0] = 0  # round-off where the noise vanishes, as in sin(pi*x) at 1
    for row, column in zip(*np.triu_indices(dimension, 1), strict=True):
        upper, lower = diffusion[:, row, column], diffusion[:, column, row]
        if upper.any() or lower.any():
            bound = np.sqrt(diffusion[:, row, row]) * np.sqrt(diffusion[:, column, column])
            slack = 100 * ROUND_OFF * bound + ROUND_OFF * np.abs(upper).max()
            refuse(np.abs(upper - lower) > slack, "not symmetric", "make its cross terms equal")
            refuse(np.abs(upper) > bound + slack, *not_definite)
            lower[:] = upper
    if dimension > 2 and np.triu(diffusion.any(axis=0), 1).sum() > 1:
        spreads = np.sqrt(np.diagonal(diffusion, axis1=1, axis2=2))
        spreads = np.where(spreads > 0, spreads, np.inf)
        correlation = diffusion / spreads[:, :, None] / spreads[:, None, :]
        try:
            np.linalg.cholesky(correlation + 1000 * ROUND_OFF * np.eye(dimension))
        except np.linalg.LinAlgError:
            refuse(np.linalg.eigvalsh(correlation)[:, 0] < -500 * ROUND_OFF, *not_definite)
    return diffusion


def lower_root(covariance: Floats) -> Floats:
    """Cholesky's factor of semidefinite matrices (..., d, d), with a zero column for each null direction."""
    root = np.zeros_like(covariance)
    for axis in range(covariance.shape[-1]):
        known = np.einsum("...ik,...k->...i", root[..., axis:, :axis], root[..., axis, :axis])
        rest = covariance[..., axis:, axis] - known
        is_null = rest[..., :1] <= 1e-14 * covariance[..., axis, axis, None]
        root[..., axis:, axis] = rest / np.sqrt(np.where(is_null, np.inf, rest[..., :1]))
    return root


def solve_diffusion(tensors: Floats, vectors: Floats) -> tuple[Floats, Floats, Flags]:
    """Solve D a = b for stacks (n, d, d) and (n, d), where D may be singular.

    Returns a, the part of b that no noise can balance, and which pivots vanish. Elimination that skips
    those pivots does not depend on the units of the axes, as a pseudo-inverse would.
    """
    dimension = vectors.shape[-1]
    rows = [[tensors[:, row, column] for column in range(dimension)] for row in range(dimension)]
    sides = list(vectors.T)
    pivots = []
    for axis in range(dimension):
        pivots.append(
            np.where(rows[axis][axis] > _SINGULAR * tensors[:, axis, axis], rows[axis][axis], np.inf)
        )
        for row in range(axis + 1, dimension):
            factor = rows[axis][row] / pivots[axis]
            sides[row] = sides[row] - factor * sides[axis]
            for column in range(row, dimension):
                rows[row][column] = rows[row][column] - factor * rows[axis][column]
    solution = np.empty((dimension, max(len(tensors), len(vectors))))
    for axis in reversed(range(dimension)):
        known = sum(rows[axis][column] * solution[column] for column in range(axis + 1, dimension))
        solution[axis] = (sides[axis] - known) / pivots[axis]
    is_null = np.isinf(pivots).T
    return solution.T, np.stack(np.broadcast_arrays(*sides), axis=1) * is_null, is_null
