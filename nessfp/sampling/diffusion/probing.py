"""Locate the surfaces on which a model is singular, from its values alone, so that callables serve too."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from nessfp.continuum.dynamics import Dynamics
from nessfp.support.arrays import Floats

# Maps points (segments, ticks, d) to numbers (segments, ticks), of which the first largest is sought.
Score = Callable[[Floats], Floats]

_RADII = 10.0 ** np.arange(-9, 9.01, 1 / 8)
_TICKS = np.linspace(0, 1, 17)[:, None]
_ROUNDS = 19
_FLAT = 1e-9


def values_at(dynamics: Dynamics, points: Floats, is_noise: bool) -> Floats:
    """The drift, or the matrix of the noise as it was given, at points (..., d).

    Probes go where no path may, so a callable that raises there gives infinity.
    """
    rows = points.reshape(-1, points.shape[-1])
    try:
        values = dynamics.unchecked_noise(rows) if is_noise else dynamics.unchecked_drift(rows, None)
    except Exception:
        if len(rows) <= 2:
            return np.full((*points.shape, 1) if is_noise else points.shape, np.inf)
        halves = [values_at(dynamics, half, is_noise) for half in np.array_split(rows, 2)]
        shape = max(half.shape[1:] for half in halves)
        values = np.concatenate([np.broadcast_to(half, (len(half), *shape)) for half in halves])
    return values.reshape(points.shape[:-1] + values.shape[1:])


def covariances_at(dynamics: Dynamics, points: Floats) -> Floats:
    """N of shape (..., d, d)."""
    given = values_at(dynamics, points, True)
    if dynamics.noise_kind == "sigma":
        return given @ given.mT
    doubled = given * (2 if dynamics.noise_kind == "diffusion" else 1)
    return np.broadcast_to(doubled, (*points.shape, points.shape[-1]))


def kicks_at(dynamics: Dynamics, point: Floats, dt: float) -> Floats:
    """A positive length for each axis: that of one step from this point, if it moves the axis."""
    kicks = np.sqrt(np.abs(np.diag(covariances_at(dynamics, point))) * dt)
    for fallback in (np.abs(values_at(dynamics, point, False)) * dt, np.abs(point) / 100, 1e-3):
        kicks = np.where((kicks > 0) & (kicks < np.inf), kicks, fallback)
    return kicks


def ray(base: Floats, axis: int, end: float, kick: float) -> Floats:
    """Points from `base` along an axis to `end`. They crowd at the base and at 0, where models often end."""
    sign, radii = np.sign(end - base[axis]), kick * _RADII
    parts = [base[axis] + sign * radii[radii > kick / 1000], radii, -radii, [0, base[axis]]]
    if np.isfinite(end):
        parts.append(np.linspace(base[axis], end, 33))
    places = np.unique(sign * np.concatenate(parts))
    places = sign * places[(sign * base[axis] <= places) & (places <= sign * end)]
    points = np.tile(base, (len(places), 1))
    points[:, axis] = places
    return points


def zoom(score: Score, starts: Floats, ends: Floats) -> Floats:
    """The point of each segment, to round-off, just before the first maximum of `score`."""
    segments = np.arange(len(starts))
    for _ in range(_ROUNDS):
        points = starts[:, None] + _TICKS * (ends - starts)[:, None]
        scores = np.nan_to_num(score(points))
        top = scores.argmax(axis=1)
        starts = points[segments, np.maximum(top - 1, 0)]
        ends = points[segments, np.minimum(top + 1, len(_TICKS) - 1)]
        if np.all(np.ptp(scores, axis=1) <= 1e-3 * np.abs(scores).max(axis=1)):  # a smooth maximum
            break
    return starts


def monomials(dimension: int, degree: int) -> list[tuple[int, ...]]:
    """The axes that are multiplied in each term of a polynomial, from the constant on."""
    axes = range(dimension)
    return [term for power in range(degree + 1) for term in combinations_with_replacement(axes, power)]


def fitted_surface(score: Score, point: Floats, reach: Floats, spreads: Floats, degree: int) -> Floats | None:
    """The coefficients of a polynomial in (x - point) / spreads that vanishes where `score` peaks.

    It is fitted on segments ±`reach` that pass `point` within `spreads`. None if no such polynomial fits.
    """
    terms = monomials(len(point), degree)
    centres = point + spreads * np.random.default_rng(0).uniform(-1, 1, (2 * len(terms) + 2, len(point)))
    found = (zoom(score, centres - reach, centres + reach) - point) / spreads
    table = np.column_stack([found[:, term].prod(axis=1) for term in terms])
    _, sizes, directions = np.linalg.svd(table, full_matrices=False)
    round_off = 1e-13 * (np.abs(point) + np.abs(reach)) / spreads
    coefficients, tolerance = directions[-1], _FLAT + round_off.max()
    return coefficients if sizes[-1] < tolerance and abs(coefficients[0]) < 10 * tolerance else None
