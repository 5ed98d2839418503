"""Regions that may be thinner than a cell, so that no cell's centre lies in them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from nessfp.continuum.domains.geometry import Geometry
from nessfp.continuum.domains.interpolation import wrapped
from nessfp.continuum.domains.regions import region_test
from nessfp.continuum.domains.stretch import from_even
from nessfp.formulas.algebra import derivative, product, total
from nessfp.formulas.breaks import Breaks, difference, formula_breaks
from nessfp.formulas.fields import TreeField
from nessfp.formulas.parser import parse
from nessfp.formulas.scope import checked_scope
from nessfp.formulas.tree import Node, number
from nessfp.support.arrays import Flags, Floats

_THICKNESS = 1e-9  # of a surface such as x == 0.3, in cells
_SAMPLED_POINTS, _MOST_SAMPLES = 50_000, 512


def placed(domain: Geometry, coordinates: Floats) -> Floats:
    """The points that have these coordinates on the even cells of the domain."""
    return wrapped(domain, from_even(domain.stretch, coordinates))


class Region:
    """A formula or a callable that says which points it holds.

    The roots of a formula's comparisons show every part of it that a segment crosses. A callable can only be
    sampled, as densely as is cheap.
    """

    def __init__(
        self,
        given: str | Callable[..., object],
        domain: Geometry,
        variables: Sequence[str],
        parameters: Mapping[str, float],
    ) -> None:
        self.domain, self._test = domain, region_test(given, variables, parameters)
        self._surfaces: TreeField | None = None
        self._breaks: Breaks | None = None
        if isinstance(given, str):
            scope = checked_scope(variables, parameters)
            tree = parse(given, scope, "region")
            widths = domain._widths * [1 if pair is None else pair[1] for pair in domain.stretch or [None]]
            if (thick := _thickened(tree, _THICKNESS * widths)) != tree:
                self._surfaces = TreeField([thick], (), scope)
            self._breaks = formula_breaks([thick], scope, partial(placed, domain), turns=True)

    def __call__(self, points: Floats) -> Flags:
        is_inside = self._test(points)
        return is_inside if self._surfaces is None else self._surfaces(points) == 1

    def trials(self, starts: Floats, spans: Floats) -> Floats:
        """Rising fractions (n, k) of these segments, at which to look for the region. NaN pads them."""
        if self._breaks is None:
            count = int(np.clip(_SAMPLED_POINTS // max(len(starts), 1), 2, _MOST_SAMPLES))
            return np.broadcast_to(np.arange(1, count) / count, (len(starts), count - 1))
        found = self._breaks.along(starts, spans)
        return (found[:, :-1] + found[:, 1:]) / 2

    def specks(self, centres: Floats) -> np.ndarray:
        """The numbers of those cells, round `centres`, in which a formula is found to hold somewhere.

        The search follows the formula's roots and turning points along one axis after another.
        """
        owners, points = np.arange(len(centres)), centres
        if self._breaks is None:
            return owners[:0]
        is_moved = np.zeros(len(centres), dtype=bool)
        for axis, step in enumerate(np.diag(self.domain._widths)):
            found = self._breaks.along(points - step / 2, step)
            found = np.hstack([found, (found[:, :-1] + found[:, 1:]) / 2])
            rows, columns = np.nonzero(~np.isnan(found))
            moved = points[rows]
            moved[:, axis] += (found[rows, columns] - 0.5) * step[axis]
            owners, points = np.concatenate([owners, owners[rows]]), np.concatenate([points, moved])
            is_moved = np.concatenate([is_moved, np.ones(len(rows), dtype=bool)])
        owners, points = owners[is_moved], placed(self.domain, points[is_moved])
        is_within = self.domain._locate(points)[1]
        return np.unique(owners[is_within][self(points[is_within])]) if is_within.any() else owners[:0]


def _thickened(tree: Node, thickness: Floats) -> Node:
    """The tree, with each equation made true in a thin layer round its surface."""
    if not tree.operands:
        return tree
    node = Node(tree.operation, *(_thickened(operand, thickness) for operand in tree.operands))
    if node.operation != "==" or not node.axes:
        return node
    gap = difference(node)
    margins = [
        product(
            Node("hypot", derivative(gap, axis), number(0)),
            Node("hypot", number(thickness[axis]), product(1e-14, Node("variable", value=axis))),
        )
        for axis in sorted(gap.axes)
    ]
    return Node("<=", Node("abs", gap), total(margins))
