"""Find how far paths go, from a small ensemble of them.

Cells smear a density that the drift carries fast, and paths do not. They run at a higher temperature, which
turns P into about P^(1/heat): so a few thousand samples reach as far as the tail that a box must hold.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nessfp.continuum.box.draft import OUTWARD, Draft, clipped, hull
from nessfp.continuum.box.flow import drift_and_slopes, heated_drift, largest, solved
from nessfp.continuum.box.walls import Walls, axis_noise, is_defined
from nessfp.continuum.box.wells import Wells
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.noise import lower_root
from nessfp.support.arrays import Flags, Floats

WALKERS = 256
_SAMPLED_DEPTH = 7.0  # the fall of ln P that the farthest sample sees
_TOLERANCE = 0.004  # of a step, in standard deviations of the ensemble
_ROUNDS = (40, 80, 160, 320, 640, 1280)
_MOST_TIMED_STEPS = 1500
_HEAVY = 30  # the range of the walkers over their spread, which is about 6 for a normal law


def settled_paths(dynamics: Dynamics, walls: Walls, wells: Wells, depth: float) -> Draft | None:
    """The box that paths from the wells fill in the long run, or None if they spread for ever."""
    heat = max(depth / _SAMPLED_DEPTH, 1)
    homes = np.arange(WALKERS) % len(wells.places)
    kicks = np.random.default_rng(1).normal(size=(WALKERS, wells.places.shape[1]))
    starts = wells.places[homes] + np.sqrt(heat) * wells.spreads[homes] * kicks
    is_inside = np.all((starts > walls.bounds[:, 0]) & (starts < walls.bounds[:, 1]), axis=1)
    starts = np.where((is_inside & is_defined(dynamics, starts))[:, None], starts, wells.places[homes])
    ensemble = _Ensemble(dynamics, walls, starts, heat, wells.spreads.min(axis=0))
    earlier = None
    for steps in _ROUNDS:
        paths = np.stack([ensemble.step() for _ in range(steps)])
        # The two farthest walkers are left out, since they vary most from run to run.
        lows, highs = np.sort(paths.min(axis=0), axis=0)[2], np.sort(paths.max(axis=0), axis=0)[-3]
        samples = paths[::4].reshape(-1, len(lows))
        bounds = np.stack([lows, highs], axis=1)
        spread = clipped(samples.T, bounds).std(axis=1)
        widths = np.ptp(bounds, axis=1)
        if not np.all((widths > 0) & (widths < 1e6 * np.ptp(wells.reach(depth), axis=0))):
            return None
        if earlier is not None and steps > _ROUNDS[1] and (ensemble.is_relaxed or steps == _ROUNDS[-1]):
            has_moved = np.abs(bounds - earlier[0]).max(axis=1) > 0.15 * widths
            if not np.any(
                has_moved | (np.abs(np.log(spread / earlier[1])) > (0.2 if steps == _ROUNDS[-1] else 0.08))
            ):
                draft = Draft.plain(_tidied(bounds, walls))
                return replace(draft, centre=np.median(samples, axis=0), finest=spread / np.sqrt(heat))
        earlier = bounds, spread
    return None


def way_from(
    dynamics: Dynamics,
    walls: Walls,
    starts: Floats,
    duration: float,
    depth: float,
    absorbs: Callable[[Floats], Flags],
) -> tuple[Floats, Flags]:
    """The bounds of the paths from `starts` (n, d) within `duration`, or until they are absorbed.

    An end toward which paths explode is infinite. The flags tell along which axes they grow a heavy tail.
    """
    starts = starts[np.arange(WALKERS) % len(starts)]
    ensemble = _Ensemble(
        dynamics, walls, starts, 1.3 * depth / _SAMPLED_DEPTH, 1e-9 * np.abs(starts).max(axis=0)
    )
    ensemble.intervals[:], remaining = 1e-6 * duration, np.full(WALKERS, duration)
    bounds = hull(starts)
    for _ in range(_MOST_TIMED_STEPS):
        ensemble.intervals = np.minimum(ensemble.intervals, np.minimum(remaining, duration / 20))
        ensemble.least_spread = np.maximum(ensemble.least_spread, 0.05 * np.ptp(bounds, axis=1))
        bounds = hull(np.vstack([bounds.T, ensemble.step()]))
        remaining = remaining - ensemble.elapsed
        remaining[absorbs(ensemble.points)] = 0
        if remaining.max() <= 0:
            break
    # A walker whose steps have shrunk to nothing is on its way to infinity.
    is_stalled = (remaining > 0) & (ensemble.intervals < 1e-7 * duration)
    fugitives = ensemble.points[is_stalled]
    is_lost = np.stack(
        [(fugitives <= bounds[:, 0]).any(axis=0), (fugitives >= bounds[:, 1]).any(axis=0)], axis=1
    )
    is_heavy = np.ptp(ensemble.points, axis=0) > _HEAVY * _spread(ensemble.points)
    bounds = np.where(is_lost & np.isinf(walls.bounds), np.inf * OUTWARD, _tidied(bounds, walls))
    return bounds, is_heavy & ~is_lost.any(axis=1)


def _spread(points: Floats) -> Floats:
    """About the standard deviations, but deaf to a few walkers far out."""
    ranks = [len(points) // 6, len(points) - len(points) // 6]
    return np.ptp(np.partition(points, ranks, axis=0)[ranks], axis=0) / 2


def _tidied(bounds: Floats, walls: Walls) -> Floats:
    """With a margin, and symmetric if only chance made it otherwise."""
    widths = np.ptp(bounds, axis=1, keepdims=True)
    is_symmetric = np.abs(bounds.sum(axis=1, keepdims=True)) < 0.12 * widths
    return clipped(
        np.where(is_symmetric, OUTWARD * widths / 2, bounds) + 0.07 * OUTWARD * widths, walls.bounds
    )


class _Ensemble:
    """Linearly implicit midpoint steps, exact for the covariance of a linear model however stiff it is.

    Each walker has its own interval of time.
    """

    def __init__(
        self, dynamics: Dynamics, walls: Walls, points: Floats, heat: float, least_spread: Floats
    ) -> None:
        self.dynamics, self.walls, self.points, self.heat = dynamics, walls, points, heat
        self.least_spread = least_spread
        is_silent = ~axis_noise(dynamics, points).any(axis=0)
        self.bouncing = np.flatnonzero(is_silent & np.isfinite(walls.bounds).any(axis=1) & ~walls.periodic)
        self.contraction = np.zeros(len(points))
        self.random = np.random.default_rng(2)
        self.intervals, self.elapsed = np.full(len(points), np.inf), np.zeros(len(points))

    @property
    def is_relaxed(self) -> bool:
        """Whether friction has had time to make most walkers forget where they began."""
        return bool(np.quantile(self.contraction, 0.1) > 4)

    def step(self) -> Floats:
        """Move all walkers, and return their places."""
        points, dimension = self.points, self.points.shape[1]
        spread = np.maximum(_spread(points), self.least_spread) + 1e-100
        nudges = 1e-6 * spread + 1e-10 * np.abs(points[0])
        with np.errstate(all="ignore"):
            drifts, jacobians = drift_and_slopes(self.dynamics, points, nudges, self.heat)
            kicks = self._kicks()
            if np.isinf(self.intervals[0]):
                self.intervals[:] = 0.01 / np.nanmedian(
                    largest(drifts / spread) + largest(kicks / spread) ** 2
                )
            intervals = self.intervals[:, None]
            systems = np.eye(dimension) - intervals[..., None] / 2 * jacobians
            moves, determinants = solved(systems, drifts * intervals + kicks * np.sqrt(intervals))
            ahead = self._reflected(points + moves)
            change = heated_drift(self.dynamics, ahead, nudges, self.heat) - drifts
            linear = np.einsum("nij,nj->ni", jacobians, moves)
            is_turned = largest((ahead - points - moves) / spread) > 1e-6
            errors = solved(systems, intervals / 2 * (change - linear))[0]
            errors[is_turned] *= 0
            spread = np.maximum(spread, np.nan_to_num(np.fmin.reduce(np.abs(moves))))
            sizes = largest(errors / spread) / _TOLERANCE
            ahead = self._reflected(ahead + 2 / 3 * errors)
            self._bounce(points + moves, ahead, jacobians)
            is_kept = (sizes < 30) & (determinants > 0) & is_defined(self.dynamics, ahead)
            # Steps that outlast the relaxation would only flip a walker from side to side.
            strain = np.maximum(np.sqrt(sizes), largest(moves / spread) / 0.6)
            strain = np.maximum(strain, determinants ** (1 / dimension) / 1.2)
            self.elapsed = self.intervals * is_kept
            self.contraction += np.nan_to_num(np.abs(np.einsum("nii->n", jacobians)) * self.elapsed)
            self.intervals = self.intervals * np.where(is_kept, np.clip(strain**-0.5, 0.4, 1.4), 0.3)
        self.points = np.where(is_kept[:, None], ahead, points)
        return self.points

    def _bounce(self, aims: Floats, ahead: Floats, jacobians: Floats) -> None:
        """Where a wall has turned back an axis without noise, reverse the velocity that drives it."""
        for axis in self.bouncing:
            has_hit = (aims[:, axis] < self.walls.bounds[axis, 0]) | (
                aims[:, axis] > self.walls.bounds[axis, 1]
            )
            drivers = np.flatnonzero(jacobians[0, axis])
            if len(drivers) == 1 and drivers[0] != axis:
                ahead[has_hit, drivers[0]] *= -1

    def _kicks(self) -> Floats:
        constant = self.dynamics.constant_diffusion
        diffusion = self.dynamics.unchecked_diffusion(self.points) if constant is None else constant
        normals = self.random.normal(size=self.points.shape)
        return np.sqrt(2 * self.heat) * np.einsum("...ij,...j->...i", lower_root(diffusion), normals)

    def _reflected(self, points: Floats) -> Floats:
        low, high = self.walls.bounds.T
        if np.isinf(self.walls.bounds).all():
            return points
        mirrored = np.where(
            points < low, 2 * low - points, np.where(points > high, 2 * high - points, points)
        )
        return np.where(self.walls.periodic, points % high, np.clip(mirrored, low, high))
