import numpy as np
import pytest
from numpy.testing import assert_allclose

import nessfp as nf

GYRATOR = nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5])


def statistics(model, duration, dt, **options):
    options = {"paths": 256, "burn_in": 10, "seed": 0, "save_every": None} | options
    return nf.simulate(model, duration, dt, **options).statistics


@pytest.mark.parametrize(("dt", "scheme"), [(0.03, "exact"), (5, "exact"), (0.05, "platen")])
def test_gyrator(dt, scheme, assert_covers):
    found = statistics(GYRATOR, 6000 * dt, dt, scheme=scheme)
    assert_covers(found.mean, 0, 0.02)
    assert_covers(found.covariance, np.array([[29, -10], [-10, 11]]) / 12, 0.03)
    assert_covers(found.circulation, [[0, -0.375], [0.375, 0]], 0.01)
    assert_covers(found.entropy_production, 0.28125, 0.007)


def test_histogram_of_a_rotating_trap(assert_covers):
    bins = nf.Grid([(-2, 2), (-2, 2)], 4)
    found = statistics(nf.OrnsteinUhlenbeck([[1, 2], [-2, 1]], diffusion=1), 200, 0.02, histogram=bins)
    fine = bins.with_shape(400).points
    density = np.exp(-(fine**2).sum(axis=-1) / 2) / (2 * np.pi)
    current = 2 * fine[..., ::-1] * [-1, 1] * density[..., None]
    assert_covers(found.density, density.reshape(4, 100, 4, 100).mean(axis=(1, 3)), 0.001)
    assert_covers(found.current, current.reshape(4, 100, 4, 100, 2).mean(axis=(1, 3)), 0.002)
    assert "outside the histogram" in found.notes[0]


def test_coarse_exact_steps_give_no_binned_current():
    found = statistics(GYRATOR, 50, 5, histogram=nf.Grid([(-9, 9)] * 2, 4))
    assert found.current is None and "lower dt" in found.notes[0]


def test_equilibrium_with_varying_noise_produces_no_entropy(assert_covers):
    model = nf.Langevin("-x*(2 + sin(x))", diffusion="2 + sin(x)", convention="isothermal")
    found = statistics(model, 40, 0.02)
    assert_covers(found.covariance, 1, 0.015)
    assert_covers(found.entropy_production, 0, 0.003)


def test_odd_variables(assert_covers):
    """A particle dragged through one bath dissipates force²/(friction T)."""
    options = {"diffusion": [0, 0.5], "variables": ["x", "v"]}
    dragged = nf.Langevin(["v", "1 - v"], odd=["v"], **options)
    assert_covers(statistics(dragged, 40, 0.02).entropy_production, 2, 0.03)
    undefined = statistics(nf.Langevin(["v", "1 - v"], **options), 1, 0.02)
    assert undefined.entropy_production is None and "odd=" in undefined.notes[0]


@pytest.mark.parametrize("dt", [0.01, 2])
def test_two_baths_with_inertia(dt, assert_covers):
    force = np.block([[np.zeros((2, 2)), -np.eye(2)], [np.array([[2, -1], [-1, 2]]), np.eye(2)]])
    model = nf.OrnsteinUhlenbeck(force, diffusion=[0, 0, 3, 1], odd=[2, 3])
    found = statistics(model, 4000 * dt, dt, burn_in=20)
    assert_covers(found.entropy_production, model.steady_state().entropy_production, 0.02)


def test_sums_agree_with_the_stored_paths_and_leave_them_alone():
    options = {"duration": 30, "dt": 0.01, "paths": 70, "seed": 1, "start": [1, 2], "burn_in": 0.5}
    plain = nf.simulate(GYRATOR, **options)
    thinned = nf.simulate(GYRATOR, **options, save_every=7, accumulate=True)
    assert np.array_equal(thinned.positions, plain.positions[:, ::7])
    assert np.array_equal(nf.simulate(GYRATOR, **options, save_every=7).positions, thinned.positions)
    assert np.array_equal(nf.simulate(GYRATOR, **options, save_every=None).positions, plain.positions[:, -1:])
    assert_allclose(thinned.times, plain.times[::7])
    samples = plain.positions[:, 1:].reshape(-1, 2)
    assert_allclose(thinned.statistics.mean.value, samples.mean(axis=0))
    assert_allclose(thinned.statistics.covariance.value, np.cov(samples.T, ddof=0))


@pytest.mark.parametrize(("paths", "duration"), [(1, 3200), (5, 640), (100, 32)])
def test_errors_allow_for_correlation_in_time(paths, duration):
    """The time average of the unit process has the variance 2 / (total time)."""
    model = nf.OrnsteinUhlenbeck([[1]], diffusion=1)
    errors = [statistics(model, duration, 0.2, paths=paths, seed=seed).mean.error for seed in range(24)]
    assert np.mean(errors) == pytest.approx(np.sqrt(2 / 3200), rel=0.12)


def test_one_short_path_is_warned_of():
    with pytest.warns(nf.AccuracyWarning, match="correlation time"):
        statistics(GYRATOR, 1, 0.001, paths=1)
