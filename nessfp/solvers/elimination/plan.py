"""The structure of every front, and what eliminating them all will cost."""

from typing import NamedTuple

import numpy as np

from nessfp.solvers.elimination.dissection import Ordering
from nessfp.solvers.elimination.graph import Graph
from nessfp.solvers.elimination.machine import QUAD, Pointer, inner_kernel, keep_loops_plain, pointer, shifted
from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel

# Moving one entry of a front through memory costs about as much as this many operations.
_OPERATIONS_PER_ENTRY = 30


class Plan(NamedTuple):
    """An `Ordering`, with each front's children and its border: the later ranks that it touches, rising."""

    states: Integers
    ranks: Integers
    pivot_starts: Integers
    parents: Integers
    first_children: Integers
    next_siblings: Integers
    border_starts: Integers
    borders: Integers


class FrontSizes(NamedTuple):
    """Per front: its pivots, and all its states."""

    pivots: Integers
    rows: Integers

    @property
    def operations(self) -> Floats:
        rows, rest = self.rows.astype(float), (self.rows - self.pivots).astype(float)
        return (2 / 3 * rows + _OPERATIONS_PER_ENTRY) * rows * rows - 2 / 3 * rest * rest * rest

    @property
    def column_entries(self) -> Integers:
        return self.rows * _in_quads(self.pivots)

    @property
    def jump_entries(self) -> Integers:
        return self.pivots * _in_quads(self.rows - self.pivots)

    @property
    def reduced_entries(self) -> Integers:
        return (self.rows - self.pivots) * _in_quads(self.rows - self.pivots)

    def memory(self, keeps_jumps: bool) -> float:
        """Bytes for the factor, and for the largest fronts that are alive together."""
        factor = float(self.column_entries.sum(dtype=float))
        return 8 * (factor * (1 + keeps_jumps) + 3 * float(self.rows.max()) ** 2)


def _in_quads(counts: Integers) -> Integers:
    return (counts + QUAD - 1) & -QUAD


def front_sizes(plan: Plan) -> FrontSizes:
    pivots = np.diff(plan.pivot_starts).astype(np.int64)
    return FrontSizes(pivots, pivots + np.diff(plan.border_starts))


@inner_kernel
def front_of(plan: Plan, front: int) -> tuple[int, int, Pointer, int]:
    """A front's first rank and its number of pivots, and its border and the size of that."""
    ranks, entries = shifted(pointer(plan.pivot_starts), front), shifted(pointer(plan.border_starts), front)
    return (
        ranks[0] + 0,
        ranks[1] - ranks[0],
        shifted(pointer(plan.borders), entries[0]),
        entries[1] - entries[0],
    )


def make_plan(graph: Graph, ordering: Ordering) -> Plan:
    """Find the border of every front of `ordering`."""
    size, fronts = graph.size, len(ordering.parents)
    ranks = np.empty(size, np.int32)
    ranks[ordering.states] = np.arange(size, dtype=np.int32)
    first_children, next_siblings = np.full((2, fronts), -1, np.int32)
    plan = Plan(
        ordering.states,
        ranks,
        ordering.pivot_starts,
        ordering.parents,
        first_children,
        next_siblings,
        np.zeros(fronts + 1, np.int64),
        np.empty(12 * size, np.int32),
    )
    seen_by, spare = np.full(size, -1, np.int32), np.empty(size, np.int32)
    done = 0
    while (done := _find_borders(graph, plan, done, seen_by, spare)) < fronts:
        plan = plan._replace(borders=np.concatenate([plan.borders, np.empty_like(plan.borders)]))
    return plan._replace(borders=plan.borders[: plan.border_starts[-1]])


@kernel(_nrt=False, no_cpython_wrapper=True)
def _shell_sort(values: Pointer, count: int) -> None:
    keep_loops_plain()
    gap = 1
    while 9 * gap < count:
        gap = 3 * gap + 1
    while gap:
        for index in range(gap, count):
            value, place = values[index], index
            while place >= gap and values[place - gap] > value:
                values[place] = values[place - gap]
                place -= gap
            values[place] = value
        gap //= 3


@kernel(_nrt=False, no_cpython_wrapper=True)
def _merge_into(border: Pointer, count: int, fresh: Pointer, fresh_count: int) -> int:
    """Merge two rising lists that share no value, from the back."""
    old, new = count - 1, fresh_count - 1
    while new >= 0:
        if old >= 0 and border[old] > fresh[new]:
            border[old + new + 1] = border[old]
            old -= 1
        else:
            border[old + new + 1] = fresh[new]
            new -= 1
    return count + fresh_count


@kernel(_nrt=False)
def _find_borders(graph: Graph, plan: Plan, resume_at: int, seen_array: Integers, spare: Integers) -> int:
    """Fill in borders from the front `resume_at`, and return the first front that there was no room for."""
    starts, neighbours, ranks = pointer(graph.starts), pointer(graph.neighbours), pointer(plan.ranks)
    borders, seen_by, fresh = pointer(plan.borders), pointer(seen_array), pointer(spare)
    zero = int(resume_at < 0)  # a literal would have each helper compiled once more
    for front in range(resume_at, len(plan.parents)):
        if plan.border_starts[front] + len(spare) > len(plan.borders):
            return front
        border = shifted(borders, plan.border_starts[front])
        end = plan.pivot_starts[front + 1]
        count = zero
        child = plan.first_children[front]
        while child >= 0:
            fresh_count = zero
            for entry in range(plan.border_starts[child], plan.border_starts[child + 1]):
                rank = borders[entry]
                if rank >= end and seen_by[rank] != front:
                    seen_by[rank] = front
                    fresh[fresh_count] = rank
                    fresh_count += 1
            count = _merge_into(border, count, fresh, fresh_count)
            child = plan.next_siblings[child]
        fresh_count = zero
        for pivot in range(plan.pivot_starts[front], end):
            state = pointer(plan.states)[pivot]
            for edge in range(starts[state], starts[state + 1]):
                rank = ranks[neighbours[edge]]
                if rank >= end and seen_by[rank] != front:
                    seen_by[rank] = front
                    fresh[fresh_count] = rank
                    fresh_count += 1
        _shell_sort(fresh, fresh_count)
        count = _merge_into(border, count, fresh, fresh_count)
        plan.border_starts[front + 1] = plan.border_starts[front] + count
        parent = plan.parents[front]
        if parent >= 0:
            plan.next_siblings[front] = plan.first_children[parent]
            plan.first_children[parent] = front
    return len(plan.parents)
