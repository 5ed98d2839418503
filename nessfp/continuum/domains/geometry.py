"""What a grid and a mesh both know of their cells."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from nessfp.continuum.domains.regions import RegionTest
from nessfp.continuum.domains.stretch import Stretch, from_even, stretched_axes
from nessfp.continuum.fipy_assembly import Patch
from nessfp.support.arrays import Flags, Floats, Integers
from nessfp.support.frozen import Frozen

# The probability per unit time through each face: one array per axis of a grid, or one for a mesh.
FaceFluxes = tuple[Floats, ...]


class Geometry(Frozen, ABC):
    """The questions that the package asks of any domain. The underscores keep them out of the public names.

    Cells are numbered flat, points have the shape (n, d), and periodic coordinates are already wrapped.
    A domain also answers `_links`, `_link_arms`, `_link_areas` and `_face_fluxes`, in terms of `links.py`.
    """

    stretch: Stretch | None = None
    _layout: ClassVar[tuple[str, ...]]  # the attributes that say where a field's values lie

    if TYPE_CHECKING:  # each is a field of one domain or a property of the other

        @property
        def bounds(self) -> Floats: ...
        @property
        def shape(self) -> tuple[int, ...]: ...
        @property
        def periodic(self) -> tuple[bool, ...]: ...
        @property
        def mask(self) -> Flags | None: ...
        @property
        def points(self) -> Floats: ...

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of coordinates."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of cells."""

    @property
    @abstractmethod
    def is_scalable(self) -> bool:
        """Whether `scaled` can divide the same region into other cells."""

    @property
    @abstractmethod
    def _is_smooth(self) -> bool:
        """Whether errors fall as a power of the cells' width, and not erratically."""

    @property
    @abstractmethod
    def _description(self) -> str:
        """How many cells there are, in a few words."""

    @property
    @abstractmethod
    def _widths(self) -> Floats:
        """A typical length within a cell, along each axis of `_even`."""

    @property
    def _even(self) -> Self:
        """The same cells in the coordinates that undo a stretch. Links and operators live on these."""
        return self

    @property
    def _middle(self) -> Floats:
        """The middle of the box, or on a stretched axis the place nearest to its centre."""
        middle = self.bounds.mean(axis=1)
        for axis, centre, _ in stretched_axes(self.stretch):
            middle[axis] = np.clip(centre, self.points[..., axis].min(), self.points[..., axis].max())
        return middle

    def _within_box(self, fractions: Floats) -> Floats:
        """The points at these fractions of the box, spread as the cells are along stretched axes."""
        low, high = self._even.bounds.T
        return from_even(self.stretch, low + fractions * (high - low))

    @abstractmethod
    def _locate(self, points: Floats) -> tuple[Integers, Flags]:
        """The nearest cell to each point, and whether it holds the point."""

    @abstractmethod
    def _linear(self, columns: Floats, points: Floats, cells: Integers) -> Floats:
        """Fields (size, k) at points, which lie in `cells`, at second order."""

    @abstractmethod
    def _shares(self, points: Floats) -> Iterable[tuple[Integers, Floats]]:
        """The cells among which a mass at each point is shared, with their weights."""

    @abstractmethod
    def _beside_walls(self) -> Flags:
        """Whether each cell touches a wall or the edge of a mask."""

    @abstractmethod
    def _walls(self) -> tuple[Floats, Floats]:
        """The centres of the reflecting faces, and their areas times their normals, of either sign."""

    @abstractmethod
    def _wall_tests(self, variables: Sequence[str]) -> dict[str, RegionTest]:
        """For each wall's name, whether a point lies on that wall or beyond it."""

    @abstractmethod
    def _wall_places(self, reach: float) -> Floats:
        """Points `reach` of the way from a cell's centre to each wall face that can absorb by itself."""

    @abstractmethod
    def _currents(self, fluxes: FaceFluxes) -> Floats:
        """K at the cell centres, of shape (size, d)."""

    @abstractmethod
    def _plane_flux(
        self, fluxes: FaceFluxes, axis: int, position: float, contains: RegionTest | None
    ) -> float:
        """The flux through the part of a plane that `contains` picks."""

    @abstractmethod
    def _stream_function(self, fluxes: FaceFluxes) -> Floats:
        """ψ at the cell centres. It changes between the two ends of a face by the flux through it."""

    @abstractmethod
    def _fipy_patches(self) -> Iterable[Patch]:
        """FiPy meshes whose cells are joined in the same way, and which cover all faces between them."""

    def _box_walls(self, variables: Sequence[str], margins: Floats) -> dict[str, RegionTest]:
        """The tests of "x_min", "x_max" and so on. A point within its axis's margin of a wall is on it."""

        def beyond(axis: int, side: int) -> RegionTest:
            bound = self.bounds[axis, side]
            slack = 1e-13 * abs(bound) + margins[axis]
            return lambda points: (2 * side - 1) * (points[..., axis] - bound) >= -slack

        return {
            f"{name}_{end}": beyond(axis, side)
            for axis, name in enumerate(variables)
            for side, end in enumerate(("min", "max"))
            if not self.periodic[axis]
        }
