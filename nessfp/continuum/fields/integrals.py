"""Integrals over a domain, and the part of them that an automatic box cuts off."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.cuts import INSIDE
from nessfp.continuum.domains.stretch import from_even, to_even
from nessfp.continuum.fields.cell_means import CellIntegral
from nessfp.continuum.fields.views import cell_values, is_function, summed
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.support.arrays import Flags, Floats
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
    profile: Profile | None = None,
) -> Floats:
    """Each cell's part of ∫ f P, for densities of the shape (..., *domain.shape).

    A smooth f is read where the mass of each cell is centred. Any other is integrated within the cells.
    """
    names, masses = dict(parameters), densities * domain.cell_volume
    points = mass_centres(domain, profile)
    read = partial(cell_values, observable, domain, variables, names.items(), "observable")
    values = centred = read(points)
    if not (is_function(observable) and isinstance(domain, Grid)):
        return values * masses
    for sides in mass_spreads(domain, profile):
        values = values + (read(sides[0]) + read(sides[1])) / 2 - centred
    terms = values * masses
    integral = CellIntegral(observable, domain, variables, names)
    if integral.is_smooth:
        return terms
    within = integral.terms(masses.reshape(-1, domain.size), profile).reshape(terms.shape)
    return np.where(np.isnan(within), terms, within)


def mass_centres(domain: Domain, profile: Profile | None) -> Floats:
    """The centre of each cell's mass, of shape (*domain.shape, d)."""
    if profile is None or not isinstance(domain, Grid):
        return domain.points
    # A cell whose mass has collected on a wall is read just inside it.
    shifts = np.clip(profile.centroids, INSIDE - 0.5, 0.5 - INSIDE).reshape(domain.points.shape)
    return from_even(domain.stretch, domain._even.points + shifts * domain._widths)


def mass_spreads(domain: Domain, profile: Profile | None) -> Iterator[Floats]:
    """For each graded axis, two points (2, *domain.shape, d) that have the variance of each cell."""
    if profile is None or not isinstance(domain, Grid):
        return
    centres = to_even(domain.stretch, mass_centres(domain, profile))
    for axis in profile.graded_axes:
        room = np.maximum(0.5 - np.abs(profile.centroids[:, axis]) - INSIDE, 0)
        shifts = np.outer(np.minimum(0.9 * room, 12**-0.5), np.diag(domain._widths)[axis]).reshape(
            centres.shape
        )
        yield from_even(domain.stretch, np.stack([centres - shifts, centres + shifts]))


def beyond_open_ends(domain: Domain, open_ends: OpenEnds, points: Floats) -> Flags:
    """Which of the points (n, d) the model can reach, but its automatic box does not."""
    is_beyond = np.zeros(len(points), dtype=bool)
    for axis, side in open_ends:
        is_beyond |= (2 * side - 1) * (points[:, axis] - domain.bounds[axis, side]) > 0
    return is_beyond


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
