"""A box that reaches the absorbing regions of a question, whether or not there is a steady state."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from nessfp.continuum.box.draft import OUTWARD, Draft, Leak, clipped, escape, hull
from nessfp.continuum.box.line import endless_sides
from nessfp.continuum.box.scales import on_line, origin_within, ripple_lengths, rough_units
from nessfp.continuum.box.validity import lattice
from nessfp.continuum.box.walls import Walls, axis_noise
from nessfp.continuum.box.wells import find_wells
from nessfp.continuum.domains.regions import RegionTest, region_test
from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats
from nessfp.support.doubts import Doubt
from nessfp.support.types import Region

_RADII = 10.0 ** np.arange(-20, 20, 1 / 64)
_MARGIN = 0.04  # of the box, within a region
_ROOM = 0.35  # of the box, behind a place where the answer is read
_SAMPLES = 20_000
_LONGEST_EVEN = 100  # in distances between the regions and the wells


class Targets:
    """The regions of a question, without a grid. Those given cell by cell are left to the grid."""

    def __init__(self, dynamics: Dynamics, regions: Iterable[Region]) -> None:
        names = dynamics.variables
        wall_names = {
            f"{name}_{end}": [(axis, side)]
            for axis, name in enumerate(names)
            for side, end in enumerate(("min", "max"))
        }
        wall_names["walls"] = [end for ends in wall_names.values() for end in ends]
        self.tests: list[RegionTest] = []
        self.named_ends = np.zeros((len(names), 2), dtype=bool)
        for region in regions:
            for part in region if isinstance(region, list | tuple) else [region]:
                if isinstance(part, str) and part.strip().isidentifier():
                    for end in wall_names.get(part.strip(), ()):
                        self.named_ends[end] = True
                elif isinstance(part, str) or callable(part):
                    self.tests.append(region_test(part, names, dynamics.parameters))

    def absorbs(self, points: Floats) -> Flags:
        return np.any([np.zeros(len(points), dtype=bool), *(test(points) for test in self.tests)], axis=0)

    def sealed_ends(self, bounds: Floats) -> Flags:
        """The faces (d, 2) that lie wholly within the regions, so that nothing beyond them matters."""
        shares = lattice(len(bounds))
        is_free = ~self.absorbs(bounds[:, 0] + np.ptp(bounds, axis=1) * shares)
        return ~np.stack(
            [(shares[is_free] < 1e-6).any(axis=0), (shares[is_free] > 1 - 1e-6).any(axis=0)], axis=1
        )

    def contacts(self, centre: Floats, widths: Floats, walls: Walls) -> Floats:
        """Points (n, d) on the edges of the regions that are nearest to `centre`."""
        found = [np.empty((0, len(centre)))]
        for test in self.tests:
            edges = [edge for axis in range(len(centre)) for edge in _edges_along(test, centre, axis, walls)]
            found.append(np.array(edges) if edges else _nearest_part(test, centre, widths, walls))
        for axis, side in np.argwhere(self.named_ends & np.isfinite(walls.bounds)).tolist():
            found.append(on_line(centre, axis, walls.bounds[axis, [side]]))
        return np.concatenate(found)


def _edges_along(test: RegionTest, centre: Floats, axis: int, walls: Walls) -> list[Floats]:
    """The first two on each side."""
    edges: list[Floats] = []
    low, high = walls.bounds[axis]
    for way in () if walls.periodic[axis] else (-1, 1):
        places = centre[axis] + way * np.append(0, _RADII)
        points = on_line(centre, axis, places[(places > low) & (places < high)])
        # A region's formula may be undefined far out, so the nearer points are tried alone.
        while len(points) > 1:
            try:
                turns = np.flatnonzero(np.diff(test(points)))[:2]
            except ModelError:
                points = points[:-16]
                continue
            edges += list(points[turns + 1])
            break
    return edges


def _nearest_part(test: RegionTest, centre: Floats, widths: Floats, walls: Walls) -> Floats:
    """The corners of a region that no axis through the centre meets, as far as it lies near."""
    shares = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, len(centre)))
    for size in 2.0 ** np.arange(-1, 7):
        points = np.clip(centre + size * widths * shares, *walls.bounds.T)
        if (is_inside := test(points)).any():
            distances = np.linalg.norm(shares[is_inside], axis=1)
            return hull(points[is_inside][distances <= 1.3 * distances.min()]).T
    return np.empty((0, len(centre)))


def reaching(
    dynamics: Dynamics,
    walls: Walls,
    targets: Targets,
    steady: Draft | None,
    depth: float,
    places: Floats | None,
) -> Draft:
    """The steady state's box, or else one round the wells and the origin, widened to regions and `places`."""
    units = rough_units(dynamics, walls)
    if steady is None:
        centre, core = _landmarks(dynamics, walls, targets, units)
    else:
        centre, core = steady.centre, steady.bounds.T
    widths = np.ptp(core, axis=0)
    contacts = targets.contacts(
        centre, np.where(widths > 0, widths, np.where(units > 0, 5 * units, 1)), walls
    )
    if steady is None and len(contacts) > 1 and targets.absorbs(centre[None])[0]:
        core = contacts[:1]
    places = core[:0] if places is None else np.clip(places, *walls.bounds.T)
    bounds = hull(np.vstack([core, contacts, places]))
    widths = np.ptp(bounds, axis=1)
    # An edge through the origin sets no length. If nothing else does, any will do.
    usual = widths.max() if widths.max() > 1e-19 else float(len(contacts) > 0)
    widths = np.where(widths > 1e-19, widths, np.where(units > 0, units, usual))
    if not widths.all():
        raise ModelError(
            "no box can be chosen, since neither the drift nor the regions set a length; give a grid"
        )
    margins = _MARGIN * widths
    room = _ROOM * widths * ~targets.absorbs(places)[:, None] + margins
    bounds = hull(np.vstack([bounds.T, contacts - margins, contacts + margins, places - room, places + room]))
    bounds = np.where(walls.periodic[:, None], walls.bounds, clipped(bounds, walls.bounds))
    draft = (
        _with_room(dynamics, walls, targets, bounds, widths, depth)
        if steady is None
        else replace(steady, bounds=bounds)
    )
    draft = draft.within(walls.bounds)
    for axis, side in np.argwhere(targets.named_ends & np.isinf(walls.bounds))[:1].tolist():
        name = dynamics.variables[axis]
        cause = f"the wall {name}_{('min', 'max')[side]} is only where the automatic box happens to end"
        doubt = Doubt(
            "the box", cure=f"place it with limits=, or give a region such as '{name} > 1'", cause=cause
        )
        draft = replace(draft, doubts=(*draft.doubts, doubt))
    return draft


def _landmarks(dynamics: Dynamics, walls: Walls, targets: Targets, units: Floats) -> tuple[Floats, Floats]:
    """A place to look for the regions from, and the places (n, d) that paths are likely to start from."""
    origin = origin_within(walls)
    if units.all():
        wells = find_wells(dynamics, walls, origin, units)
        is_free = wells.is_sink & ~targets.absorbs(wells.places)
        # A washboard has wells everywhere, and those that were found are of no account.
        wells = wells._replace(
            places=np.where(np.isfinite(ripple_lengths(dynamics, walls)), origin, wells.places)
        )
        if is_free.any():
            return wells.places[is_free][0], wells.chosen(is_free).reach(2)
    return origin, origin[None]


def _with_room(
    dynamics: Dynamics, walls: Walls, targets: Targets, bounds: Floats, widths: Floats, depth: float
) -> Draft:
    """Move out each end that paths can reach, until the drift has turned them back."""
    is_wall = (bounds == walls.bounds) | walls.periodic[:, None]
    is_flat = np.ptp(bounds, axis=1, keepdims=True) < 1e-3 * widths[:, None]
    bounds = bounds + OUTWARD * widths[:, None] * (is_flat & ~is_wall)
    # The farthest point of a slanted or curved edge lies off the axes.
    for growth in (0, 0.15, 0.4, 1):
        wider = bounds + growth * OUTWARD * widths[:, None] * ~is_wall
        if (targets.sealed_ends(wider) | is_wall).all():
            return Draft.plain(wider)
    middle, roomy, leaks, ripples = bounds.mean(axis=1), bounds.copy(), [], ripple_lengths(dynamics, walls)
    for axis, side in np.argwhere(~targets.sealed_ends(bounds) & ~is_wall).tolist():
        if np.isfinite(ripples[axis]):
            distances = ripples[axis] * np.arange(2 * _SAMPLES) / 3
        else:
            distances = widths[axis] * np.append(0, np.geomspace(1e-3, 1e12, _SAMPLES))
        points = on_line(middle, axis, bounds[axis, side] + OUTWARD[side] * distances)
        with np.errstate(all="ignore"):
            noise = axis_noise(dynamics, points)[:, axis]
            slopes = OUTWARD[side] * dynamics.unchecked_drift(points, None)[:, axis] / noise
            levels = np.cumsum(slopes[1:] * np.diff(distances))
            has_fallen = np.maximum.accumulate(levels) - levels > depth
        room = distances[1 + has_fallen.argmax()] if has_fallen.any() else 2 * widths[axis]
        roomy[axis, side] += OUTWARD[side] * max(room, widths[axis] / 2)
        if len(bounds) > 1:  # the other variables may still carry paths into the regions
            continue
        if np.isfinite(ripples[axis]):  # the tilt of a washboard shows only in samples that follow it
            is_endless = levels[_SAMPLES:].mean() > levels[:_SAMPLES].mean() - 0.01
        else:
            is_endless = side in endless_sides(dynamics, walls.bounds)
        if is_endless:
            leaks.append(Leak(axis, side, escape(dynamics.variables[axis], side)))
    is_long = (np.ptp(roomy, axis=1) > _LONGEST_EVEN * widths) & np.isinf(ripples)
    draft = Draft.plain(roomy)
    return replace(
        draft,
        centre=middle,
        finest=np.minimum(draft.finest, 2 * ripples),
        scales=np.where(is_long, widths, np.inf),
        leaks=tuple(leaks),
    )
