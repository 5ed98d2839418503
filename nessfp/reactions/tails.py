"""How much lies beyond the ends of a box, judged from how a sum falls over its two outermost layers."""

import numpy as np

from nessfp.support.arrays import Floats, Integers

_LAYERS = 32


def layer_widths(counts: Integers, changes: Integers) -> Integers:
    """For each species, a whole number of its longest jumps."""
    jumps = np.maximum(np.abs(changes).max(axis=0), 1)
    return jumps * np.maximum(np.ptp(counts, axis=0) // (_LAYERS * jumps), 1)


def outer_layers(counts: Integers, weights: Floats, widths: Integers) -> tuple[Floats, Floats]:
    """At each end (species, 2) that has a width, the sum over the last layer and its ratio to that before."""
    sums = np.zeros((*widths.shape, 2))
    for axis, end in np.argwhere(widths):
        column = counts[:, axis]
        depths = column.max() - column if end else column - column.min()
        sums[axis, end] = np.bincount(depths // widths[axis, end], weights, 2)[:2]
    with np.errstate(divide="ignore", invalid="ignore"):
        return sums[..., 0], np.where(sums[..., 0] > 0, sums[..., 0] / sums[..., 1], 0)


def beyond(counts: Integers, weights: Floats, widths: Integers) -> Floats:
    """The geometric series that continues the layers at each end. It is inf where they do not fall."""
    last, ratio = outer_layers(counts, weights, widths)
    # Blocked jumps distort the last layer, so it counts as lost too. The 2 allows for a tail like a power.
    return np.divide(2 * last, 1 - ratio, out=np.full(last.shape, np.inf), where=ratio < 1)
