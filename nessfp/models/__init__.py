"""Named systems with their observables. `nessfp.models.exact` holds their exact solutions."""

from nessfp.models import exact
from nessfp.models.elementary import (
    biased_ring,
    brownian_gyrator,
    ring_displacement,
    tilted_periodic_potential,
)
from nessfp.models.exclusion import asep, particle_current, tasep
from nessfp.models.ising import flip_current, heat_current, two_temperature_ising
from nessfp.models.parallel_update import ParallelUpdate
from nessfp.models.transport import mass_current, mass_transport, zero_range

__all__ = [
    "ParallelUpdate",
    "asep",
    "biased_ring",
    "brownian_gyrator",
    "exact",
    "flip_current",
    "heat_current",
    "mass_current",
    "mass_transport",
    "particle_current",
    "ring_displacement",
    "tasep",
    "tilted_periodic_potential",
    "two_temperature_ising",
    "zero_range",
]
