"""Exact derivatives of fitted rates in the parameters of smooth formulas, without building operators again.

A link has the rates w B(−z) and w B(z), with B(z) = z / (eᶻ − 1), z = ∫ D⁻¹ b̃ · dl, and w in proportion to
the mean of D at its ends.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from nessfp.continuum.domains.interpolation import wrapped
from nessfp.continuum.dynamics.noise import diffusion_trees
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.operator import Jumps, Operator
from nessfp.formulas.algebra import Trees, derivative, product, total
from nessfp.formulas.formula import as_text, is_python_function
from nessfp.formulas.parser import parse
from nessfp.formulas.program import Program
from nessfp.formulas.scope import Scope
from nessfp.formulas.tree import COMPARISONS, ZERO, Node
from nessfp.support.arrays import Floats

_JUMPING = (*COMPARISONS, "sign", "floor", "ceil", "mod")
_LINKS_PER_PASS = 12_288


def unfit_parameters(coefficients: Coefficients, operator: Operator) -> set[str]:
    """Those of the dynamics' parameters that these formulas do not serve."""
    dynamics, names = coefficients.dynamics, coefficients.dynamics.scope.parameter_names
    if dynamics.drift_trees is None or dynamics.noise_trees is None:
        return set(names)
    noise = [tree for row in dynamics.noise_trees for tree in row]
    is_coupled = _diagonal(coefficients) is None
    is_plain = operator.is_generator and operator.is_fitted and coefficients.roughness is None
    is_plain &= all(jumps.links.offset for jumps in operator.jumps)
    trees = [*dynamics.drift_trees, *noise]
    if is_plain and not (is_coupled and any(tree.axes for tree in noise)):
        trees = _jumps(trees) + noise * is_coupled
    return _parameters(trees, dynamics.scope)


def moving_jumps(specs: Iterable[Any], scope: Scope, in_space: bool) -> set[str]:
    """The parameters that say where these formulas jump: in space, or else in anything."""
    texts = (as_text(spec, "formula") for spec in specs if not is_python_function(spec))
    trees = _jumps(parse(text, scope) for text in texts)
    return _parameters([tree for tree in trees if tree.axes or not in_space], scope)


def _jumps(trees: Iterable[Node]) -> list[Node]:
    return [part for tree in trees for part in _parts(tree) if part.operation in _JUMPING]


def _parameters(trees: list[Node], scope: Scope) -> set[str]:
    leaves = (part for tree in trees for part in _parts(tree) if part.operation == "parameter")
    return {scope.parameter_names[int(leaf.value)] for leaf in leaves}


def fitted_slopes(
    coefficients: Coefficients, jumps: Jumps, names: list[str], forward: Floats, backward: Floats
) -> tuple[Floats, Floats]:
    """Σ forward × ∂ln(forward rate) + the same backward, for rows (measures, links), and its gross size."""
    links, scope = jumps.links, coefficients.dynamics.scope
    found = np.zeros((2, len(forward), len(names)))
    # d ln B(−z) / dz, which falls from 1 to 0. That of the backward rate is less by 1.
    size = np.clip(np.abs(jumps.peclet), 1e-2, 700)
    series = 0.5 - jumps.peclet / 12 + np.clip(jumps.peclet, -1, 1) ** 3 / 720
    small = np.where(size > 1e-2, 1 / np.maximum(np.abs(jumps.peclet), 1e-2) - 1 / np.expm1(size), 0)
    share = np.where(size > 1e-2, np.where(jumps.peclet > 0, small, 1 - small), series)
    by_peclet, by_weight = (forward + backward) * share - backward, forward + backward

    def add(columns: list[int], values: Floats, weights: Floats) -> None:
        found[0][:, columns] += weights @ values
        found[1][:, columns] += np.abs(weights) @ np.abs(values)

    indices = tuple(
        scope.parameter_names.index(name) if name in scope.parameter_names else -1 for name in names
    )
    diagonal, axis = _diagonal(coefficients), int(np.argmax(np.abs(links.offset)))
    drift = _flux_drift(coefficients)
    if diagonal is None:
        gauge = (links.span @ coefficients.inverse_diffusion[0]).tolist()
        force = total(product(*pair) for pair in zip(gauge, drift, strict=True))
    else:
        force = Node("product", drift[axis], Node("reciprocal", diagonal[axis]))
        by_peclet = by_peclet * links.span[axis]
    program, columns = _derivatives(force, indices, len(drift))
    for first in range(0, len(links.tails) if columns else 0, _LINKS_PER_PASS):
        part = slice(first, first + _LINKS_PER_PASS)
        starts = coefficients.points[links.tails[part]]
        values = sum(
            weight
            * program(wrapped(coefficients.domain, starts + fraction * links.span), scope.parameter_values)
            for fraction, weight in coefficients._gauss_rule
        )
        add(columns, np.asarray(values), by_peclet[:, part])
    program, columns = _derivatives(ZERO if diagonal is None else diagonal[axis], indices, len(drift))
    if columns:
        strengths = np.broadcast_to(coefficients.diffusion[:, axis, axis], len(coefficients.points))
        values = links.mean(program(coefficients.samples, scope.parameter_values))
        add(columns, values / links.mean(strengths)[:, None], by_weight)
        # Where no current flows, that is all round-off of the one-way flows.
        found[1][:, columns] += 1e-6 * np.abs(forward) @ np.abs(values / links.mean(strengths)[:, None])
    return found[0], found[1]


def _diagonal(coefficients: Coefficients) -> Trees | None:
    """The diagonal of D, if its formulas have nothing else."""
    dynamics = coefficients.dynamics
    assert dynamics.noise_trees is not None
    tensor = diffusion_trees(dynamics.noise_kind, dynamics.noise_trees)
    is_coupled = any(total([tree]) != ZERO for axis, row in enumerate(tensor) for tree in row[:axis])
    return None if is_coupled else tuple(row[axis] for axis, row in enumerate(tensor))


def _flux_drift(coefficients: Coefficients) -> Trees:
    dynamics = coefficients.dynamics
    pairs = zip(dynamics.drift_trees or (), dynamics.correction_trees("flux"), strict=True)
    return tuple(tree if added == ZERO else Node("sum", tree, added) for tree, added in pairs)


def _parts(tree: Node) -> Iterator[Node]:
    yield tree
    for operand in tree.operands:
        yield from _parts(operand)


@lru_cache(maxsize=64)
def _derivatives(tree: Node, indices: tuple[int, ...], dimension: int) -> tuple[Program, list[int]]:
    """The derivatives in these parameters that do not vanish, and which they are."""

    def swapped(node: Node, old: str, new: str, shift: int) -> Node:
        if node.operation == old and node.value + shift >= 0:
            return Node(new, value=node.value + shift)
        operands = (swapped(operand, old, new, shift) for operand in node.operands)
        return Node(node.operation, *operands, value=node.value)

    # Parameters stand in as further variables.
    lifted = swapped(tree, "parameter", "variable", dimension)
    slopes = {
        column: derivative(lifted, dimension + index) for column, index in enumerate(indices) if index >= 0
    }
    columns = [column for column, slope in slopes.items() if slope != ZERO]
    return Program(
        swapped(slopes[column], "variable", "parameter", -dimension) for column in columns
    ), columns
