"""Checks of what a `Grid` is given."""

import math
import numbers
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nessfp.continuum.domains.stretch import Stretch, StretchLike
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, positive_number, real_array, whole_number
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


def checked_shape(shape: ArrayLike, periodic: tuple[bool, ...]) -> tuple[int, ...]:
    given = np.array(shape, dtype=object)
    if given.shape not in ((), (len(periodic),)):
        raise ModelError(f"shape is {shape!r}, but bounds has {len(periodic)} axes; give one count per axis")
    counts = tuple(
        whole_number(count, f"shape (the cells along axis {axis})", least=3 if periodic[axis] else 2)
        for axis, count in enumerate(np.broadcast_to(given, len(periodic)))
    )
    require_memory(8.0 * min(math.prod(counts), 10**300), f"a grid of shape {counts}", "use fewer cells")
    return counts


def checked_stretch(stretch: StretchLike | None, periodic: tuple[bool, ...]) -> Stretch | None:
    """One pair or None for each axis; None alone if no axis is stretched."""
    if stretch is None:
        return None
    form = f"give a pair (centre, scale) for all axes, or a pair or None for each ({len(periodic)})"
    given = stretch.tolist() if isinstance(stretch, np.ndarray) else stretch
    entries = list(given) if isinstance(given, list | tuple) else []
    if entries and all(isinstance(entry, numbers.Real) for entry in entries):
        entries = [entries] * len(periodic)
    if len(entries) != len(periodic):
        raise ModelError(f"stretch is {stretch!r:.80}; {form}")
    pairs: list[tuple[float, float] | None] = [None] * len(periodic)
    for axis, entry in enumerate(entries):
        if entry is None:
            continue
        pair = real_array(entry, f"the stretch of axis {axis}")
        if pair.shape != (2,):
            raise ModelError(f"stretch is {stretch!r:.80}; {form}")
        if periodic[axis]:
            raise ModelError(f"axis {axis} is periodic, so it cannot be stretched; give None for it")
        pairs[axis] = float(pair[0]), positive_number(pair[1], f"the scale in the stretch of axis {axis}")
    return tuple(pairs) if any(pairs) else None


def check_even_cells(box: Floats, shape: tuple[int, ...]) -> None:
    widths = (box[:, 1] - box[:, 0]) / shape
    if np.any(widths < 1e-13 * np.abs(box).max(axis=1)):
        raise ModelError("the cells are too narrow to tell apart so far from zero; shift the variables")
    _check_volume(widths.tolist())


def check_stretched_cells(edges: Sequence[Floats]) -> None:
    widths = [np.diff(along) for along in edges]
    for axis, (along, width) in enumerate(zip(edges, widths, strict=True)):
        if np.any(width <= 1e-13 * np.abs(along[1:])):
            raise ModelError(
                f"the narrowest cells of axis {axis} are too narrow to tell apart so far from zero; "
                "raise the scale of its stretch, or shift the variable"
            )
        if not 1e-120 < width.min() <= width.max() < 1e120:  # the noise is divided by their squares
            raise ModelError(
                f"the cells of axis {axis} are from {width.min():.1g} to {width.max():.1g} wide, which is "
                "beyond floating point; bring its bounds and its scale nearer to 1"
            )
    _check_volume([float(width.min()) for width in widths])
    _check_volume([float(width.max()) for width in widths])


def _check_volume(widths: list[float]) -> None:
    if not 1e-250 < math.prod(widths) < 1e250:
        raise ModelError("the volume of a cell is beyond floating point; choose units nearer to the bounds")
