"""The chain route: exponentially fitted jumps along the offsets that make up the diffusion tensor."""

import numpy as np

from nessfp.continuum.domains import Grid
from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.domains.links import Links, grid_links, open_cells, unit_offset
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.fitted import fitted_jumps, refitted
from nessfp.continuum.operators.operator import Jumps, Operator
from nessfp.continuum.operators.selling import Weights, decompose, within_reach
from nessfp.continuum.operators.transport.bounces import bounce_notes, bounces
from nessfp.continuum.operators.transport.flows import Flows
from nessfp.continuum.operators.transport.routes import UPWIND_NOTE, balanced_chain
from nessfp.continuum.operators.walls import is_oblique, join_pockets, mend_walls
from nessfp.support.doubts import Doubt
from nessfp.support.memory import require_memory

_BYTES_PER_LINK = 150
_WEAKENED = Doubt(
    "the noise",
    cure="use method='fipy', on cells at most a million times longer than wide",
    cause="the chain weakens the correlation of the noise in stretched cells that are far longer than wide",
)


def chain_operator(coefficients: Coefficients, absorbers: Absorbers | None, odd: tuple[int, ...]) -> Operator:
    """A generator with non-negative rates, for any noise that is definite on its noisy axes."""
    grid = coefficients.domain
    assert isinstance(grid, Grid)
    weights, doubts = _stencil(grid, coefficients, absorbers)
    require_memory(
        _BYTES_PER_LINK * grid.size * len(weights),
        f"the chain on a grid of shape {grid.shape}",
        "use fewer cells",
    )
    flows = None if coefficients.is_definite else Flows(coefficients, absorbers, odd)
    if flows is not None and flows.reference is not None:
        return balanced_chain(flows, weights, doubts)
    jumps = [
        fitted_jumps(coefficients, links, values)
        for offset, values in sorted(weights.items(), reverse=True)
        for links in grid_links(grid, offset, absorbers, None if values.all() else values > 0)
    ]
    jumps = refitted(coefficients, jumps)
    upwind = [
        moves
        for axis in np.flatnonzero(coefficients.is_silent.any(axis=0)).tolist()
        for links in grid_links(grid, unit_offset(axis, grid.dimension), absorbers)
        if (moves := _upwind_jumps(coefficients, links, axis)).forward.any() or moves.backward.any()
    ]
    upwind += [crossing.jumps() for crossing in bounces(flows)] if flows else []
    return Operator(
        grid,
        "chain",
        jumps + upwind,
        absorbers,
        is_fitted=not upwind,
        order=1 if upwind or doubts else 2,
        notes=(UPWIND_NOTE, *bounce_notes(flows)) if flows and upwind else (),
        doubts=doubts,
    )


def _stencil(
    grid: Grid, coefficients: Coefficients, absorbers: Absorbers | None
) -> tuple[Weights, tuple[Doubt, ...]]:
    tensors = coefficients.diffusion / grid.spacing / grid.spacing[:, None]
    longest = tuple(max(1, count // 2) for count in grid.shape)
    doubts: tuple[Doubt, ...] = ()
    if coefficients.is_stretched and coefficients.has_cross_terms:
        tensors, is_weakened = within_reach(tensors, min(grid.shape))
        doubts = (_WEAKENED,) if is_weakened else ()
    weights, added = decompose(tensors, longest)
    if any(map(is_oblique, weights)):
        inverse = np.diagonal(coefficients.inverse_diffusion, axis1=1, axis2=2) * grid.spacing**2
        weights = join_pockets(
            grid,
            mend_walls(grid, open_cells(grid, absorbers), weights, longest),
            1 / np.where(inverse > 0, inverse, np.inf),
        )
    if not added:
        return weights, doubts
    cause = (
        f"the noise is too nearly singular for jumps that fit on this grid, so {added:.1g} of its trace was "
        "added along each axis"
    )
    cure = "use more cells, cells shaped like the noise, or method='fipy'"
    return weights, (*doubts, Doubt("the noise", added, cure, cause))


def _upwind_jumps(coefficients: Coefficients, links: Links, axis: int) -> Jumps:
    is_silent = np.broadcast_to(coefficients.is_silent[:, axis], coefficients.domain.size)
    speed = coefficients.face_drift(links)[:, axis] / links.span[axis] * (links.mean(is_silent * 1.0) == 1)
    return Jumps(links, np.maximum(speed, 0), np.maximum(-speed, 0), np.zeros(len(speed)))
