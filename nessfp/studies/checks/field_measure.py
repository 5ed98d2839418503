"""Compare fields on one domain, in a way that does not depend on the units of any axis."""

from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum import DrivenState, FieldState, Grid
from nessfp.continuum.domain_model import DomainModel
from nessfp.continuum.domains import Domain
from nessfp.continuum.fields.norms import spreads
from nessfp.continuum.fields.resampling import inside_of, values_on, volumes_of
from nessfp.continuum.spectral.state import SpectralState
from nessfp.studies.checks.evidence import Reading, Readings
from nessfp.support.arrays import Floats
from nessfp.support.doubts import unjudged

_RELATIVE_ROUNDING = 1e-10
# What is left when opposite fluxes are subtracted, relative to the one-way flows.
_ROUNDING = {"current": 1e-10, "entropy_production": 1e-18, "squared_current_norm": 1e-18}


class Fields(NamedTuple):
    """An answer at the cells of a domain. Cells outside a mask hold zero."""

    density: Floats
    current: Floats
    entropy_production: float | None
    squared_current_norm: float
    grid: Domain


def fields_on(state: Any, domain: Domain) -> Fields:
    """Any route's answer at the cells of a domain that covers the same region."""
    inside = inside_of(domain)[..., None]
    if isinstance(state, SpectralState) and isinstance(domain, Grid):
        density, current = state._fields_on(domain)
        values = np.concatenate([density[..., None], current], axis=-1)
    elif type(state) not in (FieldState, DrivenState):
        with unjudged():
            values = np.concatenate(
                [state.density_at(domain.points)[..., None], state.current_at(domain.points)], -1
            )
    else:
        values = np.concatenate([state.density[..., None], state.current], axis=-1)
        if state.grid.shape != domain.shape:
            values = values_on(values, state.grid, domain)
            if state.grid.mask is not None:  # two staircases enclose unlike volumes
                values /= (values[..., 0] * volumes_of(domain)).sum()
    values = np.where(inside, values, 0)
    return Fields(
        values[..., 0], values[..., 1:], state.entropy_production, state.squared_current_norm, domain
    )


def box_widths(domain: Domain, density: Floats) -> Floats:
    """The widths of the box, or of a stretched one's part that an even box would have."""
    widths = np.ptp(domain.bounds, axis=1)
    return widths if domain.stretch is None else np.minimum(widths, 12 * spreads(domain, density))


class FieldMeasure:
    """L1 norms in which each component of a current is divided by the density's spread along its axis."""

    def __init__(self, model: DomainModel, domain: Any, density: Floats) -> None:
        inside = inside_of(domain)
        points, volumes = domain.points[inside], volumes_of(domain)[inside]
        masses = np.abs(density[inside]) * volumes
        masses /= masses.sum()
        cell_widths = box_widths(domain, density) / len(points) ** (1 / domain.dimension)
        self.lengths = np.sqrt(masses @ (points - masses @ points) ** 2 + cell_widths**2 / 12)
        if domain.stretch is not None:  # a heavy tail may have no variance
            self.lengths = spreads(domain, density)
        layers = model._sampled_dynamics(domain)
        spreading = (
            np.mean([each.diffusion(points).diagonal(0, -2, -1) for each in layers], axis=0) / self.lengths
        )
        speeds = np.mean([np.abs(each.drift(points)) for each in layers], axis=0) + spreading
        self.one_way = {
            "current": float(masses @ speeds @ (1 / self.lengths)),
            "entropy_production": float(masses @ spreading @ (1 / self.lengths)),
            "squared_current_norm": float((masses**2 / volumes) @ (speeds**2).sum(axis=-1)),
        }

    def weighted(self, fields: Fields, domain: Any) -> dict[str, Any]:
        """Each quantity with its weights folded in. One that is undefined is left out."""
        volumes = volumes_of(domain)
        values = {
            "probability": fields.density * volumes,
            "current": fields.current * volumes[..., None] / self.lengths,
            "entropy_production": fields.entropy_production,
            "squared_current_norm": fields.squared_current_norm,
        }
        return {quantity: value for quantity, value in values.items() if value is not None}

    def distances(self, first: Fields, second: Fields, domain: Any) -> dict[str, float]:
        """The size of the difference in each quantity that both answers define."""
        ours, theirs = self.weighted(first, domain), self.weighted(second, domain)
        return {
            quantity: float(np.abs(ours[quantity] - theirs[quantity]).sum())
            for quantity in ours.keys() & theirs.keys()
            if np.isfinite(ours[quantity]).all()
        }

    def readings(self, fields: Fields, domain: Any, errors: dict[str, float]) -> Readings:
        """The answer with these errors and that of rounding. A quantity with no error given is unbounded."""
        readings = {}
        for quantity, values in self.weighted(fields, domain).items():
            size = np.nan_to_num(np.abs(values).sum(), posinf=0)
            rounding = _RELATIVE_ROUNDING * size + _ROUNDING.get(quantity, 0) * self.one_way.get(quantity, 0)
            readings[quantity] = Reading(values, errors.get(quantity, np.inf) + rounding)
        return readings
