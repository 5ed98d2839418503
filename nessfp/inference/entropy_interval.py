"""The sampling law of an estimated entropy production.

Entropy production is a product of currents and forces. Their errors are alike, so the plain estimate
is too high, and near equilibrium it is far from normal. It is modelled here as a scaled non-central
chi-square with the right mean and variance, and intervals come from inverting that law.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from nessfp.inference.jackknife import CONFIDENCE, deviations
from nessfp.support.arrays import Floats

# Beyond this many standard errors from zero, the law is normal.
_NORMAL_BEYOND = 100
# Within this many, an estimate near zero is ordinary.
_ONE_SIDED_WITHIN = 1.3


@dataclass(frozen=True)
class Dissipation:
    """A plain estimate with the mean `truth + bias` and the variance `null_variance + slope * truth`."""

    plain: float
    bias: float
    null_variance: float
    slope: float

    @classmethod
    def of_product(cls, currents: Floats, forces: Floats) -> "Dissipation":
        """The law of `currents[0] · forces[0]`, from the jackknife replicates in the other rows."""
        currents, forces = currents.reshape(len(currents), -1), forces.reshape(len(forces), -1)
        current_noise, force_noise = deviations(currents), deviations(forces)
        mixed = current_noise @ force_noise.T
        pairs = (current_noise @ current_noise.T) * (force_noise @ force_noise.T) + mixed * mixed.T
        # A block paired with itself would add its fourth moment to a product of two variances.
        null_variance = (pairs.sum() - np.trace(pairs)) * len(pairs) / (len(pairs) - 1)
        linear_variance = np.sum((current_noise @ forces[0] + force_noise @ currents[0]) ** 2)
        plain, bias = float(currents[0] @ forces[0]), float(np.trace(mixed))
        if plain > max(bias, 0):
            slope = linear_variance / plain
        else:  # the estimate is all noise, so its direction says nothing
            slope = 2 * max(null_variance, 0) / bias if bias > 0 else 0.0
        return cls(plain, bias, float(null_variance), float(slope))

    @property
    def value(self) -> float:
        """The estimate less its bias. It may be negative at equilibrium."""
        return self.plain - self.bias

    @property
    def error(self) -> float:
        return self._spread(max(self.value, 0.0))

    @property
    def p_value(self) -> float:
        """The chance of so high an estimate if the truth is zero."""
        if self.plain <= 0 or self.null_variance <= 0 or self.bias <= 0:
            return 1.0
        scale = self.null_variance / (2 * self.bias)
        return float(special.chdtrc(self.bias / scale, self.plain / scale))

    @property
    def interval(self) -> tuple[float, float]:
        """The truths under which the estimate is ordinary.

        Near zero only high estimates count as unusual, as in Feldman and Cousins's construction, so
        the interval is never empty and starts at zero unless equilibrium is rejected.
        """
        if self.error == 0:
            return self.value, self.value
        miss = 1 - CONFIDENCE

        def lower_tail(truth: float) -> float:
            spread = self._spread(truth)
            return miss / 2 * float(np.clip(truth / spread - _ONE_SIDED_WITHIN, 0, 1)) if spread else 0.0

        low = self._boundary(lambda truth: self._below(truth) > CONFIDENCE + lower_tail(truth))
        high = self._boundary(lambda truth: self._below(truth) >= lower_tail(truth))
        return low, high

    def _spread(self, truth: float) -> float:
        return float(np.sqrt(max(self.null_variance, 0.0) + self.slope * truth))

    def _below(self, truth: float) -> float:
        """The chance of an estimate below the one in hand."""
        spread = self._spread(truth)
        if spread == 0:
            return float(self.plain > truth + self.bias)
        if self.bias <= 0 or truth + self.bias > _NORMAL_BEYOND * spread:
            return float(special.ndtr((self.value - truth) / spread))
        scale = spread**2 / (2 * self.bias + 4 * truth)
        return float(special.chndtr(max(self.plain, 0.0) / scale, self.bias / scale, truth / scale))

    def _boundary(self, holds: Callable[[float], bool]) -> float:
        """Where `holds`, true for small truths, turns false."""
        if not holds(0.0):
            return 0.0
        low, high = 0.0, max(self.value, 0.0) + self.error
        while holds(high):
            low, high = high, 2 * high
        for _ in range(45):
            middle = (low + high) / 2
            low, high = (middle, high) if holds(middle) else (low, middle)
        return high
