"""Carry a result from the even cells, where it was solved, to the stretched grid that they stand for.

Masses, rates, fluxes through faces and functions of the start are the same in both coordinates. Densities and
currents are per volume and per area.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from nessfp.continuum.domains import Domain
from nessfp.continuum.domains.stretch import magnification, stretched_axes
from nessfp.continuum.fields.reactive import FieldReactiveFlux
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.fields.views import squared_norm
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.currents import Fluxes
from nessfp.continuum.operators.operator import Operator
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.errors import ConvergenceError, ModelError
from nessfp.solvers.stationary import Stationary
from nessfp.support.arrays import Floats

Result = TypeVar("Result", FieldState, FieldEvolution, FieldModes, ScalarField, FieldReactiveFlux)
_PER_VOLUME = ("density", "entropy_production_density", "modes")
_ROUND_OFF = 1e-14
_NO_MASS = 1e-7


def pushed_forward(result: Result, domain: Domain) -> Result:
    """A result on `domain._even`, as one on `domain`."""
    if domain.stretch is None:
        return result
    slopes = magnification(domain.stretch, domain._even.points)
    growth = slopes.prod(axis=-1)
    fields: dict[str, Any] = {
        name: values / growth for name in _PER_VOLUME if (values := getattr(result, name, None)) is not None
    }
    if isinstance(result, FieldState | FieldEvolution | FieldReactiveFlux):
        fields["current"] = result.current * (slopes / growth[..., np.newaxis])
    if isinstance(result, FieldState):
        fields["squared_current_norm"] = squared_norm(domain, fields["current"])
    return replace(result, grid=domain, **fields)


def solved_without_walls(
    coefficients: Coefficients, solve: Callable[[Coefficients], tuple[Operator, Stationary]]
) -> tuple[Coefficients, Operator, Stationary] | None:
    """The solution as if singular walls were plain ones, if the cells beside them hold no mass.

    Grading has then done what profiles within the cells would do. Values at the centres are cheaper, and
    their sums converge far faster than at second order.
    """
    if not coefficients.is_stretched or coefficients.has_cross_terms or not coefficients.is_definite:
        return None  # a trial by LU would cost too much
    roughness = coefficients.roughness
    if roughness is None or roughness.cut_axes or roughness.pole_axes:
        return None
    plain = copy(coefficients)
    plain.roughness = None
    try:
        operator, stationary = solve(plain)
    except (ModelError, ConvergenceError):
        return None
    masses = np.abs(operator.expand(stationary.probabilities)).reshape(operator.domain.shape)
    beside = sum(masses.take(-side, axis).sum() for axis, side in np.argwhere(roughness.walls))
    if beside > _NO_MASS:
        return None
    # An observable with a pole on the wall still needs the density's power there.
    profile = replace(Profile.even(*coefficients.points.shape), powers=coefficients.cells.powers)
    return plain, replace(operator, profile=profile), stationary


def graded_fluxes(fluxes: Fluxes, masses: Floats) -> tuple[Fluxes, float]:
    """The net fluxes that stand out from round-off, and their mean share of the one-way flows.

    The narrowest cells exchange mass so fast that their round-off would exceed any true current, and their
    flows would swamp all others in a plain sum. So shares are averaged by mass.
    """
    kept, shared, total = [], 0.0, 0.0
    for jumps, flux in fluxes:
        at_tails, at_heads = np.abs(masses[jumps.links.tails]), np.abs(masses[jumps.links.heads])
        one_way = np.abs(jumps.forward) * at_tails + np.abs(jumps.backward) * at_heads
        shares = np.abs(flux) / np.where(one_way > 0, one_way, np.inf)
        kept.append((jumps, np.where(np.abs(flux) < _ROUND_OFF * one_way, 0.0, flux)))
        shared, total = shared + shares @ (at_tails + at_heads), total + (at_tails + at_heads).sum()
    return kept, float(shared / total) if total else 0.0


def check_reversal(domain: Domain, odd: tuple[int, ...], variables: tuple[str, ...]) -> None:
    """Time reversal flips s along with an odd variable only if the stretch is centred on 0."""
    for axis, centre, scale in stretched_axes(domain.stretch):
        if axis in odd and centre:
            raise ModelError(
                f"{variables[axis]} is odd, so its stretch must be centred on 0, not on {centre:g}; "
                f"give it (0, {max(scale, abs(centre)):g})"
            )
