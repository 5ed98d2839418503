"""Kolmogorov's criterion in the continuum: a gradient has no integral round any loop of a net of segments.

Loops, unlike a curl, also see the way round a hole or a periodic axis, and a drift that jumps.
"""

from collections.abc import Callable

import numpy as np

from nessfp.chains.arithmetic import sum_by
from nessfp.chains.entries import Links
from nessfp.chains.forests import spanning_forest
from nessfp.continuum.balance.nets import Net
from nessfp.solvers.closed_rule import NODES, WEIGHTS, rule_error
from nessfp.support.arrays import Flags, Floats

_MOST_PANELS = 100_000
_NUMBERS_PER_CALL = 2_000_000


def line_integrals(gradients: Callable[[Floats], Floats], net: Net, depth: int) -> Floats:
    """Each segment's integral, error and magnitude (3, n). `gradients` gives two estimates (2, m, d).

    The magnitude counts all components of the gradient, since round-off in one follows the others.
    """
    count, dimension = net.spans.shape
    segment, start, width = np.arange(count), np.zeros(count), 1.0
    totals, batch = np.zeros((3, count)), max(1, _NUMBERS_PER_CALL // (len(NODES) * dimension**2))

    def integrands(part: slice) -> Floats:
        spans, shares = net.spans[segment[part]], start[part, None] + width * (1 + NODES) / 2
        points = net.points[net.tails[segment[part]], None] + shares[..., None] * spans[:, None]
        values = gradients(net.wrapped(points.reshape(-1, dimension))).reshape(2, *points.shape)
        steepness = np.abs(values[0]) @ net.lengths * np.abs(spans / net.lengths).max(axis=1, keepdims=True)
        return np.vstack([np.einsum("enkd,nd->enk", values, spans), steepness[None]]) * width / 2

    for level in range(depth + 1):
        values, others, steepness = np.hstack(
            [integrands(slice(at, at + batch)) for at in range(0, len(segment), batch)]
        )
        noise, roughness = np.abs(values - others) @ WEIGHTS, rule_error(values)
        sums = np.array([values @ WEIGHTS, noise + roughness, steepness @ WEIGHTS])
        magnitudes = totals[2] + np.bincount(segment, sums[2], count)
        is_split = roughness > 1e-12 * magnitudes[segment] + noise
        is_split &= level < depth and is_split.sum() < _MOST_PANELS
        totals += [np.bincount(segment[~is_split], row[~is_split], count) for row in sums]
        if not is_split.any():
            break
        width /= 2
        segment, start = np.tile(segment[is_split], 2), np.append(start[is_split], start[is_split] + width)
    return totals


def loops_close(net: Net, is_kept: Flags, integrals: Floats, allowances: Floats) -> bool:
    """Whether the integrals along the kept segments are differences of one potential."""
    # A point in the middle of each segment keeps apart those that join the same two points.
    count, size = int(is_kept.sum()), len(net.points)
    ends, middles = np.append(net.tails[is_kept], net.heads[is_kept]), np.tile(size + np.arange(count), 2)
    rises, slack = np.append(integrals[is_kept], -integrals[is_kept]) / 2, np.tile(allowances[is_kept], 2) / 2
    merit = -sum_by(np.append(ends, middles), np.tile(slack, 2), size + count)
    forest = spanning_forest(Links(ends, middles, rises, -rises, size + count), -slack, merit)
    potential, uncertainty = forest.along_paths(rises, -rises), forest.along_paths(slack, slack)
    gaps = np.abs(potential[middles] - potential[ends] - rises)
    return bool((gaps <= uncertainty[middles] + uncertainty[ends] + slack).all())
