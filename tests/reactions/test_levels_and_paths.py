"""A network's continuum limits, paths, cross-check and files."""

import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

import nessfp as nf
from nessfp.cli.app import app
from nessfp.reactions.space import Space

SCHLOEGL = nf.Reactions({"2 X <-> 3 X": (0.15, 0.0015), "0 <-> X": (5, 2.95)})
CYCLE = nf.Reactions(
    {"A <-> B": (2, 1), "B <-> C": (2, 1), "C <-> A": (2, 1)}, start={"A": "N"}, parameters={"N": 90}
)
FILE = """
[parameters]
a = 40
[reactions]
"a <-> X" = [1, 1]
"0 <-> X" = [10, 1]
[averages]
square = "X^2"
[fluxes]
inward = "a -> X"
[cumulants]
of = "inward"
[reactive_flux]
sources = "X <= 24"
targets = "X >= 25"
"""


def test_the_limits_of_a_closed_cycle():
    covariance = np.array([[20, -10], [-10, 20]])
    linear = CYCLE.linear_noise().steady_state()
    assert linear.variables == ("A", "B") and linear.mean == pytest.approx([30, 30])
    assert linear.covariance == pytest.approx(covariance)
    assert CYCLE.langevin().with_parameters(N=9).dynamics.ito_drift(np.array([[1.0, 2]])) == pytest.approx(
        np.array([[11, 2]])
    )
    levels = CYCLE.levels()
    assert levels.master_equation.entropy_production == pytest.approx(90 * math.log(2))
    assert levels.langevin.covariance == pytest.approx(covariance, rel=0.01)
    assert levels.langevin.entropy_production == pytest.approx(linear.entropy_production, rel=0.05)


def test_schloegl_has_two_linear_limits():
    roots = np.sort(np.roots([-0.0015, 0.15, -2.95, 5]))
    with pytest.warns(nf.AccuracyWarning, match="near="):
        assert SCHLOEGL.linear_noise().mean == pytest.approx([roots[0]])
    assert SCHLOEGL.linear_noise(near={"X": 60}).mean == pytest.approx([roots[2]])
    x = np.linspace(0, 200, 200_001)
    up, down = 5 + 0.15 * x**2, 2.95 * x + 0.0015 * x**3
    slopes = (up - down) / (up + down)
    density = np.exp(np.append(0, np.cumsum((slopes[1:] + slopes[:-1]) * 1e-3))) / (up + down)
    wanted = np.trapezoid(x * density) / np.trapezoid(density)
    assert SCHLOEGL.langevin().steady_state(rtol=1e-5).average("X") == pytest.approx(wanted, rel=1e-4)


def test_an_oscillator_has_no_linear_limit():
    with pytest.raises(nf.ModelError, match="no stable point"):
        nf.Reactions({"-> X": 20, "2 X + Y -> 3 X": 1 / 400, "X -> Y": 3, "X ->": 1}).linear_noise()


def test_paths():
    run = nf.simulate(CYCLE, 50, paths=32, seed=1, burn_in=3, accumulate=True)
    assert run.variables == ("A", "B", "C") and (run.positions.sum(axis=2) == 90).all()
    statistics = run.statistics
    for found, wanted in (
        (statistics.mean, 30),
        (statistics.covariance, 30 * np.eye(3) - 10),
        (statistics.flux("B -> A"), -30),
        (statistics.entropy_production, 90 * math.log(2)),
    ):
        assert np.all(abs(found.value - wanted) < 4.5 * found.error) and np.all(found.error < 1)
    alone = nf.simulate(CYCLE, 50, paths=32, seed=1, burn_in=3, save_every=None, workers=1)
    assert np.array_equal(alone.positions[:, 0], run.positions[:, -1])
    decay = nf.simulate(nf.Reactions({"X ->": 1}), 20, 1, paths=400, start={"X": 100}, seed=0).positions[
        ..., 0
    ]
    assert decay.mean(axis=0) == pytest.approx(100 * np.exp(-np.arange(21)), abs=1)
    with pytest.raises(nf.ModelError, match=r"-0\.5 at X = 3"):
        nf.simulate(nf.Reactions({"-> X": "2.5 - X"}), 100, seed=0)


def test_simulation_is_an_independent_witness(monkeypatch):
    network = nf.Reactions({"0 <-> X": (10, 1), "X <-> 2 X": (0.5, 0.1)})
    check = nf.crosscheck(network, simulate=True)
    assert check.passed and {"lu", "wider", "simulation"} <= {route.name for route in check.routes}
    built = Space.matrix
    monkeypatch.setattr(
        Space, "matrix", lambda self, chosen: built(self, chosen) * (1.1 if chosen == [0, 1] else 1)
    )
    assert nf.crosscheck(network, simulate=True).verdict == "fail"


@pytest.mark.parametrize("suffix", ["toml", "npz"])
def test_saved_models(tmp_path, suffix):
    limited = nf.Reactions({"∅ → μ": 1, "μ ->": "sqrt(μ)"}, limits={"μ": (2, np.inf)}, start=[3])
    for network in (CYCLE, limited):
        nf.save(network, tmp_path / f"model.{suffix}")
        copy = nf.load(tmp_path / f"model.{suffix}")
        assert np.array_equal(copy.steady_state().mean, network.steady_state().mean)
        assert copy.parameters == network.parameters


def test_sweep():
    table = nf.sweep(lambda N: CYCLE.with_parameters(N=N).steady_state(), {"N": [3, 6]}, workers=1)
    assert table["mean"] == pytest.approx(np.array([[1] * 3, [2] * 3]))


def test_commands(tmp_path):
    def run(command, *options):
        result = CliRunner().invoke(app, [command, str(path), "--json", *options], catch_exceptions=False)
        return json.loads(result.stdout)

    path = tmp_path / "network.toml"
    path.write_text(
        FILE + '[spectrum]\ncount = 2\n[committor]\nsources = "X <= 24"\ntargets = "X >= 26"\nat = [25]\n',
        encoding="utf-8",
    )
    solved = run("solve", "--rtol", "1e-12")
    assert [solved["averages"]["square"], solved["fluxes"]["inward"]] == pytest.approx([650, 15])
    assert solved["entropy_production"] == pytest.approx(15 * math.log(4))
    assert solved["reactive_flux"]["rate"] == pytest.approx(50 * math.exp(-25) * 25**24 / math.factorial(24))
    assert "cumulants" in solved
    assert solved["committor"]["values_at"] == pytest.approx([0.5])
    for level in run("levels", "--set", "a=190")["levels"].values():
        assert [level["mean of X"], level["variance of X"]] == pytest.approx([100, 100], rel=1e-3)
    assert run("simulate", "--duration", "500", "--seed", "0", "--start", "25")["fluxes"][
        "inward"
    ] == pytest.approx(15, abs=1)
    assert run("check")["passed"]
