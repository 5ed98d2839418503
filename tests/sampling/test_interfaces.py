"""Noise that jumps follows its convention."""

import numpy as np
import pytest

import nessfp as nf

LEFT_SHARES = pytest.mark.parametrize(
    ("convention", "share"), [("ito", 0.8), ("stratonovich", 2 / 3), ("isothermal", 0.5)]
)


@LEFT_SHARES
@pytest.mark.parametrize(
    ("sigma", "scheme", "periodic"),
    [
        ("sqrt(2*where(x < 0, 1, 4))", "platen", False),
        ("sqrt(5 + 3*sign(x))", "euler", True),
        (lambda x: np.sqrt(2 * np.where(x < 0, 1, 4)), "platen", False),
    ],
)
def test_two_temperatures(convention, share, sigma, scheme, periodic, statistics, assert_covers):
    grid, halves = nf.Grid([(-1, 1)], 4, periodic), nf.Grid([(-1, 1)], 2)
    model = nf.Langevin(0, sigma=sigma, convention=convention)
    found = statistics(model, 8, 0.005, grid=grid, histogram=halves, scheme=scheme)
    assert_covers(found.density, [share, 1 - share], 0.009)


def test_a_drift_across_the_jump(statistics, assert_covers):
    """Isothermal, so P* ∝ exp(-2x) on the left and exp(-x/2) on the right."""
    model = nf.Langevin(-2, diffusion="where(x < 0, 1, 4)", convention="isothermal")
    grid, masses = nf.Grid([(-1, 1)], 2), np.array([np.expm1(2) / 2, -2 * np.expm1(-0.5)])
    found = statistics(model, 100, 0.01, grid=grid, histogram=grid)
    assert_covers(found.density, masses / masses.sum(), 0.002)


@pytest.mark.parametrize(
    "diffusion", ["where(x^2 + y^2 < 0.25, 1, 4)", lambda p: np.where((p**2).sum(-1) < 0.25, 1.0, 4.0)]
)
@pytest.mark.parametrize(("convention", "weight"), [("ito", 4), ("isothermal", 1)])
def test_a_cold_disc(diffusion, convention, weight):
    model, grid = nf.Langevin([0, 0], diffusion=diffusion, convention=convention), nf.Grid([(-1, 1)] * 2, 2)
    run = nf.simulate(model, 0.6, 0.004, paths=1000, grid=grid, start=[0.8, 0.8], burn_in=0.4, seed=0)
    inside = ((run.positions**2).sum(axis=-1) < 0.25).mean(axis=1)
    share = weight * np.pi / (weight * np.pi + 16 - np.pi)
    assert abs(inside.mean() - share) < 4 * inside.std() / 1000**0.5 < 0.03


def test_itos_noise_has_no_mean_even_if_its_cross_terms_jump():
    model = nf.Langevin([0, 0], diffusion=[["where(x < 0, 1, 4)", "0.8*sign(x)"], ["0.8*sign(x)", 1]])
    ends = nf.simulate(model, 1, 0.05, paths=20_000, seed=0, save_every=20).positions[:, -1]
    assert np.all(np.abs(ends.mean(axis=0)) < 4 * ends.std(axis=0) / 20_000**0.5)
    assert ends[:, 1].var() == pytest.approx(2, rel=0.05)


def test_a_sawtooth_temperature_drives_a_ring_across_its_seam(statistics, assert_covers):
    """Under Itô's convention the speed is the drift, and a turn gives the entropy ∮ dx/D = ln 2."""
    ring = nf.Grid([(0, 1)], 4, periodic=True)
    found = statistics(nf.Langevin(1, diffusion="1 + x"), 30, 0.004, grid=ring)
    assert_covers(found.velocity, 1, 0.02)
    assert_covers(found.entropy_production, np.log(2), 0.02)


def test_a_callable_that_jumps_on_an_untraceable_surface_warns():
    model = nf.Langevin([0, 0], diffusion=lambda p: np.where(p[..., 1] < np.sin(9 * p[..., 0]), 1.0, 4.0))
    with pytest.warns(nf.AccuracyWarning, match="as formulas, with where"):
        nf.simulate(model, 0.2, 0.01, paths=20, start=[0.1, 0.3], seed=0)
