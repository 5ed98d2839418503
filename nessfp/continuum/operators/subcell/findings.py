"""What the insides of the cells mean for an operator as a whole."""

from dataclasses import replace

import numpy as np

from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.operator import Operator
from nessfp.continuum.operators.subcell.roughness import Roughness
from nessfp.errors import ModelError
from nessfp.support.doubts import Doubt, unresolved

_BESIDE = 1e-6  # of a cell


def with_findings(operator: Operator, coefficients: Coefficients) -> Operator:
    """The operator, with the profile within its cells and with doubts about what the cells cannot hold."""
    roughness, doubts = coefficients.roughness, _missed_regions(operator, coefficients)
    if roughness is None or not operator.jumps:
        return replace(operator, doubts=operator.doubts + doubts) if doubts else operator
    doubts += _turning_noise(roughness)
    is_refitted = any(jumps.spread is not None for jumps in operator.jumps)
    profile = coefficients.cells.profile if is_refitted and operator.jumps[0].links.offset else None
    return replace(operator, profile=profile, doubts=operator.doubts + doubts)


def _missed_regions(operator: Operator, coefficients: Coefficients) -> tuple[Doubt, ...]:
    absorbers = operator.absorbers
    if absorbers is None:
        return ()
    is_met = np.zeros(operator.domain.size, dtype=bool)
    for links in (jumps.links for jumps in operator.jumps if jumps.links.is_cut):
        is_met[links.tails] = True
    if not len(missed := absorbers.missed(is_met)):
        return ()
    place = coefficients.dynamics.scope.place(coefficients.points[missed[0]])
    return (unresolved("an absorbing region", because=f"its part near {place} is smaller than a cell"),)


def _turning_noise(roughness: Roughness) -> tuple[Doubt, ...]:
    """Correlated noise may jump in size, but a jump in its shape drives a current along the interface."""
    places = np.concatenate(roughness.places)
    if roughness.is_diagonal or not roughness.noise_power or not len(places):
        return ()
    shift = _BESIDE * roughness.widths * np.sqrt(np.arange(2, len(roughness.widths) + 2))
    sides = np.stack([roughness.dynamics.unchecked_diffusion(places + sign * shift) for sign in (-1, 1)])
    sides /= np.outer(roughness.widths, roughness.widths)
    with np.errstate(all="ignore"):
        change = np.abs(np.diff(sides / np.einsum("snii->sn", sides)[..., None, None], axis=0)).max(
            axis=(0, 2, 3)
        )
    if not np.any(change > 1e-3) or not np.triu(sides.any(axis=(0, 1)), 1).any():
        return ()
    place = roughness.dynamics.scope.place(places[np.nanargmax(change)])
    cause = (
        f"correlated noise jumps in shape at {place}, and the grid misses the current along that interface"
    )
    return (Doubt("the noise", None, "smooth the jump over a few cells, as with tanh", cause),)


def require_normalisable(coefficients: Coefficients) -> None:
    """Refuse a steady state if paths collect on a whole wall, or on a whole plane of poles."""
    roughness, domain = coefficients.roughness, coefficients.domain
    for axis in () if roughness is None else roughness.graded_axes:
        is_trap = coefficients.cells.is_trap[:, axis].reshape(domain.shape)
        is_active = np.ones(domain.shape, dtype=bool) if domain.mask is None else domain.mask
        rows = [np.moveaxis(each, axis, 0).reshape(domain.shape[axis], -1) for each in (is_trap, is_active)]
        for row in np.flatnonzero((rows[0] | ~rows[1]).all(axis=1) & rows[1].any(axis=1)):
            name = coefficients.dynamics.variables[axis]
            end = {0: "min", domain.shape[axis] - 1: "max"}.get(int(row))
            cell = np.moveaxis(np.arange(domain.size).reshape(domain.shape), axis, 0)[row].flat[0]
            near = coefficients.dynamics.scope.place(coefficients.points[cell])
            place, region = (
                (f"the wall {name}_{end}", f"'{name}_{end}'")
                if end
                else (f"a pole near {near}", "<a region round it>")
            )
            raise ModelError(
                f"there is no steady density: it cannot be normalised at {place}, where paths collect; "
                f"for their decay, pass absorbing={region} to eigenvalues, modes or evolve"
            )
