"""Tell which variables are positions with a velocity, which a wall reverses."""

import numpy as np

from nessfp.continuum.dynamics.equation import Dynamics
from nessfp.support.arrays import Flags, Floats

_SAMPLES = 96
_ROUND_OFF = 1e-9


def scattered_points(bounds: Floats) -> Floats:
    """The same points for any grid on this box, and none very near a wall."""
    shares = np.random.default_rng(0).uniform(0.01, 0.99, (_SAMPLES, len(bounds)))
    return bounds[:, 0] + shares * (bounds[:, 1] - bounds[:, 0])


def velocity_axes(dynamics: Dynamics, bounds: Floats, odd: tuple[int, ...]) -> dict[int, int]:
    """The axis of each position's velocity.

    A position has no noise, and its drift changes sign with the velocity. Without `odd`, that drift must
    depend on nothing else, and the position must act on the velocity, which else is a self-propulsion.
    """
    points = scattered_points(bounds)
    others, axes = np.roll(points, 1, axis=0), np.arange(len(bounds))
    with np.errstate(all="ignore"):
        drift = dynamics.unchecked_drift(points, None)
        tolerance = _ROUND_OFF * np.nan_to_num(np.abs(drift), posinf=0).max(axis=0)
        is_silent = ~(np.diagonal(dynamics.unchecked_diffusion(points), axis1=1, axis2=2) > 0).any(axis=0)

        def keeps_drift(moved: Floats, sign: int) -> Flags:
            changes = np.abs(dynamics.unchecked_drift(moved, None) - sign * drift)
            return np.asarray(~(changes > tolerance).any(axis=0) & np.isfinite(changes).any(axis=0))

        pairs = {}
        for velocity in odd or np.flatnonzero(bounds[:, 0] * bounds[:, 1] < 0).tolist():
            reverses = keeps_drift(np.where(axes == velocity, -points, points if odd else others), -1)
            for position in np.flatnonzero(reverses & is_silent & (tolerance > 0)).tolist():
                if position in (velocity, *odd):
                    continue
                if odd or not keeps_drift(np.where(axes == position, others, points), 1)[velocity]:
                    pairs[position] = velocity
    return {position: velocity for position, velocity in pairs.items() if position not in pairs.values()}
