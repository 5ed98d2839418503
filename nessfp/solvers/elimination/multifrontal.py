"""Assemble and eliminate every front of a plan, and keep what substitution needs."""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nessfp.solvers.elimination.fronts import HEADROOM, eliminate_front, inner_kernel, padded
from nessfp.solvers.elimination.graph import Graph
from nessfp.solvers.elimination.machine import (
    LANES,
    Pointer,
    aligned_empty,
    broadcast,
    doubles_at,
    load,
    multiply,
    pointer,
    shifted,
    store,
)
from nessfp.solvers.elimination.plan import FrontSizes, Plan, front_sizes, single_front
from nessfp.solvers.elimination.schedule import Task, children, make_waves, run_waves
from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel


class Factor(NamedTuple):
    """Per front, row-major: its pivots' columns, and, if kept, their rows to the right of those columns."""

    column_starts: Integers
    columns: Floats
    jump_starts: Integers
    jumps: Floats
    pivots: Floats


class Scratch(NamedTuple):
    """One thread's working arrays, and the address of every front, which all threads share."""

    addresses: Integers
    place_of_rank: Integers
    places: Integers


def rate_scale(largest_rate: float, size: int) -> float:
    """A power of two that brings the sum of any state's rates just below `HEADROOM`."""
    return math.ldexp(1.0, min(500 - math.frexp(largest_rate)[1] - size.bit_length(), 1000))


def eliminate(graph: Graph, plan: Plan, scale: float, *, keep_jumps: bool) -> Factor:
    """Eliminate all states but the root, with the rates times `scale`.

    With `keep_jumps`, the factor is stored without its `HEADROOM`, ready for general solves.
    """
    sizes = front_sizes(plan)
    factor = empty_factor(sizes, graph.size, keep_jumps)

    def eliminate_task(task: Task, scratch: Scratch) -> None:
        _eliminate_fronts(graph, plan, factor, scratch, scale, task.first, task.top)

    traverse(plan, sizes, sizes.strides * sizes.strides, eliminate_task)
    return factor


def eliminate_dense(rates: Floats, root: int, scale: float) -> tuple[Plan, Factor]:
    """Eliminate all states but `root` from a dense matrix, as one front."""
    size = len(rates)
    states = np.arange(size)
    states[[root, -1]] = size - 1, root
    plan = single_front(states)
    width, rows, stride = (int(array[0]) for array in front_sizes(plan))
    front = aligned_empty(stride * stride).reshape(stride, stride)
    front[size:], front[:, size:] = 0, 0
    np.multiply(rates, scale, out=front[:size, :size])
    for lines in (front, front.T):
        root_line = lines[root].copy()
        lines[root] = lines[size - 1]
        lines[size - 1] = 0
        lines[width] = root_line
    factor = empty_factor(front_sizes(plan), size, keep_jumps=False)
    _eliminate_only_front(front, size - 1, rows, factor)
    return plan, factor


def empty_factor(sizes: FrontSizes, size: int, keep_jumps: bool) -> Factor:
    column_starts = np.concatenate([[0], np.cumsum(sizes.widths * sizes.rows)])
    jump_starts = np.concatenate([[0], np.cumsum(sizes.widths * (sizes.strides - sizes.widths) * keep_jumps)])
    columns, jumps = aligned_empty(column_starts[-1]), aligned_empty(jump_starts[-1])
    return Factor(column_starts, columns, jump_starts, jumps, np.empty(size - 1))


def traverse(plan: Plan, sizes: FrontSizes, lengths: Integers, work: Callable[[Task, Scratch], None]) -> None:
    """Give each front `lengths` doubles that last until its parent is done, and run `work` on every task."""
    addresses = np.empty(len(lengths), np.int64)
    levels = np.empty(len(lengths), np.int8)
    finished_tops: dict[int, Floats] = {}
    own = threading.local()

    def run(task: Task) -> None:
        if not hasattr(own, "scratch"):
            own.scratch = Scratch(addresses, *np.empty((2, len(plan.states)), np.int32))
            own.stacks = aligned_empty(0)
        needed = _lay_out_stacks(plan, lengths, task.first, task.top, levels, addresses)
        if needed > len(own.stacks):
            own.stacks = aligned_empty(needed + needed // 2)
        addresses[task.first : task.top] += own.stacks.ctypes.data
        finished_tops[task.top] = aligned_empty(lengths[task.top])
        addresses[task.top] = finished_tops[task.top].ctypes.data
        work(task, own.scratch)
        if task.first == task.top:
            for child in children(plan, task.top):
                del finished_tops[child]

    run_waves(make_waves(plan, sizes.operations), run)


@kernel(_nrt=False)
def _lay_out_stacks(
    plan: Plan, lengths: Integers, first: int, top: int, levels: Integers, offsets: Integers
) -> int:
    """Byte offsets for the fronts below `top`, and the doubles they need in all.

    Fronts at even and odd depths use two stacks, so a parent is built beside its children with no copy.
    """
    levels[top] = 0
    for front in range(top - 1, first - 1, -1):
        levels[front] = 1 - levels[plan.parents[front]]
    even = odd = even_peak = odd_peak = 0
    for front in range(first, top):
        freed = 0
        child = plan.first_children[front]
        while child >= 0:
            freed += lengths[child]
            child = plan.next_siblings[child]
        if levels[front]:
            offsets[front] = 8 * odd
            odd, even = odd + lengths[front], even - freed
        else:
            offsets[front] = 8 * even
            even, odd = even + lengths[front], odd - freed
        even_peak, odd_peak = max(even_peak, even), max(odd_peak, odd)
    for front in range(first, top):
        offsets[front] += 8 * even_peak * levels[front]
    return even_peak + odd_peak


@inner_kernel
def front_shape(pivot_starts: Integers, border_starts: Integers, front: int) -> tuple[int, int, int]:
    """The padded number of pivots, the size of the border, and the stride."""
    width = padded(pivot_starts[front + 1] - pivot_starts[front])
    border_size = border_starts[front + 1] - border_starts[front]
    return width, border_size, padded(width + border_size)


@inner_kernel
def _copy_block(
    source: Pointer, stride: int, rows: int, columns: int, factor: float, target: Pointer
) -> None:
    for row in range(rows):
        for column in range(0, columns, LANES):
            entries = multiply(load(source, row * stride + column), broadcast(factor))
            store(target, row * columns + column, entries)


@inner_kernel
def _add_child(
    rates: Pointer, stride: int, block: Pointer, child_stride: int, places: Pointer, count: int
) -> None:
    """Add a child's reduced rates at their `places`, two rows at a time to halve the look-ups."""
    for row in range(0, count - 1, 2):
        upper, lower = shifted(rates, places[row] * stride), shifted(rates, places[row + 1] * stride)
        source = shifted(block, row * child_stride)
        for column in range(count):
            place = places[column]
            upper[place] += source[column]
            lower[place] += source[child_stride + column]
    if count % 2:
        upper, source = shifted(rates, places[count - 1] * stride), shifted(block, (count - 1) * child_stride)
        for column in range(count):
            upper[places[column]] += source[column]


@kernel(_nrt=False)
def _eliminate_fronts(
    graph: Graph, plan: Plan, factor: Factor, scratch: Scratch, scale: float, first: int, top: int
) -> None:
    starts, neighbours, ranks = pointer(graph.starts), pointer(graph.neighbours), pointer(plan.ranks)
    outgoing, incoming = pointer(graph.outgoing), pointer(graph.incoming)
    borders, place_of_rank, places = (
        pointer(plan.borders),
        pointer(scratch.place_of_rank),
        pointer(scratch.places),
    )
    keeps_jumps = len(factor.jumps) > 0
    stored_scale = 1 / HEADROOM if keeps_jumps else 1.0
    for front in range(first, top + 1):
        width, border_size, stride = front_shape(plan.pivot_starts, plan.border_starts, front)
        first_rank = plan.pivot_starts[front]
        pivots, rows = plan.pivot_starts[front + 1] - first_rank, width + border_size
        rates = doubles_at(scratch.addresses[front])
        for entry in range(rows * stride):
            rates[entry] = 0.0
        for place in range(pivots):
            place_of_rank[first_rank + place] = place
        for member in range(border_size):
            place_of_rank[borders[plan.border_starts[front] + member]] = width + member
        for place in range(pivots):
            state = pointer(plan.states)[first_rank + place]
            for edge in range(starts[state], starts[state + 1]):
                rank = ranks[neighbours[edge]]
                if rank > first_rank + place:
                    rates[place * stride + place_of_rank[rank]] = outgoing[edge] * scale
                    rates[place_of_rank[rank] * stride + place] = incoming[edge] * scale
        child = plan.first_children[front] + 0  # widened, so that front_shape is compiled once
        while child >= 0:
            child_width, count, child_stride = front_shape(plan.pivot_starts, plan.border_starts, child)
            for member in range(count):
                places[member] = place_of_rank[borders[plan.border_starts[child] + member]]
            block = shifted(doubles_at(scratch.addresses[child]), child_width * (child_stride + 1))
            _add_child(rates, stride, block, child_stride, places, count)
            child = plan.next_siblings[child]
        eliminate_front(rates, stride, pivots, rows)
        for place in range(pivots):
            factor.pivots[first_rank + place] = rates[place * (stride + 1)] * stored_scale
        columns = shifted(pointer(factor.columns), factor.column_starts[front])
        _copy_block(rates, stride, rows, width, stored_scale, columns)
        if keeps_jumps:
            jumps = shifted(pointer(factor.jumps), factor.jump_starts[front])
            _copy_block(shifted(rates, width), stride, width, stride - width, stored_scale, jumps)


@kernel(_nrt=False)
def _eliminate_only_front(front: Floats, pivots: int, rows: int, factor: Factor) -> None:
    eliminate_front(pointer(front), len(front), pivots, rows)
    for place in range(pivots):
        factor.pivots[place] = front[place, place]
    _copy_block(pointer(front), len(front), rows, padded(pivots), 1.0, pointer(factor.columns))
