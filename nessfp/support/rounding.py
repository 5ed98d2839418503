"""How far rounding can have moved numbers, judged by the digits that they have."""

import numpy as np

from nessfp.errors import warn_accuracy
from nessfp.support.arrays import Floats

# However few the digits, a sum that is off by this share is a mistake.
_MOST_ROUNDING = 0.02


def last_places(values: Floats) -> Floats:
    """The unit of each number's last digit, had one format of fixed decimals or fixed digits written all.

    It is zero for a zero, and for all if they show no sign of rounding.
    """
    units = np.zeros(values.shape)
    is_shown = (np.abs(values) > 1e-290) & (np.abs(values) < 1e290)
    sizes = np.abs(values[is_shown])
    leading = 10.0 ** np.floor(np.log10(sizes) + 1e-13)
    digits = np.full(len(sizes), np.inf)
    is_single = sizes.max(initial=0) < 1e38 and np.array_equal(sizes, sizes.astype(np.float32))
    most_digits, noise = (6, 1e-7) if is_single else (10, 1e-14)
    for count in range(most_digits, 0, -1):
        whole = sizes / leading * 10.0 ** (count - 1)
        digits[np.abs(whole - np.rint(whole)) <= noise * whole] = count
    if digits.size and np.isfinite(digits).all():
        finest = (leading * 10.0 ** (1 - digits)).min()
        units[is_shown] = np.maximum(finest, leading * 10.0 ** (1 - digits.max()))
    return units


def room_for_rounding(summed_places: Floats, scale: Floats | float) -> Floats:
    """The largest error of a sum that rounding explains, from the sum of its terms' `last_places`."""
    return np.minimum(0.499999 * summed_places, _MOST_ROUNDING * scale)


def mended_distribution(weights: Floats, name: str, tolerance: float) -> Floats:
    """The weights, divided by their sum if it misses 1 by more than `tolerance`, but only by rounding."""
    error = abs(weights.sum() - 1)
    if not (error > tolerance and error <= room_for_rounding(last_places(weights).sum(), 1)):
        return weights
    warn_accuracy(f"the sum of {name} is {weights.sum():.9g}, as rounding explains; it was scaled to 1")
    return weights / weights.sum()
