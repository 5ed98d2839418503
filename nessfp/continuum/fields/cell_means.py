"""Integrals of observables that jump, have kinks or are singular, within each cell of a grid."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from nessfp.continuum.domains import Grid
from nessfp.continuum.domains.cuts import INSIDE, Rule, crossings, cut_rule, split_rule
from nessfp.continuum.domains.stretch import from_even
from nessfp.continuum.fields.cell_shapes import STEEPEST_TILT, Shape, wall_cells, wall_powers
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.formulas.breaks import Breaks, SampledBreaks, formula_breaks
from nessfp.formulas.fields import Field, TreeField
from nessfp.formulas.formula import ScalarFunction, as_text, is_python_function
from nessfp.formulas.parser import parse
from nessfp.formulas.scope import checked_scope
from nessfp.support.arrays import Floats, Integers
from nessfp.support.types import Observable

_HALVINGS = 20  # of a cell at a singular wall; what is left follows from the last three values
_NEAREST = 0.5**_HALVINGS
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
            shapes = [Shape(grid, each, profile) for each in masses]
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
                cells, wall = wall_cells(grid, axis, side), (side - 0.5) * np.eye(grid.dimension)[axis]
                rest = self._remainder(axis, side, wall_powers(profile, cells, axis) + 1) * plain[cells]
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
            cells = wall_cells(grid, axis, side)
            kinds[cells[self.walls[axis, side] | (profile.powers[cells, axis] != 0)], axis] = 1 - 2 * side
        is_plain = ~kinds.any(axis=1)
        for kind in [np.zeros_like(kinds[0]), *np.unique(kinds[~is_plain], axis=0)]:
            cells = np.flatnonzero(is_left & ((kinds == kind).all(axis=1) if kind.any() else is_plain))
            axes = sorted(range(grid.dimension), key=(kind[-1] - 1).__eq__)
            graded = np.geomspace(0.5, _NEAREST, _HALVINGS)
            knots = {axis: graded if kind[axis] > 0 else 1 - graded for axis in axes if kind[axis]}
            nodes = 3 if kind.any() or len(axes) == 1 or (self.walls.any() and len(axes) == 2) else 2
            batch = max(1, _NODES_PER_PASS // (nodes ** len(axes) * _HALVINGS ** len(knots)))
            for first in range(0, len(cells), batch):
                part, breaks = cells[first : first + batch], self.breaks if kind[-1] else None
                owners, points, weights = cut_rule(
                    breaks, centres[part], self.widths, axes, None, nodes, knots
                )
                owners = part[owners]
                for axis in knots:
                    distances = 0.5 + kind[axis] * (points - centres[owners])[:, axis] / self.widths[axis]
                    powers = wall_powers(profile, owners, axis)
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
        tilts = np.clip(profile.tilts[rows], -STEEPEST_TILT, STEEPEST_TILT)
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
