"""Tune any model's parameters, or choose among the linear models that share a steady state.

Every function solves its result forward before returning it.
"""

from nessfp.design.admissible import nearest_admissible
from nessfp.design.circulation_choice import fastest_relaxation
from nessfp.design.gradients import gradient as gradient
from nessfp.design.noise_choice import least_dissipation, prescribed_entropy_production
from nessfp.design.structure import StructuredDesign, structured
from nessfp.design.tuning import Tuning, tune

__all__ = [
    "StructuredDesign",
    "Tuning",
    "fastest_relaxation",
    "least_dissipation",
    "nearest_admissible",
    "prescribed_entropy_production",
    "structured",
    "tune",
]
