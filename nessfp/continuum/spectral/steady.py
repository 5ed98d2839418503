"""Solve in ever larger bases until the steady state is known to a tolerance, or cannot be trusted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nessfp.continuum.spectral.expansion import Expansion, remaining_error
from nessfp.continuum.spectral.growth import Growth
from nessfp.continuum.spectral.operator import Operator
from nessfp.continuum.spectral.refusal import Refusal
from nessfp.continuum.spectral.system import System, TooLarge
from nessfp.support.arrays import Floats

# Beyond this relative error, changes between bases no longer measure it.
_ROUGHEST = 0.02
_SLOWEST_RATIO = 0.8
# Coefficients grow like this where the density outlasts the weight.
_LONGEST = 10


class Level(NamedTuple):
    """The steady state in one basis.

    Attributes
    ----------
    dissipation, gross : float
        The entropy production, and the size of the terms that cancel in it. Both are 0 where it is undefined.
    relaxation : float
        How far a slowly varying source moves the coefficients: about the longest time of relaxation.
    """

    density: Expansion
    dissipation: float
    gross: float
    relaxation: float
    residual: float
    solver: str

    @property
    def watched(self) -> Floats:
        """What `rtol` refers to: the entropy production, the mean and the covariance, in a row."""
        mean, covariance = self.density.moments
        return np.concatenate([[self.dissipation], mean, covariance.ravel()])

    @property
    def units(self) -> Floats:
        widths = np.sqrt(np.abs(self.density.moments[1].diagonal()))
        return np.concatenate([[self.gross or 1.0], widths, np.outer(widths, widths).ravel()])


@dataclass(frozen=True)
class Solution:
    """The last three levels, and what their differences show.

    Attributes
    ----------
    ratio : float
        The factor by which the error of a smooth average falls from one level to the next.
    errors : ndarray
        Those of `Level.watched`.
    error : float
        The largest of them, as `rtol` measures it.
    """

    levels: tuple[Level, ...]
    ratio: float
    errors: Floats
    error: float


def solve_level(growth: Growth, rtol: float, has_dissipation: bool, known: float = 0) -> Level:
    """One solve, with a bound on its round-off. A `known` time of relaxation saves a second iteration."""
    equation, basis = growth.equation, growth.basis
    operator = Operator(basis, equation.terms, basis.tables(is_shared=not equation.is_separable))
    system = System(operator, is_symmetric=True)
    coefficients = system.steady(float(np.clip(rtol / 3000 / max(known * _pace(system), 1), 1e-14, 1e-6)))
    if not np.isfinite(coefficients).all():
        raise Refusal("its equations are singular, as they are if the steady state is not unique")
    relaxation, gain = (known, known) if known and system.method != "lu" else _responses(system)
    rows, sizes = system.rows, system.row_sizes
    # Every entry of a row carries the round-off of the quadrature, and the larger coefficients come first.
    weights = np.maximum.accumulate(
        np.bincount(basis.degrees[rows].sum(axis=1), np.abs(coefficients[rows]))[::-1]
    )
    noise = sizes * np.clip(weights[::-1][np.maximum(basis.degrees[rows].sum(axis=1) - 4, 0)], 1e-2, None)
    residual = float(np.linalg.norm(system.image(coefficients)[rows]))
    disturbance = residual + 10 * equation.precision * float(np.linalg.norm(noise)) / math.sqrt(
        len(rows) or 1
    )
    floor = 3 * gain * disturbance + 2e-15 * float(np.linalg.norm(coefficients))
    floor += growth.leak(Expansion(basis, coefficients))
    parts = np.array(
        equation.dissipation(basis, operator.tables) if has_dissipation else [0 * coefficients] * 2
    )
    if not np.isfinite(parts).all():
        raise Refusal("the noise vanishes where the density does not")
    return Level(
        Expansion(basis, coefficients, floor),
        float(parts.sum(axis=0) @ coefficients),
        float(np.linalg.norm(parts[:, basis.degrees.sum(axis=1) <= 4])),
        relaxation,
        residual / (float(sizes @ np.abs(coefficients[rows])) + _pace(system)),
        system.method,
    )


def _pace(system: System) -> float:
    """A typical rate among the lowest products."""
    degrees = system.operator.basis.degrees[system.rows].sum(axis=1)
    return float(system.row_sizes[degrees <= 4].mean())


def _responses(system: System) -> tuple[float, float]:
    """The largest response to a few smooth sources of length 1: its smooth part, and the whole.

    A slow mode overlaps some of these sources, and then dominates both.
    """
    degrees = system.operator.basis.degrees.sum(axis=1)
    rows = system.rows[degrees[system.rows] <= 4]
    sources = np.zeros((3 if system.method == "lu" else 1, len(degrees)))
    sources[:, rows] = np.random.default_rng(1).normal(size=(len(sources), len(rows))) / degrees[rows] ** 2
    responses = np.array([system.solve(each / np.linalg.norm(each), 1e-4) for each in sources])
    smooth, whole = (np.linalg.norm(part, axis=1).max() for part in (responses[:, degrees <= 4], responses))
    return float(smooth), float(whole)


def converge(growth: Growth, rtol: float, has_dissipation: bool) -> Solution:
    """Grow the basis until `rtol` is met, or else return the best solution that can be trusted."""
    levels: list[Level] = []
    best: Solution | None = None
    reason = "the expansion converges too slowly"
    try:
        while True:
            times = [level.relaxation for level in levels[-2:]]
            known = times[-1] if len(times) == 2 and _is_steady(times, 1.3) else 0
            levels.append(solve_level(growth, rtol, has_dissipation, known))
            density = levels[-1].density
            previous = levels[-2].density if len(levels) > 1 else None
            is_worse = previous is not None and density.tail > 3 * max(
                previous.tail, 1e3 * density.floor, 1e-6
            )
            if is_worse or np.linalg.norm(density.coefficients) > _LONGEST:
                levels.pop()
                if growth.retreat(density, previous):
                    continue
                break
            if len(levels) > 2:
                solution = _judged(levels[-3:], rtol)
                doubt = _distrust(solution) or growth.blind_spot(density)
                if doubt and density.tail < 1e-2 and growth.leak(density) > 1e-3:
                    doubt = "the density reaches a wall across which there is no noise"
                if doubt is None and (best is None or solution.error < max(best.error, rtol)):
                    best = solution
                if best is solution and best.error <= rtol and _has_fields(levels, rtol):
                    return best
                reason = doubt or reason
                if _is_hopeless(levels, solution, best):
                    break
            growth.advance(density, _wanted_tail(levels, rtol))
    except TooLarge as limit:
        reason = limit.reason if len(levels) < 3 else reason
    if best is None:
        raise Refusal(reason)
    return best


def _wanted_tail(levels: Sequence[Level], rtol: float) -> float:
    """The tail at which `rtol` should be met, if errors go as its square."""
    if len(levels) > 2 and not _is_steady([level.relaxation for level in levels[-2:]], 2):
        return 1e-300
    if len(levels) < 3:
        return math.sqrt(rtol)
    change = (np.abs(levels[-1].watched - levels[-2].watched) / levels[-1].units).max()
    return (
        min(levels[-2].density.tail * math.sqrt(rtol / 10 / (change + 1e-300)), 3 * math.sqrt(rtol)) + 1e-300
    )


def _is_steady(values: Sequence[float], factor: float) -> bool:
    return max(values) <= factor * min(values)


def _judged(levels: Sequence[Level], rtol: float) -> Solution:
    last = levels[-1]
    values, units = [level.watched for level in levels], last.units
    floors = (3 * last.density.floor + 4e-16 * np.abs(values[-1]) / units) * units
    first, second = (np.abs(np.diff(values, axis=0)) / units).max(axis=1)
    noise = 3 * max(level.density.floor for level in levels[1:]) + float((floors / units).max())
    ratio = float(np.clip(second / (first + 1e-300), 1e-3, 0.3 if second < noise else 0.95))
    errors = remaining_error(values, ratio) + floors
    errors[0] *= last.gross > 0
    scales = units.copy()
    # An entropy production that cannot be told from zero has no relative error.
    scales[0] = (
        last.dissipation if last.dissipation > errors[0] else units[0] * np.clip(3 * noise / rtol, 1e-3, 1)
    )
    return Solution(tuple(levels), ratio, errors, float((errors / scales).max()))


def _distrust(solution: Solution) -> str | None:
    """Why the differences between these levels may not measure the error."""
    last = solution.levels[-1]
    if last.density.floor > 1e-3:
        return "round-off swamps the slowest relaxation, as it does between very deep wells"
    if not _is_steady([level.relaxation for level in solution.levels[1:]], 2):
        return "the slowest relaxation is not resolved, as happens between very deep wells"
    is_sound = np.all(last.density.moments[1].diagonal() > 0) and last.dissipation >= -solution.errors[0]
    if not (
        is_sound
        and solution.error < _ROUGHEST
        and solution.ratio < _SLOWEST_RATIO
        and last.density.tail < 0.3
    ):
        return "the expansion converges too slowly"
    return None


def _has_fields(levels: Sequence[Level], rtol: float) -> bool:
    """Averages converge as the square of the fields. Beyond three variables, only they are waited for."""
    density = levels[-1].density
    is_slow = density.tail > 0.3 * levels[-2].density.tail and density.tail < 1e-2
    return len(density.basis.axes) > 3 or density.tail < 3 * math.sqrt(rtol) or is_slow


def _is_hopeless(levels: Sequence[Level], solution: Solution, best: Solution | None) -> bool:
    """Whether a larger basis would only cost time."""
    floors = [level.density.floor for level in levels]
    if best is not None:
        has_fields = levels[-1].density.tail < 1e-4
        is_at_floor = has_fields and (solution.errors / levels[-1].units).max() < 8 * floors[-1]
        return is_at_floor or not any(level is best.levels[-1] for level in levels[-2:])
    tails = [level.density.tail for level in levels]
    is_large = len(levels[-1].density.basis) > 4000
    is_stuck = (len(levels) > 5 or is_large) and min(tails[-2:]) > 0.6 * min(tails[:-2])
    return is_stuck or (min(floors[-2:]) > 1e-3 and tails[-1] < 1e-2)
