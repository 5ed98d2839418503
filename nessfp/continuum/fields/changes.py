"""What a solve vouches for as it returns: the arrays that a user can read with no further call."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.domains import Domain
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.fields import norms, readings
from nessfp.continuum.fields.integrals import OpenEnds
from nessfp.continuum.fields.resampling import inside_of
from nessfp.continuum.fields.results import FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.support.arrays import Floats, Integers

_WELL_LEVELS = np.exp(-np.arange(2, 17, 2))  # as shares of the highest peak
_SHALLOWEST_WELL = np.exp(1.5)
_MOST_PROBES = 3_001
_WALL_LAYER = 0.2  # of an automatic box, within which its wall disturbs a passage time


def mixing_rate(domain: Domain, density: Floats, dynamics: Dynamics) -> float:
    """Σ D / width² over the axes: the scale against which an entropy production is small."""
    heaviest = domain.points.reshape(domain.size, -1)[(density * domain.cell_volume).argmax()]
    return float(dynamics.diffusion(heaviest).diagonal() @ norms.spreads(domain, density) ** -2)


def state_quantities(own: FieldState, dynamics: Dynamics) -> list[Quantity[FieldState]]:
    return [
        replace(norms.density(), truncation=readings.cut_mass(own)),
        Quantity("the weight of a well", lambda _: 1.0, distance=_well_change),
        variances(own),
        *([] if own.entropy_production is None else [entropy_production(own, dynamics)]),
    ]


def variances(own: FieldState) -> Quantity[FieldState]:
    return Quantity(
        lambda axis: f"the variance of {own.variables[axis]}", lambda state: state._moments[1].diagonal()
    )


def entropy_production(own: FieldState, dynamics: Dynamics) -> Quantity[FieldState]:
    gross = mixing_rate(own.grid, own.density, dynamics)
    return readings.total(own, "entropy_production", "the entropy production", gross)


def matched_eigenvalues(own: FieldModes, count: int, other: FieldModes) -> np.ndarray:
    """Those of `other` that stand for the first `count` of `own`. Close ones change places between grids."""
    ours, theirs = own.eigenvalues[:count], other.eigenvalues
    if len(theirs) < count:
        return np.full(count, np.nan, dtype=complex)
    if not (ours.imag.any() or theirs[:count].imag.any()):
        return theirs[:count]
    from scipy.optimize import linear_sum_assignment

    return theirs[linear_sum_assignment(np.abs(ours[:, None] - theirs) ** 2)[1]]


def mode_quantities(own: FieldModes, count: int) -> list[Quantity[FieldModes]]:
    """Each rate of decay, and each eigenvalue's size, which holds its frequency."""
    slowest = int(np.argmax(own.eigenvalues != 0))

    def name(entry: int) -> str:
        return "the slowest rate" if entry == slowest else f"eigenvalue {entry}"

    return [
        Quantity(name, lambda other: matched_eigenvalues(own, count, other).real),
        Quantity(name, lambda other: np.abs(matched_eigenvalues(own, count, other))),
    ]


def passage_probes(domain: Domain, open_ends: OpenEnds) -> Floats:
    """The centres of the cells, but for those near a wall that the model lacks."""
    is_kept = inside_of(domain).copy()
    for axis, side in open_ends:
        rows = np.moveaxis(is_kept, axis, 0)[:: 1 - 2 * side]
        rows[: int(_WALL_LAYER * len(rows))] = False
    return domain.points[is_kept]


def passage_quantities(own: ScalarField, open_ends: OpenEnds) -> list[Quantity[ScalarField]]:
    """The mean size of the field, where it is finite."""
    probes = passage_probes(own.grid, open_ends)
    probes = probes[np.linspace(0, len(probes) - 1, min(len(probes), _MOST_PROBES)).astype(int)]
    return [readings.field_at(f"the {own.name}", lambda field: field._at(probes))]


def _well_change(finer: FieldState, coarser: FieldState) -> float:
    """A light well hides in any norm. Wells are the islands that remain above a level of the density."""
    domain = coarser.grid
    families = domain._links()
    if not families:
        return 0.0
    at_centres = coarser.density if coarser._profile is None else readings.density_at(coarser, domain.points)
    densities = np.stack([readings.density_at(finer, domain.points).ravel(), at_centres.ravel()])
    densities[:, ~densities.all(axis=0)] = 0  # two masks or meshes need not cover the same region
    tails, heads = np.hstack([(links.tails, links.heads) for links in families])
    heights = densities.max(axis=0)
    levels = heights.max() * _WELL_LEVELS
    levels = levels[levels > -3 * densities.min()]  # lower islands may be ripples
    # A cell belongs to the island of the peak that it can climb to, so only passes between peaks matter.
    peaks, basins = _basins(heights, tails, heads)
    if np.count_nonzero(heights[peaks] > _SHALLOWEST_WELL * levels.min(initial=np.inf)) < 2:
        return 0.0
    is_pass = basins[tails] != basins[heads]
    tails, heads = tails[is_pass], heads[is_pass]
    passes, masses = np.minimum(heights[tails], heights[heads]), densities * np.ravel(domain.cell_volume)
    # One graph holds a copy of the peaks for each level.
    copies, dry = np.nonzero(passes > levels[:, None])
    ends = basins[[tails[dry], heads[dry]]] + copies * len(peaks)
    bridges = csr_array((passes[dry], tuple(ends)), shape=(len(levels) * len(peaks),) * 2)
    labels = connected_components(bridges, directed=False)[1].reshape(len(levels), -1)
    worst = 0.0
    for level, islands in zip(levels, labels, strict=True):
        wells = np.unique(islands[heights[peaks] > _SHALLOWEST_WELL * level])
        if len(wells) > 1:
            weights = [
                np.bincount(islands[basins], each * (heights > level))[wells] / each.sum() for each in masses
            ]
            worst = max(worst, float(np.ptp(np.log(np.maximum(weights, 1e-300)), axis=0).max()))
    return worst


def _basins(heights: Floats, tails: Integers, heads: Integers) -> tuple[Integers, Integers]:
    """The cells with no higher neighbour, and for each cell the number of one that it can climb to."""
    ranks = np.empty(len(heights), dtype=int)  # so that level ground has no circles
    ranks[np.argsort(heights)] = np.arange(len(heights))
    rises = ranks[heads] > ranks[tails]
    above = np.arange(len(heights))
    above[np.where(rises, tails, heads)] = np.where(rises, heads, tails)
    while not np.array_equal(further := above[above], above):
        above = further
    return np.unique(above, return_inverse=True)
