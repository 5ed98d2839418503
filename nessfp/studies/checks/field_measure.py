"""Compare fields on one domain, in a way that does not depend on the units of any axis."""

from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum import Langevin
from nessfp.studies.checks.evidence import Reading, Readings
from nessfp.support.arrays import Flags, Floats

_RELATIVE_ROUNDING = 1e-10
# What is left when opposite fluxes are subtracted, relative to the one-way flows.
_ROUNDING = {"current": 1e-10, "entropy_production": 1e-18, "squared_current_norm": 1e-18}


class Fields(NamedTuple):
    """An answer at the cells of a domain. Cells outside a mask hold zero."""

    density: Floats
    current: Floats
    entropy_production: float | None
    squared_current_norm: float


def fields_of(state: Any) -> Fields:
    """The answer that a `FieldState` holds."""
    inside = inside_of(state.grid)
    density, current = np.where(inside, state.density, 0), np.where(inside[..., None], state.current, 0)
    return Fields(density, current, state.entropy_production, state.squared_current_norm)


def inside_of(domain: Any) -> Flags:
    """The cells that belong to a grid or mesh."""
    return np.ones(domain.shape, dtype=bool) if domain.mask is None else domain.mask


def volumes_of(domain: Any) -> Floats:
    """The volume of each cell, and zero outside a mask."""
    return domain.cell_volume * inside_of(domain)


class FieldMeasure:
    """L1 norms in which each component of a current is divided by the density's spread along its axis."""

    def __init__(self, model: Langevin, domain: Any, density: Floats) -> None:
        inside = inside_of(domain)
        points, volumes = domain.points[inside], volumes_of(domain)[inside]
        masses = np.abs(density[inside]) * volumes
        masses /= masses.sum()
        cell_widths = np.ptp(domain.bounds, axis=1) / len(points) ** (1 / domain.dimension)
        self.lengths = np.sqrt(masses @ (points - masses @ points) ** 2 + cell_widths**2 / 12)
        spreading = np.diagonal(model.dynamics.diffusion(points), axis1=-2, axis2=-1) / self.lengths
        speeds = np.abs(model.dynamics.drift(points)) + spreading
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
