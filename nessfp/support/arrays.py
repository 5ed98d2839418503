"""Turn users' numbers into checked float64 arrays and scalars."""

import math
import numbers
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from nessfp.errors import ModelError
from nessfp.support.memory import require_memory

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
AnyArray = TypeVar("AnyArray", bound=np.ndarray)

# A probability above this keeps its relative accuracy. Below it, underflow sets in.
SMALLEST_RELIABLE = 1e-300


def real_array(value: Any, name: str, *, finite: bool = True) -> Floats:
    """A float64 copy of `value`, which may have any numeric dtype that holds real values."""
    if hasattr(value, "toarray"):
        require_memory(16 * math.prod(value.shape), f"{name}, as a dense matrix,", "use a smaller one")
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ModelError(f"{name} has masked entries; fill them with numbers")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ModelError(f"{name} has rows of unequal length; give a rectangular array of numbers") from None
    if array.dtype.kind == "O" and not any(
        entry is None or isinstance(entry, str | bytes) for entry in array.flat
    ):
        try:
            array = array.astype(np.complex128)
        except (TypeError, ValueError, OverflowError):
            raise ModelError(f"{name} must hold real numbers, but is {_excerpt(value)}") from None
    if array.dtype.kind not in "biufc":
        raise ModelError(f"{name} must hold real numbers, but is {_excerpt(value)}")
    if array.dtype.kind == "c":
        if np.any(array.imag != 0):
            raise ModelError(f"{name} has {_first_entry(array, array.imag != 0)}; it must be real")
        array = array.real
    result = np.array(array, dtype=np.float64, order="C")
    if finite and not np.isfinite(result).all():
        raise ModelError(
            f"{name} has {_first_entry(result, ~np.isfinite(result))}; it must be finite, not NaN or infinite"
        )
    return result


def real_number(value: Any, name: str) -> float:
    """One finite real number."""
    array = real_array(value, name)
    if array.ndim:
        raise ModelError(f"{name} must be one number, but has the shape {array.shape}")
    return float(array)


def positive_number(value: Any, name: str) -> float:
    """One finite number above zero."""
    number = real_number(value, name)
    if number <= 0:
        raise ModelError(f"{name} must be positive, but is {number:g}")
    return number


def whole_number(value: Any, name: str, *, least: int = 1) -> int:
    """An integer of at least `least`. A float such as 1e4 counts if it is whole."""
    is_whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not is_whole or value < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, but is {_excerpt(value)}")
    return int(value)


def point_array(points: Any, dimension: int, name: str = "points") -> Floats:
    """Points of shape (..., dimension). In one dimension the last axis may be left out."""
    array = real_array(points, name)
    if dimension == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    if array.shape[-1:] != (dimension,):
        raise ModelError(
            f"{name} has the shape {array.shape}; put the {dimension} coordinates on the last axis"
        )
    return array


def read_only(array: AnyArray) -> AnyArray:
    """Lock a dense array, or the buffers of a CSR array, in place."""
    parts = (array,) if isinstance(array, np.ndarray) else (array.data, array.indices, array.indptr)
    for part in parts:
        part.flags.writeable = False
    return array


def _first_entry(array: np.ndarray, is_bad: Flags) -> str:
    index = [int(position) for position in np.argwhere(is_bad)[0]]
    return f"the value {array[tuple(index)]}" + (f" at {index}" if index else "")


def _excerpt(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
