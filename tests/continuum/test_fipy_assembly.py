import numpy as np
import pytest
from numpy.testing import assert_allclose

import nessfp as nf
from nessfp.continuum import fipy_assembly
from nessfp.continuum.fipy_import import load_fipy, shielded
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.fipy_scheme import fipy_operator

DRIFTS = ["sin(x) - 2", "cos(x) - sin(y)", "sin(x + y) + cos(z)"]


@pytest.mark.parametrize(
    ("shape", "periodic"),
    [
        ((61,), False),
        ((61,), True),
        ((2, 5), False),
        ((35, 4), (True, False)),
        ((35, 3), (False, True)),
        ((26, 3, 4), (True, False, True)),
        ((17, 2, 2), False),
    ],
)
def test_slabs_join_into_the_chain(monkeypatch, shape, periodic):
    monkeypatch.setattr(fipy_assembly, "_CELLS_PER_SLAB", 10)
    model = nf.Langevin(DRIFTS[: len(shape)], diffusion="1 + cos(x)^2")
    grid = nf.Grid([(0, 2 * np.pi)] * len(shape), shape, periodic=periodic)
    by_fipy = fipy_operator(Coefficients(model._problem(grid).dynamics, grid), None, ()).rates
    assert_allclose(by_fipy.toarray(), model.discretize(grid).rates.toarray(), rtol=1e-9)


@pytest.mark.parametrize("central", [False, True])
def test_the_entries_are_those_of_fipys_own_matrix(central):
    fipy = load_fipy()
    with shielded():
        mesh = fipy.Tri2D(nx=3, ny=2, dx=0.5)
        diffusivity, speed = np.random.default_rng(0).random((2, mesh.numberOfFaces)) - [[0], [0.5]]
        velocity = fipy.FaceVariable(mesh=mesh, rank=1, value=np.array(mesh.faceNormals) * 9 * speed)
        kind = fipy.CentralDifferenceConvectionTerm if central else fipy.ExponentialConvectionTerm
        equation = fipy.DiffusionTerm(fipy.FaceVariable(mesh=mesh, value=diffusivity)) - kind(velocity)
        equation.cacheMatrix()
        equation.justResidualVector(fipy.CellVariable(mesh=mesh, value=0.0))
    matrix, faces = equation.matrix.numpyArray, np.flatnonzero(mesh.interiorFaces.value)
    tails, heads = np.array(mesh.faceCellIDs)[:, faces]
    areas, distances = np.array(mesh._faceAreas)[faces], np.array(mesh._cellDistances)[faces]
    patch = fipy_assembly.Patch(mesh, np.arange(mesh.numberOfFaces))
    found = fipy_assembly.assemble(
        [patch], faces, diffusivity[faces] * areas / distances, 9 * speed[faces] * areas, central=central
    )
    assert_allclose(found, [matrix[heads, tails], matrix[tails, heads]], atol=1e-12)


def test_a_periodic_mesh_whose_cells_share_two_faces():
    mesh = nf.Mesh.from_fipy(load_fipy().PeriodicGrid2D(nx=40, ny=2, dx=np.pi / 20, dy=1.0))
    density = nf.Langevin(["-sin(x)", "0.5"], diffusion=1).steady_state(mesh).density
    expected = np.exp(np.cos(mesh.points[:, 0]))
    assert_allclose(density / density.sum(), expected / expected.sum(), rtol=1e-6)
