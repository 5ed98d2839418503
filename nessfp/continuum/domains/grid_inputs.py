"""Checks of what a `Grid` is given."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, real_array, whole_number
from nessfp.support.memory import require_memory


def checked_bounds(bounds: ArrayLike) -> Floats:
    box = np.atleast_2d(real_array(bounds, "bounds"))
    if box.ndim != 2 or box.shape[1] != 2 or not len(box):
        raise ModelError(f"bounds has the shape {box.shape}; give one pair (low, high) per axis")
    for axis, (low, high) in enumerate(box.tolist()):
        if not 0 < high - low < math.inf:
            raise ModelError(f"bounds of axis {axis} are ({low:g}, {high:g}); low must be below high")
    return box


def checked_periodic(periodic: bool | Sequence[bool], dimension: int) -> tuple[bool, ...]:
    flags = np.array(periodic, dtype=object)
    if flags.shape not in ((), (dimension,)) or not all(
        isinstance(flag, bool | np.bool_) for flag in flags.flat
    ):
        raise ModelError(
            f"periodic is {periodic!r}; give True, False, or one such flag per axis ({dimension})"
        )
    return tuple(bool(flag) for flag in np.broadcast_to(flags, dimension))


def checked_shape(shape: ArrayLike, box: Floats, periodic: tuple[bool, ...]) -> tuple[int, ...]:
    given = np.array(shape, dtype=object)
    if given.shape not in ((), (len(box),)):
        raise ModelError(f"shape is {shape!r}, but bounds has {len(box)} axes; give one count per axis")
    counts = tuple(
        whole_number(count, f"shape (the cells along axis {axis})", least=3 if periodic[axis] else 2)
        for axis, count in enumerate(np.broadcast_to(given, len(box)))
    )
    require_memory(8.0 * min(math.prod(counts), 10**300), f"a grid of shape {counts}", "use fewer cells")
    widths = (box[:, 1] - box[:, 0]) / counts
    if np.any(widths < 1e-13 * np.abs(box).max(axis=1)):
        raise ModelError("the cells are too narrow to tell apart so far from zero; shift the variables")
    if not 1e-250 < math.prod(widths.tolist()) < 1e250:
        raise ModelError("the volume of a cell is beyond floating point; choose units nearer to the bounds")
    return counts
