import numpy as np
import pytest
from scipy import signal

import nessfp as nf
from nessfp.continuum.routes.table import ROUTES
from nessfp.studies.checks import simulated_chains, simulated_fields
from nessfp.studies.checks.sampling_error import sampled_reading

RING = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]])


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(simulated_fields, "_STEPS", 6000)
    monkeypatch.setattr(simulated_chains, "_JUMPS", 4e5)


def simulate_instead(monkeypatch, module, other_model):
    monkeypatch.setattr(
        module, "simulate", lambda _, *args, **options: nf.simulate(other_model, *args, **options)
    )


def test_error_bars_allow_for_correlation_in_time():
    memory, samples, paths = 0.95, 2000, 64
    kicks = np.random.default_rng(0).normal(size=(paths, samples))
    averages = signal.lfilter([1], [1, -memory], kicks).mean(axis=1)
    standard_error = 1 / (1 - memory) / np.sqrt(samples * paths)
    assert 3.3 < sampled_reading(averages).error / standard_error < 5.7


def test_a_linear_model_is_confirmed_and_a_wrong_one_refuted(gyrator, monkeypatch, failures):
    grid = nf.Grid([(-9, 9), (-6, 6)], 48)
    check = nf.crosscheck(gyrator, grid, simulate=True)
    assert check.passed
    assert (
        abs(check["simulation"].entropy_production - 0.28125)
        < check["simulation"].entropy_production_error
        < 0.03
    )
    simulate_instead(monkeypatch, simulated_fields, nf.OrnsteinUhlenbeck(gyrator.force, diffusion=[2, 0.6]))
    assert "entropy_production" in failures(nf.crosscheck(gyrator, grid, simulate=True))


def test_simulation_catches_a_fault_that_both_grid_routes_share(spoil_route, failures, monkeypatch):
    monkeypatch.delitem(ROUTES, "spectral")
    model = nf.Langevin("sin(x) + 0.7", diffusion=0.5, grid=nf.Grid([(0, 2 * np.pi)], 64, True))
    check = nf.crosscheck(model, simulate=True)
    assert check.passed and "simulation" in check.reason
    assert check["simulation"].state.current.mean() == pytest.approx(0.05200295, rel=0.05)
    for route in ("fipy", "chain"):
        spoil_route(route, lambda state: {"current": -state.current})
    assert nf.crosscheck(model).passed
    assert failures(nf.crosscheck(model, simulate=True)) == {"current"}


def test_bins_allow_for_the_width_of_coarse_cells():
    from scipy.special import ndtr

    grid = nf.Grid([(-6, 6)], 32)
    bins = grid.with_shape(12)
    masses = np.exp(-(grid.axes[0] ** 2) / 2) / np.sqrt(2 * np.pi) * grid.cell_volume
    binned = simulated_fields._binning(grid, bins.bounds, 12)(masses)[:, 0]
    true_error = np.abs(binned - np.diff(ndtr(np.linspace(-6, 6, 13)))).sum()
    assert true_error < simulated_fields._binning_error(masses, grid, bins, 12) < 0.06


def test_a_chain_is_confirmed_and_a_wrong_one_refuted(monkeypatch, failures):
    for seed in range(5):
        check = nf.crosscheck(RING, simulate=True, seed=seed)
        assert check.passed and "simulation" in check.reason
    simulate_instead(monkeypatch, simulated_chains, nf.Chain(RING.rates.T))
    assert failures(nf.crosscheck(RING, simulate=True)) == {"current"}


def test_a_large_chain_is_compared_in_pools():
    rates = np.random.default_rng(0).random((60, 60)) * (1 - np.eye(60))
    check = nf.crosscheck(nf.Chain(rates), simulate=True)
    assert check.passed and "simulation" in check.reason


def test_paths_that_cannot_forget_their_start_confirm_nothing():
    wells = nf.Chain({(0, 1): 1, (1, 0): 1, (2, 3): 1, (3, 2): 1, (1, 2): 1e-9, (2, 1): 1e-9})
    check = nf.crosscheck(wells, simulate=True)
    assert check.passed and "simulation" not in check.reason
    assert any("forget their start" in note for note in check.notes)
