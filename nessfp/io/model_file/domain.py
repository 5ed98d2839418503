"""The tables [grid] and [mesh]."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nessfp.io.model_file.section import Section
from nessfp.support.names import unknown_name

_TOP_KEYS = (
    "drift",
    "force",
    "noise",
    "diffusion",
    "sigma",
    "variables",
    "convention",
    "odd",
    "mean",
    "periods",
    "limits",
)
_MESH_KEYS = {
    "disc": ("radius", "cell_size"),
    "annulus": ("inner_radius", "outer_radius", "cell_size"),
}


def read_domain(top: Section, variables: Sequence[str], model: Callable[[], Any]) -> Any:
    """The file's grid or mesh, or None. `model` is called only if the box is left to it."""
    if "grid" in top and "mesh" in top:
        raise top.error("mesh", "the file has both [grid] and [mesh]; keep one")
    if "mesh" in top:
        return _mesh(top.table("mesh"), len(variables))
    if "grid" not in top:
        return None
    section = top.table("grid").allow(("bounds", "shape", "periodic", "stretch", "mask"), _TOP_KEYS)
    shape = _shape(section, len(variables))
    if set(section.entries) != {"shape"}:
        return _grid(section, shape, variables)
    unbounded = model()
    with section.blame():
        return unbounded.automatic_grid(shape)


def _shape(section: Section, dimension: int) -> list[float]:
    if "shape" not in section:
        return [{1: 512, 2: 128, 3: 32}.get(dimension, 12)] * dimension
    counts = section.array("shape")
    if counts.shape not in ((), (dimension,)):
        raise section.error(
            "shape", f"shape must be one count of cells, or one for each of {dimension} variables"
        )
    return np.broadcast_to(counts, dimension).tolist()


def _grid(section: Section, shape: list[float], variables: Sequence[str]) -> Any:
    from nessfp.continuum import Grid

    bounds = np.atleast_2d(section.array("bounds"))
    if bounds.shape != (len(variables), 2):
        raise section.error("bounds", f"bounds needs one pair [low, high] for each of {', '.join(variables)}")
    periodic = section.entries.get("periodic", False)
    if isinstance(periodic, str) or (isinstance(periodic, list) and all(type(n) is str for n in periodic)):
        names = section.texts("periodic")
        for name in names:
            if name not in variables:
                raise section.error("periodic", str(unknown_name("variable", name, variables)))
        periodic = [name in names for name in variables]
    parameters = {name: value for name, value in section.parameters.items() if name not in variables}
    stretch = _stretch(section, variables) if "stretch" in section else None
    with section.blame():
        mask = _mask(section)
        return Grid(
            bounds, shape, periodic, stretch=stretch, mask=mask, variables=variables, parameters=parameters
        )


def _stretch(section: Section, variables: Sequence[str]) -> list[Any]:
    """Pairs by the variables' names, or as in Python with [] for None."""
    given = section.entries["stretch"]
    if isinstance(given, dict):
        for name in given:
            if name not in variables:
                raise section.error("stretch", str(unknown_name("variable", name, variables)))
        given = [given.get(name, []) for name in variables]
    if not isinstance(given, list):
        raise section.error("stretch", f"stretch must be a table, as in {{{variables[0]} = [centre, scale]}}")

    def entry(value: Any) -> Any:
        if not isinstance(value, list):
            return section.evaluate("stretch", value)
        return [section.evaluate("stretch", number) for number in value] or None

    return [entry(value) for value in given]


def _mask(section: Section) -> Any:
    if "mask" not in section:
        return None
    if isinstance(section.entries["mask"], str) and not section.names_file("mask"):
        return section.text("mask")
    cells = section.array("mask")
    if not np.isin(cells, (0, 1)).all():
        raise section.error(
            "mask", "mask must be a formula, or hold 1 for each cell inside and 0 for the rest"
        )
    return cells == 1


def _mesh(section: Section, dimension: int) -> Any:
    from nessfp.continuum import Mesh

    section = section.allow(("shape", "file", "center", "radius", *_MESH_KEYS["annulus"]), _TOP_KEYS)
    if section.one_key(("shape", "file")) == "file":
        from nessfp.io.archive import read_archive

        mesh, path = section.allow(("file",)).attachment("file", read_archive)
        if not isinstance(mesh, Mesh):
            raise section.error(
                "file", f"{path} holds no mesh; write one with nessfp.save(Mesh.from_fipy(...))"
            )
    else:
        shape = section.choice("shape", tuple(_MESH_KEYS))
        section = section.allow(("shape", "center", *_MESH_KEYS[shape]))
        lengths = [section.number(key) for key in _MESH_KEYS[shape]]
        center = section.array("center") if "center" in section else (0, 0)
        with section.blame():
            mesh = getattr(Mesh, shape)(*lengths, center=center)
    if mesh.dimension != dimension:
        raise section.error(None, f"the mesh has {mesh.dimension} dimensions, but the model has {dimension}")
    return mesh
