"""Answers known in closed form, as routes on a domain: the exact Gaussian, and a design's target.

Cut off at the walls and normalised, such an answer stays exact as long as no current crosses them.
Its error is therefore estimated from the current that does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.continuum import Langevin
from nessfp.continuum.fields.resampling import inside_of, volumes_of
from nessfp.gaussian import GaussianState
from nessfp.studies.checks.evidence import Readings
from nessfp.studies.checks.field_measure import FieldMeasure, Fields, box_widths
from nessfp.studies.checks.matrix_routes import EXACT_DESCRIPTION, spreads_of
from nessfp.studies.checks.result import SampledState
from nessfp.studies.checks.route_errors import SAFETY
from nessfp.support.arrays import Floats

_NEGLIGIBLE_MASS = 1e-6
_DIFFERENCING_ERROR = 1e-7


@dataclass(frozen=True)
class KnownAnswer:
    """ln P* up to a constant, and K* given points, the normalised P* as a function, and the box's widths."""

    name: str
    description: str
    log_density: Callable[[Floats], Floats]
    current: Callable[[Floats, Callable[[Floats], Floats], Floats], Floats]
    gaussian: GaussianState | None = None


def gaussian_answer(state: GaussianState) -> KnownAnswer:
    """The steady state of a linear model in all of space."""

    def current(points: Floats, density: Callable[[Floats], Floats], _: Floats) -> Floats:
        return state.velocity_at(points) * density(points)[..., None]

    return KnownAnswer("exact", EXACT_DESCRIPTION, state.log_density_at, current, state)


def mass_beyond(state: GaussianState, domain: Any) -> float:
    """A bound on the Gaussian's mass outside the domain."""
    from scipy.special import chdtrc, ndtr

    margins = (domain.bounds - state.mean[:, None]) * [-1, 1] / spreads_of(state)[:, None]
    beyond_box = float(ndtr(-margins).sum())
    if domain._is_smooth:
        return min(beyond_box, 1)
    offsets = domain._walls()[0] - state.mean
    nearest = ((offsets @ state.precision) * offsets).sum(axis=-1).min(initial=np.inf)
    inside = (state.density_at(domain.points) * volumes_of(domain)).sum()
    return float(1 - inside if inside < 0.9 else max(beyond_box, chdtrc(state.dimension, nearest)))


def known_route(
    known: KnownAnswer, model: Langevin, domains: list[Any], measure: FieldMeasure
) -> tuple[Any, Readings]:
    """The answer as a state and as readings on the first domain. The second shows the quadrature's error."""
    domain = domains[0]
    fields, density = _sampled(known, model, domain)
    values = measure.weighted(fields, domain)
    sizes = {quantity: float(np.abs(value).sum()) for quantity, value in values.items()}
    errors = dict.fromkeys(values, 0.0)
    if known.gaussian is None:
        errors["current"] = _DIFFERENCING_ERROR * sizes["current"]

    if len(domains) > 1:
        rough, rough_density = _sampled(known, model, domains[1])
        peak = domain.points[np.unravel_index(fields.density.argmax(), domain.shape)][None]
        mass_change = abs(rough_density(peak)[0] / density(peak)[0] - 1)
        for quantity, value in measure.weighted(rough, domains[1]).items():
            change = mass_change * sizes[quantity] if np.ndim(value) else abs(value - values[quantity])
            errors[quantity] += SAFETY * change / 3

    state: Any = SampledState(domain, model.variables, fields.density, fields.current)
    relaxation_time = domain.dimension / measure.one_way["entropy_production"]
    if known.gaussian is not None:
        relaxation_time = 1 / np.linalg.eigvals(known.gaussian.force).real.min()
        if (lost := mass_beyond(known.gaussian, domain)) < _NEGLIGIBLE_MASS:
            state = known.gaussian
            totals = {name: getattr(state, name) for name in ("entropy_production", "squared_current_norm")}
            fields = fields._replace(**totals)
            sizes |= {name: total if np.isfinite(total) else 0 for name, total in totals.items()}
            errors |= {name: 50 * lost * sizes[name] for name in totals}

    centres, areas = domain._walls()
    widths = box_widths(domain, fields.density)
    at_walls = known.current(centres, density, widths) if len(areas) else areas
    crossing = float(np.abs((at_walls * areas).sum(axis=-1)).sum())
    # What the walls turn back must flow round the domain, and takes a relaxation time to spread.
    detour = crossing * float((widths / measure.lengths).sum()) / 2
    errors["probability"] += 2 * crossing * relaxation_time
    errors["current"] += detour
    for total in errors.keys() - {"probability", "current"}:
        errors[total] += 3 * sizes[total] * detour / sizes["current"] if sizes["current"] else 0
    return state, measure.readings(fields, domain, errors)


def _sampled(known: KnownAnswer, model: Langevin, domain: Any) -> tuple[Fields, Callable[[Floats], Floats]]:
    """The answer at the cells, normalised over them, and its density as a function."""
    inside = inside_of(domain)
    points, volumes = domain.points[inside], volumes_of(domain)[inside]
    logarithms = known.log_density(points)
    log_mass = logarithms.max() + np.log(np.exp(logarithms - logarithms.max()) @ volumes)

    def density_at(places: Floats) -> Floats:
        return np.exp(known.log_density(places) - log_mass)

    density, current = np.zeros(domain.shape), np.zeros((*domain.shape, domain.dimension))
    density[inside] = np.exp(logarithms - log_mass)
    current[inside] = known.current(points, density_at, box_widths(domain, density))
    entropy = _entropy_production(model, points, density[inside], current[inside], volumes)
    norm = float((current[inside] ** 2).sum(axis=-1) @ volumes)
    return Fields(density, current, entropy, norm, domain), density_at


def _entropy_production(
    model: Langevin, points: Floats, density: Floats, current: Floats, volumes: Floats
) -> float | None:
    """∫ Kᵀ D⁻¹ K / P, where that is the formula: with noise in every direction, and no odd variable."""
    diffusion = model.dynamics.diffusion(points)
    spreads = np.sqrt(np.diagonal(diffusion, axis1=-2, axis2=-1))
    if model.odd or not spreads.all():
        return None
    correlations = diffusion / spreads[:, None] / spreads[..., None]
    if np.linalg.eigvalsh(correlations).min() < 1e-10:
        return None
    velocity = current / np.where(density > 1e-250 * density.max(), density, np.inf)[:, None] / spreads
    costs = (velocity * np.linalg.solve(correlations, velocity[..., None])[..., 0]).sum(axis=-1)
    return float(costs @ (density * volumes))
