"""Eliminate the leading states of one dense front, a block of `PANEL` rows at a time.

A front is a square of rates, whose first rows and columns belong to its pivots. It never exists whole. A
block of its rows, padded with zeros to whole vectors, is rerouted over the pivots of each earlier block,
and then eliminates its own. Their jumps are left in a panel, which is all that later blocks need.

Afterwards a pivot's column holds the rates into it, its diagonal entry the sum of the rates out of it,
and its row the probabilities of its jumps. The rest holds the rates of the reduced chain.

Rates and probabilities are both stored times `HEADROOM`, so that they underflow near 1e-458 and
not near 1e-308. Every product of the two is therefore divided by it once.
"""

from nessfp.solvers.elimination.machine import (
    LANES,
    Pointer,
    add,
    add_multiple,
    blend,
    broadcast,
    doubles_at,
    inner_kernel,
    keep_loops_plain,
    lane_sum,
    load,
    multiply,
    padded,
    shifted,
    store,
)
from nessfp.solvers.elimination.product import PANEL, STRIP, add_product
from nessfp.support.compilation import kernel

HEADROOM = 2.0**500
_UNDO = 1 / HEADROOM


@kernel(_nrt=False)
def row_stride(size: int) -> int:
    """Long rows get an odd number of vectors, so that a block's columns spread over the whole cache."""
    return padded(size, LANES) | LANES * (size > 256)


def block_count(rows: int) -> int:
    return -(-rows // PANEL)


def panel_entries(pivots: int, size: int) -> int:
    return _panel_start(block_count(pivots), row_stride(size))


@kernel(_nrt=False)
def _panel_start(panel: int, stride: int) -> int:
    """The doubles in all earlier panels. Each panel reaches from its own pivots to the end of the rows."""
    return PANEL * (panel * (stride + STRIP) - PANEL * (panel * (panel - 1) >> 1))


@inner_kernel
def _eliminate_group(rows: Pointer, stride: int, panel: Pointer, first: int, count: int, end: int) -> None:
    """Eliminate `count` pivots among the `LANES` rows from `first`, and enter their jumps in the panel.

    In the group's own columns, the panel gets the chance of arriving by any path within the group. One
    product then takes a row through the whole group.
    """
    keep_loops_plain()
    zero = broadcast(0.0)
    group_strip = first // STRIP * STRIP
    arrivals = shifted(panel, group_strip * (PANEL - 1) + first * (STRIP + 1))
    for pivot in range(count):
        jumps, later_lanes = shifted(rows, (first + pivot) * stride), -2 << pivot
        nearby = load(jumps, first)
        sums = blend(later_lanes, nearby, zero)
        for column in range(first + LANES, end, LANES):
            sums = add(sums, load(jumps, column))
        leaving = lane_sum(sums)
        # A pivot that underflowed makes this infinite, which the caller sees in the solution.
        normaliser = HEADROOM / leaving
        near_jumps = multiply(normaliser, blend(later_lanes, nearby, zero))
        store(jumps, first, blend(later_lanes, near_jumps, nearby))
        jumps[first + pivot] = leaving
        store(arrivals, pivot * STRIP, near_jumps)
        packed, strip_end = shifted(arrivals, pivot * STRIP - first), group_strip + STRIP
        for column in range(first + LANES, end, LANES):
            if column == strip_end:
                packed, strip_end = shifted(packed, STRIP * (PANEL - 1)), strip_end + STRIP
            far_jumps = multiply(normaliser, load(jumps, column))
            store(jumps, column, far_jumps)
            store(packed, column, far_jumps)
        for source in range(first + pivot + 1, first + LANES):
            rates = shifted(rows, source * stride)
            entering = rates[first + pivot]
            store(rates, first, add_multiple(_UNDO, multiply(entering, near_jumps), load(rates, first)))
            for column in range(first + LANES, end, LANES):
                rerouted = multiply(entering, load(jumps, column))
                store(rates, column, add_multiple(_UNDO, rerouted, load(rates, column)))
    for pivot in range(count - 2, -1, -1):
        onward = zero
        for step in range(count - 1, pivot, -1):
            onward = add_multiple(arrivals[pivot * STRIP + step], load(arrivals, step * STRIP), onward)
        store(arrivals, pivot * STRIP, add_multiple(_UNDO, onward, load(arrivals, pivot * STRIP)))


@inner_kernel
def _reroute(rows: Pointer, count: int, stride: int, panel: Pointer, first: int, last: int, end: int) -> None:
    """Reroute `count` rows over a panel's pivots from `first` to `last`, in the columns before `end`."""
    keep_loops_plain()
    for strip in range(first // STRIP * STRIP, end, STRIP):
        jumps, strip_end = shifted(panel, strip * (PANEL - 1)), min(strip + STRIP, end)
        # First the pivots before this strip. Then each group within it, over its own columns and later ones.
        source, column = first, max(strip, first)
        depth, columns = min(column, last) - first, strip_end - column
        while True:
            if depth:
                blocks = shifted(rows, column), shifted(rows, source), shifted(jumps, source * STRIP + column)
                add_product(blocks, (count, depth, columns, stride), _UNDO)
            if depth and source == column:
                column += LANES
                columns = strip_end - column
            elif column < min(last, strip_end):
                source, depth, columns = column, min(LANES, last - column), LANES
            else:
                break


@kernel(_nrt=False)
def advance_block(
    block_address: int, panels_address: int, pivots: int, size: int, block: int, start: int, stop: int
) -> None:
    """Take a block of rows through the panels from `start` to `stop`, of which its own is the last."""
    keep_loops_plain()
    stride = row_stride(size)
    count = padded(min(PANEL, size - block * PANEL), LANES)
    for index in range(start, stop):
        # From here on, columns are counted from the panel's first pivot.
        rows = shifted(doubles_at(block_address), index * PANEL)
        panel = shifted(doubles_at(panels_address), _panel_start(index, stride))
        depth, end = min(PANEL, pivots - index * PANEL), stride - index * PANEL
        pivot_rows = padded(depth, LANES) if index == block else 0
        for done in range(LANES, pivot_rows + LANES + 1, LANES):
            if done <= pivot_rows:
                _eliminate_group(rows, stride, panel, done - LANES, min(LANES, depth - done + LANES), end)
                # The lowest set bit walks through a recursive halving, with no recursion.
                first, last, row = done - (done & -done), done, done
                reach = min(done & -done, pivot_rows - done)
            else:
                first, last, row, reach = 0, depth, pivot_rows, count - pivot_rows
            if reach:
                _reroute(shifted(rows, row * stride), reach, stride, panel, first, last, end)
