"""Fields on the cells of another domain, so that two resolutions can be compared."""

from itertools import product

import numpy as np

from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.interpolation import wrapped
from nessfp.support.arrays import Flags, Floats, Integers


def inside_of(domain: Domain) -> Flags:
    """The cells that belong to a grid or mesh."""
    return np.ones(domain.shape, dtype=bool) if domain.mask is None else domain.mask


def volumes_of(domain: Domain) -> Floats:
    """The volume of each cell, and zero outside a mask."""
    return domain.cell_volume * inside_of(domain)


def values_on(values: Floats, domain: Domain, other: Domain) -> Floats:
    """Columns (*domain.shape, n) at the cells of `other`, at a higher order than that of a solve."""
    if not isinstance(domain, Grid):
        moved = values_on_mesh(values, domain, other.points, degree=2)
    elif domain.mask is None and isinstance(other, Grid):
        moved = values
        for axis, centres in enumerate(other.axes):
            moved = _cubic(moved, axis, _positions(domain, axis, centres) - 0.5)
    else:
        moved = _from_masked_grid(values, domain, other.points)
    return moved * inside_of(other)[..., None]


def l1_distances(
    values: Floats, domain: Domain, other_values: Floats, other: Domain, is_rough: bool = True
) -> Floats:
    """∫ |difference| for each column, over the cells of `other`, which are the coarser ones."""
    volumes = volumes_of(other)[..., None]
    gaps = np.abs(values_on(values, domain, other) - other_values) * volumes
    if is_rough and isinstance(domain, Grid) and isinstance(other, Grid) and domain.mask is None:
        # Where a density is singular or jumps, only the content of a cell means something.
        gaps = np.minimum(gaps, np.abs(_contents(values, domain, other) - other_values * volumes))
    return gaps.sum(axis=tuple(range(gaps.ndim - 1)))


def cubic_at(values: Floats, grid: Grid, points: Floats) -> Floats:
    """A field at points (n, d). It is NaN wherever one of the nearest cells is."""
    places = grid._positions(wrapped(grid, points)) - 0.5
    stencils = [_stencil(*each) for each in zip(places.T, grid.shape, grid.periodic, strict=True)]
    total = np.zeros(len(points))
    for corner in product(*stencils):
        rows, weights = zip(*corner, strict=True)
        total += np.prod(weights, axis=0) * values[rows]
    return total


def values_on_mesh(values: Floats, mesh: Domain, points: Floats, degree: int) -> Floats:
    """Rows of `values` at other points, by a least-squares polynomial through the nearest cells."""
    from scipy.spatial import KDTree

    widths = np.ptp(mesh.bounds, axis=1)
    first, second = np.triu_indices(mesh.dimension if degree == 2 else 0)
    count = min(mesh.size, 2 * (1 + mesh.dimension + len(first)))
    _, near = KDTree(mesh.points / widths).query(points / widths, k=list(range(1, count + 1)))
    offsets = (mesh.points[near] - points[..., None, :]) / widths
    offsets /= np.abs(offsets).max(axis=(-2, -1), keepdims=True)
    terms = [np.ones_like(offsets[..., :1]), offsets, offsets[..., first] * offsets[..., second]]
    weights = np.linalg.pinv(np.concatenate(terms, axis=-1), rtol=1e-3)[..., 0, :]
    return np.einsum("...k,...kc->...c", weights, values[near])


def _positions(grid: Grid, axis: int, coordinates: Floats) -> Floats:
    """In cells from the lower wall."""
    points = np.tile(grid.bounds[:, 0], (len(coordinates), 1))
    points[:, axis] = coordinates
    return grid._positions(points)[:, axis]


def _stencil(places: Floats, count: int, wraps: bool = False) -> list[tuple[Integers, Floats]]:
    """The four nearest of `count` rows, each with its weight in Lagrange's polynomial."""
    nodes, first = range(min(4, count)), np.floor(places).astype(int) - 1
    first = first if wraps else np.clip(first, 0, count - len(nodes))
    factors = [
        [(places - first - other) / (node - other) for other in nodes if other != node] for node in nodes
    ]
    return [((first + node) % count, np.prod(factors[node], axis=0)) for node in nodes]


def _cubic(values: Floats, axis: int, places: Floats) -> Floats:
    shape = (-1,) + (1,) * (values.ndim - axis - 1)
    stencil = _stencil(places, values.shape[axis])
    return np.sum([weights.reshape(shape) * values.take(rows, axis) for rows, weights in stencil], axis=0)


def _contents(values: Floats, grid: Grid, other: Grid) -> Floats:
    """The integrals over the cells of `other`, from the running sum."""
    contents = values * np.asarray(grid.cell_volume)[..., None]
    for axis, count in enumerate(other.shape):
        low, high = _positions(grid, axis, other.bounds[axis])
        faces = np.linspace(low, high, count + 1)
        # The wall itself is no node, since the sum may rise from it as a small power.
        running = _cubic(np.cumsum(contents, axis), axis, faces - 1)
        np.moveaxis(running, axis, 0)[faces < 1e-6] = 0
        contents = np.diff(running, axis=axis)
    return contents


def _from_masked_grid(values: Floats, grid: Grid, points: Floats) -> Floats:
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(~inside_of(grid), return_distances=False, return_indices=True)
    places = np.moveaxis(grid._positions(points) - 0.5, -1, 0)
    components = np.moveaxis(values[*nearest], -1, 0)
    return np.stack(
        [ndimage.map_coordinates(each, places, order=1, mode="nearest") for each in components], -1
    )
