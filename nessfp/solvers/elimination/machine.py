"""Raw pointers and vectors of doubles, for use inside kernels.

Most fronts have rows of 10 to 50 entries, on which automatic vectorisation spends its time in
set-up and remainders. LLVM lowers these explicit vectors to whatever the processor has.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import signature
from numba.extending import intrinsic, models, register_model

from nessfp.support.arrays import Floats
from nessfp.support.compilation import kernel

# Numba keys its cache on these same features, so machines that share a folder never mix their kernels.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 8 if "+avx512f" in _FEATURES else 4
# What is stored is padded to this shorter vector, which wastes less memory.
QUAD = 4
_LINE = 8

Pointer = Any
DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, LANES)
INT32 = ir.IntType(32)
doubles = types.CPointer(types.float64)

inner_kernel = kernel(_nrt=False, no_cpython_wrapper=True, fastmath={"contract"})


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        super().__init__(name=f"nessfp_vector{lanes}")
        self.lanes = lanes


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(DOUBLE, numba_type.lanes))


_vector, _quad = _VectorType(LANES), _VectorType(QUAD)
# In a signature: a vector of whichever length the caller passes.
_ANY_VECTOR = object()


def aligned_empty(size: int) -> Floats:
    """Uninitialised doubles that start on a cache line, with a line to spare on either side."""
    spare = np.empty(size + 3 * _LINE)
    skipped = _LINE + -spare.ctypes.data % (8 * _LINE) // 8
    return spare[skipped : skipped + size]


def instruction(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable from kernels, with the given Numba types."""

    def declare(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            emitted = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else emitted

        def typed(*given: Any) -> Any:
            vector = given[arguments.index(_ANY_VECTOR)] if _ANY_VECTOR in arguments else None
            kinds = (vector if kind is _ANY_VECTOR else kind for kind in (result, *arguments))
            return signature(*kinds), generate

        # Numba reads the number of arguments off the typing function.
        typers = (
            lambda typing: typed(),
            lambda typing, first: typed(first),
            lambda typing, first, second: typed(first, second),
            lambda typing, first, second, third: typed(first, second, third),
        )
        return intrinsic(typers[len(arguments)])

    return declare


@instruction(types.void)
def keep_loops_plain(builder: Any) -> None:
    """Have LLVM neither unroll nor widen the calling kernel's loops. Short ones only lose by it."""
    builder.function.attributes.add("optsize")


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """The data of a contiguous array. The caller keeps the array alive."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def shifted(typing: Any, start: Any, offset: Any) -> Any:
    """The pointer `offset` elements after `start`."""
    return start(start, types.intp), lambda context, builder, _, values: builder.gep(values[0], [values[1]])


@instruction(doubles, types.intp)
def doubles_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, DOUBLE.as_pointer())


@instruction(types.intp, types.intp, types.intp)
def padded(builder: Any, count: Any, lanes: Any) -> Any:
    """The next multiple of `lanes`, a power of two."""
    return builder.and_(builder.add(count, builder.sub(lanes, lanes.type(1))), builder.neg(lanes))


def emit_load(builder: Any, start: Any, offset: Any, lanes: int = LANES) -> Any:
    address = builder.bitcast(builder.gep(start, [offset]), ir.VectorType(DOUBLE, lanes).as_pointer())
    return builder.load(address, align=8)


def emit_store(builder: Any, start: Any, offset: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(builder.gep(start, [offset]), vector.type.as_pointer()), align=8)


def emit_broadcast(builder: Any, number: Any, lanes: int = LANES) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, lanes)(ir.Undefined), number, INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, lanes)([0] * lanes))


def emit_multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), addend, flags=["contract"])


def emit_prefetch(builder: Any, start: Any, offset: Any) -> None:
    address = builder.bitcast(builder.gep(start, [offset]), cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
    prefetch = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    to_read, into_second_cache, as_data = INT32(0), INT32(2), INT32(1)
    builder.call(prefetch, [address, to_read, into_second_cache, as_data])


prefetch = instruction(types.void, doubles, types.intp)(emit_prefetch)
load = instruction(_vector, doubles, types.intp)(emit_load)
load_quad = instruction(_quad, doubles, types.intp)(partial(emit_load, lanes=QUAD))
store = instruction(types.void, doubles, types.intp, _ANY_VECTOR)(emit_store)
broadcast = instruction(_vector, types.float64)(emit_broadcast)
broadcast_quad = instruction(_quad, types.float64)(partial(emit_broadcast, lanes=QUAD))


@instruction(_ANY_VECTOR, _ANY_VECTOR, _ANY_VECTOR)
def add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right)


@instruction(_ANY_VECTOR, types.float64, _ANY_VECTOR)
def multiply(builder: Any, number: Any, vector: Any) -> Any:
    return builder.fmul(emit_broadcast(builder, number, vector.type.count), vector)


@instruction(_ANY_VECTOR, types.float64, _ANY_VECTOR, _ANY_VECTOR)
def add_multiple(builder: Any, number: Any, vector: Any, addend: Any) -> Any:
    return emit_multiply_add(builder, emit_broadcast(builder, number, vector.type.count), vector, addend)


multiply_add = instruction(_ANY_VECTOR, _ANY_VECTOR, _ANY_VECTOR, _ANY_VECTOR)(emit_multiply_add)


@instruction(_vector, types.intp, _vector, _vector)
def blend(builder: Any, bits: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes whose bit is set, and `other` in the rest."""
    integers = ir.VectorType(bits.type, LANES)
    own_bits = builder.and_(emit_broadcast(builder, bits), integers([1 << lane for lane in range(LANES)]))
    return builder.select(builder.icmp_signed("!=", own_bits, integers(None)), chosen, other)


@instruction(types.float64, _ANY_VECTOR)
def lane_sum(builder: Any, vector: Any) -> Any:
    while half := vector.type.count // 2:
        halves = (ir.VectorType(INT32, half)(list(range(start, start + half))) for start in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, lanes) for lanes in halves))
    return builder.extract_element(vector, INT32(0))


@instruction(types.float64, types.int64)
def power_of_two(builder: Any, exponent: Any) -> Any:
    """2^exponent for an exponent from -1022 to 1023, and zero for -1023."""
    bits = builder.shl(builder.add(exponent, exponent.type(1023)), exponent.type(52))
    return builder.bitcast(bits, DOUBLE)
