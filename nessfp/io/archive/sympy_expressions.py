"""The SymPy expressions of an exact chain, as nested lists. Loading one evaluates nothing."""

from typing import Any

from nessfp.errors import ModelError

_OPERATIONS = (
    "Add",
    "Mul",
    "Pow",
    "exp",
    "log",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "Abs",
    "Min",
    "Max",
)
_CONSTANTS = ("Pi", "Exp1", "Infinity", "NegativeInfinity")
_LARGEST_POWER = 1000


def describe_expression(expression: Any) -> list[Any]:
    """A tag and its parts."""
    name = type(expression).__name__
    if name == "Symbol":
        return [name, expression.name, dict(sorted(expression.assumptions0.items()))]
    if getattr(expression, "is_Rational", False):
        return ["Rational", hex(expression.p), hex(expression.q)]
    if name not in _OPERATIONS + _CONSTANTS:
        raise ModelError(f"cannot save a formula that holds {name}; put numbers in its place")
    return [name, *map(describe_expression, expression.args)]


def rebuild_expression(description: list[Any], power: float = 1) -> Any:
    """The expression. `power` is the one to which it stands, since exact arithmetic will work that out."""
    import sympy

    name, *parts = description
    if name == "Symbol":
        return sympy.Symbol(str(parts[0]), **{str(key): bool(holds) for key, holds in parts[1].items()})
    if name == "Rational":
        return sympy.Rational(int(parts[0], 16), int(parts[1], 16))
    if name in _CONSTANTS:
        return getattr(sympy.S, name)
    if name not in _OPERATIONS:
        raise ModelError(f"a formula holds the unknown operation {name!r:.60}; save it again")
    if name != "Pow":
        return getattr(sympy, name)(*(rebuild_expression(part, power) for part in parts), evaluate=False)
    exponent = rebuild_expression(parts[1])
    power *= 1 if exponent.free_symbols else max(1, abs(complex(exponent)))
    if not power <= _LARGEST_POWER:
        raise ModelError(f"a formula holds a power above the limit of {_LARGEST_POWER}")
    return sympy.Pow(rebuild_expression(parts[0], power), exponent, evaluate=False)
