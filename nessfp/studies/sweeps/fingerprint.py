"""A digest of a function and the data it reaches, the same in every process.

Pickles cannot serve: they hold file names, line numbers, caches and the order of sets.
"""

import functools
import hashlib
import inspect
import numbers
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from nessfp.studies.sweeps.first_release import (
    KEPT_FROM_FILES,
    OLD_CLASSES,
    OLD_MODULES,
    later_defaults,
    type_name,
)
from nessfp.support.results.labelled import Labelled

_PLAIN = (type(None), str, bytes, numbers.Number, np.generic, range, slice, os.PathLike)
_DEEPEST = 60


def fingerprint(value: Any) -> str:
    """Hexadecimal text that changes with the users' code and data in `value`."""
    return _Digests(as_first_release=False).of(value).hex()


def fingerprints(value: Any) -> tuple[str, str]:
    """`fingerprint`, and the one that the first release gave."""
    return fingerprint(value), _Digests(as_first_release=True).of(value).hex()


def is_library(module_name: str | None) -> bool:
    """Whether a module is installed, as opposed to being the user's script, notebook or own module."""
    package = (module_name or "__main__").partition(".")[0]
    if package == "nessfp" or package in sys.builtin_module_names:
        return True
    location = getattr(sys.modules.get(module_name or ""), "__file__", None)
    if package == "__main__" or location is None:
        return False
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(location.split(os.sep))
    return is_installed or location.startswith(sysconfig.get_path("stdlib") + os.sep)


class _Digests:
    def __init__(self, as_first_release: bool) -> None:
        self._as_first_release = as_first_release
        # Each value is held, since the id of a freed temporary would be used again.
        self._known: dict[int, tuple[Any, bytes]] = {}
        self._depth = 0

    def of(self, value: Any) -> bytes:
        if isinstance(value, _PLAIN):
            return hashlib.sha256(repr(value).encode()).digest()
        if isinstance(value, Labelled):
            value = value._plain()
        if isinstance(value, Labelled):
            value = value._plain()
        if id(value) not in self._known:
            self._known[id(value)] = (value, b"cycle")
            digest = hashlib.sha256(type_name(value).encode())
            self._depth += 1
            for part in self._parts(value) if self._depth < _DEEPEST else ():
                digest.update(self.of(part))
            self._depth -= 1
            self._known[id(value)] = (value, digest.digest())
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, np.ndarray):
            contents = value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).digest()
            yield from (value.dtype.str, value.shape, contents)
        elif isinstance(value, list | tuple):
            yield from value
        elif isinstance(value, set | frozenset):
            yield from sorted(self.of(member) for member in value)
        elif isinstance(value, Mapping):
            for key, member in list(value.items()):
                yield from (key, member)
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_consts, value.co_names)
        elif isinstance(value, FunctionType):
            yield from _function_parts(value)
        elif isinstance(value, MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, functools.partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, ModuleType):
            yield value.__name__
        elif isinstance(value, type):
            yield from _class_parts(value)
        elif type(value).__module__.startswith("nessfp."):
            yield from (type(value), self._attributes(value), getattr(value, "__getnewargs__", tuple)())
        else:
            yield from _object_parts(value)

    def _attributes(self, value: Any) -> Any:
        """The state of one of this package's objects."""
        kind, state = type(value), value.__getstate__()
        if kind.__name__ == "Source" and not self._as_first_release:  # comments and paths change nothing
            return value.entries, list(value.document.attachments.values())
        if not isinstance(state, dict):
            return state
        counted = _without_caches(kind, state)
        for name in state.keys() & KEPT_FROM_FILES:
            counted.pop(name, None)
            counted |= {} if self._as_first_release else {name: state[name]}
        defaults = later_defaults(kind)
        return {
            name: counted[name]
            for name in sorted(counted)
            if name not in defaults or self.of(counted[name]) != self.of(defaults[name])
        }


def _function_parts(function: FunctionType) -> Iterator[Any]:
    is_ours = (function.__module__ or "").startswith("nessfp.")
    is_named = "<" not in function.__qualname__ and (is_ours or not hasattr(function, "__wrapped__"))
    if is_named and is_library(function.__module__):
        owner, dot, name = function.__qualname__.partition(".")
        yield OLD_MODULES.get(function.__module__, function.__module__)
        yield (OLD_CLASSES.get(owner, owner) if is_ours else owner) + dot + name
        return
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    reached = []
    for cell in function.__closure__ or ():
        try:
            reached.append(cell.cell_contents)
        except ValueError:  # a variable that has no value yet
            continue
    names = sorted(set(_names_used(function.__code__)))
    if not is_library(function.__globals__.get("__name__")):
        reached += [function.__globals__[name] for name in names if name in function.__globals__]
    for value in reached:
        yield value
        if isinstance(value, ModuleType) and not is_library(value.__name__):
            yield {name: vars(value)[name] for name in names if name in vars(value)}


def _names_used(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_used(constant)


def _class_parts(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    if not is_library(kind.__module__):
        yield kind.__bases__
        for name, member in vars(kind).items():
            if isinstance(member, FunctionType) or not name.startswith("_"):
                yield getattr(member, "fget", None) or getattr(member, "func", member)


def _object_parts(value: Any) -> Iterator[Any]:
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    yield kind
    if package == "sympy":
        yield str(value)
    elif hasattr(value, "tocsr"):
        matrix = value.tocsr().sorted_indices()
        yield from (matrix.shape, matrix.data, matrix.indices, matrix.indptr)
    elif not is_library(kind.__module__):
        yield _without_caches(kind, value.__getstate__())
        yield getattr(value, "__getnewargs__", tuple)()
    elif hasattr(value, "__wrapped__"):
        yield value.__wrapped__
    elif hasattr(value, "__array__"):
        yield np.asarray(value)
    elif inspect.isroutine(value) or isinstance(value, np.ufunc):
        yield getattr(value, "__name__", None)
    else:
        # A library's object may lead anywhere (a logger, a client), so only its own numbers count.
        attributes = getattr(value, "__dict__", {}).items()
        yield {name: part for name, part in attributes if isinstance(part, float | np.ndarray)}


def _without_caches(kind: type, state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    return {name: state[name] for name in sorted(state) if not _is_cache(kind, name)}


def _is_cache(kind: type, name: str) -> bool:
    """A cached property, or in this package's classes a private flag, or slot that starts as None."""
    declared = inspect.getattr_static(kind, name, False)
    is_private = name.startswith("_") and is_library(kind.__module__)
    is_filled_later = is_private and (declared is None or name.startswith("_is_"))
    return is_filled_later or isinstance(declared, functools.cached_property)
