"""The only classes that an archive can hold. Their names and their fields are part of the format."""

import dataclasses
from importlib import import_module
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.archive.constructors import PUT_TOGETHER, TAKE_APART

_NAMES_BY_MODULE = {
    "chains": ("Chain", "ChainState"),
    "chains.entropy": ("EntropyRates",),
    "chains.loops": ("Cycle",),
    "chains.matrices": ("Circuit",),
    "chains.trees": ("SpanningTree", "CurrentLoop"),
    "chains.labels": ("Configurations",),
    "gaussian": ("OrnsteinUhlenbeck", "GaussianState"),
    "gaussian.model": ("Moments",),
    "gaussian.modes": ("Modes",),
    "gaussian.rotation": ("Rotations",),
    "design": ("StructuredDesign",),
    "continuum": ("Langevin", "Grid", "Mesh", "FieldState", "FieldEvolution", "FieldModes", "ScalarField"),
    "continuum.fields.reports": ("Diagnostics", "ErrorEstimates"),
    "support.doubts": ("Doubt",),
    "tracks": ("Trajectories", "JumpPaths"),
    "sampling": ("Simulation", "JumpSimulation", "FieldStatistics", "ChainStatistics", "Estimate"),
    "inference": ("LinearFit", "FieldFit", "ChainFit"),
    "inference.basis": ("Basis",),
    "studies": ("CrossCheck", "Route", "Comparison", "SampledState", "SweepTable"),
}
MODULES = {name: f"nessfp.{module}" for module, names in _NAMES_BY_MODULE.items() for name in names}

# What a class works out on demand, and a reader with only NumPy would miss.
_TOTALS = ("entropy_production", "squared_current_norm")
_DERIVED = {
    "ChainState": ("currents", "traffic", *_TOTALS),
    "GaussianState": ("circulation", *_TOTALS),
}


def fields_of(value: Any) -> dict[str, Any] | None:
    """All that is needed to rebuild `value`, or None if its class is not one of these."""
    name = type(value).__name__
    if name not in MODULES or type(value) is not _class_named(name):
        return None
    if name in TAKE_APART:
        return TAKE_APART[name](value)
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    return {key: getattr(value, attribute) for key, attribute in _attributes(type(value)).items()}


def rebuild(name: str, fields: dict[str, Any]) -> Any:
    """An instance, through the class's own constructor and so past its checks."""
    if name not in MODULES:
        raise ModelError(f"it holds a {name!r:.60}, which this nessfp does not know; upgrade nessfp")
    build = PUT_TOGETHER.get(name, _class_named(name))
    attributes = _attributes(build) if dataclasses.is_dataclass(build) else {}
    value = build(**{attributes.get(key, key): part for key, part in fields.items()})
    if not _shapes_agree(name, value):
        raise ModelError(f"the arrays of its {name} do not fit together; save it again")
    return value


def views_of(value: Any) -> dict[str, Any]:
    """Further arrays to store for readers who have only NumPy."""
    name = type(value).__name__
    if name == "SweepTable":
        return dict(zip(value.names, value.columns, strict=True))
    views = {key: getattr(value, key) for key in _DERIVED.get(name, ())}
    if name.startswith("Field") or name == "ScalarField":
        grid = getattr(value, "grid", None)
        views |= {} if grid is None else {"points": grid.points, "cell_volume": grid.cell_volume}
    return views


def _attributes(dataclass: Any) -> dict[str, str]:
    """Each field's attribute by its name in a file, which does not depend on whether it is private."""
    return {field.name.lstrip("_"): field.name for field in dataclasses.fields(dataclass) if field.init}


def _class_named(name: str) -> Any:
    return getattr(import_module(MODULES[name]), name)


def _shapes_agree(name: str, value: Any) -> bool:
    if name == "ChainState":
        size = len(value.states)
        return value.probabilities.shape == (size,) and value.rate_matrix.shape == (size, size)
    if name == "GaussianState":
        shape = (*value.mean.shape, value.mean.shape[-1])
        return all(matrix.shape == shape for matrix in (value.covariance, value.force, value.noise))
    if name == "FieldState":
        return np.shape(value.density) == value.grid.shape
    return True
