"""Check the arguments of linear models, and word what is wrong with them."""

import math
import numbers
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.formulas.scope import default_variables
from nessfp.support.arrays import Flags, Floats, real_array
from nessfp.support.memory import require_memory
from nessfp.support.names import listing
from nessfp.support.noise import checked_covariance


def require_room(value: Any, name: str, copies: int = 16) -> None:
    """Refuse a matrix or a stack, before it is copied or made dense, if work on it cannot fit in memory."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) >= 2:
        size = 8 * (3 * math.prod(shape) + copies * shape[-1] * shape[-2])
        what = f"{name} has the shape {tuple(shape)}, and a linear model works on dense matrices, so it"
        require_memory(size, what, "use fewer variables or models")


def square_matrices(value: Any, name: str) -> Floats:
    """A matrix or a stack of shape (..., d, d). A number is a model with one variable."""
    require_room(value, name)
    array = real_array(value, name)
    if array.shape in ((), (1,)):
        return array.reshape(1, 1)
    if array.ndim == 1 or array.shape[-1] != array.shape[-2] or array.size == 0:
        raise ModelError(
            f"{name} has the shape {array.shape}; give a square matrix (d, d) or a stack of them (..., d, d)"
        )
    return array


def vectors(value: Any, name: str, dimension: int) -> Floats:
    """A vector or a stack of shape (..., d). A number stands for every component."""
    array = real_array(value, name)
    if array.ndim == 0:
        return np.full(dimension, array)
    if array.shape[-1] != dimension:
        raise ModelError(
            f"{name} has the shape {array.shape}; its last axis must have the length {dimension}"
        )
    return array


def covariances(value: Any, name: str, dimension: int) -> Floats:
    """A semidefinite (..., d, d) array. As for noise, a number or a vector stands for a diagonal."""
    array = real_array(value, name)
    if array.shape in ((), (dimension,)):
        array = array * np.eye(dimension)
    if array.shape[-2:] != (dimension, dimension):
        raise ModelError(
            f"{name} has the shape {array.shape}; give a number, a vector of length {dimension} or a "
            f"matrix of shape ({dimension}, {dimension})"
        )
    return checked_covariance(array, name)


def variable_indices(
    value: Any, name: str, dimension: int, variables: tuple[str, ...] = ()
) -> tuple[int, ...]:
    """Distinct indices of variables, in the order given. Negative ones count from the end."""
    entries = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    names = variables or default_variables(dimension)
    entries = [
        names.index(entry) if isinstance(entry, str) and entry in names else entry for entry in entries
    ]
    for entry in entries:
        is_index = isinstance(entry, numbers.Integral) and not isinstance(entry, bool)
        if not is_index or not -dimension <= entry < dimension:
            raise ModelError(
                f"{name} holds {entry!r}; list indices of variables, from 0 to {dimension - 1}, or "
                f"names among {listing(names)}"
            )
    indices = tuple(int(entry) % dimension for entry in entries)
    if len(set(indices)) < len(indices):
        raise ModelError(f"{name} is {list(indices)}; list each variable once")
    return indices


def common_stack(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which the named leading axes broadcast."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ModelError(
            f"the leading axes do not broadcast: {found}; make them equal, or add axes of length 1"
        ) from None


def first_member(is_faulty: Flags | np.bool_) -> tuple[int, ...]:
    """The stack index of the first flagged model."""
    return tuple(int(position) for position in np.argwhere(is_faulty)[0])


def in_member(index: tuple[int, ...]) -> str:
    """The opening of a message about one model of a stack; empty for a single model."""
    return f"in model {list(index)} of the stack, " if index else ""


def shown(array: Floats) -> str:
    """A vector or matrix on one line of a message."""
    text = np.array2string(
        array + 0.0, separator=", ", threshold=40, edgeitems=2, formatter={"float_kind": "{:.4g}".format}
    )
    return " ".join(text.split())


def shown_direction(weights: Floats, scale: Floats) -> str:
    """A linear combination such as `x[0] - 0.5 x[2]`, whose weights are weights / scale."""
    kept = np.flatnonzero(np.abs(weights) > 1e-6 * np.abs(weights).max())
    coefficients = weights[kept] / scale[kept]
    coefficients /= coefficients[0]
    terms = [
        f"{'-' if coefficient < 0 else '+'} {abs(coefficient):.4g} x[{index}]".replace(" 1 x", " x")
        for index, coefficient in zip(kept[:8], coefficients, strict=False)
    ]
    return " ".join(terms).removeprefix("+ ") + (" + ..." if len(kept) > 8 else "")
