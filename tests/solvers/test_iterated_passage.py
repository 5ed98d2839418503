import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import nessfp as nf
from nessfp.solvers import restarts
from nessfp.solvers.factorization import factorize, passage_solver
from nessfp.solvers.poisson_iteration import iterated_poisson_solver
from nessfp.solvers.tilted import poisson_solver


@pytest.fixture
def no_elimination(monkeypatch):
    monkeypatch.setattr("nessfp.solvers.factorization._factorize_large", None)


@pytest.fixture
def always_costly(monkeypatch):
    monkeypatch.setattr("nessfp.solvers.costs._AFFORDABLE_SECONDS", -np.inf)


@pytest.fixture
def failing_iteration(monkeypatch, always_costly):
    def fail(*arguments):
        raise nf.ConvergenceError("unsettled")

    monkeypatch.setattr(restarts, "stationary_vector", fail)


def until_full(chain):
    return chain.rates[:-1, :-1], chain.rates[:-1, [-1]].toarray().ravel()


def test_a_rare_target_recurs_as_kacs_lemma_says(no_elimination):
    sites = 15
    times = nf.models.tasep(sites).mean_first_passage_time((1,) * sites)
    assert 1 + times[-2] == pytest.approx(math.comb(2 * sites + 2, sites + 1) / (sites + 2), rel=1e-9)


def test_free_spins_pass_like_their_sum(build, no_elimination):
    spins, cost = 15, 3.0
    ups = np.array([state.bit_count() for state in range(2**spins)])
    chain = nf.Chain(build.thermal(build.hypercube_pairs(spins), cost * ups)[0])
    counts = np.arange(1.0, spins + 1)
    lumped = nf.Chain(np.diag(counts[::-1] * np.exp(-cost), 1) + np.diag(counts, -1))
    times = np.asarray(lumped.mean_first_passage_time(spins))
    assert times[0] > 1e18
    assert_allclose(chain.mean_first_passage_time(ups == spins), times[ups], rtol=1e-9)
    ours, exact = chain.reactive_flux(ups == 0, ups == spins), lumped.reactive_flux(0, spins)
    assert ours.rate == pytest.approx(exact.rate, rel=1e-9, abs=0)
    assert_allclose(ours.committor, exact.committor[ups], rtol=1e-9)
    assert_allclose(ours.backward_committor, exact.backward_committor[ups], rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
@pytest.mark.parametrize("rates", [(1, 1, 1), (0.01, 2, 1), (0.3, 0.2, 1, 0.6, 0.1, 0.1)])
def test_iteration_agrees_with_elimination_in_every_state(rates, unit):
    rates, exits = (unit * part for part in until_full(nf.models.asep(9, *rates)))
    factors, at_one_state = factorize(rates, exits), np.eye(len(exits))[100]
    for values in (np.ones(len(exits)), at_one_state):
        assert_allclose(restarts.accrued(rates, exits, values), factors.solve(values), rtol=1e-9)
        assert_allclose(
            restarts.occupation(rates, exits, values), factors.solve_transposed(values), rtol=1e-9
        )


def test_states_out_of_reach_get_zero_and_signs_are_kept(always_costly, no_elimination):
    rates, exits = until_full(nf.models.tasep(7))
    rates, exits = sparse.block_diag([rates, rates], format="csr"), np.tile(exits, 2)
    values = np.zeros((len(exits), 2))
    values[[3, 70], 0] = 2, -1
    matrix, solver = np.diag(rates.sum(axis=1) + exits) - rates.toarray(), passage_solver(rates, exits)
    assert_allclose(solver.solve(values), np.linalg.solve(matrix, values), rtol=1e-8)
    assert_allclose(solver.solve_transposed(values), np.linalg.solve(matrix.T, values), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("coupling", [1, 3, 10])
def test_a_metastable_passage_is_right(build, always_costly, coupling):
    sums = np.array([2 * state.bit_count() - 9 for state in range(2**9)])
    rates, exits = until_full(nf.Chain(build.thermal(build.hypercube_pairs(9), -coupling * sums**2 / 9)[0]))
    for costs in (np.ones(len(exits)), exits * (np.arange(len(exits)) == 255)):
        assert_allclose(passage_solver(rates, exits).solve(costs), factorize(rates, exits).solve(costs), 1e-8)


def test_elimination_takes_over_where_it_can(build, failing_iteration, monkeypatch):
    rates, exits = build.ladder(1, 2, 200), np.eye(200)[-1]
    assert_allclose(passage_solver(rates, exits).solve(np.ones(200)), build.exact_climb_times(1, 2, 200))
    monkeypatch.setattr("nessfp.solvers.costs._HOPELESS_SECONDS", 0)
    with pytest.raises(nf.ConvergenceError, match="did not settle the passages of 200 states"):
        passage_solver(rates, exits).solve(np.ones(200))


def test_times_beyond_doubles_are_refused(build, always_costly):
    with pytest.raises(nf.ConvergenceError, match="1e300"):
        passage_solver(build.ladder(1, 1e4, 200), np.eye(200)[-1]).solve(np.ones(200))


@pytest.mark.parametrize(("size", "loops"), [(2, 0), (3, 0), (40, 0), (300, 600)])
def test_poissons_equation_by_iteration(build, size, loops):
    generator = np.random.default_rng(size)
    rates, masses = build.from_loops(size, loops, generator, decades=3)
    source = generator.normal(size=size)
    source -= masses @ source
    exact = poisson_solver(rates, masses)(source)
    exact -= masses @ exact
    assert_allclose(iterated_poisson_solver(rates, masses)(source), exact, atol=1e-8 * np.abs(exact).max())
