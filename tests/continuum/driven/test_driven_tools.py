"""Driven models in simulations, cross-checks, sweeps, files and the command line."""

import json
import pickle

import numpy as np
import pytest

import nessfp as nf
from nessfp.cli import main
from nessfp.support.doubts import unjudged

SHAKEN = nf.Langevin("-x + a*cos(2*t)", diffusion=1, parameters={"a": 2}, drive_period="pi")
RESET = nf.Langevin("0", diffusion=1, reset_rate="r", reset_to=["c"], parameters={"r": 1, "c": 3})
RUNNER = nf.Langevin("v - x", diffusion=0.5, parameters={"v": 1})
TUMBLER = nf.Switching(
    {1: RUNNER, ("left", 1): RUNNER.with_parameters(v=-1)},
    {(1, ("left", 1)): "r", (("left", 1), 1): 2},
    parameters={"r": 2},
)
FILE = """
drive_period = "2*pi"
diffusion = 1
switches = [["a", "b", "1 + cos(t)/2"], ["b", "a", "1 - cos(t)/2"]]
[modes.a]
drift = "-x"
[modes.b]
drift = "-x"
[grid]
bounds = [[-6, 6]]
shape = 40
[averages]
wave = "x^2*cos(t)^2"
"""


def is_near(estimate, value):
    error = np.ravel(estimate.error)[0]
    return abs(np.ravel(estimate.value)[0] - value) < 4 * error < 0.2 * abs(value)


def statistics(model, **options):
    return nf.simulate(
        model, 4 * np.pi, np.pi / 80, paths=600, burn_in=6, save_every=None, seed=2, **options
    ).statistics


def test_simulated_averages():
    shaken, tumbling, reset = statistics(SHAKEN), statistics(TUMBLER), statistics(RESET)
    assert is_near(shaken.covariance, 1.4) and is_near(shaken.entropy_production, 1.6)
    assert is_near(tumbling.covariance, 0.7) and is_near(tumbling.entropy_production, 1.6)
    assert is_near(reset.covariance, 2) and is_near(reset.mean, 3) and reset.entropy_production is None


@pytest.mark.parametrize("drift", ["cos(t)", lambda x, t: np.cos(t) + 0 * x], ids=["text", "function"])
def test_the_drive_reads_the_times_of_the_result(drift):
    model = nf.Langevin(drift, diffusion=0, variables="x", drive_period="2*pi")
    run = nf.simulate(model, 3, 0.05, burn_in=1, save_every=7, seed=0)
    assert run.positions[0, :, 0] == pytest.approx(np.sin(run.times) + np.sin(1), abs=3e-4)


def test_paths_keep_their_modes():
    run = nf.simulate(TUMBLER.starting_in(1), 0.5, 0.25, paths=4000, seed=0)
    assert run.labels == TUMBLER.labels
    assert run.modes.mean(axis=0) == pytest.approx((1 - np.exp(-4 * run.times)) / 2, abs=0.025)


def test_the_crosscheck_has_three_witnesses():
    check = nf.crosscheck(TUMBLER, simulate=True)
    assert check.passed
    assert [route.name for route in check.routes] == ["fipy", "chain", "spectral", "simulation"]
    assert [route.entropy_production for route in check.routes] == pytest.approx([1.6] * 4, rel=0.03)


def test_a_sweep_keeps_the_probabilities():
    grid = nf.Grid([(-5, 5)], 100)
    table = nf.sweep(lambda r: TUMBLER.with_parameters(r=r).steady_state(grid), {"r": [2, 6]}, workers=1)
    assert np.array(table["probabilities"]) == pytest.approx(np.array([[0.5, 0.5], [0.25, 0.75]]))


@pytest.mark.parametrize("suffix", ["toml", "npz"])
@pytest.mark.parametrize("model", [SHAKEN, RESET, TUMBLER.starting_in(1)], ids=["drive", "reset", "modes"])
def test_models_survive_files(model, suffix, tmp_path):
    nf.save(model, tmp_path / f"model.{suffix}")
    loaded, grid = pickle.loads(pickle.dumps(nf.load(tmp_path / f"model.{suffix}"))), nf.Grid([(-7, 12)], 160)
    assert (loaded.parameters, loaded.drive_period) == (model.parameters, model.drive_period)
    with unjudged():
        states = (each.evolve("exp(-x^2)", 0.2, grid, rtol=1e-3) for each in (model, loaded))
        assert np.array_equal(*(each.density for each in states))


@unjudged()
def test_the_command_line(tmp_path, capsys):
    (path := tmp_path / "model.toml").write_text(FILE, encoding="utf-8")
    assert main(["solve", str(path), "--json", "--out", str(tmp_path / "state.npz")]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["probabilities"] == pytest.approx({"a": 0.5, "b": 0.5})
    assert record["averages"]["wave"] == pytest.approx(0.5, rel=1e-4)
    state = nf.load(tmp_path / "state.npz")
    assert state.at_time(0).probabilities["b"] == pytest.approx(0.7, abs=1e-3)
    assert len(state.plot()) == 3


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('["b", "a", "1 - cos(t)/2"]', '["b", "c", 1]', "line 4: unknown mode 'c'"),
        ('"1 - cos(t)/2"]', '"1", 2]', "each switch is"),
        ("1 - cos(t)/2", "1 - cos(t/2)", "lacks the period"),
        ('[modes.b]\ndrift = "-x"', '[modes.b]\ndrift = ["-x", "-y"]', "unlike variables"),
        ('[modes.b]\ndrift = "-x"', "[modes.b]", "line 7: the key drift is missing"),
    ],
)
def test_bad_files(old, new, words, tmp_path):
    (path := tmp_path / "model.toml").write_text(FILE.replace(old, new), encoding="utf-8")
    with pytest.raises(nf.ModelError, match=words):
        nf.load(path)
