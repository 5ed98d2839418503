"""Elimination with an unbounded exponent, for barriers and tails beyond the range of doubles.

A number is a mantissa, at least one half or else zero, times two to an exponent. Exponents are whole
numbers held in doubles, in a second block after each front's mantissas. No BLAS can help here.
"""

import math

import numpy as np

from nessfp.solvers.elimination.fronts import inner_kernel
from nessfp.solvers.elimination.graph import Graph
from nessfp.solvers.elimination.machine import Pointer, doubles_at, pointer, power_of_two, shifted
from nessfp.solvers.elimination.multifrontal import Factor, Scratch, empty_factor, front_shape, traverse
from nessfp.solvers.elimination.plan import Plan, front_sizes
from nessfp.solvers.elimination.schedule import Task
from nessfp.support.arrays import Floats
from nessfp.support.compilation import kernel
from nessfp.support.memory import require_memory

_EXPONENT_OF_ZERO = -1e18


def wide_stationary_vector(graph: Graph, plan: Plan) -> tuple[Floats, Floats]:
    """The stationary probabilities of an irreducible graph, and their logarithms."""
    sizes = front_sizes(plan)
    require_memory(
        2 * sizes.memory(keeps_jumps=False),
        f"following the probabilities of {graph.size:,} states below 1e-300",
        "use fewer states or a smaller box",
    )
    factor = empty_factor(sizes, graph.size, keep_jumps=False)
    factor_exponents = np.empty(len(factor.columns))

    def eliminate_task(task: Task, scratch: Scratch) -> None:
        _eliminate_fronts(graph, plan, factor, factor_exponents, scratch, task.first, task.top)

    traverse(plan, sizes, 2 * sizes.strides * sizes.strides, eliminate_task)
    mantissas, exponents = np.zeros(graph.size), np.full(graph.size, _EXPONENT_OF_ZERO)
    mantissas[-1], exponents[-1] = 1.0, 0.0
    _spread_inflow(plan, factor, factor_exponents, mantissas, exponents)
    mantissas, exponents = mantissas[plan.ranks], (exponents - exponents.max()).astype(np.int64)[plan.ranks]
    bounded = np.maximum(exponents, -2000)
    mantissas /= np.ldexp(mantissas, bounded).sum()
    return np.ldexp(mantissas, bounded), np.log(mantissas) + exponents * math.log(2)


@inner_kernel
def _sum(
    mantissa: float, exponent: float, other_mantissa: float, other_exponent: float
) -> tuple[float, float]:
    gap = other_exponent - exponent
    is_larger = gap > 0
    shrink = power_of_two(np.int32(max(-gap if is_larger else gap, -1023.0)))
    total = mantissa * shrink + other_mantissa if is_larger else other_mantissa * shrink + mantissa
    return total, other_exponent if is_larger else exponent


@inner_kernel
def _normalised(mantissa: float, exponent: float) -> tuple[float, float]:
    """The same number with a mantissa from one to two, so that products never shrink a mantissa."""
    if mantissa == 0:
        return 0.0, _EXPONENT_OF_ZERO
    fraction, shift = math.frexp(mantissa)
    return 2 * fraction, exponent + shift - 1


@inner_kernel
def _add_multiple(
    mantissas: Pointer,
    exponents: Pointer,
    weight: tuple[float, float],
    row: Pointer,
    row_exponents: Pointer,
    count: int,
) -> None:
    for column in range(count):
        mantissas[column], exponents[column] = _sum(
            mantissas[column], exponents[column], weight[0] * row[column], weight[1] + row_exponents[column]
        )


@inner_kernel
def _eliminate_front(rates: Pointer, exponents: Pointer, stride: int, pivots: int, rows: int) -> None:
    # Row by row, so that the row being changed stays in the cache.
    for source in range(rows):
        row, row_exponents = shifted(rates, source * stride), shifted(exponents, source * stride)
        for pivot in range(min(source, pivots)):
            if row[pivot] != 0:
                entering = row[pivot], row_exponents[pivot] = _normalised(row[pivot], row_exponents[pivot])
                jumps = pivot * stride + pivot + 1
                _add_multiple(
                    shifted(row, pivot + 1),
                    shifted(row_exponents, pivot + 1),
                    entering,
                    shifted(rates, jumps),
                    shifted(exponents, jumps),
                    rows - pivot - 1,
                )
        if source < pivots:
            leaving, exponent = 0.0, _EXPONENT_OF_ZERO
            for column in range(source + 1, rows):
                leaving, exponent = _sum(leaving, exponent, row[column], row_exponents[column])
            row[source], row_exponents[source] = leaving, exponent
            for column in range(source + 1, rows):
                row[column], row_exponents[column] = _normalised(
                    row[column] / leaving, row_exponents[column] - exponent
                )


@kernel(_nrt=False)
def _eliminate_fronts(
    graph: Graph, plan: Plan, factor: Factor, factor_exponents: Floats, scratch: Scratch, first: int, top: int
) -> None:
    place_of_rank = scratch.place_of_rank
    for front in range(first, top + 1):
        width, border_size, stride = front_shape(plan.pivot_starts, plan.border_starts, front)
        first_rank = plan.pivot_starts[front]
        pivots, rows = plan.pivot_starts[front + 1] - first_rank, width + border_size
        rates = doubles_at(scratch.addresses[front])
        exponents = shifted(rates, stride * stride)
        for entry in range(rows * stride):
            rates[entry], exponents[entry] = 0.0, _EXPONENT_OF_ZERO
        for place in range(pivots):
            place_of_rank[first_rank + place] = place
        for member in range(border_size):
            place_of_rank[plan.borders[plan.border_starts[front] + member]] = width + member
        for place in range(pivots):
            state = plan.states[first_rank + place]
            for edge in range(graph.starts[state], graph.starts[state + 1]):
                rank = plan.ranks[graph.neighbours[edge]]
                if rank > first_rank + place:
                    entry = place * stride + place_of_rank[rank]
                    rates[entry], exponents[entry] = _normalised(graph.outgoing[edge], 0.0)
                    entry = place_of_rank[rank] * stride + place
                    rates[entry], exponents[entry] = _normalised(graph.incoming[edge], 0.0)
        child = plan.first_children[front] + 0  # widened, so that front_shape is compiled once
        while child >= 0:
            child_width, count, child_stride = front_shape(plan.pivot_starts, plan.border_starts, child)
            border = shifted(pointer(plan.borders), plan.border_starts[child])
            block = shifted(doubles_at(scratch.addresses[child]), child_width * (child_stride + 1))
            for row in range(count):
                for column in range(count):
                    entry = place_of_rank[border[row]] * stride + place_of_rank[border[column]]
                    source = row * child_stride + column
                    rates[entry], exponents[entry] = _sum(
                        rates[entry], exponents[entry], block[source], block[source + child_stride**2]
                    )
            child = plan.next_siblings[child]
        _eliminate_front(rates, exponents, stride, pivots, rows)
        for row in range(rows):
            for column in range(width):
                entry = factor.column_starts[front] + row * width + column
                factor.columns[entry] = rates[row * stride + column]
                factor_exponents[entry] = exponents[row * stride + column]


@kernel(_nrt=False)
def _spread_inflow(
    plan: Plan, factor: Factor, factor_exponents: Floats, mantissas: Floats, exponents: Floats
) -> None:
    for front in range(len(plan.parents) - 1, -1, -1):
        width, border_size, _ = front_shape(plan.pivot_starts, plan.border_starts, front)
        first = plan.pivot_starts[front]
        pivots = plan.pivot_starts[front + 1] - first
        for row in range(width + border_size - 1, -1, -1):
            start = factor.column_starts[front] + row * width
            if row >= width:
                rank = plan.borders[plan.border_starts[front] + row - width]
            elif row < pivots:
                rank = first + row
                mantissas[rank], exponents[rank] = _normalised(
                    mantissas[rank] / factor.columns[start + row],
                    exponents[rank] - factor_exponents[start + row],
                )
            else:
                continue
            _add_multiple(
                shifted(pointer(mantissas), first),
                shifted(pointer(exponents), first),
                (mantissas[rank], exponents[rank]),
                shifted(pointer(factor.columns), start),
                shifted(pointer(factor_exponents), start),
                min(row, pivots),
            )
