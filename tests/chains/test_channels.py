"""Several transitions between the same two states."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy

import nessfp as nf
from nessfp.io.model_file import read_model_file

LEADS = {"left": {(0, 1): 2, (1, 0): 1}, "right": {(0, 1): 1, (1, 0): 3}}
DOT = nf.Chain.from_channels(LEADS)
INWARD = {"left": {(0, 1): 1}}
PRODUCTION = 5 / 7 * math.log(6)


def test_dot():
    state = DOT.steady_state()
    assert state.entropy_production == pytest.approx(PRODUCTION, rel=1e-14)
    assert not DOT.has_detailed_balance and set(nf.chains.violating_loop(DOT)) == {0, 1}
    assert state.currents.nnz == 0 and state.flux({(0, 1): 1}) == pytest.approx(0, abs=1e-15)
    assert state.flux(INWARD) == pytest.approx(5 / 7) == -state.channel_currents["right"][0, 1]
    shares = {"left": 5 / 7 * math.log(8 / 3), "right": 5 / 7 * math.log(9 / 4)}
    assert state.channel_entropy_production == pytest.approx(shares)
    assert np.allclose(state.flux_distribution(INWARD), [[-1, 1], [-5 / 14, 5 / 14]])
    assert 0 < state.uncertainty_bound(INWARD) < PRODUCTION
    assert state.marginal(lambda label: label).entropy_production == 0
    assert nf.chains.entropy_rates(DOT, 0, [50]).total == pytest.approx([PRODUCTION])
    assert "Net currents in right" in str(state)


def test_cumulants_follow_the_closed_generating_function():
    s = sympy.Symbol("s")
    top = (-7 + sympy.sqrt(1 + 4 * (2 * sympy.exp(s) + 1) * (sympy.exp(-s) + 3))) / 2
    wanted = [float(top.diff(s, order).subs(s, 0)) for order in range(1, 5)]
    assert DOT.steady_state().cumulants(INWARD, 4) == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_random_channels_against_plain_sums(seed):
    random = np.random.default_rng(seed)
    links = np.triu(random.random((3, 6, 6)) < 0.7, 1)
    rates = (links | links.transpose(0, 2, 1)) * np.exp(3 * random.standard_normal((3, 6, 6)))
    chain = nf.Chain.from_channels(dict(zip("abc", rates, strict=True)))
    state = chain.steady_state()
    flows = state.probabilities[:, None] * rates
    wanted = flows[rates > 0] @ np.log(flows[rates > 0] / flows.transpose(0, 2, 1)[rates > 0])
    assert state.entropy_production == pytest.approx(wanted, rel=1e-10)
    assert np.allclose(state.channel_currents["b"].toarray(), flows[1] - flows[1].T)
    balanced = (rates + rates.transpose(0, 2, 1)) / state.probabilities[:, None]
    chain = chain.with_parameters(**dict(zip("abc", balanced, strict=True)))
    assert chain.has_detailed_balance and chain.steady_state().entropy_production == 0


def test_a_slow_channel_beside_a_fast_one_keeps_its_digits():
    state = DOT.with_parameters(left={(0, 1): 1e15, (1, 0): 1e15}).steady_state()
    assert state.flux(INWARD) == pytest.approx(1, rel=1e-12)


def test_one_way_channels_produce_without_bound():
    chain = nf.Chain.from_channels({"in": {(0, 1): 1}, "out": {(1, 0): 1}})
    assert chain.steady_state().entropy_production == math.inf and not chain.has_detailed_balance


def test_symbols_and_fractions():
    chain = nf.Chain.from_channels(LEADS | {"left": {(0, 1): sympy.Symbol("a"), (1, 0): 1}})
    assert nf.chains.exact_steady_state(chain).flux(INWARD).subs("a", 2) == Fraction(5, 7)
    exact = nf.chains.exact_steady_state(chain.with_parameters(a=2))
    assert float(exact.entropy_production) == pytest.approx(PRODUCTION)
    assert chain.with_parameters(a=2.0).steady_state().entropy_production == pytest.approx(PRODUCTION)
    assert chain.with_parameters(a=Fraction(1, 3)).has_detailed_balance


def test_simulation_is_a_witness():
    statistics = nf.simulate(DOT, 500, paths=32, seed=1, save_every=None).statistics
    for found, wanted in ((statistics.flux(INWARD), 5 / 7), (statistics.entropy_production, PRODUCTION)):
        assert abs(found.value - wanted) < 4 * found.error < 0.1
    assert statistics.flows.value[0, 1] == pytest.approx(12 / 7, rel=0.05)
    check = nf.crosscheck(DOT, simulate=True)
    assert check.passed and all(abs(route.entropy_production - PRODUCTION) < 0.01 for route in check.routes)


@pytest.mark.parametrize("suffix", ["npz", "toml", "csv"])
@pytest.mark.parametrize("channels", [LEADS, {"in": {(1, 0): Fraction(1)}, "out, 2": {(0, 1): 1}}])
def test_files_keep_the_channels(tmp_path, suffix, channels):
    chain = nf.Chain.from_channels(channels)
    nf.save(chain, tmp_path / f"dot.{suffix}")
    wanted = chain.steady_state().channel_entropy_production
    for copy in (nf.load(tmp_path / f"dot.{suffix}"), pickle.loads(pickle.dumps(chain))):
        assert copy.steady_state().channel_entropy_production == wanted
    nf.save(chain.steady_state(), tmp_path / "state.npz")
    assert nf.load(tmp_path / "state.npz").channel_entropy_production == wanted


def test_model_file(tmp_path):
    (tmp_path / "dot.toml").write_text(
        '[parameters]\na = 2\n[channels]\nleft = [[0, 1, "a"], [1, 0, 1]]\nright = [[0, 1, 1], [1, 0, 3]]\n'
        "[fluxes]\nJ = {left = [[0, 1]]}\n",
        encoding="utf-8",
    )
    file = read_model_file(tmp_path / "dot.toml")
    assert file.measure(file.steady_state()) == pytest.approx({"J": 5 / 7})


def test_tables(tmp_path):
    path = tmp_path / "rates.csv"
    path.write_text("from,to,rate\n0,1,2\n1,0,1\n0,1,1\n", encoding="utf-8")
    with pytest.raises(nf.ModelError, match=r"second time.*column 'channel'"):
        nf.load(path)
    path.write_text("from,to,rate,channel\n0,1,2,bind\n1,0,1,release\n", encoding="utf-8")
    with pytest.warns(UserWarning, match="'channel' is ignored"):
        assert nf.load(path).has_detailed_balance
    path.write_text(
        "from,to,rate,channel\n0,1,2,left\n1,0,1,Left\n0,1,1,right\n1,0,3,right\n", encoding="utf-8"
    )
    with pytest.warns(UserWarning, match="count as two channels"):
        nf.load(path)


def test_refusals():
    for ask in (nf.chains.cycle_basis, nf.chains.kirchhoff_circuit, nf.chains.maximally_asymmetric):
        with pytest.raises(nf.ModelError, match="channels share"):
            ask(DOT)
    with pytest.raises(nf.ModelError, match="channel 'lift'"):
        DOT.steady_state().flux({"lift": {(0, 1): 1}})
    with pytest.raises(nf.ModelError, match=r"channel 'left'.*negative"):
        nf.Chain.from_channels({"left": {(0, 1): -1}})
    with pytest.raises(nf.ModelError, match="names to rates"):
        nf.Chain.from_channels(LEADS["left"])
