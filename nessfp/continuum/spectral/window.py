"""Fourier series on a window round the density, for planes in which fitted weights do badly.

A weight is one function per axis, and so fits a ring or a bent ridge poorly; and where the forces are no
polynomials it buys no sparse matrices. A window needs no fit, and is stable however the density lies in it.
"""

import math

import numpy as np

from nessfp.continuum.spectral.axes import Axis, Harmonics
from nessfp.continuum.spectral.expansion import Expansion
from nessfp.continuum.spectral.growth import Growth
from nessfp.continuum.spectral.preconditioners import low_order
from nessfp.continuum.spectral.refusal import TOO_SLOW
from nessfp.continuum.spectral.system import TooLarge
from nessfp.support.arrays import Floats

_FIRST_WAVES = 24
_SEARCH_CELLS = 33


class WindowGrowth(Growth):
    """The bases that go on from the survey of `growth`. They serve only if `applies`."""

    longest = math.inf
    most_products = 30_000
    error_power = 1

    def __init__(self, growth: Growth) -> None:
        vars(self).update(vars(growth))
        self._depth -= 4
        self._ends = np.array(self.walls.bounds)
        for axis, weight in growth._first_weights.items():
            self._ends[axis] = weight.ends(self._depth / 2)[0]
        self._is_found = False
        for _ in range(8):
            if self._is_clear and not self._is_found:
                self._is_found = self._has_settled()
        self.restart()

    @property
    def applies(self) -> bool:
        """Whether a window was found, and is clear of all walls."""
        return self._is_found and self._is_clear

    @property
    def _is_clear(self) -> bool:
        is_clear = (self._ends - self._stated) * [1, -1] > 0
        return bool(self._open) and bool(is_clear[self._open].all())

    def restart(self) -> None:
        self._set_degrees(np.full(len(self._ends), _FIRST_WAVES))

    def retreat(self, failed: Expansion, best: Expansion | None) -> bool:
        return False

    def leak(self, density: Expansion) -> float:
        return sum(self._seam(density, axis) for axis in self._open) / 3

    @property
    def _is_harmonic(self) -> np.ndarray:
        return np.ones(len(self._ends), dtype=bool)

    def _seam(self, density: Expansion, axis: int) -> float:
        """The marginal where the ends meet, relative to its mean."""
        marginal = density.basis.boxed(density.coefficients, [axis])
        return abs(1 + math.sqrt(2) * marginal[2::2].sum())

    def _refit(self, density: Expansion) -> None:
        """The ends always move a little, which shows their effect, and far if the density reaches them."""
        for axis in self._open:
            is_cut = self._seam(density, axis) > 10 * density.tail + 1e-14
            self._ends[axis] += np.ptp(self._ends[axis]) * np.array([-1, 1]) * (0.05 if is_cut else 0.004)
        if not self.applies:
            raise TooLarge(TOO_SLOW)

    def _has_settled(self) -> bool:
        """Move the ends to where coarse finite volumes, whose tails are sound, put the density's."""
        axes = [self._axis(axis, _SEARCH_CELLS) for axis in range(len(self._ends))]
        solve, masses = low_order(self.equation.terms, axes), np.ones([_SEARCH_CELLS] * len(axes))
        for _ in range(3):
            masses = np.abs(solve(masses))
            masses /= masses.max()
        before, shares = self._ends.copy(), (np.arange(_SEARCH_CELLS) + 0.5) / _SEARCH_CELLS
        for axis in self._open:
            (low, high), marginal = before[axis], masses.sum(axis=1 - axis)
            # The root of −ln p is about linear in a tail, and so can be followed beyond the cells.
            roots = np.sqrt(np.log(marginal.max() / (marginal + 1e-300)))
            first, last = (_crossing(shares, each, math.sqrt(self._depth)) for each in (roots, roots[::-1]))
            wells = self._wells[:, axis, None] + self.widths[axis] * np.array([-0.5, 0.5])
            ends = low + (high - low) * first, high - (high - low) * last
            self._ends[axis] = wells.min(initial=ends[0]), wells.max(initial=ends[1])
        return bool(np.all(np.abs(self._ends - before) < 0.22 * np.ptp(before, axis=1)[:, None]))

    def _axis(self, axis: int, size: int) -> Axis:
        low, high = self._ends[axis].tolist()
        return Harmonics(low, high, size, is_window=axis in self._open)


def _crossing(shares: Floats, roots: Floats, level: float) -> float:
    """Where the `roots` first fall to `level` on the way in, by extrapolation if that is outside."""
    inner = max(int(np.argmax(roots < level)), 2)
    outer = inner - 1  # but not the first cell, in which a wall piles up what flows along it
    slope = (roots[outer] - roots[inner]) / (shares[1] - shares[0])
    return float(max(shares[inner] - (level - roots[inner]) / max(slope, 1e-3), -0.4))
