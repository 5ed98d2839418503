"""Exact means of polynomials in Gaussian variables, in any dimension."""

import math
from collections import Counter
from functools import cache, reduce
from typing import Any

from nessfp.formulas.program import constant_of
from nessfp.formulas.tree import Node
from nessfp.support.arrays import Floats

# Coefficients by the sorted axes of their monomials, so that x² y is (0, 0, 1). A stack has arrays of them.
Polynomial = dict[tuple[int, ...], Any]

_MOST_PRODUCTS = 1_500_000


class TooManyTerms(Exception):
    """The expansion would take too long."""


def expanded(tree: Node, parameters: tuple[float, ...], center: Floats) -> Polynomial:
    """A polynomial tree in powers of x − center, about which little cancels."""
    if not tree.axes:
        return {(): constant_of(tree, parameters)}
    if tree.operation == "variable":
        return {(): center[..., int(tree.value)], (int(tree.value),): 1.0}
    parts = [expanded(operand, parameters, center) for operand in tree.operands]
    if tree.operation == "negative":
        return _product(parts[0], {(): -1.0})
    if tree.operation == "power":
        return reduce(_product, [parts[0]] * int(parts[1][()]), {(): 1.0})
    if tree.operation == "product":
        return reduce(_product, parts)
    total: Polynomial = {}
    for part in parts:
        for axes, coefficient in part.items():
            total[axes] = total.get(axes, 0.0) + coefficient
    return total


def is_polynomial(tree: Node, parameters: tuple[float, ...]) -> bool:
    """Whether `expanded` takes this tree."""
    if not tree.axes or tree.operation == "variable":
        return True
    if tree.operation == "power":
        exponent = math.nan if tree.operands[1].axes else constant_of(tree.operands[1], parameters)
        return 0 <= exponent <= 200 and exponent.is_integer() and is_polynomial(tree.operands[0], parameters)
    is_arithmetic = tree.operation in ("sum", "product", "negative")
    return is_arithmetic and all(is_polynomial(operand, parameters) for operand in tree.operands)


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise TooManyTerms
    result: Polynomial = {}
    for axes, coefficient in left.items():
        for other_axes, other in right.items():
            joined = tuple(sorted(axes + other_axes))
            result[joined] = result.get(joined, 0.0) + coefficient * other
    return result


def centered_mean(polynomial: Polynomial, covariance: Floats) -> Any:
    """The mean for variables of mean zero, by Wick's theorem."""

    @cache
    def moment(axes: tuple[int, ...]) -> Any:
        if not axes:
            return 1.0
        if moment.cache_info().currsize > _MOST_PRODUCTS or len(axes) > 400:
            raise TooManyTerms
        first, rest = axes[0], axes[1:]
        total = 0.0
        for partner, count in Counter(rest).items():
            place = rest.index(partner)
            total = total + count * covariance[..., first, partner] * moment(rest[:place] + rest[place + 1 :])
        return total

    return sum(coefficient * moment(axes) for axes, coefficient in polynomial.items() if len(axes) % 2 == 0)
