"""Triangular solves with a factor, in place, on values in the order of elimination.

The eliminated matrix is (pivots - columns)(1 - jumps), and its last value belongs to the root. Every
term is added, so non-negative values keep their relative accuracy. `spare` holds one row of any front.
"""

from nessfp.solvers.elimination.fronts import inner_kernel
from nessfp.solvers.elimination.machine import (
    LANES,
    Pointer,
    broadcast,
    lane_sum,
    load,
    multiply_add,
    pointer,
    shifted,
    store,
)
from nessfp.solvers.elimination.multifrontal import Factor, front_shape
from nessfp.solvers.elimination.plan import Plan
from nessfp.support.arrays import Floats
from nessfp.support.compilation import kernel


@inner_kernel
def _add_multiple(sums: Pointer, weight: float, row: Pointer, start: int, end: int) -> None:
    """Whole vectors only: entries just outside the range may change too."""
    for column in range(start & -LANES, end, LANES):
        store(sums, column, multiply_add(broadcast(weight), load(row, column), load(sums, column)))


@inner_kernel
def _dot(left: Pointer, right: Pointer, start: int, end: int) -> float:
    """Whole vectors only: one side must be zero just outside the range."""
    sums = broadcast(0.0)
    for column in range(start & -LANES, end, LANES):
        sums = multiply_add(load(left, column), load(right, column), sums)
    return lane_sum(sums)


@kernel(_nrt=False)
def spread_inflow(plan: Plan, factor: Factor, value_array: Floats, spare: Floats) -> None:
    """Solve (pivots - columns)ᵀ x = values. With a value at the root alone, x is the stationary vector."""
    values, inflows = pointer(value_array), pointer(spare)
    for front in range(len(plan.parents) - 1, -1, -1):
        width, border_size, _ = front_shape(plan.pivot_starts, plan.border_starts, front)
        first = plan.pivot_starts[front]
        pivots = plan.pivot_starts[front + 1] - first
        border = shifted(pointer(plan.borders), plan.border_starts[front])
        columns = shifted(pointer(factor.columns), factor.column_starts[front])
        for place in range(width):
            inflows[place] = values[first + place] if place < pivots else 0.0
        for member in range(border_size):
            _add_multiple(
                inflows, values[border[member]], shifted(columns, (width + member) * width), 0, width
            )
        for place in range(pivots - 1, -1, -1):
            values[first + place] = inflows[place] / columns[place * (width + 1)]
            _add_multiple(inflows, values[first + place], shifted(columns, place * width), 0, place)


@kernel(_nrt=False)
def forward_sources(plan: Plan, factor: Factor, value_array: Floats, spare: Floats) -> None:
    """Solve (1 - jumps)ᵀ x = values."""
    values, arrivals = pointer(value_array), pointer(spare)
    for front in range(len(plan.parents)):
        width, border_size, stride = front_shape(plan.pivot_starts, plan.border_starts, front)
        first = plan.pivot_starts[front]
        pivots = plan.pivot_starts[front + 1] - first
        border = shifted(pointer(plan.borders), plan.border_starts[front])
        columns = shifted(pointer(factor.columns), factor.column_starts[front])
        jumps = shifted(pointer(factor.jumps), factor.jump_starts[front])
        for place in range(stride):
            arrivals[place] = values[first + place] if place < pivots else 0.0
        for place in range(pivots):
            arrived = values[first + place] = arrivals[place]
            _add_multiple(arrivals, arrived, shifted(columns, place * width), place + 1, width)
            row = shifted(jumps, place * (stride - width))
            _add_multiple(shifted(arrivals, width), arrived, row, 0, border_size)
        for member in range(border_size):
            values[border[member]] += arrivals[width + member]


@kernel(_nrt=False)
def collect_costs(plan: Plan, factor: Factor, value_array: Floats, spare: Floats) -> None:
    """Solve (pivots - columns) x = values."""
    values, solved = pointer(value_array), pointer(spare)
    for front in range(len(plan.parents)):
        width, border_size, _ = front_shape(plan.pivot_starts, plan.border_starts, front)
        first = plan.pivot_starts[front]
        border = shifted(pointer(plan.borders), plan.border_starts[front])
        columns = shifted(pointer(factor.columns), factor.column_starts[front])
        for place in range(width):
            solved[place] = 0.0
        for place in range(plan.pivot_starts[front + 1] - first):
            row = shifted(columns, place * width)
            solved[place] = (values[first + place] + _dot(row, solved, 0, place)) / row[place]
            values[first + place] = solved[place]
        for member in range(border_size):
            values[border[member]] += _dot(shifted(columns, (width + member) * width), solved, 0, width)


@kernel(_nrt=False)
def average_over_jumps(plan: Plan, factor: Factor, value_array: Floats, spare: Floats) -> None:
    """Solve (1 - jumps) x = values."""
    values, solved = pointer(value_array), pointer(spare)
    for front in range(len(plan.parents) - 1, -1, -1):
        width, border_size, stride = front_shape(plan.pivot_starts, plan.border_starts, front)
        first = plan.pivot_starts[front]
        border = shifted(pointer(plan.borders), plan.border_starts[front])
        columns = shifted(pointer(factor.columns), factor.column_starts[front])
        jumps = shifted(pointer(factor.jumps), factor.jump_starts[front])
        for place in range(stride):
            solved[place] = values[border[place - width]] if 0 <= place - width < border_size else 0.0
        for place in range(plan.pivot_starts[front + 1] - first - 1, -1, -1):
            within = _dot(shifted(columns, place * width), solved, place + 1, width)
            beyond = _dot(shifted(jumps, place * (stride - width)), shifted(solved, width), 0, border_size)
            solved[place] = values[first + place] = values[first + place] + within + beyond
