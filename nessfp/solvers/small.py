"""Subtraction-free elimination of chains so small that ordering them would take longer."""

import numpy as np

from nessfp.support.arrays import Floats

LARGEST_SMALL_CHAIN = 128


def eliminate_small(rates: Floats) -> Floats:
    """Eliminate all states but the last.

    The result holds, for each eliminated state, the rates into it below the diagonal, the sum of its
    rates on the diagonal, and the probabilities of its jumps to the right.
    """
    reduced = np.array(rates, dtype=float)
    for pivot in range(len(reduced) - 1):
        jumps = reduced[pivot, pivot + 1 :]
        reduced[pivot, pivot] = leaving = jumps.sum()
        jumps /= leaving
        reduced[pivot + 1 :, pivot + 1 :] += reduced[pivot + 1 :, pivot, None] * jumps
    return reduced


def small_stationary_vector(rates: Floats) -> Floats | None:
    """The stationary vector, or None if doubles lack the range or the last state is not always reached."""
    weights = np.ones(len(rates))
    try:
        with np.errstate(all="raise"):
            reduced = eliminate_small(rates)
            for pivot in range(len(rates) - 2, -1, -1):
                # Not a dot product: BLAS need not report an underflow.
                inflow = (weights[pivot + 1 :] * reduced[pivot + 1 :, pivot]).sum()
                weights[pivot] = inflow / reduced[pivot, pivot]
            return weights / weights.sum()
    except FloatingPointError:
        return None
