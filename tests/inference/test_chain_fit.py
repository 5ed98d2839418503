import numpy as np
import pandas as pd
import pytest

import nessfp as nf
from nessfp.tracks import JumpPaths


def ring_paths(forward, backward, sets, jumps=600):
    """A ring of three whose states are left 1, 2 and 4 times as fast as the rates given."""
    random = np.random.default_rng(0)
    visited = np.cumsum(np.where(random.random((sets, jumps)) < forward / (forward + backward), 1, -1), 1) % 3
    exits = np.cumsum(random.exponential(size=visited.shape) / (forward + backward) / 2.0**visited, axis=1)
    return [
        JumpPaths(np.append(0, times[:-1]), states, [0, jumps], "abc", times[-1])
        for times, states in zip(exits, visited, strict=True)
    ]


@pytest.mark.parametrize("forward", [1, 2])
def test_intervals_cover_and_the_test_keeps_its_level(forward):
    rates = np.array([[0, forward, 1], [2, 0, 2 * forward], [4 * forward, 4, 0]])
    production = 3 * (forward - 1) * np.log(forward) / 1.75
    fits = [nf.fit_chain(paths) for paths in ring_paths(forward, 1, 200)]
    ends = np.array([[end.toarray() for end in fit.interval("rates")] for fit in fits])
    coverage = np.mean((ends[:, 0] <= rates) & (rates <= ends[:, 1]), axis=0)[rates > 0]
    assert np.all((coverage >= 0.9) & (coverage <= 0.99))
    low, high = np.transpose([fit.entropy_production_interval for fit in fits])
    assert 0.9 <= np.mean((low <= production) & (production <= high)) <= 0.99
    rejected = np.mean([fit.detailed_balance_p_value < 0.05 for fit in fits])
    assert 0.02 <= rejected <= 0.09 if forward == 1 else rejected == 1


def test_the_error_of_entropy_production_follows_from_those_of_the_rates():
    fit = nf.fit_chain(np.random.default_rng(0).choice(4, 300).tolist() + [0, 1, 2, 3] * 300, dt=None)
    counts = fit.counts.toarray()
    counts += np.diag(fit.residence_times - counts.sum(axis=1)).astype(int)

    def production(table):
        chain = nf.Chain.from_transition_matrix(table / table.sum(axis=1, keepdims=True))
        return chain.steady_state().entropy_production

    nudges = 1e-5 * np.eye(16).reshape(16, 4, 4)
    slopes = np.array([production(counts + nudge) - production(counts - nudge) for nudge in nudges]) / 2e-5
    assert fit.entropy_production + fit.entropy_production_bias == pytest.approx(production(counts))
    assert fit.entropy_production_error == pytest.approx(np.sqrt(slopes**2 @ counts.ravel()), rel=0.005)


def test_every_layout_of_observations_gives_the_same_rates():
    states = ["a", "b", "a", "b", "a"]
    layouts = [
        {"state": states, "dwell": [1, 2, 3, 4, 0]},
        {"state": states[::-1], "time": [15, 11, 8, 6, 5]},
        pd.DataFrame({"From": states[:-1], "To": states[1:], "Dwell time (s)": [1, 2, 3, 4]}),
        {"from": ["b", *states[:-1]], "to": states, "t": [5, 6, 8, 11, 15]},
    ]
    for layout in layouts:
        fit = nf.fit_chain(layout)
        order = [fit.states.index(state) for state in "ab"]
        assert fit.rates.toarray()[order][:, order] == pytest.approx(np.array([[0, 2 / 4], [2 / 6, 0]]))
        assert (fit.entropy_production, fit.detailed_balance_p_value) == (0, 1)


def test_sampled_states_in_discrete_and_continuous_time():
    sequences = [list("aaabba"), ["b", "b", None, "a", "b"]]
    fit = nf.fit_chain(sequences)
    assert fit.model.is_discrete
    assert fit.rates.toarray() == pytest.approx(np.array([[0, 2 / 4], [1 / 3, 0]]))
    with pytest.warns(nf.AccuracyWarning, match="jumps between samples are missed"):
        assert nf.fit_chain(sequences, dt=0.5).rates.toarray() == pytest.approx(2 * fit.rates.toarray())


def test_no_jump_is_counted_across_a_gap_or_between_tracks():
    frame = {"track": [1, 1, 1, 1, 1, 1, 2, 2], "frame": [0, 1, 2, 3, 9, 10, 0, 1], "state": list("aababbaa")}
    fit = nf.fit_chain(frame)
    assert fit.counts.toarray().tolist() == [[0, 1], [1, 0]]
    assert fit.residence_times.tolist() == [3, 2]


def test_one_way_jumps_are_kept_and_flagged(tmp_path):
    with pytest.warns(nf.AccuracyWarning, match="never seen in reverse"):
        fit = nf.fit_chain(ring_paths(1, 0, 1)[0])
    assert (fit.rates.nnz, fit.entropy_production) == (3, np.inf)
    assert fit.detailed_balance_p_value < 1e-20
    nf.save(fit, tmp_path / "fit.npz")
    assert nf.load(tmp_path / "fit.npz").model.steady_state().entropy_production == np.inf


def test_a_state_that_is_never_left_is_flagged():
    with pytest.warns(nf.AccuracyWarning, match="'bleached'"):
        fit = nf.fit_chain({"state": ["a", "b", "a", "bleached"], "dwell": [1, 1, 1, 5]})
    assert fit.rates[0, 2] == 0.5


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (["a", "a"], "no jump"),
        ([], "sequence of states"),
        ({"state": ["a", "b"], "dwell": [1, -1]}, "row 1: a dwell time"),
        ({"state": ["a", "b"], "dwell": [0, 1]}, "no time is spent"),
        ({"from": ["a"], "to": ["b"], "rate": [1]}, "holds rates"),
        ({"from": ["a"], "to": ["b"]}, "column of times"),
        ({"level": ["a", "b"], "time": [0, 1]}, "--state"),
        (nf.Trajectories([0, 1], [0, 1]), "continuous paths"),
    ],
)
def test_bad_observations_are_refused(data, cause):
    with pytest.raises(nf.ModelError, match=cause):
        nf.fit_chain(data)
