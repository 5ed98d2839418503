"""The mass of a rough cell for a unit density at its centre, and where in the cell it lies."""

import numpy as np

from nessfp.continuum.domains.cuts import Rule, cut_rule
from nessfp.continuum.operators.subcell.lines import log_sum, mean_position
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.continuum.operators.subcell.roughness import Roughness
from nessfp.support.arrays import Floats, Integers

_CELL = np.array([-0.5, 0.0, 0.5])
_AT_WALL = 1e-5  # in cells


def log_totals(owners: Integers, terms: Floats, count: int) -> Floats:
    """ln Σ exp(terms) for each of `count` owners."""
    peaks = np.full(count, -1e300)
    np.maximum.at(peaks, owners, terms)
    return peaks + np.log(np.bincount(owners, np.exp(terms - peaks[owners]), count))


class Cells:
    """The local equilibrium e^ψ within each cell.

    Attributes
    ----------
    graded_masses : ndarray, (cells, d)
        The logarithm of its mean along each graded axis.
    cut_masses : ndarray, (cells,)
        The logarithm of its mean over the cut axes, in the cells that are cut.
    is_trap : ndarray, (cells, d)
        Where it cannot be normalised along an axis.
    """

    def __init__(self, roughness: Roughness, points: Floats) -> None:
        self.roughness, self.points = roughness, points
        self.graded_masses, self.centroids, self.powers = np.zeros((3, *points.shape))
        self.is_trap = np.zeros(points.shape, dtype=bool)
        self.cut_masses = np.zeros(len(points))
        for axis in roughness.graded_axes:
            self._grade(axis)
        self.profile = self._cut()

    def _grade(self, axis: int) -> None:
        span = np.diag(self.roughness.widths)[axis]
        for rows, steps in self.roughness.steps(self.points, span, _CELL, axis):
            is_held = steps.own_side() & steps.mirrored(0).own_side()[:, ::-1]
            total = log_sum(steps.mass, is_held)
            shares = np.where(is_held, np.exp(steps.mass - total[:, None]), 0)
            positions = steps.middles + steps.lengths * mean_position(steps.tilts)
            self.graded_masses[rows, axis] = np.nan_to_num(total)
            self.centroids[rows, axis] = np.nan_to_num(np.vecdot(shares, positions))
            self.is_trap[rows, axis] = (steps.is_trap & is_held).any(axis=1)
            self.powers[rows, axis] = np.nan_to_num(np.where(steps.closes, steps.powers, 0).sum(axis=1))
        inner = np.moveaxis(self.powers[:, axis].reshape(self.roughness.domain.shape), axis, 0)[1:-1]
        inner[...] = 0
        for side in () if self.roughness.is_diagonal else np.flatnonzero(self.roughness.walls[axis]).tolist():
            self._take_normal_power(axis, side)

    def _take_normal_power(self, axis: int, side: int) -> None:
        """With cross terms, a drift along a wall adds a power to e^ψ that the density does not have.

        The density's own is the one that lets no flux through the wall.
        """
        domain, dynamics, widths = self.roughness.domain, self.roughness.dynamics, self.roughness.widths
        cells = np.arange(domain.size).reshape(domain.shape).take(-side, axis).ravel()
        inward, places = 1 - 2 * side, self.points[cells]
        offset = inward * _AT_WALL * widths[axis]
        places[:, axis] = domain.bounds[axis, side] + offset
        drift = dynamics.unchecked_drift(places, "flux", _AT_WALL / 10 * widths)[:, axis]
        powers = offset * drift / dynamics.unchecked_diffusion(places)[:, axis, axis]
        differs = (powers > -1) & (powers < 1e3) & (np.abs(powers - self.powers[cells, axis]) > 0.01)
        cells, powers = cells[differs], powers[differs]
        self.powers[cells, axis] = powers
        self.centroids[cells, axis] = inward * ((powers + 1) / (powers + 2) - 0.5)

    def bundle(self, centres: Floats, axis: int, probes: list[float]) -> Rule:
        """Parallel lines along `axis` that fill the cells across the other cut axes."""
        roughness = self.roughness
        across = [other for other in roughness.cut_axes if other != axis]
        shifts = np.outer(probes if axis in roughness.cut_axes else [0.0], np.diag(roughness.widths)[axis])
        nodes = 3 if len(across) < 2 else 2
        return cut_rule(roughness.breaks, centres, roughness.widths, across, shifts * (1 - 1e-8), nodes)

    def offset_rise(self, centres: Floats, points: Floats, axis: int) -> Floats:
        """How much ψ rises from the centres to the lines of a bundle."""
        total, reached = np.zeros(len(points)), centres
        for other in self.roughness.cut_axes:
            if other != axis:
                ends = np.where(np.arange(points.shape[1]) == other, points, reached)
                is_new = np.diff(np.hstack([reached, ends]), axis=0, prepend=np.nan).any(axis=1)
                total += self.roughness.rise(reached[is_new], ends[is_new], other)[is_new.cumsum() - 1]
                reached = ends
        return total

    def _cut(self) -> Profile:
        roughness, widths = self.roughness, self.roughness.widths
        cells, axis = np.flatnonzero(roughness.is_cut), next(iter(roughness.cut_axes), 0)
        columns: list[tuple[np.ndarray, ...]] = [(cells[:0], self.points[:0], *np.empty((4, 0)))]
        if len(cells):
            owners, starts, weights = self.bundle(self.points[cells], axis, [-0.5, 0.5])
            owners = cells[owners]
            levels = np.log(weights) + self.offset_rise(self.points[owners], starts, axis)
            for rows, steps in roughness.steps(starts, np.diag(widths)[axis], _CELL, axis):
                masses = steps.mass + levels[rows, None]
                is_held = steps.own_side() & steps.mirrored(0).own_side()[:, ::-1] & np.isfinite(masses)
                lines = rows[np.nonzero(is_held)[0]]
                middles = (starts[lines] - self.points[owners[lines]]) / widths
                middles[:, axis] = steps.middles[is_held]
                sizes = steps.lengths[is_held], weights[lines], steps.tilts[is_held], masses[is_held]
                columns.append((owners[lines], middles, *sizes))
        owners, middles, lengths, sections, tilts, masses = map(np.concatenate, zip(*columns, strict=True))
        cells = np.unique(owners)
        self.cut_masses[cells] = log_totals(owners, masses, len(self.points))[cells]
        shares = np.exp(masses - self.cut_masses[owners])
        centroids = self.centroids.copy()
        for other in roughness.cut_axes:
            positions = middles[:, other] + (other == axis) * lengths * mean_position(tilts)
            centroids[cells, other] = np.bincount(owners, shares * positions)[cells]
        for other in set(roughness.graded_axes) - set(roughness.cut_axes):
            middles[:, other] = centroids[owners, other]
        graded = tuple(roughness.graded_axes)
        return Profile(
            graded, centroids, self.powers, axis, owners, middles, lengths, sections, tilts, shares
        )

    @property
    def masses(self) -> Floats:
        """The logarithm of the mean over the whole of each cell."""
        is_counted = (
            np.isin(range(self.points.shape[1]), self.roughness.cut_axes) & self.roughness.is_cut[:, None]
        )
        return self.cut_masses + np.where(is_counted, 0, self.graded_masses).sum(axis=1)
