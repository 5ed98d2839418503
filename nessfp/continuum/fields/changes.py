"""How much a result changes from a finer domain to a coarser one, relative to its size."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from nessfp.continuum.domains import Domain
from nessfp.continuum.domains.interpolation import interpolate
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.support.arrays import Floats

_WELL_LEVELS = np.exp(-np.arange(2, 17, 2))  # as shares of the highest peak
_SHALLOWEST_WELL = np.exp(1.5)


def state_changes(finer: FieldState, coarser: FieldState, least_dissipation: float) -> dict[str, float]:
    """An entropy production below `least_dissipation` counts as zero, which has no relative error."""
    domain = coarser.grid
    densities = np.stack([finer.density_at(domain.points).ravel(), coarser.density.ravel()])
    densities[:, ~densities.all(axis=0)] = 0  # two masks or meshes need not cover the same region
    densities /= (densities * domain.cell_volume).sum(axis=1, keepdims=True)
    changes = {
        "the density": float((np.abs(densities[0] - densities[1]) * domain.cell_volume).sum()),
        "the weight of a well": _well_change(domain, densities),
        "a variance": _relative(*(each.covariance.diagonal() for each in (finer, coarser))),
    }
    if (finer.entropy_production or 0) > least_dissipation and coarser.entropy_production is not None:
        changes["the entropy production"] = _relative(finer.entropy_production, coarser.entropy_production)
    return changes


def evolution_changes(finer: FieldEvolution, coarser: FieldEvolution) -> dict[str, float]:
    """The change in the density at the last time, as a share of the starting mass."""
    if not finer.times.any():
        return {}
    last = np.unravel_index(finer.times.argmax(), finer.times.shape)
    change = interpolate(finer.grid, finer.density[last], coarser.grid.points, np.nan) - coarser.density[last]
    name = f"the density at t = {finer.times[last]:g}"
    return {name: float(np.nansum(np.abs(change) * coarser.grid.cell_volume))}


def mode_changes(finer: FieldModes, coarser: FieldModes, first_decaying: int) -> dict[str, float]:
    """The change in the slowest rate of decay."""
    rates = (-each.eigenvalues.real[first_decaying : first_decaying + 1] for each in (finer, coarser))
    return {"the slowest rate": _relative(*rates)}


def field_changes(finer: ScalarField, coarser: ScalarField) -> dict[str, float]:
    """The change in L1, over the cells where both fields are finite."""
    values = np.stack([finer.at(coarser.grid.points), coarser.values])
    ours, theirs = (values * coarser.grid.cell_volume)[:, np.isfinite(values).all(axis=0)]
    size = min(np.abs(ours).sum(), np.abs(theirs).sum())
    return {f"the {finer.name}": float(np.abs(ours - theirs).sum() / size)} if size else {}


def _relative(ours: Floats | float | None, theirs: Floats | float) -> float:
    pair = np.abs(np.array([ours, theirs], dtype=float))
    return float(np.abs(np.diff(np.log(np.maximum(pair, 1e-300)), axis=0)).max(initial=0))


def _well_change(domain: Domain, densities: Floats) -> float:
    """A light well hides in any norm. Wells are the islands that remain above a level of the density."""
    families = domain._links()
    if not families:
        return 0.0
    tails, heads = np.hstack([(links.tails, links.heads) for links in families])
    heights = densities.max(axis=0)
    passes = np.minimum(heights[tails], heights[heads])
    levels = heights.max() * _WELL_LEVELS
    worst = 0.0
    for level in levels[levels > -3 * densities.min()]:  # lower islands may be ripples
        is_dry = passes > level
        bridges = csr_array((passes[is_dry], (tails[is_dry], heads[is_dry])), shape=(domain.size,) * 2)
        islands = connected_components(bridges, directed=False)[1]
        wells = np.unique(islands[heights > _SHALLOWEST_WELL * level])
        if len(wells) > 1:
            weights = (np.bincount(islands, each * domain.cell_volume)[wells] for each in densities)
            worst = max(worst, _relative(*weights))
    return worst
