"""The drift, as formulas, that has a prescribed steady state {P*, K*}."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.noise import diffusion_trees
from nessfp.continuum.targets import boundaries as domain
from nessfp.errors import ModelError
from nessfp.formulas.algebra import TreeMatrix, derivative, divergence, dot, product, total
from nessfp.formulas.fields import Entries, TreeField
from nessfp.formulas.parser import MAX_LENGTH
from nessfp.formulas.printer import tree_text
from nessfp.formulas.scope import Scope, checked_scope
from nessfp.formulas.tree import ZERO, Node, number
from nessfp.support.noise import chosen_noise


def drift_for_steady_state(
    log_density: Any,
    circulation: Any = None,
    *,
    noise: Any = None,
    diffusion: Any = None,
    sigma: Any = None,
    current: Any = None,
    variables: Iterable[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    convention: str = "ito",
    grid: Any = None,
) -> tuple[str, ...]:
    """The drift b, with b̃ = (D + A) ∇ln P* + ∇·A + J/P*, whose current is K* = ∇·(A P*) + J.

    Parameters
    ----------
    log_density : formula
        ln P*, up to a constant.
    circulation : matrix of formulas, optional
        The antisymmetric A(x). In two dimensions a scalar stands for its entry [0, 1].
    current : list of formulas, optional
        A divergence-free J(x), which may wind round a periodic axis. It is the current of the normalised
        P*, so it needs `grid`. The normalisation enters the drift as a number, at the given parameters.
    grid : Grid, optional
        The domain, against whose walls and periods the target is checked.

    Examples
    --------
    >>> drift_for_steady_state("-x^4/4 - y^2/2", "w", diffusion=1, parameters={"w": 2})
    ('-x^3 - w*y', 'w*x^3 - y')
    """
    kind, given_noise = chosen_noise(noise, diffusion, sigma)
    target = _formulas(log_density, "log_density")
    turning = _formulas(0 if circulation is None else circulation, "circulation")
    forcing = _formulas(given_noise, kind)
    winding = None if current is None else _formulas(current, "current")
    if target.shape:
        raise ModelError(f"log_density has the shape {target.shape}; give ln P* as one formula")
    scope = checked_scope(variables, parameters)
    dimension = (
        len(scope.variables)
        or (grid.dimension if grid is not None else 0)
        or _implied_dimension(scope, target, turning, forcing, winding)
    )
    undriven = Dynamics(
        [0] * dimension,
        variables=scope.variables or None,
        parameters=parameters,
        convention=convention,
        dimension=None if grid is None else grid.dimension,
        **{str(kind): given_noise},
    )
    scope = undriven.scope
    assert undriven.noise_trees is not None

    [log_tree] = target.trees(scope)
    gradient = [derivative(log_tree, axis) for axis in range(dimension)]
    antisymmetric = _circulation_matrix(turning, scope, grid)
    velocity = [
        total([dot(row, gradient), spread])
        for row, spread in zip(antisymmetric, divergence(antisymmetric), strict=True)
    ]
    if winding is not None:
        carried = _winding_velocity(winding, log_tree, scope, grid)
        velocity = [total(pair) for pair in zip(velocity, carried, strict=True)]
    if grid is not None:
        domain.check_boundaries(log_tree, velocity, scope, grid)
    rows = zip(
        diffusion_trees(kind, undriven.noise_trees), velocity, undriven.correction_trees("flux"), strict=True
    )
    drift = [_in_axis_order([dot(row, gradient), flow, product(-1, added)]) for row, flow, added in rows]
    return tuple(tree_text(tree, scope, MAX_LENGTH) for tree in drift)


def _in_axis_order(terms: list[Node]) -> Node:
    tree = total(terms)
    return (
        total(sorted(tree.operands, key=lambda term: sorted(term.axes))) if tree.operation == "sum" else tree
    )


def _formulas(spec: Any, name: str) -> Entries:
    entries = Entries(spec, name)
    if not entries.is_text:
        raise ModelError(f"{name} is differentiated exactly here; give numbers or formulas, not a callable")
    return entries


def _implied_dimension(scope: Scope, target: Entries, turning: Entries, *others: Entries | None) -> int:
    for entries in (turning, *others):
        if entries is not None and entries.shape:
            return entries.shape[0]
    if turning.entries != ["0"]:
        return 2
    words = set(re.findall(r"\w+", target.entries[0])) - set(scope.parameter_names)
    return 3 if "z" in words else 2 if "y" in words else 1


def _circulation_matrix(turning: Entries, scope: Scope, grid: Any) -> TreeMatrix:
    dimension, trees = len(scope.variables), turning.trees(scope)
    if not turning.shape and trees == [ZERO]:
        return ((ZERO,) * dimension,) * dimension
    if not turning.shape and dimension == 2:
        return (ZERO, trees[0]), (product(-1, trees[0]), ZERO)
    if turning.shape != (dimension, dimension):
        raise ModelError(
            f"circulation has the shape {turning.shape}; give an antisymmetric matrix of shape "
            f"({dimension}, {dimension}), or in two dimensions its entry [0, 1]"
        )
    values = TreeField(trees, turning.shape, scope)(domain.probe_points(dimension, grid))
    values = np.where(np.isfinite(values) & np.isfinite(values.mT), values, 0)
    sizes = np.abs(values).max(axis=0)
    # A computed A has round-off on its diagonal, which only its row can be compared with.
    np.fill_diagonal(sizes, sizes.max(axis=1))
    is_wrong = np.abs(values + values.mT).max(axis=0) > 1e-9 * np.maximum(sizes, sizes.T)
    if is_wrong.any():
        row, column = (int(index) for index in np.argwhere(is_wrong)[0])
        raise ModelError(
            f"circulation is not antisymmetric: entry {[row, column]} is {turning.texts[row][column]!r:.60} "
            f"and entry {[column, row]} is {turning.texts[column][row]!r:.60}; they must sum to zero"
        )
    return tuple(
        tuple(
            product(np.sign(column - row), trees[min(row, column) * dimension + max(row, column)])
            for column in range(dimension)
        )
        for row in range(dimension)
    )


def _winding_velocity(winding: Entries, log_tree: Node, scope: Scope, grid: Any) -> list[Node]:
    """J/P*, with P* normalised over the grid."""
    dimension = len(scope.variables)
    if len(winding.entries) != dimension or len(winding.shape) > 1:
        raise ModelError(
            f"current has the shape {winding.shape}; give {dimension} components, one per variable"
        )
    if grid is None:
        raise ModelError(
            "current is that of the normalised P*, so it needs the domain; give grid=Grid(..., periodic=...)"
        )
    components = winding.trees(scope)
    domain.check_divergence(components, scope, grid)
    inverse_density = Node(
        "exp", total([number(domain.log_mass(log_tree, scope, grid)), product(-1, log_tree)])
    )
    return [product(component, inverse_density) for component in components]
