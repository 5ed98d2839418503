"""Carry a result from the even cells, where it was solved, to the stretched grid that they stand for.

Masses, rates, fluxes through faces and functions of the start are the same in both coordinates. Densities and
currents are per volume and per area.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from nessfp.continuum.domains import Domain
from nessfp.continuum.domains.stretch import magnification, stretched_axes
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.fields.views import squared_norm
from nessfp.errors import ModelError

Result = TypeVar("Result", FieldState, FieldEvolution, FieldModes, ScalarField)
_PER_VOLUME = ("density", "entropy_production_density", "modes")


def pushed_forward(result: Result, domain: Domain) -> Result:
    """A result on `domain._even`, as one on `domain`."""
    if domain.stretch is None:
        return result
    slopes = magnification(domain.stretch, domain._even.points)
    growth = slopes.prod(axis=-1)
    fields: dict[str, Any] = {
        name: values / growth for name in _PER_VOLUME if (values := getattr(result, name, None)) is not None
    }
    if isinstance(result, FieldState | FieldEvolution):
        fields["current"] = result.current * (slopes / growth[..., np.newaxis])
    if isinstance(result, FieldState):
        fields["squared_current_norm"] = squared_norm(domain, fields["current"])
    return replace(result, grid=domain, **fields)


def check_reversal(domain: Domain, odd: tuple[int, ...], variables: tuple[str, ...]) -> None:
    """Time reversal flips s along with an odd variable only if the stretch is centred on 0."""
    for axis, centre, scale in stretched_axes(domain.stretch):
        if axis in odd and centre:
            raise ModelError(
                f"{variables[axis]} is odd, so its stretch must be centred on 0, not on {centre:g}; "
                f"give it (0, {max(scale, abs(centre)):g})"
            )
