import errno
import io
import json
import math
import os
import zipfile
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nessfp as nf
from nessfp.io.archive import registry
from nessfp.io.atomic_files import atomic_write

GYRATOR = nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5])
RING = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]], ["a", "b", "c"])
BOX = nf.Grid([(-4, 4), (-4, 4)], 24)
TRAP = nf.Langevin(["-x - w*y", "w*x - y"], diffusion=1, parameters={"w": 0.5}, grid=BOX)

MODELS = {
    "labels": lambda: nf.Chain(
        {('é\ufeff\x1b"', (1, ("x", 2.5))): 1 / 3, ((1, ("x", 2.5)), 7): 1e-300, (7, "7"): 2}
    ),
    "indices": lambda: nf.Chain([[0, 1], [2, 0]]),
    "one state": lambda: nf.Chain([[0]], ["only"]),
    "discrete": lambda: nf.Chain.from_transition_matrix([[0.9, 0.1], [1, 0]], ["a", "b"]),
    "linear": lambda: nf.OrnsteinUhlenbeck(
        [[0, -1], [math.pi, 1e9]], noise=[0, 1e-21], mean=[1e-9, 0], odd=[1]
    ),
    "langevin": lambda: nf.Langevin(
        ["v", "-sin(θ) - λ*v"],
        sigma=[[0], ["1 + v^2"]],
        variables=["θ", "v"],
        parameters={"λ": 0.1},
        convention="stratonovich",
        odd=["v"],
        grid=nf.Grid([(0, 2 * math.pi), (-3, 3)], (8, 6), (True, False)),
    ),
    "formula mask": lambda: nf.Langevin(["-x", "-y"], noise=1, grid=nf.Grid(BOX.bounds, 8, mask="x < y")),
    "array mask": lambda: nf.Langevin(["-x", "-y"], noise=1, grid=nf.Grid(BOX.bounds, 3, mask=np.tri(3) > 0)),
}


def random_walk():
    return nf.Trajectories(
        np.arange(4000.0), np.random.default_rng(0).normal(size=(4001, 2)).cumsum(0)[1:] % 6, periods=6
    )


def gyrator_paths():
    return nf.simulate(GYRATOR, 400, 0.1, seed=0)


RESULTS = {
    "stack": lambda: nf.OrnsteinUhlenbeck(np.arange(1, 4.0).reshape(3, 1, 1), noise=1),
    "configurations": lambda: nf.models.tasep(3).steady_state(),
    "chain state": RING.steady_state,
    "gaussian": lambda: [GYRATOR.steady_state(), GYRATOR.modes(), GYRATOR.steady_state().rotations],
    "theory": lambda: [
        nf.chains.cycle_basis(RING),
        nf.chains.kirchhoff_circuit(RING),
        nf.chains.entropy_rates(RING, [0.5, 0.25, 0.25], [0, 1]),
        list(nf.chains.spanning_trees(RING, "a")),
        list(nf.chains.current_loops(RING, "a", "b")),
    ],
    "moments": lambda: GYRATOR.evolve([1, 0], [0, 1]),
    "design": lambda: nf.design.structured(np.eye(2), 0, noise=2),
    "field": lambda: TRAP.steady_state(method="chain", rtol=1e-2),
    "evolution": lambda: TRAP.evolve([0, 0], [0.5], method="chain"),
    "modes": lambda: TRAP.modes(2, method="chain"),
    "passage": lambda: TRAP.mean_first_passage_time("walls", method="chain"),
    "trajectories": random_walk,
    "simulation": lambda: nf.simulate(GYRATOR, 1, 0.1, paths=3, seed=0, histogram=BOX),
    "jumps": lambda: nf.simulate(RING, 5, paths=3, seed=0, accumulate=True),
    "linear fit": lambda: nf.fit_linear(gyrator_paths()),
    "field fit": lambda: nf.fit_field(random_walk(), degree=1),
    "chain fit": lambda: nf.fit_chain(nf.simulate(RING, 200, seed=0)),
    "crosscheck": lambda: nf.crosscheck(RING, simulate=True),
    "sweep": lambda: nf.sweep(
        lambda k: {"a/b": 1 / k, "row": np.ones(k), "text": "t"}, {"k": [0, 1, 2]}, workers=1
    ),
    "plain": lambda: {"z": 1j, (None, b"\0"): [Fraction(1, 3), frozenset({2**80}), -math.inf, range(3)]},
}


@pytest.mark.parametrize("suffix", [".toml", ".npz"])
@pytest.mark.parametrize("name", MODELS)
def test_models_load_back_whole(tmp_path, assert_same, name, suffix):
    model = MODELS[name]()
    nf.save(model, tmp_path / f"model{suffix}")
    assert_same(nf.load(tmp_path / f"model{suffix}"), model)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_results_load_back_whole_and_open_in_numpy(tmp_path, assert_same, name):
    result = RESULTS[name]()
    nf.save(result, tmp_path / "result.npz")
    assert_same(nf.load(tmp_path / "result.npz"), result)
    with np.load(tmp_path / "result.npz", allow_pickle=False) as arrays:
        assert dict(arrays)["format_version"] == 2
        assert not any("/" in member for member in arrays.files)


def test_every_registered_class_exists():
    assert [registry.class_named(name).__name__ for name in registry.MODULES] == list(registry.MODULES)


def test_arrays_have_natural_names(tmp_path):
    nf.save(RING.steady_state(), tmp_path / "chain.npz")
    nf.save(GYRATOR.steady_state(), tmp_path / "gaussian.npz")
    with np.load(tmp_path / "chain.npz") as chain, np.load(tmp_path / "gaussian.npz") as gaussian:
        assert chain["states"].tolist() == ["a", "b", "c"]
        assert [chain["probabilities"][0], chain["currents"][0, 1]] == pytest.approx([1 / 3, 1 / 3])
        assert chain["entropy_production"] == pytest.approx(math.log(2))
        assert [gaussian["covariance"][0, 0], gaussian["circulation"][0, 1]] == pytest.approx(
            [29 / 12, -0.375]
        )


def test_exact_rates_stay_exact(tmp_path):
    import sympy

    rate = sympy.Symbol("k", positive=True)
    chain = nf.Chain({("a", "b"): Fraction(1, 3), ("b", "a"): 2 * rate**2 * sympy.exp(-rate / 2) + 1})
    nf.save(chain, tmp_path / "exact.npz")
    assert (nf.load(tmp_path / "exact.npz").exact_rates - chain.exact_rates).doit().is_zero_matrix


LABELS = st.recursive(
    st.text(max_size=4) | st.integers() | st.floats(allow_nan=False), st.tuples, max_leaves=3
)


@given(st.lists(LABELS, min_size=2, max_size=4, unique=True), st.sampled_from([".npz", ".toml"]))
def test_any_labels_survive(tmp_path_factory, labels, suffix):
    path = tmp_path_factory.getbasetemp() / f"labels{suffix}"
    nf.save(nf.Chain(1 - np.eye(len(labels)), labels), path)
    assert repr(nf.load(path).states) == repr(tuple(labels))


def test_paths_load_back_from_csv(tmp_path):
    paths = nf.Trajectories([0, 0.5, 1], [[0, 1], [1, 1], [1, 2]], ["u", "v"])
    nf.save(paths, tmp_path / "paths.csv")
    loaded = nf.load(tmp_path / "paths.csv")
    assert (loaded.variables, loaded.positions.tolist()) == (("u", "v"), paths.positions.tolist())


@pytest.mark.parametrize(
    ("value", "name", "message"),
    [
        (nf.Langevin(lambda x: -x, noise=1), "m.npz", "Python function"),
        (nf.Chain({(object, "b"): 1}), "m.npz", "cannot save states.0"),
        (nf.Chain({(None, "b"): 1}), "m.toml", "cannot hold the label None"),
        (nf.Chain({(1, "1"): 1}), "m.csv", "look alike"),
        (GYRATOR.steady_state(), "m.toml", "save this as .npz"),
        (GYRATOR, "m.csv", "save it as .npz"),
        (GYRATOR, "m.pickle", "end the name in"),
        (GYRATOR, "absent/m.npz", "no folder"),
        ("m.npz", "other.npz", "result first"),
    ],
)
def test_what_cannot_be_saved_is_refused_and_leaves_no_file(tmp_path, value, name, message):
    with pytest.raises(nf.ModelError, match=message):
        nf.save(value, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("accident", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_an_accident_leaves_the_earlier_file_intact(tmp_path, monkeypatch, accident):
    def fail(_):
        raise accident

    nf.save(RING, tmp_path / "model.npz")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(accident)):
        nf.save(GYRATOR, tmp_path / "model.npz")
    assert nf.load(tmp_path / "model.npz").states == RING.states
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
def test_replacing_keeps_a_link_and_the_permissions(write, tmp_path):
    real = write("real.npz", "old")
    real.chmod(0o640)
    (tmp_path / "link.npz").symlink_to(real)
    with atomic_write(tmp_path / "link.npz") as stream:
        stream.write(b"new")
    assert (real.read_text(encoding="utf-8"), real.stat().st_mode & 0o777) == ("new", 0o640)


@pytest.mark.parametrize("link", [None, "symlink", "link"], indirect=True)
def test_a_file_that_was_read_is_never_overwritten(write, tmp_path, link):
    text = "from,to,rate\na,b,1\nb,a,2\n"
    path = other_name = write("rates.csv", text)
    state = nf.load(path).steady_state()
    if link:
        link(path, other_name := tmp_path / "state.npz")
    with pytest.raises(nf.ModelError, match="never overwritten"):
        nf.save(state, other_name)
    assert path.read_text(encoding="utf-8") == text


def npy_bytes(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def altered(tmp_path, changes, compression=zipfile.ZIP_STORED):
    """A saved state with some members replaced, by bytes or by a function of the old ones."""
    nf.save(RING.steady_state(), tmp_path / "whole.npz")
    with (
        zipfile.ZipFile(tmp_path / "whole.npz") as old,
        zipfile.ZipFile(tmp_path / "bad.npz", "w", compression) as new,
    ):
        for name in old.namelist():
            change = changes.get(name.removesuffix(".npy"), old.read(name))
            new.writestr(name, change(old.read(name)) if callable(change) else change)
    return tmp_path / "bad.npz"


def contents(description):
    return {"contents": npy_bytes(np.array(json.dumps(description).encode()))}


HUGE_POWER = ["Pow", ["Rational", "0x9", "0x1"], ["Rational", "0xffffffffff", "0x1"]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": npy_bytes(3)}, "format version 3, from a newer nessfp"),
        ({"probabilities": npy_bytes(np.array([{}, 1, 2]))}, "never loaded"),
        (
            {"probabilities": lambda old: old.replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }")},
            "claims the shape",
        ),
        ({"probabilities": npy_bytes(np.ones(4))}, "do not fit together"),
        (contents(["object", "Popen", {"args": "true"}]), "does not know"),
        (contents(["eval", "1"]), "unknown type"),
        (contents(["formula", ["sympify", "1"]]), "unknown operation"),
        (contents(["formula", HUGE_POWER]), "power above the limit"),
        (
            contents(["sparse", "currents.data", "currents.indptr", "currents.indptr", "currents.shape"]),
            "damaged",
        ),
        ({"contents": npy_bytes(np.array(b"[" * 100_000))}, "damaged"),
    ],
)
def test_altered_archives_are_refused(tmp_path, changes, message):
    with pytest.raises(nf.ModelError, match=f"bad.npz.*{message}"):
        nf.load(altered(tmp_path, changes))


def test_an_archive_may_be_compressed_but_not_into_a_bomb(tmp_path):
    assert nf.load(altered(tmp_path, {}, zipfile.ZIP_DEFLATED)).entropy_production == pytest.approx(
        math.log(2)
    )
    with pytest.raises(nf.ModelError, match="claims to unpack"):
        nf.load(altered(tmp_path, {"probabilities": npy_bytes(np.zeros(3_000_000))}, zipfile.ZIP_DEFLATED))


def test_foreign_and_cut_archives(tmp_path, write):
    np.savez(tmp_path / "foreign.npz", x=[1])
    with pytest.raises(nf.ModelError, match="not saved by nessfp"):
        nf.load(tmp_path / "foreign.npz")
    with pytest.raises(nf.ModelError, match="cut short"):
        nf.load(write("cut.npz", altered(tmp_path, {}).read_bytes()[:500]))
