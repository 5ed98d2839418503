"""Where a model says that it lives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nessfp.continuum.domains import Domain
from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, positive_number, real_array
from nessfp.support.names import axis_of
from nessfp.support.types import Limits, Periods

_MISMATCH = 1e-5  # a period written to seven digits passes
_SAMPLES_PER_PERIOD = 37


@dataclass(frozen=True)
class Extent:
    """Periods and limits, by axis. What is left out is found automatically.

    A periodic axis runs from 0 to its period. A finite limit is a reflecting wall.
    """

    periods: tuple[tuple[int, float], ...] = ()
    limits: tuple[tuple[int, tuple[float, float]], ...] = ()

    def periodic(self, dimension: int) -> Flags:
        """A flag for each axis."""
        return np.isin(range(dimension), [axis for axis, _ in self.periods])

    def bounds(self, dimension: int) -> Floats:
        """The ends (d, 2) that were stated, and infinity for the rest."""
        bounds = np.tile([-np.inf, np.inf], (dimension, 1))
        for axis, ends in (*self.limits, *((axis, (0, period)) for axis, period in self.periods)):
            bounds[axis] = ends
        return bounds

    def check_domain(self, domain: Domain, variables: tuple[str, ...]) -> None:
        """Refuse a grid or mesh that contradicts the periods or the limits."""
        for axis, period in self.periods:
            turns = np.ptp(domain.bounds[axis]) / period
            if not domain.periodic[axis] or abs(turns - max(round(turns), 1)) > _MISMATCH:
                raise ModelError(
                    f"periods gives {variables[axis]} the period {period:g}, but the grid is {domain!r}; "
                    "make that axis periodic and a whole number of periods long, or leave the grid out"
                )
        for axis, (low, high) in self.limits:
            first, last = domain.bounds[axis]
            if domain.periodic[axis] or max(low - first, last - high) > 1e-9 * (last - first):
                fault = "is periodic along it" if domain.periodic[axis] else f"spans ({first:g}, {last:g})"
                raise ModelError(
                    f"limits keeps {variables[axis]} within ({low:g}, {high:g}), but the grid {fault}; "
                    "give a grid with walls within the limits, or leave it out"
                )


def checked_extent(periods: Periods | None, limits: Limits | None, dynamics: Dynamics) -> Extent:
    """The extent that a model's arguments `periods` and `limits` describe."""
    names = dynamics.variables
    lengths = {
        axis: positive_number(period, f"the period of {names[axis]}")
        for axis, period in _by_axis(periods, "periods", '{"x": 6.283185307}', names).items()
    }
    ends = {
        axis: _checked_ends(pair, names[axis])
        for axis, pair in _by_axis(limits, "limits", '{"x": (0, np.inf)}', names).items()
    }
    for axis, period in lengths.items():
        if axis in ends:
            raise ModelError(f"{names[axis]} has both a period and limits; a ring has no ends, so keep one")
        _check_period(dynamics, axis, period)
    return Extent(tuple(lengths.items()), tuple(ends.items()))


def _by_axis(given: object, role: str, example: str, names: tuple[str, ...]) -> dict[int, object]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{role} must map variables to values, as in {example}, but is {given!r:.60}")
    if not given:
        return {}
    if not names:
        raise ModelError(f"{role} needs to know the variables; give variables=")
    found = {axis_of(variable, names, f"variable in {role}:"): value for variable, value in given.items()}
    if len(found) < len(given):
        raise ModelError(f"{role} names one variable twice; keep one")
    return dict(sorted(found.items()))


def _checked_ends(pair: object, name: str) -> tuple[float, float]:
    if isinstance(pair, tuple | list) and len(pair) == 2:
        pair = [-math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]]
    ends = real_array(pair, f"limits of {name}", finite=False)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ModelError(
            f"limits of {name} are {ends.tolist()}; give a pair (low, high) with low below high, "
            "and inf for an end that is open"
        )
    return float(ends[0]), float(ends[1])


def _check_period(dynamics: Dynamics, axis: int, period: float) -> None:
    dimension = len(dynamics.variables)
    # The other variables' units are unknown, so the lines along the axis pass through many decades.
    sizes = np.array([1e-9, 1e-6, 1e-3, 1, -1, 1e3, 1e6])
    points = np.repeat(np.outer(sizes, 0.37 + np.arange(dimension) / 7)[:, None], _SAMPLES_PER_PERIOD, axis=1)
    points[..., axis] = period * (np.arange(_SAMPLES_PER_PERIOD) + 0.318) / _SAMPLES_PER_PERIOD
    rows = points.reshape(-1, dimension)
    fields = {
        "the drift": lambda places: dynamics.unchecked_drift(places, None),
        "the noise": dynamics.unchecked_diffusion,
    }
    for role, field in fields.items():
        here, there = (
            field(rows + shift * np.eye(dimension)[axis]).reshape(*points.shape[:2], -1)
            for shift in (0, period)
        )
        with np.errstate(all="ignore"):
            size = np.where(np.isfinite(here), np.abs(here), 0).max(axis=1, keepdims=True)
            differs = (np.abs(here - there) > 10 * _MISMATCH * size).any(axis=2).ravel()
        if differs.any():
            raise ModelError(
                f"{role} lacks the period {period:g} in {dynamics.variables[axis]}: it changes when that is "
                f"added at {dynamics.scope.place(rows[differs.argmax()])}; correct periods=, or give a "
                "periodic grid if it is to jump at the seam"
            )
