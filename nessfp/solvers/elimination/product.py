"""The matrix product in which elimination spends its time, on tiles that stay in registers.

BLAS would copy both factors in every call, which costs more than the product on most fronts. Here the
right factor is written once in the order in which it is read: in strips, each `STRIP` columns wide and
`PANEL` rows deep, so that one strip fits the first cache.
"""

from typing import Any

from numba import types
from numba.core import cgutils

from nessfp.solvers.elimination.machine import (
    LANES,
    VECTOR,
    doubles,
    emit_broadcast,
    emit_load,
    emit_multiply_add,
    emit_prefetch,
    emit_store,
    instruction,
)

# A tile of LANES rows by three vectors, and its operands, just fill the registers of AVX2, AVX-512 and NEON.
_WIDEST_TILE = 3
STRIP = _WIDEST_TILE * LANES
PANEL = 120


def _emit_tiles(builder: Any, blocks: Any, sizes: Any, factor: Any, vectors: int) -> None:
    target, left, right = cgutils.unpack_tuple(builder, blocks)
    rows, depth, _, stride = cgutils.unpack_tuple(builder, sizes)
    index = stride.type
    row_starts = [builder.mul(stride, index(row)) for row in range(LANES)]
    entries = [builder.add(start, index(vector * LANES)) for start in row_starts for vector in range(vectors)]
    sums = [cgutils.alloca_once(builder, VECTOR) for _ in entries]
    with cgutils.for_range_slice(builder, index(0), rows, index(LANES)) as (first_row, tile):
        tile_left, tile_target = (builder.gep(at, [builder.mul(first_row, stride)]) for at in (left, target))
        for entry, total in zip(entries, sums, strict=True):
            builder.store(VECTOR(None), total)
            if vectors == _WIDEST_TILE:
                emit_prefetch(builder, tile_target, entry)
        # Between them, the tiles fetch the next strip.
        ahead = builder.gep(right, [builder.add(index(PANEL * STRIP), builder.mul(tile, index(2 * PANEL)))])
        with cgutils.for_range(builder, depth) as step:
            line = builder.gep(right, [builder.mul(step.index, index(STRIP))])
            operands = [emit_load(builder, line, index(vector * LANES)) for vector in range(vectors)]
            if vectors == _WIDEST_TILE:
                emit_prefetch(builder, ahead, builder.mul(step.index, index(2)))
            column = builder.gep(tile_left, [step.index])
            for row, start in enumerate(row_starts):
                weight = emit_broadcast(builder, builder.load(builder.gep(column, [start])))
                for operand, total in zip(operands, sums[row * vectors :], strict=False):
                    builder.store(emit_multiply_add(builder, weight, operand, builder.load(total)), total)
        for entry, total in zip(entries, sums, strict=True):
            before = emit_load(builder, tile_target, entry)
            after = emit_multiply_add(builder, builder.load(total), emit_broadcast(builder, factor), before)
            emit_store(builder, tile_target, entry, after)


@instruction(types.void, types.UniTuple(doubles, 3), types.UniTuple(types.intp, 4), types.float64)
def add_product(builder: Any, blocks: Any, sizes: Any, factor: Any) -> None:
    """target += factor * left @ right, within one strip of `right`. `target` may be `left` itself.

    `blocks` is (target, left, right), and `sizes` is (rows, depth, columns, stride). The stride is that of
    `target` and `left`. Rows and columns come in whole vectors.
    """
    columns = builder.extract_value(sizes, 2)
    for vectors in range(1, _WIDEST_TILE + 1):
        with builder.if_then(builder.icmp_signed("==", columns, columns.type(vectors * LANES))):
            _emit_tiles(builder, blocks, sizes, factor, vectors)
