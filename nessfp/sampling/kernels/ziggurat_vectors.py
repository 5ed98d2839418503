"""The common case of the ziggurat for eight paths at once, in vector code that LLVM lowers to any processor.

Left to itself, LLVM fetches a layer's two edges with two gathers, which are slow. The edges are neighbours,
so here one plain load brings both.
"""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

GROUP = 8
LAYERS = 1024
BITS_OF_TWO = 1 << 62

_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()
_WORDS, _DOUBLES, _PAIR = (
    ir.VectorType(_WORD, GROUP),
    ir.VectorType(_DOUBLE, GROUP),
    ir.VectorType(_DOUBLE, 2),
)


@intrinsic
def place_candidates(context: Any, words: Any, edges: Any, values: Any, first: Any) -> Any:
    """Turn a group of words into points in their layers. Each bit of the result marks an unsure one."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[:3], arguments, strict=False)
        words, edges, values = (
            target.make_array(kind)(target, builder, array).data for kind, array in arrays
        )
        first = arguments[3]

        def at(data: Any, index: Any, kind: Any) -> Any:
            return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())

        def picked(left: Any, right: Any, places: Iterable[int]) -> Any:
            places = list(places)
            return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(places))(places))

        def edges_of(*lanes: int) -> Any:
            if count := len(lanes) // 2:
                return picked(edges_of(*lanes[:count]), edges_of(*lanes[count:]), range(4 * count))
            word = builder.load(at(words, builder.add(first, _WORD(lanes[0])), _WORD))
            return builder.load(at(edges, builder.and_(word, _WORD(LAYERS - 1)), _PAIR), align=8)

        even, odd = edges_of(*range(0, GROUP, 2)), edges_of(*range(1, GROUP, 2))
        outer, inner = (
            picked(even, odd, (lane // 2 * 2 + lane % 2 * GROUP + side for lane in range(GROUP)))
            for side in (0, 1)
        )
        high_bits = builder.lshr(builder.load(at(words, first, _WORDS), align=8), _WORDS([12] * GROUP))
        across = builder.bitcast(builder.or_(high_bits, _WORDS([BITS_OF_TWO] * GROUP)), _DOUBLES)
        points = builder.fmul(builder.fsub(across, _DOUBLES([3.0] * GROUP)), outer)
        builder.store(points, at(values, first, _DOUBLES), align=8)
        sizes = builder.and_(builder.bitcast(points, _WORDS), _WORDS([2**63 - 1] * GROUP))
        is_unsure = builder.fcmp_ordered(">=", builder.bitcast(sizes, _DOUBLES), inner)
        return builder.bitcast(is_unsure, ir.IntType(GROUP))

    return types.uint8(words, edges, values, types.int64), generate


@intrinsic
def lowest_bit(context: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.uint64), generate
