"""The current K, from the operator's own fluxes."""

from itertools import combinations

import numpy as np

from nessfp.continuum.domains import Domain
from nessfp.continuum.domains.links import Links, grid_links, unit_offset
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.fitted import unit_jumps
from nessfp.continuum.operators.operator import Jumps, Operator
from nessfp.continuum.operators.walls import is_oblique
from nessfp.support.arrays import Floats

Fluxes = list[tuple[Jumps, Floats]]
_LAYER_ROWS_PER_STEP = 6


def face_fluxes(operator: Operator, fluxes: Fluxes) -> tuple[Floats, ...]:
    """The probability per unit time through each face: one array per axis of a grid, or one for a mesh."""
    return operator.domain._face_fluxes([(jumps.links, flux) for jumps, flux in fluxes])


def cell_currents(
    operator: Operator, coefficients: Coefficients, faces: tuple[Floats, ...], density: Floats
) -> Floats:
    """K at the cell centres, of shape (cells, d), for a flat `density`."""
    domain = operator.domain
    current = domain._currents(faces)
    if operator.absorbers is None:
        _mend_wall_currents(operator, coefficients, density, current)
    else:
        current[~operator.absorbers.is_free] = 0
    return current


def _mend_wall_currents(
    operator: Operator, coefficients: Coefficients, density: Floats, current: Floats
) -> None:
    """Beside a wall, oblique links carry the right total along it, but in the wrong rows.

    There K_t = (D_tt − D_tn D_nt / D_nn) u_t + K_n D_tn / D_nn, with u = D⁻¹ K from the density.
    """
    oblique = [jumps.links.offset for jumps in operator.jumps if is_oblique(jumps.links.offset)]
    if not oblique:
        return
    grid = operator.domain
    nearest, distance = np.full(grid.shape, -1), np.full(grid.shape, np.inf)
    for axis, (step, rows) in enumerate(zip(np.abs(oblique).max(axis=0), grid.shape, strict=True)):
        if step and not grid.periodic[axis]:
            depth = 1 if step == 1 else min(_LAYER_ROWS_PER_STEP * step, rows // 4)
            row = np.minimum(np.arange(rows), np.arange(rows)[::-1])
            row = row.reshape((rows,) + (1,) * (grid.dimension - axis - 1))
            is_nearer = (row < depth) & (row < distance)
            nearest[is_nearer], distance = axis, np.where(is_nearer, row, distance)
    is_layer = (nearest >= 0 if grid.mask is None else (nearest >= 0) & grid.mask).ravel()
    cells = np.flatnonzero(is_layer)
    if not len(cells):
        return
    gradient = np.zeros((len(cells), grid.dimension))
    for axis in range(grid.dimension):
        for links in grid_links(grid, unit_offset(axis, grid.dimension), used=is_layer):
            gradient[:, axis] = _fitted_gradient(links, coefficients, density)[cells] / grid._widths[axis]
    tensors = np.broadcast_to(coefficients.diffusion, (grid.size, grid.dimension, grid.dimension))[cells]
    each, normal = np.arange(len(cells)), nearest.flat[cells]
    across = tensors[each, normal]
    slope = across / np.where(across[each, normal] > 0, across[each, normal], np.inf)[:, None]
    free_flow = np.einsum("cjk,ck->cj", tensors, gradient)
    mended = free_flow + slope * (current[cells, normal] - free_flow[each, normal])[:, None]
    is_noisy = np.diagonal(tensors, axis1=1, axis2=2) > 0
    current[cells] = np.where(is_noisy, mended, current[cells])
    if grid.mask is None:
        _extrapolate_to_corners(grid, current.reshape(*grid.shape, -1), np.any(oblique, axis=0))


def _extrapolate_to_corners(grid: Domain, current: Floats, is_coupled: np.ndarray) -> None:
    """Where two walls meet, K_n of one is K_t of the other, so neither can be had from the fluxes."""
    walls = [axis for axis in np.flatnonzero(is_coupled) if not grid.periodic[axis] and grid.shape[axis] > 3]
    for axes in combinations(walls, 2):
        rows = np.moveaxis(current, axes, (0, 1))
        for along in (rows, rows[::-1]):
            along[0, [0, -1]] = 2 * along[1, [0, -1]] - along[2, [0, -1]]


def _fitted_gradient(links: Links, coefficients: Coefficients, density: Floats) -> Floats:
    """span · u in each cell, as the mean over its links."""
    jumps = unit_jumps(coefficients, links)
    values = jumps.forward * density[links.tails] - jumps.backward * density[links.heads]
    ends = np.concatenate([links.tails, links.heads])
    counts = np.bincount(ends, minlength=len(density))
    return np.bincount(ends, np.tile(values, 2), len(density)) / np.maximum(counts, 1)
