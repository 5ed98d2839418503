"""Where the cells of a grid lie, and what crosses their faces."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.domains.cuts import cut_rule
from nessfp.continuum.domains.geometry import FaceFluxes, Geometry
from nessfp.continuum.domains.interpolation import containing_cells
from nessfp.continuum.domains.links import Links, beside_wall, grid_face_fluxes, grid_links, unit_offset
from nessfp.continuum.domains.regions import RegionTest, region_test
from nessfp.continuum.domains.stretch import Stretch, from_even, magnification, to_even
from nessfp.continuum.fipy_assembly import Patch, grid_patches
from nessfp.errors import ModelError
from nessfp.formulas.breaks import LabelBreaks
from nessfp.support.arrays import Flags, Floats, Integers, read_only
from nessfp.support.memory import require_memory


class GridGeometry(Geometry):
    """All that follows from a `Grid`'s fields."""

    region: str | None
    region_variables: tuple[str, ...]
    region_parameters: tuple[tuple[str, float], ...]
    _layout = ("axes", "mask")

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
        """The width of a cell along each axis. A stretched grid has none."""
        if self.stretch is not None:
            raise ModelError("the cells of a stretched grid differ in width; read its edges or cell_volume")
        return self._widths

    @property
    def cell_volume(self) -> Any:
        """The volume of one cell, as a float, or on a stretched grid of each, as an array of its shape.

        A stretched cell counts as dx/ds × Δs wide, so that sums over cells are the midpoint rule in s.
        """
        return float(self._widths.prod()) if self.stretch is None else self._volumes

    @cached_property
    def _volumes(self) -> Floats:
        return read_only(reduce(np.multiply.outer, self._cell_widths))

    @property
    def axes(self) -> tuple[Floats, ...]:
        """The cell centres along each axis."""
        return self._along_axes(from_even)

    @property
    def edges(self) -> tuple[Floats, ...]:
        """The faces between the cells along each axis, and both walls."""
        edges = self._along_axes(from_even, extra=1)
        for along, ends in zip(edges, self.bounds, strict=True):
            along[[0, -1]] = ends
        return edges

    @property
    def _cell_widths(self) -> tuple[Floats, ...]:
        """The width of each cell along each axis."""
        slopes = self._along_axes(magnification)
        return tuple(slope * width for slope, width in zip(slopes, self._widths, strict=True))

    def _along_axes(
        self, read: Callable[[Stretch | None, Floats], Floats], extra: int = 0
    ) -> tuple[Floats, ...]:
        """A function of s at the centres along each axis, or with one `extra` point at the edges."""
        values = []
        for axis, (middle, width) in enumerate(
            zip(self._even_bounds.mean(axis=1), self._widths, strict=True)
        ):
            count = self.shape[axis] + extra
            coordinates = middle + (np.arange(count) - (count - 1) / 2) * width
            values.append(read(self.stretch and (self.stretch[axis],), coordinates[:, None])[:, 0])
        return tuple(values)

    @property
    def _even_bounds(self) -> Floats:
        return to_even(self.stretch, self.bounds.T).T

    @cached_property
    def points(self) -> Floats:
        """The cell centres, of shape ``shape + (dimension,)``."""
        require_memory(8 * self.dimension * self.size, f"a grid of shape {self.shape}", "use fewer cells")
        # Each coordinate is contiguous in memory, which is how formulas read them.
        coordinates = np.stack(np.meshgrid(*self.axes, indexing="ij", copy=False))
        return read_only(np.moveaxis(coordinates, 0, -1))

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
        low, high = self._even_bounds.T
        return (high - low) / self.shape

    def _positions(self, points: Floats) -> Floats:
        """The points, counted in cells from the lower walls."""
        return (to_even(self.stretch, points) - self._even_bounds[:, 0]) / self._widths

    def _places(self, positions: Floats) -> Floats:
        """The inverse of `_positions`."""
        return from_even(self.stretch, self._even_bounds[:, 0] + positions * self._widths)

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

    def _walls(self) -> tuple[Floats, Floats]:
        inside = np.ones(self.shape, dtype=bool) if self.mask is None else self.mask
        centres, areas = [], []
        for axis, along in enumerate(np.eye(self.dimension)):
            if self.periodic[axis]:
                faces = np.argwhere(inside != np.roll(inside, 1, axis))
            else:
                faces = np.argwhere(np.diff(inside, axis=axis, prepend=False, append=False))
            centres.append(self._places(faces + (1 - along) / 2))
            sections = np.broadcast_to(self._face_areas(axis), self.shape)
            areas.append(np.outer(sections[tuple((faces * (along == 0)).T)], along))
        return np.concatenate(centres), np.concatenate(areas)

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
        area = self._widths.prod() / self._widths * links.offset
        return np.broadcast_to(area, (len(links.tails), self.dimension))

    def _face_fluxes(self, fluxes: list[tuple[Links, Floats]]) -> FaceFluxes:
        """From the net flux along each family of links."""
        return grid_face_fluxes(self, fluxes)

    def _face_areas(self, axis: int) -> Floats | float:
        """The cross-section of each cell, normal to `axis`."""
        if self.stretch is None:
            return self.cell_volume / self._widths[axis]
        return self.cell_volume / np.ix_(*self._cell_widths)[axis]

    def _currents(self, fluxes: FaceFluxes) -> Floats:
        current = np.empty((self.size, self.dimension))
        for axis, through in enumerate(fluxes):
            before = (slice(None),) * axis
            total = through[(*before, slice(1, None))] + through[(*before, slice(-1))]
            np.multiply(total.ravel(), 0.5 / np.ravel(self._face_areas(axis)), out=current[:, axis])
        return current

    def _plane_flux(
        self, fluxes: FaceFluxes, axis: int, position: float, contains: RegionTest | None
    ) -> float:
        place = self._positions(np.full(self.dimension, position))[axis]
        below = min(int(place), self.shape[axis] - 1)
        through = (below + 1 - place) * fluxes[axis].take(below, axis)
        through = through + (place - below) * fluxes[axis].take(below + 1, axis)
        if contains is None:
            return float(through.sum())

        def is_inside(positions: Floats) -> Floats:
            places = self._places(positions)
            places[:, axis] = position
            return contains(places)[:, np.newaxis].astype(float)

        # A face on the region's edge counts by the part within, with the flux a parabola along each axis.
        through = np.expand_dims(through, axis)
        centres = np.indices(through.shape, dtype=float).reshape(self.dimension, -1).T + 0.5
        others = [other for other in range(self.dimension) if other != axis]
        faces, nodes, weights = cut_rule(LabelBreaks(is_inside), centres, np.ones(self.dimension), others)
        values = through.ravel()[faces]
        for other in (other for other in others if self.shape[other] > 2):
            offsets, slopes = (
                (nodes - centres[faces])[:, other],
                np.gradient(through, axis=other, edge_order=2),
            )
            bends = np.gradient(slopes, axis=other).ravel()[faces]
            values = values + slopes.ravel()[faces] * offsets + bends * (offsets**2 - 1 / 12) / 2
        return float((weights * values) @ is_inside(nodes)[:, 0])

    def _stream_function(self, fluxes: FaceFluxes) -> Floats:
        corners = np.zeros((self.shape[0] + 1, self.shape[1] + 1))
        corners[1:, 0], corners[:, 1:] = -np.cumsum(fluxes[1][:, 0]), fluxes[0]
        corners = np.cumsum(corners, axis=1)
        return (corners[1:, 1:] + corners[1:, :-1] + corners[:-1, 1:] + corners[:-1, :-1]) / 4

    def _fipy_patches(self) -> Iterator[Patch]:
        return grid_patches(self.shape, self.periodic)
