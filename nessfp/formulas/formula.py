"""Scalar functions of position, from numbers, formula text or callables."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.formulas.algebra import degree
from nessfp.formulas.callables import PointFunction
from nessfp.formulas.parser import MAX_LENGTH, parse
from nessfp.formulas.printer import number_text, tree_text
from nessfp.formulas.program import Program, constant_of
from nessfp.formulas.scope import Scope, checked_scope
from nessfp.support.arrays import Floats, point_array, real_number
from nessfp.support.frozen import Frozen

Parameters = Mapping[str, float] | None


class Formula(Frozen):
    """A checked formula, callable on points of shape (..., d). A comparison is 1 where it holds, else 0.

    Examples
    --------
    >>> Formula("lambda*x^2 − y", ["x", "y"], {"lambda": 2})([[3, 1], [0, 1]])
    array([17., -1.])
    """

    text: str
    _name: str
    _scope: Scope
    _program: Program

    def __init__(
        self,
        text: Any,
        variables: Iterable[str] = (),
        parameters: Parameters = None,
        *,
        name: str = "formula",
    ) -> None:
        scope = checked_scope(variables, parameters)
        text = as_text(text, name)
        self._set(text=text, _name=name, _scope=scope, _program=Program([parse(text, scope, name)]))

    def __call__(self, points: Any) -> Floats:
        rows, shape = point_rows(points, len(self._scope.variables))
        values = self._program(rows, self._scope.parameter_values)
        return finite_values(values, rows, f"{self._name} {self.text!r:.80}", self._scope).reshape(shape)

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    @cached_property
    def degree(self) -> int | None:
        """The degree as a polynomial in the variables, or None if it is not one."""
        bound = degree(parse(self.text, self._scope), self._scope.parameter_values)
        return None if bound == math.inf else int(max(bound, 0))


class ScalarFunction:
    """A user's callable that gives one finite number for each point."""

    def __init__(self, function: Callable[[Floats], Any], name: str, scope: Scope) -> None:
        self._function = PointFunction(function, name, scope)

    def unchecked(self, rows: Floats) -> Floats:
        """Values (n,) at points (n, d), which may be NaN or infinite."""
        values = self._function(rows)
        if values.shape[1:] not in ((), (1,)):
            raise ModelError(
                f"{self._function.name} gave the shape {values.shape} for points of shape {rows.shape}; "
                "it must give one number for each point"
            )
        return values.reshape(len(rows))

    def __call__(self, points: Any) -> Floats:
        name, scope = self._function.name, self._function.scope
        rows, shape = point_rows(points, len(scope.variables))
        return finite_values(self.unchecked(rows), rows, name, scope).reshape(shape)


def as_function(
    spec: Any, variables: Iterable[str], parameters: Parameters = None, *, name: str = "formula"
) -> Callable[[Any], Floats]:
    """A number, a formula or a vectorised callable, as a checked map from points (..., d) to (...)."""
    if is_python_function(spec):
        return ScalarFunction(
            spec, "the function" if name == "formula" else name, checked_scope(variables, None)
        )
    return Formula(spec, variables, parameters, name=name)


def constant_value(text: Any, parameters: Parameters = None, *, name: str = "formula") -> float:
    """The value of a number, or of a formula in the parameters alone."""
    scope = checked_scope((), parameters)
    value = constant_of(parse(as_text(text, name), scope, name), scope.parameter_values)
    if not math.isfinite(value):
        raise ModelError(f"{name} {text!r:.80} is {value}; it must be a finite number")
    return value


def is_python_function(spec: Any) -> bool:
    return callable(spec) and not hasattr(spec, "free_symbols")


def as_text(spec: Any, name: str) -> str:
    """A number, formula text or a SymPy expression, as text."""
    if isinstance(spec, str):
        return str(spec)
    if isinstance(spec, Formula):
        return spec.text
    if hasattr(spec, "free_symbols"):
        from nessfp.formulas.symbolic import from_sympy

        return tree_text(*from_sympy(spec), MAX_LENGTH)
    return number_text(real_number(spec, name))


def point_rows(points: Any, dimension: int) -> tuple[Floats, tuple[int, ...]]:
    """Points as rows (n, d), without a copy where possible, and the shape that they came in."""
    is_ready = type(points) is np.ndarray and points.dtype == np.float64 and points.shape[-1:] == (dimension,)
    array = points if is_ready else point_array(points, dimension)
    return array.reshape(math.prod(array.shape[:-1]), dimension), array.shape[:-1]


def finite_values(values: Floats, rows: Floats, name: str, scope: Scope) -> Floats:
    """`values`, whose first axis runs over the points, or an error that names the first bad point."""
    is_finite = np.isfinite(values)
    if not is_finite.all():
        index = tuple(np.argwhere(~is_finite)[0])
        raise ModelError(
            f"{name} is {values[index]} at {scope.place(rows[index[0]])}; it must be finite, so correct it "
            "or keep the domain away from that point"
        )
    return values
