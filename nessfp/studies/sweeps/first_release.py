"""How fingerprints of format version 1 saw the package's own objects, so that its checkpoints resume.

An attribute that is added to a class needs a default on the class. A public function that moves needs a line
here. `tests/released/test_checkpoints.py` notices both.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

# Functions are known by their module, so those that have moved keep its old name.
OLD_MODULES = {
    f"nessfp.{today}": f"nessfp.{then}"
    for today, then in {
        "chains.relaxation_search": "chains.relaxation",
        "continuum.domain_model": "continuum.langevin",
        "design.circulation_choice": "design.relaxation",
        "design.noise_choice": "design.dissipation",
        "inference.chain_fit": "inference.chain",
        "inference.field_fit": "inference.field",
        "inference.linear_fit": "inference.linear",
        "io.save_and_load": "io.storage",
        "plot.passage_and_evolution": "plot.fields",
    }.items()
}

# Likewise for the methods that have moved to a base class.
OLD_CLASSES = {"DomainModel": "Langevin"}

# What a model now keeps of its file, and the first release dropped.
KEPT_FROM_FILES = ("_recipe", "_variables", "_parameters")

_HAD_DEFAULTS = {
    "CrossCheck": "variables",
    "Diagnostics": "notes",
    "Document": "attachments",
    "FieldEvolution": "notes",
    "FieldModes": "notes",
    "FieldState": "error _coarser",
    "FieldStatistics": "grid density current notes",
    "JumpPaths": "dt is_discrete notes",
    "JumpSimulation": "dt is_discrete notes statistics",
    "LinearFit": "measurement_noise measurement_noise_error odd",
    "Mesh": "ring",
    "ModelFile": "source overrides title parameters variables grid method rtol wants_steady_state averages "
    "fluxes requests target",
    "ScalarField": "notes",
    "Simulation": "variables periods notes statistics",
    "Trajectories": "variables periods notes",
}


def type_name(value: object) -> str:
    """The name of a value's type. Our classes that have since gained an abstract base count as plain ones."""
    if isinstance(value, type) and value.__module__.startswith("nessfp.") and not issubclass(value, Sequence):
        return "type"
    return type(value).__name__


def later_defaults(kind: type) -> dict[str, Any]:
    """The default of each attribute that the class has gained. At that value it does not count."""
    defaults = {name: value for base in reversed(kind.__mro__) for name, value in vars(base).items()}
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    original = _HAD_DEFAULTS.get(kind.__name__, "").split()
    return {name: value for name, value in defaults.items() if name not in original}
