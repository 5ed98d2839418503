import math

import numpy as np
import pytest

import nessfp as nf


def test_the_saved_paths_are_those_of_the_library(run, write):
    write("m.toml", "force = [[1, 'k'], [0, 1]]\nnoise = 1\nvariables = ['p', 'q']\n[parameters]\nk = 1")
    expected = nf.simulate(nf.load("m.toml", {"k": 2}), 1, 0.1, paths=3, start=[2, -1], seed=5, save_every=2)
    for name in ("paths.npz", "paths.csv"):
        options = "--duration 1 --dt 0.1 --paths 3 --start k,-1 --seed 5 --save-every 2 --set k=2"
        assert run(f"simulate m.toml {options} --out {name}").status == 0
        assert nf.load(name).variables == ("p", "q")
        np.testing.assert_array_equal(nf.load(name).positions, expected.positions)


def test_averages_of_the_gyrator_have_error_bars(run):
    line = "simulate examples/gyrator.toml --duration 100 --dt 0.02 --paths 64 --start steady --seed 0"
    result = run(line + " --histogram 8 --json").json
    assert abs(result["entropy_production"] - 0.28125) < 4 * result["entropy_production_error"] < 0.1
    assert np.sum(result["density"]) * result["grid"]["cell_volume"] == pytest.approx(1, abs=1e-3)
    assert "Circulation" in run(line).out


def test_a_chain_with_its_fluxes(run, write):
    write("m.toml", "rates = [[0, 2, 1], [1, 0, 2], [2, 1, 0]]\n[fluxes]\nturns = [[0, 1]]")
    line = "simulate m.toml --duration 500 --paths 32 --start 2 --seed 0"
    result = run(line + " --json --statistics --out paths.npz").json
    assert abs(result["fluxes"]["turns"] - 1 / 3) < 4 * result["fluxes_error"]["turns"] < 0.05
    assert abs(result["entropy_production"] - math.log(2)) < 4 * result["entropy_production_error"]
    assert (nf.load("paths.npz").positions[:, 0] == 2).all()
    assert "turns" in run(line).out


def test_a_path_that_blows_up_is_a_failure(run, write):
    write("m.toml", "drift = '-x^3'\nnoise = 1")
    result = run("simulate m.toml --duration 100 --dt 1 --start 5 --scheme euler --out paths.npz")
    assert result.status == 1
    assert "dt" in result.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("examples/escape.toml --duration 1", "add --dt"),
        ("examples/gyrator.toml --duration -1", "duration must be positive"),
        ("examples/gyrator.toml --duration 1 --start 1,2,3", "one number for each of x, y"),
        ("examples/gyrator.toml --duration 1e9 --dt 1e-3 --paths 1000 --out p.npz", "GiB"),
        ("examples/motor.toml --duration 1 --start buond", "did you mean 'bound'"),
    ],
)
def test_bad_options(run, line, message):
    result = run(f"simulate {line}")
    assert result.status == 2
    assert message in result.err
