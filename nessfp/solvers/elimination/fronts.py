"""Eliminate the leading states of one dense front.

A front is a row-major square of rates, whose first rows and columns belong to its pivots. Both the
pivots and the rest are padded with empty states to a multiple of `LANES`. Afterwards a pivot's
column holds the rates into it, its diagonal entry the sum of the rates out of it, and its row the
probabilities of its jumps. The remaining block holds the rates of the reduced chain.

Rates and probabilities are both stored times `HEADROOM`, so that they underflow near 1e-458 and
not near 1e-308. Every product of the two is therefore divided by it once.
"""

from nessfp.solvers.elimination.machine import (
    LANES,
    Pointer,
    add,
    add_product,
    broadcast,
    lane_sum,
    load,
    multiply,
    multiply_add,
    shifted,
    store,
)
from nessfp.support.compilation import kernel

HEADROOM = 2.0**500
_UNDO = 1 / HEADROOM
_PANEL = 16
_LARGEST_STRIDE_WITHOUT_BLAS = 96

inner_kernel = kernel(_nrt=False, no_cpython_wrapper=True, fastmath={"contract"})


@inner_kernel
def padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inner_kernel
def _eliminate_group(front: Pointer, stride: int, first: int, pivots: int) -> None:
    """Turn the rows of the `LANES` pivots from `first` into jump probabilities."""
    group_end = first + LANES
    last = min(group_end, pivots)
    undo = broadcast(_UNDO)
    for pivot in range(first, last):
        jumps = shifted(front, pivot * stride)
        partial_sums = broadcast(0.0)
        for column in range(group_end, stride, LANES):
            partial_sums = add(partial_sums, load(jumps, column))
        leaving = lane_sum(partial_sums)
        for column in range(pivot + 1, last):
            leaving += jumps[column]
        jumps[pivot] = leaving
        # A pivot that underflowed makes this infinite, which the caller sees in the solution.
        normaliser = HEADROOM / leaving
        for column in range(pivot + 1, last):
            jumps[column] *= normaliser
        for column in range(group_end, stride, LANES):
            store(jumps, column, multiply(load(jumps, column), broadcast(normaliser)))
        for source in range(pivot + 1, last):
            rates = shifted(front, source * stride)
            entering = rates[pivot]
            if entering == 0:
                continue
            for column in range(pivot + 1, last):
                rates[column] += entering * jumps[column] * _UNDO
            for column in range(group_end, stride, LANES):
                rerouted = multiply(broadcast(entering), load(jumps, column))
                store(rates, column, multiply_add(rerouted, undo, load(rates, column)))


@inner_kernel
def _reroute_group(front: Pointer, stride: int, first: int, row_start: int, row_end: int, end: int) -> None:
    """Reroute the given rows over one group of eliminated pivots, in the columns before `end`."""
    jumps0 = shifted(front, first * stride)
    jumps1 = shifted(jumps0, stride)
    jumps2 = shifted(jumps1, stride)
    jumps3 = shifted(jumps2, stride)
    jump01, jump02, jump03 = jumps0[first + 1], jumps0[first + 2], jumps0[first + 3]
    jump12, jump13, jump23 = jumps1[first + 2], jumps1[first + 3], jumps2[first + 3]
    undo = broadcast(_UNDO)
    for source in range(row_start, row_end):
        rates = shifted(front, source * stride)
        into0, into1, into2, into3 = rates[first], rates[first + 1], rates[first + 2], rates[first + 3]
        if (into0 + into1) + (into2 + into3) == 0:
            continue
        into1 += into0 * jump01 * _UNDO
        into2 += (into0 * jump02 + into1 * jump12) * _UNDO
        into3 += (into0 * jump03 + into1 * jump13 + into2 * jump23) * _UNDO
        rates[first + 1], rates[first + 2], rates[first + 3] = into1, into2, into3
        for column in range(first + LANES, end, LANES):
            rerouted = multiply(broadcast(into0), load(jumps0, column))
            rerouted = multiply_add(broadcast(into1), load(jumps1, column), rerouted)
            rerouted = multiply_add(broadcast(into2), load(jumps2, column), rerouted)
            rerouted = multiply_add(broadcast(into3), load(jumps3, column), rerouted)
            store(rates, column, multiply_add(rerouted, undo, load(rates, column)))


@inner_kernel
def _reroute_block(front: Pointer, stride: int, start: int, end: int, row_end: int) -> None:
    """Reroute the rows from `end` to `row_end` over the eliminated pivots from `start` to `end`."""
    rows = shifted(front, end * stride)
    for panel in range(start, end, _PANEL):
        done = min(panel + _PANEL, end)
        for first in range(panel, done, LANES):
            _reroute_group(front, stride, first, end, row_end, done)
        if done == end:
            width, reach = end - start, stride - end
        else:
            # The lowest set bit walks through a recursive halving, with no recursion.
            width = (done - start) & -(done - start)
            reach = min(width, end - done)
        jumps = shifted(front, (done - width) * stride + done)
        blocks = (shifted(rows, done), shifted(rows, done - width), jumps)
        add_product(blocks, (row_end - end, width, reach, stride), _UNDO)


@inner_kernel
def eliminate_front(front: Pointer, stride: int, pivots: int, rows: int) -> None:
    """Eliminate the first `pivots` states of a front that has `rows` rows in use."""
    pivot_end = padded(pivots)
    if stride <= _LARGEST_STRIDE_WITHOUT_BLAS or pivots <= 2 * LANES:
        for first in range(0, pivot_end, LANES):
            _eliminate_group(front, stride, first, pivots)
            _reroute_group(front, stride, first, first + LANES, rows, stride)
        return
    for panel in range(0, pivot_end, _PANEL):
        done = min(panel + _PANEL, pivot_end)
        for first in range(panel, done, LANES):
            _eliminate_group(front, stride, first, pivots)
            _reroute_group(front, stride, first, first + LANES, done, stride)
        width = done if done == pivot_end else done & -done
        row_end = rows if done == pivot_end else min(done + width, pivot_end)
        _reroute_block(front, stride, done - width, done, row_end)
