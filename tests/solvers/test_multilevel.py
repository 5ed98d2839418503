import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import nessfp as nf
from nessfp.solvers.multilevel import aggregates, run
from nessfp.solvers.multilevel.solve import multilevel_stationary_vector
from nessfp.solvers.stationary import stationary_vector


def assert_right_in_every_state(rates, expected=None):
    rates = sparse.csr_array(rates)
    expected = stationary_vector(rates, "elimination").probabilities if expected is None else expected
    assert_allclose(multilevel_stationary_vector(rates), expected, rtol=1e-9, atol=1e-305)


def stirred(drift, diffusion, reach, shape):
    grid = nf.Grid([(-reach, reach)] * len(shape), shape)
    return nf.Langevin(drift, diffusion=diffusion).discretize(grid).rates


@pytest.mark.parametrize("shape", [(3000,), (60, 50), (20, 12, 12), (10, 7, 7, 7)])
@pytest.mark.parametrize("barrier", [2, 60])
def test_uneven_wells_on_lattices(build, shape, barrier):
    rates, logarithms = build.double_well(shape, barrier, reach=1.4)
    assert_right_in_every_state(rates, np.exp(logarithms))


@pytest.mark.parametrize(
    ("drift", "diffusion", "reach", "shape"),
    [
        (["x - x^3 - y/4 + 0.05", "x/4 - y - z/2", "-z + y/2"], 0.01, 1.5, (16, 14, 14)),
        (["sin(6*x) - 0.2*x - 0.2*y", "sin(6*y) - 0.2*y + 0.2*x + 0.1"], 0.01, 2.6, (60, 60)),
        (["x*(1 - x^2 - y^2) - 20*y", "y*(1 - x^2 - y^2) + 20*x"], 0.01, 1.5, (50, 50)),
        (["x - x^3 - y/4", "1000*(x/4 - y)"], np.diag([0.01, 100]), 1.5, (50, 50)),
        (["x - x^3 - y/4", "x/4 - y"], 0.01, 5, (60, 60)),
    ],
    ids=["two wells", "many wells", "rotation", "anisotropy", "tails that underflow"],
)
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_driven_lattices_agree_with_elimination(drift, diffusion, reach, shape, is_shuffled):
    rates = stirred(drift, diffusion, reach, shape)
    order = np.random.default_rng(0).permutation(rates.shape[0])
    assert_right_in_every_state(rates[order][:, order] if is_shuffled else rates)


@pytest.mark.parametrize("decades", [3, 12, 30])
def test_random_rates_over_many_decades(build, decades):
    rates, _ = build.thermal(build.lattice_pairs((45, 45)), np.zeros(45**2))
    rates.data = 10 ** np.random.default_rng(decades).uniform(-decades, 0, rates.nnz)
    assert_right_in_every_state(rates)


@pytest.mark.parametrize("loops", [0, 50, 2000])
def test_one_way_loops(build, loops):
    assert_right_in_every_state(*build.from_loops(2000, loops, np.random.default_rng(loops)))


def test_a_glass_of_random_energies(build):
    energies = 10 * np.random.default_rng(0).standard_normal(2**11)
    rates, logarithms = build.thermal(build.hypercube_pairs(11), energies)
    assert_right_in_every_state(rates, np.exp(logarithms))


@pytest.mark.parametrize("unit", [1e-250, 1e250])
def test_the_unit_of_time_does_not_matter(build, unit):
    rates, logarithms = build.double_well((30, 20), 20, reach=1.4)
    assert_right_in_every_state(rates * unit, np.exp(logarithms))


def test_a_barrier_whose_top_underflows(build):
    rates, logarithms = build.double_well((300,), 1000, tilt=0.001, reach=1.5)
    assert_right_in_every_state(rates, np.exp(logarithms))


@pytest.mark.parametrize(("shape", "barrier"), [((300,), 1300), ((300,), 2000), ((100, 12), 1300)])
def test_a_well_behind_a_barrier_beyond_doubles_is_not_overlooked(build, shape, barrier):
    with pytest.raises(nf.ConvergenceError, match="elimination"):
        multilevel_stationary_vector(build.double_well(shape, barrier, tilt=0.001, reach=1.2)[0])


def test_groups_that_are_blind_to_a_barrier_are_found_out(build, monkeypatch):
    def pair_in_order(starts, neighbours, mirrors, flows, grips, leaders, is_two_way):
        leaders[:] = np.arange(len(leaders)) // 2 * 2

    # Grouping in order hides the link that is all but cut.
    onward = np.where(np.arange(799) == 401, 1e-30, 1.0)
    rates = sparse.diags_array([onward, onward], offsets=[1, -1], format="csr")
    assert_right_in_every_state(rates, np.full(800, 1 / 800))
    monkeypatch.setattr(aggregates, "_pair", pair_in_order)
    with pytest.raises(nf.ConvergenceError, match="two starts"):
        multilevel_stationary_vector(rates)


def test_cycles_do_not_grow_with_the_lattice(build, monkeypatch):
    cycles, compare = [], run._compare
    monkeypatch.setattr(run, "_compare", lambda *flows: cycles.append(1) or compare(*flows))
    for cells in (16, 32):
        cycles.clear()
        multilevel_stationary_vector(build.double_well((cells,) * 3, 10, reach=1.4)[0])
        assert len(cycles) <= 2 * 25


def test_a_large_lattice_is_iterated_without_a_plan(build, monkeypatch):
    monkeypatch.setattr("nessfp.solvers.elimination.survey.Survey.plan", None)
    monkeypatch.setattr("nessfp.solvers.stationary._iterate", lambda rates: np.full(64**3, 1 / 64**3))
    rates, _ = build.thermal(build.lattice_pairs((64,) * 3), np.zeros(64**3))
    assert stationary_vector(rates).method == "iteration"


def test_fluctuations_of_an_iterated_metastable_chain_are_eliminated():
    chain = nf.Chain(stirred(["x - x^3 - y/4 + 0.02", "x/4 - y"], 0.006, 1.5, (30, 20)))
    counts = sparse.triu(chain.rates > 0).astype(float)
    iterated, eliminated = (chain.steady_state(method) for method in ("iteration", "elimination"))
    assert_allclose(iterated.cumulants(counts, 2), eliminated.cumulants(counts, 2), rtol=1e-6)


def test_a_rest_at_which_the_levels_undo_each_other_is_not_taken_for_balance(build, monkeypatch):
    cycle = run.Level.cycle

    def falsely_resting(level, chain):
        return cycle(level, chain) if level._is_cautious else 1.0

    monkeypatch.setattr(run.Level, "cycle", falsely_resting)
    rates, logarithms = build.double_well((30, 20), 20, reach=1.4)
    assert_right_in_every_state(rates, np.exp(logarithms))
