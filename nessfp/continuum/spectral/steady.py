"""Solve in ever larger bases until the steady state is known to a tolerance, or cannot be trusted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nessfp.continuum.spectral.expansion import Expansion, last_ratio, remaining_error
from nessfp.continuum.spectral.growth import Growth
from nessfp.continuum.spectral.operator import Operator
from nessfp.continuum.spectral.refusal import TOO_SLOW, Refusal
from nessfp.continuum.spectral.system import System, TooLarge
from nessfp.continuum.spectral.window import WindowGrowth
from nessfp.support.arrays import Floats

# Beyond this relative error, changes between bases no longer measure it.
_ROUGHEST = 0.02
_SLOWEST_RATIO = 0.8


class Level(NamedTuple):
    """The steady state in one basis.

    Attributes
    ----------
    dissipation, gross : float
        The entropy production, and the size of the terms that cancel in it. Both are 0 where it is undefined.
    relaxation, gain : float
        How far a smooth source moves the first coefficients, which is about the longest time of relaxation,
        and how far it moves them all.
    """

    density: Expansion
    dissipation: float
    gross: float
    relaxation: float
    gain: float
    round_off: float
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
    shared : float
        The least relative error that any average is granted.
    errors : ndarray
        Those of `Level.watched`.
    error : float
        The largest of them, as `rtol` measures it.
    """

    levels: tuple[Level, ...]
    ratio: float
    shared: float
    errors: Floats
    error: float

    @property
    def is_at_floor(self) -> bool:
        """Whether round-off is most of the error, so that no larger basis can help."""
        last = self.levels[-1]
        return bool((self.errors / last.units).max() < 8 * last.density.slack * last.round_off)


def solve_level(growth: Growth, rtol: float, has_dissipation: bool, earlier: Sequence[Level] = ()) -> Level:
    """One solve, with a bound on its round-off. The `earlier` ones save iterations."""
    equation, basis = growth.equation, growth.basis
    operator = Operator(basis, equation.terms, basis.tables(is_shared=not equation.is_separable))
    system, times = System(operator, is_symmetric=True), [level.relaxation for level in earlier[-2:]]
    is_known = len(basis) > 1500 and len(times) == 2 and _is_steady(times, 1.3)
    relaxation, gain = (times[-1], earlier[-1].gain) if is_known else _responses(system)
    start, aim = None, max(rtol, 1e-3)
    if earlier and system.method != "lu":
        last = earlier[-1].density
        start = last.moved_to(basis) if len(basis.axes) < 3 else None
        # While the error is still far above `rtol`, iterating down to that would be wasted.
        aim = max(rtol, min(last.tail, 0.01) ** (2 * growth.error_power) * (len(basis.axes) < 3)) / last.slack
        aim *= np.clip(earlier[-1].dissipation / (earlier[-1].gross or np.inf), 1e-4, 1)
    wanted = aim / (1000 * gain + 1e-300)
    coefficients = system.steady(wanted, start)
    if not np.isfinite(coefficients).all():
        raise Refusal("its equations are singular, as they are if the steady state is not unique")
    rows, sizes = system.rows, system.row_sizes
    # Every entry of a row carries the round-off of the quadrature, and the larger coefficients come first.
    weights = np.maximum.accumulate(
        np.bincount(basis.degrees[rows].sum(axis=1), np.abs(coefficients[rows]))[::-1]
    )
    noise = sizes * np.clip(weights[::-1][np.maximum(basis.degrees[rows].sum(axis=1) - 4, 0)], 1e-2, None)
    residual = float(np.linalg.norm(system.image(coefficients)[rows]))
    round_off = 30 * gain * equation.precision * float(np.sqrt((noise**2).mean()))
    round_off += 2e-15 * float(np.linalg.norm(coefficients))
    floor = round_off + 10 * gain * residual + growth.leak(Expansion(basis, coefficients))
    round_off += 10 * gain * residual * (system.method == "lu" or residual > 2 * wanted)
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
        gain,
        round_off,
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
    sources = np.zeros((2 if len(system.operator.basis.axes) < 4 else 1, len(degrees)))
    sources[:, rows] = np.random.default_rng(1).normal(size=(len(sources), len(rows))) / degrees[rows] ** 2
    responses = np.array([system.solve(each / np.linalg.norm(each), 3e-4) for each in sources])
    smooth, whole = (np.linalg.norm(part, axis=1).max() for part in (responses[:, degrees <= 4], responses))
    return float(smooth), float(whole)


def best_solution(growth: Growth, rtol: float, has_dissipation: bool) -> tuple[Solution, Growth]:
    """By fitted weights, and in a plane by a window too: first the one that suits the forces."""
    is_dense = not all(
        map(growth.equation.is_polynomial_along, np.flatnonzero(~growth.walls.periodic).tolist())
    )
    found, refusals = [], []
    for is_window in (is_dense, not is_dense) if len(growth.centre) == 2 else [False]:
        try:
            bases = WindowGrowth(growth) if is_window else growth
            if isinstance(bases, WindowGrowth) and not bases.applies:
                continue
            found.append((converge(bases, rtol, has_dissipation), bases))
        except Refusal as refusal:
            refusals.append(refusal)
            if refusal.reason != TOO_SLOW and not is_window:
                break
        if found and (found[-1][0].error <= rtol or found[-1][0].is_at_floor):
            break
    if not found:
        raise refusals[-1]
    return min(found, key=lambda pair: pair[0].error)


def converge(growth: Growth, rtol: float, has_dissipation: bool) -> Solution:
    """Grow the basis until `rtol` is met, or else return the best solution that can be trusted."""
    levels: list[Level] = []
    best: Solution | None = None
    reason = TOO_SLOW
    try:
        while True:
            levels.append(solve_level(growth, rtol, has_dissipation, levels))
            density = levels[-1].density
            previous = levels[-2].density if len(levels) > 1 else None
            is_worse = previous is not None and density.tail > 3 * max(
                previous.tail, 1e3 * density.floor, 1e-6
            )
            if is_worse or density.length > growth.longest:
                levels.pop()
                if growth.retreat(density, previous):
                    continue
                break
            if len(levels) > 2:
                solution = _judged(levels[-3:], rtol, growth.error_power)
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
            growth.advance(density, _wanted_tail(levels, rtol, max(0.8 * growth.error_power, 1)))
    except TooLarge as limit:
        reason = limit.reason if len(levels) < 3 else reason
    if best is None:
        raise Refusal(reason)
    return best


def _wanted_tail(levels: Sequence[Level], rtol: float, power: float) -> float:
    """The tail at which `rtol` should be met, if errors go as that `power` of it."""
    if len(levels) < 3:
        return math.sqrt(rtol) if power > 1 else rtol / 15
    if not _is_steady([level.relaxation for level in levels[-2:]], 2):
        return 1e-300
    change = (np.abs(levels[-1].watched - levels[-2].watched) / levels[-1].units).max()
    wanted = levels[-2].density.tail * (rtol / 10 / (change + 1e-300)) ** (1 / power)
    return min(wanted, 3 * math.sqrt(rtol)) + 1e-300


def _is_steady(values: Sequence[float], factor: float) -> bool:
    return max(values) <= factor * min(values)


def _judged(levels: Sequence[Level], rtol: float, power: int) -> Solution:
    last = levels[-1]
    values, units = [level.watched for level in levels], last.units
    floors = 2 * last.density.slack * last.density.floor * units + 4e-16 * np.abs(values[-1])
    floors[0] /= last.density.slack
    first, second = (np.abs(np.diff(values, axis=0)) / units).max(axis=1)
    noise = 2 * last.density.slack * max(level.density.floor for level in levels[1:]) + float(
        (floors / units).max()
    )
    # Changes can be small by chance, but not by much more than the tails have shrunk.
    least = np.clip((levels[1].density.noise / levels[0].density.noise) ** power / 10, 1e-6, 1e-3)
    ratio = float(np.clip(second / (first + 1e-300), least, 0.3 if second < noise else 0.95))
    changes = remaining_error(values, ratio, last_ratio([level.density for level in levels]))
    # An average can stand still by chance, so none is taken to be much better than the worst moment.
    shared = 0.3 * float((changes / units)[1:].max())
    errors = floors + np.append(changes[0], np.maximum(changes, shared * units)[1:])
    errors[0] *= last.gross > 0
    scales = units.copy()
    # An entropy production that cannot be told from zero has no relative error.
    scales[0] = (
        last.dissipation if last.dissipation > errors[0] else units[0] * np.clip(3 * noise / rtol, 1e-3, 1)
    )
    return Solution(tuple(levels), ratio, shared, errors, float((errors / scales).max()))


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
        return TOO_SLOW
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
        is_at_floor = has_fields and solution.is_at_floor
        return is_at_floor or not any(level is best.levels[-1] for level in levels[-2:])
    tails = [level.density.tail for level in levels]
    is_large = len(levels[-1].density.basis) > 4000
    is_stuck = (len(levels) > 5 or is_large) and min(tails[-2:]) > 0.6 * min(tails[:-2])
    return is_stuck or (min(floors[-2:]) > 1e-3 and tails[-1] < 1e-2)
