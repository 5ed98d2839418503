"""Judge whether a domain resolves a density."""

import math

import numpy as np

from nessfp.continuum.domains import Domain
from nessfp.continuum.operators.coefficients import LARGEST_PECLET
from nessfp.continuum.operators.operator import Operator
from nessfp.solvers.classes import closed_classes
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt, unresolved

_COARSEST = 0.97  # a Gaussian on cells as wide as its standard deviation
_CLIFF = (1 - math.exp(-2)) ** 2  # the density falls by e⁴ along one link
_MOST_MASS_ON_CLIFFS = 0.02
_MOST_SMEARING = 1.0
_MOST_UNCHECKED_SMEARING = 0.2  # where no second grid can tell what it does
_MOST_NEGATIVE_MASS = 1e-3


def resolution(operator: Operator, masses: Floats) -> tuple[float, Doubt | None]:
    """The length of a link over the width of the density, and what is wrong if that is too coarse.

    It is 2 √Σ(√P − √P′)² over the links of the worst direction, which is h/σ for a Gaussian.
    """
    domain = operator.domain
    roots = np.sqrt(np.maximum(masses, 0))
    volumes = np.broadcast_to(domain.cell_volume, domain.size)
    is_sharp = None if operator.profile is None else operator.profile.is_sharp
    worst = cliffs = 0.0
    for links in (jumps.links for jumps in operator.jumps if not jumps.links.is_cut):
        at_tails, at_heads, directions = roots[links.tails], roots[links.heads], 1
        if not links.offset:  # the links of a mesh join unequal cells, in every direction
            at_heads *= np.sqrt(volumes[links.tails] / volumes[links.heads])
            directions = domain.dimension
        steps = at_tails - at_heads
        steps *= steps
        if is_sharp is not None:
            steps[is_sharp[links.tails] | is_sharp[links.heads]] = 0  # jumps and singular walls are resolved
        total = float(steps.sum()) / directions
        worst = max(worst, total)
        if total > _CLIFF * _MOST_MASS_ON_CLIFFS:
            higher = np.maximum(at_tails, at_heads) ** 2
            cliffs = max(cliffs, higher[steps > _CLIFF * higher].sum() / directions)
    ratio = 2 * math.sqrt(worst)
    if ratio > _COARSEST or cliffs > _MOST_MASS_ON_CLIFFS:
        return ratio, unresolved("the density", because="it changes sharply from one cell to the next")
    if (negative := negative_mass(masses)) > _MOST_NEGATIVE_MASS:
        return ratio, unresolved(
            "the density", because=f"it has ripples, with a negative mass of {negative:.2g}"
        )
    return ratio, None


def negative_mass(masses: Floats) -> float:
    return 0.0 if masses.min() >= 0 else float(-masses[masses < 0].sum())


def smearing(operator: Operator, density: Floats, entropy_production: float) -> Doubt | None:
    """A fast current spreads a density by diffusion of the scheme's own, and so can make it look resolved.

    A fitted link with the affinity A diffuses (A/2) coth(A/2) times too much. That matters as far as the
    density varies along the link. In one dimension, there is no other direction to be misled about.
    """
    whole = [jumps for jumps in operator.jumps if not jumps.links.is_cut]
    if not operator.is_fitted or operator.domain.dimension == 1 or not whole:
        return None
    masses = density * operator.domain.cell_volume
    if entropy_production < 0.01 * sum(jumps.backward @ masses[jumps.links.heads] for jumps in whole):
        return None
    roots = np.sqrt(np.maximum(density / density.max(), 1e-300))
    physical = excess = 0.0
    for jumps in whole:
        at_tails, at_heads = roots[jumps.links.tails], roots[jumps.links.heads]
        size = np.abs(jumps.peclet) + 1e-300
        weight = np.maximum(jumps.forward, jumps.backward) * -np.expm1(-size) / size
        weight *= np.where(np.abs(at_tails - at_heads) > 1e-6, at_tails - at_heads, 0) ** 2
        half = np.abs(jumps.peclet / 2 + np.log(at_tails / at_heads)) + 1e-300
        physical += weight.sum()
        excess += weight @ (half / np.tanh(half) - 1)
    if excess <= (_MOST_SMEARING if operator.domain.is_scalable else _MOST_UNCHECKED_SMEARING) * physical:
        return None
    return unresolved("the density", because=f"fast currents add {excess / physical:.0%} to the diffusion")


def cliff_between_wells(operator: Operator) -> Doubt | None:
    """Rates are capped on the steepest links, which matters only if wells lie on both sides of them."""
    rates = operator.rates.tocoo()
    is_capped = rates.data < 2 * math.exp(-LARGEST_PECLET) * operator.rates[rates.col, rates.row]
    uncapped = operator.rates.copy()
    uncapped.data[is_capped] = 0
    uncapped.eliminate_zeros()
    if len(closed_classes(uncapped)) == 1:
        return None
    return unresolved(
        "a barrier between wells", because=f"it rises by over {LARGEST_PECLET:g} D within one cell"
    )


def wall_mass(domain: Domain, masses: Floats) -> float:
    """The mass in the cells beside a wall or the edge of a mask."""
    return float(np.abs(masses[domain._beside_walls()]).sum())
