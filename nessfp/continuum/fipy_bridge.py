"""Every call to FiPy, with all of its quirks."""

import gc
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from nessfp.continuum.fipy_import import load_fipy, scipy_solver, shielded
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, Integers

_sources: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def unit_grid(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Any:
    """A FiPy grid of unit cells. FiPy counts x fastest, so reversed axes give C order."""
    counts = dict(zip(("nx", "ny", "nz"), shape[::-1], strict=False))
    sides = zip(("LeftRight", "TopBottom", "FrontBack"), periodic[::-1], strict=False)
    name = f"Grid{len(shape)}D"
    if any(periodic):
        name = "Periodic" + name + ("" if all(periodic) else "".join(side for side, wraps in sides if wraps))
    fipy = load_fipy()
    with shielded():
        return getattr(fipy, name)(**counts)


def release_memory(cells: int) -> None:
    """FiPy's variables refer to each other, so a large assembly lingers until a collection."""
    if cells > 100_000:
        gc.collect()


def remember_source(mesh: Any, fipy_mesh: Any) -> None:
    _sources[mesh] = fipy_mesh


def source_mesh(mesh: Any) -> Any:
    """The FiPy mesh behind a `Mesh`, built anew if that was scaled, pickled or saved."""
    if mesh not in _sources:
        if any(mesh.periodic):
            raise ModelError("a periodic mesh cannot be rebuilt from a copy; pass the FiPy mesh, or a Grid")
        meshes = load_fipy().meshes
        kind = (meshes.mesh1D.Mesh1D, meshes.mesh2D.Mesh2D, meshes.mesh.Mesh)[mesh.dimension - 1]
        low, high = mesh.bounds.T
        faces, cells = (np.ma.masked_less(ids.T.copy(), 0) for ids in (mesh.face_vertices, mesh.cell_faces))
        with shielded():
            _sources[mesh] = kind(((mesh.vertices - low) / (high - low)).T.copy(), faces, cells)
    return _sources[mesh]


def mesh_arrays(mesh: Any) -> dict[str, Any]:
    """The fields of a `Mesh`."""
    if not hasattr(mesh, "faceCellIDs"):
        raise ModelError(f"expected a FiPy mesh, but got a {type(mesh).__name__}")
    if mesh.numberOfCells < mesh.globalNumberOfCells:
        raise ModelError(
            "this FiPy mesh is shared out among MPI ranks, and each rank needs the whole of it; "
            "build it with communicator=fipy.serialComm"
        )
    with shielded():
        vertices, points, centers, normals = (
            np.array(values, dtype=float).T
            for values in (mesh.vertexCoords, mesh.cellCenters, mesh.faceCenters, mesh.faceNormals)
        )
        # A uniform 1-D grid does not say that its faces are its vertices.
        corners = mesh.faceVertexIDs if mesh.dim > 1 else np.arange(len(centers))[None]
        face_cells, cell_faces, face_vertices, cell_vertices = (
            np.ma.filled(ids, -1).T.astype(np.int64)
            for ids in (mesh.faceCellIDs, mesh.cellFaceIDs, corners, mesh._orderedCellVertexIDs)
        )
        volumes = np.array(mesh.cellVolumes, dtype=float)
        areas = np.array(mesh._faceAreas, dtype=float)
    if len(volumes) < 2 or not np.all(volumes > 0):
        raise ModelError(
            "the mesh needs two or more cells, all of positive volume; build it at its final size"
        )
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    lies_low = np.abs(centers - low) < 1e-10 * (high - low)
    is_seam = lies_low & (face_cells[:, 1:] >= 0)
    periodic = is_seam.any(axis=0)
    # A shifted periodic grid wraps its cell centres, and keeps the far side of each seam as a dead face.
    points = np.where(periodic, low + (points - low) % (high - low), points)
    is_dead = (periodic & (np.abs(centers - high) < 1e-10 * (high - low))).any(axis=1)
    arms = centers[:, None] - points[face_cells]
    lies_across_seam = is_seam[:, None] & (np.abs(arms) > np.abs(arms[:, ::-1]))
    arms += (high - low) * lies_across_seam
    arms[face_cells < 0] = 0
    areas[is_dead] = 0
    outward = np.sign(np.einsum("fk,fk->f", normals, arms[:, 0] - arms[:, 1]))
    return {
        "points": points,
        "cell_volume": volumes,
        "vertices": vertices,
        "cell_vertices": cell_vertices,
        "cell_faces": cell_faces,
        "face_vertices": face_vertices,
        "face_cells": face_cells,
        "face_areas": normals * (outward * areas)[:, None],
        "face_arms": arms,
        "periodic": tuple(periodic.tolist()),
    }


def assemble(
    mesh: Any, tails: Integers, heads: Integers, conductance: Floats, transport: Floats, *, central: bool
) -> tuple[Floats, Floats]:
    """Let FiPy assemble ∇·(D ∇P − b P), and read each face's two coefficients from its matrix.

    The face from `tails` to `heads` carries `conductance` (P_tail − P_head) + `transport` P_face; all
    other faces are closed. The result is (forward, backward), with flux = forward P_tail − backward P_head.
    """
    fipy = load_fipy(mesh)
    unit = max(conductance.max(initial=0), np.abs(transport).max(initial=0))
    if unit == 0:
        return np.zeros(len(tails)), np.zeros(len(tails))
    with shielded():
        first, second = np.ma.filled(mesh.faceCellIDs, -1)
        interior = np.flatnonzero(second >= 0)
        cells = mesh.numberOfCells
        numbers = csr_array((interior + 1, (first[interior], second[interior])), shape=(cells, cells))
        if numbers.nnz < len(interior) or numbers.multiply(numbers.T).nnz:
            raise ModelError("two cells of the mesh share two faces; give a periodic axis at least 3 cells")
        signed_faces = numbers[tails, heads] - numbers[heads, tails]
        faces = np.abs(signed_faces) - 1
        areas = np.array(mesh._faceAreas)[faces] * unit
        diffusivity, speed = np.zeros((2, mesh.numberOfFaces))
        diffusivity[faces] = conductance * np.array(mesh._cellDistances)[faces] / areas
        speed[faces] = np.sign(signed_faces) * transport / areas
        velocity = fipy.FaceVariable(mesh=mesh, rank=1, value=np.array(mesh._orientedFaceNormals) * speed)
        convection = fipy.CentralDifferenceConvectionTerm if central else fipy.ExponentialConvectionTerm
        equation = fipy.DiffusionTerm(fipy.FaceVariable(mesh=mesh, value=diffusivity)) - convection(velocity)
        equation.cacheMatrix()
        equation.justResidualVector(var=fipy.CellVariable(mesh=mesh, value=0.0), solver=scipy_solver(fipy))
        matrix = csr_array(equation.matrix.matrix)
    return unit * matrix[heads, tails], unit * matrix[tails, heads]
