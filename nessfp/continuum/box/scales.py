"""Rough lengths for each axis, found without any length of our own."""

from collections.abc import Iterator

import numpy as np

from nessfp.continuum.box.draft import OUTWARD, no_steady_state
from nessfp.continuum.box.walls import Walls, axis_noise
from nessfp.continuum.dynamics import Dynamics
from nessfp.support.arrays import Floats

_RADII = 10.0 ** np.arange(-25.01, 25, 1 / 8)  # none is a round number, where a drift may be exactly zero
_FAR_WINDOWS = np.outer([-1e9, -1, 1, 1e9], 1e14 * 1.11 ** np.arange(96))
_MOST_TURNS = 6


def origin_within(walls: Walls) -> Floats:
    """The point within the walls that is nearest to zero."""
    return np.clip(0.0, walls.bounds[:, 0], walls.bounds[:, 1])


def on_line(point: Floats, axis: int, places: Floats) -> Floats:
    """Points (n, d) that differ from `point` only along `axis`."""
    points = np.tile(point, (len(places), 1))
    points[:, axis] = places
    return points


def rough_units(dynamics: Dynamics, walls: Walls) -> Floats:
    """For each axis, the distance from the origin at which its drift turns, or outweighs its noise.

    It is zero for an axis that has no length at all.
    """
    origin, widths = origin_within(walls), np.ptp(walls.bounds, axis=1)
    origin = origin - 1e-100 * (origin[:, None] == walls.bounds) @ OUTWARD  # a wall may be singular
    units = np.where(walls.periodic, widths, 0.0)
    for axis in np.flatnonzero(~walls.periodic).tolist():
        for way in (-1, 1):
            places = origin[axis] + way * _RADII
            is_inside = (places > walls.bounds[axis, 0]) & (places < walls.bounds[axis, 1])
            if is_inside.sum() > 1:
                length = _length(dynamics, on_line(origin, axis, places[is_inside]), _RADII[is_inside], axis)
                units[axis] = max(units[axis], length)
    units = np.where((units == 0) & np.isfinite(widths), widths, units)
    return _spread_units(dynamics, origin, units, np.where(origin > walls.bounds[:, 1] - units, -1, 1))


def _length(dynamics: Dynamics, points: Floats, radii: Floats, axis: int) -> float:
    drift, noise = dynamics.unchecked_drift(points, None), axis_noise(dynamics, points)[:, axis]
    with np.errstate(all="ignore"):
        matters = np.abs(drift[:, axis]) * radii > noise
        signs = np.sign(drift)
    is_turn = signs[1:] * signs[:-1] < 0
    onsets = radii[1:][matters[1:] & ~matters[:-1] & (noise[1:] > 0)][:1]
    # An axis whose own drift and noise set no length takes one from the forces that depend on it.
    has_own = noise.any() and (len(onsets) or is_turn[:, axis].any())
    turns = radii[1:][is_turn[:, axis] if has_own else is_turn.any(axis=1)][:_MOST_TURNS]
    return float(np.concatenate([turns, onsets]).max(initial=0))


def _spread_units(dynamics: Dynamics, origin: Floats, units: Floats, sides: np.ndarray) -> Floats:
    """An axis without a length of its own gets the distance that it covers while the others relax."""
    for _ in units:
        known = units > 0
        if known.all() or not known.any():
            break
        probes = origin + 0.37 * sides * np.vstack([np.diag(units)[known], units])
        with np.errstate(all="ignore"):
            speeds = np.fmax.reduce(np.abs(dynamics.unchecked_drift(probes, None)), initial=0)
            noise = np.fmax.reduce(axis_noise(dynamics, probes), initial=0)
            time = 1 / (noise[known] / units[known] ** 2 + speeds[known] / units[known]).max()
            lengths = np.nan_to_num(np.maximum(speeds * time, np.sqrt(noise * time)), posinf=0)
        units = np.where(known, units, lengths * (lengths > _RADII[0]))
    return units


def _endless_axes(dynamics: Dynamics, walls: Walls, units: Floats) -> Iterator[tuple[int, float]]:
    """The axes along which the model is the same far out on both sides.

    Each comes with the length over which it swings there, which is infinite if it is flat.
    """

    def sampled(axis: int, places: Floats) -> Floats:
        points = on_line(point, axis, places)
        return np.hstack([dynamics.unchecked_drift(points, None), axis_noise(dynamics, points)])

    point = origin_within(walls)
    point = point + 0.37 * np.where(point > walls.bounds[:, 1] - units, -units, units)
    for axis in np.flatnonzero(np.isinf(walls.bounds).all(axis=1)).tolist():
        values = sampled(axis, _FAR_WINDOWS.ravel()).reshape(*_FAR_WINDOWS.shape, -1)
        if not np.isfinite(values).all():
            continue
        ranges = np.stack([values.min(axis=1), values.max(axis=1)])
        swing = np.ptp(values, axis=(0, 1))
        if np.all(np.ptp(ranges, axis=1) <= 0.15 * swing):
            near = sampled(axis, 37 * units[axis] + _RADII)
            has_swung = (np.abs(near - near[0]) > 0.4 * swing)[:, swing > 0].any(axis=1)
            yield axis, float(_RADII[has_swung].min(initial=np.inf))


def ripple_lengths(dynamics: Dynamics, walls: Walls) -> Floats:
    """For each axis, about a sixth of the period with which the model repeats itself, or infinity."""
    found = dict(_endless_axes(dynamics, walls, rough_units(dynamics, walls)))
    return np.array([found.get(axis, np.inf) for axis in range(len(walls.bounds))])


def refuse_endless_axes(dynamics: Dynamics, walls: Walls, units: Floats) -> None:
    """Refuse a steady state on a washboard, or along an axis that is flat far out."""
    for axis, ripple in _endless_axes(dynamics, walls, units):
        name = dynamics.variables[axis]
        if np.isfinite(ripple):
            raise no_steady_state(
                f"the model repeats itself along {name}, without confining it",
                f'if {name} is an angle or lies on a washboard, say so with periods={{"{name}": its period}}',
            )
        if len(units) > 1:  # one variable may still have a well that holds its paths for long
            raise no_steady_state(f"nothing confines {name} far out")
