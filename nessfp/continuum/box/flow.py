"""Follow the drift from many places at once."""

import numpy as np

from nessfp.continuum.box.walls import Walls
from nessfp.continuum.dynamics import Dynamics
from nessfp.support.arrays import Flags, Floats

# Lengths are in the given units, from the given centre.
FAR, FARTHEST = 10, 100
_STRIDE = 0.35
_NUDGE, REST = 1e-7, 1e-3
_STEPS, _MOST_STEPS = 36, 130
_NEWTON_STEPS, _NO_DAMPING = 3, 1e-30


def heated_drift(dynamics: Dynamics, places: Floats, nudges: Floats, heat: float) -> Floats:
    """b̃ + heat ∇·D: Itô's drift for the same b̃ with `heat` times the noise."""
    drifts = dynamics.unchecked_drift(places, "flux", 10 * nudges)
    if heat and dynamics.constant_diffusion is None:
        return drifts + heat * (dynamics.unchecked_drift(places, "ito", 10 * nudges) - drifts)
    return drifts


def drift_and_slopes(
    dynamics: Dynamics, places: Floats, nudges: Floats, heat: float = 0.0
) -> tuple[Floats, Floats]:
    """That drift (n, d), and its Jacobian (n, d, d) by forward differences over `nudges` (d,)."""
    probes = places + np.vstack([0 * nudges, np.diag(nudges)])[:, None]
    drifts = heated_drift(dynamics, probes.reshape(-1, len(nudges)), nudges, heat).reshape(probes.shape)
    return drifts[0], (drifts[1:] - drifts[0]).transpose(1, 2, 0) / nudges


def solved(systems: Floats, sides: Floats) -> tuple[Floats, Floats]:
    """The solutions (n, d), which are not finite where a system is singular, and the determinants."""
    if sides.shape[1] == 2:  # LAPACK takes several times as long over such small systems
        (a, b), (c, d) = systems.transpose(1, 2, 0)
        determinants = a * d - b * c
        scaled = np.stack([d * sides[:, 0] - b * sides[:, 1], a * sides[:, 1] - c * sides[:, 0]], axis=1)
        return scaled / determinants[:, None], determinants
    determinants = np.linalg.det(systems)
    is_regular = np.isfinite(determinants) & (determinants != 0)
    solutions = np.full(sides.shape, np.nan)
    solutions[is_regular] = np.linalg.solve(systems[is_regular], sides[is_regular, :, None])[..., 0]
    return solutions, determinants


def largest(values: Floats) -> Floats:
    """The greatest size in each row. A reduction along so short an axis is slow."""
    return np.abs(values.T, order="C").max(axis=0)


def _lengths(moves: Floats, points: Floats) -> Floats:
    return largest(moves / np.maximum(np.abs(points), 1))


class Flow:
    """Implicit steps of a bounded length follow even a stiff drift, and end as Newton's method."""

    def __init__(
        self,
        dynamics: Dynamics,
        walls: Walls,
        centre: Floats,
        unit: Floats,
        is_newton: bool = False,
        heat: float = 0.0,
    ) -> None:
        self.heat = heat
        self.dynamics, self.centre, self.unit, self.is_newton = dynamics, centre, unit, is_newton
        self.periodic = walls.periodic
        self.low, self.high = (walls.bounds.T - centre) / unit
        self.has_walls = np.isfinite(walls.bounds).any()

    def follow(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Where walkers came to rest, where they still wander, and where they flee."""
        rests = [points[:0]]
        radii, brakes, streaks = largest(points), np.ones(len(points)), np.zeros(len(points))
        paces, moves = np.ones(len(points)), np.zeros(points.shape)
        for count in range(_MOST_STEPS):
            if not len(points):
                break
            # Beside a sink, those that still move get more time to show that they are on another attractor.
            enough = _STEPS * (2 if sum(map(len, rests)) or radii.max() > FAR else 1)
            if count >= enough and np.all(radii < np.where(streaks < 8, FARTHEST, FAR)):
                break
            with np.errstate(all="ignore"):
                steps, is_braked = self._steps(points, _STRIDE * paces * np.maximum(radii, 0.5), brakes)
                moved = self._moved(points, steps)
            # A walker that turns back has stepped over a narrow well.
            has_turned, moves = np.einsum("ni,ni->n", moves, moved - points) < 0, moved - points
            paces = np.clip(paces * np.where(has_turned, 0.5, 1.25), 0.02, 1)
            lengths, farther = _lengths(moves, points), largest(moved)
            # Far out, ever longer steps damp the swings that friction would take too long to end.
            least = np.where((farther > FAR) & (count > 10), 1e-3, 1)
            brakes = np.where(is_braked, 4 * brakes, np.maximum(brakes / 1.5, least))
            streaks = np.where(is_braked, streaks, (streaks + 1) * (farther > 1.001 * radii))
            is_at_rest = (lengths < REST) & ~is_braked & (brakes < 2)
            # One that no wall holds may only be creeping.
            is_free = is_at_rest & (_lengths(steps, points) < REST)
            is_at_rest[is_free] = self._is_near_zero(moved[is_free])
            rests.append(moved[is_at_rest])
            is_lost = ~np.isfinite(lengths)
            # One that has fled for long stays where it was, should the drift overflow.
            moved[is_lost], farther[is_lost] = points[is_lost], radii[is_lost]
            goes_on = ~is_at_rest & (~is_lost | (streaks > 20))
            points, radii = moved, farther
            if not goes_on.all():
                state = points, radii, brakes, streaks, paces, moves
                points, radii, brakes, streaks, paces, moves = (each[goes_on] for each in state)
        is_fleeing = (streaks > 20) & (radii > FAR)
        is_wandering = ~is_fleeing & (brakes < 10)
        if sum(map(len, rests)) or np.any(radii < FAR):  # those far out are most likely still on their way
            is_wandering &= (radii < FAR) | (paces < 0.05)
        return np.concatenate(rests), points[is_wandering], points[is_fleeing]

    @np.errstate(all="ignore")
    def _is_near_zero(self, points: Floats) -> Flags:
        """Whether Newton's method stays near these points.

        Steps are as short on a slow manifold as at a zero of the drift. Newton's know no time, and tell the
        two apart, once the first has taken a walker onto the manifold.
        """
        is_far = np.zeros(len(points), bool)
        for _ in range(_NEWTON_STEPS if len(points) else 0):
            steps = self._implicit(points, _NO_DAMPING)[0]
            is_far |= _lengths(steps, points) > 3 * REST
            points = self._moved(points, np.where(is_far[:, None], 0, np.nan_to_num(steps)))
        return ~is_far

    def _implicit(self, points: Floats, haste: Floats | float) -> tuple[Floats, Floats]:
        """Steps that last as long as the drift takes for the length 1/`haste`, and their determinants."""
        unit = self.unit
        drifts, jacobians = drift_and_slopes(
            self.dynamics, self.centre + unit * points, _NUDGE * unit, self.heat
        )
        drifts, jacobians = drifts / unit, jacobians * (unit / unit[:, None])
        damping = haste * largest(drifts) + 1e-100
        return solved(np.eye(len(unit)) - jacobians / damping[:, None, None], drifts / damping[:, None])

    def _steps(self, points: Floats, strides: Floats, brakes: Floats) -> tuple[Floats, Flags]:
        steps, determinants = self._implicit(points, (1e-3 if self.is_newton else brakes) / strides)
        # A step that outlasts an instability would run against the drift.
        is_braked = (determinants <= 0) & (not self.is_newton)
        return steps * (~is_braked / np.maximum(largest(steps) / strides, 1))[:, None], is_braked

    def _moved(self, points: Floats, steps: Floats) -> Floats:
        if not self.has_walls:
            return points + steps
        walled = points + np.clip(steps, 0.9 * (self.low - points), 0.9 * (self.high - points))
        wrapped = self.low + (points + steps - self.low) % (self.high - self.low)
        return np.where(self.periodic, wrapped, walled)
