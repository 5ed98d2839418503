"""Choose, among the linear models that share a steady state, the one that best serves a purpose.

Every function solves its result forward before returning it.
"""

from nessfp.design.admissible import nearest_admissible
from nessfp.design.circulation_choice import fastest_relaxation
from nessfp.design.noise_choice import least_dissipation, prescribed_entropy_production
from nessfp.design.structure import StructuredDesign, structured

__all__ = [
    "StructuredDesign",
    "fastest_relaxation",
    "least_dissipation",
    "nearest_admissible",
    "prescribed_entropy_production",
    "structured",
]
