"""Triangles on a disc or an annulus, from gmsh.

gmsh has one global state, so it runs in a process of its own, clear of threads and of a user's session.
"""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from nessfp.continuum.fipy_import import load_fipy, shielded
from nessfp.support.arrays import Floats, Integers
from nessfp.support.extras import missing_extra

_RUN_MODULE = (
    "import sys; sys.path.insert(0, sys.argv.pop(1)); import gmsh; "
    "gmsh.initialize(['gmsh', *sys.argv[1:]], run=True); gmsh.finalize()"
)
_TRIANGLE = "2"


def gmsh_ring(inner_radius: float, cell_size: float) -> Any:
    """A FiPy mesh of the unit disc, without the hole of `inner_radius`."""
    vertices, triangles = _read_triangles(_run_gmsh(_geometry(inner_radius, cell_size)))
    # All is numbered as in FiPy's Gmsh2D, since sweep checkpoints hash a mesh: faces as they first appear.
    sides = np.stack([np.roll(triangles, -1, axis=1), triangles], axis=2).reshape(-1, 2)
    keys = sides.min(axis=1) * len(vertices) + sides.max(axis=1)
    _, first_uses, kinds = np.unique(keys, return_index=True, return_inverse=True)
    firsts, faces = np.unique(first_uses[kinds], return_inverse=True)
    mesh_2d = load_fipy().meshes.mesh2D.Mesh2D
    with shielded():
        mesh = mesh_2d(vertices.T, sides[firsts].T, faces.reshape(-1, 3).T.copy())
    mesh._orderedCellVertexIDs_data = triangles.T
    return mesh


def _geometry(inner_radius: float, cell_size: float) -> str:
    radii = [1.0, inner_radius] if inner_radius else [1.0]
    size = f"{cell_size:.10g}"
    lines = [f"Point(1) = {{0, 0, 0, {size}}};"]
    for loop, radius in enumerate(radii, start=1):
        first = 10 * loop
        for corner, (x, y) in enumerate([(1, 0), (0, 1), (-1, 0), (0, -1)]):
            lines.append(f"Point({first + corner}) = {{{radius * x:.12g}, {radius * y:.12g}, 0, {size}}};")
        lines += [
            f"Circle({first + arc}) = {{{first + arc}, 1, {first + (arc + 1) % 4}}};" for arc in range(4)
        ]
        lines.append(f"Line Loop({loop}) = {{{first}:{first + 3}}};")
    lines.append(f"Plane Surface(1) = {{1:{len(radii)}}};\n")
    return "\n".join(lines)


def _gmsh_command() -> list[str]:
    """This environment's gmsh, or else the system's."""
    if (module := find_spec("gmsh")) is not None and module.origin is not None:
        return [sys.executable, "-c", _RUN_MODULE, os.path.dirname(os.path.abspath(module.origin))]
    if (program := shutil.which("gmsh")) is not None:
        return [os.path.abspath(program)]
    raise missing_extra("gmsh", "gmsh", "a disc or an annulus")


def _run_gmsh(geometry: str) -> str:
    """The mesh, as text of the format MSH 2."""
    command = [*_gmsh_command(), "ring.geo", "-2", "-format", "msh2", "-smooth", "8", "-o", "ring.msh"]
    with TemporaryDirectory() as folder:
        Path(folder, "ring.geo").write_text(geometry, encoding="ascii")
        # gmsh looks for the user's options in GMSH_HOME. Relative names spare it the folder's spelling.
        run = subprocess.run(
            command,
            cwd=folder,
            env={**os.environ, "GMSH_HOME": "."},
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        result = Path(folder, "ring.msh")
        if run.returncode == 0 and result.exists():
            return result.read_text(encoding="ascii")
    complaint = run.stderr.decode(errors="replace").strip().rpartition("\n")[2] or f"status {run.returncode}"
    raise ImportError(
        f"gmsh is installed but does not run ({complaint}); on Linux it needs the system's OpenGL and X "
        "libraries, such as libglu1-mesa, libxcursor1, libxft2 and libxinerama1"
    )


def _read_triangles(text: str) -> tuple[Floats, Integers]:
    """The corners that are in use, and three of them for each triangle."""

    def rows(section: str) -> list[str]:
        return text.partition(f"${section}\n")[2].partition("$End")[0].splitlines()[1:]

    nodes = np.loadtxt(rows("Nodes"))
    elements = (row.split() for row in rows("Elements"))
    tags = np.array([words[-3:] for words in elements if words[1] == _TRIANGLE], dtype=np.int64)
    used, triangles = np.unique(tags, return_inverse=True)
    return nodes[np.searchsorted(nodes[:, 0], used), 1:3], triangles.reshape(-1, 3)
