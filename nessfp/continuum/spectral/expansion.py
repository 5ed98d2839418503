"""A density as coefficients in a basis: its values, moments and marginals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from nessfp.continuum.spectral.axes import Axis, Harmonics, gauss_rule
from nessfp.continuum.spectral.basis import ProductBasis, along
from nessfp.support.arrays import Floats
from nessfp.support.frozen import Frozen

_ENTRIES_PER_PASS = 2_000_000


@dataclass(frozen=True, eq=False)
class Expansion(Frozen):
    """P = Σ c_n φ_n.

    Attributes
    ----------
    floor : float
        A bound on the length of what round-off, magnified by the slow modes, has added to the coefficients.
    """

    basis: ProductBasis
    coefficients: Floats
    floor: float = 0.0

    @cached_property
    def tails(self) -> Floats:
        """For each axis, the relative length of the last coefficients along it, and so of the error of P."""
        degrees, axes = self.basis.degrees, self.basis.axes
        tops = np.array([max(axis.degrees[-1], 1) for axis in axes])
        shares, squares = degrees / tops, (self.coefficients / self.length) ** 2
        if len(axes) < 3:
            return np.sqrt(squares @ (degrees > tops - np.maximum(2, tops // 10)))
        result = np.zeros(len(axes))
        for is_periodic, power in ((False, 1), (True, 2)):
            group = [index for index, axis in enumerate(axes) if axis.periodic == is_periodic]
            if group:
                parts = shares[:, group] ** power
                used = parts.sum(axis=1)
                is_last = used ** (1 / power) > 1 - max(1.9 / tops[group].min(), 0.12)
                result[group] = (squares[is_last] / used[is_last]) @ parts[is_last]
        return np.sqrt(result)

    @cached_property
    def length(self) -> float:
        return float(np.linalg.norm(self.coefficients))

    @property
    def tail(self) -> float:
        return math.hypot(*self.tails)

    @property
    def noise(self) -> float:
        """About the length of the error in the coefficients."""
        return self.tail * self.length + self.floor

    @cached_property
    def local_noise(self) -> float:
        """What multiplies the axes' `envelope`s to give about the error at a point.

        A window wraps round, so what is left at one of its ends appears at the other. That error grows
        inward for a while, though more slowly than the density.
        """
        axes, noise = self.basis.axes, self.noise
        for index, axis in enumerate(axes):
            if isinstance(axis, Harmonics) and axis.is_window:
                lines = [each.table().nodes for each in axes]
                lines[index] = np.array([axis.low])
                seam = self.on_mesh([each.densities(line) for each, line in zip(axes, lines, strict=True)])
                scale = math.prod(envelope(*pair).max() for pair in zip(axes, lines, strict=True))
                noise = max(noise, 3 * float(np.abs(seam).max() / scale))
        return noise

    @cached_property
    def squared_norm(self) -> float:
        """∫ P²."""
        coefficients = self.coefficients
        for index, axis in enumerate(self.basis.axes):
            shares, widths = gauss_rule(3 * axis.size + 160, tuple(max(each, 0.0) for each in axis.exponents))
            span = axis.high - axis.low
            values = axis.densities(axis.low + span * shares) * np.sqrt(span * widths)
            # An upper triangle only lowers degrees, and so stays within the basis.
            coefficients = self.basis.along(np.asarray(np.linalg.qr(values.T, mode="r")), coefficients, index)
        return float(coefficients @ coefficients)

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the covariance."""
        basis, dimension = self.basis, len(self.basis.axes)
        centres, firsts, seconds = zip(*map(_powers, basis.axes), strict=True)
        rows = np.flatnonzero((basis.indices > 0).sum(axis=1) <= 2)
        indices, coefficients = basis.indices[rows], self.coefficients[rows]
        first, second = (
            np.array([each[i][indices[:, i]] for i in range(dimension)]) for each in (firsts, seconds)
        )
        is_used = indices.T > 0
        is_alone = is_used.sum(axis=0) == is_used
        shifts = (first * is_alone) @ coefficients
        # About the weights' own means, only products along both axes add to a mixed moment.
        covariance = (first * is_used * coefficients) @ (first * is_used).T
        covariance[np.diag_indices(dimension)] = (second * is_alone) @ coefficients
        return np.array(centres) + shifts, (covariance + covariance.T) / 2 - np.outer(shifts, shifts)

    @property
    def slack(self) -> float:
        """The factor by which the weights' variances exceed the density's, and magnify its errors."""
        spreads = np.array([_powers(axis)[2][0] for axis in self.basis.axes])
        return float(np.max(spreads / np.abs(self.moments[1].diagonal()), initial=1))

    def marginal(self, axes: Sequence[int]) -> "Expansion":
        """Integrated over all other axes, which leaves the products that are bare weights along them."""
        rows = np.flatnonzero(self.basis.confined_to(axes))
        rows = rows[np.lexsort(self.basis.indices[rows][:, axes].T[::-1])]
        basis = ProductBasis(tuple(self.basis.axes[axis] for axis in axes), self.basis.indices[rows][:, axes])
        return Expansion(basis, self.coefficients[rows], self.floor)

    def moved_to(self, basis: ProductBasis) -> Floats:
        """The coefficients of about the same function in another basis."""
        factors = []
        for old, new in zip(self.basis.axes, basis.axes, strict=True):
            nodes, values = new.table()[:2]
            # ψ dx is values / √(w / dx), and where the weight has died away so has the density.
            roots = np.maximum(values[0], 1e-8 * values[0].max())
            widths = (new.high - new.low) / len(nodes) if isinstance(new, Harmonics) else new.widths
            factors.append((old.densities(nodes) * widths / roots) @ values.T)
        return self.on_mesh(factors)[tuple(basis.indices.T)]

    def on_mesh(self, factors: Sequence[Floats]) -> np.ndarray:
        """Σ c_n Π factors[i][n_i, j_i], for every j. The factors are values or integrals of the φ."""
        box = self.basis.boxed(self.coefficients)
        for axis in np.argsort([factor.shape[1] / factor.shape[0] for factor in factors]):
            box = along(factors[axis].T, box, int(axis))
        return box

    def noise_at(self, rows: Floats) -> Floats:
        """About the error of `at`."""
        sizes = [envelope(axis, rows[:, index]) for index, axis in enumerate(self.basis.axes)]
        return self.local_noise * np.prod(sizes, axis=0)

    def at(self, rows: Floats) -> Floats:
        """The values at points (n, d)."""
        axes, is_used = self.basis.axes, self.coefficients != 0
        is_small = math.prod(self.basis.shape) < 8 * len(self.basis)
        box = self.basis.boxed(self.coefficients) if is_small else self.coefficients[is_used]
        count = max(
            _ENTRIES_PER_PASS // (box.size // len(box) + max(self.basis.shape) if is_small else len(box)), 1
        )
        result = np.empty(len(rows))
        for first in range(0, len(rows), count):
            values = [axis.densities(rows[first : first + count, i]) for i, axis in enumerate(axes)]
            if is_small:
                part = box @ values[-1]
                for factor in values[-2::-1]:
                    part = np.einsum("...np,np->...p", part, factor)
            else:
                indices = self.basis.indices[is_used].T
                part = box @ math.prod(factor[n] for factor, n in zip(values, indices, strict=True))
            result[first : first + count] = part
        return result


def envelope(axis: Axis, places: Floats) -> Floats:
    """The size that a sum of the φ_n may have there, if its coefficients are random and of length 1."""
    return 1.7 * np.sqrt((axis.densities(places) ** 2).mean(axis=0))


def remaining_error(values: Sequence[ArrayLike], ratio: float, last_ratio: float = 0.0) -> Floats:
    """A bound on the error of the last of three values whose errors fall by about `ratio` each time.

    The last change may be small by chance, so the one before it counts too. And it is small beside the error
    if the last step was short, so that it brought the error down by only `last_ratio`.
    """
    first, second = np.abs(np.diff(np.array(values), axis=0))
    slowest = max(ratio, last_ratio)
    return np.maximum(second, ratio * first) * max(1, 3 * slowest / (1 - slowest))


def last_ratio(levels: Sequence[Expansion]) -> float:
    """About the factor by which the last step shrank errors above round-off. Averages gain more than P."""
    before, after = levels[-2].tail, levels[-1].tail
    return min((after / before) ** 1.5, 0.7) if min(before, after) > max(levels[-1].floor, 1e-12) else 0.0


@lru_cache(maxsize=16)
def _powers(axis: Axis) -> tuple[float, Floats, Floats]:
    """The weight's mean m, and ∫ (x − m) φ_n and ∫ (x − m)² φ_n."""
    if axis.periodic:
        span, (firsts, seconds) = axis.high - axis.low, np.zeros((2, axis.size))
        lengths = span / (2 * np.pi * np.arange(1, axis.size // 2 + 1))
        firsts[1::2], seconds[0], seconds[2::2] = (
            -math.sqrt(2) * lengths,
            span**2 / 12,
            math.sqrt(8) * lengths**2,
        )
        return axis.low + span / 2, firsts, seconds
    nodes, values = axis.table()[:2]
    masses = values * values[0]
    centre = float(masses[0] @ nodes)
    return centre, masses @ (nodes - centre), masses @ (nodes - centre) ** 2
