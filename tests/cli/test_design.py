import math
import tomllib
from pathlib import Path

import numpy as np
import pytest

import nessfp as nf

GYRATOR = 'covariance = [["29/12", "-10/12"], ["-10/12", "11/12"]]\ncirculation = -0.375\n'
DIAGONAL = "covariance = [1, 4]\n"


@pytest.fixture
def designed(run, write):
    """The model that a target gives, once `nessfp check` has confirmed it against that target."""

    def design(target):
        write("target.toml", target)
        result = run("design target.toml --out model.toml")
        assert result.status == 0, result.err
        check = run(
            "check model.toml --shape 48 --json" if "covariance" in target else "check model.toml --json"
        )
        assert check.json["passed"], check.json["reason"]
        assert "target" in check.json["routes"]
        return nf.load("model.toml")

    return design


@pytest.mark.parametrize(
    "given",
    [
        "diffusion = [2, 0.5]",
        "force = [[1, 0.5], [0.5, 1]]",
        'objective = "structured"\nforce = [[1, "free"], ["free", 1]]\ndiffusion = [2, "free"]',
    ],
)
def test_the_gyrator_from_its_steady_state(designed, given):
    model = designed(GYRATOR + given)
    np.testing.assert_allclose(
        [model.force, model.noise], [[[1, 0.5], [0.5, 1]], [[4, 0], [0, 1]]], atol=1e-8
    )


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ("noise_trace = 3", 1.5),
        ("noise_trace = 3\ndiagonal = true\nfloor = 1.5", 5 / 3),
        ("entropy_production = 2", 2),
    ],
)
def test_objectives_for_entropy_production(designed, objective, expected):
    model = designed(f"{DIAGONAL}circulation = 1\nmean = [3, 0]\n{objective}")
    assert (model.steady_state().entropy_production, model.mean[0]) == pytest.approx((expected, 3))


def test_fastest_relaxation_and_the_nearest_force(designed):
    fastest = designed(DIAGONAL + 'objective = "fastest relaxation"\nnoise = 2')
    assert np.linalg.eigvals(fastest.force).real == pytest.approx([0.625, 0.625])
    nearest = designed('covariance = [1, 1]\nobjective = "nearest_admissible"\nforce = [[2, 1], [0, 2]]')
    np.testing.assert_allclose(nearest.force, [[2, 0.5], [0.5, 2]])


def test_a_structure_that_cannot_be_met_fails_and_so_does_its_check(run, write):
    write(
        "target.toml",
        GYRATOR + 'objective = "structured"\nforce = [["free", 0], [0, "free"]]\nnoise = [4, 1]',
    )
    result = run("design target.toml --out model.toml --json")
    assert (result.status, result.json["is_met"]) == (1, False)
    assert result.json["residual"] > 0.01
    assert "cannot be met" in result.err
    assert run("check model.toml --shape 32").status == 1


def test_a_double_well_keeps_its_parameters(run, designed):
    model = designed(Path("examples/target_double_well.toml").read_text(encoding="utf-8").replace("96", "64"))
    assert model.parameters == {"barrier": 1, "w": 0.5}
    # b = (D + A) grad ln P*, and at (2, 1) that gradient is (-24, -2).
    assert model.dynamics.drift([2, 1]).tolist() == [-25, 10]
    assert tomllib.loads(run("design target.toml --set w=2").out)["parameters"]["w"] == 2


def test_a_current_round_a_periodic_axis(designed):
    model = designed(
        'log_density = "cos(x)"\ncurrent = [0.1]\ndiffusion = 1\n'
        '[grid]\nbounds = [0, "2*pi"]\nshape = 128\nperiodic = true'
    )
    np.testing.assert_allclose(model.steady_state().current, 0.1, rtol=1e-3)


def test_chains(designed):
    ring = Path("examples/target_ring.toml").read_text(encoding="utf-8")
    state = designed(ring).steady_state()
    assert [*state.probabilities, state.currents[0, 1], state.entropy_production] == pytest.approx(
        [0.5, 0.3, 0.2, 0.1, 0.4]
    )
    chain = designed(ring.replace("entropy_production = 0.4", "traffic = 0.15\ndiscrete = true"))
    assert (chain.is_discrete, chain.rates[0, 1]) == (True, pytest.approx(0.25))
    assert designed(ring.replace("= 0.4", "= inf")).steady_state().entropy_production == math.inf


def test_an_edited_model_no_longer_passes(run, write):
    printed = run("design examples/target_ring.toml").out
    write("model.toml", printed.replace('"bound", 0.27', '"bound", 0.28'))
    assert run("check model.toml").status == 1


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (DIAGONAL + "noise = 1\nnoise_trace = 1", "line 2: the objective least_dissipation takes no noise"),
        (DIAGONAL + "objective = 'fastest'", "line 2: unknown objective"),
        (DIAGONAL + "noise = ['free', 1]", 'need objective = "structured"'),
        (DIAGONAL + "objective = 'nearest_admissible'", "force is missing"),
        (DIAGONAL + "force = [[1, 1], [0, 1]]", "symmetric"),
        ("covarience = 1", "did you mean 'covariance'"),
        ("force = 1\nnoise = 1", "a model, not a target"),
        ("probabilities = [0.5, 0.5]\ncurrents = [[0, 1, 0.1]]\ntraffic = 1", "target.toml"),
    ],
)
def test_bad_targets(run, write, target, message):
    write("target.toml", target)
    result = run("design target.toml --out model.toml")
    assert (result.status, Path("model.toml").exists()) == (2, False)
    assert message in result.err


def test_a_partial_target_with_a_cost(designed, run):
    model = designed(
        'covariance = [[2, "free"], ["free", "free"]]\nnoise = [4, 1]\nnearest_to = [[2, 0], [0, 1]]'
    )
    np.testing.assert_allclose(model.steady_state().covariance[0, 0], 2)
    assert 0 < run("design target.toml --json").json["cost"] <= 2 + 1e-9  # what a softer spring alone costs


@pytest.mark.parametrize("mask", ['"edges.csv"', "[[0, 0], [1, 0]]", "[[false, false], [true, false]]"])
def test_the_least_dissipation_on_given_edges(designed, write, mask):
    write("edges.csv", "0,0\n1,0\n")
    model = designed(
        f"covariance = [1, 1]\nforce = [[2, 1], [0, 2]]\nmask = {mask}\nleast_dissipation = true"
    )
    np.testing.assert_allclose(model.force, [[2, 1], [1, 2]], atol=1e-8)


def test_the_nearest_force_may_keep_its_circulation(designed):
    model = designed(
        'objective = "nearest_admissible"\ncovariance = [1, 1]\ncirculation = "free"\n'
        "force = [[1, 2], [-1, 1]]"
    )
    np.testing.assert_allclose(model.force, [[1, 2], [-1, 1]])


def test_a_partial_target_that_cannot_be_met(run, write):
    write(
        "target.toml",
        'objective = "structured"\ncovariance = [[1, "free"], ["free", 1]]\nforce = [[-1, 0], [0, 1]]',
    )
    result = run("design target.toml")
    assert result.status == 1 and "cannot be met" in result.err
