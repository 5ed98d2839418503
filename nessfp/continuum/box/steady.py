"""The box round a steady state: which of the ways to find it suits a model."""

from dataclasses import replace

import numpy as np

from nessfp.continuum.box.draft import OUTWARD, Draft, Leak, clipped, collapse, hull, no_steady_state
from nessfp.continuum.box.flow import FAR, REST
from nessfp.continuum.box.line import line_box
from nessfp.continuum.box.paths import settled_paths
from nessfp.continuum.box.scales import on_line, origin_within, refuse_endless_axes, rough_units
from nessfp.continuum.box.search import fitted_box, search_cells
from nessfp.continuum.box.validity import lattice
from nessfp.continuum.box.walls import Walls, axis_noise
from nessfp.continuum.box.wells import Wells, find_saddles, find_wells
from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ModelError
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt

_MOST_SMEAR = 0.45
_STEEPEST_HEAVY_TAIL = 16


def steady_box(dynamics: Dynamics, walls: Walls, depth: float, every_well: bool = False) -> Draft:
    """A box that leaves about exp(−depth) beyond each end. It raises `NoSteadyState` if there is none.

    With `every_well` it also holds the wells without mass, and the saddles between them.
    """
    if walls.periodic.all():
        return Draft.plain(walls.bounds)
    if (draft := _gaussian_box(dynamics, walls, depth)) is not None:
        return draft
    units = rough_units(dynamics, walls)
    refuse_endless_axes(dynamics, walls, units)
    if len(units) == 1:
        return line_box(dynamics, walls.bounds, depth, every_well)
    wells = _wells(dynamics, walls, np.where(units > 0, units, units.max() or 1.0))
    draft = _settled(dynamics, walls, wells, depth) if len(wells.places) else None
    if draft is None and wells.is_sink.any() and not wells.is_sink.all():
        # Those that still wander may be on their way out, or on a long way back, and so may the fugitives.
        sinks = wells.chosen(wells.is_sink)._replace(leaks=())
        if (draft := _settled(dynamics, walls, sinks, depth)) is not None:
            reason = wells.leaks[0].cause if wells.leaks else "some paths do not come back to it"
            cause = f"the box may hold only a metastable state, since it seems that {reason}"
            doubt = Doubt("the box", cure="give a grid if paths return from there", cause=cause)
            wells, draft = sinks, replace(draft, doubts=(*draft.doubts, doubt))
    if draft is None and np.isfinite(walls.bounds).all():
        draft = Draft.plain(walls.bounds)
    if draft is None:
        cause = wells.leaks[0].cause if wells.leaks else "the drift does not seem to confine every variable"
        if dynamics.drift_degree is None and wells.is_sink.any():
            cause += " (unless a curved edge does, which takes a grid with mask=)"
        raise no_steady_state(cause)
    if every_well:
        draft = draft.holding(wells.chosen(wells.is_sink).reach(depth)).within(walls.bounds)
    if every_well and wells.is_sink.sum() > 1:
        saddles, margin = find_saddles(dynamics, walls, draft.bounds), 5 * wells.spreads.max(axis=0)
        draft = draft.holding(np.vstack([saddles - margin, saddles + margin])).within(walls.bounds)
    return replace(draft, leaks=wells.leaks + _collapses(dynamics, walls, draft))


def _gaussian_box(dynamics: Dynamics, walls: Walls, depth: float) -> Draft | None:
    """The box of a stable linear model that does not feel its walls."""
    from scipy.special import ndtri_exp

    if (linear := dynamics.linear_form()) is None:
        return None
    force, mean = linear
    try:
        covariance = OrnsteinUhlenbeck(force, diffusion=dynamics.constant_diffusion).steady_state().covariance
    except ModelError:
        if len(force) > 1 and np.isinf(walls.bounds).all():
            raise no_steady_state("the linear drift does not pull back in every direction") from None
        return None
    spreads = np.sqrt(covariance.diagonal())
    bounds = mean[:, None] - np.outer(spreads, OUTWARD) * ndtri_exp(-depth)
    if np.any(OUTWARD * (bounds - walls.bounds) > 0):
        return None
    if not spreads.all():
        name = dynamics.variables[int(spreads.argmin())]
        raise ModelError(f"no box can be chosen, since no noise reaches {name}; leave it out, or give a grid")
    return replace(Draft.plain(bounds), finest=spreads)


def _wells(dynamics: Dynamics, walls: Walls, units: Floats) -> Wells:
    """A second look, from near the wells, tells apart those that are close together and far away."""
    wells = find_wells(dynamics, walls, origin_within(walls), units)
    for look in range(3) if len(wells.places) else ():
        bounds = clipped(hull(wells.reach(10)), walls.bounds)
        widths = np.where(walls.periodic, units, np.ptp(bounds, axis=1) / 2)
        if np.all(np.abs(np.log10(widths / units)) < 1.3) and (
            look or np.all(wells.spreads > 3 * REST * units)
        ):
            break
        centre = bounds.mean(axis=1)
        closer = find_wells(dynamics, walls, centre, widths)
        if not len(closer.places) or (wells.is_sink.any() and not closer.is_sink.any()):
            break
        # Those that seemed to flee, but are within this look's reach, were on their way to an attractor.
        leaks = tuple(leak for leak in wells.leaks if not _is_within(leak, centre, widths))
        wells, units = closer._replace(leaks=closer.leaks or leaks), widths
    return wells


def _is_within(leak: Leak, centre: Floats, units: Floats) -> bool:
    return leak.fugitives is not None and bool(np.all(np.abs(leak.fugitives - centre) < FAR * units))


def _settled(dynamics: Dynamics, walls: Walls, wells: Wells, depth: float) -> Draft | None:
    """Coarse cells weigh the wells and see heavy tails. Paths serve where the cells would smear."""
    _collapses(dynamics, walls, _round_wells(wells, walls, 2))  # refuses at once what no barrier holds off
    draft = _round_wells(wells, walls, depth)
    if (stretched := _heavy_tailed(dynamics, walls, draft, wells, depth)) is not None:
        return stretched
    if search_cells(draft) is None and len(draft.bounds) <= 3:
        wells, draft = _heaviest_group(dynamics, walls, wells, depth)
    noise = axis_noise(dynamics, np.vstack([wells.places, draft.centre]))
    has_cells = len(draft.bounds) <= 3 and noise.any(axis=0).all()
    if has_cells and (fitted := fitted_box(dynamics, walls, draft, wells, depth, _MOST_SMEAR)) is not None:
        return fitted
    if (filled := settled_paths(dynamics, walls, wells, depth)) is not None:
        bounds = np.where(walls.periodic[:, None], walls.bounds, filled.bounds)
        finest = np.minimum(filled.finest, draft.finest) if wells.is_sink.any() else filled.finest
        return replace(filled, bounds=bounds, finest=finest, doubts=draft.doubts)
    return fitted_box(dynamics, walls, draft, wells, depth)


def _heavy_tailed(dynamics: Dynamics, walls: Walls, draft: Draft, wells: Wells, depth: float) -> Draft | None:
    """A stretched box, if far along some axis the drift pulls back only as hard as a power law of P needs."""
    powers = np.full(walls.bounds.shape, np.inf)
    for axis, side in np.argwhere(np.isinf(walls.bounds)).tolist():
        offsets = OUTWARD[side] * draft.widths[axis] * np.array([1e3, 1e5])
        points = on_line(draft.centre, axis, draft.centre[axis] + offsets)
        with np.errstate(all="ignore"):
            pulls = -offsets * dynamics.unchecked_drift(points, "flux")[:, axis]
            found = pulls / axis_noise(dynamics, points)[:, axis]
        if np.all((found > 0.5) & (found < _STEEPEST_HEAVY_TAIL)):
            powers[axis, side] = found[-1]
    if not (is_heavy := np.isfinite(powers).any(axis=1)).any():
        return None
    places = hull(wells.places[wells.is_sink | ~wells.is_sink.any()])
    scales = np.maximum(np.ptp(places, axis=1) / 2, 1.5 * draft.finest)
    draft = replace(draft, centre=places.mean(axis=1), scales=np.where(is_heavy, scales, np.inf))
    fitted = fitted_box(dynamics, walls, draft, wells, depth, _MOST_SMEAR)
    if fitted is not None or powers.min() < is_heavy.sum() + 0.5:
        return fitted
    # Cells smear such tails, and hot paths never settle in them, so the powers must tell.
    reach = scales[:, None] * np.exp(np.minimum(depth / (powers - is_heavy.sum()), depth))
    return draft.holding((draft.centre[:, None] + OUTWARD * reach).T).within(walls.bounds)


def _round_wells(wells: Wells, walls: Walls, depth: float) -> Draft:
    bounds = np.where(walls.periodic[:, None], walls.bounds, hull(wells.reach(depth)))
    draft = Draft.plain(bounds).within(walls.bounds)
    return replace(draft, centre=wells.places[0], finest=wells.spreads.min(axis=0))


def _heaviest_group(dynamics: Dynamics, walls: Walls, wells: Wells, depth: float) -> tuple[Wells, Draft]:
    """As many wells as one grid can weigh, the most visited first."""
    count = len(wells.places)
    while True:
        kept = wells.chosen(np.arange(len(wells.places)) < count)
        draft = _round_wells(kept, walls, depth)
        if count == 1 or search_cells(draft) is not None:
            break
        count -= 1
    if not wells.is_sink[count:].any():  # a narrow cycle, which paths follow
        return wells, _round_wells(wells, walls, depth)
    place = dynamics.scope.place(wells.places[count])
    cause = f"the automatic box leaves out a well at {place}, whose weight is unknown"
    return kept, replace(draft, doubts=(Doubt("the density", cure="give a grid", cause=cause),))


def _collapses(dynamics: Dynamics, walls: Walls, draft: Draft) -> tuple[Leak, ...]:
    """The walls toward which the density rises as 1/distance or faster. One that the box meets is refused."""
    leaks = []
    for axis, side in np.argwhere(np.isfinite(walls.bounds) & ~walls.periodic[:, None]).tolist():
        wall, offset = walls.bounds[axis, side], -OUTWARD[side] * 1e-9 * draft.widths[axis]
        points = draft.bounds[:, 0] + draft.widths * (0.001 + 0.998 * lattice(len(draft.bounds)))
        points[:, axis] = wall + offset
        noise = axis_noise(dynamics, points)[:, axis]
        drift = dynamics.unchecked_drift(points, "flux", 1e-10 * draft.widths)[:, axis]
        if np.all((noise > 0) & (offset * drift < -0.999 * noise)):
            cause = collapse(dynamics.variables[axis], wall)
            if draft.bounds[axis, side] == wall:
                raise no_steady_state(cause)
            leaks.append(Leak(axis, side, cause))
    return tuple(leaks)
