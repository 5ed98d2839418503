"""Tell which variables are positions with a velocity, which a wall reverses."""

import numpy as np

from nessfp.continuum.dynamics.equation import Dynamics
from nessfp.support.arrays import Floats

_SAMPLES = 96
_ROUND_OFF = 1e-9


def scattered_points(bounds: Floats) -> Floats:
    """The same points for any grid on this box, and none very near a wall."""
    shares = np.random.default_rng(0).uniform(0.01, 0.99, (_SAMPLES, len(bounds)))
    return bounds[:, 0] + shares * (bounds[:, 1] - bounds[:, 0])


def velocity_axes(dynamics: Dynamics, bounds: Floats, odd: tuple[int, ...]) -> dict[int, int]:
    """The axis of each position's velocity.

    A position has no noise, and its drift changes sign with the velocity. Without `odd`, that drift must
    depend on nothing else, and a force must act: a free velocity could as well be a self-propulsion.
    """
    points = scattered_points(bounds)
    with np.errstate(all="ignore"):
        drift = dynamics.unchecked_drift(points, None)
        tolerance = _ROUND_OFF * np.nan_to_num(np.abs(drift), posinf=0).max(axis=0)
        is_silent = ~(np.diagonal(dynamics.unchecked_diffusion(points), axis1=1, axis2=2) > 0).any(axis=0)
        pairs = {}
        for velocity in odd or np.flatnonzero(bounds[:, 0] * bounds[:, 1] < 0).tolist():
            is_velocity = np.arange(len(bounds)) == velocity
            others = points if odd else np.roll(points, 1, axis=0)
            mirrored = dynamics.unchecked_drift(np.where(is_velocity, -points, others), None)
            reverses = ~(np.abs(drift + mirrored) > tolerance).any(axis=0) & (tolerance > 0)
            reverses &= np.isfinite(mirrored).any(axis=0)
            if odd or not reverses[velocity]:
                positions = np.flatnonzero(reverses & is_silent & ~is_velocity).tolist()
                pairs.update({position: velocity for position in positions if position not in odd})
    return {position: velocity for position, velocity in pairs.items() if position not in pairs.values()}
