import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import nessfp as nf
from nessfp import chains, models


def test_emre_reproduces_the_published_fluxes(emre):
    state = emre.steady_state()
    protons = state.flux({(7, 1): 1, (8, 2): 1})
    assert protons == pytest.approx(0.104362158692, rel=1e-10)
    assert state.flux({(8, 2): 1, (6, 4): 1}) == pytest.approx(-0.103842875646, rel=1e-10)
    assert state.entropy_production == pytest.approx(protons * math.log(10), rel=1e-12)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_the_ring_of_three_at_any_scale(scale):
    state = models.biased_ring(3, 2 * scale, scale).steady_state()
    ahead = np.roll(np.eye(3), 1, axis=1)
    np.testing.assert_allclose(state.currents.toarray() / scale, (ahead - ahead.T) / 3, rtol=1e-14)
    np.testing.assert_allclose(state.traffic.toarray() / scale, ahead + ahead.T, rtol=1e-14)
    assert state.entropy_production / scale == pytest.approx(math.log(2), rel=1e-14)
    assert models.biased_ring(3, 2 * scale, 0).steady_state().entropy_production == math.inf
    assert not models.biased_ring(3, 2 * scale, scale).has_detailed_balance
    assert models.biased_ring(3, scale, scale).has_detailed_balance


def test_the_squared_norm_sums_over_ordered_pairs():
    assert models.biased_ring(3, 2, 1).steady_state().squared_current_norm == pytest.approx(6 / 9)


def test_the_reverse_jump_counts_against_unless_it_is_listed():
    state = models.biased_ring(3, 2, 1).steady_state()
    one_jump = np.zeros((3, 3))
    one_jump[0, 1] = 3
    for observable, flux in [
        ({(0, 1): 3}, 1),
        ({(1, 0): 3}, -1),
        ({(0, 1): 3, (1, 0): 0}, 2),
        ({(0, 1): 3, (1, 0): 3}, 3),
        ({(0, 1): 1, (1, 0): 2.0001, (1, 2): -4}, 0.0001 / 3),
        ({}, 0),
        (one_jump, 1),
        (sparse.coo_array(one_jump), 1),
        (sparse.csr_array(([3.0, 0.0], ([0, 1], [1, 0])), shape=(3, 3)), 2),
    ]:
        assert state.flux(observable) == pytest.approx(flux, rel=1e-9)


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        ({(0, 3): 1}, "unknown state 3"),
        ({(0, 0): 1}, "itself"),
        (np.ones((2, 2)), "shape"),
        ({(0, 1): "1"}, "real"),
    ],
)
def test_a_bad_observable_is_refused(observable, message):
    with pytest.raises(nf.ModelError, match=message):
        models.biased_ring().steady_state().flux(observable)


def test_the_distribution_of_a_current_is_odd_and_has_the_flux_as_its_mean():
    state = models.biased_ring(3, 2, 1).steady_state()
    values, weights = state.flux_distribution({(0, 1): 1, (1, 2): 1, (0, 2): 5})
    np.testing.assert_array_equal(values, [-5, -1, 1, 5])
    np.testing.assert_allclose(weights, [1 / 6, -1 / 3, 1 / 3, -1 / 6])
    assert values @ weights == pytest.approx(-1)
    with pytest.raises(nf.ModelError, match="opposite signs"):
        state.flux_distribution({(0, 1): 1, (1, 0): 1})


def test_transient_states_are_empty_and_produce_no_entropy():
    driven = {("x", "y"): 5, ("y", "z"): 5, ("z", "x"): 5, ("z", "a"): 1}
    chain = nf.Chain({**driven, ("a", "b"): 1, ("b", "a"): 3})
    state = chain.steady_state()
    np.testing.assert_allclose(state.probabilities, [0, 0, 0, 0.75, 0.25])
    np.testing.assert_allclose(state.log_probabilities, [-np.inf] * 3 + [math.log(0.75), math.log(0.25)])
    assert (state.entropy_production, state.currents.nnz, chain.has_detailed_balance) == (0, 0, True)


def test_an_absorbing_state_is_a_steady_state():
    state = nf.Chain({("a", "b"): 1}).steady_state()
    assert list(state.probabilities) == [0, 1]
    assert state.entropy_production == state.flux({("a", "b"): 1}) == state.traffic.nnz == 0
    assert list(state.cumulants({("a", "b"): 1})) == [0, 0]
    assert nf.Chain([[0]]).steady_state().entropy_production == 0


def test_several_closed_classes_are_named_and_solved_apart():
    chain = nf.Chain(
        {
            ("t", "a"): 1,
            ("t", "p"): 1,
            ("a", "b"): 1,
            ("b", "a"): 3,
            ("p", "q"): 1,
            ("q", "r"): 1,
            ("r", "p"): 1,
        }
    )
    for solve in (nf.Chain.steady_state, chains.tree_probabilities, chains.exact_steady_state):
        with pytest.raises(nf.ModelError, match=r"\{'a', 'b'\}, \{'p', 'q', 'r'\}.*steady_states"):
            solve(chain)
    calm, driven = chain.steady_states()
    np.testing.assert_allclose(calm.probabilities, [0, 0.75, 0, 0.25, 0, 0])
    np.testing.assert_allclose(np.exp(driven.log_probabilities), [0, 0, 1 / 3, 0, 1 / 3, 1 / 3])
    assert (calm.entropy_production, driven.entropy_production) == (0, math.inf)


@pytest.mark.parametrize("seed", range(5))
def test_equilibrium_has_exactly_no_current_whatever_the_barriers(seed):
    random = np.random.default_rng(seed)
    energies, barriers = 100 * random.random(12), 100 + 50 * random.random((12, 12))
    rates = 1e13 * np.exp(energies[:, None] - barriers - barriers.T) * (1 - np.eye(12))
    state = nf.Chain(rates).steady_state()
    assert nf.Chain(rates).has_detailed_balance
    assert state.entropy_production == state.currents.nnz == state.squared_current_norm == 0
    np.testing.assert_allclose(
        state.log_probabilities, -energies - np.logaddexp.reduce(-energies), atol=1e-11
    )
    rates[3, 7] *= 1 + 1e-8
    assert not nf.Chain(rates).has_detailed_balance


def test_a_faint_drive_is_not_lost_in_round_off():
    drive = 2.0**-30
    chain = models.biased_ring(5, 1 + drive, 1)
    assert not chain.has_detailed_balance
    assert chain.steady_state().entropy_production == pytest.approx(
        drive * math.log1p(drive), rel=1e-5, abs=0
    )


def test_currents_on_fast_links_keep_their_digits():
    slow, fast = Fraction(1, 10**15), Fraction(10**15)
    rates = {
        (0, 1): 3 * fast,
        (1, 0): 7 * fast,
        (1, 2): fast,
        (2, 1): 11 * fast,
        (2, 3): 5 * slow,
        (3, 2): slow,
    }
    chain = nf.Chain({**rates, (3, 0): 2 * slow, (0, 3): slow, (2, 4): 13 * fast, (4, 2): 3 * fast})
    exact, state = chains.exact_steady_state(chain), chain.steady_state()
    np.testing.assert_allclose(state.currents.toarray(), np.array(exact.currents, dtype=float), rtol=1e-13)
    assert state.entropy_production == pytest.approx(
        float(exact.entropy_production.evalf(50)), rel=1e-13, abs=0
    )
    assert state.flux({(0, 1): 1}) == pytest.approx(float(exact.currents[0, 1]), rel=1e-13, abs=0)


def test_underflowed_tails_are_not_one_way_transitions(line):
    tail = line([1e-20] * 29, [1] * 29)
    state = tail.steady_state()
    assert state.probabilities[-1] == 0
    assert state.entropy_production == 0
    assert tail.has_detailed_balance
    np.testing.assert_allclose(state.log_probabilities, -20 * math.log(10) * np.arange(30), atol=1e-10)
    ring = {(0, "b"): 2, ("b", "c"): 2, ("c", 0): 2, ("b", 0): 1, ("c", "b"): 1, (0, "c"): 1}
    rates = {**ring, **tail.rates.todok()}
    assert nf.Chain(rates).steady_state().entropy_production == pytest.approx(math.log(2), rel=1e-13)
    assert nf.Chain({**rates, (29, 27): 1}).steady_state().entropy_production == math.inf


def test_a_backward_flow_that_underflows_still_has_its_affinity():
    state = models.biased_ring(3, 1e30, 1e-300).steady_state()
    assert state.entropy_production == pytest.approx(1e30 * 330 * math.log(10), rel=1e-13)


def test_flow_through_a_state_whose_probability_underflows():
    chain = nf.Chain({(0, 1): 1e-200, (1, 2): 1e200, (2, 0): 1e-200, (0, 3): 1e-150, (3, 0): 1e-150})
    state = chain.steady_state()
    assert state.probabilities[1] == 0
    assert state.flux({(1, 2): 1}) == pytest.approx(1e-200 / 3, rel=1e-10, abs=0)


def test_the_solver_can_be_chosen():
    chain = models.tasep(6)
    for method in ("elimination", "iteration"):
        state = chain.steady_state(method=method)
        assert state.method == method
        assert state.flux(models.particle_current(chain)) == pytest.approx(8 / 26, rel=1e-10)
