"""The functions of one variable that an expansion is made of.

Each axis has a weight w of integral 1, and test functions ψ_n that are orthonormal under it, with ψ_0 = 1.
Densities are sums of φ_n = w ψ_n. So ∫ ψ_m φ_n = δ_mn, and the coefficient of φ_0 is the mass.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import eigh_tridiagonal

from nessfp.support.arrays import Floats
from nessfp.support.frozen import Frozen


class Table(NamedTuple):
    """An axis at the nodes of a quadrature rule. Arrays (size, nodes) carry the root of each node's mass.

    So ∫ f ψ_m' φ_n is `(test_slopes * f) @ values.T`, and ∫ f φ_n' is `trial_slopes @ (values[0] * f)`.
    """

    nodes: Floats
    values: Floats
    test_slopes: Floats
    trial_slopes: Floats


@lru_cache(maxsize=512)
def gauss_rule(count: int, exponents: tuple[float, float] = (0.0, 0.0)) -> tuple[Floats, Floats]:
    """Nodes and widths on (0, 1), for integrands that go as these powers of the distance to its ends."""
    from scipy.special import beta, roots_legendre

    # Whole powers are polynomials, which the rule integrates anyway.
    a, b = (exponent - math.ceil(exponent) for exponent in exponents)
    if a == b == 0:
        nodes, widths = roots_legendre(count)
        return (nodes + 1) / 2, widths / 2
    # Golub and Welsch's method. SciPy's rule loses six digits as an exponent nears −1.
    n = np.arange(1, count)
    sums = 2 * n + a + b
    centres = np.append((a - b) / (a + b + 2), (a * a - b * b) / (sums * (sums + 2)))
    ratios = np.append(1, (n[1:] + a + b) / (sums[1:] - 1))
    nodes, vectors = eigh_tridiagonal(
        (centres + 1) / 2, np.sqrt(n * (n + a) * (n + b) * ratios / (sums + 1)) / sums
    )
    return nodes, beta(a + 1, b + 1) * vectors[0] ** 2 / (nodes**a * (1 - nodes) ** b)


@dataclass(frozen=True, eq=False)
class Harmonics(Frozen):
    """A periodic axis, or a window at whose ends the density has died away.

    The weight is flat, and the functions are 1, sin t, cos t, sin 2t, ...
    """

    low: float
    high: float
    size: int  # odd
    is_window: bool = False

    periodic = True
    exponents = (0.0, 0.0)

    @property
    def degrees(self) -> np.ndarray:
        return (np.arange(self.size) + 1) // 2

    def densities(self, places: Floats) -> Floats:
        """φ_n at these places, of shape (size, places)."""
        is_inside = (places >= self.low) & (places <= self.high) if self.is_window else True
        return self._waves(places, has_slopes=False)[0] * (is_inside / (self.high - self.low))

    def table(self, count: int | None = None) -> Table:
        """At `count` nodes, or at so many that the quadrature adds no error."""
        return self._fine_table if count is None else self._table(count)

    @property
    def reach(self) -> tuple[float, float]:
        return self.low, self.high

    @cached_property
    def _fine_table(self) -> Table:
        return self._table(2 * self.size + 128)

    def _table(self, count: int) -> Table:
        nodes = self.low + (self.high - self.low) * (np.arange(count) + 0.5) / count
        values, slopes = (part / math.sqrt(count) for part in self._waves(nodes))
        return Table(nodes, values, slopes, slopes)

    def _waves(self, places: Floats, has_slopes: bool = True) -> tuple[Floats, Floats]:
        pace, count = 2 * np.pi / (self.high - self.low), self.size // 2
        turns = np.broadcast_to(np.exp(1j * pace * (places - self.low)), (count, len(places))).cumprod(axis=0)
        values = np.ones((self.size, len(places)))
        values[1::2], values[2::2] = math.sqrt(2) * turns.imag, math.sqrt(2) * turns.real
        slopes, numbers = np.zeros_like(values), pace * np.arange(1, count + 1)[:, None]
        if has_slopes:
            slopes[1::2], slopes[2::2] = numbers * values[2::2], -numbers * values[1::2]
        return values, slopes


@dataclass(frozen=True, eq=False)
class Polynomials(Frozen):
    """An axis that is unbounded, half-infinite or walled, with the polynomials of its own weight.

    The weight is (x − low)^a (high − x)^b exp(−V(x)). An end without a wall lies where it has died away.
    Hermite's, Laguerre's, Legendre's and Jacobi's polynomials are all of this kind.

    Attributes
    ----------
    potential : ndarray
        V, as a Chebyshev series on the interval.
    exponents : (a, b)
        They differ from 0 at a wall where the noise vanishes or the drift has a pole.
    """

    low: float
    high: float
    size: int
    potential: Floats
    exponents: tuple[float, float] = (0.0, 0.0)

    periodic = False

    @property
    def degrees(self) -> np.ndarray:
        return np.arange(self.size)

    def densities(self, places: Floats) -> Floats:
        """φ_n at these places, of shape (size, places). They are 0 beyond the ends."""
        shares = (places - self.low) / (self.high - self.low)
        is_inside = (shares > -1e-14) & (shares < 1 + 1e-14)
        shares = np.where(is_inside, shares.clip(0, 1), 0.5)
        with np.errstate(divide="ignore"):
            root = np.exp((self._log_weight(shares) - self._rule[2]) / 2) * is_inside
        _, _, centres, steps = self._recurrence
        values = np.zeros((self.size + 1, len(places)))
        values[0] = np.where(np.isinf(root), 0, root)
        for n in range(self.size - 1):
            values[n + 1] = ((shares - centres[n]) * values[n] - steps[n - 1] * values[n - 1]) / steps[n]
        values = values[:-1] * (values[0] / (self.high - self.low))
        values[0, np.isinf(root)] = np.inf
        return values

    def table(self, count: int | None = None) -> Table:
        """At the `count` nodes of the weight's own Gauss rule, or at so many that they add no error."""
        if count is None:
            return self._fine_table
        values, slopes = self._recurrence[:2]
        _, _, centres, steps = self._orthogonalised(count)
        shares, vectors = eigh_tridiagonal(centres, steps[:-1])
        return self._table(shares, vectors[: self.size], slopes @ values.T @ vectors[: self.size])

    @cached_property
    def _fine_table(self) -> Table:
        return self._table(self._rule[0], *self._recurrence[:2])

    def _table(self, shares: Floats, values: Floats, slopes: Floats) -> Table:
        span = self.high - self.low
        score = self.exponents[0] / shares - self.exponents[1] / (1 - shares)
        score -= 2 * chebyshev.chebval(2 * shares - 1, chebyshev.chebder(self.potential))
        return Table(self.low + span * shares, values, slopes / span, (slopes + score * values) / span)

    @property
    def widths(self) -> Floats:
        """The length that each node of `table()` stands for."""
        return (self.high - self.low) * gauss_rule(len(self._rule[0]), self.exponents)[1]

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The outermost zeros of the first polynomial left out. The basis is blind beyond them."""
        _, _, centres, steps = self._recurrence
        zeros = self.low + (self.high - self.low) * eigh_tridiagonal(centres, steps[:-1], eigvals_only=True)
        return float(zeros[0]), float(zeros[-1])

    def _log_weight(self, shares: Floats) -> Floats:
        result = -np.asarray(chebyshev.chebval(2 * shares - 1, self.potential), float)
        for exponent, distance in zip(self.exponents, (shares, 1 - shares), strict=True):
            if exponent:
                result += exponent * np.log(distance)
        return result

    @cached_property
    def _rule(self) -> tuple[Floats, Floats, float]:
        """Nodes in (0, 1), the roots of their masses, and the logarithm of the weight's integral."""
        shares, widths = gauss_rule(3 * self.size + 160 + len(self.potential) // 64 * 64, self.exponents)
        logarithm = self._log_weight(shares)
        peak = logarithm.max()
        roots = np.exp((logarithm - peak) / 2) * np.sqrt(widths)
        total = roots @ roots
        return shares, roots / math.sqrt(total), peak + math.log(total)

    @cached_property
    def _recurrence(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self._orthogonalised(self.size)

    def _orthogonalised(self, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Stieltjes's procedure: values and slopes at the nodes, and the terms of the recurrence."""
        shares, roots, _ = self._rule
        both = np.zeros((count + 2, 2, len(shares)))
        both[0, 0] = roots
        centres, steps = np.zeros(count), np.zeros(count)
        for n in range(count):
            this, following = both[n], both[n + 1]
            centres[n] = centre = (shares * this[0]) @ this[0]
            np.multiply(shares - centre, this, out=following)
            following -= steps[n - 1] * both[n - 1]
            following[1] += this[0]
            steps[n] = step = math.sqrt(following[0] @ following[0])
            following /= step
        return both[:count, 0], both[:count, 1], centres, steps


Axis = Harmonics | Polynomials
