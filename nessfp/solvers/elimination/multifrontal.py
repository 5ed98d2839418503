"""Assemble and eliminate every front of a plan, and keep what substitution needs."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from nessfp.solvers.elimination.assembly import add_child, copy_rows, place_states
from nessfp.solvers.elimination.fronts import HEADROOM, advance_block, block_count, panel_entries, row_stride
from nessfp.solvers.elimination.graph import Graph
from nessfp.solvers.elimination.machine import (
    LANES,
    QUAD,
    aligned_empty,
    doubles_at,
    keep_loops_plain,
    padded,
    pointer,
    shifted,
)
from nessfp.solvers.elimination.plan import FrontSizes, Plan, front_of, front_sizes
from nessfp.solvers.elimination.product import PANEL
from nessfp.solvers.elimination.schedule import Step, Task, make_tasks, pipeline, run_tasks
from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel

_KEPT = 2


class Factor(NamedTuple):
    """Per front, row-major and padded to quads: its pivots' columns, and, if kept, the rest of their rows."""

    column_starts: Integers
    columns: Floats
    jump_starts: Integers
    jumps: Floats
    pivots: Floats


class Workspace(threading.local):
    """Arrays of which each thread has its own, kept from one task to the next."""

    def __init__(self) -> None:
        self._arrays: dict[str, Floats] = {}

    def doubles(self, purpose: str, size: int) -> Floats:
        if purpose not in self._arrays or len(self._arrays[purpose]) < size:
            self._arrays[purpose] = aligned_empty(size + size // 2)
        return self._arrays[purpose][:size]

    def block(self, size: int) -> Floats:
        """Rows for a front of `size` states. Copying in quads overruns a row, so there is one to spare."""
        return self.doubles("block", (PANEL + 1) * row_stride(size)).reshape(PANEL + 1, -1)

    def integers(self, purpose: str, size: int) -> Integers:
        return self.doubles(purpose, size // 2 + 1).view(np.int32)


def rate_scale(largest_rate: float, size: int) -> float:
    """A power of two that brings the sum of any state's rates just below `HEADROOM`."""
    return math.ldexp(1.0, min(500 - math.frexp(largest_rate)[1] - size.bit_length(), 1000))


def eliminate(graph: Graph, plan: Plan, scale: float, *, keep_jumps: bool) -> Factor:
    """Eliminate all states but the root, with the rates times `scale`.

    With `keep_jumps`, the factor is stored without its `HEADROOM`, ready for general solves.
    """
    sizes = front_sizes(plan)
    factor = empty_factor(sizes, graph.size, keep_jumps)
    own = Workspace()

    def steps_of(task: Task, addresses: Integers) -> Sequence[Step]:
        pivots, size = (int(counts[task.first : task.top + 1].max()) for counts in sizes)

        def advance(panels: Floats, stages: tuple[int, int, int, int]) -> None:
            ranks, spare = own.integers("ranks", graph.size), own.integers("spare", 4 * size)
            buffers = own.block(size).ctypes.data, panels.ctypes.data
            fronts = task.first, task.top
            _eliminate_fronts(graph, plan, factor, addresses, ranks, spare, scale, fronts, buffers, stages)

        if task.first < task.top:
            return [lambda: advance(own.doubles("panels", panel_entries(pivots, size)), (0, size, -1, size))]
        shared = aligned_empty(panel_entries(pivots, size))
        return pipeline(
            block_count(size),
            block_count(pivots),
            lambda block, *stages: advance(shared, (block, block + 1, *stages)),
        )

    traverse(plan, sizes, sizes.reduced_entries, steps_of)
    return factor


def empty_factor(sizes: FrontSizes, size: int, keep_jumps: bool) -> Factor:
    column_starts = np.concatenate([[0], np.cumsum(sizes.column_entries)])
    jump_starts = np.concatenate([[0], np.cumsum(sizes.jump_entries * keep_jumps)])
    columns, jumps = aligned_empty(column_starts[-1]), aligned_empty(jump_starts[-1])
    return Factor(column_starts, columns, jump_starts, jumps, np.empty(size - 1))


def traverse(
    plan: Plan, sizes: FrontSizes, lengths: Integers, steps_of: Callable[[Task, Integers], Sequence[Step]]
) -> None:
    """Run the steps of every task, given addresses of `lengths` doubles that last until the parent is done.

    A task of several fronts must be a single step, because they lie on the stacks of one thread.
    """
    addresses, stacks = np.empty(len(lengths), np.int64), np.empty(len(lengths), np.int8)
    kept: dict[int, Floats] = {}
    own = Workspace()

    def steps_with_room(task: Task) -> Sequence[Step]:
        stacked, outlasting = _lay_out(plan.parents, lengths, task.first, task.top, stacks, addresses)
        kept[task.top] = aligned_empty(outlasting)
        fronts = slice(task.first, task.top + 1)
        offsets, is_kept = addresses[fronts], stacks[fronts] == _KEPT
        offsets[is_kept] += kept[task.top].ctypes.data

        def run(step: Step, kept_alive: list[Floats]) -> None:
            if stacked:
                offsets[~is_kept] += own.doubles("stacks", stacked).ctypes.data
            step()

        below = [kept.pop(top) for top in task.below]
        return [partial(run, step, below) for step in steps_of(task, addresses)]

    run_tasks(make_tasks(plan, sizes.operations), steps_with_room)


@kernel(_nrt=False)
def _lay_out(
    parents: Integers, lengths: Integers, first: int, top: int, stacks: Integers, offsets: Integers
) -> tuple[int, int]:
    """Byte offsets for a task's fronts, and the doubles needed on stacks and for the fronts that outlast it.

    Fronts at even and odd depths use two stacks, so a parent is built beside its children with no copy.
    """
    keep_loops_plain()
    for front in range(top, first - 1, -1):
        parent, offsets[front] = parents[front], 0
        stacks[front] = int(stacks[parent] == 0) if 0 <= parent <= top else _KEPT
    even = odd = even_peak = odd_peak = kept = 0
    for front in range(first, top + 1):
        # Until its turn, a front's offset sums the lengths of its children.
        freed, length = offsets[front], lengths[front]
        if stacks[front] == _KEPT:
            offsets[front], kept, even = 8 * kept, kept + length, even - freed
            continue
        offsets[parents[front]] += length
        if stacks[front]:
            offsets[front], odd, even = 8 * odd, odd + length, even - freed
        else:
            offsets[front], even, odd = 8 * even, even + length, odd - freed
        even_peak, odd_peak = max(even_peak, even), max(odd_peak, odd)
    for front in range(first, top + 1):
        offsets[front] += 8 * even_peak * (stacks[front] == 1)
    return even_peak + odd_peak, kept


@kernel(_nrt=False)
def _eliminate_fronts(
    graph: Graph,
    plan: Plan,
    factor: Factor,
    addresses: Integers,
    rank_array: Integers,
    spare: Integers,
    scale: float,
    fronts: tuple[int, int],
    buffers: tuple[int, int],
    stages: tuple[int, int, int, int],
) -> None:
    """Take a range of blocks through a range of the stages of a `pipeline`, in each of the `fronts`."""
    keep_loops_plain()
    starts, neighbours, ranks = pointer(graph.starts), pointer(graph.neighbours), pointer(plan.ranks)
    outgoing, incoming = pointer(graph.outgoing), pointer(graph.incoming)
    place_of_rank, rates = pointer(rank_array), doubles_at(buffers[0])
    first_block, end_block, start, stop = stages
    keeps_jumps = len(factor.jumps) > 0
    stored_scale = 1 / HEADROOM if keeps_jumps else 1.0
    for front in range(fronts[0], fronts[1] + 1):
        first_rank, pivots, border, border_size = front_of(plan, front)
        size = pivots + border_size
        stride, width, border_width = row_stride(size), padded(pivots, QUAD), padded(border_size, QUAD)
        place_states(place_of_rank, first_rank, pivots, border, size)
        for block in range(first_block, min(end_block, (size + PANEL - 1) // PANEL)):
            first_row = block * PANEL
            rows = min(PANEL, size - first_row)
            if start < 0:
                for entry in range(padded(rows, LANES) * stride + QUAD):
                    rates[entry] = 0.0
                for place in range(min(pivots, first_row + rows)):
                    state = pointer(plan.states)[first_rank + place]
                    for edge in range(starts[state], starts[state + 1]):
                        rank = ranks[neighbours[edge]]
                        if rank > first_rank + place:
                            other = place_of_rank[rank]
                            if place >= first_row:
                                rates[(place - first_row) * stride + other] = outgoing[edge] * scale
                            if 0 <= other - first_row < rows:
                                rates[(other - first_row) * stride + place] = incoming[edge] * scale
                child = pointer(plan.first_children)[front] + 0  # widened, so that front_of is compiled once
                while child >= 0:
                    _, _, members, count = front_of(plan, child)
                    reduced = doubles_at(pointer(addresses)[child])
                    add_child(
                        rates,
                        stride,
                        first_row,
                        first_row + rows,
                        reduced,
                        members,
                        count,
                        place_of_rank,
                        pointer(spare),
                    )
                    child = pointer(plan.next_siblings)[child]
            last = min(block + 1, (pivots + PANEL - 1) // PANEL)
            advance_block(buffers[0], buffers[1], pivots, size, block, max(start, 0), min(stop, last))
            if stop < last:
                continue
            pivot_rows = max(min(pivots - first_row, rows), 0)
            for row in range(pivot_rows):
                leaving = rates[row * (stride + 1) + first_row]
                pointer(factor.pivots)[first_rank + first_row + row] = leaving * stored_scale
            columns = shifted(
                pointer(factor.columns), pointer(factor.column_starts)[front] + first_row * width
            )
            reach = width if keeps_jumps else min(width, first_row + PANEL)
            copy_rows(rates, stride, columns, width, rows, reach, stored_scale)
            if keeps_jumps:
                jumps = shifted(
                    pointer(factor.jumps), pointer(factor.jump_starts)[front] + first_row * border_width
                )
                copy_rows(
                    shifted(rates, pivots), stride, jumps, border_width, pivot_rows, border_size, stored_scale
                )
            reduced = shifted(
                doubles_at(pointer(addresses)[front]), (first_row + pivot_rows - pivots) * border_width
            )
            remaining = shifted(rates, pivot_rows * stride + pivots)
            copy_rows(remaining, stride, reduced, border_width, rows - pivot_rows, border_size, 1.0)
