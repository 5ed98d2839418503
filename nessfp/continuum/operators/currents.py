"""The current K, from the operator's own fluxes."""

from itertools import combinations

import numpy as np

from nessfp.continuum.domains import Grid, Mesh
from nessfp.continuum.domains.interpolation import mesh_gradients
from nessfp.continuum.operators.coefficients import Coefficients, fitted_rates
from nessfp.continuum.operators.links import Links, grid_links, staircase, unit_offset
from nessfp.continuum.operators.operator import Jumps, Operator
from nessfp.continuum.operators.walls import is_oblique
from nessfp.support.arrays import Floats

Fluxes = list[tuple[Jumps, Floats]]
_LAYER_ROWS_PER_STEP = 6


def face_fluxes(operator: Operator, fluxes: Fluxes) -> tuple[Floats, ...]:
    """The probability per unit time through each face: one array per axis of a grid, or one for a mesh."""
    domain = operator.domain
    if isinstance(domain, Grid):
        return _grid_face_fluxes(domain, fluxes)
    through = np.zeros(len(domain.face_cells))
    for jumps, flux in fluxes:
        through[jumps.links.faces] = jumps.links.direction * flux
    return (through,)


def _grid_face_fluxes(grid: Grid, fluxes: Fluxes) -> tuple[Floats, ...]:
    """An oblique link's flux is led through the faces beside it, which conserves it cell by cell."""
    margin = max((max(map(abs, jumps.links.offset)) for jumps, _ in fluxes if jumps.links.is_cut), default=0)
    margins = [0 if wraps else margin for wraps in grid.periodic]
    axes = range(grid.dimension)
    upper = np.zeros([grid.dimension] + [grid.shape[axis] + 2 * margins[axis] for axis in axes])
    for jumps, flux in fluxes:
        placed = np.zeros(grid.shape)
        placed.reshape(-1)[jumps.links.tails] = flux
        if margin:
            placed = np.pad(placed, [(width, width) for width in margins])
        if jumps.links.offset in [unit_offset(axis, grid.dimension) for axis in axes]:
            upper[jumps.links.offset.index(1)] += placed
            continue
        for start, axis, sign in staircase(jumps.links.offset):
            below = [start[other] - (other == axis and sign < 0) for other in axes]
            upper[axis] += sign / 2 * np.roll(placed, below, axes)
    faces = []
    for axis in axes:
        inner = [slice(margins[other], margins[other] + grid.shape[other]) for other in axes]
        inner[axis] = slice(None)
        # The first face is the upper one of the cell before, or of the last cell if there is no margin.
        rows = margins[axis] + np.arange(-1, grid.shape[axis])
        faces.append(upper[axis][tuple(inner)].take(rows, axis=axis))
    return tuple(faces)


def cell_currents(
    operator: Operator, coefficients: Coefficients, faces: tuple[Floats, ...], density: Floats
) -> Floats:
    """K at the cell centres, of shape (cells, d), for a flat `density`."""
    domain = operator.domain
    if isinstance(domain, Mesh):
        current = _mesh_currents(domain, faces[0])
    else:
        current = np.empty((domain.size, domain.dimension))
        for axis, through in enumerate(faces):
            before = (slice(None),) * axis
            total = through[(*before, slice(1, None))] + through[(*before, slice(-1))]
            np.multiply(total.ravel(), domain.spacing[axis] / 2 / domain.cell_volume, out=current[:, axis])
        if operator.absorbers is None:
            _mend_wall_currents(domain, operator, coefficients, density, current)
    if operator.absorbers is not None:
        current[~operator.absorbers.is_free] = 0
    return current


def _mesh_currents(mesh: Mesh, through: Floats) -> Floats:
    """Σ flux × arm / volume is K if K is uniform. What the gradient of K adds to it is taken off again."""
    cells = mesh.face_cells.ravel() % (mesh.size + 1)  # the outside goes last

    def moment(fluxes: Floats) -> Floats:
        parts = np.moveaxis(mesh.face_arms * (fluxes * (1, -1))[..., None], 2, 0)
        sums = [np.bincount(cells, part.ravel(), mesh.size + 1)[:-1] for part in parts]
        return np.stack(sums, axis=1) / mesh.cell_volume[:, None]

    current = moment(through[:, None])
    gradients = mesh_gradients(mesh, current, np.arange(mesh.size))[mesh.face_cells]
    return current - moment(np.einsum("fsj,fsjk,fk->fs", mesh.face_arms, gradients, mesh.face_areas))


def _mend_wall_currents(
    grid: Grid, operator: Operator, coefficients: Coefficients, density: Floats, current: Floats
) -> None:
    """Beside a wall, oblique links carry the right total along it, but in the wrong rows.

    There K_t = (D_tt − D_tn D_nt / D_nn) u_t + K_n D_tn / D_nn, with u = D⁻¹ K from the density.
    """
    oblique = [jumps.links.offset for jumps in operator.jumps if is_oblique(jumps.links.offset)]
    if not oblique:
        return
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
            gradient[:, axis] = _fitted_gradient(links, coefficients, density)[cells] / grid.spacing[axis]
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


def _extrapolate_to_corners(grid: Grid, current: Floats, is_coupled: np.ndarray) -> None:
    """Where two walls meet, K_n of one is K_t of the other, so neither can be had from the fluxes."""
    walls = [axis for axis in np.flatnonzero(is_coupled) if not grid.periodic[axis] and grid.shape[axis] > 3]
    for axes in combinations(walls, 2):
        rows = np.moveaxis(current, axes, (0, 1))
        for along in (rows, rows[::-1]):
            along[0, [0, -1]] = 2 * along[1, [0, -1]] - along[2, [0, -1]]


def _fitted_gradient(links: Links, coefficients: Coefficients, density: Floats) -> Floats:
    """span · u in each cell, as the mean over its links."""
    forward, backward = fitted_rates(np.ones(1), coefficients.peclet(links))
    values = forward * density[links.tails] - backward * density[links.heads]
    ends = np.concatenate([links.tails, links.heads])
    counts = np.bincount(ends, minlength=len(density))
    return np.bincount(ends, np.tile(values, 2), len(density)) / np.maximum(counts, 1)
