"""Generating functions, rate functions and reactive flux of chains, against known answers."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nessfp as nf

ROUND = {(0, 1): 1, (1, 2): 1, (2, 0): 1}


def ring(size, forward, backward):
    rates = {(site, (site + 1) % size): forward for site in range(size)}
    return nf.Chain(rates | {(head, tail): backward for tail, head in rates if backward})


def random_rates(size, seed, share=0.3):
    random = np.random.default_rng(seed)
    rates = random.random((size, size)) * (random.random((size, size)) < share) + np.roll(np.eye(size), 1, 1)
    np.fill_diagonal(rates, 0)
    return rates


@pytest.mark.parametrize("size", [3, 100])
def test_biased_ring_counted_on_one_link(size):
    state, tilts = ring(size, 2, 1).steady_state(), np.array([-9, -1, 1e-12, 0, 0.5, 12])
    exact = 2 * np.expm1(tilts) + np.expm1(-tilts)
    assert_allclose(state.generating_function({(0, 1): 1}, size * tilts), exact, rtol=1e-9)
    speeds = np.array([-50, -1, 0, 1.001, 3, 1e4])
    root = (speeds + np.sqrt(speeds**2 + 8)) / 4
    exact = speeds * np.log(root) - 2 * (root - 1) - (1 / root - 1)
    assert_allclose(state.rate_function({(0, 1): 1}, speeds / size), exact, rtol=1e-7)
    assert state.rate_function({(0, 1): 1}, 1 / size) == pytest.approx(0, abs=1e-20)


def test_current_through_one_lead_of_a_dot():
    leads = {"left": {(0, 1): 2, (1, 0): 1}, "right": {(0, 1): 1, (1, 0): 3}}
    state, tilts = nf.Chain.from_channels(leads).steady_state(), np.linspace(-4, 3, 8)
    exact = (-7 + np.sqrt(1 + 4 * (2 * np.exp(tilts) + 1) * (np.exp(-tilts) + 3))) / 2
    for each in (tilts, -np.log(6) - tilts):  # Gallavotti and Cohen
        assert_allclose(state.generating_function({"left": {(0, 1): 1}}, each), exact, atol=1e-12)


@pytest.mark.parametrize(("size", "method"), [(7, "elimination"), (120, "elimination"), (120, "iteration")])
def test_random_chains_match_dense_eigenvalues(size, method):
    rates = random_rates(size, size)
    counts = np.random.default_rng(1).normal(size=rates.shape) * (1 - np.eye(size))
    state = nf.Chain(rates).steady_state(method)

    def exact(tilt):
        return np.linalg.eigvals(rates * np.exp(tilt * counts) - np.diag(rates.sum(axis=1))).real.max()

    assert_allclose(state.generating_function(counts, [-3, 0.1, 2]), [exact(-3), exact(0.1), exact(2)], 1e-9)
    slope = (exact(0.7 + 1e-5) - exact(0.7 - 1e-5)) / 2e-5
    assert state.rate_function(counts, slope) == pytest.approx(0.7 * slope - exact(0.7), rel=1e-8)


def test_two_deep_wells_keep_their_digits():
    rare = 1e-20
    rates = {(0, 1): 1, (1, 0): 2, (2, 3): 1.5, (3, 2): 1, (1, 2): rare, (2, 1): 3 * rare}
    rates |= {(3, 0): 5 * rare, (0, 3): rare}
    state = nf.Chain(rates).steady_state()
    for tilt in (-8, 0.1, 3):
        with mpmath.workdps(60):
            matrix = mpmath.zeros(4)
            for jump, rate in rates.items():
                matrix[jump] = rate * mpmath.exp(tilt * {(0, 1): 1, (1, 0): -1}.get(jump, 0))
                matrix[jump[0], jump[0]] -= rate
            exact = float(max(mpmath.re(value) for value in mpmath.eig(matrix)[0]))
        assert state.generating_function({(0, 1): 1}, tilt) == pytest.approx(exact, rel=1e-8, abs=0)


def test_velocities_that_no_path_keeps_up():
    assert_allclose(
        ring(3, 2, 0).steady_state().rate_function(ROUND, [-1e-3, 0, 2]), [np.inf, 2, 0], atol=1e-9
    )
    bounded = nf.Chain({(0, 1): 1, (1, 0): 3}).steady_state()
    assert bounded.rate_function({(0, 1): 1}, [-1, 0, 1e-3]).tolist() == [np.inf, 0, np.inf]
    walk = nf.Chain.from_transition_matrix([[0, 0.7, 0.3], [0.3, 0, 0.7], [0.7, 0.3, 0]]).steady_state()
    exact = [np.inf, -np.log(0.3), -np.log(0.84) / 2, -np.log(0.7), np.inf]
    assert_allclose(walk.rate_function(ROUND, [-1.1, -1, 0, 1, 1.01]), exact, rtol=1e-8)
    assert_allclose(walk.generating_function(ROUND, [-900, 900]), 900 + np.log([0.3, 0.7]))


def test_a_very_rare_step_back_is_not_taken_for_none():
    tilt = np.log(1e-80 / 1)
    assert ring(3, 2, 1e-80).steady_state().rate_function(ROUND, -1) == pytest.approx(-tilt + 2 - 1)


def test_shapes_and_bad_input():
    state = ring(3, 2, 1).steady_state()
    assert isinstance(state.generating_function(ROUND, 1), float)
    assert state.rate_function(ROUND, [[0, 1], [2, 0]]).shape == (2, 2)
    assert state.generating_function(ROUND, []).shape == (0,)
    for tilts, message in ((np.nan, "finite"), ("large", "real numbers"), (1e4, "overflow")):
        with pytest.raises(nf.ModelError, match=message):
            state.generating_function(ROUND, tilts)


def test_a_network_warns_once_a_tilt_reaches_its_cut():
    state = nf.Reactions({"-> X": 5, "X ->": 1, "X -> Y": 1, "Y ->": 1}).steady_state()
    assert state.generating_function("X -> Y", 0.3) == pytest.approx(2.5 * np.expm1(0.3))
    with pytest.warns(nf.AccuracyWarning, match="cut off"):
        state.generating_function("X -> Y", 3)


@pytest.mark.parametrize("seed", range(4))
def test_reactive_flux_matches_the_reversed_chain(seed):
    rates = random_rates(9, seed)
    chain = nf.Chain(rates)
    flux, masses = chain.reactive_flux([0, 1], [5]), chain.steady_state().probabilities
    backward = nf.Chain(rates.T * masses / masses[:, None]).committor([5], [0, 1])
    flows = (masses * backward)[:, None] * rates * chain.committor([0, 1], [5])
    assert_allclose(flux.backward_committor, backward, atol=1e-13)
    assert_allclose(flux.current.toarray(), flows - flows.T, atol=1e-13)
    assert flux.rate == pytest.approx(flows[:, 5].sum())
    assert flux.rate == pytest.approx(chain.reactive_flux([5], [0, 1]).rate)


def test_reactive_rate_is_one_over_the_round_trip():
    chain = nf.Chain(random_rates(6, 3))
    flux, there = chain.reactive_flux(0, 3), chain.mean_first_passage_time(3)[0]
    assert flux.rate == pytest.approx(1 / (there + chain.mean_first_passage_time(0)[3]))
    assert flux.rate_constant == pytest.approx(1 / there)


def test_reactive_flux_of_bad_sets():
    chain = nf.Chain({(0, 1): 1, (1, 2): 1, (2, 1): 1})
    assert chain.reactive_flux(1, 0).rate == 0
    for sets, message in (((0, 2), "left for good"), (([1, 2], 2), "overlap"), (([], 2), "empty")):
        with pytest.raises(nf.ModelError, match=message):
            chain.reactive_flux(*sets)
