"""From a FiPy mesh to the arrays of a `Mesh`, and back."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nessfp.continuum.fipy_import import load_fipy, shielded
from nessfp.errors import ModelError

_sources: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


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
