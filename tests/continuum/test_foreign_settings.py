"""Our use of FiPy and gmsh, beside MPI and beside a user's own."""

import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from nessfp import Mesh, ModelError
from nessfp.continuum.domains import gmsh_ring
from nessfp.continuum.fipy_import import load_fipy, shielded

SOLVE = """
import sys
import nessfp as nf

def solve(domain):
    variance = nf.Langevin("6 - x", diffusion=1).steady_state(domain, "fipy").average("(x - 6)^2")
    assert abs(variance - 1) < 1e-6, variance

solve(nf.Grid([(0, 12)], 24))
assert not {"mpi4py", "fipy"} & set(sys.modules)
"""
TWO_RANKS = "from types import SimpleNamespace as Names\nMPI = Names(COMM_WORLD=Names(size=2))\n"
# As little of a second suite as FiPy needs to choose it.
OTHER_SUITE = """
import types
del sys.path[0]
sys.modules["fipy.solvers.pyamgx"] = types.ModuleType("suite")
"""


def run(command, **settings):
    result = subprocess.run(command, env=os.environ | settings, capture_output=True, timeout=600)
    assert result.returncode == 0, result.stderr.decode(errors="replace")
    return result.stdout.decode()


def test_fipy_is_serial_for_us_and_as_they_chose_for_the_user(tmp_path):
    (tmp_path / "mpi4py.py").write_text(TWO_RANKS, encoding="utf-8")
    script = f"""import sys; sys.path.insert(0, {str(tmp_path)!r}){SOLVE}{OTHER_SUITE}
import fipy
solve(fipy.Grid1D(nx=24, dx=0.5))
solve(nf.Grid([(0, 12)], 24))
print(fipy.solvers.solver_suite)
"""
    assert run([sys.executable, "-c", script], FIPY_SOLVERS="pyamgx").strip() == "pyamgx"


def test_the_fipy_route_under_mpiexec():
    mpiexec = shutil.which("mpiexec", path=os.path.dirname(sys.executable))
    if mpiexec is None or importlib.util.find_spec("mpi4py") is None:
        pytest.skip("needs `pip install mpich mpi4py`")
    script = SOLVE + "from mpi4py import MPI\nsolve(nf.Grid([(0, 12)], 24))\nprint(MPI.COMM_WORLD.size)"
    assert run([mpiexec, "-n", "2", sys.executable, "-c", script]).count("2") == 2


def test_a_mesh_that_is_shared_among_ranks_is_refused():
    part = load_fipy().Grid1D(nx=8)
    part.globalNumberOfCells = 16
    with pytest.raises(ModelError, match="serialComm"):
        Mesh.from_fipy(part)


@pytest.fixture(scope="module")
def ring(needs_gmsh):
    return Mesh.annulus(0.5, 1, 0.2)


def test_a_ring_is_the_mesh_that_fipy_reads_from_gmsh(ring, tmp_path, monkeypatch):
    fipy = load_fipy()
    file = tmp_path / "ring.msh"
    file.write_text(gmsh_ring._run_gmsh(gmsh_ring._geometry(0.5, 0.2)), encoding="utf-8")
    monkeypatch.setattr(fipy.meshes.gmshMesh, "gmshVersion", lambda communicator: "4.11")
    with shielded():
        theirs = Mesh.from_fipy(fipy.Gmsh2D(str(file)))
    for name in ("points", "vertices", "cell_vertices", "cell_faces", "face_vertices", "face_cells"):
        np.testing.assert_array_equal(getattr(ring, name), getattr(theirs, name))


def test_the_users_options_session_folders_and_threads_leave_a_ring_alone(ring, tmp_path, monkeypatch):
    import gmsh

    folder = tmp_path / "Zoë's 文件"
    folder.mkdir()
    for name in (".gmsh-options", ".gmshrc", "gmsh-options", "gmshrc"):
        (folder / name).write_text("Mesh.MeshSizeFactor = 3;\n", encoding="utf-8")
    for name in ("HOME", "APPDATA", "GMSH_HOME"):
        monkeypatch.setenv(name, str(folder))
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # gmsh would take Ctrl-C from pytest
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 2)
        with ThreadPoolExecutor(2) as threads:
            meshes = list(threads.map(lambda _: Mesh.annulus(0.5, 1, 0.2), range(2)))
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.MeshSizeFactor")) == ("mine", 2)
    finally:
        gmsh.finalize()
    for mesh in meshes:
        np.testing.assert_array_equal(mesh.points, ring.points)
    assert not list(folder.glob("tmp*"))


def test_the_systems_gmsh_serves_without_the_module(ring, monkeypatch):
    scripts = Path(sys.executable).parent
    if shutil.which("gmsh", path=scripts) is None:
        pytest.skip("this gmsh came without its program")
    monkeypatch.setenv("PATH", str(scripts), prepend=os.pathsep)
    monkeypatch.setitem(sys.modules, "gmsh", None)
    np.testing.assert_array_equal(Mesh.annulus(0.5, 1, 0.2).points, ring.points)


def test_a_gmsh_that_does_not_load_is_quoted(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open')", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "gmsh", raising=False)
    with pytest.raises(ImportError, match=r"does not run \(OSError: libGLU\.so\.1: cannot open\)"):
        Mesh.disc(1, 0.5)
