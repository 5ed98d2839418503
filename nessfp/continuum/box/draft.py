"""A box while it is being chosen."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nessfp.continuum.domains import Grid
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats
from nessfp.support.doubts import Doubt
from nessfp.support.types import Shape

OUTWARD = np.array([-1.0, 1.0])
HIGHEST_MOMENT = 4  # of those that a box must hold, if they exist
ESCAPE_CURE = "ask for the escape with absorbing=, or set walls with limits="


class NoSteadyState(ModelError):
    """The drift does not confine the paths, so that no box holds a steady state."""


class Leak(NamedTuple):
    """An end through which all paths leave at last, although a well holds them for long."""

    axis: int
    side: int
    cause: str
    fugitives: Floats | None = None  # far along the ways out, which need not follow the axis


@dataclass(frozen=True, eq=False)
class Draft:
    """Bounds (d, 2), and what is known of the density within them.

    Attributes
    ----------
    centre : (d,)
        A likely place.
    finest : (d,)
        The standard deviation of the narrowest well, along each axis.
    scales : (d,)
        Cells are even in asinh((x − centre) / scale), or in x where the scale is infinite.
    fences : (d, 2) or None
        Walls that keep the box from places where the model is undefined. Most are infinite.
    """

    bounds: Floats
    centre: Floats
    finest: Floats
    scales: Floats
    fences: Floats | None = None
    leaks: tuple[Leak, ...] = ()
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def plain(cls, bounds: Floats) -> "Draft":
        """Even cells, over a density of which nothing is known."""
        return cls(bounds, bounds.mean(axis=1), np.ptp(bounds, axis=1), np.full(len(bounds), np.inf))

    @property
    def widths(self) -> Floats:
        return self.bounds[:, 1] - self.bounds[:, 0]

    def evened(self, ends: Floats) -> Floats:
        """Places (d, n) in the coordinates in which cells are even, with the slope 1 at the centre."""
        return self._mapped(ends, np.arcsinh)

    def placed(self, evened: Floats) -> Floats:
        """The inverse of `evened`."""
        return self._mapped(evened, np.sinh)

    def _mapped(self, values: Floats, function: np.ufunc) -> Floats:
        result = np.array(values, dtype=float)
        for axis in np.flatnonzero(np.isfinite(self.scales)):
            centre, scale = self.centre[axis], self.scales[axis]
            result[axis] = centre + scale * function((values[axis] - centre) / scale)
        return result

    def holding(self, points: Floats) -> "Draft":
        """Wide enough for these points (n, d) too."""
        return replace(self, bounds=hull(np.vstack([self.bounds.T, points])))

    def walls(self, own: Floats) -> Floats:
        """The nearer of the model's own walls and the fences."""
        return own if self.fences is None else clipped(self.fences, own)

    def within(self, walls: Floats) -> "Draft":
        return replace(self, bounds=clipped(self.bounds, self.walls(walls)))

    def grid(self, shape: Shape, periodic: Flags) -> Grid:
        stretch = [
            (centre, scale) if np.isfinite(scale) else None
            for centre, scale in zip(self.centre.tolist(), self.scales.tolist(), strict=True)
        ]
        return Grid(self.bounds, shape, periodic.tolist(), stretch=stretch if any(stretch) else None)


def hull(points: Floats) -> Floats:
    """The least bounds (d, 2) that hold the points (n, d)."""
    return np.stack([points.min(axis=0), points.max(axis=0)], axis=1)


def clipped(bounds: Floats, walls: Floats) -> Floats:
    return np.clip(bounds, walls[:, :1], walls[:, 1:])


def escape(name: str, side: int) -> str:
    return f"the drift does not confine paths that go toward {name} = {'-+'[side]}inf"


def collapse(name: str, wall: float) -> str:
    return f"all paths end at {name} = {wall:g}, which holds them for good"


def no_steady_state(cause: str, cure: str = f"{ESCAPE_CURE} or a ring with periods=") -> NoSteadyState:
    return NoSteadyState(f"there is no steady state, so no box can be chosen: {cause}; {cure}")
