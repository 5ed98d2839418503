"""Vectors and matrices that vary with position, given entry by entry or as one callable."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.formulas.callables import PointFunction
from nessfp.formulas.formula import Formula, ScalarFunction, as_text, is_python_function
from nessfp.formulas.parser import parse
from nessfp.formulas.program import Program
from nessfp.formulas.scope import Scope
from nessfp.formulas.tree import Node
from nessfp.support.arrays import Floats

# Maps points (n, d) to values (n, ...), which may be NaN or infinite.
Field = Callable[[Floats], Floats]


class TreeField:
    """An array of trees."""

    def __init__(self, trees: Iterable[Node], shape: tuple[int, ...], scope: Scope) -> None:
        self.program = Program(trees)
        self.shape = shape
        self.parameter_values = scope.parameter_values

    def __call__(self, rows: Floats) -> Floats:
        return self.program(rows, self.parameter_values).reshape(len(rows), *self.shape)


class Entries:
    """What a user gave for a vector or a matrix: one callable, or an array of texts and callables."""

    def __init__(self, spec: Any, name: str) -> None:
        self.name = name
        self.function = _wrapped(spec, name) if _is_opaque(spec) else None
        self.shape, self.entries = ((), []) if self.function is not None else self._unpacked(spec, 0)
        self.is_text = self.function is None and all(isinstance(entry, str) for entry in self.entries)

    def _unpacked(self, spec: Any, depth: int) -> tuple[tuple[int, ...], list[Any]]:
        if hasattr(spec, "toarray"):
            spec = spec.toarray()
        if hasattr(spec, "tolist"):
            spec = spec.tolist()
        elif hasattr(spec, "__array__"):
            spec = np.asarray(spec).tolist()
        if isinstance(spec, Mapping | set | bytes):
            raise ModelError(f"{self.name} is a {type(spec).__name__}; give a list, in the variables' order")
        if isinstance(spec, str) or not isinstance(spec, Sequence):
            if _is_opaque(spec):
                return (), [_wrapped(spec, self.name)]
            return (), [as_text(spec, self.name)]
        if depth == 2 or not spec:
            raise ModelError(f"{self.name} must be a scalar, a vector or a matrix, with at least one entry")
        rows = [self._unpacked(row, depth + 1) for row in spec]
        if len({shape for shape, _ in rows}) > 1:
            raise ModelError(f"{self.name} has rows of unequal length; give a rectangular array")
        return (len(rows), *rows[0][0]), [entry for _, entries in rows for entry in entries]

    @property
    def texts(self) -> Any:
        """A string, or nested tuples of them in the shape given. None if there is a callable."""
        if not self.is_text:
            return None
        if len(self.shape) < 2:
            return tuple(self.entries) if self.shape else self.entries[0]
        return tuple(map(tuple, np.array(self.entries, dtype=object).reshape(self.shape)))

    def trees(self, scope: Scope) -> list[Node]:
        return [parse(text, scope, self.name) for text in self.entries]

    def field(self, scope: Scope) -> Field:
        """Values of shape (n, *shape), or of whatever shape the one callable gives."""
        if self.function is not None:
            return PointFunction(self.function.function, self.name, scope)
        if self.is_text:
            return TreeField(self.trees(scope), self.shape, scope)
        columns: list[Field] = [
            TreeField([parse(entry, scope, self.name)], (), scope)
            if isinstance(entry, str)
            else ScalarFunction(entry.function, self.name, scope).unchecked
            for entry in self.entries
        ]
        shape = self.shape
        return lambda rows: np.stack([column(rows) for column in columns], axis=-1).reshape(len(rows), *shape)


def _wrapped(function: Any, name: str) -> PointFunction:
    """A callable in a form that pickles, before the variables are known."""
    return PointFunction(function, name, Scope((), (), ()))


def _is_opaque(spec: Any) -> bool:
    return is_python_function(spec) and not isinstance(spec, Formula)


def slopes(field: Field, rows: Floats, step: Floats) -> Floats:
    """Second-order differences (n, ..., d), taken from one side where the other is outside the domain."""
    columns = []
    with np.errstate(all="ignore"):
        for shift, length in zip(np.diag(step), step, strict=True):
            ahead, behind = field(rows + shift), field(rows - shift)
            slope = (ahead - behind) / (2 * length)
            for sign, near in ((1, ahead), (-1, behind)):
                if not np.isfinite(slope).all():
                    one_sided = 4 * near - 3 * field(rows) - field(rows + 2 * sign * shift)
                    slope = np.where(np.isfinite(slope), slope, sign * one_sided / (2 * length))
            columns.append(slope)
    return np.stack(columns, axis=-1)
