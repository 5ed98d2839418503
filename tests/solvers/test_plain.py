"""The elimination in NumPy, called directly so that the kernels cannot stand in for it."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import nessfp as nf
from nessfp import ModelError
from nessfp.solvers.classes import SeveralClosedClasses
from nessfp.solvers.plain import budget
from nessfp.solvers.plain.jobs import (
    is_plainly_narrow,
    plain_logarithms,
    plain_solves,
    plain_stationary_vector,
)
from nessfp.solvers.stationary import stationary_vector


@pytest.fixture(autouse=True, scope="module")
def without_kernels():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NESSFP_KERNELS", "0")
        yield


def assert_boltzmann(probabilities, logarithms):
    assert_allclose(probabilities, np.exp(logarithms), rtol=1e-11, atol=1e-311)


@pytest.mark.parametrize("unit", [1e-250, 1, 1e250])
@pytest.mark.parametrize("shape", [(2,), (3000,), (13, 11), (64, 64), (300, 9), (9, 10, 11), (5, 5, 5, 5)])
def test_deep_wells_keep_every_digit(build, shape, unit):
    rates, logarithms = build.double_well(shape, 20, reach=1.5)
    assert_boltzmann(plain_stationary_vector(unit * rates), logarithms)


@pytest.mark.parametrize("centre", [(0, 0), (0.7, -0.6), (1, 1), (-1, -1)])
def test_tails_may_underflow(build, centre):
    x, y = np.meshgrid(*[np.linspace(-1, 1, 60)] * 2)
    energies = 1000 * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2)
    rates, logarithms = build.thermal(build.lattice_pairs(x.shape), energies)
    assert_boltzmann(plain_stationary_vector(rates), logarithms)
    assert_allclose(plain_logarithms(rates, np.exp(logarithms)), logarithms, rtol=1e-14)


@pytest.mark.parametrize("tilt", [0, 0.003, 0.3])
@pytest.mark.parametrize("barrier", range(100, 1500, 50))
def test_any_barrier_is_right_or_left_to_the_kernels(build, barrier, tilt):
    rates, logarithms = build.double_well((400,), barrier, tilt, reach=1.5)
    probabilities = plain_stationary_vector(rates)
    if barrier <= 500 or probabilities is not None:
        assert_boltzmann(probabilities, logarithms)


@given(st.integers(0, 2**32))
def test_rugged_landscapes_are_right_or_left_to_the_kernels(build, seed):
    generator = np.random.default_rng(seed)
    steps = generator.normal(size=(2, 40)) * generator.uniform(20, 150)
    energies = steps[0].cumsum()[:, None] + steps[1, :12].cumsum() + 10 * generator.random((40, 12))
    rates, logarithms = build.thermal(build.lattice_pairs((40, 12)), energies)
    probabilities = plain_stationary_vector(rates)
    assert_allclose(plain_logarithms(rates, np.exp(logarithms)), logarithms, rtol=1e-13, atol=1e-15)
    if logarithms.min() > -500 or probabilities is not None:
        assert_boltzmann(probabilities, logarithms)


def test_logarithms_of_a_one_way_chain():
    """Each step up is one way, and any state may fall to the bottom, so P* falls by the odds of a step."""
    rates = sparse.csr_array(1e-9 * np.eye(300, k=1) + np.outer(np.arange(300) > 0, np.arange(300) == 0))
    steps = np.log([1 - 1e-9, *[1e-9 / (1 + 1e-9)] * 298, 1e-9])
    assert_allclose(plain_logarithms(rates, plain_stationary_vector(rates)), steps.cumsum(), 1e-13, 1e-15)


@given(st.integers(2, 400), st.integers(0, 3000), st.integers(0, 2**32))
def test_irreversible_random_graphs(build, size, loops, seed):
    rates, expected = build.from_loops(size, loops, np.random.default_rng(seed))
    assert_allclose(plain_stationary_vector(rates.toarray() if seed % 2 else rates), expected, rtol=1e-12)


@pytest.mark.parametrize("family", ["torus", "wide stencil", "lattice with a hub", "tree", "star"])
def test_both_engines_agree_on_families_of_graphs(build, family, monkeypatch):
    generator, later = np.random.default_rng(1), np.arange(1, 900)
    pairs = {
        "torus": build.lattice_pairs((30, 30), periodic=True),
        "wide stencil": build.lattice_pairs((30, 30), offsets=[(1, 0), (2, 1), (3, 1)]),
        "lattice with a hub": np.hstack([build.lattice_pairs((30, 30)), [0 * later, later]]),
        "tree": np.stack([generator.integers(0, later), later]),
        "star": np.stack([0 * later, later]),
    }[family]
    rates = build.thermal(generator.permutation(900)[pairs], generator.uniform(0, 40, 900))[0]
    rates.data *= generator.uniform(0.1, 1, rates.nnz)
    plain = plain_stationary_vector(rates)
    monkeypatch.setenv("NESSFP_KERNELS", "1")
    assert plain_stationary_vector(rates) is None
    assert_allclose(plain, stationary_vector(rates).probabilities, rtol=1e-13)


def test_transient_states_get_zero_and_several_classes_are_refused(build):
    rates = sparse.block_diag([build.ring(2, 1, 200)] * 2, format="lil")
    with pytest.raises(SeveralClosedClasses):
        plain_stationary_vector(sparse.csr_array(rates))
    rates[200, 0] = 1e-40
    assert_allclose(
        plain_stationary_vector(sparse.csr_array(rates)), np.repeat([1 / 200, 0], 200), rtol=1e-13
    )
    assert_array_equal(plain_stationary_vector(np.eye(200, k=1)), np.eye(200)[-1])


@pytest.mark.parametrize("unit", [2.0**-300, 1, 2.0**900])
def test_climbs_take_their_exact_times(build, unit):
    rates, exits = unit * build.ladder(1, 3, 300), unit * np.eye(300)[-1]
    solve, solve_transposed = plain_solves(rates, exits, list)
    times = build.exact_climb_times(1, 3, 300) / unit
    assert_allclose(solve(np.ones(300)), times, rtol=1e-13)
    assert solve_transposed(np.eye(300)[7]).sum() == pytest.approx(times[7], rel=1e-13, abs=0)
    assert plain_solves(build.ladder(1, 30, 300), np.eye(300)[-1], list) is None


@given(st.integers(1, 300), st.floats(0, 4), st.integers(0, 2**32))
def test_solves_on_graphs_in_many_pieces(size, degree, seed):
    generator = np.random.default_rng(seed)
    rates = generator.random((size, size)) * (generator.random((size, size)) < degree / size)
    np.fill_diagonal(rates, 0)
    exits, values = generator.uniform(0.1, 1, size), generator.normal(size=size)
    matrix = np.diag(rates.sum(axis=1) + exits) - rates
    solve, solve_transposed = plain_solves(sparse.csr_array(rates), exits, list)
    assert_allclose(matrix @ solve(values), values, atol=1e-12)
    assert_allclose(matrix.T @ solve_transposed(values), values, atol=1e-12)


def test_a_plane_is_narrow_and_a_hypercube_is_not(build):
    assert is_plainly_narrow(build.thermal(build.lattice_pairs((64, 64), periodic=True), np.zeros(4096))[0])
    assert not is_plainly_narrow(build.thermal(build.hypercube_pairs(12), np.zeros(4096))[0])


@pytest.fixture
def new_process(monkeypatch):
    monkeypatch.delenv("NESSFP_KERNELS")
    monkeypatch.setattr(budget, "_spent_seconds", 0.0)


@pytest.mark.parametrize(("are_cached", "allowed"), [(True, 2), (False, 16)])
def test_a_process_goes_over_sooner_if_the_kernels_are_cached(new_process, monkeypatch, are_cached, allowed):
    monkeypatch.setattr(budget, "_are_cached", lambda: are_cached)
    assert [budget.spend(0.25) for _ in range(20)] == [True] * allowed + [False] * (20 - allowed)


def test_every_point_of_a_sweep_takes_the_same_engine(new_process):
    assert budget.spend(0.01)
    assert not nf.sweep(lambda seconds: budget.spend(seconds), {"seconds": [0.01]}, workers=1)["value"].any()


def test_a_job_for_the_kernels_leaves_them_all_later_jobs(build, new_process):
    small, large = (build.ladder(1, 1, size) for size in (200, 400_000))
    assert plain_stationary_vector(small) is not None
    assert plain_stationary_vector(large) is None
    assert plain_stationary_vector(small) is None


def test_much_used_factors_go_over_to_the_kernels_once(build, new_process):
    made = []

    def compiled():
        made.append(True)
        return lambda _: "solved", lambda _: "transposed"

    solves = plain_solves(build.ladder(1, 1, 200), np.ones(200), compiled)
    assert_allclose(solves[0](np.ones(200)), 1)
    budget.spend(math.inf)
    assert [solve(np.ones(200)) for solve in solves] == ["solved", "transposed"]
    assert made == [True]


def test_a_wrong_setting_is_named(monkeypatch):
    monkeypatch.setenv("NESSFP_KERNELS", "yes")
    with pytest.raises(ModelError, match="NESSFP_KERNELS is 'yes'; set it to 0 or 1"):
        budget.spend(0)
