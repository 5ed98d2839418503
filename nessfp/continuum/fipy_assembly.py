"""FiPy's terms assemble ∇·(D ∇P − b P) on FiPy's meshes, into a matrix that is stored by faces."""

import math
from collections.abc import Iterable, Iterator
from functools import cache, cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum.fipy_import import load_fipy, scipy_solver, shielded
from nessfp.support.arrays import Floats, Integers

_CELLS_PER_SLAB = 140_000  # fewer pay for FiPy's Python, and more for memory traffic
_FEWEST_LAYERS = 8
# A uniform grid of FiPy's computes these anew at every use.
_GEOMETRY = (
    "_adjacentCellIDs",
    "_cellDistances",
    "_faceAreas",
    "_interiorFaces",
    "_neighborsPerCell",
    "_orientedAreaProjections",
    "_orientedFaceNormals",
)


class Patch(NamedTuple):
    """A FiPy mesh that covers a part of a domain, and the domain's number for each of its faces."""

    mesh: Any
    faces: Integers


def grid_patches(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Iterator[Patch]:
    """Slabs of unit cells, which bound FiPy's memory. Face `axis * size + cell` is a cell's upper one.

    A periodic axis ends in a copy of its first layer, as FiPy's periodic grids are very slow to build.
    """
    size = math.prod(shape)
    cells = np.pad(np.arange(size).reshape(shape), [(0, int(wraps)) for wraps in periodic], mode="wrap")
    gaps = len(cells) - 1
    slabs = max(1, min(math.ceil(cells.size / _CELLS_PER_SLAB), gaps // _FEWEST_LAYERS))
    layers = math.ceil(gaps / slabs) + 1
    # FiPy counts x fastest, so reversed axes give C order.
    counts = dict(zip(("nx", "ny", "nz"), (*cells.shape[:0:-1], layers), strict=False))
    with shielded():
        mesh = _unit_grid_class(len(shape))(**counts)
        starts = (size * np.arange(len(shape))[::-1] @ np.abs(np.array(mesh._orientedFaceNormals))).astype(
            int
        )
        lower_cells = mesh._adjacentCellIDs[0].astype(np.intp)
    for slab in range(slabs):
        first = min(slab * (layers - 1), len(cells) - layers)
        yield Patch(mesh, cells[first : first + layers].ravel()[lower_cells] + starts)


def assemble(
    patches: Iterable[Patch], faces: Integers, conductance: Floats, transport: Floats, *, central: bool
) -> tuple[Floats, Floats]:
    """The two coefficients that FiPy puts into its matrix for each of the `faces`.

    A face carries `conductance` (P_tail − P_head) + `transport` P_face; all other faces are closed.
    The result is (forward, backward), with flux = forward P_tail − backward P_head.
    """
    unit = max(conductance.max(initial=0), transport.max(initial=0), -transport.min(initial=0))
    forward, backward = np.zeros((2, len(faces) + 1))
    if unit == 0:
        return forward[:-1], backward[:-1]
    closed = len(faces)
    places = np.full(faces.max() + 2, closed)
    places[faces] = np.arange(closed)
    conductance, transport = np.append(conductance, 0.0), np.append(transport, 0.0)
    for mesh, numbers in patches:
        own = places.take(numbers, mode="clip")
        with shielded():
            matrix = _matrix(mesh, conductance[own] / unit, transport[own] / unit, central)
        own = own[matrix.faces]
        forward[own], backward[own] = unit * matrix.lower, unit * matrix.upper
    return forward[:-1], backward[:-1]


class _FaceMatrix:
    """What FiPy asks of a sparse matrix. An interior face has one entry on either side of the diagonal.

    The diagonal is not kept: mass is conserved, so it follows from the rest.
    """

    def __init__(self, faces: Integers, ends: tuple[Integers, Integers], **_: Any) -> None:
        self.faces, self.ends = faces, ends
        self.upper, self.lower = np.zeros((2, len(faces)))

    def addAt(self, values: Floats, rows: Integers, columns: Integers) -> None:
        if np.array_equal(rows, columns):
            return
        for entries, ends in ((self.upper, self.ends), (self.lower, self.ends[::-1])):
            if np.array_equal(rows, ends[0]) and np.array_equal(columns, ends[1]):
                entries += np.asarray(values)
                return
        raise RuntimeError("this version of FiPy does not assemble face by face; install fipy==4.0.3")

    def __iadd__(self, other: "_FaceMatrix") -> "_FaceMatrix":
        self.upper += other.upper
        self.lower += other.lower
        return self


def _matrix(mesh: Any, conductance: Floats, transport: Floats, central: bool) -> _FaceMatrix:
    fipy = load_fipy(mesh)
    areas = np.asarray(mesh._faceAreas)
    diffusivity, velocity = fipy.FaceVariable(mesh=mesh), fipy.FaceVariable(mesh=mesh, rank=1)
    np.multiply(conductance / areas, np.asarray(mesh._cellDistances), out=diffusivity.value)
    np.multiply(-transport / areas, np.asarray(mesh._orientedFaceNormals), out=velocity.value)
    kind = fipy.CentralDifferenceConvectionTerm if central else fipy.ExponentialConvectionTerm
    diffusion, convection = fipy.DiffusionTerm(diffusivity), kind(velocity)
    density = fipy.CellVariable(mesh=mesh, value=0.0)
    # FiPy would project each coefficient on the faces anew at every use, and sum constraints that are absent.
    for term in (diffusion, convection):
        term._getGeomCoeff(density).cacheMe()
    diffusion.constraintL[density] = diffusion.constraintB[density] = np.zeros(mesh.numberOfCells)
    convection.constraintL = convection.constraintB = density
    faces = np.flatnonzero(mesh.interiorFaces.value)
    first, second = mesh._adjacentCellIDs
    solver = _solver_class(fipy)()
    solver._matrixClass = partial(_FaceMatrix, faces, (first[faces], second[faces]))
    equation = diffusion + convection
    return equation.justResidualVector(density, solver, residualFn=lambda _, matrix, __: matrix)


@cache
def _solver_class(fipy: ModuleType) -> type:
    """A solver only tells FiPy how to store its matrix."""
    return type("Solver", (type(scipy_solver(fipy)),), {"_matrixClass": None})


@cache
def _unit_grid_class(dimension: int) -> type:
    fipy = load_fipy()
    base = type(getattr(fipy, f"Grid{dimension}D")(**dict.fromkeys(("nx", "ny", "nz")[:dimension], 1)))
    kept = {name: cached_property(getattr(base, name).fget) for name in _GEOMETRY}
    return type(base.__name__, (base,), kept)
