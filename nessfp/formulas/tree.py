"""The checked tree of a formula, and the operations that it may hold."""

from collections.abc import Callable
from typing import Any

import numpy as np

LONGEST_MULTIPLIED_POWER = 64
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Node:
    """A number, a variable (by axis), a parameter (by index), or an operation on other nodes.

    Sums and products hold any number of operands, so that a long polynomial is a shallow tree. No node
    holds users' text.
    """

    __slots__ = ("_hash", "axes", "operands", "operation", "value")

    def __init__(self, operation: str, *operands: "Node", value: float = 0) -> None:
        self.operation = operation
        self.operands = operands
        self.value = value
        self.axes: frozenset[int] = (
            frozenset([int(value)])
            if operation == "variable"
            else frozenset().union(*(operand.axes for operand in operands))
        )
        self._hash = hash((operation, operands, value))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Node)
            and self._hash == other._hash
            and (self.operation, self.value, self.operands) == (other.operation, other.value, other.operands)
        )

    @property
    def is_number(self) -> bool:
        return self.operation == "number"


def number(value: float) -> Node:
    return Node("number", value=float(value))


ZERO, ONE, PI = number(0), number(1), number(np.pi)


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) or not (
        abs(exponent) <= LONGEST_MULTIPLIED_POWER and exponent == int(exponent) != 0
    ):
        return np.power(base, exponent)
    result = base
    for bit in bin(abs(int(exponent)))[3:]:
        result = result * result
        if bit == "1":
            result *= base
    return result if exponent > 0 else 1 / result


def _special(name: str) -> Callable[[Any], Any]:
    def evaluate(argument: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(argument)

    return evaluate


def _as_zero_or_one(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: test(*operands).astype(np.float64)


# Functions that users may call, with their number of arguments.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "tan": (1, np.tan),
    "asin": (1, np.arcsin),
    "acos": (1, np.arccos),
    "atan": (1, np.arctan),
    "atan2": (2, np.arctan2),
    "sinh": (1, np.sinh),
    "cosh": (1, np.cosh),
    "tanh": (1, np.tanh),
    "asinh": (1, np.arcsinh),
    "acosh": (1, np.arccosh),
    "atanh": (1, np.arctanh),
    "exp": (1, np.exp),
    "expm1": (1, np.expm1),
    "log": (1, np.log),
    "log1p": (1, np.log1p),
    "log2": (1, np.log2),
    "log10": (1, np.log10),
    "sqrt": (1, np.sqrt),
    "cbrt": (1, np.cbrt),
    "hypot": (2, np.hypot),
    "erf": (1, _special("erf")),
    "erfc": (1, _special("erfc")),
    "abs": (1, np.abs),
    "sign": (1, np.sign),
    "floor": (1, np.floor),
    "ceil": (1, np.ceil),
    "mod": (2, np.mod),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, lambda condition, chosen, other: np.where(condition != 0, chosen, other)),
}

NUMPY_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, (_, function) in FUNCTIONS.items()},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "power": _power,
    "negative": np.negative,
    "reciprocal": np.reciprocal,
    "<": _as_zero_or_one(np.less),
    "<=": _as_zero_or_one(np.less_equal),
    ">": _as_zero_or_one(np.greater),
    ">=": _as_zero_or_one(np.greater_equal),
    "==": _as_zero_or_one(np.equal),
    "!=": _as_zero_or_one(np.not_equal),
    "and": _as_zero_or_one(np.logical_and),
    "or": _as_zero_or_one(np.logical_or),
    "not": _as_zero_or_one(np.logical_not),
}
