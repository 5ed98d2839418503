"""The rest of what a value holds or reads, which checkpoints of format version 1 did not record."""

import copyreg
import dis
import functools
import importlib
import importlib.util
import inspect
import io
import logging
import os
import pickle
import random
import sys
import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from nessfp.studies.sweeps.outer_parts import (
    codes_within,
    is_installed,
    is_known_by_name,
    is_library,
    is_ours,
    unwrapped_member,
    without_caches,
)

_HOLD_NO_INPUT = (logging.Logger, type(threading.Lock()), type(threading.RLock()))
_CLASS_MACHINERY = ("_abc_impl", "_fields", "_field_defaults", "_make", "_is_protocol")


class Opaque(Exception):
    """The object does not say what it holds."""


def inner_parts(value: Any) -> Iterator[Any]:
    """Nothing, if the outer parts are all that there is."""
    kind = type(value)
    if isinstance(value, FunctionType):
        yield from () if is_known_by_name(value) else _of_function(value)
    elif isinstance(value, type):
        yield from () if is_library(value.__module__) else _private_members(value)
    elif isinstance(value, CodeType | MethodType | ModuleType | functools.partial) or is_ours(kind):
        return
    elif isinstance(value, np.ndarray | list | tuple | set | frozenset | Mapping):
        yield from _of_container(value)
    elif hasattr(value, "__wrapped__"):  # its other attributes are mostly compiled code and caches
        settings = getattr(value, "__dict__", {}).items()
        yield from ((name, part) for name, part in settings if name[0] != "_" and isinstance(part, str | int))
    elif inspect.isroutine(value):
        owner = getattr(value, "__self__", None)
        yield from () if owner is None or isinstance(owner, ModuleType) else [owner]
    elif is_library(kind.__module__) and not _is_covered(value):
        yield from _as_pickled(value)


def _of_function(function: FunctionType) -> Iterator[Any]:
    if is_library(function.__globals__.get("__name__")):
        return
    yield from ((name, part) for name, part in vars(function).items() if not name.startswith("__"))
    codes = list(codes_within(function.__code__))
    names = {name for code in codes for name in code.co_names}
    if "argv" in names:
        yield sys.argv[1:]
    if names & {"environ", "getenv"}:
        texts = {text for code in codes for text in code.co_consts if isinstance(text, str)}
        yield {text: os.environ[text] for text in sorted(texts & os.environ.keys())}
    for code in codes:
        imported = (step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")
        yield from filter(None, map(_own_module, imported))


def _own_module(name: str) -> ModuleType | None:
    """A module of the user's that the function imports as it runs."""
    package = name.partition(".")[0]
    try:
        if is_library(package):
            return None
        found = importlib.util.find_spec(package) if package else None
        if package and (found is None or is_installed(found.origin or "")):
            return None
        return importlib.import_module(name)
    except Exception as error:
        raise Opaque from error


def _private_members(kind: type) -> Iterator[Any]:
    for name, member in list(vars(kind).items()):
        is_private = name.startswith("_") and not name.endswith("_") and name not in _CLASS_MACHINERY
        if is_private and not isinstance(member, FunctionType):
            yield name, unwrapped_member(member)


def _of_container(value: Any) -> Iterator[Any]:
    """What a subclass adds to the entries: units, a mask, names of fields, methods, a default."""
    kind = type(value)
    if not is_library(kind.__module__):
        yield kind
    if attributes := without_caches(kind, getattr(value, "__dict__", None)):
        yield attributes
    if isinstance(value, np.ndarray) and value.dtype.names:
        yield value.dtype.descr
    if isinstance(value, defaultdict):
        yield value.default_factory
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        yield kind._fields


def _is_covered(value: Any) -> bool:
    """Whether the outer parts say all, or the object gives a function no input."""
    is_output = isinstance(value, io.IOBase) and (
        value.closed or value in (sys.stdout, sys.stderr) or not value.readable()
    )
    # Every SciPy distribution holds NumPy's global generator, which is no more watched than its module is.
    is_global_generator = value is np.random.mtrand._rand or value is random._inst
    is_whole = type(value).__module__.partition(".")[0] == "sympy" or hasattr(value, "tocsr")
    is_inert = isinstance(value, _HOLD_NO_INPUT) or inspect.isdatadescriptor(value)
    return is_output or is_global_generator or is_whole or is_inert


def _as_pickled(value: Any) -> Iterator[Any]:
    """All that pickle would need to build the object again."""
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(recipe, str):
            pickle.dumps(value)  # fails unless the name leads back to this very object
            yield from () if isinstance(value, np.ufunc) else [recipe]
            return
        builder, arguments, state, members, entries = (*recipe, None, None, None)[:5]
        state = without_caches(type(value), state)
        yield from (builder, arguments, state, list(members or ()), list(entries or ()))
    except Exception as error:
        raise Opaque from error
