"""Integrals of a user's function against an expansion, with their errors. The function may jump."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from nessfp.continuum.spectral.axes import Axis, gauss_rule
from nessfp.continuum.spectral.basis import ProductBasis, Rule
from nessfp.continuum.spectral.expansion import Expansion, last_ratio, remaining_error
from nessfp.continuum.spectral.products import Joint, Split, factor_values
from nessfp.errors import ModelError
from nessfp.formulas.algebra import degree
from nessfp.formulas.tree import Node
from nessfp.support.arrays import Floats

_PANEL_NODES = 24
_LOBATTO = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
_MOST_PANELS = 2000
# The nodes along each axis of a mesh, by its number of axes. More axes take the weights' own Gauss rules.
_MESH_NODES = {2: 420, 3: 90}
# A jump across a mesh converges as 1/nodes, and each mesh has a third more than the last.
_MESH_RATIO = 0.75
_BEYOND_THE_ENDS = 1e-14


class Integral(NamedTuple):
    value: float
    error: float


def integrate(
    levels: Sequence[Expansion], ratio: float, field: Split, plane: tuple[int, float] | None = None
) -> Integral:
    """∫ field · P, over all of space or over the `plane` on which an axis has a given position.

    `levels` are three expansions of P whose errors fall by `ratio`.
    """
    last = levels[-1]
    is_meshed = any(len(joint.axes) > 1 for joint in field.joints)
    vectors = [
        functional(level.basis, field, plane, 2 if is_meshed else step) for step, level in enumerate(levels)
    ]
    if not np.isfinite(vectors[-1]).all():
        raise ModelError(
            "the function is not finite everywhere that the density reaches; correct it, or give limits="
        )
    values = [vector @ level.coefficients for vector, level in zip(vectors, levels, strict=True)]
    # Round-off lies mostly along the slow modes, which are smooth.
    is_smooth = last.basis.degrees.sum(axis=1) <= 12
    error = remaining_error(values, ratio, last_ratio(levels)) + last.floor * np.linalg.norm(
        vectors[-1][is_smooth]
    )
    error += 1e-14 * np.abs(vectors[-1]) @ np.abs(last.coefficients)
    if is_meshed:
        rougher = [functional(last.basis, field, plane, step) @ last.coefficients for step in (0, 1)]
        error += remaining_error([*rougher, values[-1]], _MESH_RATIO)
    return Integral(float(values[-1]), float(error if vectors[-1].any() else _BEYOND_THE_ENDS))


def magnitude(field: Split) -> Split:
    """A bound on |field|."""
    products = {
        tuple((axis, Node("abs", tree)) for axis, tree in factors): abs(value)
        for factors, value in field.products.items()
    }

    def absolute(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        return lambda rows: np.abs(function(rows))

    return Split(products, tuple(Joint(axes, absolute(function)) for axes, function in field.joints))


def cell_integrals(axis: Axis, edges: Floats) -> Floats:
    """∫ φ_n over each cell, of shape (size, cells)."""
    places, shares = _panel_rule(axis, np.union1d(_panels(axis), edges.clip(axis.low, axis.high)), 8)
    totals = np.cumsum(np.pad(shares, ((0, 0), (1, 0))), axis=1)
    return np.diff(totals[:, np.searchsorted(places, edges)], axis=1)


def functional(basis: ProductBasis, field: Split, plane: tuple[int, float] | None, step: int) -> Floats:
    """`step` counts up from 0 as the quadrature gets finer."""
    fixed = (
        {} if plane is None else {plane[0]: (at := np.array([plane[1]]), basis.axes[plane[0]].densities(at))}
    )
    sloped = None if plane is None else plane[0]
    trees: dict[int, set[Node]] = {}
    for factors in field.products:
        for axis, tree in factors:
            trees.setdefault(axis, set()).add(tree)
    rules = {axis: _factor_rule(basis.axes[axis], each, step) for axis, each in trees.items()}
    result = basis.functional(Split(field.products), rules | fixed, sloped)
    for joint in field.joints:
        free = [axis for axis in joint.axes if axis != sloped]
        if len(free) == 1:
            rules = {free[0]: _adapted_rule(basis.axes[free[0]], _line(joint, free[0], basis, plane), step)}
        else:
            rules = {axis: _mesh_rule(basis.axes[axis], len(free), step) for axis in free}
        result += basis.functional(Split({}, (joint,)), rules | fixed, sloped)
    return result


def _line(
    joint: Joint, axis: int, basis: ProductBasis, plane: tuple[int, float] | None
) -> Callable[[Floats], Floats]:
    def values(places: Floats) -> Floats:
        rows = np.full((len(places), len(basis.axes)), 0.0 if plane is None else plane[1])
        rows[:, axis] = places
        return joint.function(rows)[None]

    return values


def _factor_rule(axis: Axis, trees: set[Node], step: int) -> Rule:
    highest = max(degree(tree, ()) for tree in trees)
    if highest < 100 and axis.periodic:
        return _panel_rule(axis, np.array([axis.low, axis.high]), axis.size + int(highest) // 2 + 16)
    if highest < 100:
        nodes, values = axis.table()[:2]
        return nodes, values * values[0]
    # A narrow window can fall between all nodes, but the parts of its formula still show where it is.
    parts = {part for tree in trees for part in _subtrees(tree)}
    return _adapted_rule(axis, lambda places: np.array([factor_values(part, places) for part in parts]), step)


def _subtrees(tree: Node) -> list[Node]:
    return [tree, *(part for operand in tree.operands for part in _subtrees(operand))] if tree.axes else []


def _mesh_rule(axis: Axis, count: int, step: int) -> Rule:
    if count not in _MESH_NODES and not axis.periodic:
        nodes, values = axis.table(axis.size // 2 + 3 + step * (1 + axis.size // 8))[:2]
        return nodes, values * values[0]
    total = max(_MESH_NODES.get(count, 6), axis.size) * (4 / 3) ** step
    return _panel_rule(axis, np.array([axis.low, axis.high]), round(total))


def _panels(axis: Axis) -> Floats:
    """Edges that crowd toward the ends, as the zeros of the polynomials may."""
    shares = (1 - np.cos(np.linspace(0, np.pi, axis.size // 2 + 33))) / 2
    return np.append(axis.low + (axis.high - axis.low) * shares[:-1], axis.high)


def _adapted_rule(axis: Axis, curves: Callable[[Floats], Floats], step: int) -> Rule:
    """Panels are halved until these curves (k, places) are polynomials on each."""
    edges = _panels(axis)
    starts, widths, found = edges[:-1], np.diff(edges), [edges]
    for _ in range(30 + 4 * step):
        # Just inside the ends, since the function may be undefined on a wall.
        inset = 1e-4 * ((starts == axis.low) | (starts + 1.5 * widths > axis.high))[:, None]
        places = starts[:, None] + widths[:, None] * (inset + (1 - 2 * inset) * _LOBATTO)
        with np.errstate(all="ignore"):
            values = curves(places.ravel()).reshape(-1, *places.shape)
            rests = np.abs(dct(values, 1)[..., -3:]).max(axis=2)
            is_rough = ~(rests <= 1e-10 * np.abs(values).max(axis=2)).all(axis=0)
        if not is_rough.any() or sum(map(len, found)) > _MOST_PANELS * (step + 1):
            break
        starts, widths = starts[is_rough], widths[is_rough] / 2
        found.append(starts + widths)
        starts, widths = np.append(starts, starts + widths), np.tile(widths, 2)
    return _panel_rule(axis, np.unique(np.concatenate(found)), _PANEL_NODES)


def _panel_rule(axis: Axis, edges: Floats, count: int) -> Rule:
    """Gauss's rule on each panel. Those at the ends allow for a singular weight."""
    shares, widths = (np.tile(part, (len(edges) - 1, 1)) for part in gauss_rule(count))
    if len(edges) == 2:
        shares[0], widths[0] = gauss_rule(count, axis.exponents)
    else:
        shares[0], widths[0] = gauss_rule(count, (axis.exponents[0], 0.0))
        shares[-1], widths[-1] = gauss_rule(count, (0.0, axis.exponents[1]))
    lengths = np.diff(edges)[:, None]
    places = (edges[:-1, None] + lengths * shares).ravel()
    return places, np.nan_to_num(axis.densities(places), posinf=0) * (lengths * widths).ravel()
