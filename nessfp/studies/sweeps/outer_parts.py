"""The parts of a value that every version of the fingerprint reads. A change here orphans checkpoints."""

import functools
import hashlib
import inspect
import os
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from nessfp.studies.sweeps.first_release import OLD_CLASSES, OLD_MODULES


def is_library(module_name: str | None) -> bool:
    """Whether a module is installed, as opposed to being the user's script, notebook or own module."""
    package = (module_name or "__main__").partition(".")[0]
    if package == "nessfp" or package in sys.builtin_module_names:
        return True
    location = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return package != "__main__" and location is not None and is_installed(location)


def is_installed(location: str) -> bool:
    is_package = not {"site-packages", "dist-packages"}.isdisjoint(location.split(os.sep))
    return is_package or location.startswith(sysconfig.get_path("stdlib") + os.sep)


def is_ours(definition: Any) -> bool:
    return (definition.__module__ or "").startswith("nessfp.")


def is_known_by_name(function: FunctionType) -> bool:
    is_unwrapped = is_ours(function) or not hasattr(function, "__wrapped__")
    return "<" not in function.__qualname__ and is_unwrapped and is_library(function.__module__)


def codes_within(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_within(constant)


def outer_parts(value: Any, state_of_ours: Callable[[Any], Any], attributes_read: set[str]) -> Iterator[Any]:
    """The attributes of users' modules that are among these parts are added to `attributes_read`."""
    if isinstance(value, np.ndarray):
        contents = value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).digest()
        yield from (value.dtype.str, value.shape, contents)
    elif isinstance(value, list | tuple):
        yield from value
    elif isinstance(value, Mapping):
        for key, member in list(value.items()):
            yield from (key, member)
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, FunctionType):
        yield from _function_parts(value, attributes_read)
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, type):
        yield from _class_parts(value)
    elif is_ours(type(value)):
        yield from (type(value), state_of_ours(value), getattr(value, "__getnewargs__", tuple)())
    else:
        yield from _object_parts(value)


def _function_parts(function: FunctionType, attributes_read: set[str]) -> Iterator[Any]:
    if is_known_by_name(function):
        owner, dot, name = function.__qualname__.partition(".")
        yield OLD_MODULES.get(function.__module__, function.__module__)
        yield (OLD_CLASSES.get(owner, owner) if is_ours(function) else owner) + dot + name
        return
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    reached = []
    for cell in function.__closure__ or ():
        try:
            reached.append(cell.cell_contents)
        except ValueError:  # a variable that has no value yet
            continue
    names = sorted({name for code in codes_within(function.__code__) for name in code.co_names})
    if not is_library(function.__globals__.get("__name__")):
        attributes_read.update(f"{function.__module__}.{name}" for name in names)
        reached += [function.__globals__[name] for name in names if name in function.__globals__]
    for value in reached:
        yield value
        if isinstance(value, ModuleType) and not is_library(value.__name__):
            attributes_read.update(f"{value.__name__}.{name}" for name in names)
            yield {name: vars(value)[name] for name in names if name in vars(value)}


def _class_parts(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    if not is_library(kind.__module__):
        yield kind.__bases__
        for name, member in list(vars(kind).items()):
            if isinstance(member, FunctionType) or not name.startswith("_"):
                yield unwrapped_member(member)


def unwrapped_member(member: Any) -> Any:
    return getattr(member, "fget", None) or getattr(member, "func", member)


def _object_parts(value: Any) -> Iterator[Any]:
    kind = type(value)
    yield kind
    if kind.__module__.partition(".")[0] == "sympy":
        yield str(value)
    elif hasattr(value, "tocsr"):
        matrix = value.tocsr().sorted_indices()
        yield from (matrix.shape, matrix.data, matrix.indices, matrix.indptr)
    elif not is_library(kind.__module__):
        yield without_caches(kind, value.__getstate__())
        yield getattr(value, "__getnewargs__", tuple)()
    elif hasattr(value, "__wrapped__"):
        yield value.__wrapped__
    elif hasattr(value, "__array__"):
        yield np.asarray(value)
    elif inspect.isroutine(value) or isinstance(value, np.ufunc):
        yield getattr(value, "__name__", None)
    else:
        attributes = getattr(value, "__dict__", {}).items()
        yield {name: part for name, part in attributes if isinstance(part, float | np.ndarray)}


def without_caches(kind: type, state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    return {name: state[name] for name in sorted(state) if not _is_cache(kind, name)}


def _is_cache(kind: type, name: str) -> bool:
    """A cached property, or in this package's classes a private flag, or slot that starts as None."""
    declared = inspect.getattr_static(kind, name, False)
    is_filled_later = name.startswith("_") and is_ours(kind) and (declared is None or name.startswith("_is_"))
    return is_filled_later or isinstance(declared, functools.cached_property)
