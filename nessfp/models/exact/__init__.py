"""Exact solutions of `nessfp.models`, from closed forms that use none of the package's solvers."""

from nessfp.models.exact.elementary import biased_ring, brownian_gyrator, tilted_periodic_potential
from nessfp.models.exact.exclusion import asep_current, asep_probabilities, tasep_current
from nessfp.models.exact.ising import ising_flip_current, ising_heat_current, ising_probabilities
from nessfp.models.exact.transport import (
    mass_transport_current,
    mass_transport_probabilities,
    zero_range_current,
    zero_range_probabilities,
)

__all__ = [
    "asep_current",
    "asep_probabilities",
    "biased_ring",
    "brownian_gyrator",
    "ising_flip_current",
    "ising_heat_current",
    "ising_probabilities",
    "mass_transport_current",
    "mass_transport_probabilities",
    "tasep_current",
    "tilted_periodic_potential",
    "zero_range_current",
    "zero_range_probabilities",
]
