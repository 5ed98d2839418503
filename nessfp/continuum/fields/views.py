"""Sums, sections and projections of fields on a domain."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nessfp.continuum.domains import Domain, Grid, Mesh
from nessfp.continuum.domains.regions import RegionTest
from nessfp.errors import ModelError
from nessfp.formulas import as_function
from nessfp.support.arrays import Floats, real_array


def is_function(field: Any) -> bool:
    return isinstance(field, str | numbers.Real) or callable(field) or hasattr(field, "free_symbols")


def cell_values(
    field: Any,
    domain: Domain,
    variables: Sequence[str],
    parameters: Iterable[tuple[str, float]],
    name: str,
    points: Floats | None = None,
) -> Floats:
    """A formula, a function or an array, as one value per cell, read at `points`. Masked cells get 0."""
    if is_function(field):
        function = as_function(field, variables, dict(parameters), name=name)
        points = domain.points if points is None else points
        if domain.mask is None:
            return function(points)
        values = np.zeros(domain.shape)
        values[domain.mask] = function(points[domain.mask])
        return values
    values = real_array(field, name, finite=False)
    if values.shape != domain.shape:
        raise ModelError(f"{name} has the shape {values.shape}; give one value per cell, {domain.shape}")
    return real_array(values if domain.mask is None else np.where(domain.mask, values, 0), name)


def moments(domain: Domain, density: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """The mean and the covariance, with each cell's mass at its place among the `centres`."""
    masses, points = (density * domain.cell_volume).ravel(), centres.reshape(domain.size, -1)
    mean = masses @ points
    offsets = points - mean
    covariance = offsets.T * masses @ offsets
    return mean, (covariance + covariance.T) / 2


def squared_norm(domain: Domain, current: Floats) -> float:
    """∫ |K|²."""
    weighted = current.reshape(domain.size, -1) * np.sqrt(domain.cell_volume).reshape(-1, 1)
    return float(np.einsum("ck,ck->", weighted, weighted))


def summed(values: np.ndarray, axes: list[int]) -> Floats:
    """The sum over all other axes, with the kept ones in the order given."""
    return np.einsum(values, range(values.ndim), axes).copy()


def integrated(grid: Grid, values: Floats, axes: list[int]) -> Floats:
    """The integral over all other axes."""
    widths = [width for axis, width in enumerate(np.ix_(*grid._cell_widths)) if axis not in axes]
    return summed(values * math.prod(widths), axes)


def projected_grid(grid: Grid, axes: list[int]) -> Grid:
    mask = None if grid.mask is None else summed(grid.mask * 1.0, axes) > 0
    return Grid(
        grid.bounds[axes],
        [grid.shape[axis] for axis in axes],
        [grid.periodic[axis] for axis in axes],
        stretch=grid.stretch and [grid.stretch[axis] for axis in axes],
        mask=None if mask is None or mask.all() else mask,
    )


def covering_grid(mesh: Mesh) -> Grid:
    """A grid on the mesh's box, with a few cells to each of the mesh's."""
    widths = 2 * np.abs(mesh.face_arms[:, 0]).max(axis=0)
    counts = np.ptp(mesh.bounds, axis=1) / widths
    counts *= (4 * mesh.size / counts.prod()) ** (1 / mesh.dimension)
    return Grid(mesh.bounds, np.maximum(counts.round(), 3), mesh.periodic)


def fluxes_of_current(grid: Grid, current: Floats) -> tuple[Floats, ...]:
    """The flux through each face, as the mean of the two cells beside it."""
    fluxes = []
    for axis, count in enumerate(grid.shape):
        mode: Any = "wrap" if grid.periodic[axis] else "clip"
        through = current[..., axis] * grid._face_areas(axis)
        sides = [through.take(np.arange(count + 1) - back, axis, mode=mode) for back in (0, 1)]
        fluxes.append((sides[0] + sides[1]) / 2)
    return tuple(fluxes)


def plane_flux(
    domain: Domain, fluxes: tuple[Floats, ...], axis: int, position: float, contains: RegionTest | None
) -> float:
    """The flux through the part of a plane that `contains` picks."""
    low, high = domain.bounds[axis]
    if domain.periodic[axis]:
        position = low + (position - low) % (high - low)
    if not low <= position <= high:
        raise ModelError(
            f"position is {position:g}; the domain reaches from {low:g} to {high:g} on that axis"
        )
    return domain._plane_flux(fluxes, axis, position, contains)


def stream_function(domain: Domain, fluxes: tuple[Floats, ...]) -> Floats:
    """ψ changes between the two ends of a face by the flux through it."""
    return domain._stream_function(fluxes)
