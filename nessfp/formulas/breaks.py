"""Where along a segment a function jumps, has a kink, or is singular."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np

from nessfp.formulas.algebra import degree, derivative
from nessfp.formulas.fields import Field, TreeField
from nessfp.formulas.program import constant_of
from nessfp.formulas.scope import Scope
from nessfp.formulas.tree import COMPARISONS, Node
from nessfp.support.arrays import Flags, Floats

APART = 1e-11  # breaks that are closer, as a share of their segment, count as one
_BITS = 48
_MOST_BREAKS = 8
_HUGE = 1e150
_ROUND_OFF = 1e-10
_LEVELS_OF_PROOF = 8
_BROKEN_AT_ZERO = ("abs", "sign", "reciprocal", "sqrt", "cbrt", "log", "log2", "log10", "atan2")

# Takes points (n, d) to where a function is read, as round a ring.
Placement = Callable[[Floats], Floats]


class Breaks(Protocol):
    """The places where a function is not smooth."""

    def along(self, starts: Floats, spans: Floats) -> Floats:
        """The rising fractions (n, k) of each segment at which it breaks, padded with NaN."""

    def suspects(self, lattice: Floats) -> Iterator[Flags]:
        """For each axis of a lattice of points (..., d), the edges along it that may hold a break."""


def formula_breaks(
    trees: Iterable[Node], scope: Scope, place: Placement, vanishing: Iterable[Node] = (), turns: bool = False
) -> Breaks | None:
    """The roots of comparisons, denominators and so on, and the zeros of `vanishing`. None if it has none.

    Two close roots of one comparison have a turning point between them. These count as breaks too along a
    single axis, and with `turns` along all.
    """
    labels = [Node("sign", factor) for tree in vanishing for factor in _factors(tree)]
    labels += [label for node in _nodes(trees) for label in _labels(node, scope, turns)]
    labels = [label for label in dict.fromkeys(labels) if label.axes]
    if not labels:
        return None
    field = TreeField(labels, (len(labels),), scope)
    return LabelBreaks(lambda points: field(place(points)))


def _values_at(field: Field, points: Floats) -> Floats:
    values = field(points.reshape(-1, points.shape[-1]))
    values = values.reshape(points.shape[:-1] + (values.shape[1:] or (1,)))
    return values if np.isfinite(values).all() else np.nan_to_num(values, True, _HUGE, _HUGE, -_HUGE)


class LabelBreaks:
    """The changes of labels that are constant between breaks. Nested labels show even very close ones."""

    def __init__(self, labels: Field) -> None:
        self._labels = labels

    def suspects(self, lattice: Floats) -> Iterator[Flags]:
        labels = _values_at(self._labels, lattice)
        for axis in range(lattice.shape[-1]):
            yield np.asarray(np.diff(labels, axis=axis).any(axis=-1))

    def along(self, starts: Floats, spans: Floats) -> Floats:
        spans = np.broadcast_to(spans, starts.shape)
        last = _values_at(self._labels, starts + spans)
        rows, passed = np.arange(len(starts)), np.zeros(len(starts))
        columns = []
        for _ in range(_MOST_BREAKS):
            first = _values_at(self._labels, starts[rows] + passed[:, None] * spans[rows])
            differs = (first != last[rows]).any(axis=1) & (passed < 1)
            rows, passed = rows[differs], passed[differs]
            if not len(rows):
                break
            passed = self._first_change(starts[rows], spans[rows], passed, first[differs])
            columns.append(np.full(len(starts), np.nan))
            columns[-1][rows] = passed
            passed = passed + APART
        return np.stack(columns, axis=1) if columns else np.empty((len(starts), 0))

    def _first_change(self, starts: Floats, spans: Floats, low: Floats, labels: Floats) -> Floats:
        bits = 4 if len(starts) < 200 else 1  # few segments cost by the call, and many by the point
        ticks, width = np.arange(1, 2**bits), 1 - low
        for _ in range(_BITS // bits):
            width = width / 2**bits
            trials = starts[:, None] + (low[:, None] + width[:, None] * ticks)[..., None] * spans[:, None]
            is_same = (_values_at(self._labels, trials) == labels[:, None]).all(axis=-1)
            low = low + width * np.logical_and.accumulate(is_same, axis=1).sum(axis=1)
        return low + width


def _nodes(trees: Iterable[Node]) -> list[Node]:
    seen: dict[Node, None] = {}
    pending = list(trees)
    while pending:
        if (node := pending.pop()).axes and node not in seen:
            seen[node] = None
            pending.extend(node.operands)
    return list(seen)


def _factors(node: Node) -> list[Node]:
    """Trees that change their sign where this one vanishes, even if it only touches zero."""
    if node.operation == "product":
        return [factor for operand in node.operands for factor in _factors(operand)]
    if node.operation in ("power", "negative", "abs", "sqrt"):
        return _factors(node.operands[0])
    return [] if node.operation in ("exp", "reciprocal") else [node]


def difference(node: Node) -> Node:
    """The first operand less the second."""
    return Node("sum", node.operands[0], Node("negative", node.operands[1]))


def _labels(node: Node, scope: Scope, turns: bool) -> list[Node]:
    operation, operands = node.operation, node.operands
    roots = []
    if operation in COMPARISONS:
        roots = [gap := difference(node)]
        if (turns or len(gap.axes) == 1) and degree(gap, scope.parameter_values) > 1:
            roots += [derivative(gap, axis) for axis in sorted(gap.axes)]
    elif operation in ("min", "max"):
        roots = [difference(node)]
    elif operation in ("floor", "ceil"):
        return [node]
    elif operation == "mod":
        return [Node("floor", Node("product", operands[0], Node("reciprocal", operands[1])))]
    elif operation == "tan":
        roots = [Node("cos", *operands)]
    elif operation in _BROKEN_AT_ZERO:
        roots = _factors(operands[0])
    elif operation == "power":
        exponent = -1.0 if operands[1].axes else constant_of(operands[1], scope.parameter_values)
        roots = [] if exponent >= 0 and exponent.is_integer() else _factors(operands[0])
    return [Node("sign", root) for root in roots]


class SampledBreaks:
    """The breaks of a function that can only be called: where its differences do not shrink on zooming in."""

    def __init__(self, field: Field) -> None:
        self._field = field

    def suspects(self, lattice: Floats) -> Iterator[Flags]:
        values = _values_at(self._field, lattice)
        for axis in range(lattice.shape[-1]):
            rows = np.moveaxis(values, axis, 0)
            is_suspect = np.full((len(rows) - 1, *rows.shape[1:-1]), len(rows) < 7)
            if len(rows) >= 7:
                # Where a function is resolved, its sixth differences are far below its fourth.
                fourth = np.diff(rows, 4, axis=0)
                sixth, fourth = np.abs(np.diff(fourth, 2, axis=0)), np.abs(fourth)
                floor = 1e-6 * (np.abs(rows[:-6]) + np.abs(rows[6:]))
                is_rough = (sixth > 0.7 * (fourth[:-2] + fourth[2:]) + floor).any(axis=-1)
                for shift in range(6):
                    is_suspect[shift : shift + len(is_rough)] |= is_rough
            yield np.moveaxis(is_suspect, 0, axis)

    def along(self, starts: Floats, spans: Floats) -> Floats:
        spans = np.broadcast_to(spans, starts.shape)
        found = np.full((len(starts), 3), np.nan)
        found[:, 0] = self._zoom(starts, spans, np.zeros(len(starts)), np.ones(len(starts)))
        rows = np.flatnonzero(~np.isnan(found[:, 0]))
        lows = np.concatenate([np.zeros(len(rows)), found[rows, 0] + 1e-6])
        highs = np.concatenate([found[rows, 0] - 1e-6, np.ones(len(rows))])
        both = np.tile(rows, 2)
        found[rows, 1:] = self._zoom(starts[both], spans[both], lows, highs - lows).reshape(2, -1).T
        found[:, 1:][np.abs(found[:, 1:] - found[:, :1]) < 1e-4] = np.nan  # the flank of a pole
        found.sort(axis=1)
        return found[:, ~np.isnan(found).all(axis=0)]

    def _zoom(self, starts: Floats, spans: Floats, lows: Floats, widths: Floats) -> Floats:
        """Halve towards the largest third differences. They fall eightfold if smooth, twofold at a kink."""
        found, rows = np.full(len(starts), np.nan), np.arange(len(starts))
        low, width, ticks = lows, widths, np.linspace(0, 1, 9)
        for level in range(_BITS - 4):
            if not len(rows):
                break
            trials = low[:, None] + width[:, None] * ticks
            values = _values_at(self._field, starts[rows, None] + trials[..., None] * spans[rows, None])
            if level == 0:
                scale = np.abs(values).max(axis=1, keepdims=True) + 1e-100
            third = np.abs(np.diff(values / scale[rows], 3, axis=1)).sum(axis=-1)
            halves = third[:, ::2] + third[:, 1::2]  # the left, the middle and the right one
            size = halves.max(axis=1)
            if level == 0:
                first_size = size
            lasts = size > np.maximum(0.05 * first_size[rows] / 4.0**level, _ROUND_OFF)
            rows, low, width = rows[lasts], (low + halves.argmax(axis=1) * width / 4)[lasts], width[lasts] / 2
            if level >= _LEVELS_OF_PROOF:
                # What stays steepest at an end lies beyond it.
                is_at_end = (low == lows[rows]) | (low + 1.25 * width > (lows + widths)[rows])
                found[rows] = np.where(is_at_end, np.nan, low + width / 2)
                if level > _BITS // 2:
                    rows, low, width = rows[~is_at_end], low[~is_at_end], width[~is_at_end]
        return found


class FilteredBreaks:
    """Breaks without those that `is_ignored` names, from their places and their segments' spans."""

    def __init__(self, breaks: Breaks, is_ignored: Callable[[Floats, Floats], Flags]) -> None:
        self._breaks, self._is_ignored = breaks, is_ignored

    def suspects(self, lattice: Floats) -> Iterator[Flags]:
        return self._breaks.suspects(lattice)

    def along(self, starts: Floats, spans: Floats) -> Floats:
        found = self._breaks.along(starts, spans)
        rows, columns = np.nonzero(~np.isnan(found))
        if len(rows):
            spans = np.broadcast_to(spans, starts.shape)[rows]
            is_ignored = self._is_ignored(starts[rows] + found[rows, columns, None] * spans, spans)
            found[rows[is_ignored], columns[is_ignored]] = np.nan
        return np.sort(found, axis=1)
