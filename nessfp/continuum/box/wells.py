"""Find the wells that a box leaves out, by following the drift from far around it."""

import numpy as np

from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ConvergenceError, ModelError
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.support.arrays import Floats

# Lengths are in half widths of the box, from its centre.
_FARTHEST = 100
_STRIDE = 0.15
_NUDGE = 1e-7
_WALKERS_PER_AXIS = 256
_MOST_STEPS = 70
_MOST_WELLS = 64


def wells_outside(dynamics: Dynamics, bounds: Floats, walls: Floats) -> tuple[Floats, Floats]:
    """The places (n, d) of the sinks of the drift beyond `bounds`, and the density's widths there.

    A spiral source counts too, since a limit cycle may surround it.
    """
    centre, unit = bounds.mean(axis=1), np.ptp(bounds, axis=1) / 2
    places, widths = [], []
    for point, jacobian in zip(*_fixed_points(dynamics, centre, unit, walls), strict=True):
        growth = np.linalg.eigvals(jacobian)
        is_spiral = (growth.real > 0).all() and growth.imag.any()
        force = (jacobian if is_spiral else -jacobian) * unit[:, None] / unit
        place = centre + unit * point
        try:
            linear = OrnsteinUhlenbeck(force, diffusion=dynamics.diffusion(place)).steady_state()
        except (ModelError, ConvergenceError):  # a saddle, or a place without noise
            continue
        places.append(place)
        widths.append(np.sqrt(linear.covariance.diagonal()))
    return np.reshape(places, (-1, len(unit))), np.reshape(widths, (-1, len(unit)))


def _fixed_points(dynamics: Dynamics, centre: Floats, unit: Floats, walls: Floats) -> tuple[Floats, Floats]:
    """Implicit steps of a bounded length follow even a stiff drift, and end as Newton's method."""
    dimension = len(unit)
    identity = np.eye(dimension)
    random = np.random.default_rng(0)
    points = random.normal(size=(_WALKERS_PER_AXIS * dimension, dimension))
    radii = _FARTHEST ** random.uniform(size=(len(points), 1))
    points *= radii / np.abs(points).max(axis=1, keepdims=True)
    rests, slopes = [np.empty((0, dimension))], [np.empty((0, dimension, dimension))]
    for _ in range(_MOST_STEPS):
        radii, places = np.abs(points).max(axis=1), centre + unit * points
        is_allowed = ((places > walls[:, 0]) & (places < walls[:, 1])).all(axis=1)
        points = points[is_allowed & (radii > 1) & (radii < 2 * _FARTHEST)]
        if not len(points):
            break
        probes = centre + unit * (points[:, None] + _NUDGE * np.vstack([np.zeros(dimension), identity]))
        stride = _STRIDE * np.abs(points).max(axis=1)
        with np.errstate(all="ignore"):
            drifts = (
                dynamics.unchecked_drift(probes.reshape(-1, dimension), None).reshape(probes.shape) / unit
            )
            jacobians = (drifts[:, 1:] - drifts[:, :1]).mT / _NUDGE
            damping = np.abs(drifts[:, 0]).max(axis=1) / stride
            systems = damping[:, None, None] * identity - jacobians
            is_regular = np.isfinite(np.linalg.slogdet(systems)[1])
            steps = np.full(points.shape, np.nan)
            steps[is_regular] = np.linalg.solve(systems[is_regular], drifts[is_regular, 0, :, None])[..., 0]
            lengths = np.abs(steps).max(axis=1) / stride
            is_at_rest = (lengths < 1e-9) & (damping < 1e-6 * np.abs(jacobians).max(axis=(1, 2)))
            rests.append(points[is_at_rest])
            slopes.append(jacobians[is_at_rest])
            points = (points + steps / np.maximum(lengths, 1)[:, None])[~is_at_rest]
    found = np.concatenate(rests)
    distinct = np.unique(found.round(4) + 0.0, axis=0, return_index=True)[1][:_MOST_WELLS]
    return found[distinct], np.concatenate(slopes)[distinct]
