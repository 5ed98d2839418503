import dataclasses
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import nessfp as nf
from nessfp.studies.checks import chain_solvers

RING = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]])


def names(check):
    return [route.name for route in check.routes]


def test_every_route_gives_the_published_entropy_production_of_emre():
    check = nf.crosscheck(nf.load(Path(__file__).parents[2] / "examples" / "emre_rates.csv"))
    assert check.passed and names(check) == ["elimination", "trees", "lu"]
    for route in check.routes:
        assert route.entropy_production == pytest.approx(0.104362158692 * np.log(10), rel=1e-8)


def test_the_trees_route_is_exact():
    rates = sparse.csr_array([[0, 1e-30, 3], [0.5, 0, 0], [0, 1e30, 0]])
    small, large = Fraction(1e-30), Fraction(1e30)
    weights = [large / 2, (small + 3) * large, Fraction(3, 2)]
    assert chain_solvers.by_trees(rates, None)[0].tolist() == [float(each / sum(weights)) for each in weights]


@pytest.mark.parametrize(
    ("chain", "entropy_production"),
    [
        (RING, np.log(2)),
        (nf.Chain([[0, 2, 0], [0, 0, 2], [2, 0, 0]]), np.inf),
        (nf.Chain([[0, 2], [1, 0]]), 0),
        (nf.Chain({("start", "a"): 1, ("a", "b"): 2, ("b", "a"): 3}), 0),
        (nf.Chain({("start", "end"): 1}), 0),
        (nf.Chain.from_transition_matrix(RING.rates.toarray() / 3), np.log(2) / 3),
    ],
)
def test_small_chains_of_every_kind_pass(chain, entropy_production):
    check = nf.crosscheck(chain)
    assert check.passed
    assert [route.entropy_production for route in check.routes] == pytest.approx(
        [entropy_production] * 3, abs=1e-14
    )


@pytest.mark.parametrize("seed", range(24))
def test_sound_chains_pass_however_wide_their_rates(seed):
    generator = np.random.default_rng(seed)
    size = generator.integers(3, 16) + 25 * (seed % 2)
    links = (generator.random((size, size)) < 0.2) | (np.roll(np.eye(size), 1, 1) > 0)
    rates = (links | links.T) * np.exp(generator.normal(size=(size, size)) * [0.1, 5, 40][seed % 3])
    np.fill_diagonal(rates, 0)
    assert nf.crosscheck(nf.Chain(rates * 10 ** generator.uniform(-15, 15))).passed


@pytest.mark.parametrize("witness", ["iteration", "excursions"])
def test_routes_that_metastability_defeats_are_skipped_and_not_believed(witness, monkeypatch):
    def refuse(*_):
        raise nf.ConvergenceError("the two starts differ")

    if witness == "excursions":
        monkeypatch.setattr(chain_solvers, "by_iteration", refuse)
    position = np.linspace(-1.5, 1.5, 300)
    steps = np.diff(40 * (position**2 - 1) ** 2 + position)
    check = nf.crosscheck(
        nf.Chain(sparse.diags_array([np.exp(-steps / 2), np.exp(steps / 2)], offsets=[1, -1]))
    )
    assert check.passed and witness in names(check) and "digits" in dict(check.skipped)["lu"]


def test_lu_is_skipped_where_it_would_fill_in(monkeypatch):
    monkeypatch.setattr(chain_solvers, "_MOST_LU_OPERATIONS", 1e4)
    check = nf.crosscheck(nf.models.tasep(8))
    assert check.passed and "iteration" in names(check) and "fill" in dict(check.skipped)["lu"]


def test_a_wrong_solve_fails(monkeypatch, failures):
    state = RING.steady_state()
    wrong = dataclasses.replace(state, probabilities=state.probabilities + np.array([1e-10, -1e-10, 0]))
    monkeypatch.setattr(nf.Chain, "steady_state", lambda chain: wrong)
    assert "probability" in failures(nf.crosscheck(RING))


@pytest.mark.parametrize(
    ("attribute", "quantity"),
    [("currents", "current"), ("entropy_production",) * 2, ("squared_current_norm",) * 2],
)
def test_a_wrong_formula_in_the_state_fails(monkeypatch, failures, attribute, quantity):
    right = getattr(nf.ChainState, attribute).func
    monkeypatch.setattr(nf.ChainState, attribute, property(lambda state: 1.000001 * right(state)))
    assert failures(nf.crosscheck(RING)) == {quantity}


def test_a_design_meets_its_own_target_and_no_other(failures):
    currents = {("a", "b"): 0.1, ("b", "c"): 0.1, ("c", "a"): 0.1}
    target = {"probabilities": {"a": 0.5, "b": 0.3, "c": 0.2}, "currents": currents, "entropy_production": 2}
    chain = nf.Chain.from_steady_state(**target)
    assert nf.crosscheck(chain, target=target).passed
    assert failures(nf.crosscheck(chain, target=target | {"entropy_production": 2.1})) == {
        "entropy_production"
    }
    assert failures(nf.crosscheck(chain, target=target | {"entropy_production": np.inf})) == {
        "entropy_production"
    }
    reversed_currents = {pair[::-1]: value for pair, value in currents.items()}
    assert failures(nf.crosscheck(chain, target=target | {"currents": reversed_currents})) == {"current"}
