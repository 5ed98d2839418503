"""The box of one variable, from its exact density."""

import numpy as np

from nessfp.continuum.box.draft import HIGHEST_MOMENT, Draft, Leak, collapse, escape, no_steady_state
from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, Integers

_OFFSETS = 10.0 ** np.arange(-30, 30.01, 1 / 32)
_NEAR_ROOTS = 10.0 ** np.arange(-11, 0, 1 / 16)
_MOST_ROOTS = 40
# ln P = ∫ b/D dx − this · ln D.
_POWER_OF_NOISE = {"ito": 1.0, "stratonovich": 0.5, "isothermal": 0.0}
_LEAST_BARRIER = 10.0  # in kT; a lower one does not even hold a metastable state
_FARTHEST = 1e13  # in widths of the core
_LONGEST_EVEN_TAIL = 40  # likewise


def line_box(dynamics: Dynamics, walls: Floats, depth: float, every_well: bool) -> Draft:
    """A box that leaves the mass exp(−depth) beyond each end, of the whole or else of every well."""
    line = _Line(dynamics, walls[0])
    leaks = tuple(leak for side in (0, 1) if (leak := line.cut_leak(side)))
    places, log_density = line.places, line.log_density - line.log_density.max()
    log_masses = log_density + np.log(np.gradient(places))
    masses = np.exp(log_masses - log_masses.max())
    tenth, median, ninth = places[
        np.searchsorted(np.cumsum(masses), np.array([0.1, 0.5, 0.9]) * masses.sum())
    ]
    peak = int(log_density.argmax())
    is_peak_inside = places[peak] - places[0] > 1e-9 * (ninth - tenth) < places[-1] - places[peak]
    core = line.width_at(peak) if is_peak_inside else ninth - tenth
    centre = places[peak] if is_peak_inside else places[0 if median - places[0] < places[-1] - median else -1]

    ends, tails = np.empty(2), np.empty(2)
    for side, way in enumerate((-1, 1)):
        outward = places[::way], log_masses[::way]
        ends[side] = _far_end(*outward, median, core, depth)
        tails[side] = abs(_beyond(*outward, np.log(1e3)) - _beyond(*outward, min(depth, 23)))
        if every_well and len(line.wells):
            outermost = line.wells[-side]
            ends[side] = way * max(way * ends[side], way * places[line.fallen(outermost, way, depth)])
    held = [well for well in line.wells if every_well or log_density[well] > -depth / 2]
    finest = min([core, *(line.width_at(well) for well in held)]) / 2.355
    scale = core if tails.max() > _LONGEST_EVEN_TAIL * core else np.inf
    if np.isfinite(scale) and len(held) > 1:
        centre, scale = places[held].mean(), max(core, np.ptp(places[held]) / 2)
    return Draft(ends[None], np.array([centre]), np.array([finest]), np.array([scale]), leaks=leaks)


def endless_sides(dynamics: Dynamics, walls: Floats) -> list[int]:
    """The sides without a wall toward which the density has an infinite mass."""
    try:
        line = _Line(dynamics, walls[0])
    except ModelError:  # without noise there is no density
        return []
    return [side for side in (0, 1) if np.isinf(walls[0, side]) and line.is_endless(side)]


def _beyond(places: Floats, log_masses: Floats, depth: float) -> float:
    """The place beyond which the share exp(−depth) of the masses lies."""
    remaining = np.logaddexp.accumulate(log_masses[::-1])[::-1]
    return float(np.interp(depth, remaining[0] - remaining, places))


def _far_end(places: Floats, log_masses: Floats, median: float, core: float, depth: float) -> float:
    """So far out that the mass converges, and the moments that exist. `places` run outward."""
    way = np.sign(places[-1] - places[0])
    is_near = np.abs(places - median) < _FARTHEST * core
    end = way * _beyond(places[is_near], log_masses[is_near], depth)
    leverage = np.log(np.hypot(places - median, core))
    for power in range(1, HIGHEST_MOMENT + 1):
        log_moments = (log_masses + power * leverage)[is_near]
        if log_moments[-1] < log_moments.max() - 5:
            end = max(end, way * _beyond(places[is_near], log_moments, 0.6 * depth))
    return way * end


class _Line:
    """ln P at places that crowd toward the walls, the origin and the zeros of the drift."""

    def __init__(self, dynamics: Dynamics, ends: Floats) -> None:
        self.dynamics, self.ends = dynamics, ends
        anchors = np.append(ends[np.isfinite(ends)], 0)
        offsets = np.concatenate([-_OFFSETS, _OFFSETS])
        places = np.concatenate([each + offsets[np.abs(offsets) > 1e-12 * abs(each)] for each in anchors])
        if np.isfinite(np.ptp(ends)):
            places = np.append(places, np.linspace(ends[0], ends[1], 1001)[1:-1])
        for _ in range(3):  # wells that are close together show only from near one of them
            places = np.unique(places[(places > ends[0]) & (places < ends[1])])
            places = places[np.append(True, np.diff(places) > 1e-14 * np.abs(places[1:]))]
            slopes, log_noise = self._coefficients(places)
            is_known = np.isfinite(slopes) & np.isfinite(log_noise)
            self.places, slopes, log_noise = places[is_known], slopes[is_known], log_noise[is_known]
            if len(self.places) < 100:
                raise ModelError("no box can be chosen, since the model has no noise; give a grid")
            turns = self._turns(slopes)
            roots = self._roots(self.places[turns], self.places[turns + 1])
            places = np.append(places, np.outer(roots, np.concatenate([1 - _NEAR_ROOTS, 1 + _NEAR_ROOTS])))
        middles = np.nan_to_num(self._coefficients((self.places[1:] + self.places[:-1]) / 2)[0])
        with np.errstate(over="ignore", invalid="ignore"):
            work = np.nan_to_num((slopes[1:] + 4 * middles + slopes[:-1]) / 6 * np.diff(self.places))
        self.rises = np.clip(work, -1e200, 1e200) - _POWER_OF_NOISE[dynamics.convention] * np.diff(log_noise)
        wells = turns[slopes[turns] > 0]
        # Summed outward from a well, since far tails are so deep that they would swallow its digits.
        start = min(wells, key=lambda well: abs(self.places[well]), default=np.abs(self.places).argmin())
        left, right = -np.cumsum(self.rises[:start][::-1])[::-1], np.cumsum(self.rises[start:])
        self.log_density = np.concatenate([left, [0], right])
        self.wells = wells

    def _coefficients(self, places: Floats) -> tuple[Floats, Floats]:
        """b/D and ln D."""
        noise = self.dynamics.unchecked_diffusion(places[:, None])[:, 0, 0]
        with np.errstate(all="ignore"):
            return self.dynamics.unchecked_drift(places[:, None], None)[:, 0] / noise, np.log(noise)

    def _turns(self, slopes: Floats) -> Integers:
        """The last place before each change of sign."""
        moving = np.flatnonzero(slopes)
        turns = moving[np.flatnonzero(np.diff(slopes[moving] > 0))]
        return np.sort(turns[np.argsort(np.abs(self.places[turns]))[:_MOST_ROOTS]])

    def _roots(self, lows: Floats, highs: Floats) -> Floats:
        rows = np.arange(len(lows))
        while np.any(highs - lows > 1e-10 * np.abs(lows + highs) + 1e-29):
            places = np.linspace(lows, highs, 65, axis=1)
            is_rising = self._coefficients(places.ravel())[0].reshape(places.shape) > 0
            turn = np.maximum((is_rising != is_rising[:, :1]).argmax(axis=1), 1)
            lows, highs = places[rows, turn - 1], places[rows, turn]
        return lows

    def is_endless(self, side: int) -> bool:
        """Whether the mass toward this end is infinite."""
        way, wall = 2 * side - 1, self.ends[side]
        places, rises = self.places[::way], way * self.rises[::way]
        distances = np.abs(places - wall if np.isfinite(wall) else places)
        ratios = distances[::-1] / distances[-1]
        span = int(np.argmax((ratios < 0.01) | (ratios > 100))) or 1
        return not rises[-span:].sum() + np.log(distances[-1] / distances[-1 - span]) < -0.01

    def cut_leak(self, side: int) -> Leak | None:
        """If the mass toward this end is infinite, stop the line on the barrier before it, or refuse."""
        if not self.is_endless(side):
            return None
        way, wall, name = 2 * side - 1, self.ends[side], self.dynamics.variables[0]
        places = self.places[::way]
        cause = collapse(name, wall) if np.isfinite(wall) else escape(name, side)
        if not len(self.wells):
            raise no_steady_state(cause)
        # The barrier is where the mass per decade is least, beyond the outermost well.
        well = int(self.wells[-side])
        beyond = np.arange(self.fallen(well, way, 1), len(places) if side else -1, way)
        distances = np.abs(self.places[beyond] - (wall if np.isfinite(wall) else self.places[well]))
        levels = self.log_density[beyond] + np.log(distances)
        deepest = self.log_density[self.wells].max() - self.log_density[well]
        if deepest + levels[0] - levels.min() < _LEAST_BARRIER:
            raise no_steady_state(cause)
        last = beyond[levels.argmin()]
        first, stop = (0, last + 1) if side else (last, len(places))
        self.places, self.log_density = self.places[first:stop], self.log_density[first:stop]
        self.rises, self.wells = self.rises[first : stop - 1], self.wells - first
        return Leak(0, side, cause)

    def fallen(self, start: int, way: int, depth: float) -> int:
        """The first place from `start` at which ln P is `depth` below the highest so far, or the last."""
        levels = self.log_density[start::way]
        has_fallen = np.append((np.maximum.accumulate(levels) - levels)[:-1] > depth, True)
        return start + way * int(has_fallen.argmax())

    def width_at(self, peak: int) -> float:
        """The full width at half height."""
        return float(np.ptp(self.places[[self.fallen(peak, way, np.log(2)) for way in (-1, 1)]]))
