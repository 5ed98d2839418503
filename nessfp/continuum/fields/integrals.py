"""Integrals over a domain, and the part of them that an automatic box cuts off."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.fields.views import cell_values, summed
from nessfp.support.arrays import Floats
from nessfp.support.types import Observable

OpenEnds = tuple[tuple[int, int], ...]

# Seen from a wall, a power law falls more slowly than the geometric series that stands in for it.
_SAFETY = 2.0
_FAR_OUT = 1e3  # a cell this many times the narrowest one lies far out in a tail


def integral_terms(
    observable: Observable,
    densities: Floats,
    domain: Domain,
    variables: Sequence[str],
    parameters: Iterable[tuple[str, float]],
) -> Floats:
    """Each cell's part of ∫ f P, for densities of the shape (..., *domain.shape)."""
    return (
        cell_values(observable, domain, variables, parameters, "observable") * densities * domain.cell_volume
    )


class Tail(NamedTuple):
    """A bound on what lies beyond the box. `divergence` is 0, or else what the integral is: ±inf or NaN."""

    size: float = 0.0
    divergence: float = 0.0


def beyond_box(terms: Floats, domain: Domain, open_ends: OpenEnds) -> Tail:
    """What is missing from the sum of `terms`, from how they fall toward each open end."""
    size = divergence = 0.0
    for axis, side in open_ends:
        assert isinstance(domain, Grid)
        rows = summed(np.abs(terms), [axis])[:: 1 - 2 * side]
        stride = max(1, len(rows) // 32)
        if not rows[:2].any():
            continue
        with np.errstate(all="ignore"):
            outer, inner = np.diff(np.log(rows[[0, stride, min(2 * stride, len(rows) - 1)]]))
            further_rows = min(1 / np.expm1(outer / stride), len(rows)) if outer > 0 else len(rows)
        widths = np.diff(domain.axes[axis])
        is_power_law = widths[-side] > _FAR_OUT * widths.min() and outer < inner + 0.02 * abs(inner) + 1e-3
        if is_power_law and outer < 1e-3 and rows[0] * len(rows) > 1e-2 * rows.sum():
            divergence += float(np.copysign(np.inf, terms.take(-side, axis).sum()))
        size += _SAFETY * float(rows[:2].max() * further_rows)
    return Tail(size, divergence)
