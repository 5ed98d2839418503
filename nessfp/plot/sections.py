"""The one or two variables that a figure shows, with the others fixed or integrated out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from numbers import Integral
from typing import Any

import numpy as np

from nessfp.continuum import Grid
from nessfp.continuum.accuracy.rungs import raster_of
from nessfp.continuum.fields.resampling import values_on_mesh
from nessfp.errors import ModelError
from nessfp.plot.stretched import bulk, ceiling
from nessfp.support.arrays import Floats, real_number
from nessfp.support.names import unknown_name

_HIDDEN_MASS, _FAINTEST = 3e-4, 3e-3
_RASTER_CELLS = {1: 512, 2: 96, 3: 32}


@dataclass(frozen=True)
class Choice:
    """Which axes are drawn, and which are held at a position."""

    names: tuple[str, ...]
    shown: tuple[int, ...]
    fixed: dict[int, float]
    gone: tuple[str, ...] = ()  # integrated out beforehand

    @property
    def integrated(self) -> list[int]:
        return [axis for axis in range(len(self.names)) if axis not in (*self.shown, *self.fixed)]

    @property
    def labels(self) -> list[str]:
        return [self.names[axis] for axis in self.shown]

    def for_marginal(self) -> "Choice":
        """The same view of the marginal on the shown and then the fixed axes."""
        count, names = len(self.shown), tuple(self.names[axis] for axis in (*self.shown, *self.fixed))
        gone = tuple(self.names[axis] for axis in self.integrated)
        return Choice(names, tuple(range(count)), dict(enumerate(self.fixed.values(), count)), gone)

    @property
    def caption(self) -> str:
        """What became of the other variables."""
        parts = [f"{self.names[axis]} = {position:.4g}" for axis, position in self.fixed.items()]
        if hidden := [*(self.names[axis] for axis in self.integrated), *self.gone]:
            parts.append(
                "integrated over " + (", ".join(hidden) if len(hidden) < 4 else "the other variables")
            )
        return ", ".join(parts)


def axis_of(variable: Any, names: Sequence[str]) -> int:
    """The position of a variable given by name or by number."""
    if isinstance(variable, Integral) and 0 <= int(variable) < len(names):
        return int(variable)
    if isinstance(variable, str) and variable in names:
        return list(names).index(variable)
    raise unknown_name("variable", variable, names)


def choose(names: Sequence[str], variables: Any, at: Any) -> Choice:
    """The user's choice, checked. By default the first two variables that are not fixed are shown."""
    if not isinstance(at, Mapping | None):
        raise ModelError(f'at must map variables to positions, as in {{"z": 0}}, but is {at!r:.60}')
    fixed = {axis_of(name, names): real_number(value, f"at[{name!r}]") for name, value in (at or {}).items()}
    if variables is None:
        shown = [axis for axis in range(len(names)) if axis not in fixed][:2]
    else:
        listed = [variables] if isinstance(variables, str) or not np.iterable(variables) else variables
        shown = [axis_of(variable, names) for variable in listed]
    if len(shown) not in (1, 2) or len({*shown, *fixed}) < len(shown) + len(fixed):
        raise ModelError("a figure shows one or two distinct variables, and none of them may be fixed by at")
    return Choice(tuple(names), tuple(shown), fixed)


class Section:
    """Brings arrays over a grid's or a mesh's cells onto the axes of a figure.

    Given a `density`, stretched axes are cropped to its bulk. Without one they are shown whole.
    """

    density: Floats | None = None

    def __init__(self, domain: Any, choice: Choice, density: Floats | None = None) -> None:
        self.domain, self.choice, self.density = domain, choice, density
        for axis, position in choice.fixed.items():
            low, high = domain.bounds[axis]
            if not low <= position <= high:
                name = choice.names[axis]
                raise ModelError(
                    f"{name} = {position:g} is outside the domain; choose from {low:g} to {high:g}"
                )

    @cached_property
    def grid(self) -> Grid:
        """The grid itself, or one laid over the mesh."""
        if isinstance(self.domain, Grid):
            return self.domain
        return raster_of(self.domain, _RASTER_CELLS[self.domain.dimension])

    @property
    def shows_mesh_cells(self) -> bool:
        return not isinstance(self.domain, Grid) and self.domain.dimension == len(self.choice.shown) <= 2

    @cached_property
    def _kept(self) -> list[slice]:
        """The cells that are in view along every axis."""
        if self.density is None or self.domain.stretch is None:
            return [slice(0, count) for count in self.grid.shape]
        return bulk(self.grid, self.density)

    @cached_property
    def _all_edges(self) -> list[Floats]:
        return [
            along[kept.start : kept.stop + 1] for along, kept in zip(self.grid.edges, self._kept, strict=True)
        ]

    @property
    def axes(self) -> list[Floats]:
        return [self.grid.axes[axis][self._kept[axis]] for axis in self.choice.shown]

    @property
    def edges(self) -> list[Floats]:
        return [self._all_edges[axis] for axis in self.choice.shown]

    @property
    def box(self) -> Floats:
        """The bounds of the view along every axis, shown or not."""
        if self.domain.stretch is None:
            return self.domain.bounds
        return np.array([along[[0, -1]] for along in self._all_edges])

    @property
    def bounds(self) -> Floats:
        return self.box[list(self.choice.shown)]

    @cached_property
    def window(self) -> Floats:
        """The bounds less the empty tails of the `density`, into which a box for solving reaches far."""
        window, grid = np.array(self.bounds), self.domain
        if self.density is None or not isinstance(grid, Grid) or grid.mask is not None:
            return window
        heights = np.nan_to_num(np.abs(self.cut(self.density)))
        masses = heights * reduce(np.multiply.outer, map(np.diff, self.edges))
        for axis, edges in enumerate(self.edges if masses.any() else ()):
            if not grid.periodic[self.choice.shown[axis]]:
                others = tuple(other for other in range(masses.ndim) if other != axis)
                window[axis] = _occupied(edges, masses.sum(others), heights.max(others))
        return window

    def cropped(self, values: Floats) -> Floats:
        """The part in view of a field over the shown axes."""
        return values[tuple(self._kept[axis] for axis in self.choice.shown)]

    def peak(self, values: Floats) -> float:
        """The top of the scale for a field from `to_paint` that is not negative."""
        return float(np.nanmax(values)) if self.domain.stretch is None else ceiling(values, self.edges)

    def as_raster(self) -> "Section":
        """The section in which the results of `cut` are painted."""
        return self if self.grid is self.domain else Section(self.grid, self.choice)

    def cut(self, values: Floats) -> Floats:
        """A scalar field over the shown axes, with NaN outside the domain."""
        grid, choice = self.grid, self.choice
        inside: Any = np.ones(grid.shape, dtype=bool) if grid.mask is None else grid.mask
        if grid is self.domain:
            values = np.where(inside, values, 0.0)
        else:
            on_mesh, values = values, np.zeros(grid.shape)
            values[inside] = values_on_mesh(on_mesh[:, None], self.domain, grid.points[inside], degree=1)[
                :, 0
            ]
        for axis in sorted([*choice.fixed, *choice.integrated], reverse=True):
            if axis in choice.fixed:
                values, inside = _between_cells(values, inside, axis, choice.fixed[axis], grid)
            else:
                values, inside = (
                    np.vecdot(np.moveaxis(values, axis, -1), grid._cell_widths[axis]),
                    inside.any(axis),
                )
        return self.cropped(np.where(inside, values, np.nan).transpose(np.argsort(np.argsort(choice.shown))))

    def cut_vectors(self, vectors: Floats) -> Floats:
        """The components of a vector field along the shown axes."""
        return np.stack([self.cut(vectors[..., axis]) for axis in self.choice.shown], axis=-1)

    def to_paint(self, values: Floats) -> Floats:
        """As `cut`, but a mesh that is shown whole keeps its own cells."""
        return np.asarray(values, dtype=float) if self.shows_mesh_cells else self.cut(values)


def _occupied(edges: Floats, masses: Floats, heights: Floats) -> tuple[float, float]:
    """The range that holds all but a trace of the mass, and every peak that can be seen."""
    ends = np.searchsorted(np.cumsum(masses) / masses.sum(), [_HIDDEN_MASS, 1 - _HIDDEN_MASS])
    cells = np.append(ends, np.flatnonzero(heights > _FAINTEST * heights.max()))
    low, high = edges[max(cells.min() - 1, 0)], edges[min(cells.max() + 2, len(masses))]
    near = (high - low) / 16  # a wall this near is worth seeing
    return edges[0] if low - edges[0] < near else low, edges[-1] if edges[-1] - high < near else high


def _between_cells(values: Floats, inside: Any, axis: int, position: float, grid: Grid) -> tuple[Any, Any]:
    place = np.interp(position, grid.axes[axis], np.arange(grid.shape[axis]))
    below, above = int(np.floor(place)), int(np.ceil(place))
    nearest = values.take(round(place), axis), inside.take(round(place), axis)
    if below == above:
        return nearest
    with np.errstate(invalid="ignore"):
        mixed = (above - place) * values.take(below, axis) + (place - below) * values.take(above, axis)
    return np.where(inside.take(below, axis) & inside.take(above, axis), mixed, nearest[0]), nearest[1]
