"""Triangular solves with a factor, in place, on values in the order of elimination.

The eliminated matrix is (pivots - columns)(1 - jumps), and its last value belongs to the root. Every
term is added, so non-negative values keep their relative accuracy. `spare` holds one row of any front.
"""

from nessfp.solvers.elimination.machine import (
    QUAD,
    Pointer,
    add_multiple,
    broadcast_quad,
    inner_kernel,
    keep_loops_plain,
    lane_sum,
    load_quad,
    multiply_add,
    padded,
    pointer,
    prefetch,
    shifted,
    store,
)
from nessfp.solvers.elimination.multifrontal import Factor
from nessfp.solvers.elimination.plan import Plan, front_of
from nessfp.support.arrays import Floats
from nessfp.support.compilation import kernel

_ROWS_AT_ONCE = 8
# Processors foresee a walk backwards through rows poorly, so the factor is fetched this far ahead.
_BACKWARDS, _FORWARDS = -2048, 512


@inner_kernel
def _add_multiple(sums: Pointer, weight: float, row: Pointer, start: int, end: int, ahead: int) -> None:
    """Whole vectors only: entries just outside the range may change too."""
    keep_loops_plain()
    for column in range(start & -QUAD, end, QUAD):
        prefetch(row, column + ahead)
        store(sums, column, add_multiple(weight, load_quad(row, column), load_quad(sums, column)))


@inner_kernel
def _dot(left: Pointer, right: Pointer, start: int, end: int, ahead: int) -> float:
    """Whole vectors only: one side must be zero just outside the range."""
    keep_loops_plain()
    sums = broadcast_quad(0.0)
    for column in range(start & -QUAD, end, QUAD):
        prefetch(left, column + ahead)
        sums = multiply_add(load_quad(left, column), load_quad(right, column), sums)
    return lane_sum(sums)


@kernel(_nrt=False)
def spread_inflow(plan: Plan, factor: Factor, value_array: Floats, spare: Floats) -> None:
    """Solve (pivots - columns)ᵀ x = values. With a value at the root alone, x is the stationary vector."""
    keep_loops_plain()
    values, inflows = pointer(value_array), pointer(spare)
    for front in range(len(plan.parents) - 1, -1, -1):
        first, pivots, border, border_size = front_of(plan, front)
        width = padded(pivots, QUAD)
        columns = shifted(pointer(factor.columns), factor.column_starts[front])
        for place in range(width):
            inflows[place] = values[first + place] if place < pivots else 0.0
        # Backwards like the fronts, so that the factor is read as one stream.
        for end in range(border_size, 0, -_ROWS_AT_ONCE):
            for column in range(width - QUAD, -1, -QUAD):
                sums = load_quad(inflows, column)
                for member in range(end - 1, max(end - _ROWS_AT_ONCE, 0) - 1, -1):
                    entry = (pivots + member) * width + column
                    prefetch(columns, entry + _BACKWARDS)
                    sums = add_multiple(values[border[member]], load_quad(columns, entry), sums)
                store(inflows, column, sums)
        for place in range(pivots - 1, -1, -1):
            values[first + place] = inflows[place] / columns[place * (width + 1)]
            _add_multiple(
                inflows, values[first + place], shifted(columns, place * width), 0, place, _BACKWARDS
            )


@kernel(_nrt=False)
def forward_sources(plan: Plan, factor: Factor, value_array: Floats, spare: Floats) -> None:
    """Solve (1 - jumps)ᵀ x = values."""
    keep_loops_plain()
    values, arrivals = pointer(value_array), pointer(spare)
    for front in range(len(plan.parents)):
        first, pivots, border, border_size = front_of(plan, front)
        width = padded(pivots, QUAD)
        columns = shifted(pointer(factor.columns), factor.column_starts[front])
        border_width = padded(border_size, QUAD)
        jumps = shifted(pointer(factor.jumps), factor.jump_starts[front])
        for place in range(width + border_width):
            arrivals[place] = values[first + place] if place < pivots else 0.0
        for place in range(pivots):
            arrived = values[first + place] = arrivals[place]
            _add_multiple(arrivals, arrived, shifted(columns, place * width), place + 1, width, _FORWARDS)
            row = shifted(jumps, place * border_width)
            _add_multiple(shifted(arrivals, width), arrived, row, 0, border_size, _FORWARDS)
        for member in range(border_size):
            values[border[member]] += arrivals[width + member]


@kernel(_nrt=False)
def collect_costs(plan: Plan, factor: Factor, value_array: Floats, spare: Floats) -> None:
    """Solve (pivots - columns) x = values."""
    keep_loops_plain()
    values, solved = pointer(value_array), pointer(spare)
    for front in range(len(plan.parents)):
        first, pivots, border, border_size = front_of(plan, front)
        width = padded(pivots, QUAD)
        columns = shifted(pointer(factor.columns), factor.column_starts[front])
        for place in range(width):
            solved[place] = 0.0
        for place in range(pivots):
            row = shifted(columns, place * width)
            solved[place] = (values[first + place] + _dot(row, solved, 0, place, _FORWARDS)) / row[place]
            values[first + place] = solved[place]
        for member in range(border_size):
            values[border[member]] += _dot(
                shifted(columns, (pivots + member) * width), solved, 0, width, _FORWARDS
            )


@kernel(_nrt=False)
def average_over_jumps(plan: Plan, factor: Factor, value_array: Floats, spare: Floats) -> None:
    """Solve (1 - jumps) x = values."""
    keep_loops_plain()
    values, solved = pointer(value_array), pointer(spare)
    for front in range(len(plan.parents) - 1, -1, -1):
        first, pivots, border, border_size = front_of(plan, front)
        width = padded(pivots, QUAD)
        columns = shifted(pointer(factor.columns), factor.column_starts[front])
        border_width = padded(border_size, QUAD)
        jumps = shifted(pointer(factor.jumps), factor.jump_starts[front])
        for member in range(border_width):
            solved[member] = values[border[member]] if member < border_size else 0.0
        for place in range(pivots - 1, -1, -1):
            values[first + place] += _dot(
                shifted(jumps, place * border_width), solved, 0, border_size, _BACKWARDS
            )
        # Plain numbers in a quad: a vector load would wait for each of the stores just before it.
        for place in range(width):
            solved[place] = 0.0
        for place in range(pivots - 1, -1, -1):
            row, quad_end = shifted(columns, place * width), padded(place + 1, QUAD)
            total = values[first + place] + _dot(row, solved, quad_end, width, _BACKWARDS)
            for later in range(quad_end - 1, place, -1):
                total += row[later] * solved[later]
            solved[place] = values[first + place] = total
