"""Rates as integers or polynomials, in which sums over trees and determinants involve no rounding."""

import math
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from nessfp.chains.arithmetic import MOST_SYMBOLS_TO_FACTOR, is_exact, is_formula, tidy
from nessfp.chains.entries import Entries


class WholeRates(NamedTuple):
    """`rows[i][j]` is the rate from i to j times `multipliers[i]`, which clears that row's denominators.

    Every tree towards i takes one rate from each other row. So with `weights[i]` the sum over those trees
    in these units, P*[i] is proportional to `weights[i] * multipliers[i]`.
    """

    rows: list[dict[int, Any]]
    multipliers: list[Any]
    gives_floats: bool

    @property
    def symbol_count(self) -> int:
        """The number of variables of the polynomials, or 0 for integers."""
        return 0 if isinstance(self.multipliers[0], int) else self.multipliers[0].ring.ngens

    @property
    def one(self) -> Any:
        """The number 1, of the kind of the rates."""
        return self.multipliers[0] ** 0

    def shares(self, weights: list[Any]) -> list[Any]:
        """P* before normalisation, from the sums over trees."""
        return [weight * multiplier for weight, multiplier in zip(weights, self.multipliers, strict=True)]

    def probabilities(self, weights: list[Any]) -> np.ndarray:
        """P* from the sums over trees."""
        shares = self.shares(self.in_lowest_terms(weights))
        return self.quotients(shares, sum(shares))

    def in_lowest_terms(self, weights: list[Any]) -> list[Any]:
        """Polynomial weights without their common factor, where finding it is affordable."""
        if not 0 < self.symbol_count <= MOST_SYMBOLS_TO_FACTOR:
            return weights
        common = reduce(lambda left, right: left.gcd(right), filter(None, weights))
        return [weight // common for weight in weights]

    def quotients(self, numerators: list[Any], denominator: Any) -> np.ndarray:
        """Correctly rounded floats for a chain of floats, and otherwise fractions or formulas."""
        if self.gives_floats:
            return np.array([_rounded(numerator, denominator) for numerator in numerators], dtype=float)
        if not self.symbol_count:
            return np.array([Fraction(numerator, denominator) for numerator in numerators], dtype=object)
        reciprocal = 1 / denominator.as_expr()
        formulas = [numerator.as_expr() * reciprocal if numerator else 0 for numerator in numerators]
        return tidy(np.array(formulas, dtype=object))


def whole_rates(rates: Entries) -> WholeRates:
    """The rates with each row's denominators cleared. A float is exactly a fraction, too."""
    if is_exact(rates.values) and any(is_formula(value) for value in rates.values):
        import sympy

        field, elements = sympy.sfield([value * sympy.S.One for value in rates.values])
        ratios = [(element.numer, element.denom) for element in elements]
        one, common_multiple = field.ring.one, lambda left, right: left.lcm(right)
    else:
        ratios = [value.as_integer_ratio() for value in rates.values.tolist()]
        one, common_multiple = 1, math.lcm
    jumps = list(zip(rates.sources.tolist(), rates.targets.tolist(), ratios, strict=True))
    multipliers = [one] * rates.size
    for source, _, (_, denominator) in jumps:
        multipliers[source] = common_multiple(multipliers[source], denominator)
    rows: list[dict[int, Any]] = [{} for _ in range(rates.size)]
    for source, target, (numerator, denominator) in jumps:
        rows[source][target] = numerator * (multipliers[source] // denominator)
    return WholeRates(rows, multipliers, gives_floats=not is_exact(rates.values))


def _rounded(numerator: int, denominator: int) -> float:
    try:
        return numerator / denominator
    except OverflowError:
        return math.inf if numerator > 0 else -math.inf


def cofactors(rows: list[dict[int, Any]], root: int, one: Any = 1) -> list[Any]:
    """The principal cofactors of -W, by Bareiss's elimination, in which every division is exact.

    Every state must reach `root`: with it last, no pivot vanishes.
    """
    size = len(rows)
    order = [state for state in range(size) if state != root] + [root]
    zero = 0 * one
    matrix = [
        [
            sum(rows[source].values(), zero) if source == target else -rows[source].get(target, zero)
            for source in order
        ]
        for target in order[:-1]
    ]
    previous = one
    for step, pivot_row in enumerate(matrix):
        pivot = pivot_row[step]
        for row in matrix[step + 1 :]:
            lead = row[step]
            row[step + 1 :] = [
                (pivot * entry - lead * above) // previous
                for entry, above in zip(row[step + 1 :], pivot_row[step + 1 :], strict=True)
            ]
        previous = pivot
    solution = [previous] * size
    for step in reversed(range(size - 1)):
        inflow = sum((-matrix[step][later] * solution[later] for later in range(step + 1, size)), zero)
        solution[step] = inflow // matrix[step][step]
    return [*solution[:root], solution[-1], *solution[root:-1]]
