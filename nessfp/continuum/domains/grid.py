"""A box of equal cells."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nessfp.continuum import fipy_bridge
from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.domains.geometry import FaceFluxes, Geometry
from nessfp.continuum.domains.grid_inputs import checked_bounds, checked_periodic, checked_shape
from nessfp.continuum.domains.interpolation import containing_cells
from nessfp.continuum.domains.links import Links, beside_wall, grid_face_fluxes, grid_links, unit_offset
from nessfp.continuum.domains.regions import RegionTest, flag_array, region_test
from nessfp.errors import ModelError
from nessfp.formulas.scope import default_variables
from nessfp.support.arrays import Flags, Floats, Integers, read_only
from nessfp.support.memory import require_memory
from nessfp.support.types import Region

_SAMPLES_PER_FACE = {1: 1, 2: 16, 3: 4}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Grid(Geometry):
    """A cell-centred grid on a box. Its walls reflect, unless an axis is periodic.

    Parameters
    ----------
    bounds : sequence of (low, high)
        One pair per axis.
    shape : int or sequence of int
        The number of cells along each axis.
    periodic : bool or sequence of bool
        A flag for all axes, or one for each.
    mask : str, array or callable, optional
        The cells that belong to the domain: a formula such as ``"x^2 + y^2 < 4"``, a boolean array of
        the grid's shape, or a function of points. Its edge reflects. A formula is read anew when the
        grid is refined; other masks keep their staircase.
    variables, parameters : optional
        The names in the mask's formula. The variables default to x, y and z.

    Examples
    --------
    >>> grid = Grid([(0, 1), (-1, 1)], (2, 4))
    >>> grid.points.shape, grid.cell_volume
    ((2, 4, 2), 0.25)
    """

    bounds: Floats
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    mask: Flags | None
    region: str | None
    region_variables: tuple[str, ...]
    region_parameters: tuple[tuple[str, float], ...]

    def __init__(
        self,
        bounds: ArrayLike,
        shape: ArrayLike,
        periodic: bool | Sequence[bool] = False,
        *,
        mask: Region | None = None,
        variables: Sequence[str] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        box = checked_bounds(bounds)
        flags = checked_periodic(periodic, len(box))
        self._set(bounds=box, shape=checked_shape(shape, box, flags), periodic=flags)
        is_formula = isinstance(mask, str)
        names = default_variables(len(box)) if variables is None else tuple(variables)
        if len(names) != len(box):
            raise ModelError(f"the grid has {len(box)} axes, but {len(names)} variables; give one per axis")
        self._set(
            mask=None if mask is None else self._checked_mask(mask, names, parameters or {}),
            region=mask if is_formula else None,
            region_variables=names if is_formula else (),
            region_parameters=tuple((parameters or {}).items()) if is_formula else (),
        )

    def _checked_mask(
        self, mask: Region, variables: tuple[str, ...], parameters: Mapping[str, float]
    ) -> Flags:
        if isinstance(mask, str) or callable(mask):
            inside = region_test(mask, variables, parameters)(self.points)
        else:
            inside = flag_array(mask, self.shape, "mask")
        if inside.sum() < 2:
            raise ModelError("mask leaves fewer than two cells; it must be true inside the domain")
        return np.array(inside, order="C")

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of cells, masked ones included."""
        return math.prod(self.shape)

    @property
    def spacing(self) -> Floats:
        """The width of a cell along each axis."""
        return (self.bounds[:, 1] - self.bounds[:, 0]) / self.shape

    @property
    def cell_volume(self) -> float:
        """The volume of one cell."""
        return float(self.spacing.prod())

    @property
    def axes(self) -> tuple[Floats, ...]:
        """The cell centres along each axis."""
        return tuple(
            middle + (np.arange(count) - (count - 1) / 2) * width
            for middle, count, width in zip(self.bounds.mean(axis=1), self.shape, self.spacing, strict=True)
        )

    @cached_property
    def points(self) -> Floats:
        """The cell centres, of shape ``shape + (dimension,)``."""
        require_memory(8 * self.dimension * self.size, f"a grid of shape {self.shape}", "use fewer cells")
        # Each coordinate is contiguous in memory, which is how formulas read them.
        coordinates = np.stack(np.meshgrid(*self.axes, indexing="ij", copy=False))
        return read_only(np.moveaxis(coordinates, 0, -1))

    def with_shape(self, shape: ArrayLike) -> "Grid":
        """The same domain with another number of cells."""
        if self.region is not None:
            names, values = self.region_variables, dict(self.region_parameters)
            return Grid(
                self.bounds, shape, self.periodic, mask=self.region, variables=names, parameters=values
            )
        box = Grid(self.bounds, shape, self.periodic)
        if self.mask is None:
            return box
        require_memory(3 * box.size, f"a mask of shape {box.shape}", "use fewer cells")
        parents = [
            (2 * np.arange(new) + 1) * old // (2 * new)
            for old, new in zip(self.shape, box.shape, strict=True)
        ]
        return Grid(self.bounds, shape, self.periodic, mask=self.mask[np.ix_(*parents)])

    def scaled(self, factor: float) -> "Grid":
        """The same domain with `factor` times as many cells along each axis."""
        return self.with_shape([max(3, round(count * factor)) for count in self.shape])

    @property
    def is_scalable(self) -> bool:
        """Whether `scaled` can divide the domain anew, as it always can on a grid."""
        return True

    @property
    def _is_smooth(self) -> bool:
        return self.mask is None

    @property
    def _description(self) -> str:
        return " x ".join(map(str, self.shape)) + " cells"

    @property
    def _widths(self) -> Floats:
        return self.spacing

    def _positions(self, points: Floats) -> Floats:
        """The points, counted in cells from the lower walls."""
        return (points - self.bounds[:, 0]) / self.spacing

    def _locate(self, points: Floats) -> tuple[Integers, Flags]:
        position, last = self._positions(points), np.array(self.shape) - 1
        cells = np.ravel_multi_index(tuple(np.clip(position, 0, last).astype(int).T), self.shape)
        is_inside = np.logical_and.reduce((position > -1e-9) & (position < last + 1 + 1e-9), axis=1)
        return cells, is_inside if self.mask is None else is_inside & self.mask.flat[cells]

    def _shares(self, points: Floats, extrapolate: bool = False) -> Iterator[tuple[Integers, Floats]]:
        """Multilinear weights, which are 0 in masked cells."""
        counts = np.array(self.shape)
        position = np.clip(self._positions(points), 0, counts) - 0.5
        lower = np.floor(position).astype(int)
        lower = np.where(self.periodic, lower, np.clip(lower, 0, counts - 2))
        share = position - lower if extrapolate else np.clip(position - lower, 0, 1)
        for corner in product((0, 1), repeat=self.dimension):
            cells = np.ravel_multi_index(tuple((lower + corner).T), self.shape, mode="wrap")
            weights = np.where(corner, share, 1 - share).prod(axis=1)
            yield cells, weights if self.mask is None else weights * self.mask.flat[cells]

    def _linear(self, columns: Floats, points: Floats, cells: Integers) -> Floats:
        if self.mask is not None:
            columns = np.where(self.mask.reshape(-1, 1), columns, 0)
        total, total_weight = np.zeros((len(points), columns.shape[1])), np.zeros((len(points), 1))
        for corners, weights in self._shares(points, extrapolate=self.mask is None):
            total = total + weights[:, None] * columns[corners]
            total_weight += weights[:, None]
        return total if self.mask is None else total / total_weight

    def _beside_walls(self) -> Flags:
        inside = np.ones(self.shape, dtype=bool) if self.mask is None else self.mask
        return np.any([beside_wall(self, inside, axis) for axis in range(self.dimension)], axis=0).ravel()

    def _wall_places(self, reach: float) -> Floats:
        return np.empty((0, self.dimension))

    def _wall_tests(self, variables: Sequence[str]) -> dict[str, RegionTest]:
        walls = self._box_walls(variables, np.zeros(self.dimension))
        parts = list(walls.values())
        if self.region is not None:
            within = region_test(self.region, self.region_variables, dict(self.region_parameters))
            parts.append(lambda points: ~within(points))
        elif self.mask is not None:
            is_masked = ~self.mask.ravel()
            parts.append(lambda points: is_masked[containing_cells(self, points)])
        if parts:
            walls["walls"] = lambda points: np.any([part(points) for part in parts], axis=0)
        return walls

    def _links(self, absorbers: Absorbers | None = None) -> list[Links]:
        """The links across the faces of cells."""
        offsets = [unit_offset(axis, self.dimension) for axis in range(self.dimension)]
        return [links for offset in offsets for links in grid_links(self, offset, absorbers)]

    def _link_arms(self, links: Links) -> Floats:
        """From the centre of each link's tail to the face that it crosses."""
        return links.span / 2

    def _link_areas(self, links: Links) -> Floats:
        """The area times the normal of the face that each link crosses."""
        area = self.cell_volume / self.spacing * links.offset
        return np.broadcast_to(area, (len(links.tails), self.dimension))

    def _face_fluxes(self, fluxes: list[tuple[Links, Floats]]) -> FaceFluxes:
        """From the net flux along each family of links."""
        return grid_face_fluxes(self, fluxes)

    def _currents(self, fluxes: FaceFluxes) -> Floats:
        current = np.empty((self.size, self.dimension))
        for axis, through in enumerate(fluxes):
            before = (slice(None),) * axis
            total = through[(*before, slice(1, None))] + through[(*before, slice(-1))]
            np.multiply(total.ravel(), self.spacing[axis] / 2 / self.cell_volume, out=current[:, axis])
        return current

    def _plane_flux(
        self, fluxes: FaceFluxes, axis: int, position: float, contains: RegionTest | None
    ) -> float:
        place = (position - self.bounds[axis, 0]) / self.spacing[axis]
        below = min(int(place), self.shape[axis] - 1)
        through = (below + 1 - place) * fluxes[axis].take(below, axis)
        through = through + (place - below) * fluxes[axis].take(below + 1, axis)
        if contains is None:
            return float(through.sum())
        # A face on the region's edge counts by the share of it that lies within.
        samples = _SAMPLES_PER_FACE.get(self.dimension, 2)
        ticks = [((np.arange(samples) + 0.5) / samples - 0.5) * width for width in self.spacing]
        ticks[axis] = np.array([position - self.axes[axis][0]])
        shifts = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, self.dimension)
        centers = np.moveaxis(self.points, axis, 0)[0]
        return float((through * contains(centers[..., None, :] + shifts).mean(axis=-1)).sum())

    def _stream_function(self, fluxes: FaceFluxes) -> Floats:
        corners = np.zeros((self.shape[0] + 1, self.shape[1] + 1))
        corners[1:, 0], corners[:, 1:] = -np.cumsum(fluxes[1][:, 0]), fluxes[0]
        corners = np.cumsum(corners, axis=1)
        return (corners[1:, 1:] + corners[1:, :-1] + corners[:-1, 1:] + corners[:-1, :-1]) / 4

    def _fipy_mesh(self) -> object:
        return fipy_bridge.unit_grid(self.shape, self.periodic)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "points"}

    def __repr__(self) -> str:
        box = ", ".join(f"({low:g}, {high:g})" for low, high in self.bounds)
        periodic = f", periodic={self.periodic}" if any(self.periodic) else ""
        if self.mask is None:
            return f"Grid([{box}], {self.shape}{periodic})"
        mask = repr(self.region) if self.region else f"<{self.mask.sum():,} cells>"
        return f"Grid([{box}], {self.shape}{periodic}, mask={mask})"
