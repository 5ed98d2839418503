import numpy as np
import pytest

import nessfp as nf

RING = {("a", "b"): 2, ("b", "c"): 2, ("c", "a"): 2, ("b", "a"): 1, ("c", "b"): 1, ("a", "c"): 1}


def test_every_form_of_observable():
    state = nf.Chain({("off", "on"): 1, ("on", "off"): 3}).steady_state()
    forms = [{"on": 2}, [0, 2], lambda label: 2 * (label == "on")]
    assert [state.average(form) for form in forms] == pytest.approx([0.5] * 3)
    for bad, words in (
        ({"onn": 1}, "did you mean 'on'"),
        ([1, 2, 3], "2 values"),
        ("on", "function of the label"),
    ):
        with pytest.raises(nf.ModelError, match=words):
            state.average(bad)


def test_a_marginal_of_independent_parts_is_the_part():
    rates = {((i, spin), (j, spin)): rate for (i, j), rate in RING.items() for spin in (0, 1)}
    rates |= {((i, spin), (i, 1 - spin)): 1 + 2 * spin for i in "abc" for spin in (0, 1)}
    state = nf.Chain(rates).steady_state()
    ring, spin = state.marginal(0), state.marginal([1])
    assert (ring.states, spin.states) == (tuple("abc"), ((0,), (1,)))
    assert ring.rates.toarray() == pytest.approx(nf.Chain(RING).rates.toarray())
    assert [ring.apparent_entropy_production, spin.apparent_entropy_production] == pytest.approx(
        [np.log(2), 0]
    )
    assert spin.probabilities == pytest.approx([0.75, 0.25])
    with pytest.raises(nf.ModelError, match="function of the label"):
        state.marginal(2)


@pytest.mark.parametrize("seed", range(5))
def test_lumping_sums_the_currents_and_hides_dissipation(seed):
    generator = np.random.default_rng(seed)
    state = nf.Chain(generator.random((12, 12)) * (1 - np.eye(12))).steady_state()
    lumped, members = state.marginal(lambda label: label % 4), np.tile(np.eye(4), (3, 1))
    assert lumped.currents.toarray() == pytest.approx(members.T @ state.currents.toarray() @ members)
    assert 0 < lumped.apparent_entropy_production < state.entropy_production


def test_transient_and_underflowing_groups_keep_their_rates():
    rates = {("start", 0): 5} | {(n, n + 1): 1e-200 for n in range(3)} | {(n + 1, n): 1 for n in range(3)}
    lumped = nf.Chain(rates).steady_state().marginal({2: "far", 3: "far"})
    assert lumped.states == ("start", 0, 1, "far")
    assert (lumped.rates[0, 1], lumped.rates[3, 2], lumped.entropy_production) == (5, 1, 0)
