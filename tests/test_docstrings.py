"""Everything on the public surface says what it takes and what it gives, in NumPy's style."""

import dataclasses
import inspect
import runpy
from pathlib import Path

import griffe
import pytest

import nessfp as nf

SURFACE = runpy.run_path(str(Path(__file__).parents[1] / "docs/tools/public_surface.py"))
EXPORTED = SURFACE["public_values"]()
VALUES = EXPORTED | SURFACE["result_classes"]()
CLASSES = {name: value for name, value in VALUES.items() if inspect.isclass(value)}


def entries(text, kind):
    """Those of all sections of one kind."""
    sections = griffe.Docstring(text or "").parse("numpy", warnings=False)
    return [entry for section in sections if section.kind.value == kind for entry in section.value]


def described(text, kind):
    """The names that have a description. One entry may serve several, as in "first, second"."""
    names = (name for entry in entries(text, kind) if entry.description for name in entry.name.split(","))
    return {name.strip(" *") for name in names}


def mismatches(what, documented, actual):
    return [
        *(f"omits the {what} {name}" for name in sorted(actual - documented)),
        *(f"names the unknown {what} {name}" for name in sorted(documented - actual)),
    ]


def faults_of_call(function, text):
    if not text:
        return ["has no docstring"]
    signature = inspect.signature(function)
    faults = mismatches("parameter", described(text, "parameters"), signature.parameters.keys() - {"self"})
    gives_nothing = inspect.isclass(function) or signature.return_annotation in (None, "None")
    if not (gives_nothing or any(entry.description for entry in entries(text, "returns"))):
        faults.append("lacks Returns")
    return faults


def faults_of_class(cls, is_built_by_users):
    """An attribute may be described by a base, or as the constructor's parameter of the same name."""
    if not cls.__doc__ or cls.__doc__.startswith(f"{cls.__name__}("):  # dataclasses make one up
        return ["has no docstring"]
    texts = [inspect.cleandoc(base.__doc__ or "") for base in cls.__mro__]
    fields = {name for base in cls.__mro__ for name in inspect.get_annotations(base) if name[0] != "_"}
    known = {
        name for text in texts for kind in ("attributes", "parameters") for name in described(text, kind)
    }
    documented = (known & fields) | described(texts[0], "attributes")
    properties = {name for name in fields if isinstance(getattr(cls, name, None), property)}
    documented |= {name for name in properties if inspect.getdoc(getattr(cls, name))}
    faults = mismatches("attribute", documented, fields)
    if is_built_by_users or entries(texts[0], "parameters"):
        faults += faults_of_call(cls, texts[0])
    return faults


def faults_of_member(cls, name):
    member = getattr(cls, name)
    text = inspect.getdoc(member)
    if callable(member):
        return faults_of_call(member, text)
    return [] if text else ["has no docstring"]


def is_built_by_users(name, cls):
    """States and meshes are exported, but come from a method."""
    is_returned = dataclasses.is_dataclass(cls) and cls not in (nf.Grid, nf.Trajectories)
    return name in EXPORTED and not is_returned and not issubclass(cls, BaseException)


def test_the_whole_surface_is_documented():
    faults = {}
    for name, value in VALUES.items():
        if name in CLASSES:
            faults[name] = faults_of_class(value, is_built_by_users(name, value))
            faults |= {f"{name}.{each}": faults_of_member(value, each) for each in SURFACE["members"](value)}
        elif callable(value):
            faults[name] = faults_of_call(value, inspect.getdoc(value))
    reached = {"nessfp.sweep", "nessfp.models.exact.asep_current", "nessfp.Langevin.steady_state"}
    assert reached <= faults.keys() and len(faults) > 500
    assert [f"{name} {fault}" for name, found in faults.items() for fault in found] == []


def area(width: float, height: float) -> float: ...


COMPLETE = (
    "Multiply.\n\nParameters\n----------\nwidth, height\n    Sides.\n\nReturns\n-------\nfloat\n    Area."
)


@pytest.mark.parametrize(
    ("text", "faults"),
    [
        (COMPLETE, []),
        (None, ["has no docstring"]),
        (COMPLETE.replace(", height", ""), ["omits the parameter height"]),
        (COMPLETE.replace("height", "height, depth"), ["names the unknown parameter depth"]),
        (COMPLETE.replace("    Sides.\n", ""), ["omits the parameter height", "omits the parameter width"]),
        (COMPLETE.partition("Returns")[0], ["lacks Returns"]),
    ],
)
def test_each_fault_of_a_function_is_found(text, faults):
    assert faults_of_call(area, text) == faults


def test_each_fault_of_a_result_is_found():
    bare = dataclasses.make_dataclass("Bare", ["width", "_hidden"])
    assert faults_of_class(bare, False) == ["has no docstring"]
    bare.__doc__ = "A box.\n\nAttributes\n----------\ndepth\n    A side."
    assert faults_of_class(bare, False) == ["omits the attribute width", "names the unknown attribute depth"]
