"""`nessfp design` on a model file with [tune], and with --gradient."""

from pathlib import Path

import pytest

import nessfp as nf

TRAP = 'force = [["k"]]\ndiffusion = 1\n[parameters]\nk = 1\ncost = "k/4"\n[averages]\nV = "x^2"\n'


def test_the_tuned_file_holds_the_optimum(run):
    found = run("design examples/tune_motor.toml --out tuned.toml --plot tuned.png --json").json
    solved = run("solve tuned.toml --json").json
    assert found["binding"] == ["entropy_production < 4"] and solved["entropy_production"] == pytest.approx(4)
    assert solved["parameters"]["load"] * solved["fluxes"]["speed"] == pytest.approx(found["value"])
    assert Path("tuned.png").exists()


def test_derived_parameters_follow_and_failure_is_a_status(run):
    Path("trap.toml").write_text(
        TRAP + '[tune]\nminimize = "V + cost"\nbounds.k = [0.1, 9]\n', encoding="utf-8"
    )
    assert run("design trap.toml --json").json["parameters"] == pytest.approx({"k": 2}, rel=1e-5)
    Path("trap.toml").write_text(
        TRAP + '[tune]\nminimize = "k"\nsubject_to = "V < 0.01"\nbounds.k = [1, 2]\n', encoding="utf-8"
    )
    assert run("design trap.toml").status == 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (TRAP + "[target]\ncovariance = [[0.25]]\n[tune]\nbounds.k = [0.1, 9]", {"k": 4}),
        (
            'drift = "a*x - x^3"\ndiffusion = 0.5\n[parameters]\na = 0\n[target]\n'
            'log_density = "x^2 - x^4/2"\n[tune]\nstarts = 1\nbounds.a = [-2, 3]',
            {"a": 1},
        ),
        (
            'transitions = [["a", "b", 1], ["b", "a", 1]]\n[target]\nprobabilities = [0.2, 0.8]\n'
            '[tune]\nbounds.rates = [["a", "b", 0.1, 9]]',
            {"rates[a, b]": 4},
        ),
    ],
)
def test_a_target_is_matched(run, text, expected):
    Path("model.toml").write_text(text, encoding="utf-8")
    assert run("design model.toml --json --out tuned.toml").json["parameters"] == pytest.approx(
        expected, rel=1e-3
    )
    assert run("solve tuned.toml").status == 0


def test_a_saved_state_is_matched(run):
    nf.save(nf.OrnsteinUhlenbeck([[3]], diffusion=1).steady_state(), "wanted.npz")
    Path("trap.toml").write_text(
        TRAP + '[tune]\nmatch = "wanted.npz"\nbounds.k = [0.1, 9]\n', encoding="utf-8"
    )
    assert run("design trap.toml --out best.npz").status == 0
    assert nf.load("best.npz").parameters == pytest.approx({"k": 3}, rel=1e-5)


def test_gradient(run):
    Path("trap.toml").write_text(TRAP, encoding="utf-8")
    found = run("design trap.toml --gradient --set k=2 --json --out slopes.csv").json
    assert found["gradient"]["V"] == pytest.approx({"k": -0.25, "cost": 0})
    assert Path("slopes.csv").read_text(encoding="utf-8").startswith("parameter,entropy_production,V")


def test_amounts_that_would_not_follow_are_refused(run):
    text = Path("examples/tune_motor.toml").read_text(encoding="utf-8")
    Path("motor.toml").write_text(
        text.replace('[["bound", "stepped"]]', '[["bound", "stepped", "load"]]'), encoding="utf-8"
    )
    assert run("design motor.toml").status == 2
