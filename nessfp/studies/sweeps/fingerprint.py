"""A digest of a function and the data it reaches, the same in every process.

Pickles cannot serve: they hold file names, line numbers, caches and the order of sets.
"""

import hashlib
import numbers
import os
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from nessfp.studies.sweeps.first_release import KEPT_FROM_FILES, later_defaults, type_name
from nessfp.studies.sweeps.inner_parts import Opaque, inner_parts
from nessfp.studies.sweeps.outer_parts import is_library, outer_parts, without_caches
from nessfp.support.results.labelled import Labelled

_PLAIN = (type(None), str, bytes, numbers.Number, np.generic, range, slice, os.PathLike)
_DEEPEST = 60


class Fingerprint(NamedTuple):
    """`unseen` names the things that may have changed although `digest` has not."""

    digest: str
    unseen: tuple[str, ...]


def fingerprint(value: Any, version: int = 2) -> Fingerprint:
    """What a checkpoint of this format version records of the users' code and data in `value`."""
    walk = _Walk(as_first_release=version == 1)
    digest = walk.digest(value)
    while attributes := walk.more_of_modules():
        further = walk.digest(attributes)
        if version == 1:
            walk.unseen |= {name for name, part in attributes.items() if not isinstance(part, ModuleType)}
        else:
            digest = hashlib.sha256(digest + further).digest()
    return Fingerprint(digest.hex(), tuple(sorted(walk.unseen)))


class _Walk:
    def __init__(self, as_first_release: bool) -> None:
        self.unseen: set[str] = set()
        self._as_first_release = as_first_release
        # Each value is held, since the id of a freed temporary would be used again.
        self._known: dict[int, tuple[Any, bytes]] = {}
        self._depth = 0
        self._attributes_read: set[str] = set()

    def digest(self, value: Any) -> bytes:
        if isinstance(value, _PLAIN):
            return hashlib.sha256(repr(value).encode()).digest()
        if isinstance(value, Labelled):
            value = value._plain()
        if id(value) not in self._known:
            self._known[id(value)] = (value, b"cycle")
            digest = hashlib.sha256(type_name(value).encode())
            self._depth += 1
            for part in self._parts(value):
                digest.update(self.digest(part))
            self._depth -= 1
            self._known[id(value)] = (value, digest.digest())
        return self._known[id(value)][1]

    def more_of_modules(self) -> dict[str, Any]:
        """A module can be passed around, so any code that was reached may read any module that was."""
        reached = [value for value, _ in self._known.values()]
        words = {
            word
            for code in reached
            if isinstance(code, CodeType)
            for word in (*code.co_names, *code.co_consts)
            if isinstance(word, str) and not word.startswith("__")
        }
        attributes = {
            f"{module.__name__}.{name}": vars(module)[name]
            for module in reached
            if isinstance(module, ModuleType) and not is_library(module.__name__)
            for name in words & vars(module).keys()
        }
        fresh = sorted(attributes.keys() - self._attributes_read)
        self._attributes_read.update(fresh)
        return {name: attributes[name] for name in fresh}

    def _parts(self, value: Any) -> Iterator[Any]:
        if self._depth >= _DEEPEST:
            self.unseen.add(f"data nested over {_DEEPEST} deep")
            return
        if isinstance(value, set | frozenset):
            yield from sorted(self.digest(member) for member in value)
        else:
            yield from outer_parts(value, self._state_of_ours, self._attributes_read)
        if isinstance(value, CodeType) and not self._as_first_release:
            yield value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
        try:
            inner = list(inner_parts(value))
        except Opaque:
            self.unseen.add(_description(value))
            return
        if not self._as_first_release:
            yield from inner
        elif inner:
            self.unseen.add(_description(value))

    def _state_of_ours(self, value: Any) -> Any:
        kind, state = type(value), value.__getstate__()
        if kind.__name__ == "Source" and not self._as_first_release:  # comments and paths change nothing
            return value.entries, list(value.document.attachments.values())
        if not isinstance(state, dict):
            return state
        counted = without_caches(kind, state)
        for name in state.keys() & KEPT_FROM_FILES:
            counted.pop(name, None)
            counted |= {} if self._as_first_release else {name: state[name]}
        defaults = later_defaults(kind)
        return {
            name: counted[name]
            for name in sorted(counted)
            if name not in defaults or self.digest(counted[name]) != self.digest(defaults[name])
        }


def _description(value: Any) -> str:
    if isinstance(value, type | FunctionType):
        return f"what {value.__qualname__} holds or reads"
    return f"an object of type {type(value).__name__}"
