"""The entropy production that a marginal shows: ∫ Kᵀ D⁻¹ K / P, of its own P* and irreversible K*."""

import math
from typing import Any, Protocol

import numpy as np

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.interpolation import interpolate
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.noise import solve_diffusion
from nessfp.continuum.fields import norms, readings, views
from nessfp.continuum.fields.judged import Reading
from nessfp.continuum.fields.resampling import inside_of
from nessfp.support.arrays import Floats
from nessfp.support.doubts import unjudged

# Below this share of the peak, a density may be round-off, and K²/P anything.
_FAINT = 1e-13
_LEFT_OF_ZERO = 1e-2  # of the current, where no other cells can tell an error from a result


class NoisyState(readings.CellState, Protocol):
    @property
    def _diffusion(self) -> Floats | None: ...
    @property
    def _odd(self) -> tuple[int, ...]: ...


def diffusion_on(dynamics: Dynamics, domain: Domain) -> Floats:
    """D as a state keeps it: one matrix, or one for each cell."""
    if dynamics.constant_diffusion is not None:
        return dynamics.constant_diffusion
    tensors, is_inside = np.zeros((*domain.shape, domain.dimension, domain.dimension)), inside_of(domain)
    tensors[is_inside] = dynamics.diffusion(domain.points[is_inside])
    return tensors


def marginal_diffusion(state: NoisyState, box: Grid, axes: list[int]) -> Floats | None:
    """The block of D for these axes, averaged over the others."""
    if state._diffusion is None:
        return None
    block = state._diffusion[..., axes, :][..., axes]
    if block.ndim == 2:
        return block
    weights = np.where(state.density > 0, state.density, 0)
    sums = [
        [views.integrated(box, weights * entry, axes) for entry in row]
        for row in np.moveaxis(block, (-2, -1), (0, 1))
    ]
    totals = views.integrated(box, weights, axes)
    return np.moveaxis(sums / np.where(totals > 0, totals, 1), (0, 1), (-2, -1))


def resampled_diffusion(state: NoisyState, grid: Grid) -> Floats | None:
    """D at the cells of another grid. The nearest cell's is taken, since that is sure to be a covariance."""
    if state._diffusion is None or state._diffusion.ndim == 2:
        return state._diffusion
    nearest = state.grid._locate(grid.points.reshape(grid.size, -1))[0]
    return state._diffusion.reshape(-1, grid.dimension, grid.dimension)[nearest.reshape(grid.shape)]


def apparent_entropy_production(ladder: Ladder[Any]) -> float:
    """Infinite if an irreversible current runs where there is no noise."""
    own = ladder.own
    with unjudged():
        spreads, masses = norms.spreads(own.grid, own.density), own.density * own.grid.cell_volume
        relaxation = np.sum(masses * (np.diagonal(own._diffusion, 0, -2, -1) / spreads**2).sum(axis=-1))
        flow = np.sum((np.abs(own.current) / spreads).sum(axis=-1) * own.grid.cell_volume)
        one_way = Quantity[Any](
            "", lambda state: rate_and_one_way(state, spreads)[1], flow * readings.gross_per_net(own)
        )
        if (size := rate_and_one_way(own, spreads)[1]) > one_way.least:
            found = ladder.appraise(one_way)
            is_error = size < _LEFT_OF_ZERO * flow if found is None else abs(found.limit) <= found.limit_error
            if not (is_error or (found and found.is_zero)):
                return math.inf
        rate = Quantity[Any](
            "the apparent entropy production", lambda state: rate_and_one_way(state, spreads)[0], relaxation
        )
    return float(Reading(ladder, rate).taken())


def rate_and_one_way(state: NoisyState, spreads: Floats) -> tuple[float, float]:
    """The entropy production, and the size of the irreversible current that no noise can undo."""
    assert state._diffusion is not None
    is_held = state.density > _FAINT * state.density.max()
    velocity = state.current / np.where(is_held, state.density, np.nan)[..., None]
    if state._odd:
        velocity = _irreversible(state, velocity, is_held)
    is_held &= np.isfinite(velocity).all(axis=-1)
    tensors = state._diffusion[None] if state._diffusion.ndim == 2 else state._diffusion[is_held]
    force, unbalanced, _ = solve_diffusion(tensors, velocity[is_held])
    masses = (state.density * state.grid.cell_volume)[is_held]
    return masses @ np.vecdot(force, velocity[is_held]), masses @ (np.abs(unbalanced) / spreads).sum(axis=-1)


def _irreversible(state: NoisyState, velocity: Floats, is_held: np.ndarray) -> Floats:
    """(v(x) + ε v(εx))/2 + D ∇ ln(P(εx)/P(x))/2, which is b_irr − D ∇ln P for the mean drift b."""
    grid = state.grid
    assert isinstance(grid, Grid) and state._diffusion is not None
    parity = np.where(np.isin(range(grid.dimension), state._odd), -1.0, 1.0)
    logarithm = np.log(np.where(is_held, state.density, np.nan))
    mirrored, asymmetry = (
        interpolate(grid, field, grid.points * parity, np.nan) for field in (velocity, logarithm)
    )
    slopes = [np.gradient(asymmetry - logarithm, places, axis=axis) for axis, places in enumerate(grid.axes)]
    return (velocity + parity * mirrored + np.einsum("...jk,k...->...j", state._diffusion, slopes)) / 2
