"""Find the planes that paths cannot cross: where the model ends, its noise vanishes, or its drift has a pole.

Rays go out along the axes from where the paths are, and a plane is fitted to the first such place on each.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nessfp.continuum.dynamics import Dynamics
from nessfp.sampling.diffusion.probing import (
    Score,
    covariances_at,
    fitted_surface,
    kicks_at,
    ray,
    values_at,
    zoom,
)
from nessfp.support.arrays import Flags, Floats

_MOST_BASES = 4
_MOST_PEAKS = 4
_REACH_IN_KICKS = 8
# Powers of the distance are measured between these shares of the way back to the base.
_NEAR, _NEARER = 1e-4, 1e-6


class Edge(NamedTuple):
    """The half-space normal · x ≥ offset, with `foot` on its plane.

    Attributes
    ----------
    power : int
        1 where the noise vanishes, 2 at a pole, and 0 where the model just ends, so that paths reflect.
    is_final : bool
        The model is undefined beyond, or a wall stands there.
    margin : float
        How far paths keep away, where the model has no value on the plane itself.
    noise, order : float
        Beside the plane, the normal part of N is noise · distance^order.
    """

    normal: Floats
    offset: float
    foot: Floats
    power: int
    is_final: bool
    margin: float
    noise: float
    order: float

    def distances(self, points: Floats) -> Floats:
        return points @ self.normal - self.offset

    def depth(self, dt: float) -> float:
        """The distance that equals the kick of one step there; 0 if the noise fades too fast for one."""
        return float((self.noise * dt) ** (1 / (2 - self.order))) if self.order < 1.9 else 0.0

    def is_in_reach(self, scheme: str, dt: float) -> bool:
        """Noise in proportion to the distance cannot cross, unless the steps are long."""
        if self.power != 1 or self.order < 1.9:
            return True
        return self.order < 2.1 and self.noise * dt > (0.25 if scheme == "platen" else 0.02)


@np.errstate(all="ignore")
def edges_around(
    dynamics: Dynamics, bounds: Floats, periodic: Flags, points: Floats, dt: float, known: tuple[Edge, ...]
) -> tuple[Edge, ...]:
    """The `known` edges, and those that can be seen from these points."""
    if dynamics.drift_degree is not None and dynamics.constant_diffusion is not None:
        return known
    edges = list(known)
    for _ in range(_MOST_BASES):
        spreads = np.diagonal(covariances_at(dynamics, points[:64]), axis1=1, axis2=2)
        first = points[(spreads > 0).sum(axis=1).argmax()]
        base, room = _clear_point(dynamics, bounds, first, dt)
        for axis in np.flatnonzero(~periodic).tolist():
            for end in bounds[axis]:
                edge = _first_edge(dynamics, base, room, axis, end, dt)
                if edge and not any(_coincide(edge, other, base) for other in edges):
                    edges.append(edge)
        is_elsewhere = np.zeros(len(points), bool)
        for edge in edges:
            if not edge.is_final:
                is_elsewhere |= edge.distances(points) * edge.distances(base) < 0
        if not len(points := points[is_elsewhere]):
            break
    return tuple(edges)


@np.errstate(all="ignore")
def last_defined(dynamics: Dynamics, inside: Floats, outside: Floats) -> Floats:
    """`outside` if the model is defined there, and else the last point on the way at which it is."""
    if not _is_undefined(dynamics, outside):
        return outside
    return zoom(lambda points: _is_undefined(dynamics, points).astype(float), inside[None], outside[None])[0]


def _coincide(edge: Edge, other: Edge, base: Floats) -> bool:
    gap = abs(other.distances(edge.foot))
    return bool(
        edge.normal @ other.normal > 1 - 1e-9
        and gap < 1e-5 * (abs(other.distances(base)) + abs(other.offset))
    )


def _is_undefined(dynamics: Dynamics, points: Floats, only_noise: bool = False) -> Flags:
    is_bad = np.isnan(values_at(dynamics, points, False)).any(axis=-1) & (not only_noise)
    if dynamics.constant_diffusion is not None:
        return np.asarray(is_bad)
    noise = values_at(dynamics, points, True)
    is_bad |= np.isnan(noise).any(axis=(-1, -2))
    if dynamics.noise_kind != "sigma" and noise.shape[-1] == noise.shape[-2]:
        variances = np.diagonal(noise, axis1=-1, axis2=-2)
        is_bad |= (variances < 0).any(axis=-1)
        if np.triu(noise, 1).any():
            spreads = np.sqrt(np.where(variances > 0, variances, np.inf))
            correlation = np.nan_to_num(noise / spreads[..., None] / spreads[..., None, :], False, 0, 0, 0)
            is_bad |= np.linalg.eigvalsh(correlation)[..., 0] < -1e-13
    return np.asarray(is_bad)


def _clear_point(dynamics: Dynamics, bounds: Floats, point: Floats, dt: float) -> tuple[Floats, Floats]:
    """A point close by that lies on no edge, and a length along each axis by which it can be moved."""

    def is_clear(points: Floats) -> bool:
        is_inside = np.all((bounds[:, 0] <= points) & (points <= bounds[:, 1]))
        return bool(is_inside and not _is_undefined(dynamics, points).any())

    is_still = np.diag(covariances_at(dynamics, point)) == 0
    if is_clear(moved := point + is_still * values_at(dynamics, point, False) * dt):
        point = moved
    room = kicks_at(dynamics, point, dt)
    for axis, kick in enumerate(np.diag(room)):
        for size, shift in ((size, shift) for size in (1, 0.1, 1e-2, 1e-4) for shift in (0, 2, -2)):
            if is_clear(point + size * np.outer([shift - 1, shift + 1], kick)):
                point, room[axis] = point + size * shift * kick, size * kick[axis]
                break
    return point, room


def _first_edge(
    dynamics: Dynamics, base: Floats, room: Floats, axis: int, end: float, dt: float
) -> Edge | None:
    inward = np.sign(base[axis] - end) * np.eye(len(base))[axis]
    if not inward.any():
        return None
    points = ray(base, axis, end, room[axis])
    for foot, score, is_final in _candidates(dynamics, points, inward, bool(np.isfinite(end))):
        length = max(abs(foot[axis] - base[axis]), room[axis])
        normal = inward
        if score is not None and len(base) > 1:
            reach, spreads = -inward * min(length, 30 * room[axis]) / 2, room / 30
            plane = fitted_surface(score, foot, reach, spreads, 1)
            if plane is None:
                continue
            normal = np.where(np.abs(plane[1:]) > 1e-7, plane[1:], 0) / spreads
            normal *= np.sign(normal @ inward) / np.linalg.norm(normal)
        if edge := _classified(dynamics, foot, normal, inward * length, is_final, score is None, dt):
            return edge
    return None


def _candidates(
    dynamics: Dynamics, points: Floats, inward: Floats, has_wall: bool
) -> Iterator[tuple[Floats, Score | None, bool]]:
    """Places on a ray, nearest first, each with the score that peaks there and whether it is the last."""

    def is_undefined(places: Floats) -> Floats:
        return _is_undefined(dynamics, places).astype(float)

    def stillness(places: Floats) -> Floats:
        return 1 / np.abs(covariances_at(dynamics, places) @ inward @ inward)

    def repulsion(places: Floats) -> Floats:
        return values_at(dynamics, places, False)[..., np.flatnonzero(inward)[0]] * inward.sum()

    count = int(np.append(is_undefined(points), 1).argmax())
    found = []
    for score in (repulsion,) if dynamics.constant_diffusion is not None else (repulsion, stillness):
        sizes = score(points[:count])
        is_peak = (sizes[1:-1] > np.maximum(sizes[:-2], 0) * (1 + 1e-9)) & (sizes[1:-1] >= sizes[2:])
        if len(peaks := np.flatnonzero(is_peak)[:_MOST_PEAKS]):
            feet = zoom(score, points[peaks], points[peaks + 2])
            is_singular = score(feet) > 10 * np.abs(score(feet + _NEAR * (points[0] - feet)))
            found += [(foot, score, False) for foot in feet[is_singular]]
    yield from sorted(found, key=lambda candidate: -candidate[0] @ inward)
    if 0 < count < len(points):
        yield zoom(is_undefined, points[count - 1 : count], points[count : count + 1])[0], is_undefined, True
    elif count and has_wall:
        yield points[-1], None, True


def _classified(
    dynamics: Dynamics, foot: Floats, normal: Floats, back: Floats, is_final: bool, is_wall: bool, dt: float
) -> Edge | None:
    """What kind of edge this is, by the powers of the distance that the noise and the drift follow."""
    length, is_oblique = float(back @ normal), np.count_nonzero(normal) > 1
    probes = foot + np.outer([_NEAR, _NEARER], back)
    variances = covariances_at(dynamics, probes) @ normal @ normal
    try:
        speeds = dynamics.unchecked_drift(probes, "ito", np.full(len(foot), _NEARER * length / 100)) @ normal
    except Exception:  # as in `values_at`
        return None
    order, speed_order = (
        np.log(abs(pair[0] / pair[1])) / np.log(_NEAR / _NEARER) for pair in (variances, speeds)
    )
    order = round(float(order), 2) if variances.all() else 0.0
    vanishes, leaks = 0.2 < order < 9, speeds[1] < 0 and speed_order < 0.2
    if speeds[1] > 0 and speed_order < (-0.2 if vanishes else -0.8):
        power = 2
    elif vanishes and (not leaks or is_wall or (is_final and len(foot) > 1)):
        power = 1
    elif is_final and not (is_wall or vanishes):
        power = 0
        # A drift that is undefined far from the paths has often just overflowed, as in exp(x)/(1 + exp(x)).
        is_far = length > _REACH_IN_KICKS * np.sqrt(variances[0] * dt)
        if is_far and not _is_undefined(dynamics, foot - _NEAR * back, only_noise=True):
            return None
    else:
        return None

    offset = float(foot @ normal)
    size = max(length, abs(offset))
    if is_oblique:  # the fit is not exact, and no path may pass the true plane
        offset, margin = offset + 1e-7 * size, 1e-14 * size
    else:
        offset = round(offset, 12 - int(np.log10(size))) + 0.0
        foot = foot + (offset - foot @ normal) * normal
        is_regular = power < 2 and not _is_undefined(dynamics, foot)
        is_regular = is_regular and bool(np.isfinite(dynamics.unchecked_drift(foot[None], "ito")).all())
        margin = 0.0 if is_regular else 1e-11 * size
    noise = float(variances[1] / (_NEARER * length) ** order)
    return Edge(normal, offset, foot, power, is_final, margin, noise, order)
