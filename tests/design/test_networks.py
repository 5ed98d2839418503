import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

from nessfp import AccuracyWarning, ModelError, OrnsteinUhlenbeck, design
from nessfp.design import least_residual, structured

FREE = np.nan


def network(size, seed=0):
    """Couplings W with four inputs to each node, a diagonal noise, and the covariance for F = I − W."""
    random, couplings = np.random.default_rng(seed), np.zeros((size, size))
    for node in range(size):
        couplings[node, (node + 1 + random.choice(size - 1, 4, replace=False)) % size] = random.uniform(
            0.05, 0.25, 4
        )
    noise = np.diag(random.uniform(0.5, 1.5, size))
    return couplings, noise, scipy.linalg.solve_continuous_lyapunov(np.eye(size) - couplings, noise)


def test_a_network_is_recovered_from_its_covariance_and_graph(monkeypatch):
    monkeypatch.setenv("NESSFP_MEMORY_GIB", "0.3")
    couplings, noise, covariance = network(500)
    one, edges = scipy.sparse.eye_array(500), scipy.sparse.csr_array(couplings != 0)
    result = structured(covariance, None, force=one, mask=edges, noise=FREE * one)
    assert result.is_met and result.residual < 1e-14
    assert_allclose(result.model.force, np.eye(500) - couplings, atol=1e-12)
    assert_allclose(result.model.noise, noise, atol=1e-12)


@pytest.mark.filterwarnings("ignore:the target cannot be met")
@pytest.mark.parametrize("seed", range(10))
def test_the_equations_on_edges_agree_with_those_on_all_entries(monkeypatch, seed):
    random, size = np.random.default_rng(seed), 22
    couplings, noise, covariance = network(size, seed)
    force = np.eye(size) - couplings
    circulation = force @ covariance - noise / 2
    circulation = np.where(random.random((size, size)) < [0, 0.3, 1][seed % 3], circulation, FREE)
    if seed % 2:  # a sampled covariance, which no such network has
        covariance = np.cov(random.multivariate_normal(np.zeros(size), covariance, 40).T)
    pattern = np.diag(np.where(random.random(size) < 0.8, FREE, np.diagonal(noise)))
    pattern[0, 1] = pattern[1, 0] = FREE if seed > 5 else 0
    options = {
        "force": np.eye(size),
        "mask": couplings + (seed > 3) * np.diag(np.arange(size) > 0),
        "noise": pattern,
    }
    on_edges = structured(covariance, circulation, **options)
    monkeypatch.setattr(least_residual, "_SMALLEST_NETWORK", 100)
    on_all = structured(covariance, circulation, **options)
    assert on_edges.is_met == on_all.is_met == (seed % 2 == 0)
    assert_allclose(on_edges.model.force, on_all.model.force, atol=1e-7)
    assert_allclose(on_edges.model.noise, on_all.model.noise, atol=1e-7)


@pytest.mark.parametrize("gap", [1e-3, 1e-7])
def test_a_network_near_instability_is_recovered(gap):
    couplings, noise, _ = network(24)
    force = np.eye(24) - (1 - gap) * couplings / np.linalg.eigvals(couplings).real.max()
    covariance = scipy.linalg.solve_continuous_lyapunov(force, noise)
    result = structured(covariance, None, force=np.eye(24), mask=couplings, noise=[None] * 24)
    assert_allclose(result.model.force, force, atol=1e-7)


def test_a_free_time_scale_is_set_by_the_cost():
    couplings, _, covariance = network(60)
    force = np.eye(60) - couplings
    loose = structured(covariance, None, mask=force, noise=[None] * 60).model.force
    assert_allclose(loose / loose[0, 0], force, atol=1e-9)
    near = structured(covariance, None, mask=force, noise=[None] * 60, nearest_to=np.eye(60)).model.force
    best = np.trace(force @ covariance) / np.trace(force @ covariance @ force.T)
    assert_allclose(near, best * force, atol=1e-7)


def test_a_ring_that_could_circulate_does_so_only_if_asked():
    forward = np.roll(np.eye(30), 1, axis=1)
    options = {"force": np.eye(30), "mask": forward + forward.T, "noise": 2}
    assert_allclose(structured(np.eye(30), None, **options).model.force, np.eye(30), atol=1e-12)
    turning = structured(np.eye(30), None, **options, nearest_to=np.eye(30) + forward)
    assert_allclose(turning.model.force, np.eye(30) + (forward - forward.T) / 2, atol=1e-12)
    options["force"], options["mask"] = np.eye(30) + forward, forward.T
    assert structured(np.eye(30), None, **options, least_dissipation=True).cost == pytest.approx(60)


def test_the_temperatures_of_a_network_follow_from_its_variances():
    couplings, noise, covariance = network(60)
    wanted, force = np.where(np.eye(60), covariance, FREE), scipy.sparse.csr_array(np.eye(60) - couplings)
    assert_allclose(structured(wanted, None, force=force, noise=[None] * 60).model.noise, noise, atol=1e-10)


def test_a_network_without_free_couplings_or_noise():
    with pytest.warns(AccuracyWarning, match="cannot be met"):
        assert not structured(np.eye(20), 0, force=np.eye(20), noise=1).is_met
    assert_allclose(structured(np.eye(20), 0, force=np.eye(20)).model.noise, 2 * np.eye(20), atol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda large: OrnsteinUhlenbeck(large, noise=1),
        lambda large: OrnsteinUhlenbeck(np.broadcast_to(1.0, large.shape), noise=1),
        lambda large: OrnsteinUhlenbeck(1, noise=scipy.sparse.kron(large, np.eye(3))),
        lambda large: OrnsteinUhlenbeck.from_steady_state(large, noise=1),
        lambda large: structured(large, None, mask=large),
        lambda large: design.least_dissipation(large, 0),
        lambda large: design.nearest_admissible(np.eye(2), 0, large),
        lambda large: design.fastest_relaxation(large, noise=1),
        lambda large: design.prescribed_entropy_production(large, 0, 0),
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_allocated(monkeypatch, call):
    monkeypatch.setenv("NESSFP_MEMORY_GIB", "4")
    large = scipy.sparse.eye_array(10_000, format="csr")
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match="GiB of memory"):
            call(large)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
