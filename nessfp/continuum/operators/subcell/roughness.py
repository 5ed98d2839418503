"""Where drift and noise are not smooth, and their values along lines through those places."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.cuts import INSIDE, crossings
from nessfp.continuum.domains.interpolation import wrapped
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.noise import solve_diffusion
from nessfp.continuum.operators.subcell.lines import Pieces, Steps, gauss_fractions, integrate
from nessfp.formulas.breaks import Breaks, FilteredBreaks, SampledBreaks, formula_breaks
from nessfp.support.arrays import Flags, Floats, Integers

# Across a jump of the noise, P D^power is continuous.
_NOISE_POWERS = {"ito": 1.0, "stratonovich": 0.5, "isothermal": 0.0}
_PLAIN_STEPS, _GRADED_STEPS = 2, 32
_NEAREST_TO_WALL, _NEAREST_TO_POLE = 1e-8, 1e-7  # in cells; a pole's own place is less certain
_PROBES = np.array([[-1e-6, 1e-6], [-1e-3, 1e-3]])[..., None, None]  # near and far, on both sides, in cells
_NODES_PER_PASS = 30_000


class Roughness:
    """The breaks of a model on a domain.

    Attributes
    ----------
    is_cut : ndarray, (cells,)
        The cells of a grid that hold or touch a break.
    cut_axes : list of int
        The axes along which breaks are crossed.
    walls : ndarray, (d, 2)
        The walls at which the noise vanishes or the drift diverges.
    graded_axes : list of int
        The axes that meet such a wall or a pole. A power law reaches far, so all cells count along them.
    """

    def __init__(self, dynamics: Dynamics, domain: Domain, samples: Floats) -> None:
        self.dynamics, self.domain, self.widths = dynamics, domain, domain._widths
        self.noise_power = _NOISE_POWERS[dynamics.convention] * (dynamics.constant_diffusion is None)
        some = samples[:: max(1, len(samples) // 500)]
        rows, columns = np.nonzero(dynamics.unchecked_noise(some).any(axis=0))
        self.is_diagonal = bool(np.all(rows == columns))
        self.is_silent = ~np.einsum("nii->ni", dynamics.unchecked_diffusion(some)).any(axis=0)
        breaks = self._breaks()
        self.breaks = None if breaks is None else FilteredBreaks(breaks, self._is_one_way)
        self.is_cut = np.zeros(domain.size, dtype=bool)
        self.walls = np.zeros((domain.dimension, 2), dtype=bool)
        self.cut_axes: list[int] = []
        self.pole_axes: list[int] = []
        self.places: list[Floats] = [samples[:0]] * domain.dimension
        if isinstance(domain, Grid):
            with np.errstate(all="ignore"):
                self._search(domain)
        self.graded_axes = sorted({*self.pole_axes, *np.flatnonzero(self.walls.any(axis=1)).tolist()})

    @property
    def is_smooth(self) -> bool:
        if isinstance(self.domain, Grid):
            return not (self.cut_axes or self.graded_axes)
        return self.breaks is None

    def _breaks(self) -> Breaks | None:
        drift, noise = self.dynamics.drift_trees, self.dynamics.noise_trees
        if drift is None or noise is None:
            return SampledBreaks(self._sampled)
        diagonal = [row[axis] for axis, row in enumerate(noise) if axis < len(row)]
        trees = [*drift, *(entry for row in noise for entry in row)]
        return formula_breaks(trees, self.dynamics.scope, partial(wrapped, self.domain), diagonal)

    def _sampled(self, points: Floats) -> Floats:
        """The drift, and logarithms that turn the zeros of the noise into poles."""
        points = wrapped(self.domain, points)
        drift = self.dynamics.unchecked_drift(points, None)
        if self.dynamics.constant_diffusion is not None:
            return drift
        variances = np.einsum("nii->ni", self.dynamics.unchecked_diffusion(points))
        return np.hstack([drift, 1000 + np.log(np.maximum(variances, 1e-300))])

    def _search(self, grid: Grid) -> None:
        if self.breaks is not None:
            counts, self.places = crossings(grid, self.breaks)
            self.is_cut = np.count_nonzero(counts, axis=1) > 0
        is_active = np.ones(grid.shape, dtype=bool) if grid.mask is None else grid.mask
        for axis, step in enumerate(np.diag(grid.spacing)):
            places = self.places[axis]
            if len(places) and self._is_pole(places, step, axis).any():
                self.pole_axes.append(axis)
            ends = [np.moveaxis(grid.points, axis, 0)[end] for end in (0, -1)]
            is_seam = grid.periodic[axis] and self._jumps_at_seam(ends[0] - step / 2, step)
            if is_seam:
                np.moveaxis(self.is_cut.reshape(grid.shape), axis, 0)[[0, -1]] = True
                self.is_cut &= is_active.ravel()
            if is_seam or len(places):
                self.cut_axes.append(axis)
            if not (grid.periodic[axis] or self.is_silent[axis]):
                for side, sign in enumerate((1, -1)):
                    centres = ends[side][is_active.take(-side, axis)]
                    self.walls[axis, side] = len(centres) and self._is_singular_wall(
                        centres, sign * step, axis
                    )

    def _jumps_at_seam(self, seam: Floats, step: Floats) -> bool:
        seam = seam.reshape(-1, len(step))
        before, after, beyond = (self._sampled(seam + shift * step) for shift in (-INSIDE, INSIDE, 0.5))
        return bool(np.any(np.abs(after - before) > 1e-6 * (np.abs(beyond - after) + np.abs(after))))

    def _is_singular_wall(self, centres: Floats, inward: Floats, axis: int) -> bool:
        """Whether the noise vanishes or the drift diverges on the wall, or just beyond it.

        Unlike a jump near the wall, a power law changes over every short stretch, and most over the first.
        """
        places = centres + (INSIDE - 0.5 + np.arange(4) / 64)[:, None, None] * inward
        values = self.values(places, np.broadcast_to(inward, places.shape), axis)
        slopes, noise = np.abs(np.diff(values, axis=1))
        diverges = (slopes[0] > 1.5 * slopes[1]) & (slopes[1] > 1.2 * slopes[2]) & (slopes[2] > 1e-3)
        return bool(
            np.any(diverges | ((noise[0] > 1 / 64) & (noise[2] > 1e-3) & (noise[0] > 1.01 * noise[1])))
        )

    def _is_one_way(self, places: Floats, spans: Floats) -> Flags:
        """Whether the drift carries paths through a pole. Plain upwind rates suit such a one."""
        spans = spans / np.abs(spans / self.widths).max(axis=1, keepdims=True)
        points = wrapped(self.domain, (places + _PROBES * spans).reshape(-1, places.shape[1]))
        directions = np.tile(spans / self.widths**2, (_PROBES.size, 1))
        with np.errstate(all="ignore"):
            speeds = np.vecdot(self.dynamics.unchecked_drift(points, None), directions)
            slopes = speeds / noise_along(self.dynamics.unchecked_diffusion(points), directions)
            near, far = slopes.reshape(2, 2, -1)
            return np.asarray((near[0] * near[1] > 0) & (np.abs(near) > 500 * np.abs(far)).all(axis=0))

    def _is_pole(self, places: Floats, spans: Floats, axis: int | None) -> Flags:
        points = places + _PROBES * spans
        slopes, log_noise = self.values(points, np.broadcast_to(spans, points.shape), axis)
        diverges = np.abs(slopes[0]) > 3 * np.abs(slopes[1]) + 1e-3
        return (diverges | (np.abs(log_noise[0] - log_noise[1]) > 0.5)).any(axis=0)

    def values(self, points: Floats, spans: Floats, axis: int | None) -> tuple[Floats, Floats]:
        """A slope of ψ per span and the logarithm of the noise along it, at points (..., d).

        Along an axis of diagonal noise, the slope leaves out the part −`noise_power` × d ln D, which is known
        at any point and across jumps. Elsewhere it is the whole slope between the jumps.
        """
        rows = wrapped(self.domain, points.reshape(-1, points.shape[-1]))
        spans = spans.reshape(rows.shape)
        constant = self.dynamics.constant_diffusion
        tensors = self.dynamics.unchecked_diffusion(rows) if constant is None else constant[None]
        if axis is not None and self.is_silent[axis]:
            slopes, noise = np.zeros(len(rows)), np.ones(len(rows))
        elif axis is not None and self.is_diagonal:
            noise = np.broadcast_to(tensors[:, axis, axis], len(rows))
            slopes = self.dynamics.unchecked_drift(rows, None)[:, axis] * spans[:, axis] / noise
        else:
            drift = self.dynamics.unchecked_drift(rows, "flux", _NEAREST_TO_POLE * self.widths)
            slopes = np.vecdot(solve_diffusion(tensors, drift)[0], spans)
            noise = noise_along(tensors, spans / self.widths**2)
        return slopes.reshape(points.shape[:-1]), np.log(noise).reshape(points.shape[:-1])

    def noise_level(self, points: Floats, spans: Floats, axis: int | None) -> Floats:
        """The part of ψ that follows from the noise at these points alone."""
        if not self.noise_power:
            return np.zeros(len(points))
        return -self.noise_power * self.values(points, np.broadcast_to(spans, points.shape), axis)[1]

    def steps(
        self, starts: Floats, spans: Floats, knots: Floats, axis: int | None
    ) -> Iterator[tuple[Integers, Steps]]:
        """In batches, the lines `starts` + t `spans` between the first and last of their `knots` (n, k)."""
        origins = self.noise_level(starts, spans, axis)[:, None, None, None]
        for rows, pieces, slopes, log_noise in self._samples(starts, spans, knots, axis):
            yield rows, integrate(pieces, slopes, -self.noise_power * log_noise - origins[rows], log_noise)

    def rise(self, starts: Floats, ends: Floats, axis: int) -> Floats:
        """How much ψ rises between points that differ only along `axis`, or −inf if paths cannot pass."""
        spans = ends - starts
        is_still = spans[:, axis] == 0
        spans[is_still, axis] = INSIDE * self.widths[axis]
        total = self.noise_level(ends, spans, axis) - self.noise_level(starts, spans, axis)
        for rows, _, slopes, _ in self._samples(starts, spans, np.array([0.0, 1.0]), axis):
            total[rows] += slopes.reshape(len(rows), -1).sum(axis=1) / 2
        for rows, steps in self.steps(starts, spans, np.array([0.0, 1.0]), axis) if self.pole_axes else ():
            total[rows[steps.closes.any(axis=1)]] = -np.inf
        return np.where(is_still, 0, total)

    def _samples(
        self, starts: Floats, spans: Floats, knots: Floats, axis: int | None
    ) -> Iterator[tuple[Integers, Pieces, Floats, Floats]]:
        """At the Gauss nodes of each step, the slope per step of ψ less its `noise_level`, and ln D."""
        spans = np.broadcast_to(spans, starts.shape)
        whole = self._pieces(starts, spans, np.broadcast_to(knots, (len(starts), knots.shape[-1])), axis)
        distances = np.minimum(np.abs(whole.lows - whole.anchors), np.abs(whole.highs - whole.anchors))
        is_near = (distances < 0.25).any(axis=1)
        for count, is_chosen in ((_PLAIN_STEPS, ~is_near), (_GRADED_STEPS, is_near)):
            lines, batch = np.flatnonzero(is_chosen), _NODES_PER_PASS // (2 * count * whole.lows.shape[1])
            for first in range(0, len(lines), batch):
                rows = lines[first : first + batch]
                pieces = Pieces._make(each[rows] for each in whole)
                ticks, speeds = pieces.ticks(gauss_fractions(count))
                directions = np.broadcast_to(spans[rows, None, None, None], ticks.shape + spans.shape[1:])
                points = starts[rows, None, None, None] + ticks[..., None] * directions
                slopes, log_noise = self.values(points, directions, axis)
                slopes = slopes * speeds / count
                if self.noise_power and not (axis is not None and self.is_diagonal):
                    slopes += self.noise_power * np.diff(log_noise) * 3**0.5
                yield rows, pieces, np.where(speeds > 0, slopes, 0), log_noise

    def _pieces(self, starts: Floats, spans: Floats, knots: Floats, axis: int | None) -> Pieces:
        first, length = knots[:, :1], knots[:, -1:] - knots[:, :1]
        found = np.empty((len(starts), 0))
        if self.breaks is not None and (axis is None or axis in self.cut_axes):
            # Reach past the ends, for a pole on the outer face, but not past a wall.
            low, high = (self._inside(starts + end * spans) for end in (first - 1e-3, first + length + 1e-3))
            places = low[:, None] + self.breaks.along(low, high - low)[..., None] * (high - low)[:, None]
            found = np.vecdot(places - starts[:, None], spans[:, None]) / np.vecdot(spans, spans)[:, None]
        anchors, margins, is_wall = [np.full((len(starts), 1), np.nan)], [np.zeros(len(starts))], [False]
        if self.pole_axes and found.size:
            rows, columns = np.nonzero(~np.isnan(found))
            is_pole = self._is_pole(
                starts[rows] + found[rows, columns, None] * spans[rows], spans[rows], axis
            )
            anchors.append(np.full(found.shape, np.nan))
            anchors[-1][rows[is_pole], columns[is_pole]] = found[rows[is_pole], columns[is_pole]]
            margins += [np.full(len(starts), _NEAREST_TO_POLE)] * found.shape[1]
            is_wall += [False] * found.shape[1]
        for bound in () if axis is None else self.domain.bounds[axis, self.walls[axis]]:
            anchors.append(((bound - starts[:, axis]) / spans[:, axis])[:, None])
            margins.append(np.maximum(_NEAREST_TO_WALL, 1e-9 * np.abs(bound / spans[:, axis])))
            is_wall.append(True)
        # A break that all but lies on a knot is moved there, lest a sliver be read on its wrong side.
        nearest = np.take_along_axis(knots, np.abs(found[..., None] - knots[:, None]).argmin(axis=-1), axis=1)
        found = np.where(np.abs(found - nearest) < 10 * INSIDE, nearest, found)
        cuts = np.sort(np.hstack([knots, np.clip(np.nan_to_num(found), first, first + length)]), axis=1)
        middles, candidates = (cuts[:, 1:] + cuts[:, :-1]) / 2, np.hstack(anchors)
        choice = np.nan_to_num(np.abs(middles[..., None] - candidates[:, None]), nan=np.inf).argmin(axis=-1)
        return Pieces(
            cuts[:, :-1],
            cuts[:, 1:],
            np.take_along_axis(candidates, choice, axis=1),
            np.take_along_axis(np.stack(margins, axis=1), choice, axis=1),
            np.array(is_wall)[choice],
        )

    def _inside(self, points: Floats) -> Floats:
        low, high = (self.domain.bounds + INSIDE * np.outer(self.widths, (1, -1))).T
        is_free = self.domain.periodic if isinstance(self.domain, Grid) else True
        return np.where(is_free, points, np.clip(points, low, high))


def noise_along(tensors: Floats, directions: Floats) -> Floats:
    """u · D u for the unit vectors u along `directions`."""
    return np.einsum("...j,...jk,...k->...", directions, tensors, directions) / np.vecdot(
        directions, directions
    )
