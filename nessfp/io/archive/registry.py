"""The only classes that an archive can hold. Their names and their fields are part of the format."""

import dataclasses
from importlib import import_module
from typing import Any

from nessfp.errors import ModelError
from nessfp.io.archive.constructors import PUT_TOGETHER, TAKE_APART
from nessfp.support.results import Result

_NAMES_BY_MODULE = {
    "chains": ("Chain", "ChainState"),
    "chains.entropy": ("EntropyRates",),
    "chains.loops": ("Cycle",),
    "chains.matrices": ("Circuit",),
    "chains.trees": ("SpanningTree", "CurrentLoop"),
    "chains.labels": ("Configurations",),
    "gaussian": ("OrnsteinUhlenbeck", "GaussianState"),
    "chains.results": ("ChainEvolution", "ChainModes", "PassageTimes", "Committor"),
    "support.results.relaxation": ("Eigenvalues",),
    "support.results.fluctuations": ("Cumulants", "GeneratingFunction", "RateFunction"),
    "chains.reactive": ("ChainReactiveFlux",),
    "continuum.fields.reactive": ("FieldReactiveFlux",),
    "gaussian.moments": ("Moments",),
    "gaussian.modes": ("Modes",),
    "gaussian.rotation": ("Rotations",),
    "design": ("StructuredDesign", "Tuning"),
    "continuum": ("Langevin", "Grid", "Mesh", "FieldState", "FieldEvolution", "FieldModes", "ScalarField"),
    "continuum.switching": ("Switching",),
    "continuum.driven.state": ("DrivenState",),
    "continuum.driven.parts": ("ModeProbabilities",),
    "continuum.driven.spectral_state": ("SpectralDrivenState", "Strata"),
    "sampling.results": ("SwitchingSimulation",),
    "continuum.fields.reports": ("Diagnostics", "ErrorEstimates"),
    "continuum.operators.subcell.profile": ("Profile",),
    "continuum.spectral.axes": ("Harmonics", "Polynomials"),
    "continuum.spectral.basis": ("ProductBasis",),
    "continuum.spectral.expansion": ("Expansion",),
    "continuum.spectral.series": ("Series",),
    "continuum.spectral.state": ("SpectralState",),
    "support.doubts": ("Doubt",),
    "reactions": ("Reactions", "ReactionState", "Levels"),
    "sampling.reaction_statistics": ("ReactionStatistics",),
    "tracks": ("Trajectories", "JumpPaths"),
    "sampling": ("Simulation", "JumpSimulation", "FieldStatistics", "ChainStatistics", "Estimate"),
    "inference": ("LinearFit", "FieldFit", "ChainFit"),
    "inference.self_check": ("FitCheck",),
    "inference.basis": ("Basis",),
    "studies": ("CrossCheck", "Route", "Comparison", "SampledState", "SweepTable"),
}
MODULES = {name: f"nessfp.{module}" for module, names in _NAMES_BY_MODULE.items() for name in names}


def fields_of(value: Any) -> dict[str, Any] | None:
    """All that is needed to rebuild `value`, or None if its class is not one of these."""
    name = type(value).__name__
    if name not in MODULES or type(value) is not class_named(name):
        return None
    if name in TAKE_APART:
        return TAKE_APART[name](value)
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    return {key: getattr(value, attribute) for key, attribute in _attributes(type(value)).items()}


def rebuild(name: str, fields: dict[str, Any]) -> Any:
    """An instance, through the class's own constructor and so past its checks."""
    build = PUT_TOGETHER.get(name, class_named(name))
    attributes = _attributes(build) if dataclasses.is_dataclass(build) else {}
    value = build(**{attributes.get(key, key): part for key, part in fields.items()})
    if isinstance(value, Result) and not value._fits_together():
        raise ModelError(f"the arrays of its {name} do not fit together; save it again")
    return value


def _attributes(dataclass: Any) -> dict[str, str]:
    """Each field's attribute by its name in a file, which does not depend on whether it is private."""
    return {field.name.lstrip("_"): field.name for field in dataclasses.fields(dataclass) if field.init}


def class_named(name: str) -> Any:
    """The class that an archive knows by this name."""
    if name not in MODULES:
        raise ModelError(f"it holds a {name!r:.60}, which this nessfp does not know; upgrade nessfp")
    return getattr(import_module(MODULES[name]), name)
