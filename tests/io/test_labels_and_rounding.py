"""A matrix is read by its labels, and mended where rounding alone spoilt it."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

import nessfp as nf

NAMES = ["a", "b", "c"]
RATES = pd.DataFrame([[0.0, 1, 2], [3, 0, 4], [5, 6, 0]], NAMES, NAMES)
GENERATOR = RATES - np.diag(RATES.sum(axis=1))
PROBABILITIES = np.array([53, 23, 18]) / 94  # by spanning trees
THIRDS = "a,b,c\n0.333333,0.333333,0.333333\n0.5,0.25,0.25\n0.1,0.2,0.7\n"


def probabilities(chain):
    return chain.steady_state().probabilities


@pytest.mark.parametrize("columns", list(itertools.permutations(NAMES)))
def test_a_data_frame_is_aligned_by_its_labels(columns):
    for build, frame in (
        (nf.Chain, RATES),
        (nf.Chain, GENERATOR),
        (nf.Chain.from_master_matrix, GENERATOR.T),
        (nf.Chain.from_transition_matrix, GENERATOR / 16 + np.eye(3)),
        (lambda rates: nf.Chain.from_channels({"one": RATES / 2, "two": rates.iloc[::-1] / 2}), RATES),
    ):
        chain = build(frame[list(columns)])
        assert chain.states == tuple(NAMES)
        assert probabilities(chain) == pytest.approx(PROBABILITIES)


def test_states_reorder_or_rename_a_frame():
    assert probabilities(nf.Chain(RATES, states="cab")) == pytest.approx(PROBABILITIES[[2, 0, 1]])
    assert probabilities(nf.Chain(RATES, states="xyz")) == pytest.approx(PROBABILITIES)
    unlabelled = pd.DataFrame(RATES.to_numpy())
    assert nf.Chain(unlabelled).states == range(3)
    assert probabilities(nf.Chain(unlabelled, states=[2, 0, 1])) == pytest.approx(PROBABILITIES)
    assert probabilities(nf.Chain(unlabelled[[2, 0, 1]])) == pytest.approx(PROBABILITIES)
    assert nf.Chain(RATES.reset_index(drop=True)).states == tuple(NAMES)
    as_read_csv_gives_it = RATES.set_axis([5, 6, 7]).set_axis(["5", "6", "7"], axis=1)[["7", "5", "6"]]
    assert probabilities(nf.Chain(as_read_csv_gives_it)) == pytest.approx(PROBABILITIES)


def test_labels_that_do_not_match():
    with pytest.raises(
        nf.ModelError, match=r"rows of rates are labelled 'a', 'b', 'c', but its columns.*'d'"
    ):
        nf.Chain(RATES.set_axis(["b", "a", "d"], axis=1))
    with pytest.raises(nf.ModelError, match="give both the same labels"):
        nf.Chain(RATES, states="bad")
    with pytest.warns(nf.AccuracyWarning, match="share no label"):
        assert probabilities(nf.Chain(RATES.add_prefix("to "))) == pytest.approx(PROBABILITIES)


def test_what_refers_to_states_is_aligned_too():
    chain, only_c = nf.Chain(RATES), pd.Series({"c": 1.0, "a": 0, "b": 0})
    state, counted = chain.steady_state(), 0 * RATES
    counted.loc["a", "b"] = 1
    assert state.flux(counted.loc[["c", "a", "b"], ["b", "c", "a"]]) == pytest.approx((53 - 3 * 23) / 94)
    assert state.average(only_c) == pytest.approx(18 / 94)
    assert chain.evolve(only_c, [0])[0] == pytest.approx([0, 0, 1])
    wanted = pd.Series({"b": 0.75, "a": 0.25})
    designed = nf.Chain.from_steady_state(wanted, {("a", "b"): 0}, traffic=1, states="ab")
    assert probabilities(designed) == pytest.approx([0.25, 0.75])


def test_the_files_of_a_model_are_aligned_with_it_and_each_other(write):
    write("k.csv", RATES.to_csv())
    chain = nf.load(write("k.toml", 'rates = "k.csv"\nstates = ["c", "a", "b"]\n'))
    assert probabilities(chain) == pytest.approx(PROBABILITIES[[2, 0, 1]])
    (
        write("F.csv", ",u,v\nu,1,0.5\nv,0,2\n"),
        write("N.csv", ",v,u\nv,4,0\nu,0,3\n"),
        write("m.csv", "v,u\n8,7\n"),
    )
    text = 'force = "F.csv"\nnoise = "N.csv"\nmean = "m.csv"\n'
    model = nf.load(write("a.toml", text))
    assert (model.noise.diagonal().tolist(), model.mean.tolist()) == ([3, 4], [7, 8])
    model = nf.load(write("b.toml", text + 'variables = ["v", "u"]\n'))
    assert (model.force.tolist(), model.noise.diagonal().tolist()) == ([[2, 0], [0.5, 1]], [4, 3])


def test_the_frames_of_a_linear_model_are_aligned():
    force = pd.DataFrame({"v": [0.5, 2], "u": [1, 0]}, index=["u", "v"])
    sigma, mean = (
        pd.DataFrame({"bath": [2, 0], "other": [0, 1]}, index=["v", "u"]),
        pd.Series({"v": 8, "u": 7}),
    )
    model = nf.OrnsteinUhlenbeck(force, sigma=sigma, mean=mean)
    assert (model.variables, model.force.tolist()) == (("u", "v"), [[1, 0.5], [0, 2]])
    assert (model.noise.diagonal().tolist(), model.mean.tolist()) == ([1, 4], [7, 8])
    assert nf.OrnsteinUhlenbeck(force, noise=mean, variables=["v", "u"]).force.tolist() == [[2, 0], [0.5, 1]]
    covariance = pd.DataFrame({"v": [0, 4], "u": [3, 0]}, index=["u", "v"])
    designed = nf.OrnsteinUhlenbeck.from_steady_state(covariance, noise=mean, mean=mean)
    assert designed.force.diagonal() == pytest.approx([7 / 6, 1])
    assert designed.mean.tolist() == [7, 8]


def test_a_header_of_numbers(write):
    chain = nf.load(write("k.csv", "0,1,2\n0,1,2\n3,0,4\n5,6,0\n"))
    assert (chain.states, probabilities(chain)) == (("0", "1", "2"), pytest.approx(PROBABILITIES))
    write("sigma.csv", "0 1\n1 0\n1 1\n")
    model = nf.load(write("a.toml", 'force = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]\nsigma = "sigma.csv"\n'))
    assert model.noise.diagonal().tolist() == [1, 1, 2]


def test_rounded_files_are_mended(write):
    write("T.csv", THIRDS)
    with pytest.warns(nf.AccuracyWarning, match="row of 'a' sums to 0.999999, as rounding explains"):
        chain = nf.load(write("T.toml", 'kind = "chain"\ntransition_matrix = "T.csv"\n'))
    assert probabilities(chain) == pytest.approx(np.array([21, 20, 40]) / 81, rel=1e-14)
    with pytest.warns(nf.AccuracyWarning, match="diagonal was set"):
        chain = nf.load(write("Q.csv", "-0.666667,0.333333,0.333333\n1,-2,1\n2,1,-3\n"))
    assert probabilities(chain) == pytest.approx(np.array([15, 4, 3]) / 22, rel=1e-6)
    steps = "from,to,probability\na,b,0.167\na,c,0.167\na,d,0.667\nb,a,0.7\nb,c,0.299\nc,a,1\nd,a,1\n"
    with pytest.warns(nf.AccuracyWarning, match="sums to 1.001"):
        assert nf.load(write("p.csv", steps)).rates[0, 3] == pytest.approx(667 / 1001)


@pytest.mark.parametrize("spelling", [".3f", ".6f", ".3g", "g", ".4e"])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_any_format_is_mended_and_a_slip_is_not(spelling, container):
    steps = np.random.default_rng(0).dirichlet(np.ones(6), 6)
    rounded = np.vectorize(lambda value: float(format(value, spelling)))
    for build, matrix in (
        (nf.Chain.from_transition_matrix, steps),
        (nf.Chain, 40 * (steps - np.eye(6))),
        (nf.Chain.from_master_matrix, 40 * (steps - np.eye(6)).T),
    ):
        with pytest.warns(nf.AccuracyWarning, match="rounding"):
            found = probabilities(build(container(rounded(matrix))))
        assert found @ steps == pytest.approx(found, abs=1e-3)
        slip = np.abs(matrix).max() * 0.012 * np.eye(6, k=5)
        with pytest.raises(nf.ModelError, match="sums to"):
            build(container(rounded(matrix + slip)))


@pytest.mark.parametrize(
    "row", [[0.5, 0.49, 0], [0.3, 0.3, 0.3], [0.333333, 0.333333, 0.33332], [1 / 3, 1 / 3, 0.333]]
)
def test_errors_beyond_rounding_are_refused(row):
    with pytest.raises(nf.ModelError, match="rows must sum to 1"):
        nf.Chain.from_transition_matrix([row, [0.5, 0.25, 0.25], [0.1, 0.2, 0.7]])


def test_rounded_entries_in_single_precision():
    steps = np.array([[0.333] * 3, [0.5, 0.25, 0.25], [0.1, 0.2, 0.7]], dtype=np.float32)
    with pytest.warns(nf.AccuracyWarning, match="rounding"):
        assert nf.Chain.from_transition_matrix(steps).rates[0, 1] == pytest.approx(1 / 3)


def test_a_rounded_distribution():
    with pytest.warns(nf.AccuracyWarning, match="start is 0.999"):
        assert nf.Chain(RATES).evolve([0.333] * 3, [0])[0] == pytest.approx([1 / 3] * 3)
    with pytest.warns(nf.AccuracyWarning, match="probabilities is 0.999"):
        chain = nf.Chain.from_steady_state([0.333] * 3, {(0, 1): 0, (1, 2): 0}, traffic=1)
    assert chain.rates[0, 1] == pytest.approx(1.5)
    with pytest.raises(nf.ModelError, match="sum to 1"):
        nf.Chain(RATES).evolve([0.333, 0.333, 0.331], [0])


def test_rounding_hides_no_other_convention():
    with pytest.raises(nf.ModelError, match="its transpose"):
        nf.Chain.from_transition_matrix([[0.33, 0.33, 0.33], [0.33, 0.34, 0.33], [0.34, 0.33, 0.34]])
    with pytest.raises(nf.ModelError, match="from_master_matrix"):
        nf.Chain([[-0.667, 1, 2], [0.333, -2, 1], [0.333, 1, -3]])


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_a_zero_that_round_off_left_negative(container):
    ring = np.roll(np.eye(3), 1, axis=1) - np.eye(3)
    generator = linalg.logm(linalg.expm(0.1 * ring)).real / 0.1
    generator[0, 2] = -3e-16
    with pytest.warns(nf.AccuracyWarning, match="count as 0"):
        assert nf.Chain(container(generator)).rates.toarray() == pytest.approx(ring + np.eye(3))
    generator[0, 2] = -1e-9
    with pytest.raises(nf.ModelError, match="must not be negative"):
        nf.Chain(container(generator))
