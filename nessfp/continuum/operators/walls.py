"""Keep oblique stencils at second order beside reflecting walls.

Links that would leave the domain are dropped, and with them some diffusion along the wall. Where no
flux crosses the wall, a gradient u along it implies the gradient −u D_tn / D_nn across it, so a link e
acts as the tangential vector ẽ = e_t − e_n D_tn / D_nn. The wall's cells get back Σ weight |e_n| ẽ ẽᵀ / 2,
and also what a boundary layer costs when links span several rows.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nessfp.continuum.domains import Grid
from nessfp.continuum.domains.links import beside_wall, grid_links, unit_offset
from nessfp.continuum.operators.selling import Weights, decompose
from nessfp.support.arrays import Flags, Floats

_LAYER_ROWS_PER_STEP = 16
_MOST_LAYER_ROWS = 128


def is_oblique(offset: tuple[int, ...]) -> bool:
    return len(offset) - offset.count(0) > 1


def mend_walls(grid: Grid, is_open: Flags | None, weights: Weights, longest: tuple[int, ...]) -> Weights:
    """Weights, one per cell or one for all, with those along the walls replaced."""
    inside = np.ones(grid.shape, dtype=bool) if is_open is None else is_open
    mended = dict(weights)
    for axis in range(grid.dimension):
        cells = np.flatnonzero(beside_wall(grid, inside, axis))
        if not len(cells) or not any(offset[axis] and is_oblique(offset) for offset in weights):
            continue
        local = {offset: values[cells] if len(values) > 1 else values for offset, values in weights.items()}
        along, _ = decompose(
            _wall_tensors(local, axis, grid.shape[axis]), longest[:axis] + longest[axis + 1 :]
        )
        replacements = {(*offset[:axis], 0, *offset[axis:]): values for offset, values in along.items()}
        for offset in {*replacements, *(offset for offset in mended if not offset[axis])}:
            mended[offset] = np.broadcast_to(mended.get(offset, 0.0), grid.size).copy()
            mended[offset][cells] = replacements.get(offset, 0.0)
    return mended


def _wall_tensors(weights: Weights, axis: int, rows: int) -> Floats:
    """The tangential diffusion (cells, d − 1, d − 1) that the cells beside a wall must carry."""
    offsets = np.array(list(weights), dtype=float)
    offsets[offsets[:, axis] < 0] *= -1
    across, along = offsets[:, axis], np.delete(offsets, axis, axis=1)
    table = np.stack(list(weights.values()), axis=1)
    normal = table @ across**2
    slope = (table * across) @ along / np.where(normal > 0, normal, np.inf)[:, None]
    acting = along - across[:, None] * slope[:, None]
    tensors = np.einsum("ce,cej,cek->cjk", table * np.where(across > 0, across / 2, 1), acting, acting)
    layered = np.flatnonzero(table[:, across > 1].any(axis=1))
    depth = int(max(across.max(), min(rows, _LAYER_ROWS_PER_STEP * across.max(), _MOST_LAYER_ROWS)))
    for cells in np.array_split(layered, 1 + len(layered) * depth**2 // 2**21):
        tensors[cells] += _layer_cost(table[cells], across.astype(int), acting[cells], depth)
    return tensors


def _layer_cost(table: Floats, across: np.ndarray, acting: Floats, depth: int) -> Floats:
    """sᵀ L⁻¹ s: the diffusion lost as the first rows relax, for their Laplacian L and imbalance s."""
    row = np.arange(depth)
    laplacian = np.zeros((len(table), depth, depth))
    imbalance = np.zeros((len(table), depth, acting.shape[-1]))
    for number in np.flatnonzero(across):
        step, weight = across[number], table[:, number, None]
        pattern = np.diag(1.0 + (row >= step)) - np.eye(depth, k=step) - np.eye(depth, k=-step)
        laplacian += weight[..., None] * pattern
        imbalance[:, :step] += (weight * acting[:, number])[:, None]
    return imbalance.mT @ np.linalg.solve(laplacian, imbalance)


def join_pockets(grid: Grid, weights: Weights, conductivity: Floats) -> Weights:
    """Link cells across a face wherever oblique links alone leave them cut off from each other.

    `conductivity` (cells or 1, d) is the weight that such a link gets along each axis.
    """
    steps = [unit_offset(axis, grid.dimension) for axis in range(grid.dimension)]
    if all(step in weights and weights[step].all() for step in steps):
        return weights
    families = [
        links
        for offset, values in weights.items()
        for links in grid_links(grid, offset, used=np.broadcast_to(values > 0, grid.size))
    ]
    pocket = np.arange(grid.size)
    if families:
        ends = np.concatenate([(links.tails, links.heads) for links in families], axis=1)
        graph = coo_array((np.ones(ends.shape[1], dtype=bool), tuple(ends)), shape=(grid.size, grid.size))
        _, pocket = connected_components(graph, directed=False)
    joined = dict(weights)
    for axis, step in enumerate(steps):
        for links in grid_links(grid, step) if conductivity[:, axis].any() else ():
            cells = links.tails[pocket[links.tails] != pocket[links.heads]]
            if len(cells):
                joined[step] = np.broadcast_to(weights.get(step, 0.0), grid.size).copy()
                joined[step][cells] = np.broadcast_to(conductivity[:, axis], grid.size)[cells]
    return joined
