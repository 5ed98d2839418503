import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import nessfp as nf
from nessfp import ConvergenceError, ModelError
from nessfp.solvers.classes import SeveralClosedClasses
from nessfp.solvers.stationary import log_stationary_vector, stationary_vector


def assert_boltzmann(probabilities, logarithms, rtol=1e-11):
    is_representable = logarithms > np.log(1e-300)
    assert_allclose(probabilities[is_representable], np.exp(logarithms[is_representable]), rtol=rtol)
    assert (probabilities[~is_representable] < 2e-300).all()
    assert probabilities.min() >= 0


@pytest.fixture
def no_slow_path(monkeypatch):
    monkeypatch.setattr("nessfp.solvers.elimination.certified.wide_stationary_vector", None)


@pytest.mark.parametrize(
    "shape", [(21,), (3000,), (13, 11), (256, 256), (600, 9), (21, 20, 19), (7, 7, 7, 7)]
)
def test_barrier_of_50_keeps_every_digit(build, shape, no_slow_path):
    rates, logarithms = build.double_well(shape, 50 if len(shape) < 3 else 20)
    assert_boltzmann(stationary_vector(rates).probabilities, logarithms)


@pytest.mark.parametrize("shape", [(120,), (2000,), (128, 96)])
@pytest.mark.parametrize("tilt", [0, 0.003, 0.3])
def test_barrier_of_1000_is_right_in_probabilities_and_logarithms(build, shape, tilt):
    rates, logarithms = build.double_well(shape, 1000, tilt, reach=1.5)
    probabilities = stationary_vector(rates).probabilities
    assert_boltzmann(probabilities, logarithms)
    assert_allclose(log_stationary_vector(rates, probabilities), logarithms, atol=1e-9, rtol=0)


@pytest.mark.parametrize("centre", [(0, 0), (0.7, -0.6), (1, 1)])
def test_far_tails_do_not_take_the_slow_path(build, centre, no_slow_path):
    x, y = np.meshgrid(*[np.linspace(-1, 1, 100)] * 2)
    rates, logarithms = build.thermal(
        build.lattice_pairs(x.shape), 2000 * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2)
    )
    assert_boltzmann(stationary_vector(rates).probabilities, logarithms)


@given(st.integers(0, 2**32))
def test_rugged_landscapes_are_right_whatever_underflows(build, seed):
    generator = np.random.default_rng(seed)
    shape = (40, 12)
    steps = generator.normal(size=(2, 40)) * generator.uniform(20, 150)
    energies = steps[0].cumsum()[:, None] + steps[1, :12].cumsum() + 10 * generator.random(shape)
    rates, logarithms = build.thermal(build.lattice_pairs(shape), energies)
    assert_boltzmann(stationary_vector(rates).probabilities, logarithms)


@given(st.integers(2, 700), st.integers(0, 900), st.integers(0, 2**32))
def test_irreversible_random_graphs(build, size, loops, seed):
    rates, expected = build.from_loops(size, loops, np.random.default_rng(seed))
    assert_allclose(stationary_vector(rates).probabilities, expected, rtol=1e-12)


@pytest.mark.parametrize("size", [129, 131, 400, 613])
def test_dense_chains(build, size):
    rates, expected = build.from_loops(size, size * size // 12, np.random.default_rng(size))
    assert_allclose(stationary_vector(rates.toarray()).probabilities, expected, rtol=1e-12)


def graph_families(build):
    generator = np.random.default_rng(1)
    children = np.arange(1, 6000)
    lattice = build.lattice_pairs((50, 50))
    resetting = np.stack([np.full(2500, 2500), np.arange(2500)])
    return {
        "torus": build.lattice_pairs((48, 37), periodic=True),
        "wide stencil": build.lattice_pairs((45, 45), offsets=[(1, 0), (2, 1), (3, 1)]),
        "shuffled lattice": generator.permutation(2500)[lattice],
        "lattice with a hub": np.concatenate([lattice, resetting], axis=1),
        "random tree": np.stack([generator.integers(0, children), children]),
        "star": np.stack([0 * children, children]),
        "hypercube": build.hypercube_pairs(12),
    }


@pytest.mark.parametrize(
    "family",
    ["torus", "wide stencil", "shuffled lattice", "lattice with a hub", "random tree", "star", "hypercube"],
)
def test_families_of_graphs(build, family):
    pairs = graph_families(build)[family]
    rates, logarithms = build.thermal(pairs, np.random.default_rng(2).uniform(0, 40, pairs.max() + 1))
    assert_boltzmann(stationary_vector(rates, "elimination").probabilities, logarithms, rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-250, 1e-30, 1e250])
@pytest.mark.parametrize("shape", [(20,), (30, 30)])
def test_unit_of_time_does_not_matter(build, shape, unit):
    rates, logarithms = build.double_well(shape, 5)
    assert_boltzmann(stationary_vector(rates * unit).probabilities, logarithms)


def test_a_probability_that_underflows_may_carry_the_flow():
    rates = np.roll(np.diag([1e-200, 1e200, 3e-200]), 1, axis=1)
    probabilities = stationary_vector(rates).probabilities
    assert_allclose(probabilities, [0.75, 0, 0.25], rtol=1e-15)
    assert log_stationary_vector(rates, probabilities)[1] == pytest.approx(np.log(0.75) - 400 * np.log(10))


def test_result_is_the_same_on_any_number_of_threads(build, monkeypatch):
    rates, logarithms = build.double_well((200, 200), 5)
    for threads in ("1", "3", "16"):
        monkeypatch.setenv("NESSFP_THREADS", threads)
        assert_boltzmann(stationary_vector(rates).probabilities, logarithms, rtol=1e-12)


@pytest.mark.parametrize("size", [4, 200])
@pytest.mark.parametrize("recurrent_first", [True, False])
@pytest.mark.parametrize("method", ["auto", "iteration"])
def test_transient_states_get_zero(build, size, recurrent_first, method):
    rates = sparse.block_diag([build.ring(2, 1, size)] * 2, format="lil")
    rates[(size, 0) if recurrent_first else (0, size)] = 1e-40
    rates = sparse.csr_array(rates)
    expected = np.repeat([1 / size, 0] if recurrent_first else [0, 1 / size], size)
    probabilities = stationary_vector(rates, method).probabilities
    assert_allclose(probabilities, expected, rtol=1e-13 if method == "auto" else 1e-9)
    assert_array_equal(np.isneginf(log_stationary_vector(rates, probabilities)), expected == 0)


@pytest.mark.parametrize("size", [3, 200])
@pytest.mark.parametrize("dense", [False, True])
def test_several_closed_classes_are_refused(build, size, dense):
    block = 1 - np.eye(size) if dense else build.ring(2, 1, size)
    rates = sparse.csr_array(sparse.block_diag([block, block]))
    rates.eliminate_zeros()
    with pytest.raises(SeveralClosedClasses, match="2 closed classes") as refusal:
        stationary_vector(rates.toarray() if dense else rates)
    assert_array_equal(pickle.loads(pickle.dumps(refusal.value)).classes, np.arange(2 * size).reshape(2, -1))


def spin_energies(dimension, field, coupling):
    spins = 2.0 * (np.arange(2**dimension)[:, None] >> np.arange(dimension) & 1) - 1
    return -field * spins.sum(axis=1) - coupling * spins.sum(axis=1) ** 2 / dimension


@pytest.mark.parametrize("field", [0.2, 4, 15])
def test_many_body_chain_is_iterated_and_small_probabilities_converge(build, field):
    rates, logarithms = build.thermal(build.hypercube_pairs(15), spin_energies(15, field, 0.3))
    solution = stationary_vector(rates)
    assert solution.method == "iteration"
    assert_boltzmann(solution.probabilities, logarithms, rtol=1e-10)


@pytest.mark.parametrize("coupling", [0.5, 1, 1.5, 2, 3, 5, 10])
def test_iteration_weighs_the_wells_of_a_metastable_chain(build, coupling):
    rates, logarithms = build.thermal(build.hypercube_pairs(10), spin_energies(10, 0.05, coupling))
    assert_boltzmann(stationary_vector(rates, "iteration").probabilities, logarithms, rtol=1e-8)


@pytest.mark.parametrize("sites", [16, 17])
def test_exclusion_process_is_iterated(sites):
    solution = stationary_vector(nf.models.tasep(sites).rates)
    assert solution.method == "iteration"
    assert solution.probabilities[1::2].sum() == pytest.approx((sites + 2) / (4 * sites + 2), rel=1e-11)


def test_three_dimensional_lattices_are_eliminated(build):
    rates, _ = build.thermal(build.lattice_pairs((26,) * 3, periodic=True), np.zeros(26**3))
    assert stationary_vector(rates).method == "elimination"


@pytest.mark.parametrize("size", [2, 3, 8, 50])
def test_iteration_on_one_way_rings_in_any_order(build, size):
    rates, expected = build.from_loops(size, 0, np.random.default_rng(size))
    assert_allclose(stationary_vector(rates, "iteration").probabilities, expected, rtol=1e-9)


def test_failed_iteration_falls_back_on_elimination(build, monkeypatch):
    monkeypatch.setattr("nessfp.solvers.costs._AFFORDABLE_SECONDS", -np.inf)
    rates, logarithms = build.double_well((300,), 2000, tilt=0.001, reach=1.2)
    with pytest.raises(ConvergenceError, match="elimination"):
        stationary_vector(rates, "iteration")
    solution = stationary_vector(rates)
    assert solution.method == "elimination"
    assert_boltzmann(solution.probabilities, logarithms)


def test_elimination_that_cannot_fit_is_refused(build, monkeypatch):
    monkeypatch.setenv("NESSFP_MEMORY_GIB", "0.001")
    with pytest.raises(ModelError, match=r"eliminating 8,000 states needs about .* GiB"):
        stationary_vector(build.double_well((20, 20, 20), 1)[0], "elimination")
