"""Elimination with an unbounded exponent, for barriers and tails beyond the range of doubles.

A number is a mantissa, at least one half or else zero, times two to an exponent. Exponents are whole
numbers held in doubles, in a second block after each front's mantissas. No BLAS can help here.
"""

import math

import numpy as np

from nessfp.solvers.elimination.assembly import place_states
from nessfp.solvers.elimination.graph import Graph
from nessfp.solvers.elimination.machine import (
    QUAD,
    Pointer,
    doubles_at,
    inner_kernel,
    keep_loops_plain,
    padded,
    pointer,
    power_of_two,
    shifted,
)
from nessfp.solvers.elimination.multifrontal import Factor, Workspace, empty_factor, traverse
from nessfp.solvers.elimination.plan import Plan, front_of, front_sizes
from nessfp.solvers.elimination.schedule import Step, Task
from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel
from nessfp.support.memory import require_memory

_EXPONENT_OF_ZERO = -1e18


def wide_stationary_vector(graph: Graph, plan: Plan) -> tuple[Floats, Floats]:
    """The stationary probabilities of an irreducible graph, and their logarithms."""
    sizes = front_sizes(plan)
    require_memory(
        2 * sizes.memory(keeps_jumps=False) + 16 * float(sizes.rows.max()) ** 2,
        f"following the probabilities of {graph.size:,} states below 1e-300",
        "use fewer states or a smaller box",
    )
    factor = empty_factor(sizes, graph.size, keep_jumps=False)
    factor_exponents = np.empty(len(factor.columns))

    own = Workspace()

    def steps_of(task: Task, addresses: Integers) -> list[Step]:
        def step() -> None:
            ranks = own.integers("ranks", graph.size)
            _eliminate_fronts(graph, plan, factor, factor_exponents, addresses, ranks, task.first, task.top)

        return [step]

    traverse(plan, sizes, 2 * sizes.rows * sizes.rows, steps_of)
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
def _eliminate_front(rates: Pointer, exponents: Pointer, size: int, pivots: int) -> None:
    # Row by row, so that the row being changed stays in the cache.
    for source in range(size):
        row, row_exponents = shifted(rates, source * size), shifted(exponents, source * size)
        for pivot in range(min(source, pivots)):
            if row[pivot] != 0:
                entering = row[pivot], row_exponents[pivot] = _normalised(row[pivot], row_exponents[pivot])
                jumps = pivot * size + pivot + 1
                _add_multiple(
                    shifted(row, pivot + 1),
                    shifted(row_exponents, pivot + 1),
                    entering,
                    shifted(rates, jumps),
                    shifted(exponents, jumps),
                    size - pivot - 1,
                )
        if source < pivots:
            leaving, exponent = 0.0, _EXPONENT_OF_ZERO
            for column in range(source + 1, size):
                leaving, exponent = _sum(leaving, exponent, row[column], row_exponents[column])
            row[source], row_exponents[source] = leaving, exponent
            for column in range(source + 1, size):
                row[column], row_exponents[column] = _normalised(
                    row[column] / leaving, row_exponents[column] - exponent
                )


@kernel(_nrt=False)
def _eliminate_fronts(
    graph: Graph,
    plan: Plan,
    factor: Factor,
    factor_exponents: Floats,
    addresses: Integers,
    rank_array: Integers,
    first: int,
    top: int,
) -> None:
    keep_loops_plain()
    place_of_rank = pointer(rank_array)
    for front in range(first, top + 1):
        first_rank, pivots, border, border_size = front_of(plan, front)
        size, width = pivots + border_size, padded(pivots, QUAD)
        rates = doubles_at(addresses[front])
        exponents = shifted(rates, size * size)
        for entry in range(size * size):
            rates[entry], exponents[entry] = 0.0, _EXPONENT_OF_ZERO
        place_states(place_of_rank, first_rank, pivots, border, size)
        for place in range(pivots):
            state = plan.states[first_rank + place]
            for edge in range(graph.starts[state], graph.starts[state + 1]):
                rank = plan.ranks[graph.neighbours[edge]]
                if rank > first_rank + place:
                    entry = place * size + place_of_rank[rank]
                    rates[entry], exponents[entry] = _normalised(graph.outgoing[edge], 0.0)
                    entry = place_of_rank[rank] * size + place
                    rates[entry], exponents[entry] = _normalised(graph.incoming[edge], 0.0)
        child = plan.first_children[front] + 0  # widened, so that front_of is compiled once
        while child >= 0:
            _, child_pivots, border, count = front_of(plan, child)
            child_size = child_pivots + count
            block = shifted(doubles_at(addresses[child]), child_pivots * (child_size + 1))
            for row in range(count):
                for column in range(count):
                    entry = place_of_rank[border[row]] * size + place_of_rank[border[column]]
                    source = row * child_size + column
                    rates[entry], exponents[entry] = _sum(
                        rates[entry], exponents[entry], block[source], block[source + child_size * child_size]
                    )
            child = plan.next_siblings[child]
        _eliminate_front(rates, exponents, size, pivots)
        for row in range(size):
            for column in range(pivots):
                entry = factor.column_starts[front] + row * width + column
                factor.columns[entry] = rates[row * size + column]
                factor_exponents[entry] = exponents[row * size + column]


@kernel(_nrt=False)
def _spread_inflow(
    plan: Plan, factor: Factor, factor_exponents: Floats, mantissas: Floats, exponents: Floats
) -> None:
    for front in range(len(plan.parents) - 1, -1, -1):
        first, pivots, border, border_size = front_of(plan, front)
        for row in range(pivots + border_size - 1, -1, -1):
            start = factor.column_starts[front] + row * padded(pivots, QUAD)
            rank = first + row if row < pivots else border[row - pivots]
            if row < pivots:
                mantissas[rank], exponents[rank] = _normalised(
                    mantissas[rank] / factor.columns[start + row],
                    exponents[rank] - factor_exponents[start + row],
                )
            _add_multiple(
                shifted(pointer(mantissas), first),
                shifted(pointer(exponents), first),
                (mantissas[rank], exponents[rank]),
                shifted(pointer(factor.columns), start),
                shifted(pointer(factor_exponents), start),
                min(row, pivots),
            )
