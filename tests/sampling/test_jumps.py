import numpy as np
import pytest
from scipy.linalg import expm

import nessfp as nf

RING = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]], states=["a", "b", "c"])
RATES = np.array([[0, 3, 0.5, 0], [0.2, 0, 1, 4], [2, 1, 0, 0.3], [0, 0.5, 6, 0]])


@pytest.mark.parametrize("paths", [1, 100])
def test_biased_ring(paths, assert_covers):
    found = nf.simulate(RING, 100_000 / paths, paths=paths, seed=0, save_every=None).statistics
    assert_covers(found.probabilities, 1 / 3, 0.002)
    assert_covers(found.entropy_production, np.log(2), 0.006)
    assert_covers(found.currents, np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]]) / 3, 0.003)
    assert_covers(found.flux({("b", "a"): 1}), -1 / 3, 0.003)
    assert_covers(found.flux({("a", "b"): 1, ("b", "a"): 1}), 1, 0.005)


def test_one_way_jumps_produce_infinite_entropy():
    ring = nf.Chain([[0, 2, 0], [0, 0, 2], [2, 0, 0]])
    assert (
        nf.simulate(ring, 10, paths=16, seed=0, accumulate=True).statistics.entropy_production.value == np.inf
    )


@pytest.mark.parametrize("burn_in", [0, 0.2])
def test_occupation_in_time_follows_the_master_equation(burn_in):
    run = nf.simulate(nf.Chain(RATES), 0.6, 0.3, paths=20_000, start=1, seed=0, burn_in=burn_in)
    for time, states in zip(run.times, run.positions[..., 0].T, strict=True):
        exact = expm((RATES - np.diag(RATES.sum(axis=1))) * (time + burn_in))[1]
        assert np.bincount(states, minlength=4) / 20_000 == pytest.approx(exact, abs=0.012)


def test_discrete_time(assert_covers):
    steps = np.array([[0.7, 0.3, 0], [0, 0, 1], [0.5, 0.25, 0.25]])
    chain = nf.Chain.from_transition_matrix(steps)
    run = nf.simulate(chain, 3, paths=20_000, seed=0)
    assert run.times.tolist() == [0, 1, 2, 3]
    for count, states in enumerate(run.positions[..., 0].T):
        exact = np.linalg.matrix_power(steps, count)[0]
        assert np.bincount(states, minlength=3) / 20_000 == pytest.approx(exact, abs=0.012)
    found = nf.simulate(chain, 200_000, seed=0, save_every=None).statistics
    assert_covers(found.probabilities, np.linalg.matrix_power(steps, 200)[0], 0.003)
    with pytest.raises(nf.ModelError, match="whole numbers"):
        nf.simulate(chain, 2.5)


def test_an_absorbing_state_is_reached_after_an_exponential_time():
    run = nf.simulate(nf.Chain({("alive", "dead"): 4}), 50, paths=10_000, seed=0)
    lifetimes = run.entry_times[1::2]
    assert len(run.visited) == 20_000
    assert (lifetimes.mean(), lifetimes.std()) == pytest.approx((0.25, 0.25), rel=0.04)


def test_long_paths_do_not_depend_on_workers_or_accumulation():
    plain = nf.simulate(RING, 100_000, paths=2, seed=4, workers=1)
    tallied = nf.simulate(RING, 100_000, paths=2, seed=4, workers=2, accumulate=True)
    assert np.array_equal(plain.entry_times, tallied.entry_times)
    shares = np.bincount(plain.visited, plain.dwell_times) / 200_000
    assert tallied.statistics.probabilities.value == pytest.approx(shares)
    unsaved = nf.simulate(RING, 100_000, paths=2, seed=4, save_every=None)
    assert np.array_equal(unsaved.positions[:, -1], plain.positions[:, -1])


def test_starts():
    def first_states(start, paths):
        return nf.simulate(RING, 1e-3, paths=paths, start=start, seed=0).positions[:, 0, 0].tolist()

    assert first_states("c", 2) == [2, 2]
    assert first_states(["b", "c", "a"], 3) == [1, 2, 0]
    assert first_states({"b": 1}, 2) == first_states([0.0, 1.0, 0.0], 2) == [1, 1]
    assert np.bincount(first_states(RING.steady_state(), 3000)) == pytest.approx(1000, abs=100)
    for start, cause in (("d", "unknown state"), (["a", "d"], "unknown state"), (["a"] * 5, "5 entries")):
        with pytest.raises(nf.ModelError, match=cause):
            first_states(start, 2)


def test_too_many_jumps_are_refused_before_they_are_stored():
    with pytest.raises(nf.ModelError, match=r"about 3e\+13 jumps.*save_every=None"):
        nf.simulate(RING, 1e12, paths=10, seed=0)
