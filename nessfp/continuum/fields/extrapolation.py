"""Richardson extrapolation, with an error that also holds when the expected order does not."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nessfp.support.arrays import Floats

_ROUND_OFF = 1e-12
_TRIAL_ORDERS = np.linspace(0.1, 2, 191)


def extrapolate(
    values: Sequence[Any], widths: Sequence[float], order: int, scale: Any = 0.0
) -> tuple[Any, Any]:
    """The limit of three values on ever finer cells, and its error. Entries of arrays are independent.

    An `order` of 0 says that the error is erratic, as on staircases and unstructured meshes.
    `scale` is the size of the terms that were summed, and sets the round-off.
    """
    coarse, middle, fine = (np.asarray(value, dtype=float) for value in values)
    first, second = middle - coarse, fine - middle
    floor = _ROUND_OFF * np.maximum(np.abs(fine), scale)
    if order == 0:
        return fine, _remaining(widths[1], widths[2], 1) * np.maximum(
            np.abs(first), 2 * np.abs(second)
        ) + floor
    limit = fine + second * _remaining(widths[1], widths[2], order)
    error = np.abs(limit - middle - first * _remaining(widths[0], widths[1], order))
    with np.errstate(divide="ignore", invalid="ignore"):
        shrinkage = np.nan_to_num(first / second, nan=1e300)
    powers = np.array(widths)[:, None] ** _TRIAL_ORDERS
    observed = np.interp(shrinkage, (powers[0] - powers[1]) / (powers[1] - powers[2]), _TRIAL_ORDERS)
    slower_limit = fine + second * _remaining(widths[1], widths[2], np.minimum(observed, order))
    # Changes that alternate in sign have no order to observe.
    slowness = np.where(shrinkage > 0, 1.5 * np.abs(slower_limit - limit), np.abs(first) + np.abs(second))
    return limit, np.maximum(error, slowness) + floor


def _remaining(coarse: float, fine: float, order: Floats | float) -> Any:
    """The error of the finer value, as a multiple of its change from the coarser one."""
    return 1 / ((coarse / fine) ** order - 1)
