import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

from nessfp.solvers.elimination import dense, survey
from nessfp.solvers.elimination.certified import dense_stationary_vector, sparse_stationary_vector
from nessfp.solvers.elimination.graph import undirected
from nessfp.solvers.elimination.grouping import grouped
from nessfp.solvers.elimination.least_fill import least_fill_order
from nessfp.solvers.elimination.plan import front_sizes, make_plan
from nessfp.solvers.elimination.product import PANEL
from nessfp.solvers.factorization import factorize


def mesh_pairs(points):
    corners = Delaunay(points).simplices.T
    return np.concatenate(
        [corners[[first, second]] for first in range(len(corners)) for second in range(first)], axis=1
    )


def irregular_pairs(family, size=4000):
    generator = np.random.default_rng(0)
    states = np.arange(size)
    ring = np.stack([states, np.roll(states, 1)])
    pairs = {
        "triangles": lambda: mesh_pairs(generator.random((size, 2))),
        "tetrahedra": lambda: mesh_pairs(generator.random((size, 3))),
        "tree": lambda: np.stack([generator.integers(0, states[1:]), states[1:]]),
        "small world": lambda: np.hstack([ring, generator.integers(0, size, (2, size // 5))]),
        "random": lambda: np.hstack([ring, generator.integers(0, size, (2, size))]),
    }[family]()
    return np.unique(np.sort(pairs[:, pairs[0] != pairs[1]], axis=0), axis=1)


def fill(plan):
    pivots, rows = front_sizes(plan)
    return (pivots * rows - pivots * (pivots - 1) // 2).sum()


@pytest.mark.parametrize("family", ["triangles", "tetrahedra", "tree", "small world", "random"])
def test_irregular_graphs_are_ordered_well_without_metis(build, monkeypatch, family):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr(survey, "_NEGLIGIBLE_SECONDS", -np.inf)
    rates, logarithms = build.thermal(irregular_pairs(family), np.random.default_rng(1).uniform(0, 40, 4000))
    surveyed = survey.Survey(rates)
    plan = surveyed.plan(0)
    assert_allclose(sparse_stationary_vector(surveyed, plan), np.exp(logarithms), rtol=1e-12)
    links = (rates > 0).astype(float)
    dominant = sparse.csc_array(links + sparse.diags_array(2 * links.sum(axis=1)))
    by_minimum_degree = splu(dominant, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L.nnz
    # Fronts also hold a few zeros for each state.
    assert fill(plan) < 1.15 * by_minimum_degree + 3 * 4000


def test_metis_is_used_where_it_does_better(build, monkeypatch):
    pytest.importorskip("pymetis")
    monkeypatch.setattr(survey, "_NEGLIGIBLE_SECONDS", -np.inf)
    rates, logarithms = build.thermal(irregular_pairs("tetrahedra"), np.linspace(0, 40, 4000))
    surveyed = survey.Survey(rates)
    plan = surveyed.plan(0)
    assert_allclose(sparse_stationary_vector(surveyed, plan), np.exp(logarithms), rtol=1e-12)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert fill(plan) < fill(surveyed.plan(0))


@given(st.integers(2, 200), st.integers(0, 600), st.integers(0, 2**32))
def test_least_fill_orders_any_graph_with_any_hubs(build, size, loops, seed):
    generator = np.random.default_rng(seed)
    rates, expected = build.from_loops(size, loops, generator)
    graph, is_hub = undirected(rates)[0], generator.random(size) < generator.random() ** 3
    states = least_fill_order(graph, is_hub)
    assert_array_equal(np.sort(states), np.arange(size))
    assert_array_equal(is_hub[states], np.sort(is_hub))
    plan = make_plan(graph, grouped(graph, states, int(expected.argmax())))
    assert_allclose(sparse_stationary_vector(survey.Survey(rates), plan), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "size", [*range(2, 27), *range(PANEL - 1, PANEL + 3), *range(4 * PANEL, 4 * PANEL + 3)]
)
def test_dense_fronts_that_end_anywhere_in_a_vector_or_a_panel(build, monkeypatch, size):
    monkeypatch.setenv("NESSFP_THREADS", "3")
    rates, expected = build.from_loops(size, 10 * size, np.random.default_rng(size))
    assert_allclose(dense_stationary_vector(rates.toarray()), expected, rtol=1e-12)


def test_dense_chain_moves_its_root_to_a_likely_state(build):
    energies = np.abs(np.arange(300) - 130) * 1.5
    rates, logarithms = build.thermal(build.lattice_pairs((300,)), energies)
    assert_allclose(dense_stationary_vector(rates.toarray()), np.exp(logarithms), rtol=1e-12)


def test_threads_that_share_fronts_change_no_bit(build, monkeypatch):
    rates, _ = build.double_well((20, 21, 22), 3)
    costs = np.random.default_rng(0).random(rates.shape[0])
    results = []
    for threads in ("1", "2", "7"):
        monkeypatch.setenv("NESSFP_THREADS", threads)
        factors = factorize(rates, 0.1)
        results.append([factors.solve(costs), factors.solve_transposed(costs)])
        assert_array_equal(results[-1], results[0])
    matrix = sparse.diags_array(rates.sum(axis=1) + 0.1) - rates
    assert_allclose([matrix @ results[0][0], results[0][1] @ matrix], [costs, costs], atol=1e-11)


@pytest.mark.parametrize("failing_block", [0, 2, 4])
def test_failure_on_one_thread_reaches_the_caller_and_leaves_none_waiting(monkeypatch, failing_block):
    advance = dense.advance_block

    def advance_or_fail(*arguments):
        if arguments[4] == failing_block:
            raise MemoryError
        advance(*arguments)

    monkeypatch.setenv("NESSFP_THREADS", "4")
    monkeypatch.setattr(dense, "advance_block", advance_or_fail)
    before = set(threading.enumerate())
    with pytest.raises(MemoryError):
        dense_stationary_vector(1 - np.eye(5 * PANEL))
    assert set(threading.enumerate()) <= before
