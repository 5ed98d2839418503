"""Gather a block of a front's rows from the graph's rates and from its children's reduced rates."""

from nessfp.solvers.elimination.machine import (
    LANES,
    QUAD,
    Pointer,
    add,
    blend,
    broadcast,
    inner_kernel,
    keep_loops_plain,
    load,
    load_quad,
    multiply,
    padded,
    shifted,
    store,
)

_ROWS_AT_ONCE = 16


@inner_kernel
def place_states(place_of_rank: Pointer, first_rank: int, pivots: int, border: Pointer, size: int) -> None:
    """Note the row and column that each state of a front has in it."""
    keep_loops_plain()
    for place in range(pivots):
        place_of_rank[first_rank + place] = place
    for place in range(pivots, size):
        place_of_rank[border[place - pivots]] = place


@inner_kernel
def add_child(
    block: Pointer,
    stride: int,
    first_row: int,
    end_row: int,
    reduced: Pointer,
    border: Pointer,
    count: int,
    place_of_rank: Pointer,
    spare: Pointer,
) -> None:
    """Add a child's reduced rates among its `border` to the rows from `first_row` to `end_row`.

    Neighbours in the child mostly stay neighbours, so columns move in pieces: runs within one vector.
    """
    keep_loops_plain()
    places, pieces = spare, shifted(spare, count)
    piece = -3
    first = end = lanes = 0
    previous = -2
    for member in range(count):
        place = places[member] = place_of_rank[border[member]]
        first += place < first_row
        end += place < end_row
        lane = place & (LANES - 1)
        is_new = (place != previous + 1) | (lane == 0)
        piece += 3 * is_new
        lanes = lanes * (1 - is_new) | 1 << lane
        pieces[piece], pieces[piece + 1], pieces[piece + 2] = place - lane, member - lane, lanes
        previous = place
    child_stride = padded(count, QUAD)
    for batch in range(first, end, _ROWS_AT_ONCE):
        for index in range(0, piece + 1, 3):
            target = shifted(block, pieces[index] - first_row * stride)
            source, lanes = shifted(reduced, pieces[index + 1]), pieces[index + 2]
            for row in range(batch, min(batch + _ROWS_AT_ONCE, end)):
                entry = places[row] * stride
                store(
                    target,
                    entry,
                    add(load(target, entry), blend(lanes, load(source, row * child_stride), broadcast(0.0))),
                )


@inner_kernel
def copy_rows(
    source: Pointer, stride: int, target: Pointer, width: int, rows: int, columns: int, factor: float
) -> None:
    keep_loops_plain()
    for row in range(rows):
        for column in range(0, columns, QUAD):
            store(target, row * width + column, multiply(factor, load_quad(source, row * stride + column)))
