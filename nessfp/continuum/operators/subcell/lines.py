"""The one-dimensional problem along a line through cells.

With ψ = ∫ D⁻¹ b̃ · dl, a constant flux K obeys K e^(−ψ) / D = −(P e^(−ψ))′. So a line has a mass, ∫ e^ψ, and a
resistance, ∫ e^(−ψ) / D. Both are summed in logarithms, over steps on which their densities are exponentials.
Steps end at breaks, and shrink geometrically towards singular points, which makes power laws exact.
"""

from typing import NamedTuple

import numpy as np

from nessfp.continuum.domains.cuts import gauss_rule
from nessfp.support.arrays import Flags, Floats

_ROOT_3 = 3**0.5  # over the distance between the two Gauss nodes of a step
_ENDLESS = 1e4  # stands for the logarithm of a divergent integral
_LEAST_EXPONENT = 1e-4  # ∫ x^(α − 1) dx counts as divergent below this α
_STEEPEST = 1e8


class Pieces(NamedTuple):
    """The smooth stretches (n, p) of lines, in the parameter t along each, with the nearest singular point.

    `anchors` is NaN where there is none. The steps come no nearer to it than `margins`.
    """

    lows: Floats
    highs: Floats
    anchors: Floats
    margins: Floats
    is_wall: Flags

    def ticks(self, fractions: Floats) -> tuple[Floats, Floats]:
        """t and its derivative at these fractions (s, k) of each piece."""
        lows, highs, anchors, margins = (each[..., None, None] for each in self[:4])
        even = (
            lows + (highs - lows) * fractions,
            np.broadcast_to(highs - lows, lows.shape[:2] + fractions.shape),
        )
        if np.isnan(anchors).all():
            return even
        side = np.where(lows + highs > 2 * anchors, 1.0, -1.0)
        first, last = (np.maximum(side * (end - anchors), margins) for end in (lows, highs))
        distances = side * first * (last / first) ** fractions
        is_even = np.isnan(anchors)
        return (
            np.where(is_even, even[0], anchors + distances),
            np.where(is_even, even[1], distances * np.log(last / first)),
        )


def gauss_fractions(steps: int) -> Floats:
    return (np.arange(steps)[:, None] + gauss_rule(2)[0]) / steps


def log_sum(terms: Floats, where: Flags | bool = True) -> Floats:
    """ln Σ exp(terms) along each row."""
    terms = np.where(where, terms, -np.inf)
    peak = np.maximum(terms.max(axis=1), -1e300)
    return peak + np.log(np.exp(terms - peak[:, None]).sum(axis=1))


def _log_mean(rise: Floats) -> Floats:
    """ln of the mean of exp(rise τ) over −½ < τ < ½."""
    size = np.abs(rise) + 1e-300
    return size / 2 + np.log(-np.expm1(-size) / size)


def _log_triangle(rise: Floats) -> Floats:
    """ln ∫∫ exp(rise (τ − σ)) over 0 < σ < τ < 1."""
    top = np.maximum(rise, 0)
    exact = top + np.log((np.exp(rise - top) - (1 + rise) * np.exp(-top)) / rise**2)
    return np.where(np.abs(rise) < 1e-2, np.log(0.5) + rise / 3 + rise**2 / 36, exact)


def mean_position(rise: Floats) -> Floats:
    """The mean of τ under exp(rise τ), over −½ < τ < ½."""
    return np.where(np.abs(rise) < 1e-3, rise / 12, 0.5 / np.tanh(rise / 2) - 1 / rise)


def _middle(pairs: Floats) -> Floats:
    return (pairs[..., 0] + pairs[..., 1]) / 2


def _before(terms: Floats) -> Floats:
    """ln Σ exp(terms) over the earlier steps."""
    sums = np.logaddexp.accumulate(terms[:, :-1], axis=1)
    return np.pad(sums, ((0, 0), (1, 0)), constant_values=-np.inf)


class Steps(NamedTuple):
    """The steps (n, q) of lines, in rising t. Masses and resistances are logarithms, with ψ = 0 at t = 0.

    `mass_first` is the integral over pairs of points in one step, of the mass at the earlier one times the
    resistance at the later one, and `resistance_first` the reverse. What remains between a singular point and
    the step nearest to it is a step of no length. It `closes` the line if it is a wall or cannot be crossed.
    """

    middles: Floats
    lengths: Floats
    rises: Floats
    tilts: Floats
    mass: Floats
    resistance: Floats
    mass_first: Floats
    resistance_first: Floats
    closes: Flags
    is_trap: Flags
    powers: Floats

    def mirrored(self, about: float) -> "Steps":
        """The same steps in the parameter `about` − t."""
        flipped = Steps._make(each[:, ::-1] for each in self)
        return flipped._replace(
            middles=about - flipped.middles,
            mass_first=flipped.resistance_first,
            resistance_first=flipped.mass_first,
        )

    def own_side(self) -> Flags:
        """The steps that no closure at a negative t parts from t = 0."""
        closes = self.closes & (self.middles < 0)
        return closes.sum(axis=1, keepdims=True) == closes.cumsum(axis=1)

    def outward(self, face: Floats) -> tuple[Floats, Floats]:
        """The mass of the cell round t = 0, and the mean resistance from that mass to the `face` (n,).

        A wall's cell passes on only what it holds, so there each point counts by the mass behind it twice.
        """
        is_held = self.own_side() & (self.middles < face[:, None])
        masses = np.where(is_held, self.mass, -np.inf)
        total = log_sum(masses)
        terms = np.logaddexp(_before(masses) + self.resistance, self.mass_first) - total[:, None]
        is_behind = self.closes & (self.middles < 0)
        terms = np.where(is_behind.any(axis=1, keepdims=True), 2 * terms - self.resistance, terms)
        return total, log_sum(terms, is_held & ~is_behind & (self.resistance > -np.inf))

    def drained(self) -> Floats:
        """The mass of a cell, per density at t = 0, if its lower wall absorbs. NaN if it is never reached."""
        terms = np.logaddexp(_before(self.resistance) + self.mass, self.resistance_first)
        mass = log_sum(terms) - log_sum(self.resistance, self.middles < 0)
        is_endless = (self.lengths == 0) & (np.maximum(self.resistance, self.resistance_first) > _ENDLESS / 2)
        return np.where(is_endless.any(axis=1), np.nan, mass)


def integrate(pieces: Pieces, slopes: Floats, shifts: Floats, log_noise: Floats) -> Steps:
    """The steps, from values (n, p, s, 2) at their Gauss nodes. ψ is the sum of `slopes`, plus `shifts`."""
    count = slopes.shape[2]
    speeds = pieces.ticks(gauss_fractions(count))[1] / count
    is_real = speeds[..., 0] > 0
    rises = np.clip(_middle(slopes), -_STEEPEST, _STEEPEST)
    is_ahead = (pieces.lows + pieces.highs > 0)[..., None]
    # Summing outward from t = 0 keeps the huge rises beside a singular point from swamping the others.
    ahead, behind = (np.where(side, rises, 0).reshape(len(rises), -1) for side in (is_ahead, ~is_ahead))
    levels = ahead.cumsum(axis=1) - ahead / 2 - behind[:, ::-1].cumsum(axis=1)[:, ::-1] + behind / 2
    # A steep exponential sees only the end of its step, and not how ψ sags in between.
    sag = np.diff(slopes)[..., 0] * _ROOT_3 / 12 / np.hypot(1, _middle(slopes) / 6)
    levels = levels.reshape(rises.shape) - sag

    def exponential(sign: int, rest: Floats) -> tuple[Floats, Floats]:
        level, tilt = sign * levels + _middle(rest), sign * rises + np.diff(rest)[..., 0] * _ROOT_3
        return np.where(is_real, level, -np.inf), np.where(is_real, tilt, 0)

    mass, mass_tilt = exponential(1, np.log(speeds) + shifts)
    resistance, resistance_tilt = exponential(-1, np.log(speeds) - shifts - log_noise)
    edges = pieces.ticks(np.linspace(0, 1, count + 1)[:, None])[0][..., 0]
    steps = Steps(
        middles=(edges[..., 1:] + edges[..., :-1]) / 2,
        lengths=np.diff(edges),
        rises=rises,
        tilts=mass_tilt - np.where(is_real, np.diff(np.log(speeds))[..., 0] * _ROOT_3, 0),
        mass=mass + _log_mean(mass_tilt),
        resistance=resistance + _log_mean(resistance_tilt),
        mass_first=mass + resistance + _log_triangle((resistance_tilt - mass_tilt) / 2),
        resistance_first=mass + resistance + _log_triangle((mass_tilt - resistance_tilt) / 2),
        closes=np.zeros(rises.shape, dtype=bool),
        is_trap=np.zeros(rises.shape, dtype=bool),
        powers=np.zeros(rises.shape),
    )
    if count > 2:
        parts = (mass, mass_tilt, resistance, resistance_tilt)
        low, high = (_remainder(pieces, end, edges, *(each[..., end] for each in parts)) for end in (0, -1))
        steps = Steps._make(map(np.dstack, zip(low, steps, high, strict=True)))
    return Steps._make(each.reshape(len(each), -1) for each in steps)


def _remainder(
    pieces: Pieces, end: int, edges: Floats, mass: Floats, mass_tilt: Floats, resistance: Floats, tilt: Floats
) -> Steps:
    """Continue the power laws of the first (0) or last (−1) step of each piece to its singular point."""
    away = 1 if end == 0 else -1
    touches = (np.abs((pieces.lows, pieces.highs)[end] - pieces.anchors) <= pieces.margins) & (mass > -np.inf)
    distances = np.abs(edges[..., [end, end + away]] - pieces.anchors[..., None])
    stretch = np.log(distances[..., 1] / distances[..., 0])

    def beyond(level: Floats, growth: Floats) -> tuple[Floats, Flags]:
        diverges = touches & (growth < _LEAST_EXPONENT * stretch)
        total = np.where(diverges, np.maximum(level, 0) + _ENDLESS, level - growth / 2 - np.log(growth))
        return np.where(touches, total, -np.inf), diverges

    masses, is_trap = beyond(mass, away * mass_tilt)
    resistances, is_barrier = beyond(resistance, away * tilt)
    # The time to reach the point from its neighbourhood, as in Feller's test.
    time = beyond(mass + resistance - np.log(np.abs(tilt)), away * (mass_tilt + tilt))[0]
    nothing, zeros = np.full(mass.shape, -np.inf), np.zeros(mass.shape)
    return Steps(
        middles=edges[..., end],
        lengths=zeros,
        rises=zeros,
        tilts=zeros,
        mass=masses,
        resistance=resistances,
        mass_first=nothing if end == 0 else time,
        resistance_first=time if end == 0 else nothing,
        closes=touches & (pieces.is_wall | is_barrier),
        is_trap=is_trap,
        powers=np.where(touches, away * mass_tilt / stretch - 1, 0),
    )
