"""The density within the cells of a grid, from their masses and from the model's profile."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.cuts import gauss_rule
from nessfp.continuum.domains.interpolation import wrapped
from nessfp.continuum.domains.links import shifted, unit_offset
from nessfp.continuum.domains.stretch import magnification, to_even
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.support.arrays import Flags, Floats, Integers

STEEPEST_TILT = 8.0
_HIGHEST_POWER = 20.0


def wall_cells(grid: Grid, axis: int, side: int) -> Integers:
    return np.moveaxis(np.arange(grid.size).reshape(grid.shape), axis, 0)[-side].ravel()


def wall_powers(profile: Profile, cells: Integers, axis: int) -> Floats:
    return np.clip(profile.powers[cells, axis], 1e-9 - 1, _HIGHEST_POWER)


class Shape:
    """ln P as a parabola along each axis of each cell, and the cells' masses to the next order.

    The parabola comes from the neighbours, or from the centroid where the model has given one.
    """

    def __init__(self, grid: Grid, masses: Floats, profile: Profile) -> None:
        is_known: Flags = ((masses > 0) & ~profile.is_sharp).reshape(grid.shape)
        logs = np.log(np.where(is_known, masses.reshape(grid.shape), np.nan))
        self.masses = masses.copy()
        self.tilts, self.bends = np.zeros((2, grid.size, grid.dimension))
        for axis in range(grid.dimension):
            step = unit_offset(axis, grid.dimension)
            back = tuple(-length for length in step)
            ahead = shifted(grid, logs, step, np.nan) - logs  # type: ignore[arg-type]
            behind = shifted(grid, ahead, back, np.nan)  # type: ignore[arg-type]
            self.bends[:, axis] = np.nan_to_num(ahead - behind).ravel()
            if axis in profile.graded_axes:
                self.tilts[:, axis] = _tilts(grid, profile, axis)
                # The second cell from a singular wall bends as the power law does.
                powers = np.moveaxis(profile.powers[:, axis].reshape(grid.shape), axis, 0)[[0, -1]]
                np.moveaxis(self.bends[:, axis].reshape(grid.shape), axis, 0)[[1, -2]] -= powers / 1.5**2
                continue
            self.tilts[:, axis] = np.nan_to_num((np.fmin(ahead, behind) + np.fmax(ahead, behind)) / 2).ravel()
            # A centre's density is not its cell's mean. The difference moves between neighbours.
            for rise, other in ((ahead, behind), (-behind, -ahead)):
                rise = np.where(np.isnan(rise), np.clip(other, -2, 2), rise)
                self.masses += np.nan_to_num(np.exp(logs + rise / 2) * rise / 24).ravel()
        self.masses *= masses.sum() / self.masses.sum()
        self.tilts[profile.owners] = 0
        np.clip(self.tilts, -STEEPEST_TILT, STEEPEST_TILT, out=self.tilts)
        np.clip(self.bends, -STEEPEST_TILT, STEEPEST_TILT, out=self.bends)

    def density(self, cells: Integers, offsets: Floats) -> Floats:
        return np.exp(np.vecdot(self.tilts[cells] + self.bends[cells] * offsets / 2, offsets))


def _tilts(grid: Grid, profile: Profile, axis: int) -> Floats:
    """The exponential that puts each cell's centroid in its place, on top of the power law at a wall."""
    centroids = profile.centroids[:, axis]
    tilts = 4 * centroids * (3 - 4 * centroids**2) / (1 - 4 * centroids**2 + 1e-12)
    for side, sign in enumerate((1, -1)):
        cells = wall_cells(grid, axis, side)
        cells = cells[profile.powers[cells, axis] != 0]
        exponents = wall_powers(profile, cells, axis) + 1
        mean, variance = exponents / (exponents + 1), exponents / (exponents + 1) ** 2 / (exponents + 2)
        tilts[cells] = (centroids[cells] - sign * (mean - 0.5)) / variance
    return tilts


def sharp_density(grid: Grid, density: Floats, profile: Profile, points: Floats) -> Floats:
    """P at those points (n, d) that have a sharp cell among their nearest, and NaN at the others."""
    points, is_sharp = wrapped(grid, points), profile.is_sharp
    cells, is_inside = grid._locate(points)
    is_near = is_inside & np.any([is_sharp[corners] for corners, _ in grid._shares(points)], axis=0)
    result, points, cells = np.full(len(points), np.nan), points[is_near], cells[is_near]
    offsets = grid._positions(points) - np.stack(np.unravel_index(cells, grid.shape), axis=1) - 0.5
    masses = (density * grid.cell_volume).ravel()
    with np.errstate(all="ignore"):
        shape = Shape(grid._even, masses, profile)
        ratios = shape.density(cells, offsets)
        for axis in profile.graded_axes:
            # In u = distance^(power + 1) from the nearer wall, a power law is even.
            exponents, (nodes, weights) = wall_powers(profile, cells, axis)[:, None] + 1, gauss_rule(24)
            signs = np.where(grid._positions(points)[:, [axis]] < grid.shape[axis] / 2, 1, -1)
            ticks = signs * (nodes ** (1 / exponents) - 0.5)
            tilts, bends = shape.tilts[cells, axis, None], shape.bends[cells, axis, None]
            laws = exponents * np.maximum(0.5 + signs * offsets[:, [axis]], 0) ** (exponents - 1)
            ratios *= laws[:, 0] / (np.exp(ticks * (tilts + bends * ticks / 2)) @ weights)
        is_cut = np.isin(cells, profile.owners)
        ratios[is_cut] = _on_segments(profile, cells[is_cut], offsets[is_cut])
    growth = magnification(grid.stretch, to_even(grid.stretch, points)).prod(axis=1)
    result[is_near] = ratios * masses[cells] / grid._widths.prod() / growth
    return result


def _on_segments(profile: Profile, cells: Integers, offsets: Floats) -> Floats:
    """The density over its cell's mean, read from the nearest segment."""
    real = np.flatnonzero(profile.lengths > 0)
    real = real[profile.owners[real].argsort()]
    first, stop = (np.searchsorted(profile.owners[real], cells, side) for side in ("left", "right"))
    ratios, nearest = np.ones(len(cells)), np.full(len(cells), np.inf)
    for step in range((stop - first).max(initial=0)):
        segments = real[np.minimum(first + step, stop - 1)]
        gaps, lengths = offsets - profile.middles[segments], profile.lengths[segments]
        along = np.clip(gaps[:, profile.axis] / lengths, -0.5, 0.5)
        gaps[:, profile.axis] -= along * lengths
        distances, tilts = (
            np.vecdot(gaps, gaps),
            np.clip(profile.tilts[segments], -STEEPEST_TILT, STEEPEST_TILT),
        )
        values = profile.shares[segments] / lengths / profile.sections[segments]
        values *= np.exp(tilts * (along + 0.5)) * np.where(tilts, tilts / np.expm1(tilts), 1)
        ratios, nearest = np.where(distances < nearest, values, ratios), np.minimum(distances, nearest)
    return ratios


def cell_densities(read: Callable[[Floats], Floats], profile: Profile | None, other: Domain) -> Floats:
    """A density on other cells: at their centres, or their means if it has a `profile`."""
    if profile is None or not isinstance(other, Grid):
        return read(other.points)
    nodes, weights = gauss_rule(4 if other.dimension < 3 else 2)
    ticks, shares = [], []
    for axis, count in enumerate(other.shape):
        ticks.append(np.arange(count)[:, None] + nodes)
        shares.append(np.tile(weights, (count, 1)))
        # In u = distance^(power + 1) from a wall, a density that diverges there is even.
        powers, is_lower = profile.powers[:, axis], profile.centroids[:, axis] < 0
        for row, is_there in ((0, is_lower), (-1, ~is_lower)):
            exponent = max(1 + powers[is_there].min(initial=0), 0.1)
            distances = nodes ** (1 / exponent)
            ticks[-1][row] = distances if row == 0 else count - distances
            shares[-1][row] = weights * distances / nodes / exponent
    total = np.zeros(other.shape)
    for choice in np.ndindex((len(nodes),) * other.dimension):
        positions = np.stack(
            np.meshgrid(*(each[:, node] for each, node in zip(ticks, choice, strict=True)), indexing="ij"), -1
        )
        places = other._places(positions)
        growth = magnification(other.stretch, to_even(other.stretch, places)).prod(axis=-1)
        share = reduce(np.multiply.outer, (each[:, node] for each, node in zip(shares, choice, strict=True)))
        total += share * growth * read(places)
    return total * other._widths.prod() / other.cell_volume
