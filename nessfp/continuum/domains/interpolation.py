"""Find points in a domain, and read cell fields there at second order."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from nessfp.continuum.domains import Domain, Grid, Mesh
from nessfp.support.arrays import Flags, Floats, Integers


def wrapped(domain: Domain, points: Floats) -> Floats:
    """The points, moved into the box along its periodic axes."""
    if not any(domain.periodic):
        return points
    low, high = domain.bounds.T
    return np.where(domain.periodic, low + (points - low) % (high - low), points)


def containing_cells(domain: Domain, points: Floats) -> Integers:
    """The flat index of the cell that holds each of the points (n, d), or else lies nearest."""
    return locate(domain, points)[0]


def locate(domain: Domain, points: Floats) -> tuple[Integers, Flags]:
    """The cell of each of the points (n, d), and whether the point lies in the domain at all."""
    points = wrapped(domain, points)
    if isinstance(domain, Mesh):
        return domain._locate(points)
    position = (points - domain.bounds[:, 0]) / domain.spacing
    last = np.array(domain.shape) - 1
    cells = np.ravel_multi_index(tuple(np.clip(position, 0, last).astype(int).T), domain.shape)
    is_inside = np.logical_and.reduce((position > -1e-9) & (position < last + 1 + 1e-9), axis=1)
    return cells, is_inside if domain.mask is None else is_inside & domain.mask.flat[cells]


def corner_weights(grid: Grid, points: Floats, *, extrapolate: bool) -> Iterator[tuple[Integers, Floats]]:
    """The cells round each of the points (n, d), with their multilinear weights."""
    counts = np.array(grid.shape)
    position = np.clip((wrapped(grid, points) - grid.bounds[:, 0]) / grid.spacing, 0, counts) - 0.5
    lower = np.where(grid.periodic, np.floor(position), np.clip(np.floor(position), 0, counts - 2)).astype(
        int
    )
    share = position - lower if extrapolate else np.clip(position - lower, 0, 1)
    for corner in product((0, 1), repeat=grid.dimension):
        cells = np.ravel_multi_index(tuple((lower + corner).T), grid.shape, mode="wrap")
        yield cells, np.where(corner, share, 1 - share).prod(axis=1)


def interpolate(domain: Domain, values: Floats, points: Floats, outside: float) -> Floats:
    """A field of shape ``domain.shape + rest`` at points (..., d). Points outside get `outside`."""
    rest = values.shape[len(domain.shape) :]
    columns = values.reshape(domain.size, -1)
    flat = points.reshape(-1, domain.dimension)
    cells, is_inside = locate(domain, flat)
    with np.errstate(invalid="ignore", divide="ignore"):
        if isinstance(domain, Mesh):
            shifts = wrapped(domain, flat) - domain.points[cells]
            result = columns[cells] + np.einsum("nk,nkc->nc", shifts, mesh_gradients(domain, columns, cells))
        else:
            result = _multilinear(domain, columns, flat)
    # Beside an infinite value, nothing is better known than the cell's own.
    result = np.where(np.isfinite(result), result, columns[cells])
    result[~is_inside] = outside
    return result.reshape(points.shape[:-1] + rest)


def _multilinear(grid: Grid, columns: Floats, points: Floats) -> Floats:
    if grid.mask is None:
        corners = corner_weights(grid, points, extrapolate=True)
        return np.sum([weights[:, None] * columns[cells] for cells, weights in corners], axis=0)
    total: Any = 0.0
    total_weight: Any = 0.0
    for cells, weights in corner_weights(grid, points, extrapolate=False):
        is_active = grid.mask.flat[cells][:, None]
        total += weights[:, None] * np.where(is_active, columns[cells], 0)
        total_weight += weights[:, None] * is_active
    return total / total_weight


def mesh_gradients(mesh: Mesh, columns: Floats, cells: Integers) -> Floats:
    """The least-squares gradients (cells, d, columns) of fields of shape (mesh.size, columns)."""
    scale = mesh._widths
    faces = mesh.cell_faces[cells]
    is_first = mesh.face_cells[faces, 0] == cells[:, None]
    neighbours = mesh.face_cells[faces, is_first.astype(int)]
    exists = ((faces >= 0) & (neighbours >= 0))[..., None]
    spans = (mesh.face_arms[faces, 0] - mesh.face_arms[faces, 1]) * np.where(is_first, 1, -1)[..., None]
    rises = np.where(exists, columns[neighbours] - columns[cells, None], 0)
    spans = exists * spans / scale
    moments = spans.mT @ spans
    # The ridge leaves a direction without neighbours flat.
    ridge = 1e-10 * np.trace(moments, axis1=1, axis2=2)[:, None, None] + 1e-100
    return np.linalg.solve(moments + ridge * np.eye(mesh.dimension), spans.mT @ rises) / scale[:, None]
