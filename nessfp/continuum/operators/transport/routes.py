"""The operators of both routes, from the same flows."""

import numpy as np
from scipy.sparse import csr_array

from nessfp.continuum.domains.links import grid_links, unit_offset
from nessfp.continuum.fipy_assembly import assemble, grid_patches
from nessfp.continuum.operators.faces import Faces
from nessfp.continuum.operators.operator import Jumps, Operator
from nessfp.continuum.operators.selling import Weights
from nessfp.continuum.operators.transport.bounces import bounce_notes, bounces
from nessfp.continuum.operators.transport.flows import Crossing, Flows, bounded_exp
from nessfp.continuum.operators.transport.stencils import stencil_correction
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt

UPWIND_NOTE = "first order: where an axis has no noise, the chain moves upwind, which adds diffusion"
SIGNED_NOTE = "{}, so fluxes reach over several cells, and small negative densities can occur"


def balanced_chain(flows: Flows, weights: Weights, doubts: tuple[Doubt, ...]) -> Operator:
    """Positive rates that keep the reference. `weights` is the diffusion along each offset."""
    grid = flows.grid
    axial = [unit_offset(axis, grid.dimension) for axis in range(grid.dimension)]
    crossings = [
        flows.crossing(links, values)
        for offset, values in sorted((dict.fromkeys(axial, np.zeros(1)) | weights).items(), reverse=True)
        for links in grid_links(grid, offset, flows.absorbers)
    ]
    jumps = [crossing.jumps() for crossing in crossings + bounces(flows)]
    notes = (UPWIND_NOTE, *bounce_notes(flows))
    return Operator(
        grid, "chain", jumps, flows.absorbers, is_fitted=False, order=1, notes=notes, doubts=doubts
    )


def transport_operator(flows: Flows) -> Operator:
    """FiPy's exponential fluxes of u, which form a chain, and their correction to high order."""
    coefficients, grid = flows.coefficients, flows.grid
    crossings = [
        flows.crossing(
            links, coefficients.diffusion @ links.span @ links.span / (links.span @ links.span) ** 2
        )
        for links in flows.families
    ]
    at_walls = bounces(flows)
    correction = stencil_correction(flows, crossings + at_walls)
    if coefficients.has_cross_terms:
        cross = _cross_fluxes(flows, crossings)
        cross.resize(correction.shape)
        correction = correction + cross
    jumps = _assembled_jumps(flows, crossings) + [crossing.jumps() for crossing in at_walls]
    reason = "the currents are fast" if coefficients.is_definite else "the noise is singular"
    notes = (SIGNED_NOTE.format(reason), *bounce_notes(flows))
    return Operator(grid, "fipy", jumps, flows.absorbers, correction=correction, is_fitted=False, notes=notes)


def log_reference(operator: Operator) -> Floats | None:
    """ln ρ in each cell, summed along the axes from one corner. None for plain fluxes, and for masks."""
    grid = operator.domain
    steps = np.full((grid.dimension, grid.size), np.nan)
    for jumps in operator.jumps:
        links = jumps.links
        if np.abs(links.offset).sum() == 1 and not (links.is_bounce or links.is_cut):
            steps[links.offset.index(1), links.tails] = jumps.peclet
    logarithm = np.zeros(grid.shape)
    for axis, along in enumerate(steps.reshape(-1, *grid.shape)):
        along = along[(slice(None),) * axis + (slice(-1),) + (slice(1),) * (grid.dimension - axis - 1)]
        logarithm += np.insert(np.cumsum(along, axis=axis), 0, 0, axis=axis)
    return logarithm.ravel() if np.isfinite(logarithm).all() and logarithm.any() else None


def _assembled_jumps(flows: Flows, crossings: list[Crossing]) -> list[Jumps]:
    """FiPy takes the whole links that noise crosses. The others are upwind, or end within a cell."""
    chosen = [~each.is_silent & (not each.links.is_cut) for each in crossings]
    conductance = np.concatenate([each.conductance for each in crossings])[np.concatenate(chosen)]
    flow = np.concatenate([each.flow for each in crossings])[np.concatenate(chosen)]
    # Each flux needs only its own two cells, so one line of FiPy's holds the faces of any dimension.
    line = grid_patches((len(flow) + 1,), (False,))
    rates = assemble(line, np.arange(len(flow)), conductance, flow, central=False)
    # FiPy finds the rate against the flow by cancellation, so restore it from its partner.
    lesser = np.maximum(*rates) * bounded_exp(-np.abs(flow) / conductance)
    jumps = []
    for crossing, is_chosen, part in zip(
        crossings, chosen, np.split(lesser, np.cumsum([each.sum() for each in chosen])[:-1]), strict=True
    ):
        against = crossing.against()
        against[is_chosen] = part
        jumps.append(crossing.jumps(against))
    return jumps


def _cross_fluxes(flows: Flows, crossings: list[Crossing]) -> csr_array:
    """The cross terms of the noise, from the differences of u round each face."""
    faces = Faces(flows.coefficients, flows.families)
    geometry = faces.geometry
    at_tails = np.concatenate([bounded_exp(-each.behind) for each in crossings])
    at_heads = np.concatenate([bounded_exp(-each.ahead) for each in crossings])
    differences = geometry.ends(at_tails / geometry.reach, -at_heads)
    return csr_array(geometry.face_products(faces.remainder) @ differences / flows.grid.cell_volume)
