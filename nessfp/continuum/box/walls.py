"""A model's own walls: where its drift or noise end, and the singular planes that paths cannot cross."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nessfp.continuum.box.extent import Extent
from nessfp.continuum.dynamics import Dynamics
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats

_RADII = 10.0 ** np.arange(-20, 20.01, 1 / 24)
_PLACES = np.concatenate([-_RADII[::-1], _RADII])
# Where the other variables stand while one is scanned. A wall must show on all these lines.
_STANDS = np.array([1.3e-15, 0.37e-6, 0.23, -0.61, 2.9e6])
_ZOOM = np.linspace(0, 1, 65)
_MOST_PEAKS = 6


class Walls(NamedTuple):
    """`bounds` (d, 2) is infinite where an axis has no end, and (0, period) where it is `periodic`."""

    bounds: Floats
    periodic: Flags
    notes: tuple[str, ...] = ()


def model_walls(dynamics: Dynamics, extent: Extent | None = None) -> Walls:
    """The box within which paths stay, from the model's limits and its coefficients. It solves nothing.

    Of several parts that no path joins it takes one that keeps its paths, a positive one if it can.
    """
    extent, dimension = extent or Extent(), len(dynamics.variables)
    stated, periodic = extent.bounds(dimension), extent.periodic(dimension)
    if dynamics.drift_degree is not None and dynamics.constant_diffusion is not None:
        return Walls(stated, periodic)
    bounds, notes = stated.copy(), []
    for axis in np.flatnonzero(~periodic).tolist():
        scan, name = _Scan(dynamics, axis, stated), dynamics.variables[axis]
        parts = scan.parts()
        if not parts:
            raise ModelError(
                f"the drift or the noise is undefined for every {name} that was tried in "
                f"({stated[axis, 0]:g}, {stated[axis, 1]:g}); check the formulas and limits=, or give a grid"
            )
        parts = [part for part in parts if not scan.leaks(*part)] or parts
        bounds[axis] = low, high = next((part for part in parts if part[1] > 0), parts[-1])
        if len(parts) > 1:
            notes.append(
                f"no path leaves {low:g} < {name} < {high:g}, so only that part is taken; "
                "limits= chooses another"
            )
    return Walls(bounds, periodic, tuple(notes))


def axis_noise(dynamics: Dynamics, points: Floats) -> Floats:
    """The diagonal (n, d) of D, which may be negative or NaN."""
    return np.diagonal(dynamics.unchecked_diffusion(points), axis1=1, axis2=2)


def is_defined(dynamics: Dynamics, points: Floats) -> Flags:
    """Whether the drift is finite and the noise a covariance, at each of the points (n, d)."""
    is_valid: Flags = np.all(np.isfinite(dynamics.unchecked_drift(points, None)), axis=1)
    if dynamics.constant_diffusion is not None:
        return is_valid
    with np.errstate(all="ignore"):
        diffusion = dynamics.unchecked_diffusion(points)
        spreads = np.sqrt(np.diagonal(diffusion, axis1=1, axis2=2))
        is_bounded = np.abs(diffusion) <= (1 + 1e-12) * spreads[:, :, None] * spreads[:, None]
    return is_valid & np.all(np.isfinite(spreads), axis=1) & np.all(is_bounded, axis=(1, 2))


class _Scan:
    """Drift and noise on a few lines along one axis."""

    def __init__(self, dynamics: Dynamics, axis: int, stated: Floats) -> None:
        self.dynamics, self.axis, self.ends = dynamics, axis, stated[axis]
        stands = _STANDS[: 1 if len(stated) == 1 else None, None] * np.ones(len(stated))
        for other, (low, high) in enumerate(stated):
            share = np.abs(stands[:, other])
            if np.isfinite(high - low):
                stands[:, other] = low + (high - low) * share / (1 + share)
            elif np.isfinite(low) or np.isfinite(high):
                stands[:, other] = low + share if np.isfinite(low) else high - share
        self.stands = stands

    def values(self, places: Floats) -> tuple[Floats, Floats]:
        """The drift and the diagonal of D, each of shape (lines, places, d)."""
        points = np.repeat(self.stands[:, None], len(places), axis=1)
        points[..., self.axis] = places
        rows = points.reshape(-1, points.shape[-1])
        variances = axis_noise(self.dynamics, rows)
        drift = self.dynamics.unchecked_drift(rows, None)
        return drift.reshape(points.shape), variances.reshape(points.shape)

    def survey(self, places: Floats) -> tuple[Flags, Floats]:
        """Where the model is defined, and columns that diverge at a pole or where this axis's noise ends."""
        drift, variances = self.values(places)
        is_valid = np.all(np.any(~np.isnan(drift), axis=0) & np.any(variances >= 0, axis=0), axis=1)
        with np.errstate(all="ignore"):
            stillness = 1 / np.abs(np.fmax.reduce(variances[..., self.axis]))
        return is_valid, np.column_stack([np.fmin.reduce(np.abs(drift)), stillness])

    def parts(self) -> list[tuple[float, float]]:
        """The intervals within the limits on which the model is defined and regular, from left to right."""
        places = _PLACES[(self.ends[0] < _PLACES) & (self.ends[1] > _PLACES)]
        if np.isfinite(np.ptp(self.ends)):
            places = np.union1d(places, np.linspace(self.ends[0], self.ends[1], 65)[1:-1])
        is_valid, sizes = self.survey(places)
        # Round-off makes 0/0 of a formula such as x/(1 - exp(-x)) near zero.
        is_tiny = np.abs(places) < 1e-14
        if is_valid[np.convolve(is_tiny, [1, 1, 1], "same").astype(bool) & ~is_tiny].sum() == 2:
            is_valid |= is_tiny
        turns = np.flatnonzero(np.diff(is_valid, prepend=False, append=False)).reshape(-1, 2)
        cuts = sorted(self._singular_places(places, np.where(is_valid[:, None], sizes, np.nan)))
        parts: list[tuple[float, float]] = []
        for first, stop in turns[np.argsort(np.abs(places[turns[:, 0]]))[:_MOST_PEAKS]]:
            low = self._edge(places[first], places[first - 1]) if first else self.ends[0]
            high = self._edge(places[stop - 1], places[stop]) if stop < len(places) else self.ends[1]
            parts += pairwise([low, *(cut for cut in cuts if low < cut < high), high])
        return sorted(parts)

    def leaks(self, low: float, high: float) -> bool:
        """Whether the drift carries paths out through an end at which the noise vanishes."""
        for end, inward in ((low, 1), (high, -1)):
            if np.isfinite(end) and end not in self.ends:
                drift = self.values(end + inward * abs(end) * np.array([0, 1e-9]))[0][..., self.axis]
                if np.all(np.isfinite(drift) & (inward * drift < 0)):
                    return True
        return False

    def _edge(self, inside: float, outside: float) -> float:
        """The last number at which the model is defined."""
        if inside * outside < 0:
            return 0.0
        for _ in range(9):
            places = inside + (outside - inside) * _ZOOM
            turn = 1 + int(np.append(self.survey(places[1:-1])[0], False).argmin())
            inside, outside = places[turn - 1], places[turn]
        return float(inside)

    def _singular_places(self, places: Floats, sizes: Floats) -> set[float]:
        found = {0.0} if self._diverges(0.0, _RADII[:480:48]) else set()
        is_peak = (sizes[1:-1] > 1.02 * np.minimum(sizes[:-2], sizes[2:])) & (
            (sizes[1:-1] >= np.maximum(sizes[:-2], sizes[2:])) & np.isfinite(sizes[:-2] + sizes[2:])
        )
        peaks, columns = np.nonzero(is_peak & (places[:-2] * places[2:] > 0)[:, None])
        for index in np.argsort(np.abs(places[peaks + 1]))[:_MOST_PEAKS]:
            low, high = places[peaks[index]], places[peaks[index] + 2]
            for zoom in range(11):
                zoomed = np.linspace(low, high, len(_ZOOM))
                heights = np.nan_to_num(self.survey(zoomed)[1][:, columns[index]], posinf=np.inf)
                top = int(heights.argmax())
                if zoom < 6 and heights[top] < 1.5 * heights.min():  # a smooth maximum
                    break
                low, high = zoomed[max(top - 1, 0)], zoomed[min(top + 1, len(zoomed) - 1)]
            else:
                place = float(zoomed[top])
                if self._diverges(place, abs(place) * np.array([1e-7, 1e-5, 1e-3])):
                    found.add(place)
        return found

    def _diverges(self, place: float, offsets: Floats) -> bool:
        """Whether something grows at least as 1/distance on a line, and levels off on none."""
        for side in (1, -1):
            drift, variances = self.values(place + side * offsets)
            with np.errstate(all="ignore"):
                columns = np.abs(np.dstack([drift, 1 / variances[..., self.axis]]))
            for lines in np.moveaxis(columns, -1, 0):
                # The three nearest offsets that overflow and round-off leave intact.
                known = [line[np.isfinite(line) & (line > 0)][:3].tolist() for line in lines]
                trios = [each for each in known if len(each) == 3]
                if any(near > 90 * middle for near, middle, _ in trios) and not any(
                    abs(middle - far) > abs(near - middle) + 1e-13 * far for near, middle, far in trios
                ):
                    return True
        return False
