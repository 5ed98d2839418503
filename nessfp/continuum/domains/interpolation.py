"""Find points in a domain, and read cell fields there at second order."""

import numpy as np

from nessfp.continuum.domains.geometry import Geometry
from nessfp.support.arrays import Flags, Floats, Integers


def wrapped(domain: Geometry, points: Floats) -> Floats:
    """The points, moved into the box along its periodic axes."""
    if not any(domain.periodic):
        return points
    low, high = domain.bounds.T
    return np.where(domain.periodic, low + (points - low) % (high - low), points)


def containing_cells(domain: Geometry, points: Floats) -> Integers:
    """The flat index of the cell that holds each of the points (n, d), or else lies nearest."""
    return locate(domain, points)[0]


def locate(domain: Geometry, points: Floats) -> tuple[Integers, Flags]:
    """The cell of each of the points (n, d), and whether the point lies in the domain at all."""
    return domain._locate(wrapped(domain, points))


def interpolate(domain: Geometry, values: Floats, points: Floats, outside: float) -> Floats:
    """A field of shape ``domain.shape + rest`` at points (..., d). Points outside get `outside`."""
    rest = values.shape[len(domain.shape) :]
    columns = values.reshape(domain.size, -1)
    flat = wrapped(domain, points.reshape(-1, domain.dimension))
    cells, is_inside = domain._locate(flat)
    with np.errstate(invalid="ignore", divide="ignore"):
        result = domain._linear(columns, flat, cells)
    # Beside an infinite value, nothing is better known than the cell's own.
    result = np.where(np.isfinite(result), result, columns[cells])
    result[~is_inside] = outside
    return result.reshape(points.shape[:-1] + rest)
