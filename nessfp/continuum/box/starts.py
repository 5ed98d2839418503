"""A box that holds the start of an evolution, and the way from it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nessfp.continuum.box.draft import OUTWARD, Draft, hull
from nessfp.continuum.box.paths import WALKERS, way_from
from nessfp.continuum.box.scales import origin_within, rough_units
from nessfp.continuum.box.walls import Walls
from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ModelError
from nessfp.formulas import as_function
from nessfp.support.arrays import Flags, Floats, real_array
from nessfp.support.doubts import unjudged
from nessfp.support.types import PointFunction

_SAMPLES = 20_000
_SIZES = 4.0 ** np.arange(-6, 7)


def holding_way(
    dynamics: Dynamics,
    walls: Walls,
    steady: Draft | None,
    starts: Floats,
    duration: float,
    absorbs: Callable[[Floats], Flags],
    depth: float,
) -> Draft:
    """The box of the steady state, if there is one, widened to the paths from `starts` (n, d)."""
    way, is_heavy = way_from(dynamics, walls, starts, duration, depth, absorbs)
    # Where paths explode, or do not move, the box ends a little beyond the drift's own lengths.
    units = rough_units(dynamics, walls)
    near = hull(np.vstack([starts, origin_within(walls)])) + np.outer(
        np.where(units > 0, 2 * units, 1), OUTWARD
    )
    way = np.where(np.isfinite(way) & (steady is not None or way[:, :1] < way[:, 1:]), way, near)
    way = np.where(walls.periodic[:, None], walls.bounds, way)
    if steady is not None:
        return steady.holding(way.T).within(walls.bounds)
    # Multiplicative noise spreads a start over decades of its distance from the wall.
    gaps = np.abs(np.median(starts, axis=0)[:, None] - walls.bounds)
    is_heavy &= np.isfinite(gaps.min(axis=1)) & (gaps.min(axis=1) > 0) & ~walls.periodic
    draft = Draft.plain(way).within(walls.bounds)
    centre = np.where(is_heavy, walls.bounds[range(len(gaps)), gaps.argmin(axis=1)], draft.centre)
    return replace(draft, centre=centre, scales=np.where(is_heavy, gaps.min(axis=1) / 100, np.inf))


def start_points(
    dynamics: Dynamics, walls: Walls, start: object, steady: Draft | None, depth: float
) -> Floats | None:
    """Points (n, d) out to where the start's ln P has fallen by `depth`.

    None for a start that takes its extent from the grid: an array of cells, or a density that does not fall.
    """
    dimension = len(dynamics.variables)
    if hasattr(start, "density_at"):
        with unjudged():
            centre = real_array(start.mean, "start", finite=False)  # type: ignore[attr-defined]
            widths = np.sqrt(np.diagonal(start.covariance))  # type: ignore[attr-defined]
            if centre.shape != (dimension,) or not np.isfinite(centre + widths).all():
                return None
            return _sampled(start.density_at, centre, widths, walls, depth)
    if isinstance(start, str) or callable(start) or hasattr(start, "free_symbols"):
        density = as_function(start, dynamics.variables, dynamics.parameters, name="start")
        if steady is not None:
            return _sampled(density, steady.centre, steady.widths, walls, depth)
        units = rough_units(dynamics, walls)
        return _sampled(density, origin_within(walls), np.where(units > 0, units, 1), walls, depth)
    point = np.atleast_1d(real_array(start, "start", finite=False))
    is_point = point.shape == (dimension,) and np.isfinite(point).all()
    return np.clip(point, *walls.bounds.T)[None] if is_point else None


def _sampled(
    density: PointFunction, centre: Floats, widths: Floats, walls: Walls, depth: float
) -> Floats | None:
    """Look in boxes of growing size, until one holds the density with room to spare."""
    random = np.random.default_rng(0)
    shares = random.uniform(-1, 1, (_SAMPLES, len(centre)))
    seen, values = np.empty((0, len(centre))), np.empty(0)
    for size in _SIZES:
        points = centre + size * widths * shares
        points = points[np.all((points > walls.bounds[:, 0]) & (points < walls.bounds[:, 1]), axis=1)]
        try:
            found = np.broadcast_to(density(points), len(points))
        except ModelError:  # undefined out here; on the grid it gets its own message
            return None
        seen, values = np.vstack([seen, points]), np.append(values, found)
        if size >= 1 and values.max(initial=0) > 0:
            held = seen[values > np.exp(-depth) * values.max()]
            if np.all(np.abs(held - centre) < 0.7 * size * widths):
                extremes = held[[*held.argmin(axis=0), *held.argmax(axis=0)]]
                bulk = seen[values > np.exp(-depth / 4) * values.max()]
                return np.vstack([hull(extremes).T, bulk[random.integers(len(bulk), size=WALKERS)]])
    return None
