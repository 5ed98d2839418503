"""Put a value together again from its description and its arrays."""

from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.errors import ModelError
from nessfp.io.archive.npz_arrays import ArrayFile
from nessfp.io.archive.registry import class_named, rebuild
from nessfp.io.archive.sympy_expressions import rebuild_expression

_FROM_SCALARS: dict[str, Any] = {
    "float": float,
    "complex": complex,
    "bytes": bytes.fromhex,
    "fraction": lambda top, bottom: Fraction(int(top, 16), int(bottom, 16)),
    "range": range,
    "formula": rebuild_expression,
}
_CONTAINERS: dict[str, Any] = {"tuple": tuple, "list": list, "frozenset": frozenset}


class Unpacker:
    """The inverse of `Packer`. It builds the types named here and in the registry, and no others."""

    def __init__(self, file: ArrayFile) -> None:
        self._file = file

    def unpack(self, description: Any) -> Any:
        if not isinstance(description, list):
            return description
        tag, *parts = description
        if tag in _FROM_SCALARS:
            return _FROM_SCALARS[tag](*parts)
        if tag in _CONTAINERS:
            return _CONTAINERS[tag](map(self.unpack, parts))
        if tag == "dict":
            return {self.unpack(key): self.unpack(value) for key, value in parts}
        if tag == "array":
            return self._file.read(*parts)
        if tag == "objects":
            return np.fromiter(map(self.unpack, parts[1:]), dtype=object).reshape(parts[0])
        if tag == "sparse":
            return self._sparse(*map(self._file.read, parts))
        if tag == "labelled":
            name, plain, labels = parts
            return class_named(name)._of(self.unpack(plain), **self.unpack(labels))
        if tag == "object":
            name, fields = parts
            return rebuild(name, {key: self.unpack(value) for key, value in fields.items()})
        raise ModelError(f"it holds an entry of the unknown type {tag!r:.60}; save it again")

    @staticmethod
    def _sparse(data: np.ndarray, indices: np.ndarray, starts: np.ndarray, shape: np.ndarray) -> Any:
        matrix = sparse.csr_array((data, indices, starts), shape=tuple(shape.tolist()))
        # Compiled code trusts these indices, and SciPy's own check skips the order of an empty matrix's.
        if np.any(np.diff(matrix.indptr) < 0):
            raise ValueError("the rows of a sparse matrix overlap")
        matrix.check_format(full_check=True)
        return matrix
