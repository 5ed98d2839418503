"""The measures of a state on cells, to first order in its masses and flows."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum.domains.cuts import cut_rule
from nessfp.continuum.domains.interpolation import wrapped
from nessfp.continuum.domains.regions import RegionTest, region_test
from nessfp.continuum.domains.stretch import from_even, magnification, to_even
from nessfp.continuum.driven.parts import observable_in_time
from nessfp.continuum.driven.signals import TIME, held_at
from nessfp.continuum.driven.steady import why_irreversible
from nessfp.continuum.fields import views
from nessfp.continuum.fields.integrals import integral_terms
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.dissipation import field_forces, why_undefined
from nessfp.design.gradients.cell_flows import CellFlows, Family
from nessfp.design.gradients.request import Measure, hellinger, infinite_entropy_production, plane_of
from nessfp.errors import ModelError
from nessfp.formulas.breaks import LabelBreaks
from nessfp.support.arrays import SMALLEST_RELIABLE, Floats, real_number
from nessfp.support.names import axis_of

_BALANCED = 1e-11
_COVERED = 0.98


class Form(NamedTuple):
    """A measure's `value`, and its derivatives per share of the cycle.

    Attributes
    ----------
    weights : (nodes, states) array, or 0
        In the masses, with the flows held.
    counts : list of pairs
        In the forward and the backward flows of each family. It is empty if no flow matters.
    rest : float, optional
        For a value that is Σ counts × flows + rest. The counts can then be held while a parameter changes,
        which keeps the digits of a small entropy production.
    is_flat : bool
        Whether its gradient vanishes exactly, as that of the entropy production does in equilibrium.
    """

    value: float
    weights: Floats | float
    counts: list[tuple[Floats, Floats]]
    rest: float | None = None
    is_flat: bool = False


def form_of(measure: Measure, whole: CellFlows, parameters: Mapping[str, float] | None = None) -> Form:
    """`parameters` stand in for the model's own in the observable."""
    kind, spec = measure
    names = whole.problem.layers.parameters if parameters is None else parameters
    if kind == "average":
        return _average(spec, whole, names)
    if kind == "flux":
        return _flux(*plane_of(spec), whole, names)
    if kind == "entropy_production":
        return _entropy_production(whole)
    domain = whole.problem.cells
    if len(getattr(spec, "variables", ())) != domain.dimension:
        raise ModelError(f"the target must be a steady state of {domain.dimension} continuous variables")
    wanted = spec.density_at(domain.points) * domain.cell_volume
    # What is then missing is the error of reading the target on other cells, and no mass beyond them.
    is_covered = wanted.sum() > _COVERED
    if kind == "current":
        return _current_mismatch(spec, whole, is_covered)
    value, weights = hellinger(whole.mean_masses, wanted / wanted.sum() if is_covered else wanted)
    on_states = np.tile(whole.stacks[0].restrict(weights.ravel()), len(whole.problem.layers.modes))
    return Form(value, np.broadcast_to(on_states, whole.masses.shape), [])


def _average(observable: Any, whole: CellFlows, parameters: Mapping[str, float]) -> Form:
    domain, variables = whole.problem.cells, whole.problem.layers.variables
    in_time = observable_in_time(observable) if whole.problem.panels else None
    if not views.is_function(observable):
        raise ModelError(
            "a gradient is checked on other cells, so give the average as a formula or a function"
        )
    weights = np.empty_like(whole.masses)
    for node, stack in enumerate(whole.stacks):
        spec, names = observable, dict(parameters)
        if in_time is not None:
            spec, names = held_at(in_time, stack.time), names | {TIME: stack.time}
        for mode, operator in enumerate(stack.operators):
            masses = np.maximum(whole.on_cells[node, mode], 1e-200).reshape(domain.shape)
            terms = integral_terms(
                spec, masses / domain.cell_volume, domain, variables, names.items(), operator.profile
            )
            weights[node, whole.of_mode(mode)] = stack.restrict((terms / masses).ravel())
    return Form(float(whole.shares @ np.vecdot(weights, whole.masses)), weights, [])


def _flux(
    variable: Any, position: Any, where: Any, whole: CellFlows, parameters: Mapping[str, float]
) -> Form:
    domain, layers = whole.problem.cells, whole.problem.layers
    axis, place, even = axis_of(variable, layers.variables), real_number(position, "position"), domain._even
    low, high = domain.bounds[axis]
    if not (domain.periodic[axis] or low <= place <= high):
        raise ModelError(f"position is {place:g}; the domain reaches from {low:g} to {high:g} on that axis")
    contains = None if where is None else region_test(where, layers.variables, parameters)
    points, width = even.points.reshape(domain.size, -1), even._widths[axis]
    level = to_even(domain.stretch, np.full(domain.dimension, place))[axis]
    is_whole = where is None and not any(mode.reset_rate for mode in layers.modes)
    has_bounces = any(each.jumps and each.jumps.links.is_bounce for each in whole.families)
    if is_whole and not (domain.periodic[axis] or has_bounces):
        return Form(0.0, 0.0, [], is_flat=True)
    if is_whole and domain.periodic[axis]:
        # All whole planes of a ring carry one flux. It cancels least where the density is lowest.
        rows = ((points[:, axis] - low) / width).astype(int)
        held = np.bincount(rows, np.abs(whole.mean_masses).ravel())
        level = low + width * (np.where(np.bincount(rows) > 0, held, np.inf).argmin() + 0.25)
    heights = points[:, axis] - level
    if domain.periodic[axis]:
        heights = (heights + (high - low) / 2) % (high - low) - (high - low) / 2

    def crossings(family: Family) -> Floats:
        if family.jumps is None or (links := family.jumps.links).is_bounce:
            return np.zeros(len(family.tails))
        start = heights[links.tails] / width + 0.5
        amounts = np.clip(start + links.span[..., axis] / width, 0, 1) - np.clip(start, 0, 1)
        if contains is not None and (is_across := amounts != 0).any():
            middles = (points[links.tails] + links.span / 2)[is_across]
            middles[:, axis] = level
            amounts[is_across] *= _shares_within(contains, domain, middles, axis)
        return np.asarray(amounts, dtype=float)

    counts = [(amounts, -amounts) for amounts in map(crossings, whole.families)]
    return Form(_counted(whole, counts), 0.0, counts)


def _shares_within(contains: RegionTest, domain: Any, middles: Floats, axis: int) -> Floats:
    """The share of a region in the tent round each of these points, which interpolates the faces' fluxes."""
    even, others = domain._even, [other for other in range(domain.dimension) if other != axis]

    def is_inside(places: Floats) -> Floats:
        places = np.clip(wrapped(even, places), *even.bounds.T)
        return contains(from_even(domain.stretch, places))[:, None].astype(float)

    shares = np.zeros(len(middles))
    for corner in product((-0.5, 0.5), repeat=len(others)):
        centres = middles + np.insert(corner, axis, 0) * even._widths
        faces, nodes, weights = cut_rule(LabelBreaks(is_inside), centres, even._widths, others)
        tent = (1 - np.abs(nodes - middles[faces]) / even._widths).prod(axis=1)
        shares += np.bincount(faces, weights * tent * is_inside(nodes)[:, 0], len(middles))
    return np.asarray(shares, dtype=float)


def _counted(whole: CellFlows, counts: list[tuple[Floats, Floats]]) -> float:
    parts = zip(whole.families, counts, whole.flows, strict=True)
    return float(
        sum(whole.shares[each.node] * (pair[0] @ (flows[0] - flows[1])) for each, pair, flows in parts)
    )


def _entropy_production(whole: CellFlows) -> Form:
    """Each pair of jumps adds K A, whose derivative in the forward flow f is A + K / f."""
    weights, is_field = np.zeros_like(whole.masses), np.zeros(whole.on_cells.shape[:2], dtype=bool)
    for node, stack in enumerate(whole.stacks):
        for mode, operator in enumerate(stack.operators):
            if reason := why_irreversible(stack, mode):
                raise ModelError(f"{reason.partition(';')[0]}, so it has no gradient")
            if whole.problem.odd or not (operator.is_generator and operator.is_fitted):
                slopes = _field_weights(
                    stack.coefficients[mode], whole.problem.odd, whole.on_cells[node, mode]
                )
                weights[node, whole.of_mode(mode)], is_field[node, mode] = stack.restrict(slopes), True
    counts, value, largest, one_way = [], 0.0, 0.0, 0.0
    for each, (forward, backward) in zip(whole.families, whole.flows, strict=True):
        one_way += whole.shares[each.node] * np.abs(forward).sum()
        if each.jumps is None:
            if np.any(
                (np.minimum(each.forward, each.backward) == 0) & (forward + backward > 1e-30 * one_way)
            ):
                raise infinite_entropy_production()
        elif is_field[each.node, each.mode]:
            counts.append((0 * forward, 0 * forward))
            continue
        elif each.jumps.spread is not None:
            for ends, rates in ((each.tails, each.forward), (each.heads, each.backward)):
                weights[each.node] += np.bincount(ends, each.jumps.spread * rates / 2, weights.shape[1])
        is_known = np.minimum(forward, backward) > SMALLEST_RELIABLE
        net, forward, backward = (forward - backward) * is_known, *np.where(is_known, (forward, backward), 1)
        affinity = np.sign(net) * np.log1p(np.abs(net) / np.minimum(forward, backward))
        counts.append((affinity + net / forward, -affinity - net / backward))
        value += whole.shares[each.node] * (net @ affinity)
        largest = max(largest, np.abs(affinity).max(initial=0))
    rest = float(whole.shares @ np.vecdot(weights, whole.masses))
    return Form(value + rest, weights, counts, rest, largest < _BALANCED and rest <= _BALANCED**2 * one_way)


def _field_weights(coefficients: Coefficients, odd: tuple[int, ...], masses: Floats) -> Floats:
    """The derivative of Σ mass × vᵀ D v in each mass, on which v depends through ∇ln P."""
    irreversible = Coefficients(coefficients.dynamics, coefficients.domain, odd) if odd else coefficients
    if reason := why_undefined(irreversible, coefficients):
        raise ModelError(reason)
    geometry, force = field_forces(irreversible, masses / coefficients.domain.cell_volume)
    velocity = np.einsum("...jk,...k->...j", irreversible.diffusion, force) * (masses > 0)[:, None]
    moving = 2 * masses[:, None] * velocity / geometry.scale
    along = sum(moving[:, axis] @ fit for axis, fit in enumerate(geometry.fits))
    along = along * (np.minimum(masses[geometry.tails], masses[geometry.heads]) > 0)
    leaving = np.bincount(geometry.tails, along, len(masses)) - np.bincount(
        geometry.heads, along, len(masses)
    )
    return np.vecdot(force, velocity) + leaving / np.where(masses > 1e-30 * masses.max(), masses, np.inf)


def _current_mismatch(target: Any, whole: CellFlows, is_covered: bool) -> Form:
    """∫ |K − the target's|², where each link carries half of its flux × span in each of its two cells."""
    domain = whole.problem.cells
    volumes = np.broadcast_to(domain.cell_volume, domain.shape).reshape(-1, 1)
    growth = 1.0 if domain.stretch is None else magnification(domain.stretch, domain._even.points)
    scale = np.broadcast_to(growth, domain.points.shape).reshape(domain.size, -1) / 2
    wanted = target.current_at(domain.points).reshape(domain.size, -1)
    moves = [
        None if each.jumps is None or each.jumps.links.is_bounce else each.jumps.links
        for each in whole.families
    ]
    carried = np.zeros_like(wanted)
    for each, links, (forward, backward) in zip(whole.families, moves, whole.flows, strict=True):
        for ends in (links.tails, links.heads) if links else ():
            np.add.at(carried, ends, whole.shares[each.node] * (forward - backward)[:, None] * links.span)  # type: ignore[union-attr]
    excess = carried * scale / volumes - wanted
    pull = 2 * excess * scale
    amounts = [
        np.vecdot(pull[links.tails] + pull[links.heads], links.span) if links else np.zeros(len(each.tails))
        for each, links in zip(whole.families, moves, strict=True)
    ]
    elsewhere = 0 if is_covered else max(target.squared_current_norm - (volumes * wanted**2).sum(), 0)
    return Form(float((volumes * excess**2).sum() + elsewhere), 0.0, [(each, -each) for each in amounts])
