"""Integrals of observables that jump, have kinks or are singular, within each cell of a grid."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from nessfp.continuum.domains import Grid
from nessfp.continuum.domains.cuts import INSIDE, Rule, crossings, cut_rule, split_rule
from nessfp.continuum.domains.links import shifted, unit_offset
from nessfp.continuum.domains.stretch import from_even
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.formulas.breaks import Breaks, SampledBreaks, formula_breaks
from nessfp.formulas.fields import Field, TreeField
from nessfp.formulas.formula import ScalarFunction, as_text, is_python_function
from nessfp.formulas.parser import parse
from nessfp.formulas.scope import checked_scope
from nessfp.support.arrays import Flags, Floats, Integers
from nessfp.support.types import Observable

_HALVINGS = 20  # of a cell at a singular wall; what is left follows from the last three values
_NEAREST = 0.5**_HALVINGS
_STEEPEST_TILT, _HIGHEST_POWER = 8.0, 20.0
_NODES_PER_PASS = 200_000


class CellIntegral:
    """An observable on a grid, with the cells and the walls at which it is not smooth."""

    def __init__(
        self, observable: Observable, grid: Grid, variables: Sequence[str], parameters: Mapping[str, float]
    ) -> None:
        self.grid, self.widths = grid._even, grid._widths
        scope, place = checked_scope(variables, parameters), partial(from_even, grid.stretch)
        self.breaks: Breaks | None
        function: Field
        if is_python_function(observable):
            function = ScalarFunction(observable, "observable", scope).unchecked  # type: ignore[arg-type]
            self.breaks = SampledBreaks(lambda points: function(place(points)))
        else:
            tree = parse(as_text(observable, "observable"), scope, "observable")
            function, self.breaks = TreeField([tree], (), scope), formula_breaks([tree], scope, place)
        self.function: Field = lambda points: function(place(points))
        self.crossed: Integers = np.zeros((grid.size, grid.dimension), dtype=np.int8)
        self.walls = np.zeros((grid.dimension, 2), dtype=bool)
        if self.breaks is not None:
            with np.errstate(all="ignore"):
                self.crossed = crossings(self.grid, self.breaks).counts
                for axis, side in np.ndindex(self.walls.shape):
                    near, far = np.abs(np.diff(values := self._near_wall(axis, side, 2.0**-10), axis=0))
                    self.walls[axis, side] = np.any(near > 2e-3 * far + 1e-12 * np.abs(values[0]))

    @property
    def is_smooth(self) -> bool:
        return not (self.crossed.any() or self.walls.any())

    def _near_wall(self, axis: int, side: int, ratio: float, nearest: float = INSIDE) -> Floats:
        """Values (3, cells) at distances from a wall that fall by `ratio` to `nearest`, in cells."""
        points = np.stack([np.moveaxis(self.grid.points, axis, 0)[-side].reshape(-1, len(self.widths))] * 3)
        distances = nearest / ratio ** np.arange(3)[:, None] * self.widths[axis]
        points[..., axis] = self.grid.bounds[axis, side] + (1 - 2 * side) * distances
        return self.function(points.reshape(-1, len(self.widths))).reshape(3, -1)

    def terms(self, masses: Floats, profile: Profile | None) -> Floats:
        """Each cell's part of ∫ f P, for masses (fields, cells). It is NaN where f is undefined in a cell."""
        grid = self.grid
        profile = profile or Profile.even(grid.size, grid.dimension)
        with np.errstate(all="ignore"):
            shapes = [_Shape(grid, each, profile) for each in masses]
            sums, plain = np.zeros((2, *masses.shape)), np.zeros(grid.size)
            for rule in self._rules(profile):
                values = self.function(rule.points)
                offsets = (rule.points - grid.points.reshape(grid.size, -1)[rule.owners]) / self.widths
                plain += np.bincount(rule.owners, rule.weights, grid.size)
                for field, shape in enumerate(shapes):
                    weights = rule.weights * shape.density(rule.owners, offsets)
                    sums[0, field] += np.bincount(rule.owners, weights * values, grid.size)
                    sums[1, field] += np.bincount(rule.owners, weights, grid.size)
            for axis, side in np.argwhere(self.walls):
                cells, wall = _wall_cells(grid, axis, side), (side - 0.5) * np.eye(grid.dimension)[axis]
                rest = self._remainder(axis, side, _powers(profile, cells, axis) + 1) * plain[cells]
                sums[0][:, cells] += [rest * shape.density(cells, wall) for shape in shapes]
            return np.where(masses == 0, 0, sums[0] / sums[1] * [shape.masses for shape in shapes])

    def _rules(self, profile: Profile) -> Iterator[Rule]:
        """Nodes for all cells, whose weights hold what the model says of the density within them."""
        grid = self.grid
        centres = grid.points.reshape(grid.size, -1)
        is_left = np.ones(grid.size, dtype=bool) if grid.mask is None else grid.mask.ravel().copy()
        is_left[profile.owners] = False
        if len(profile.owners):
            yield self._on_segments(profile)
        # A cell's kind says which singular wall it touches along each axis, and last, counted from 1, the
        # axis that is most nearly normal to its break. That axis is integrated first.
        kinds = np.zeros((grid.size, grid.dimension + 1), dtype=np.int8)
        kinds[:, -1] = self.crossed.any(axis=1) * (1 + self.crossed.argmax(axis=1))
        for axis, side in np.ndindex(self.walls.shape):
            cells = _wall_cells(grid, axis, side)
            kinds[cells[self.walls[axis, side] | (profile.powers[cells, axis] != 0)], axis] = 1 - 2 * side
        is_plain = ~kinds.any(axis=1)
        for kind in [np.zeros_like(kinds[0]), *np.unique(kinds[~is_plain], axis=0)]:
            cells = np.flatnonzero(is_left & ((kinds == kind).all(axis=1) if kind.any() else is_plain))
            axes = sorted(range(grid.dimension), key=(kind[-1] - 1).__eq__)
            graded = np.geomspace(0.5, _NEAREST, _HALVINGS)
            knots = {axis: graded if kind[axis] > 0 else 1 - graded for axis in axes if kind[axis]}
            nodes = 3 if kind.any() or len(axes) < 3 else 2
            batch = max(1, _NODES_PER_PASS // (nodes ** len(axes) * _HALVINGS ** len(knots)))
            for first in range(0, len(cells), batch):
                part, breaks = cells[first : first + batch], self.breaks if kind[-1] else None
                owners, points, weights = cut_rule(
                    breaks, centres[part], self.widths, axes, None, nodes, knots
                )
                owners = part[owners]
                for axis in knots:
                    distances = 0.5 + kind[axis] * (points - centres[owners])[:, axis] / self.widths[axis]
                    powers = _powers(profile, owners, axis)
                    weights *= np.where(
                        distances < _NEAREST, _NEAREST**powers / (powers + 1), distances**powers
                    )
                    # The innermost piece is read at its outer end, and `_remainder` adds the rest.
                    points[:, axis] += kind[axis] * np.maximum(_NEAREST - distances, 0) * self.widths[axis]
                yield Rule(owners, points, weights)

    def _on_segments(self, profile: Profile) -> Rule:
        step = np.diag(self.widths)[profile.axis]
        middles = self.grid.points.reshape(self.grid.size, -1)[profile.owners] + profile.middles * self.widths
        spans = profile.lengths[:, None] * step
        assert self.breaks is not None
        rows, fractions, weights = split_rule(self.breaks.along(middles - spans / 2, spans), 3)
        tilts = np.clip(profile.tilts[rows], -_STEEPEST_TILT, _STEEPEST_TILT)
        weights *= np.exp(tilts * fractions)
        weights *= (profile.shares / np.bincount(rows, weights))[rows]
        return Rule(profile.owners[rows], middles[rows] + (fractions[:, None] - 0.5) * spans[rows], weights)

    def _remainder(self, axis: int, side: int, exponents: Floats) -> Floats:
        """What a power or a logarithm of the distance adds to a wall cell's mean, in the last piece."""
        near, far = -np.diff(self._near_wall(axis, side, 0.5, _NEAREST), axis=0)
        growth = np.log2(np.where(near * far > 0, near / far, 1))  # f goes as the distance^(−growth)
        slope = near * np.where(np.abs(growth) < 1e-9, 1 / np.log(2), growth / (1 - 0.5**growth))
        diverges = (exponents - growth < 1e-4) & (near != 0)
        return np.where(
            diverges, np.copysign(np.inf, near), _NEAREST**exponents * slope / (exponents - growth)
        )


def _wall_cells(grid: Grid, axis: int, side: int) -> Integers:
    return np.moveaxis(np.arange(grid.size).reshape(grid.shape), axis, 0)[-side].ravel()


def _powers(profile: Profile, cells: Integers, axis: int) -> Floats:
    return np.clip(profile.powers[cells, axis], 1e-9 - 1, _HIGHEST_POWER)


class _Shape:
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
        np.clip(self.tilts, -_STEEPEST_TILT, _STEEPEST_TILT, out=self.tilts)
        np.clip(self.bends, -_STEEPEST_TILT, _STEEPEST_TILT, out=self.bends)

    def density(self, cells: Integers, offsets: Floats) -> Floats:
        return np.exp(np.vecdot(self.tilts[cells] + self.bends[cells] * offsets / 2, offsets))


def _tilts(grid: Grid, profile: Profile, axis: int) -> Floats:
    """The exponential that puts each cell's centroid in its place, on top of the power law at a wall."""
    centroids = profile.centroids[:, axis]
    tilts = 4 * centroids * (3 - 4 * centroids**2) / (1 - 4 * centroids**2 + 1e-12)
    for side, sign in enumerate((1, -1)):
        cells = _wall_cells(grid, axis, side)
        cells = cells[profile.powers[cells, axis] != 0]
        exponents = _powers(profile, cells, axis) + 1
        mean, variance = exponents / (exponents + 1), exponents / (exponents + 1) ** 2 / (exponents + 2)
        tilts[cells] = (centroids[cells] - sign * (mean - 0.5)) / variance
    return tilts
