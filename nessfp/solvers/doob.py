"""The top eigenvalue of a tilted generator, from the chain whose typical paths are the tilted ones.

That chain has the rates W exp(s X + u[to] − u[from]), with u such that all states gain weight equally fast.
Only these exponents are kept, so nothing overflows with the eigenvector, and rare jumps keep their digits.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array

from nessfp.errors import ConvergenceError, ModelError
from nessfp.solvers.factorization import factorize
from nessfp.solvers.legendre import Point
from nessfp.solvers.stationary import stationary_vector
from nessfp.solvers.tilted import OVERFLOW, UNSETTLED
from nessfp.support.arrays import Floats, Integers

# From rates and their steady state, what solves −L x = source.
PoissonSolver = Callable[[csr_array, Floats], Callable[[Floats], Floats]]

_NOISE = 64 * np.finfo(float).eps
_SETTLED = 1e-9
_LARGEST_EXPONENT = 600
_BOLDEST_START = 20
_MOST_ROUNDS = 400
_SOLVES_PER_ROUND = 8


class TiltedJumps:
    """λ(s) of jumps that each add one of `steps`, within one closed class. Two states may share several.

    In discrete time the rates are probabilities per step. `by_iteration` is for chains that fill in.
    """

    def __init__(
        self,
        ends: tuple[Integers, Integers],
        rates: Floats,
        steps: Floats,
        poisson: PoissonSolver,
        *,
        is_discrete: bool = False,
        by_iteration: bool = False,
    ) -> None:
        self._states, numbers = np.unique(np.concatenate(ends), return_inverse=True)
        self._sources, self._targets = np.split(numbers.astype(np.int32), 2)
        self._size, self._rates, self._steps, self._poisson = len(self._states), rates, steps, poisson
        self._is_discrete, self._by_iteration = is_discrete, by_iteration
        stays = 1 - self._by_source(rates)
        self._stays = np.where(stays > _NOISE, stays, 0)
        self._last: tuple[float, Floats] = 0.0, steps

    def __call__(self, tilt: float) -> Point:
        if not self._steps.any():
            return Point(0.0, 0.0)
        exponents, masses = self._solved(tilt)
        rates, growth, scale = self._weighed(exponents)
        value, slope = float(masses @ growth), float(masses[self._sources] * rates @ exponents) / tilt
        if not self._is_discrete:
            return Point(value, slope)
        if scale is None:
            return Point(math.log1p(value), slope / (1 + value))
        return Point(math.log(value) + scale, slope / value)

    def occupation(self, tilt: float, size: int) -> Floats:
        """The share of time that the tilted paths spend in each of `size` states."""
        shares = np.zeros(size)
        shares[self._states] = self._solved(tilt)[1] if self._size else 0
        return shares

    def _solved(self, tilt: float) -> tuple[Floats, Floats]:
        exponents = self._first_exponents(tilt)
        exponents = self._by_arnoldi(exponents) if self._by_iteration else self._by_noda(exponents)
        exponents, masses = self._by_newton(exponents)
        self._last = tilt, exponents
        return exponents, masses

    def _first_exponents(self, tilt: float) -> Floats:
        """Those of the last tilt, scaled. A large tilt is approached in stages."""
        last, exponents = self._last
        if 1 / 3.01 < last / tilt < 3:
            return exponents * (tilt / last)
        if abs(tilt) * np.abs(self._steps).max() <= _BOLDEST_START:
            return tilt * self._steps
        return 3 * self._solved(tilt / 3)[0]

    def _by_noda(self, exponents: Floats) -> Floats:
        """Inverse iteration, shifted by the fastest growth, which bounds λ. It converges from any start."""
        for _ in range(_MOST_ROUNDS):
            rates, growth, scale = self._weighed(exponents)
            noise = _NOISE * self._by_source(rates * (1 + np.abs(exponents)) + self._rates * (scale is None))
            top, bottom = (growth - noise).max(), (growth + noise).min()
            if top - bottom <= _SETTLED * abs(top):
                return exponents
            exits = np.maximum(top - growth, 0) + 1e-6 * (top - bottom)
            factors, weights = factorize(self._matrix(rates), exits), np.ones(self._size)
            for _ in range(_SOLVES_PER_ROUND):
                weights = factors.solve(weights)
                weights /= weights.max()
                if weights.min() < 1e-100:
                    break
            exponents = exponents + self._rises(np.log(weights))
        raise ConvergenceError(UNSETTLED)

    def _by_arnoldi(self, exponents: Floats) -> Floats:
        from scipy.sparse.linalg import ArpackError, eigs

        if self._size < 100:
            return self._by_noda(exponents)
        for _ in range(_MOST_ROUNDS // 20):
            rates, growth, _ = self._weighed(exponents)
            matrix = self._matrix(rates) + diags_array(growth - self._by_source(rates))
            try:
                weights = np.abs(eigs(matrix, 1, which="LR", v0=np.ones(self._size), tol=1e-10)[1][:, 0])
            except ArpackError:
                break
            weights /= weights.max()
            exponents = exponents + self._rises(np.log(np.maximum(weights, 1e-10)))
            if weights.min() > 1e-6:  # smaller ones are known only after another round
                return exponents
        raise ConvergenceError(UNSETTLED)

    def _by_newton(self, exponents: Floats) -> tuple[Floats, Floats]:
        """Settle the weights of deep wells. The mean growth is then λ, with an error of second order."""
        for _ in range(_MOST_ROUNDS):
            rates, growth, _ = self._weighed(exponents)
            matrix = self._matrix(rates)
            masses = stationary_vector(matrix, "iteration" if self._by_iteration else "auto").probabilities
            value, flows = masses @ growth, masses[self._sources] * rates
            if np.ptp(growth) <= _SETTLED * abs(value):
                return exponents, masses
            rises = self._rises(self._poisson(matrix, masses)(growth - value))
            noise = _NOISE * flows @ (np.abs(exponents) + _NOISE / 100)
            if flows @ rises**2 <= 1e-12 * abs(value) + noise:
                return exponents, masses
            exponents = exponents + rises / max(1, np.abs(rises).max())
        raise ConvergenceError(UNSETTLED)

    def _weighed(self, exponents: Floats) -> tuple[Floats, Floats, float | None]:
        """The tilted rates, and how fast each state gains weight.

        Where a discrete step changes the weight greatly, they are what it leaves, over exp of the last value.
        """
        highest = float(exponents.max())
        if highest < (1 if self._is_discrete else _LARGEST_EXPONENT):
            gains = self._by_source(self._rates * np.expm1(exponents))
            if not self._is_discrete or gains.max() > -0.5:
                return self._rates_with(exponents), gains, None
        if not self._is_discrete:
            raise ModelError(OVERFLOW)
        scale = max(highest, 0) if self._stays.any() else highest
        rates = self._rates_with(exponents - scale)
        return rates, self._stays * math.exp(-max(scale, 0)) + self._by_source(rates), scale

    def _rates_with(self, exponents: Floats) -> Floats:
        """None underflows, so the class stays closed."""
        return np.maximum(self._rates * np.exp(exponents), np.minimum(self._rates, 1e-250))

    def _matrix(self, rates: Floats) -> csr_array:
        return csr_array((rates, (self._sources, self._targets)), shape=(self._size, self._size))

    def _by_source(self, values: Floats) -> Floats:
        return np.bincount(self._sources, values, self._size).astype(np.float64, copy=False)

    def _rises(self, heights: Floats) -> Floats:
        return heights[self._targets] - heights[self._sources]
