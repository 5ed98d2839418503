"""A first look at a model, without any solve: its lengths, where its drift comes to rest, and how widely."""

import itertools
from typing import NamedTuple

import numpy as np

from nessfp.continuum.box.walls import Walls
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.spectral.refusal import Refusal
from nessfp.support.arrays import Floats

_RADII = 10.0 ** np.arange(-24, 24, 0.25)
_NUDGE = 1e-6
_FARTHEST = 30
_MOST_CLOUDS = 16
UNCONFINED = (
    "the drift does not confine every variable, so give periods= for an angle and limits= for a wall, if the "
    "model has them"
)


class Survey(NamedTuple):
    """Gaussian clouds that together cover the steady state.

    Attributes
    ----------
    wells : ndarray (n, d)
        Where the drift comes to rest, at a wall too.
    centres, widths : ndarray (clouds, d)
    """

    wells: Floats
    centres: Floats
    widths: Floats


def survey(dynamics: Dynamics, walls: Walls) -> Survey:
    """Follow the drift from many starts, then let a cloud spread round each place that it leads to."""
    with np.errstate(all="ignore"):
        spans = np.ptp(walls.bounds, axis=1)
        origin = np.where(np.isfinite(spans), walls.bounds.mean(axis=1), np.clip(0, *walls.bounds.T))
        origin = np.where(walls.periodic, origin + 0.07 * spans, origin)
        near, turns = _lengths(dynamics, walls, origin)
        for _ in range(30):  # lengths that are taken far from the bulk are too short
            if np.abs(turns / near).max() < 1e5:
                break
            origin = origin + turns * (np.abs(turns) > 1e3 * near)
            near, turns = _lengths(dynamics, walls, origin)
        wells, sources, others = _rests(dynamics, walls, origin, near, np.maximum(near, 2 * np.abs(turns)))
        found = np.concatenate([wells, sources, np.median(others, axis=0, keepdims=True)])[0]
        if np.any(np.abs(found - origin) > _FARTHEST * near):
            near, turns = _lengths(dynamics, walls, found)
            far = np.max([near, 2 * np.abs(turns), np.abs(found - origin)], axis=0)
            wells, sources, others = _rests(dynamics, walls, found, near, far)
        starts = np.concatenate([wells, sources])[:_MOST_CLOUDS]
        if not len(starts):
            starts = np.median(others, axis=0, keepdims=True)
        if walls.periodic.all():
            return Survey(wells, starts, np.ptp(walls.bounds, axis=1) / 4 + 0 * starts)
        try:
            centres, widths = _clouds(dynamics, walls, starts, near)
        except Refusal:
            if not (len(wells) or np.isfinite(walls.bounds[~walls.periodic]).any()):
                raise
            centres, widths = starts, near + 0 * starts  # a wall or a pole can mislead a Gaussian
        if walls.periodic.any():  # a cloud runs where a particle may be locked
            centres, widths = np.vstack([centres, starts]), np.vstack([widths, widths])
        return Survey(wells, centres, widths)


def _inside(points: Floats, walls: Walls, lengths: Floats) -> Floats:
    low, high = np.where(walls.periodic, [[-np.inf], [np.inf]], walls.bounds.T)
    return np.minimum(np.maximum(points, low + 1e-4 * lengths), high - 1e-4 * lengths)


def _drift(dynamics: Dynamics, points: Floats) -> Floats:
    return dynamics.unchecked_drift(points.reshape(-1, points.shape[-1]), None).reshape(points.shape)


def _turning_points(
    dynamics: Dynamics, walls: Walls, origin: Floats, stands: Floats
) -> tuple[Floats, Floats]:
    """How far out the drift starts to matter, and where it last turns, with the others at `stands`."""
    dimension, offsets = len(origin), np.array([_RADII, -_RADII])
    axes, places = np.arange(dimension), origin[:, None, None] + offsets
    points = np.where(np.eye(dimension, dtype=bool)[:, None, None], places[..., None], stands)
    rows = points.reshape(-1, dimension)
    noise = np.broadcast_to(_noise(dynamics, rows), (len(rows), dimension, dimension))
    noise = noise.reshape(*points.shape, dimension)[axes, :, :, axes, axes]
    work = _drift(dynamics, points)[axes, :, :, axes] * offsets
    low, high = walls.bounds.T[:, :, None, None]
    work[(places <= low) | (places >= high)] = np.nan
    matters = (np.abs(work) > 1.07 * noise) & (noise > 0)
    begins = (matters[..., 1:] & ~matters[..., :-1]).any(axis=1)
    near = np.where(begins.any(axis=1), _RADII[1:][begins.argmax(axis=1)], 0)
    is_turn = (work[..., 1:] * work[..., :-1] <= 0) & (work[..., :-1] != 0)
    if is_turn[..., -40:].sum(axis=2).max() > 6:  # without end, as on a ring
        raise Refusal(UNCONFINED)
    turns = np.where(is_turn, offsets[:, :-1], 0).reshape(dimension, -1)
    turns = turns[axes, np.abs(turns).argmax(axis=1)]
    return np.where(near > 0, near, np.abs(turns)), turns


def _lengths(dynamics: Dynamics, walls: Walls, origin: Floats) -> tuple[Floats, Floats]:
    """The least length of the model along each axis, and the way to its last turn, as seen from `origin`."""
    dimension, spans = len(walls.bounds), np.ptp(walls.bounds, axis=1)
    inward = _inward(walls, origin)
    near, turns = _turning_points(dynamics, walls, origin, origin + inward)
    if inward.any() and dimension > 1:  # a wall may be singular, and the first step from it had no units
        near, turns = _turning_points(dynamics, walls, origin, origin + inward * np.where(near > 0, near, 1))
    near = np.where(np.isfinite(spans) & ((near == 0) | (near > spans / 6)), spans / 6, near)
    if not near.any():
        raise Refusal(UNCONFINED)
    for _ in range(dimension):  # an axis without a length gets what it covers while the others relax
        if near.all():
            break
        probes = _inside(
            origin + inward * near + np.vstack([np.diag(near), -np.diag(near) / 2, near]), walls, near
        )
        speeds = np.nan_to_num(np.abs(_drift(dynamics, probes))).max(axis=0)
        spreading = np.nan_to_num(np.diagonal(_noise(dynamics, probes), 0, 1, 2)).max(axis=0)
        time = 1 / (speeds / near + spreading / near**2)[near > 0].max()
        near = np.where(near > 0, near, np.maximum(speeds * time, np.sqrt(spreading * time)))
    if not (np.isfinite(near).all() and near.all()):
        raise Refusal("the noise does not reach every variable")
    return near, turns


def _inward(walls: Walls, point: Floats) -> Floats:
    """The direction away from any wall that the point lies on."""
    return (point == walls.bounds[:, 0]) * 1.0 - (point == walls.bounds[:, 1])


def _noise(dynamics: Dynamics, rows: Floats) -> Floats:
    constant = dynamics.constant_diffusion
    return dynamics.unchecked_diffusion(rows) if constant is None else constant[None]


def _rests(
    dynamics: Dynamics, walls: Walls, origin: Floats, near: Floats, far: Floats
) -> tuple[Floats, Floats, Floats]:
    """Sinks, sources, and all last places, of implicit steps of a bounded length that end as Newton's."""
    dimension, periodic = len(near), walls.periodic
    identity, spans = np.eye(dimension), np.ptp(walls.bounds, axis=1)
    count = 2 if dynamics.drift_degree in (0, 1) else 16 + 16 * dimension
    random = np.random.default_rng(0)
    signs, is_bounded = _inward(walls, origin), periodic | (spans < 30 * near)
    offsets = random.normal(size=(count, dimension))
    offsets = np.where(signs, signs * np.abs(offsets), offsets)
    offsets *= near * (_FARTHEST * (far / near).max()) ** np.linspace(0, 1, count)[:, None] / 2
    is_spread = is_bounded | (np.isfinite(spans) & (np.arange(count)[:, None] % 4 == 3))
    offsets = np.where(is_spread, spans * random.uniform(-0.5, 0.5, offsets.shape), offsets)
    points = _inside(origin + offsets, walls, near)
    stencil, strides = _NUDGE * np.vstack([np.zeros(dimension), identity]), np.full(count, 0.7)
    last = np.zeros_like(points)
    scale = (far / near).max()
    following = 8 + round(2 * np.log(scale))
    for step in range(following + 90):
        sizes = np.maximum(np.abs(points - origin) / near * ~periodic, 1).max(axis=1, keepdims=True)
        if sizes.max() > 1e8 * scale and step <= following:
            raise Refusal(UNCONFINED)
        # Paths that are still on their way out are followed further.
        is_leaving = (sizes[:, 0] > 2 * _FARTHEST * scale) & (np.vecdot(last, (points - origin) / near) > 0)
        following += step == following and bool(is_leaving.any())
        if step > following + 25:
            break
        units = near * np.where(is_bounded, 1, sizes)
        drifts = _drift(dynamics, points[:, None] + stencil * units[:, None]) / units[:, None]
        drifts = np.where(np.isfinite(drifts).all(axis=(1, 2), keepdims=True), drifts, 0)
        jacobians = (drifts[:, 1:] - drifts[:, :1]).mT / _NUDGE
        damping = np.abs(drifts[:, 0]).max(axis=1) / strides + 1e-9 * np.abs(jacobians).max(axis=(1, 2))
        # A longer implicit step would run backward where the drift grows along itself.
        pulls = np.vecdot(drifts[:, 0], (jacobians @ drifts[:, 0, :, None])[..., 0])
        damping = np.maximum(damping, 2 * pulls / (np.vecdot(drifts[:, 0], drifts[:, 0]) + 1e-300))
        damping *= 0.6 ** max(step - following, 0)  # what still circles goes to the source within
        systems = (damping + 1e-200)[:, None, None] * identity - jacobians
        steps = np.linalg.solve(systems, drifts[:, 0, :, None])[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1) / strides, 1)[:, None]
        moved = _inside(points + steps * units, walls, near)
        steps, points = (moved - points) / units, moved
        strides, last = (
            np.where(np.vecdot(steps, last) < 0, strides / 2, np.minimum(1.2 * strides, 0.7)),
            steps,
        )
        is_still = np.abs(steps * units / near).max(axis=1) < 1e-3
        if (np.abs(steps * units / near) * (is_still[:, None] | ~periodic | periodic.all())).max() < 1e-3:
            break
    is_defined = drifts.any(axis=(1, 2))
    points = np.where(periodic, walls.bounds[:, 0] + (points - walls.bounds[:, 0]) % spans, points)
    rests = np.flatnonzero(is_still & is_defined)
    distances = np.abs((points[rests, None] - points[rests]) / near).max(axis=2, initial=0)
    rests = rests[~np.tril(distances < 0.1, -1).any(axis=1)]
    growth = np.linalg.eigvals(jacobians[rests])
    is_held = (np.abs(points[rests, :, None] - walls.bounds) < 2e-4 * near[:, None]).any(axis=2) & ~periodic
    is_pressed = (is_held & (np.abs(drifts[rests, 0]) > 1e-2 * np.abs(growth).max(axis=1)[:, None])).any(
        axis=1
    )
    is_sink = (growth.real < 1e-5 * np.abs(growth).max(axis=1, keepdims=True)).all(axis=1) | is_pressed
    is_source = ((growth.real > 0) & (growth.imag != 0)).any(axis=1) | (growth.real > 0).all(axis=1)
    return points[rests[is_sink]], points[rests[is_source & ~is_sink & (dimension > 1)]], points


def _clouds(dynamics: Dynamics, walls: Walls, starts: Floats, near: Floats) -> tuple[Floats, Floats]:
    """Means and widths of Gaussians that follow the drift, regressed on their own points, to their rest."""
    count, dimension = starts.shape
    identity, normal = np.eye(dimension), normal_points(dimension)
    # An angle is spread round its whole circle, and stays so.
    is_open, circles = ~walls.periodic, np.where(walls.periodic, 0.4 * np.ptp(walls.bounds, axis=1) / near, 0)
    means, covariances = starts / near, np.tile(np.diag(0.3 * is_open + circles**2), (count, 1, 1))
    pace, trend, both = np.full(count, 3.0), np.zeros((count, dimension)), np.outer(is_open, is_open)
    for step in range(50):
        roots, variances = np.linalg.cholesky(covariances), np.diagonal(covariances, 0, 1, 2)
        points = (means[:, None] + normal @ roots.mT) * near
        inside = _inside(points, walls, 500 * near * np.sqrt(np.minimum(variances, 1))[:, None])
        noise = np.nan_to_num(_noise(dynamics, inside.reshape(-1, dimension))) / np.outer(near, near)
        noise = noise if len(noise) == 1 else noise.reshape(count, -1, dimension, dimension).mean(axis=1)
        spreading = np.diagonal(noise, 0, 1, 2) / variances
        # Walls push back as stiff springs.
        drifts = (_drift(dynamics, inside) + 10 * spreading[:, None] * (inside - points)) / near
        drifts[~np.isfinite(drifts)] = 0
        slopes = np.linalg.solve(roots.mT, normal.T @ drifts / len(normal)).mT * both
        rates = np.linalg.eigvals(slopes)
        fastest = np.abs(rates).max(axis=1) + (spreading * is_open).max(axis=1) / 10 + 1e-200
        damping = np.maximum(fastest / pace, 3 * rates.real.max(axis=1))[:, None, None]
        halves = damping / 2 * identity - slopes
        pairs = np.einsum("nik,jl->nijkl", halves, identity)
        pairs = (pairs + pairs.transpose(0, 2, 1, 4, 3)).reshape(count, dimension**2, -1)
        wanted = np.linalg.solve(pairs, (damping * covariances + 2 * noise).reshape(count, -1, 1))
        wanted = np.where(both, wanted.reshape(covariances.shape), covariances)
        shifts = np.linalg.solve(damping * identity - slopes, drifts.mean(axis=1)[..., None])[..., 0]
        shifts *= is_open
        ratios = np.diagonal(wanted, 0, 1, 2) / variances
        moves = np.abs(shifts / np.sqrt(variances)).max(axis=1)
        means = means + shifts / np.maximum(moves / 3, 1)[:, None]
        limited = ratios.clip(0.1, 10) ** 0.7
        covariances = wanted * np.sqrt((limited / ratios)[:, :, None] * (limited / ratios)[:, None])
        covariances = covariances * (1 + 1e-6 * identity)
        if not np.all(np.abs(covariances) < 1e30) or not np.all(np.abs(means - starts / near) < 1e4):
            raise Refusal(UNCONFINED)
        changes = np.log(limited)
        pace, trend = np.where(np.vecdot(changes, trend) < 0, pace / 4, np.minimum(2 * pace, 1e6)), changes
        if max(np.abs(changes).max(), moves.max() / 3) < 0.03 and step > 3:
            break
    if np.abs(changes).max() > 0.5 and np.abs(np.log(variances)).max() > 14:
        raise Refusal(UNCONFINED if changes.max() > 0.5 else "the noise does not reach every variable")
    return _inside(means * near, walls, near), np.sqrt(np.diagonal(covariances, 0, 1, 2)) * near


def normal_points(dimension: int) -> Floats:
    """Fixed points with the mean and covariance of a standard normal, and its symmetry under reflections."""
    signs = np.array(list(itertools.product((1, -1), repeat=dimension)))
    sizes = np.abs(np.random.default_rng(0).normal(size=(max(64 // len(signs), 4), dimension)))
    return (signs[:, None] * sizes / np.sqrt((sizes**2).mean(axis=0))).reshape(-1, dimension)


def pushes_outward(dynamics: Dynamics, walls: Walls, centre: Floats, reach: Floats) -> bool:
    """Whether the drift, on average, leaves some shell beyond `reach`, as it does inside a distant cycle."""
    directions = normal_points(len(centre))
    is_open = ~walls.periodic
    directions = directions / np.linalg.norm(directions[:, is_open], axis=1, keepdims=True)
    radii = np.where(is_open, 1.15 ** np.arange(40)[:, None, None], 1)
    points = centre + reach * radii * directions
    with np.errstate(all="ignore"):
        speeds = (_drift(dynamics, points) / reach * directions)[..., is_open]
        is_free = (
            (points == _inside(points, walls, reach)).all(axis=2) & np.isfinite(speeds).all(axis=2)
        ).all(axis=1)
        return bool(np.any(is_free & (speeds.sum(axis=(1, 2)) > 1e-9 * np.abs(speeds).sum(axis=(1, 2)))))
