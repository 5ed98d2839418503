"""The Legendre transform of a convex function whose points are costly."""

import math
from collections.abc import Callable
from typing import NamedTuple

_FARTHEST = 1e7


class Point(NamedTuple):
    """λ and dλ/ds at one tilt s."""

    value: float
    slope: float


class Legendre:
    """I(v) = max over s of s v − λ(s). It keeps every point of λ, for the next velocity.

    `mean` and `variance` are λ'(0) and λ''(0). Up to a tilt of `unit`, λ is taken to be roughly a parabola.
    """

    def __init__(self, point: Callable[[float], Point], mean: float, variance: float, unit: float) -> None:
        self._point, self._mean, self._variance, self._unit = point, mean, variance, unit
        self._known = {0.0: Point(0.0, mean)}

    def __call__(self, velocity: float) -> float:
        """It is infinite for a velocity that no path keeps up."""
        from scipy.optimize import brentq

        excess = velocity - self._mean
        guess = excess / self._variance if self._variance > 0 else math.copysign(math.inf, excess)
        if not excess or abs(guess) < 1e-7 * self._unit:
            return excess * guess / 2 if excess else 0.0
        side = math.copysign(1, excess)
        while not (
            beyond := [s for s, at in self._known.items() if side * (at.slope - velocity) >= 0 < side * s]
        ):
            last = side * max(side * s for s in self._known)
            tilt = 3 * last or side * min(1.2 * abs(guess), self._unit)
            before, after = self._known[last], self._at(tilt)
            gain, is_last = (velocity - after.slope) * tilt, abs(tilt) > _FARTHEST * self._unit
            # λ may lie flat for long before a rare jump takes over, so only the farthest tilt can say inf.
            is_straight = abs((after.slope - before.slope) * tilt) <= 1e-11 * abs(after.value)
            is_edge = 0 < gain <= 1e-11 * (abs(after.value) + abs(tilt * velocity))
            if is_edge and (is_last or is_straight):
                return self._best(velocity)
            if is_last and gain > 0:
                return math.inf
        far = min(beyond, key=abs)
        near = max((s for s in self._known if 0 <= side * s < side * far), key=abs)
        brentq(self._shortfall, near, far, (velocity,), xtol=1e-9 * abs(far))
        return self._best(velocity)

    def _at(self, tilt: float) -> Point:
        if tilt not in self._known:
            self._known[tilt] = self._point(tilt)
        return self._known[tilt]

    def _shortfall(self, tilt: float, velocity: float) -> float:
        """Of the slope. It counts as none once it cannot change I, which is of second order in it."""
        at = self._at(tilt)
        other = min((s for s in self._known if s != tilt), key=lambda s: abs(s - tilt))
        # Toward a far point of another slope, the secant would overstate the curvature here.
        rise = min(abs(self._known[other].slope - at.slope), abs(velocity - self._mean))
        is_met = (velocity - at.slope) ** 2 <= 1e-12 * rise / abs(other - tilt) * (tilt * velocity - at.value)
        return 0.0 if is_met else velocity - at.slope

    def _best(self, velocity: float) -> float:
        tilt = self.tilt_for(velocity)
        return tilt * velocity - self._known[tilt].value

    def tilt_for(self, velocity: float) -> float:
        """The best one so far."""
        return max(self._known, key=lambda tilt: tilt * velocity - self._known[tilt].value)
