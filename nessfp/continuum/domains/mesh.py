"""An unstructured mesh, as plain arrays."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nessfp.continuum import fipy_bridge
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, Integers, point_array, positive_number, real_array
from nessfp.support.frozen import Frozen
from nessfp.support.memory import require_memory

_CANDIDATES = 8


@dataclass(frozen=True, eq=False, repr=False)
class Mesh(Frozen):
    """Cells of any shape, in FiPy's order. Build one with `disc`, `annulus` or `from_fipy`.

    Attributes
    ----------
    points, cell_volume : ndarray
        The centre and the volume of each cell.
    vertices, cell_vertices : ndarray
        Corner points, and each cell's corners, padded with -1. In 2-D they run round the cell.
    face_cells : ndarray, (faces, 2)
        The cells on both sides of each face; -1 stands for the outside.
    face_areas : ndarray, (faces, d)
        The area times the normal that points from the first cell to the second.
    face_arms : ndarray, (faces, 2, d)
        From the centres of those two cells to the centre of the face.
    """

    points: Floats
    cell_volume: Floats
    vertices: Floats
    cell_vertices: Integers
    cell_faces: Integers
    face_vertices: Integers
    face_cells: Integers
    face_areas: Floats
    face_arms: Floats
    periodic: tuple[bool, ...]
    ring: tuple[float, ...] = ()  # of a disc or annulus: both radii, the cell size and the centre

    @classmethod
    def from_fipy(cls, mesh: Any) -> "Mesh":
        """The geometry of any FiPy mesh, periodic grids included."""
        result = cls(**fipy_bridge.mesh_arrays(mesh))
        fipy_bridge.remember_source(result, mesh)
        return result

    @classmethod
    def disc(cls, radius: float, cell_size: float, center: Any = (0, 0)) -> "Mesh":
        """A disc of triangles with sides of about `cell_size`. Needs the extra `gmsh`."""
        return cls._ring(0.0, positive_number(radius, "radius"), cell_size, center)

    @classmethod
    def annulus(
        cls, inner_radius: float, outer_radius: float, cell_size: float, center: Any = (0, 0)
    ) -> "Mesh":
        """An annulus of triangles with sides of about `cell_size`. Needs the extra `gmsh`."""
        inner = positive_number(inner_radius, "inner_radius")
        outer = positive_number(outer_radius, "outer_radius")
        if inner >= outer:
            raise ModelError(f"inner_radius is {inner:g}; it must be below outer_radius, {outer:g}")
        return cls._ring(inner, outer, cell_size, center)

    @classmethod
    def _ring(cls, inner: float, outer: float, cell_size: float, center: Any) -> "Mesh":
        cell_size = positive_number(cell_size, "cell_size")
        origin = real_array(center, "center")
        if origin.shape != (2,):
            raise ModelError(f"center has the shape {origin.shape}; give two coordinates")
        if cell_size > outer - inner:
            raise ModelError(
                f"cell_size is {cell_size:g}; it must be below the domain's width, {outer - inner:g}"
            )
        across = min(outer / cell_size, 1e100)
        triangles = 2.4 * math.pi * across**2 * (1 - (inner / outer) ** 2)
        require_memory(6000 * triangles, f"a mesh of {triangles:.3g} triangles", "raise cell_size")
        # gmsh has absolute tolerances, so it meshes a ring of radius 1.
        unit = cls.from_fipy(fipy_bridge.gmsh_ring(inner / outer, cell_size / outer))
        return replace(
            unit,
            points=origin + outer * unit.points,
            vertices=origin + outer * unit.vertices,
            cell_volume=outer**2 * unit.cell_volume,
            face_areas=outer * unit.face_areas,
            face_arms=outer * unit.face_arms,
            ring=(inner, outer, cell_size, *origin.tolist()),
        )

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return int(self.points.shape[1])

    @property
    def size(self) -> int:
        """The number of cells."""
        return len(self.points)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a scalar field: one value per cell."""
        return (self.size,)

    @property
    def bounds(self) -> Floats:
        """The smallest box that holds the mesh."""
        return np.stack([self.vertices.min(axis=0), self.vertices.max(axis=0)], axis=1)

    @property
    def mask(self) -> None:
        """Every cell of a mesh belongs to the domain."""
        return None

    @property
    def is_scalable(self) -> bool:
        """Whether `scaled` can mesh the domain anew."""
        return bool(self.ring)

    def scaled(self, factor: float) -> "Mesh":
        """The same disc or annulus, with cells `factor` times as fine."""
        if not self.ring:
            raise ModelError(
                "a FiPy mesh cannot be refined here; use a Grid, Mesh.disc or Mesh.annulus, "
                "or compare two meshes of your own"
            )
        inner, outer, cell_size, *center = self.ring
        return self._ring(inner, outer, min(cell_size / factor, outer - inner), center)

    def contains(self, points: Any) -> Flags:
        """Whether each of the points (..., d) lies in the mesh."""
        points = point_array(points, self.dimension)
        return self._locate(points.reshape(-1, self.dimension))[1].reshape(points.shape[:-1])

    @property
    def _widths(self) -> Floats:
        """A typical length within a cell, along each axis."""
        return np.abs(self.face_arms[:, 0]).mean(axis=0)

    def _locate(self, points: Floats) -> tuple[Integers, Flags]:
        """The nearest cell to each of the points (n, d), and whether it holds the point."""
        from scipy.spatial import KDTree

        scale = self._widths
        ranks = list(range(1, min(_CANDIDATES, self.size) + 1))
        _, candidates = KDTree(self.points / scale).query(points / scale, ranks)
        # How far each point lies toward a candidate's faces: 0 at the centre, 1 on the farthest face.
        depth = np.zeros(candidates.shape)
        from_center = points[:, None] - self.points[candidates]
        for slot in self.cell_faces.T:
            faces = slot[candidates]
            side = (self.face_cells[faces, 0] != candidates).astype(int)
            normals = self.face_areas[faces]
            to_face = np.vecdot(normals, self.face_arms[faces, side])
            exists = (faces >= 0) & (to_face != 0)
            depth = np.maximum(depth, np.vecdot(normals, from_center) / np.where(exists, to_face, np.inf))
        rows, best = np.arange(len(points)), depth.argmin(axis=1)
        # Flat faces lie a little within a curved wall, whose own points should count as inside.
        return candidates[rows, best], depth[rows, best] <= (1.3 if self.ring else 1 + 1e-9)

    def __repr__(self) -> str:
        if not self.ring:
            return f"Mesh({self.size:,} cells in {self.dimension}-D)"
        inner, outer, cell_size, *center = self.ring
        name = f"annulus({inner:g}, {outer:g}" if inner else f"disc({outer:g}"
        shift = f", center=({center[0]:g}, {center[1]:g})" if any(center) else ""
        return f"Mesh.{name}, cell_size={cell_size:g}{shift})"
