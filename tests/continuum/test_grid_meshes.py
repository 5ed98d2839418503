"""FiPy's meshes, gmsh's discs, and FiPy's side effects."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from nessfp import AccuracyWarning, Grid, Langevin, ModelError
from nessfp.continuum import Mesh
from nessfp.continuum.fipy_import import load_fipy
from nessfp.support.doubts import unjudged

TRAP = Langevin(["-x - 2*y", "2*x - y"], diffusion=1)


@pytest.fixture(scope="module")
def fipy():
    return load_fipy()


@pytest.fixture(scope="module")
def discs(needs_gmsh):
    path = os.environ["PATH"]
    meshes = Mesh.disc(2, 0.25), Mesh.disc(2, 0.125)
    assert os.environ["PATH"] == path
    return meshes


def trap_errors(state):
    mesh = state.grid
    density = np.exp(-(mesh.points**2).sum(axis=1) / 2)
    density /= density @ mesh.cell_volume
    current = 2 * mesh.points[:, ::-1] * (-1, 1) * density[:, None]
    misfit = np.abs(state.current - current).sum() / np.abs(current).sum()
    return np.array([np.abs(state.density - density) @ mesh.cell_volume, misfit])


@pytest.mark.parametrize("diffusion", [1, [[1, 0.4], [0.4, "0.8 + x/5"]]])
def test_disc_converges(discs, diffusion):
    model = Langevin.from_steady_state("-(x^2 + y^2)/2", "2 - 2*exp((x^2 + y^2)/2 - 2)", diffusion=diffusion)
    errors = []
    for mesh in discs:
        state = model.steady_state(mesh)
        errors.append(trap_errors(state))
        outflow = np.bincount(mesh.face_cells.ravel() + 1, np.outer(state.face_fluxes[0], (1, -1)).ravel())
        assert np.abs(outflow).max() < 1e-14
    assert np.all(np.log2(errors[0] / errors[1]) > (1.8, 1.6))
    assert np.all(errors[1] < 5e-3)


def test_views_on_a_disc(discs):
    state = TRAP.steady_state(discs[1])
    peak = 1 / (2 * np.pi * (1 - np.exp(-2)))
    points = np.array([[0.3, -0.4], [0, 1.5], [2**0.5, 2**0.5]])
    np.testing.assert_allclose(
        state.density_at(points), peak * np.exp(-(points**2).sum(axis=1) / 2), rtol=0.01
    )
    assert state.grid.contains([[1.5, 1.5], [1, 1]]).tolist() == [False, True]
    stream = 2 * peak * (np.exp(-(state.grid.points**2).sum(axis=1) / 2) - np.exp(-2))
    np.testing.assert_allclose(state.stream_function, stream, atol=3e-3)
    assert state.flux("y", 0, where="x > 0") == pytest.approx(1 / np.pi, rel=0.01)
    assert state.marginal("x").average("x^2") == pytest.approx(1 - 2 / np.expm1(2), rel=0.01)


def test_exit_from_a_disc(discs):
    free = Langevin(["0", "0"], diffusion=1, grid=discs[1])
    exact = 1 - (discs[1].points ** 2).sum(axis=1) / 4
    for rim in ("walls", "outer", "x^2 + y^2 >= 4"):
        np.testing.assert_allclose(free.mean_first_passage_time(rim).values, exact, atol=3e-3)
    assert free.eigenvalues(1, absorbing="walls")[0] == pytest.approx(-(2.404826**2) / 4, rel=3e-3)
    assert free.committor("x^2 + y^2 < 0.25", "walls").at([1, 0]) == pytest.approx(0.5, abs=5e-3)


def test_exit_against_a_drift_is_of_second_order_on_a_disc(discs):
    """The drift is chosen so that the time is 4 − r², whatever the rotation."""
    model = Langevin(["-x*s - y", "x - y*s"], diffusion="(1 + 2*s*(x^2 + y^2))/4", parameters={"s": 0.5})
    errors = [
        np.abs(model.mean_first_passage_time("walls", mesh).values - 4 + (mesh.points**2).sum(axis=1)).mean()
        for mesh in discs
    ]
    assert np.log2(errors[0] / errors[1]) > 1.8


def test_annulus_in_nanometres(needs_gmsh):
    mesh = pickle.loads(pickle.dumps(Mesh.annulus(1e-9, 2e-9, 1.5e-10, center=(5e-9, 0))))
    committor = Langevin(["0", "0"], diffusion=1e-12).committor("inner", "outer", mesh)
    radii = np.hypot(*(mesh.points - (5e-9, 0)).T) / 1e-9
    np.testing.assert_allclose(committor.values, np.log2(radii), atol=6e-3)


def test_deep_wells_with_currents_on_triangles(fipy):
    mesh = fipy.Tri2D(dx=3 / 48, dy=0.25, nx=48, ny=8) + np.array([[-1.5], [-1]])
    mesh = fipy.meshes.mesh2D.Mesh2D(
        mesh.vertexCoords + np.outer([0, 0.5], mesh.vertexCoords[0]), mesh.faceVertexIDs, mesh.cellFaceIDs
    )
    # The domain and the drift are symmetric under inversion, so both wells hold the same mass.
    model = Langevin(["-160*x*(x^2 - 1) - y", "x - y"], diffusion=1)
    state = model.steady_state(mesh)
    assert state.diagnostics.solver == "lu"
    assert state.average("x > 0") == pytest.approx(0.5, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "periodic"),
    [
        ("Grid1D", [False]),
        ("PeriodicGrid1D", [True]),
        ("Grid2D", [False, False]),
        ("PeriodicGrid2D", [True, True]),
        ("PeriodicGrid2DTopBottom", [False, True]),
        ("Grid3D", [False] * 3),
        ("PeriodicGrid3DLeftRightFrontBack", [True, False, True]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*a second grid")
@unjudged()  # the cells are few on purpose
def test_fipy_grids_agree_with_the_chain(fipy, name, periodic):
    dimension = len(periodic)
    shape, widths, origin = (7, 6, 5)[:dimension], (0.2, 0.3, 0.25)[:dimension], (1, -2, 0.5)[:dimension]
    sizes = {f"n{axis}": count for axis, count in zip("xyz", shape, strict=False)}
    sizes |= {f"d{axis}": width for axis, width in zip("xyz", widths, strict=False)}
    mesh = getattr(fipy, name)(**sizes) + np.array(origin)[:, None]
    grid = Grid(np.transpose([origin, origin + np.multiply(shape, widths)]), shape, periodic)
    turns = 2 * np.pi / np.multiply(shape, widths)  # smooth across the seams
    model = Langevin(lambda x: np.cos(turns * x)[..., ::-1] + 0.3, diffusion=[1, 2, 3][:dimension])
    expected = model.steady_state(grid, "chain")
    domains = [mesh] if any(periodic) else [mesh, pickle.loads(pickle.dumps(Mesh.from_fipy(mesh)))]
    for domain in domains:
        state = model.steady_state(domain)
        assert state.grid.periodic == tuple(periodic)
        np.testing.assert_allclose(state.density, expected.density.ravel("F"), rtol=1e-7)
        np.testing.assert_allclose(state.current, expected.current_at(state.grid.points), atol=1e-7)
        assert state.entropy_production == pytest.approx(expected.entropy_production, rel=1e-6, abs=1e-20)


def test_stretched_and_cylindrical_meshes(fipy):
    stretched = fipy.Grid1D(dx=0.01 * 1.02 ** np.arange(100))
    state = Langevin("-x", diffusion=1).steady_state(stretched)
    np.testing.assert_allclose(np.ptp(state.log_density + state.grid.points[:, 0] ** 2 / 2), 0, atol=1e-11)
    radial = Langevin("0", diffusion=1).mean_first_passage_time(
        "x_max", fipy.CylindricalGrid1D(nx=50, dx=0.02)
    )
    assert radial.at(0.5) == pytest.approx((1 - 0.25) / 4, rel=1e-3)
    with pytest.raises(ModelError, match="needs a Grid"):
        Langevin("-x", diffusion=1).steady_state(stretched, "chain")
    with pytest.raises(ModelError, match="cannot be refined"):
        Langevin("-x", diffusion=1).steady_state(stretched, rtol=1e-3)


def test_the_operator_is_the_one_that_fipy_assembles(fipy, monkeypatch):
    grid = Grid([(-5, 5)] * 2, 32)
    fitted = TRAP.steady_state(grid, "fipy")
    monkeypatch.setattr(fipy, "ExponentialConvectionTerm", fipy.UpwindConvectionTerm)
    with pytest.warns(AccuracyWarning, match="not resolved"):
        assert TRAP.steady_state(grid, "fipy").entropy_production > 1.05 * fitted.entropy_production


def test_fipy_neither_reads_nor_changes_the_callers_settings():
    script = """
import logging, os, sys
logging.basicConfig(level=logging.DEBUG)
import nessfp as nf
before = dict(os.environ), list(sys.argv)
assert "fipy" not in sys.modules
print(nf.Langevin("-x", diffusion=1).steady_state(nf.Grid([(-6, 6)], 24), "fipy").average("x^2"))
assert before == (dict(os.environ), sys.argv) and logging.getLogger("fipy").level == 0
"""
    settings = {**os.environ, "FIPY_SOLVERS": "bogus", "FIPY_INLINE": "0", "PRIVATE": "not-for-the-log"}
    command = [sys.executable, "-W", "error::DeprecationWarning", "-c", script, "--petsc", "--cache-dir=x"]
    result = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == pytest.approx(1, abs=1e-6)
    assert "not-for-the-log" not in result.stderr
