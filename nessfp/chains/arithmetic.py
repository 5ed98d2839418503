"""One arithmetic for float arrays and for object arrays of fractions and SymPy expressions."""

import math
import numbers
import sys
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, Integers, real_array, real_number

# Past these sizes, factoring a formula takes SymPy far longer than deriving it.
_MOST_OPERATIONS_TO_FACTOR = 3_000
MOST_SYMBOLS_TO_FACTOR = 12


def is_formula(value: Any) -> bool:
    """Whether `value` is a SymPy expression. If it is, SymPy is loaded already."""
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(value, sympy.Expr)


def is_exact(values: Any) -> bool:
    """Whether an array holds fractions and formulas in place of floats."""
    return values.dtype == object


def number_array(values: Any, name: str) -> np.ndarray:
    """Finite real numbers: exact if a Fraction or a SymPy expression is among them, and floats if not."""
    if not isinstance(values, np.ndarray) and not hasattr(values, "toarray"):
        try:
            values = np.array(values.tolist() if hasattr(values, "tolist") else values)
        except ValueError:
            return real_array(values, name)
    if holds_exact(values):
        return exact_array(values.flat, name).reshape(values.shape)
    return real_array(values, name)


def holds_exact(array: np.ndarray) -> bool:
    """Whether a Fraction or a SymPy expression is among the entries."""
    return is_exact(array) and any(isinstance(entry, Fraction) or is_formula(entry) for entry in array.flat)


def exact_array(values: Iterable[Any], name: str = "a value") -> np.ndarray:
    """Fractions where the values are rational, and formulas elsewhere. A float counts as its decimal."""
    return np.array([_exact_number(value, name) for value in values], dtype=object)


def _exact_number(value: Any, name: str) -> Any:
    if isinstance(value, numbers.Rational):
        return _as_fraction_if_rational(value)
    if is_formula(value) and not value.is_Float:
        import sympy

        if value.is_extended_real is False or value.has(sympy.nan, sympy.oo, -sympy.oo, sympy.zoo):
            raise ModelError(f"{name} has the value {value}; it must be real and finite")
        return value.xreplace({atom: sympy.Rational(repr(float(atom))) for atom in value.atoms(sympy.Float)})
    return Fraction(repr(real_number(value, name)))


def alike(*arrays: np.ndarray) -> list[np.ndarray]:
    """The arrays, all exact if one of them is."""
    if not any(is_exact(array) for array in arrays):
        return list(arrays)
    return [array if is_exact(array) else exact_array(array) for array in arrays]


def symbols_in(values: np.ndarray) -> list[str]:
    """The names of the symbols in an array."""
    if not is_exact(values):
        return []
    return sorted({str(symbol) for value in values if is_formula(value) for symbol in value.free_symbols})


def as_floats(values: np.ndarray, purpose: str) -> Floats:
    """The values as floats, or a refusal if they hold symbols."""
    if symbols := symbols_in(values):
        raise ModelError(
            f"{purpose} needs numbers, but meets the symbols {', '.join(symbols)}; give their values to "
            "with_parameters, or use nessfp.chains.exact_steady_state and the tree, loop and equivalence "
            "functions"
        )
    try:
        floats = np.asarray(values, dtype=np.float64)
        if not is_exact(values) or np.array_equal(floats == 0, is_zero(values)):
            return floats
    except OverflowError:
        pass
    raise ModelError(
        f"{purpose} needs floats, but meets a number beyond their range; change the unit of time"
    )


def tidy(values: np.ndarray) -> np.ndarray:
    """Formulas in lowest terms, where that is affordable. Numbers pass through."""
    if not is_exact(values):
        return values
    tidied = (_tidy_formula(value) if is_formula(value) else value for value in values)
    return np.array([_as_fraction_if_rational(value) for value in tidied], dtype=object)


def _as_fraction_if_rational(value: Any) -> Any:
    is_rational = isinstance(value, numbers.Rational)
    return Fraction(int(value.numerator), int(value.denominator)) if is_rational else value


def _tidy_formula(formula: Any) -> Any:
    import sympy

    is_small = (
        len(formula.free_symbols) <= MOST_SYMBOLS_TO_FACTOR
        and sympy.count_ops(formula) <= _MOST_OPERATIONS_TO_FACTOR
    )
    return sympy.factor(formula) if is_small else formula


def is_zero(values: np.ndarray) -> Flags:
    """Which values vanish; a formula must do so identically."""
    if not is_exact(values):
        return values == 0
    return np.array([_vanishes(value) if is_formula(value) else value == 0 for value in values], dtype=bool)


def _vanishes(formula: Any) -> bool:
    import sympy

    # One trial point settles most formulas, at a tiny part of the cost of expanding them.
    symbols = sorted(formula.free_symbols, key=str)
    trial = formula.xreplace({symbol: sympy.Integer(101 + place**3) for place, symbol in enumerate(symbols)})
    if trial.is_Rational and trial != 0:
        return False
    if formula.is_zero is not None:
        return formula.is_zero
    numerator = sympy.expand(sympy.together(formula).as_numer_denom()[0])
    if numerator == 0 or all(power.exp.is_Integer for power in numerator.atoms(sympy.Pow)):
        return numerator == 0 or (numerator.has(sympy.Function) and sympy.simplify(numerator) == 0)
    return sympy.simplify(numerator) == 0


def signs(values: np.ndarray) -> Floats:
    """1, 0 or -1 for each value, and NaN for a formula whose sign depends on its symbols."""
    if not is_exact(values):
        return np.sign(values)
    return np.array([_sign(value) for value in values], dtype=float)


def _sign(value: Any) -> float:
    if not is_formula(value):
        return (value > 0) - (value < 0)
    return 1 if value.is_positive else -1 if value.is_negative else 0 if _vanishes(value) else math.nan


def log_ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """ln(a / b) of non-negative values, ±inf where one is zero, whatever their common scale."""
    if is_exact(numerators):
        import sympy

        is_one_way = is_zero(denominators)
        ratios = tidy(numerators / np.where(is_one_way, 1, denominators))
        logs = [sympy.log(ratio) if ratio != 0 else -sympy.oo for ratio in ratios]
        return np.where(is_one_way, sympy.oo, np.array(logs, dtype=object))
    (top, top_exponent), (bottom, bottom_exponent) = np.frexp(numerators), np.frexp(denominators)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(top / bottom) + (top_exponent - bottom_exponent) * math.log(2)


def zeros_like(values: np.ndarray, size: int) -> np.ndarray:
    """`size` zeros of the same kind as `values`."""
    return np.full(size, Fraction(0), dtype=object) if is_exact(values) else np.zeros(size)


def sum_by(groups: Integers, values: np.ndarray, size: int) -> np.ndarray:
    """The sum of the values in each of `size` groups."""
    if not is_exact(values):
        return np.bincount(groups, values, size).astype(np.float64, copy=False)
    totals = zeros_like(values, size)
    np.add.at(totals, groups, values)
    return totals


def public_number(value: Any) -> Any:
    """A Python float, or an exact value as a SymPy expression."""
    if isinstance(value, float):
        return float(value)
    import sympy

    return value if is_formula(value) else sympy.Rational(value.numerator, value.denominator)


def public_vector(values: np.ndarray) -> Any:
    """Floats as they are, and exact values as a SymPy column."""
    if not is_exact(values):
        return values
    import sympy

    return sympy.ImmutableMatrix(list(values))
