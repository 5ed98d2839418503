"""Richardson extrapolation, at the order of convergence that the values themselves show."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from nessfp.support.arrays import Floats

_TRIAL_ORDERS = np.linspace(0.1, 8, 791)
# An order this near to the scheme's own is that order, disturbed by the next term.
_ORDER_SLACK = 0.3
_STEADY_ORDER = 0.1
_SLOWEST_ORDER = 0.15


def extrapolate(values: Sequence[ArrayLike], widths: Sequence[float], order: float) -> tuple[Floats, Floats]:
    """The limit of two or more values on ever finer cells, and its error. Entries of arrays are independent.

    `order` is the most that the scheme can attain. 0 says that its error is erratic.
    """
    arrays = [np.asarray(value, dtype=float) for value in values]
    with np.errstate(all="ignore"):
        changes = np.abs(np.diff(arrays, axis=0))
        if order == 0 or len(arrays) == 2:
            spread = np.maximum(2 * changes[-1], changes[-2:].max(axis=0))
            return arrays[-1], spread * _remaining(widths[-2:], 1)
        limit, error, observed = _from_three(arrays[-3:], widths[-3:], order)
        if len(arrays) == 3:
            return limit, error
        earlier_limit, earlier_error, earlier = _from_three(arrays[-4:-1], widths[-4:-1], order)
        # A slower order that two triples share is no accident, so the limit that it gives can be trusted.
        is_slow = (observed < order - _ORDER_SLACK) & (observed > _SLOWEST_ORDER)
        is_steady = is_slow & (np.abs(observed - earlier) < _STEADY_ORDER)
        drift = 3 * np.abs(limit - earlier_limit) + 0.02 * error
        # Three values can fit an order by chance. Unless the earlier three fit it too, nothing is gained.
        is_regular = (np.abs(observed - earlier) < _ORDER_SLACK) | (
            np.minimum(observed, earlier) > order - 0.1
        )
        pairs = zip(changes[-2:], pairwise(widths[-3:]), strict=True)
        corrections = [
            change * _remaining(pair, order) * (widths[-1] / pair[1]) ** order for change, pair in pairs
        ]
        next_term = earlier_error * (widths[-1] / widths[-2]) ** (order + 1.3)
        least = np.maximum(next_term, np.where(is_regular, 0, 4 * np.max(corrections, axis=0)))
        # An order that drops at once may be a stall, in which two terms of the error change oppositely.
        stall = changes[-3] * _remaining(widths[-4:-2], order) * widths[-1] / widths[-3]
        least = least + np.where(earlier > np.maximum(observed, order) + 1.5, stall, 0)
        return limit, np.where(is_steady, np.minimum(error, drift), np.maximum(error, least))


def _from_three(values: list[Floats], widths: Sequence[float], order: float) -> tuple[Floats, Floats, Floats]:
    """The limit, its error and the order observed, which is NaN if the changes alternate in sign."""
    coarse, middle, fine = values
    first, second = middle - coarse, fine - middle
    powers = np.array(widths)[:, None] ** _TRIAL_ORDERS
    shrinkage = np.nan_to_num(first / second, nan=1e300)
    observed = np.interp(shrinkage, (powers[0] - powers[1]) / (powers[1] - powers[2]), _TRIAL_ORDERS)
    nominal = fine + second * _remaining(widths[1:], order)
    mismatch = np.abs(nominal - middle - first * _remaining(widths[:2], order))
    measured = fine + second * _remaining(widths[1:], np.minimum(observed, order))
    is_slow = (observed < order - _ORDER_SLACK) & (shrinkage > 0)
    # Changes that hardly shrink give no limit, only the warning that it may be far off.
    is_converging = is_slow & (observed > _SLOWEST_ORDER)
    slowness = np.abs(measured - np.where(is_slow, fine, nominal)) * np.where(is_converging, 1, 1.5)
    slowness = np.where(shrinkage > 0, slowness, np.abs(first) + np.abs(second))
    limit = np.where(is_converging, measured, nominal)
    return limit, np.maximum(mismatch, slowness), np.where(shrinkage > 0, observed, np.nan)


def _remaining(widths: Sequence[float], order: Floats | float) -> Floats:
    """Of two values, the error of the finer one, as a multiple of its change from the other."""
    return np.asarray(1 / ((widths[0] / widths[1]) ** order - 1))
