"""The weight of an axis, fitted to what is known of the marginal density along it.

The nearer the weight is to the marginal, the fewer polynomials are needed: a Gaussian takes twice the degree
for a quartic well. Its logarithmic slope is fitted as a + b x + c f(x), where f is the model's own force
along the axis, so that the tails have the right form however little of them has been computed.
"""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.fft import dct

from nessfp.continuum.spectral.axes import Polynomials
from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.refusal import NOT_FINITE, TOO_SLOW, Refusal
from nessfp.support.arrays import Floats

Curve = Callable[[Floats], Floats]

# In widths of the density, from its centre.
_PLACES = np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(1500))
_SNAP = 1e-7


class Marginal(NamedTuple):
    """The integrals of a density p and of its slope p′ round each of `nodes`, and how much each counts."""

    nodes: Floats
    masses: Floats
    slopes: Floats
    emphasis: Floats | float = 1.0
    is_guess: bool = False


class Weight(NamedTuple):
    """A weight between `walls`, by its logarithmic slope, which goes as `exponents` / distance at them."""

    score: Curve
    walls: tuple[float, float]
    exponents: tuple[float, float]
    places: Floats
    potential: Floats

    def ends(self, depth: float, envelope: Floats | float = 0) -> tuple[list[float], list[float]]:
        """Where `potential` or `envelope` reaches `depth`, or walls before that; and their exponents."""
        (low, high), places, exponents = self.walls, self.places, list(self.exponents)
        held = np.flatnonzero(np.maximum(self.potential, envelope) <= depth)
        if not len(held):
            raise Refusal(TOO_SLOW)
        ends = [places[max(held[0] - 1, 0)], places[min(held[-1] + 1, len(places) - 1)]]
        for side, (wall, is_last) in enumerate(((low, held[0] == 0), (high, held[-1] == len(places) - 1))):
            is_near = abs(ends[side] - wall) < (0.02 * (ends[1] - ends[0]) if exponents[side] else 0)
            if np.isfinite(wall) and (is_last or is_near) and abs(ends[side] - wall) < ends[1] - ends[0]:
                ends[side] = wall
            else:
                exponents[side] = 0.0
        return ends, exponents

    def polynomials(self, size: int, depth: float, envelope: Floats | float = 0) -> Polynomials:
        """The axis between those `ends`."""
        (start, stop), exponents = self.ends(depth, envelope)

        def slope(shares: Floats) -> Floats:
            nodes = (start + stop) / 2 + (stop - start) / 2 * shares
            poles = exponents[0] / (nodes - start) - exponents[1] / (stop - nodes)
            return (poles - self.score(nodes)) * (stop - start) / 2

        series = chebyshev_series(slope)[0]
        if not np.isfinite(series).all():
            raise Refusal(NOT_FINITE)
        return Polynomials(
            float(start),
            float(stop),
            size,
            np.asarray(chebyshev.chebint(series), float),
            (exponents[0], exponents[1]),
        )


def chebyshev_series(curve: Curve) -> tuple[Floats, float]:
    """The series of a curve on (−1, 1), cut where it meets round-off, and the share that it leaves out."""
    for count in (32, 256, 1024):
        series = dct(curve(np.cos(np.pi * (np.arange(count) + 0.5) / count))) / count
        series[0] /= 2
        sizes = np.abs(series) / (np.abs(series).max() + 1e-300)
        rest = sizes[-count // 8 :].max()
        if not rest > 1e-12:
            break
    series[sizes < max(1e-14, 3 * rest)] = 0
    return series[: np.flatnonzero(series).max(initial=0) + 1], float(rest)


def fitted_weight(
    equation: Equation,
    axis: int,
    walls: Floats,
    marginal: Marginal,
    centre: Floats,
    widths: Floats,
    cooling: float,
    is_alone: bool,
) -> Weight:
    """The weight whose logarithmic slope is nearest the marginal's, times `cooling`, of those that decay."""
    low, high = map(float, walls)
    middle, width = centre[axis], widths[axis]
    force = _force(equation, axis, centre, widths)
    exponents = (_exponent(force, low, width), _exponent(force, high, -width))

    def poles(places: Floats) -> Floats:
        return sum(
            (a / (places - wall) for a, wall in zip(exponents, (low, high), strict=True) if a), 0 * places
        )

    def features(places: Floats) -> Floats:
        return np.array(
            [np.ones(len(places)), (places - middle) / width, (force(places) - poles(places)) * width]
        )

    nodes, masses, slopes, emphasis, is_guess = marginal
    for exponent, wall in zip(exponents, (low, high), strict=True):
        if exponent:
            emphasis = emphasis * np.abs(nodes - wall) / (np.abs(nodes - wall) + width)
    places = middle + width * _PLACES
    near_walls = [wall + side * width * np.geomspace(1e-6, 0.1, 30) for wall, side in ((low, 1), (high, -1))]
    places = np.sort(np.concatenate([places, *near_walls]))
    places = places[(places > low) & (places < high)]
    with np.errstate(all="ignore"):
        known, far = np.split(features(np.concatenate([nodes, places])), [len(nodes)], axis=1)
        gram = (known * (emphasis * masses)) @ known.T
        wanted = known @ (emphasis * (slopes - poles(nodes) * masses)) * width
        # The other variables can only help an excursion, so the marginal outlasts the density on a line.
        tilt = (wanted[0] - gram[0, 2]) / gram[0, 0] if len(centre) > 1 else 0.0
        on_line = _potential(places, (far[2] + tilt) / width + poles(places))
        is_open = np.abs(walls - middle) > width * _PLACES[-1]
        is_bound = equation.diffusion(centre[None])[0, axis, axis] > 0 and np.all(
            on_line[[0, -1]][is_open] > 40
        )
        is_bound = is_bound and np.isfinite(known).all()
        # A Gaussian guess would rule out the force's own tails, so those are tried first.
        fits = (
            _least_squares(gram, wanted, kept) for kept in [[0, 2]] * is_guess + [[0, 1, 2], [0, 2], [0, 1]]
        )
        line, plain = np.array([tilt, 0, 1.0]), [_least_squares(gram, wanted, [0]), np.array([0, -1.0, 0])]
        # If only angles act on it, the line has the true tails. It serves unless they spread the bulk widely.
        is_enough = is_alone and is_bound and (len(centre) == 1 or np.ptp(places[on_line < 2]) > 2 * width)
        for found in [line] if is_enough else chain(fits, [line] * bool(is_bound), plain[bool(is_bound) :]):
            if found is None:
                continue
            amounts, used = cooling * found, np.flatnonzero(found)
            potential = _potential(places, amounts[used] @ far[used] / width + poles(places))
            is_too_narrow = is_bound and np.any((potential > 1.7 * on_line + 6) & (on_line < 40))
            is_in_place = potential[np.abs(places - middle) < 3 * width].min() < 6
            if np.all(potential[[0, -1]][is_open] > 40) and is_in_place and not is_too_narrow:
                break

    def score(places: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return amounts[used] @ features(places)[used] / width + poles(places)

    return Weight(score, (low, high), exponents, places, potential)


def outer_potential(equation: Equation, axis: int, places: Floats, samples: Floats) -> Floats:
    """A lower bound on −ln p at `places`, as if the others always stood where they push outward most."""
    rows = np.repeat(samples[:, None], len(places[::4]), axis=1)
    rows[..., axis] = places[::4]
    rows = rows.reshape(-1, samples.shape[1])
    with np.errstate(all="ignore"):
        scores = (equation.drift(rows)[:, axis] / equation.diffusion(rows)[:, axis, axis]).reshape(
            len(samples), -1
        )
        if not np.isfinite(scores[:, len(places) // 8]).all():
            return 0 * places
        upward, downward = (
            _potential(places[::4], each) for each in (scores.max(axis=0), scores.min(axis=0))
        )
    bound = upward * (places[::4] > places[::4][upward.argmin()])
    bound += downward * (places[::4] < places[::4][downward.argmin()])
    return np.interp(places, places[::4], bound)


def _potential(places: Floats, score: Floats) -> Floats:
    """−ln w above its least value, to a few percent. Overflow counts as a rise."""
    rises = -np.diff(places) * (score[1:] + score[:-1]) / 2
    middle = len(places) // 2
    outward = np.where(np.arange(len(rises)) < middle, -1e6, 1e6)
    rises = np.where(np.isfinite(rises), rises, outward).clip(-1e6, 1e6)
    potential = np.append(0, np.cumsum(rises))
    return potential - potential.min()


def _least_squares(gram: Floats, wanted: Floats, kept: list[int]) -> Floats | None:
    """None if the features that are `kept` cannot be told apart."""
    part = gram[kept][:, kept]
    scales = np.sqrt(part.diagonal())
    part = part / scales / scales[:, None]
    if (
        not (np.isfinite(part).all() and np.linalg.eigvalsh(part)[0] > 1e-9)
        or scales.min() < 1e-7 * scales[0]
    ):
        return None
    amounts, found = np.zeros(len(wanted)), np.linalg.solve(part, wanted[kept] / scales)
    # Round-off must not break a symmetry, which halves the work and fixes the weights of twin wells.
    amounts[kept] = np.where(np.abs(found) > _SNAP * max(np.abs(found).max(), scales[0]), found, 0) / scales
    return amounts


def _force(equation: Equation, axis: int, centre: Floats, widths: Floats) -> Curve:
    """b̃ / D on the line through the centre. An axis without noise takes the force on its velocity."""
    source = axis
    if not equation.diffusion(centre[None])[0, axis, axis] > 0:
        steps = np.diag(widths / 2)
        pulls = np.abs(equation.drift(centre + steps) - equation.drift(centre - steps))[:, axis]
        source = int(np.nan_to_num(np.where(np.arange(len(centre)) == axis, 0, pulls)).argmax())

    def force(places: Floats) -> Floats:
        rows = np.tile(centre, (len(places), 1))
        rows[:, axis] = places
        drift = equation.drift(rows)[:, source]
        if source == axis:
            return drift / equation.diffusion(rows)[:, axis, axis]
        return drift / (unit * widths[axis])

    line = centre + np.outer([-0.5, 0.1, 0.5], widths * (np.arange(len(centre)) == axis))
    unit = 1.0 if source == axis else np.abs(np.nan_to_num(equation.drift(line)[:, source])).max()
    return force


def _exponent(force: Curve, wall: float, inward: float) -> float:
    """The a of a density that goes as distance^a. It is 0 at a regular wall, and at a more singular one."""
    if not np.isfinite(wall):
        return 0.0
    places = wall + inward * 1e-5 * np.array([1, 2, 3])
    with np.errstate(all="ignore"):
        values = (places - wall) * force(places)
        limit = float(values @ [3, -3, 1])
    if not (1e-6 < abs(limit) < 60 and abs(values[0] - limit) < 1e-2 * abs(limit)):
        return 0.0
    if limit < -0.999:
        raise Refusal("probability piles up on a wall where the noise vanishes")
    return round(limit, 10) if abs(round(limit, 6) - limit) < 1e-9 else limit
