"""An unstructured mesh, as plain arrays."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from nessfp.continuum import fipy_bridge
from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.domains.geometry import FaceFluxes, Geometry
from nessfp.continuum.domains.gmsh_ring import gmsh_ring
from nessfp.continuum.domains.links import Links
from nessfp.continuum.domains.regions import RegionTest
from nessfp.continuum.fipy_assembly import Patch
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, Integers, point_array, positive_number, real_array
from nessfp.support.memory import require_memory
from nessfp.support.types import Points

_CANDIDATES = 8


@dataclass(frozen=True, eq=False, repr=False)
class Mesh(Geometry):
    """An unstructured mesh, for curved walls. Build one with `disc`, `annulus` or `from_fipy`.

    Fields on it are flat arrays, in FiPy's order of cells. Its walls reflect, and only the "fipy" route takes
    it.

    Attributes
    ----------
    points : (cells, d) array
        The centre of each cell.
    cell_volume : (cells,) array
        The volume of each cell.
    vertices : (vertices, d) array
        The corner points.
    cell_vertices : ndarray
        The numbers of each cell's corners, padded with -1. In 2-D they run round the cell.
    cell_faces : ndarray
        The numbers of each cell's faces, padded with -1.
    face_vertices : ndarray
        The numbers of each face's corners.
    face_cells : (faces, 2) array
        The cells on both sides of each face; -1 stands for the outside.
    face_areas : (faces, d) array
        The area times the normal that points from the first cell to the second.
    face_arms : (faces, 2, d) array
        From the centres of those two cells to the centre of the face.
    periodic : tuple of bool
        A flag for each axis.
    ring : tuple of float
        For a disc or an annulus, both radii, the cell size and the centre. Otherwise empty.
    stretch : None
        Only a `Grid` is stretched.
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
    _layout = ("points",)

    @classmethod
    def from_fipy(cls, mesh: object) -> "Mesh":
        """Take over the geometry of a FiPy mesh. A model does so itself when it is given one.

        Parameters
        ----------
        mesh
            Any FiPy mesh, periodic grids included.

        Returns
        -------
        Mesh
            The same cells. They cannot be refined, so a solve on them takes no `rtol` and has no error bars.
        """
        result = cls(**fipy_bridge.mesh_arrays(mesh))
        fipy_bridge.remember_source(result, mesh)
        return result

    @classmethod
    def disc(cls, radius: float, cell_size: float, center: Points = (0, 0)) -> "Mesh":
        """Mesh a disc with triangles. This needs the extra `gmsh`.

        Parameters
        ----------
        radius
            Its radius.
        cell_size
            About the length of a triangle's side.
        center
            The centre, as (x, y).

        Returns
        -------
        Mesh
            Its wall has the name "outer".
        """
        return cls._ring(0.0, positive_number(radius, "radius"), cell_size, center)

    @classmethod
    def annulus(
        cls, inner_radius: float, outer_radius: float, cell_size: float, center: Points = (0, 0)
    ) -> "Mesh":
        """Mesh an annulus with triangles. This needs the extra `gmsh`.

        Parameters
        ----------
        inner_radius, outer_radius
            Its radii.
        cell_size
            About the length of a triangle's side.
        center
            The centre, as (x, y).

        Returns
        -------
        Mesh
            Its walls have the names "inner" and "outer".
        """
        inner = positive_number(inner_radius, "inner_radius")
        outer = positive_number(outer_radius, "outer_radius")
        if inner >= outer:
            raise ModelError(f"inner_radius is {inner:g}; it must be below outer_radius, {outer:g}")
        return cls._ring(inner, outer, cell_size, center)

    @classmethod
    def _ring(cls, inner: float, outer: float, cell_size: float, center: Points) -> "Mesh":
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
        unit = cls.from_fipy(gmsh_ring(inner / outer, cell_size / outer))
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
        """Mesh the same disc or annulus anew. Other meshes are refused.

        Parameters
        ----------
        factor
            The ratio of the old cell size to the new.

        Returns
        -------
        Mesh
            The finer or coarser mesh.
        """
        if not self.ring:
            raise ModelError(
                "a FiPy mesh cannot be refined here; use a Grid, Mesh.disc or Mesh.annulus, "
                "or compare two meshes of your own"
            )
        inner, outer, cell_size, *center = self.ring
        return self._ring(inner, outer, min(cell_size / factor, outer - inner), center)

    def contains(self, points: Points) -> Flags:
        """Test which points lie in the mesh.

        Parameters
        ----------
        points
            Positions of shape (..., d).

        Returns
        -------
        ndarray of bool
            One flag for each point.
        """
        points = point_array(points, self.dimension)
        return self._locate(points.reshape(-1, self.dimension))[1].reshape(points.shape[:-1])

    @property
    def _is_smooth(self) -> bool:
        return False

    @property
    def _description(self) -> str:
        return f"mesh of {self.size:,} cells"

    @property
    def _widths(self) -> Floats:
        return np.abs(self.face_arms[:, 0]).mean(axis=0)

    def _locate(self, points: Floats) -> tuple[Integers, Flags]:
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

    def _linear(self, columns: Floats, points: Floats, cells: Integers) -> Floats:
        shifts = points - self.points[cells]
        return columns[cells] + np.einsum("nk,nkc->nc", shifts, self._gradients(columns, cells))

    def _gradients(self, columns: Floats, cells: Integers) -> Floats:
        """The least-squares gradients (cells, d, columns) of fields of shape (self.size, columns)."""
        scale = self._widths
        faces = self.cell_faces[cells]
        is_first = self.face_cells[faces, 0] == cells[:, None]
        neighbours = self.face_cells[faces, is_first.astype(int)]
        exists = ((faces >= 0) & (neighbours >= 0))[..., None]
        spans = (self.face_arms[faces, 0] - self.face_arms[faces, 1]) * np.where(is_first, 1, -1)[..., None]
        rises = np.where(exists, columns[neighbours] - columns[cells, None], 0)
        spans = exists * spans / scale
        moments = spans.mT @ spans
        # The ridge leaves a direction without neighbours flat.
        ridge = 1e-10 * np.trace(moments, axis1=1, axis2=2)[:, None, None] + 1e-100
        return np.linalg.solve(moments + ridge * np.eye(self.dimension), spans.mT @ rises) / scale[:, None]

    def _shares(self, points: Floats) -> Iterable[tuple[Integers, Floats]]:
        return [(self._locate(points)[0], np.ones(len(points)))]

    @property
    def _wall_faces(self) -> Integers:
        return np.flatnonzero((self.face_cells[:, 1] < 0) & self.face_areas.any(axis=1))

    def _beside_walls(self) -> Flags:
        return np.isin(np.arange(self.size), self.face_cells[self._wall_faces, 0])

    def _walls(self) -> tuple[Floats, Floats]:
        return self._wall_places(1.0), self.face_areas[self._wall_faces]

    def _wall_places(self, reach: float) -> Floats:
        faces = self._wall_faces
        return self.points[self.face_cells[faces, 0]] + reach * self.face_arms[faces, 0]

    def _wall_tests(self, variables: Sequence[str]) -> dict[str, RegionTest]:
        walls = self._box_walls(variables, 1e-10 * np.ptp(self.bounds, axis=1))
        walls["walls"] = lambda points: np.full(len(points), len(self._wall_faces) > 0)
        if self.ring:
            inner, outer, _, *center = self.ring
            middle = (inner + outer) / 2
            walls["outer"] = lambda points: np.hypot(*(points - center).T) > middle
            if inner:
                walls["inner"] = lambda points: np.hypot(*(points - center).T) < middle
        return walls

    def _links(self, absorbers: Absorbers | None = None) -> list[Links]:
        first, second = self.face_cells.T
        spans = self.face_arms[:, 0] - self.face_arms[:, 1]
        is_free = np.ones(self.size, dtype=bool) if absorbers is None else absorbers.is_free
        is_whole = (second >= 0) & is_free[first] & is_free[second]
        families = []
        if absorbers is not None:
            for direction, tails, heads in ((1, first, second), (-1, second, first)):
                may_end = ~is_free[heads] | bool(absorbers.formulas)
                faces = np.flatnonzero((second >= 0) & is_free[tails] & may_end)
                sets, reach = absorbers.first_contact(tails[faces], direction * spans[faces], 1)
                sets = np.where(sets >= 0, sets, absorbers.cell_sets[heads[faces]])
                faces, sets, reach = faces[sets >= 0], sets[sets >= 0], reach[sets >= 0]
                is_whole[faces] = False
                span, sets = direction * spans[faces], self.size + sets
                families.append(Links(tails[faces], sets, span, reach, faces=faces, direction=direction))
            absorbs = (absorbers.face_sets >= 0) & is_free[first[self._wall_faces]]
            faces, sets = self._wall_faces[absorbs], self.size + absorbers.face_sets[absorbs]
            families.append(Links(first[faces], sets, spans[faces], np.ones(len(faces)), faces=faces))
        faces = np.flatnonzero(is_whole)
        whole = Links(first[faces], second[faces], spans[faces], faces=faces)
        return [links for links in (whole, *families) if len(links.tails)]

    def _link_arms(self, links: Links) -> Floats:
        return self.face_arms[links.faces, int(links.direction < 0)]

    def _link_areas(self, links: Links) -> Floats:
        return links.direction * self.face_areas[links.faces]

    def _face_fluxes(self, fluxes: list[tuple[Links, Floats]]) -> FaceFluxes:
        through = np.zeros(len(self.face_cells))
        for links, flux in fluxes:
            through[links.faces] = links.direction * flux
        return (through,)

    def _currents(self, fluxes: FaceFluxes) -> Floats:
        """Σ flux × arm / volume is K if K is uniform. What its gradient adds to that is taken off again."""
        cells = self.face_cells.ravel() % (self.size + 1)  # the outside goes last

        def moment(through: Floats) -> Floats:
            parts = np.moveaxis(self.face_arms * (through * (1, -1))[..., None], 2, 0)
            sums = [np.bincount(cells, part.ravel(), self.size + 1)[:-1] for part in parts]
            return np.stack(sums, axis=1) / self.cell_volume[:, None]

        current = moment(fluxes[0][:, None])
        gradients = self._gradients(current, np.arange(self.size))[self.face_cells]
        return current - moment(np.einsum("fsj,fsjk,fk->fs", self.face_arms, gradients, self.face_areas))

    def _plane_flux(
        self, fluxes: FaceFluxes, axis: int, position: float, contains: RegionTest | None
    ) -> float:
        """Through the faces between cells on either side of the plane."""
        centers = self.points[self.face_cells[:, 0]] + self.face_arms[:, 0]
        height = centers[:, axis] - position
        if self.periodic[axis]:
            period = np.ptp(self.bounds[axis])
            height = (height + period / 2) % period - period / 2
        is_above = height[:, None] - self.face_arms[:, :, axis] > 0
        crossing = np.flatnonzero(is_above[:, 0] != is_above[:, 1])
        through = np.where(is_above[crossing, 1], 1, -1) * fluxes[0][crossing]
        places = centers[crossing]
        places[:, axis] = position
        return float(
            through.sum() if contains is None or not len(places) else through[contains(places)].sum()
        )

    def _stream_function(self, fluxes: FaceFluxes) -> Floats:
        from scipy.sparse.linalg import spsolve

        ends = self.face_vertices[:, :2]
        along = self.vertices[ends[:, 1]] - self.vertices[ends[:, 0]]
        turn = np.sign(along[:, 1] * self.face_areas[:, 0] - along[:, 0] * self.face_areas[:, 1])
        shape = (len(ends), len(self.vertices))
        rises = csr_array(
            (np.outer(turn, (-1, 1)).ravel(), ends.ravel(), np.arange(0, ends.size + 1, 2)), shape=shape
        )
        laplacian = rises.T @ rises
        is_used = laplacian.diagonal() > 0
        is_pinned = ~is_used
        is_pinned[np.where(is_used, self.vertices[:, 0], np.inf).argmin()] = True
        values = spsolve((laplacian + diags_array(is_pinned * 1.0)).tocsc(), rises.T @ fluxes[0])
        counts = (self.cell_vertices >= 0) & is_used[self.cell_vertices]
        return (values[self.cell_vertices] * counts).sum(axis=1) / counts.sum(axis=1)

    def _fipy_patches(self) -> Iterable[Patch]:
        return [Patch(fipy_bridge.source_mesh(self), np.arange(len(self.face_cells)))]

    def __repr__(self) -> str:
        if not self.ring:
            return f"Mesh({self.size:,} cells in {self.dimension}-D)"
        inner, outer, cell_size, *center = self.ring
        name = f"annulus({inner:g}, {outer:g}" if inner else f"disc({outer:g}"
        shift = f", center=({center[0]:g}, {center[1]:g})" if any(center) else ""
        return f"Mesh.{name}, cell_size={cell_size:g}{shift})"
