"""The map x = centre + scale sinh(s) of a stretched axis, whose cells are equal in s."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from nessfp.support.arrays import Floats

# A pair (centre, scale) for all axes, or a pair or None for each.
StretchLike: TypeAlias = Sequence[float] | Sequence[Sequence[float] | None] | Floats
Stretch: TypeAlias = tuple[tuple[float, float] | None, ...]


def stretched_axes(stretch: Stretch | None) -> list[tuple[int, float, float]]:
    """The number, centre and scale of each stretched axis."""
    return [(axis, *pair) for axis, pair in enumerate(stretch or ()) if pair is not None]


def to_even(stretch: Stretch | None, points: Floats) -> Floats:
    """The coordinates s of points (..., d). Axes that are not stretched keep theirs."""
    if stretch is None:
        return points
    coordinates = np.array(points, dtype=float)
    for axis, centre, scale in stretched_axes(stretch):
        with np.errstate(over="ignore"):
            coordinates[..., axis] = np.arcsinh((points[..., axis] - centre) / scale)
    return coordinates


def from_even(stretch: Stretch | None, coordinates: Floats) -> Floats:
    """The points with the coordinates s, of shape (..., d)."""
    if stretch is None:
        return coordinates
    points = np.array(coordinates, dtype=float)
    for axis, centre, scale in stretched_axes(stretch):
        points[..., axis] = centre + scale * np.sinh(coordinates[..., axis])
    return points


def magnification(stretch: Stretch | None, coordinates: Floats) -> Floats:
    """dx/ds along each axis, at coordinates (..., d)."""
    slopes = np.ones_like(coordinates)
    for axis, _, scale in stretched_axes(stretch):
        slopes[..., axis] = scale * np.cosh(coordinates[..., axis])
    return slopes
