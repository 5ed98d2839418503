"""Raw pointers, vectors of four doubles, and BLAS, for use inside kernels.

Most fronts have rows of 10 to 50 entries, on which automatic vectorisation spends its time in
set-up and remainders. LLVM lowers these explicit vectors to whatever the processor has.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, models, register_model

from nessfp.support.arrays import Floats

LANES = 4
Pointer = Any
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_INT32 = ir.IntType(32)

# A named symbol, unlike a ctypes pointer, lets Numba cache the kernels that call it.
llvmlite.binding.add_symbol("nessfp_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="nessfp_vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_vector = _VectorType()
_doubles = types.CPointer(types.float64)


def aligned_empty(size: int) -> Floats:
    """Uninitialised doubles that start on a cache line."""
    spare = np.empty(size + 8)
    skipped = -spare.ctypes.data % 64 // 8
    return spare[skipped : skipped + size]


def _instruction(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable from kernels, with the given Numba types."""

    def declare(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            emitted = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else emitted

        typed = (result(*arguments), generate)
        # Numba reads the number of arguments off the typing function.
        typers = {
            1: lambda typing, first: typed,
            2: lambda typing, first, second: typed,
            3: lambda typing, first, second, third: typed,
        }
        return intrinsic(typers[len(arguments)])

    return declare


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """The data of a contiguous array. The caller keeps the array alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def shifted(typing: Any, start: Any, offset: Any) -> Any:
    """The pointer `offset` elements after `start`."""
    return start(start, types.intp), lambda context, builder, _, values: builder.gep(values[0], [values[1]])


@_instruction(_doubles, types.intp)
def doubles_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _DOUBLE.as_pointer())


@_instruction(_vector, _doubles, types.intp)
def load(builder: Any, start: Any, offset: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(start, [offset]), _VECTOR.as_pointer()), align=8)


@_instruction(types.void, _doubles, types.intp, _vector)
def store(builder: Any, start: Any, offset: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(builder.gep(start, [offset]), _VECTOR.as_pointer()), align=8)


@_instruction(_vector, types.float64)
def broadcast(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)([0] * LANES))


@_instruction(_vector, _vector, _vector)
def add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right)


@_instruction(_vector, _vector, _vector)
def multiply(builder: Any, left: Any, right: Any) -> Any:
    return builder.fmul(left, right)


@_instruction(_vector, _vector, _vector, _vector)
def multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), addend, flags=["contract"])


@_instruction(types.float64, _vector)
def lane_sum(builder: Any, vector: Any) -> Any:
    lanes = [builder.extract_element(vector, _INT32(lane)) for lane in range(LANES)]
    return builder.fadd(builder.fadd(lanes[0], lanes[1]), builder.fadd(lanes[2], lanes[3]))


@_instruction(types.float64, types.int64)
def power_of_two(builder: Any, exponent: Any) -> Any:
    """2^exponent for an exponent from -1022 to 1023, and zero for -1023."""
    bits = builder.shl(builder.add(exponent, exponent.type(1023)), exponent.type(52))
    return builder.bitcast(bits, _DOUBLE)


@_instruction(types.void, types.UniTuple(_doubles, 3), types.UniTuple(types.intp, 4), types.float64)
def add_product(builder: Any, blocks: Any, sizes: Any, factor: Any) -> None:
    """target += factor * left @ right, for row-major blocks that share one stride.

    `blocks` is (target, left, right), and `sizes` is (rows, inner, columns, stride).
    """

    def by_reference(value: Any) -> Any:
        return cgutils.alloca_once_value(builder, value)

    target, left, right = cgutils.unpack_tuple(builder, blocks)
    rows, inner, columns, stride = (
        by_reference(builder.trunc(size, _INT32)) for size in cgutils.unpack_tuple(builder, sizes)
    )
    plain = by_reference(ir.IntType(8)(ord("N")))
    # BLAS is column-major, so it is asked for the transposed product.
    arguments = [plain, plain, columns, rows, inner, by_reference(factor), right, stride, left, stride]
    arguments += [by_reference(_DOUBLE(1.0)), target, stride]
    signature = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(cgutils.get_or_insert_function(builder.module, signature, "nessfp_dgemm"), arguments)
