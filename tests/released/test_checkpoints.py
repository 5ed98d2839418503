"""A sweep that a release began is resumed, whatever of the package its function closes over.

To pin a release, run this file as a script with that release, from the root of the project.
"""

import functools
import importlib
import inspect
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array

import nessfp as nf
from nessfp.io.model_file import read_model_file
from nessfp.io.sweep_points import results_at
from nessfp.studies.sweeps import fingerprint as digests

HERE = Path(__file__).parent
SAMPLES = HERE.parent / "io" / "format_1"
FOLDERS = "chains continuum design gaussian inference io models models.exact plot sampling studies tracks"
VERSIONS = {"4d74e81": 1}
FILES = {
    "chain": 'transitions = [["a", "b", "k"], ["b", "a", 1]]\n[parameters]\nk = 2\n[averages]\nn = {a = 1}\n'
    '[fluxes]\nj = [["a", "b"]]\n[evolve]\nstart = "a"\ntimes = [1]',
    "linear": 'variables = ["q", "p"]\nforce = [["k", 1], [0, 1]]\nnoise = 1\n[parameters]\nk = 2\n'
    '[averages]\nenergy = "k*q^2"\n[spectrum]\ncount = 3',
    "langevin": 'drift = ["-k*x", "x - y"]\nnoise = 1\n[parameters]\nk = 2\n[grid]\nshape = 16\n'
    'bounds = [[-3, 3], [-3, 3]]\n[averages]\nu = "x^2"\n[fluxes]\nj = {variable = "x", position = 0}\n'
    '[passage]\ntargets = "x > 1"',
}


def reachable():
    """Run in an empty folder. Functions of one's own are left out: their bytecode depends on the Python."""
    yield from nf.load(SAMPLES / "every_class.npz").items()
    for kind, text in FILES.items():
        Path(f"{kind}.toml").write_text(text, encoding="utf-8")
        yield f"loaded {kind}", nf.load(f"{kind}.toml")
        yield f"command line {kind}", functools.partial(results_at, read_model_file(f"{kind}.toml"))
    disc = nf.Grid([(-2, 2), (-2, 2)], 8, mask="x^2 + y^2 < r", parameters={"r": 3})
    chain = nf.Chain([[0, 1], [1, 0]])
    yield "masked", nf.Langevin(["-x", "-y"], sigma=["1 + x^2", 1], convention="stratonovich", grid=disc)
    yield "callable", nf.Langevin(np.negative, noise=1)
    yield "ring", nf.Grid([(0, 1)], 8, periodic=True)
    yield "dense", chain
    yield "passage times", chain.mean_first_passage_time(0)
    yield "named", [nf.models.tasep(3), nf.models.brownian_gyrator()]
    for folder in FOLDERS.split():
        module = importlib.import_module(f"nessfp.{folder}")
        for name in module.__all__:
            yield f"{folder}.{name}", getattr(module, name)
    for cls in (nf.Chain, nf.ChainState, nf.OrnsteinUhlenbeck, nf.GaussianState, nf.Langevin, nf.FieldState):
        for name, method in inspect.getmembers(cls, inspect.isfunction):
            if not name.startswith("_"):
                yield f"{cls.__name__}.{name}", method


@pytest.mark.skipif(type(csr_array) is type, reason="the pins are of a SciPy whose arrays have a metaclass")
@pytest.mark.parametrize("pinned", sorted(HERE.glob("*.fingerprints")), ids=lambda path: path.stem)
def test_fingerprints_are_still_recognised(pinned, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    today = {name: digests.fingerprint(value, VERSIONS[pinned.stem]) for name, value in reachable()}
    released = [line.split(" ", 1) for line in pinned.read_text(encoding="utf-8").splitlines()]
    assert len(released) > 100
    assert [name for digest, name in released if not today[name].digest.startswith(digest)] == []
    assert {name: today[name].unseen for _, name in released if today[name].unseen} == {}


def test_a_checkpoint_of_the_first_release_resumes(tmp_path):
    def resumed(force):
        path = tmp_path / "sweep.checkpoint"
        path.write_bytes((HERE / "4d74e81.checkpoint").read_bytes())
        model = nf.OrnsteinUhlenbeck(force, noise=2)
        return nf.sweep(model.response, {"times": [0.0, 1.0, 2.0]}, workers=1, checkpoint=path), path

    table, path = resumed(1)
    assert np.ravel(table["value"]) == pytest.approx(np.exp([0, -1, -2]))
    assert len(path.read_text(encoding="utf-8").splitlines()) == 4
    with pytest.raises(nf.ModelError, match="different function or model"):
        resumed(2)


def test_what_models_have_gained_counts(tmp_path):
    def loaded(derived, comment=""):
        path = tmp_path / "model.toml"
        path.write_text(
            f'force = "b"\nnoise = 1 {comment}\n[parameters]\na = 2\nb = "{derived}"', encoding="utf-8"
        )
        return digests.fingerprint(nf.load(path))

    assert loaded("2*a") == loaded("2*a", "# in volts") != loaded("a^2")
    plain, stretched = (nf.Grid([(-1, 1)], 8, stretch=stretch) for stretch in (None, [(0, 0.5)]))
    for version in (1, 2):
        assert digests.fingerprint(plain, version) != digests.fingerprint(stretched, version)


if __name__ == "__main__":
    import contextlib
    import tempfile

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sys.stdout.writelines(
            f"{digests.fingerprint(value).digest[:12]} {name}\n" for name, value in reachable()
        )
