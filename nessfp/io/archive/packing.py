"""Take a value apart into named arrays and a JSON description of how they fit together."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.errors import ModelError
from nessfp.io.archive.npz_arrays import PLAIN_KINDS
from nessfp.io.archive.registry import fields_of
from nessfp.io.archive.sympy_expressions import describe_expression
from nessfp.support.results.labelled import Labelled

_LARGEST_DENSE_VIEW = 1000
_LARGEST_TEXT_VIEW = 2**26
_CONTAINERS = {tuple: "tuple", list: "list", frozenset: "frozenset"}
_ARRAY_NAMES = {"rate_matrix": "rates"}


class Packer:
    """JSON's own scalars stand for themselves, and all else is a list of a tag and its parts."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._reserved = set(reserved)
        self._stored: dict[int, tuple[Any, list[Any]]] = {}

    def pack(self, value: Any, name: str) -> Any:
        """The description of `value`. Its arrays are kept under `name`, or names that begin with it."""
        if isinstance(value, np.generic) and value.dtype.kind in PLAIN_KINDS:
            value = value.item()
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else ["float", repr(value)]
        if type(value) is complex:
            return ["complex", repr(value)]
        if type(value) is bytes:
            return ["bytes", value.hex()]
        if type(value) is Fraction:
            return ["fraction", hex(value.numerator), hex(value.denominator)]
        if type(value) is range:
            return ["range", value.start, value.stop, value.step]
        if isinstance(value, Labelled):
            return self._pack_labelled(value, name)
        return self._pack_plain(value, name)

    def _pack_labelled(self, value: Labelled, name: str) -> Any:
        """The numbers keep the names that a plain array or tuple has, even if the labels cannot be saved."""
        plain = self._pack_plain(value._plain(), name)
        if value._known is not None:
            with suppress(ModelError):
                return ["labelled", type(value).__name__, plain, self.pack(value._known, name)]
        return plain

    def _pack_plain(self, value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray) or sparse.issparse(value):
            if id(value) not in self._stored:
                self._stored[id(value)] = value, self._pack_array(value, name or "value")
            return self._stored[id(value)][1]
        return self._pack_compound(value, name)

    def add_view(self, name: str, value: Any) -> None:
        """Also offer `value` as a plain array, if the name is free and an array can show it."""
        name = _member_name(name)
        if name in self.arrays or name in self._reserved or value is None:
            return
        if sparse.issparse(value):
            if f"{name}.data" not in self.arrays:
                self._pack_array(value, name)
            if max(value.shape) <= _LARGEST_DENSE_VIEW:
                self.arrays[name] = value.toarray()
        elif (array := _plain_array(value, as_text=name == "states")) is not None:
            self.arrays[name] = array

    def _pack_compound(self, value: Any, name: str) -> Any:
        if (fields := fields_of(value)) is not None:
            parts = {
                key: self.pack(part, _joined(name, _ARRAY_NAMES.get(key, key)))
                for key, part in fields.items()
            }
            if name.count(".") < 1:
                for key, part in fields.items():
                    self.add_view(_joined(name, _ARRAY_NAMES.get(key, key)), part)
            return ["object", type(value).__name__, parts]
        if isinstance(value, Mapping):
            pairs = (
                [self.pack(key, name), self.pack(part, _joined(name, key))] for key, part in value.items()
            )
            return ["dict", *pairs]
        for container, tag in _CONTAINERS.items():
            if isinstance(value, container):
                return [tag, *(self.pack(part, _joined(name, place)) for place, part in enumerate(value))]
        if type(value).__module__.startswith("sympy."):
            return ["formula", describe_expression(value)]
        # Subclasses such as enumerations equal the text or the number that they extend.
        if isinstance(value, str):
            return str.__str__(value)
        if isinstance(value, numbers.Integral):
            return int(value)
        raise ModelError(
            f"cannot save {f'{name}, which holds ' if name else ''}a {type(value).__name__}; a file takes "
            "nessfp's models and results, with labels made of text, numbers and tuples"
        )

    def _pack_array(self, array: Any, name: str) -> list[Any]:
        if sparse.issparse(array):
            matrix = sparse.csr_array(array)
            parts = [
                self._keep(getattr(matrix, part), f"{name}.{part}") for part in ("data", "indices", "indptr")
            ]
            return ["sparse", *parts, self._keep(np.array(matrix.shape), f"{name}.shape")]
        if array.dtype == object:
            entries = (self.pack(entry, _joined(name, place)) for place, entry in enumerate(array.flat))
            return ["objects", array.shape, *entries]
        if array.dtype.kind not in PLAIN_KINDS:
            raise ModelError(f"cannot save {name}, an array of {array.dtype}; convert it to numbers or text")
        return ["array", self._keep(array, name)]

    def _keep(self, array: np.ndarray, name: str) -> str:
        name = _member_name(name)
        while name in self.arrays or name in self._reserved:
            name += "_"
        self.arrays[name] = array
        return name


def _joined(name: str, part: Any) -> str:
    return f"{name}.{part}" if name else str(part)


def _member_name(name: str) -> str:
    """Users' names become file names if the archive is unzipped, so they must hold no path."""
    return re.sub(r"[^\w.\[\](), +^=-]|^\.", "_", name[:200])


def _plain_array(value: Any, as_text: bool) -> np.ndarray | None:
    if isinstance(value, tuple):
        kinds = {type(entry) for entry in value}
        if as_text and not kinds <= {int} and not kinds <= {float}:
            value, kinds = [str(entry) for entry in value], {str}
        if kinds == {str} and len(value) * max(map(len, value)) > _LARGEST_TEXT_VIEW:
            return None
        if not (kinds == {str} or kinds <= {bool, int, float}):
            return None
    elif not isinstance(value, np.ndarray | np.generic | int | float | str | range) and not as_text:
        return None
    array = np.asarray(value)
    return array if array.dtype.kind in PLAIN_KINDS else None
