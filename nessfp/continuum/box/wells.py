"""Find where the drift leads, by following it from near and far."""

from typing import NamedTuple

import numpy as np

from nessfp.continuum.box.draft import Leak, escape
from nessfp.continuum.box.flow import FARTHEST, REST, Flow, largest, solved
from nessfp.continuum.box.walls import Walls
from nessfp.continuum.dynamics import Dynamics
from nessfp.support.arrays import Flags, Floats

_NEAREST = 0.1
_WALKERS_PER_AXIS = 128
_MOST_PLACES, _MOST_WANDERERS = 32, 8
_SECANT = 2.0  # in standard deviations


class Wells(NamedTuple):
    """`places` (n, d) lie in sinks of the drift, or on its other attractors, the most visited first.

    `spreads` (n, d) are the density's standard deviations there.
    """

    places: Floats
    spreads: Floats
    is_sink: Flags
    leaks: tuple[Leak, ...]

    def chosen(self, flags: Flags) -> "Wells":
        return Wells(self.places[flags], self.spreads[flags], self.is_sink[flags], self.leaks)

    def reach(self, depth: float) -> Floats:
        """Points (2 n, d) whose hull holds each well until ln P has fallen by about `depth`."""
        margins = np.sqrt(2 * depth) * self.spreads
        return np.vstack([self.places - margins, self.places + margins])


def find_wells(dynamics: Dynamics, walls: Walls, centre: Floats, unit: Floats) -> Wells:
    """The attractors that the drift leads to from up to a hundred units round `centre`."""
    dimension = len(unit)
    random = np.random.default_rng(0)
    points = random.normal(size=(_WALKERS_PER_AXIS * dimension, dimension))
    radii = _NEAREST * (FARTHEST / _NEAREST) ** random.uniform(size=(len(points), 1))
    points *= radii / np.abs(points).max(axis=1, keepdims=True)
    low, high = (walls.bounds.T - centre) / unit
    points = np.where((points < low) | (points > high), -points, points)
    is_outside = (points < low) | (points > high)
    shares = random.uniform(size=points.shape)
    points = np.where(
        is_outside, np.maximum(low, -FARTHEST) * shares + np.minimum(high, FARTHEST) * (1 - shares), points
    )

    flow = Flow(dynamics, walls, centre, unit)
    rests, wanderers, fugitives = flow.follow(points)
    is_on_wall = (np.minimum(rests - low, high - rests) < 3 * REST) & ~walls.periodic
    if dynamics.constant_diffusion is None and is_on_wall.any():
        # A density that is singular at a wall draws b̃ onto it. Itô's drift still leads to the bulk.
        again = Flow(dynamics, walls, centre, unit, heat=1).follow(points)
        rests, wanderers, fugitives = again if len(again[0]) else (rests, wanderers, fugitives)
    ends = np.stack([-fugitives, fugitives], axis=2).reshape(-1, 2 * dimension).argmax(axis=1)
    leaks = tuple(
        Leak(
            end // 2,
            end % 2,
            escape(dynamics.variables[end // 2], end % 2),
            centre + unit * fugitives[ends == end],
        )
        for end in np.unique(ends).tolist()
    )
    sinks = _distinct(rests)
    places = centre + unit * np.vstack([sinks, wanderers[:_MOST_WANDERERS]])
    is_sink = np.arange(len(places)) < len(sinks)
    spreads = _spreads(dynamics, walls, places, unit)
    if len(wanderers):  # at some places on a cycle the linear model is all but free, which paths never feel
        spreads[~is_sink] = np.minimum(spreads[~is_sink], np.median(spreads[~is_sink], axis=0))
    return Wells(places, spreads, is_sink, leaks)


def find_saddles(dynamics: Dynamics, walls: Walls, bounds: Floats) -> Floats:
    """The zeros (n, d) of the drift in and near a box, by Newton's method."""
    centre, unit = bounds.mean(axis=1), np.ptp(bounds, axis=1) / 2
    points = np.random.default_rng(0).uniform(-1, 1, (_WALKERS_PER_AXIS * len(unit), len(unit)))
    zeros = _distinct(Flow(dynamics, walls, centre, unit, is_newton=True).follow(points)[0])
    return centre + unit * zeros[np.abs(zeros).max(axis=1, initial=0) < 3]


def _distinct(points: Floats) -> Floats:
    """One of each cluster, the largest cluster first."""
    found: list[tuple[int, int, Floats]] = []
    while len(points) and len(found) < _MOST_PLACES:
        is_near = largest((points - points[0]) / np.maximum(np.abs(points[0]), 1)) < 10 * REST
        found.append((-is_near.sum(), len(found), points[0]))
        points = points[~is_near]
    return np.reshape([point for *_, point in sorted(found)], (-1, points.shape[1]))


def _spreads(dynamics: Dynamics, walls: Walls, places: Floats, unit: Floats) -> Floats:
    """From the linear model whose force is the drift's secant across the density, to self-consistency."""
    count, dimension = places.shape
    identity, spreads = np.eye(dimension), np.tile(1e-6 * unit, (count, 1))
    widest = np.minimum(1e6 * unit, np.ptp(walls.bounds, axis=1) / 3)
    for weight in (1, 0.5, 0.4, 0.4, 0.4) if count else ():
        shifts = _SECANT * spreads[:, None] * identity
        probes = np.stack([places[:, None] + shifts, places[:, None] - shifts])
        low, high = np.where(walls.periodic, [[-np.inf], [np.inf]], walls.bounds.T)
        probes = np.clip(probes, (low + 3 * places[:, None]) / 4, (high + 3 * places[:, None]) / 4)
        rows = probes.reshape(-1, dimension)
        with np.errstate(all="ignore"):
            drifts = dynamics.unchecked_drift(rows, "flux", 1e-6 * unit).reshape(probes.shape) / unit
            noise = dynamics.unchecked_diffusion(rows).reshape(*probes.shape, dimension).mean(axis=(0, 2))
            noise = np.nan_to_num(noise / unit / unit[:, None], posinf=0, neginf=0)
            spans = np.diagonal(probes[0] - probes[1], axis1=1, axis2=2) / unit
            force = np.nan_to_num((drifts[1] - drifts[0]).mT / spans[:, None], posinf=0, neginf=0)
            variances = np.diagonal(noise, axis1=1, axis2=2)
            # A steady push, against a wall, confines as well.
            is_on_wall = np.minimum(places - low, high - places) < 3 * REST * unit
            pushes = np.diagonal(drifts.mean(axis=0), axis1=1, axis2=2) ** 2 / variances / 8
            force += identity * np.where(is_on_wall & np.isfinite(pushes), pushes, 0)[:, None]
            slowest = np.linalg.eigvals(force).real.min(axis=1)
            floor = np.where(variances > 0, variances, np.inf).min(axis=1) / (widest / unit).max() ** 2
            force += identity * (2 * np.maximum(-slowest, 0) + np.nan_to_num(floor, posinf=1))[:, None, None]
            lyapunov = np.kron(force, identity) + np.kron(identity[None], force)
            covariances = solved(lyapunov, 2 * noise.reshape(count, -1))[0]
            found = unit * np.sqrt(np.abs(covariances[:, :: dimension + 1]))
        # A direction that the linear model leaves free, or without noise, gets a modest width.
        found = np.minimum(np.where((found > 0) & (found < 3e3 * unit), found, 0.3 * unit), widest)
        spreads = spreads ** (1 - weight) * found**weight
    return spreads
