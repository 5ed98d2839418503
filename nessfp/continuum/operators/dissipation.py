"""The density of entropy production, Kᵀ D⁻¹ K / P, as a sum of terms that cannot be negative."""

import numpy as np

from nessfp.continuum.operators.coefficients import Coefficients, solve_diffusion
from nessfp.continuum.operators.currents import Fluxes
from nessfp.continuum.operators.fitted import unit_jumps
from nessfp.continuum.operators.vectors import LinkGeometry
from nessfp.support.arrays import Floats

_NEGLIGIBLE = 1e-9


def _log_density(density: Floats) -> Floats:
    """Relative to the peak, and finite in cells that hold nothing."""
    return np.log(np.maximum(density / density.max(), 1e-305))


def dissipation_of_jumps(fluxes: Fluxes, density: Floats, volumes: Floats | float) -> Floats:
    """Schnakenberg's flux × affinity for each fitted link, shared between its two cells."""
    logarithm = _log_density(density)
    total = np.zeros(len(density))
    for jumps, flux in fluxes:
        links = jumps.links
        terms = logarithm[links.tails]
        terms -= logarithm[links.heads]
        terms += jumps.peclet
        terms *= flux
        np.abs(terms, out=terms)  # the two factors share their sign, unless both are round-off
        if density.min() < 0:  # polynomials in time can dip below zero, where there is nothing to count
            terms[np.minimum(density[links.tails], density[links.heads]) <= 0] = 0
        if jumps.spread is not None:
            masses = density * volumes
            terms += jumps.spread * (jumps.forward * masses[links.tails] - flux / 2)
        np.add.at(total, links.tails, terms)
        np.add.at(total, links.heads, terms)
    total /= 2 * volumes
    return total


def dissipation_of_field(irreversible: Coefficients, density: Floats) -> Floats:
    """P vᵀ D v with v = D⁻¹ b̃ − ∇ln P, for operators whose links are not pairs of jumps."""
    if not irreversible.domain._links():
        return np.zeros(len(density))
    force = field_forces(irreversible, density)[1]
    power = np.vecdot(force, np.einsum("...jk,...k->...j", irreversible.diffusion, force))
    return np.where((density > 0) & (power > 0), density * power, 0.0)


def field_forces(irreversible: Coefficients, density: Floats) -> tuple[LinkGeometry, Floats]:
    """That v in each cell, and the links from which it is fitted."""
    families = irreversible.domain._links()
    geometry = LinkGeometry(families, len(density))
    logarithm = _log_density(density)
    affinity = np.concatenate([unit_jumps(irreversible, links).peclet for links in families])
    affinity += logarithm[geometry.tails] - logarithm[geometry.heads]
    # Where a scheme has left no positive density, there is no logarithm and nothing to count.
    affinity[np.minimum(density[geometry.tails], density[geometry.heads]) <= 0] = 0
    return geometry, np.stack([fit @ affinity for fit in geometry.fits], axis=1) / geometry.scale


def why_undefined(irreversible: Coefficients, whole: Coefficients) -> str | None:
    """Why reversed paths are impossible, if they are."""
    parity, points, tensors = irreversible.parity, whole.samples, whole.diffusion
    if parity is not None:
        reflected = tensors if len(tensors) == 1 else whole.dynamics.diffusion(parity * points)
        if reason := why_noise_is_not_even(tensors, reflected, parity):
            return reason
    if whole.is_definite:
        return None
    return why_drift_is_one_way(
        tensors, irreversible.drift(points), whole.drift(points), whole.dynamics.variables
    )


def why_noise_is_not_even(tensors: Floats, reflected: Floats, parity: Floats) -> str | None:
    """From D at some points, and at their mirror images."""
    spreads = np.sqrt(np.diagonal(tensors, axis1=1, axis2=2).max(axis=0))
    if np.any(
        np.abs(reflected * np.outer(parity, parity) - tensors) > _NEGLIGIBLE * np.outer(spreads, spreads)
    ):
        return "entropy production is undefined: the noise changes when the odd variables are reversed"
    return None


def why_drift_is_one_way(
    tensors: Floats, irreversible: Floats, whole: Floats, names: tuple[str, ...]
) -> str | None:
    """From D, the irreversible drift and the whole drift at some points."""
    unbalanced = solve_diffusion(tensors, irreversible)[1]
    is_one_way = (np.abs(unbalanced) > _NEGLIGIBLE * np.abs(whole).max(axis=0)).any(axis=0)
    if not is_one_way.any():
        return None
    name = names[int(is_one_way.argmax())]
    return (
        f"entropy production is undefined: {name} has a drift that no noise can undo, so reversed paths "
        "never occur; if that drift is a velocity, mark it with odd="
    )
