"""Products of polynomials and harmonics, as numbers and as formulas."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nessfp.support.arrays import Floats, Integers
from nessfp.support.frozen import Frozen


@dataclass(frozen=True, eq=False)
class Basis(Frozen):
    """All products of total degree up to `degree`, lowest first.

    An ordinary axis gives the powers of (x - centre) / scale. A periodic one gives 1, cos and sin of
    k (x - centre) / scale, of degree k, where the scale is the period over 2 pi.
    """

    variables: tuple[str, ...]
    periods: tuple[float | None, ...]
    centres: Floats
    scales: Floats
    degree: int

    @property
    def size(self) -> int:
        """The number of terms, found without listing them."""
        angles = sum(period is not None for period in self.periods)
        axes = len(self.periods)
        return sum(
            math.comb(angles, sines) * math.comb(axes + self.degree - sines, axes)
            for sines in range(min(angles, self.degree) + 1)
        )

    @cached_property
    def orders(self) -> Integers:
        """(terms, d): the power or harmonic on each axis; negative for a sine."""
        return np.array([term for total in range(self.degree + 1) for term in _terms(self.periods, total)])

    @property
    def degrees(self) -> Integers:
        return np.abs(self.orders).sum(axis=1)

    def __call__(self, points: Floats) -> Floats:
        """The terms at points (n, d), as (n, terms)."""
        values = np.ones((len(self.orders), len(points)))
        for axis, period in enumerate(self.periods):
            scaled = (points[:, axis] - self.centres[axis]) / self.scales[axis]
            base = scaled if period is None else np.exp(1j * scaled)
            power, orders = np.ones_like(base), self.orders[:, axis]
            for order in range(1, self.degree + 1):
                power = power * base
                for term in np.flatnonzero(np.abs(orders) == order):
                    values[term] *= power.real if orders[term] > 0 else power.imag
        return values.T

    def derivatives(self) -> Floats:
        """(d, terms, terms): entry [axis, k, l] is the coefficient of term l in the slope of term k."""
        places = {tuple(orders): place for place, orders in enumerate(self.orders.tolist())}
        slopes = np.zeros((len(self.periods), len(places), len(places)))
        for orders, place in places.items():
            for axis, order in enumerate(orders):
                if order:
                    image, factor = (order - 1, order) if self.periods[axis] is None else (-order, -order)
                    target = places[(*orders[:axis], image, *orders[axis + 1 :])]
                    slopes[axis, place, target] = factor / self.scales[axis]
        return slopes

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """Each term as a formula."""
        return tuple(
            "*".join(self._factor(axis, order) for axis, order in enumerate(orders) if order) or "1"
            for orders in self.orders.tolist()
        )

    def formula(self, coefficients: Floats) -> str:
        """The sum of the first terms with these coefficients, to full precision."""
        text = repr(float(coefficients[0]))
        for coefficient, term in zip(coefficients[1:].tolist(), self.terms[1:], strict=False):
            text += f" {'-' if coefficient < 0 else '+'} {abs(coefficient)!r}*{term}"
        return text

    def _factor(self, axis: int, order: int) -> str:
        argument, centre, scale = self.variables[axis], float(self.centres[axis]), float(self.scales[axis])
        if centre:
            argument = f"({argument} {'-' if centre > 0 else '+'} {_shortest(abs(centre))})"
        if scale != 1:
            argument = f"{argument}/{_shortest(scale)}"
        if self.periods[axis] is not None:
            multiple = f"{abs(order)}*" if abs(order) > 1 else ""
            return f"{'cos' if order > 0 else 'sin'}({multiple}{argument})"
        argument = f"({argument})" if scale != 1 else argument
        return argument if order == 1 else f"{argument}^{order}"


def basis_for(samples: Floats, variables: tuple[str, ...], periods: tuple[float | None, ...]) -> Basis:
    """A basis of degree zero, centred and scaled by round numbers so that its formulas read well."""
    centres, scales = np.zeros(len(periods)), np.ones(len(periods))
    for axis, period in enumerate(periods):
        if period is not None:
            scales[axis] = period / (2 * np.pi)
            continue
        mean, spread = float(samples[:, axis].mean()), float(samples[:, axis].std())
        digits = -round(math.log10(spread))
        scales[axis] = float(f"1e{-digits}")
        centres[axis] = round(mean, digits + 1) if abs(mean) > spread else 0.0
    return Basis(variables, periods, centres, scales, 0)


def _terms(periods: tuple[float | None, ...], total: int) -> Iterator[tuple[int, ...]]:
    """The orders of all terms of exactly this degree."""
    if total == 0:
        yield (0,) * len(periods)
        return
    for axis, period in enumerate(periods):
        for order in range(total, 0, -1):
            for signed in (order,) if period is None else (order, -order):
                for rest in _terms(periods[axis + 1 :], total - order):
                    yield (*(0,) * axis, signed, *rest)


def _shortest(number: float) -> str:
    return repr(number).removesuffix(".0")
