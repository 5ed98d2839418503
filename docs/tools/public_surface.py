"""All that is public, for the site's reference and for the test of its docstrings."""

import inspect
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import nessfp
from nessfp.inference.basis import Basis
from nessfp.inference.results import Fit
from nessfp.io.archive.registry import MODULES, class_named
from nessfp.support.results import Result


def namespaces(module: ModuleType = nessfp) -> Iterator[ModuleType]:
    """The package and each public module within it."""
    yield module
    for name in module.__all__:
        if inspect.ismodule(value := getattr(module, name)):
            yield from namespaces(value)


def public_values() -> dict[str, Any]:
    """Each public object, under the shortest of its names."""
    names = {}
    for space in namespaces():
        for name in space.__all__:
            names.setdefault(getattr(space, name), f"{space.__name__}.{name}")
    return {name: value for value, name in names.items()}


def result_classes() -> dict[str, type]:
    """The results, what public functions return, and the parts of those that a file can hold."""
    public = list(public_values().values())
    known = {name: class_named(name) for name in MODULES}
    found = {cls for cls in known.values() if issubclass(cls, Result)}
    found.update(cls for value in public if inspect.isfunction(value) for cls in _returned_by(value, known))
    waiting = [*public, *found]
    while waiting:
        for cls in set(_returned_by(waiting.pop(), known)).intersection(known.values()) - found:
            found.add(cls)
            waiting.append(cls)
    found = (found | {Fit}) - {Basis}  # the first describes what all fits hold, and the second is internal
    ordered = sorted(found.difference(public), key=lambda cls: cls.__name__)
    return {f"{cls.__module__}.{cls.__name__}": cls for cls in ordered}


def _returned_by(value: Any, known: dict[str, type]) -> Iterator[type]:
    if inspect.isclass(value):
        annotated = [(base, inspect.get_annotations(base)) for base in value.__mro__]
        said = [(base, text) for base, fields in annotated for n, text in fields.items() if n[0] != "_"]
        functions = list(members(value).values())
    else:
        said, functions = [], [value]
    said += [(f, f.__annotations__.get("return")) for f in functions if inspect.isfunction(f)]
    for owner, annotation in said:
        for word in re.findall(r"\b[A-Z]\w+", str(annotation)):
            cls = getattr(inspect.getmodule(owner), word, known.get(word))
            is_ours = inspect.isclass(cls) and cls.__module__.startswith("nessfp")
            if is_ours and not getattr(cls, "_is_protocol", False):
                yield cls


def members(cls: type) -> dict[str, Any]:
    """Public methods and properties, with those inherited within the package."""
    bases = [base for base in reversed(cls.__mro__) if base.__module__.startswith("nessfp")]
    own = {name: member for base in bases for name, member in vars(base).items() if name[0] != "_"}
    functions = {name: _function_of(own[name]) for name in sorted(own)}
    return {name: function for name, function in functions.items() if inspect.isfunction(function)}


def _function_of(member: Any) -> Any:
    wrapped = (getattr(member, name) for name in ("fget", "func", "__func__") if hasattr(member, name))
    return inspect.unwrap(next(wrapped, member))
