"""Triangles on a disc or an annulus, from gmsh."""

import importlib.util
import os
import sys
import sysconfig
from shutil import which
from typing import Any

from nessfp.continuum.fipy_import import load_fipy, shielded
from nessfp.support.extras import import_extra


def gmsh_ring(inner_radius: float, cell_size: float) -> Any:
    """A FiPy mesh of the unit disc, without the hole of `inner_radius`."""
    if which("gmsh") is None and importlib.util.find_spec("gmsh") is None:
        import_extra("gmsh", "gmsh", "a disc or an annulus")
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
    # FiPy runs the gmsh script, which runs `python`: both lie in this environment's own folders.
    folders = [os.path.dirname(sys.executable), sysconfig.get_path("scripts"), os.environ.get("PATH", "")]
    fipy = load_fipy()
    with shielded():
        os.environ["PATH"] = os.pathsep.join(folders)
        try:
            return fipy.Gmsh2D("\n".join(lines))
        except OSError as error:
            raise ImportError(
                "gmsh is installed but does not run; try `gmsh --version`, which names any missing library"
            ) from error
        finally:
            os.environ["PATH"] = folders[-1]
