from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm
from scipy.special import entr

import nessfp as nf
from nessfp import chains, models

SWITCH = nf.Chain({("off", "on"): 1, ("on", "off"): 3})


@pytest.mark.parametrize("start", ["off", {"off": 1}, [1, 0], (1, 0)])
def test_a_switch_relaxes_exponentially(start):
    times = np.array([[2, 0], [1e-9, 2]])
    np.testing.assert_allclose(SWITCH.evolve(start, times)[..., 1], -np.expm1(-4 * times) / 4, rtol=1e-10)
    assert SWITCH.evolve(start, 1).shape == (2,)
    assert SWITCH.evolve(start, []).shape == (0, 2)


def test_a_stiff_chain_crosses_thirty_decades():
    chain = nf.Chain({(0, 1): 1e15, (1, 0): 1e15, (1, 2): 2e-15})
    np.testing.assert_allclose(chain.evolve(0, [1e15, 3e15])[:, 2], 1 - np.exp([-1, -3]), rtol=1e-8)


@pytest.mark.parametrize(("size", "steps"), [(5, [7, 0, 1, 1000]), (300, [3, 1])])
def test_discrete_time_takes_whole_steps(random_chain, size, steps):
    chain = random_chain(0, size=size, discrete=True)
    matrix = chain.transition_matrix.toarray()
    np.testing.assert_allclose(
        chain.evolve(2, steps), [np.linalg.matrix_power(matrix, n)[2] for n in steps], rtol=1e-11
    )


def test_discrete_time_keeps_periods_and_rare_steps():
    clock = nf.Chain.from_transition_matrix(np.roll(np.eye(3), 1, axis=1))
    assert list(clock.evolve(0, 10**12)) == [0, 1, 0]
    leak = nf.Chain.from_transition_matrix([[1, 1e-20], [0, 1]])
    assert leak.evolve(0, 1e20)[0] == pytest.approx(np.exp(-1), rel=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SWITCH.evolve("of", 1), "did you mean 'off'"),
        (lambda: SWITCH.evolve([1, 1], 1), "sum to 1"),
        (lambda: SWITCH.evolve([2, -1], 1), "non-negative"),
        (lambda: SWITCH.evolve([1, 0, 0], 1), "shape"),
        (lambda: SWITCH.evolve("on", -1), "forward"),
        (lambda: nf.Chain.from_transition_matrix(np.eye(2)).evolve(0, 0.5), "whole steps"),
        (lambda: nf.Chain.from_transition_matrix(sparse.eye_array(10**5)).evolve(0, 1e12), "too many"),
        (lambda: SWITCH.eigenvalues(3), "only 2 eigenvalues"),
        (lambda: SWITCH.mean_first_passage_time([]), "empty"),
        (lambda: SWITCH.committor(["on"], ["on", "off"]), "overlap"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(nf.ModelError, match=message):
        call()


def test_the_modes_of_a_ring_are_waves():
    chain = models.biased_ring(12, 3, 1)
    eigenvalues, modes = chain.modes(3)
    np.testing.assert_allclose(
        eigenvalues, models.exact.biased_ring(12, 3, 1).eigenvalues[[0, -1, 1]], atol=1e-12
    )
    np.testing.assert_allclose(modes[0], 1 / 12)
    np.testing.assert_allclose(modes @ chain.master_matrix.T, eigenvalues[:, None] * modes, atol=1e-12)
    assert len(chain.eigenvalues()) == 12


def test_discrete_eigenvalues_fall_by_modulus():
    flipping = np.kron([[0.05, 0.95], [0.95, 0.05]], [[0.75, 0.25], [0.25, 0.75]])
    eigenvalues, modes = nf.Chain.from_transition_matrix(flipping).modes()
    np.testing.assert_allclose(eigenvalues, [1, -0.9, 0.5, -0.45])
    np.testing.assert_allclose(modes @ flipping, eigenvalues[:, None] * modes, atol=1e-14)
    large = sparse.csr_array([[0.05, 0.95], [0.95, 0.05]])
    for stay in np.linspace(0.55, 0.75, 10):
        large = sparse.kron(large, sparse.csr_array([[stay, 1 - stay], [1 - stay, stay]]), format="csr")
        if large.shape[0] > 1000:
            break
    np.testing.assert_allclose(nf.Chain.from_transition_matrix(large).eigenvalues(3), [1, -0.9, 2 * stay - 1])


def test_a_passage_time_of_1e30_keeps_its_digits(line):
    chain = line([1] * 31, [10] * 31)
    exact = sum(Fraction(10 ** (height + 1) - 1, 9) for height in range(31))
    times = chain.mean_first_passage_time([31])
    assert exact > 1e30
    assert times[0] == pytest.approx(float(exact), rel=1e-13)
    assert times[31] == 0
    ruin = [float(Fraction(10**place - 1, 10**31 - 1)) for place in range(32)]
    np.testing.assert_allclose(chain.committor([0], [31]), ruin, rtol=1e-13)


def test_passage_with_a_trap_and_in_steps():
    chain = nf.Chain({("a", "goal"): 1, ("a", "trap"): 3, ("b", "goal"): 4})
    assert list(chain.mean_first_passage_time("goal")) == [np.inf, 0, np.inf, 0.25]
    assert list(chain.committor(["b"], np.array([False, True, False, False]))) == [0.25, 1, 0, 0]
    coin = nf.Chain.from_transition_matrix([[0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0, 1]])
    np.testing.assert_allclose(coin.mean_first_passage_time([2]), [6, 4, 0])


def test_entropy_rates_follow_their_definitions(random_chain):
    chain, time, step = random_chain(3), 0.3, 1e-5
    rates = chain.rates.toarray()
    before, now, after = (
        expm(chain.master_matrix.toarray() * t)[:, 0] for t in (time - step, time, time + step)
    )
    found = chains.entropy_rates(chain, 0, [0, time, 1e3])
    medium = sum(now[i] * rates[i, j] * np.log(rates[i, j] / rates[j, i]) for i, j in np.argwhere(rates))
    assert found.system[1] == pytest.approx((entr(after).sum() - entr(before).sum()) / (2 * step), rel=1e-7)
    assert found.medium[1] == pytest.approx(medium)
    assert found.total[0] == found.system[0] == np.inf
    assert np.isfinite(found.medium[0])
    np.testing.assert_allclose(found.total[1:], (found.system + found.medium)[1:])
    assert found.system[2] == pytest.approx(0, abs=1e-12)
    assert found.total[2] == pytest.approx(chain.steady_state().entropy_production)


def test_entropy_rates_per_step(random_chain):
    chain = random_chain(4, discrete=True)
    steps = np.arange(200)
    found = chains.entropy_rates(chain, 0, steps)
    entropies = entr(chain.evolve(0, np.arange(201))).sum(axis=1)
    np.testing.assert_allclose(found.system, np.diff(entropies), atol=1e-14)
    np.testing.assert_allclose(found.total, found.system + found.medium, rtol=1e-10)
    assert (found.total > 0).all()
    assert found.total[-1] == pytest.approx(chain.steady_state().entropy_production)


def test_entropy_rates_are_infinite_only_for_one_way_transitions(line):
    spreading = chains.entropy_rates(line([1] * 399, [1] * 399), 0, [1e-3, 1.0])
    assert np.isfinite(spreading.total).all()
    np.testing.assert_allclose(spreading.total, spreading.system)
    one_way = chains.entropy_rates(models.tasep(2), (0, 0), 1.0)
    assert one_way.total == one_way.medium == np.inf
    assert np.isfinite(one_way.system)


def test_a_list_of_flags_is_a_mask_and_not_the_labels_0_and_1():
    ruin = nf.Chain({(1, 0): 0.5, (1, 2): 0.5, (2, 1): 0.5, (2, 3): 0.5}, states=range(4))
    np.testing.assert_allclose(ruin.mean_first_passage_time([True, False, False, True]), [0, 2, 2, 0])


def test_a_set_of_states_may_be_a_test_of_the_label():
    walk = nf.Chain({((site,), (site + step,)): 1 for site in range(1, 5) for step in (-1, 1)})
    sites = np.ravel(walk.states)
    times = walk.mean_first_passage_time(lambda label: label[0] in (0, 5))
    assert np.asarray(times) == pytest.approx(sites * (5 - sites) / 2)
    chances = walk.committor((0,), lambda label: np.sum(label) > 4)
    assert np.asarray(chances) == pytest.approx(sites / 5)
    with pytest.raises(nf.ModelError, match="must return True or False"):
        walk.mean_first_passage_time(sum)
    with pytest.raises(nf.ModelError, match="targets is empty"):
        walk.mean_first_passage_time(lambda label: label[0] > 5)


def test_a_label_that_can_be_called_is_still_a_label():
    assert nf.Chain({(int, float): 2}).mean_first_passage_time(float)[0] == pytest.approx(0.5)
