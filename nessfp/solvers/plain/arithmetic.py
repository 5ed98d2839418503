"""Sums, products and reciprocals of numbers that are never negative: as doubles, and as logarithms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nessfp.support.arrays import Floats

# Rates, times and probabilities are all held times this, so that what underflows is far below 1e-300.
HEADROOM = 2.0**100
_LEAST_TRUSTED_SUM = 1e-280
_SUMS_AT_ONCE = 4096


class Arithmetic(NamedTuple):
    """`held` takes plain numbers to the form that the others work on. `product` is of stacks of matrices."""

    held: Callable[[Floats], Floats]
    zero: float
    add: np.ufunc
    product: Callable[[Floats, Floats], Floats]
    reciprocal: Callable[[Floats], Floats]


def _product(left: Floats, right: Floats) -> Floats:
    product = left @ right
    product *= 1 / HEADROOM
    return product


def _log_product(left: Floats, right: Floats) -> Floats:
    """By BLAS, in units of each row's and each column's largest entry. What underflows is summed again."""
    lowest = np.finfo(float).min / 4
    row_units = left.max(2, keepdims=True, initial=lowest)
    column_units = right.max(1, keepdims=True, initial=lowest)
    sums = np.exp(left - row_units) @ np.exp(right - column_units)
    product = np.log(sums) + (row_units + column_units)
    has_terms = np.isfinite(left).astype(np.float32) @ np.isfinite(right).astype(np.float32) > 0
    lost = np.argwhere(has_terms & (sums < _LEAST_TRUSTED_SUM))
    for first in range(0, len(lost), _SUMS_AT_ONCE):
        fronts, rows, columns = lost[first : first + _SUMS_AT_ONCE].T
        terms = left[fronts, rows] + right[fronts, :, columns]
        units = terms.max(axis=1)
        product[fronts, rows, columns] = units + np.log(np.exp(terms - units[:, None]).sum(axis=1))
    return product


DOUBLES = Arithmetic(lambda plain: HEADROOM * plain, 0.0, np.add, _product, lambda held: HEADROOM**2 / held)
LOGARITHMS = Arithmetic(np.log, -np.inf, np.logaddexp, _log_product, np.negative)
