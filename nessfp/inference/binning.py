"""P* and K* as measured in bins."""

import math
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.inference.steps import Steps
from nessfp.support.arrays import Floats, Integers, read_only, whole_number
from nessfp.support.memory import require_memory

_SAMPLES_PER_BIN = 300
_MOST_BINS_PER_AXIS = 40


def bin_shape(bins: Any, steps: Steps) -> tuple[int, ...]:
    """The number of bins on each axis."""
    dimension = len(steps.periods)
    if bins is None:
        fitting = int((len(steps.rows) / _SAMPLES_PER_BIN) ** (1 / dimension))
        bins = min(_MOST_BINS_PER_AXIS, max(fitting, 8 if dimension <= 2 else 1))
    entries = list(bins) if np.ndim(bins) else [bins] * dimension
    if len(entries) != dimension:
        raise ModelError(
            f"bins has {len(entries)} entries; give one number, or one for each of {dimension} axes"
        )
    shape = tuple(whole_number(entry, "bins") for entry in entries)
    require_memory(48 * (dimension + 1) * math.prod(shape), "binning", "lower bins= (--bins)")
    return shape


def binned_fields(steps: Steps, bounds: Floats, shape: tuple[int, ...], blocks: int) -> dict[str, Any]:
    """The density of samples, and the steps summed at their midpoints, each with its error."""
    widths = (bounds[:, 1] - bounds[:, 0]) / shape
    size = math.prod(shape)
    is_periodic = [period is not None for period in steps.periods]

    def cells(points: Floats) -> Integers:
        indices = np.floor((points - bounds[:, 0]) / widths).astype(np.int64)
        indices = np.where(is_periodic, indices % shape, indices)
        return np.ravel_multi_index(tuple(indices.T), shape, mode="clip")  # the top edge joins the last bin

    total, squares = np.zeros((2, size, len(shape) + 1))
    for rows in np.array_split(steps.rows, blocks):
        points, increments = steps.samples[rows], steps.increments(rows)
        midpoints = cells(points + increments / 2)
        moves = (np.bincount(midpoints, move, size) for move in (increments / widths).T)
        shares = np.column_stack([np.bincount(cells(points), minlength=size), *moves]) / len(rows)
        total += shares
        squares += shares**2
    means = total / blocks
    errors = np.sqrt(np.maximum(squares / blocks - means**2, 0) / (blocks - 1))
    units = np.append(1, widths / steps.dt) / np.prod(widths)
    means, errors = ((table * units).reshape(*shape, -1) for table in (means, errors))
    edges = (np.linspace(low, high, count + 1) for (low, high), count in zip(bounds, shape, strict=True))
    return {
        "bin_edges": tuple(map(read_only, edges)),
        "density": means[..., 0].copy(),
        "density_error": errors[..., 0].copy(),
        "current": means[..., 1:].copy(),
        "current_error": errors[..., 1:].copy(),
    }
