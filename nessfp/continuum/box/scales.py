"""A first box for a confining drift, found without any length scale of our own."""

from collections.abc import Callable

import numpy as np

from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats

_RADII = 10.0 ** np.arange(-40, 40, 1 / 16)
_OUTWARD_STEPS = 2.0 ** np.arange(0.125, 24, 0.125)
_MARGIN = 2.0


class Ray:
    """Drift and noise along one half-axis from the origin."""

    def __init__(self, dynamics: Dynamics, axis: int, sign: int) -> None:
        self.dynamics, self.axis = dynamics, axis
        self.direction = sign * np.eye(len(dynamics.variables))[axis]

    def _work_and_noise(self, radii: Floats) -> tuple[Floats, Floats]:
        """−b · x and D along the ray. They are NaN where the model is not defined."""
        points = radii[:, None] * self.direction
        with np.errstate(all="ignore"):
            work = -self.dynamics.unchecked_drift(points, None)[:, self.axis] * points[:, self.axis]
            noise = self.dynamics.unchecked_diffusion(points)[:, self.axis, self.axis]
            is_valid = ~np.isnan(work) & np.isfinite(noise) & (noise >= 0)
            return np.where(is_valid, work, np.nan), np.where(is_valid, noise, np.nan)

    def end(self) -> float:
        """The radius at which the model ends, as it does for concentrations and fractions; else inf."""
        work, noise = self._work_and_noise(_RADII[[0, 160]])
        is_cut_off = noise[0] < 1e-5 * noise[1] and not self.confines(_RADII).any()
        if np.isnan(work).all() or is_cut_off:
            return 0.0
        return _first_radius(lambda radii: np.isnan(self._work_and_noise(radii)[0])) or np.inf

    def confines(self, radii: Floats) -> Flags:
        work, noise = self._work_and_noise(radii)
        return (noise > 0) & (work > noise)

    def matters(self, radii: Floats) -> Flags:
        work, noise = self._work_and_noise(radii)
        return (noise > 0) & (np.abs(work) > noise)

    def reach(self) -> float:
        """The radius beyond which the drift outweighs the noise and points inward, or 0."""
        inner = _first_radius(self.confines)
        if not inner:
            return 0.0
        radii = inner * _OUTWARD_STEPS
        work, noise = self._work_and_noise(radii)
        weak = np.flatnonzero(work <= noise)
        if np.count_nonzero(np.diff(work[-64:] > 0)) > 8:  # it oscillates without end, as on a ring
            raise no_confinement()
        if not len(weak) or not self.confines(radii[weak[-1] :]).any() or weak[-1] > len(radii) - 32:
            return inner
        return float(radii[weak[-1] + 1])


def _first_radius(holds: Callable[[Floats], Flags]) -> float:
    """The least radius at which `holds` turns true, to full precision, so that it scales with the units."""
    flags = holds(_RADII)
    turns = np.flatnonzero(flags[1:] & ~flags[:-1])
    if not len(turns):
        return 0.0
    low, high = _RADII[turns[0] : turns[0] + 2]
    for _ in range(10):
        radii = np.linspace(low, high, 33)
        turn = 1 + int(np.append(holds(radii[1:-1]), True).argmax())
        low, high = radii[turn - 1], radii[turn]
    return float(high)


def _rays(dynamics: Dynamics) -> list[list[Ray]]:
    return [[Ray(dynamics, axis, sign) for sign in (-1, 1)] for axis in range(len(dynamics.variables))]


def own_walls(dynamics: Dynamics) -> Floats:
    """The bounds (d, 2) beyond which the model is undefined or cannot go. Most are infinite."""
    ends = np.array([[ray.end() for ray in pair] for pair in _rays(dynamics)])
    # An axis that ends at once on both sides only shows that the origin is a bad place to look from.
    ends[~ends.any(axis=1)] = np.inf
    return ends * (1 - 1e-14) * (-1, 1) + 0.0


def first_box(dynamics: Dynamics, walls: Floats) -> Floats:
    """Bounds (d, 2) that hold the wells along the axes."""
    rays = _rays(dynamics)
    reach = np.array([[ray.reach() for ray in pair] for pair in rays])
    if not reach.any():
        reach = np.array([[_first_radius(ray.matters) for ray in pair] for pair in rays])
    is_bounded = np.isfinite(walls[:, :1] - walls[:, 1:])
    reach = np.where(walls == 0, 0, np.where((reach == 0) & is_bounded, np.abs(walls), reach))
    if not reach.any():
        raise no_confinement()
    scales = _spread_scales(dynamics, reach.max(axis=1), np.where(walls[:, 1] == 0, -1, 1))
    reach = np.where(reach > 0, np.maximum(reach, 0.1 * scales[:, None]), scales[:, None])
    return np.clip(_MARGIN * reach * (-1, 1), walls[:, :1], walls[:, 1:])


def _spread_scales(dynamics: Dynamics, scales: Floats, sides: np.ndarray) -> Floats:
    """An axis without a scale of its own gets the distance that it covers while the others relax."""
    for _ in scales:
        if scales.all():
            break
        probes = np.diag(scales * sides)[scales > 0]
        with np.errstate(all="ignore"):
            speeds = np.nanmax(np.abs(dynamics.unchecked_drift(probes, None)), axis=0, initial=0)
            noise = np.nanmax(np.diagonal(dynamics.unchecked_diffusion(probes), 0, 1, 2), axis=0, initial=0)
            known = scales > 0
            time = 1 / (noise[known] / scales[known] ** 2 + speeds[known] / scales[known]).max()
            scales = np.where(known, scales, np.maximum(speeds * time, np.sqrt(noise * time)))
    if not (np.isfinite(scales).all() and scales.all()):
        raise no_confinement()
    return scales


def no_confinement() -> ModelError:
    return ModelError(
        "no box can be chosen, since the drift does not seem to confine every variable, or its currents "
        "are too fast for coarse cells; give a grid, whose walls reflect or whose axes are periodic"
    )
