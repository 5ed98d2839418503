"""Noise that vanishes, poles, and models that end: paths stay inside, with the right averages."""

import math

import numpy as np
import pytest

import nessfp as nf

SCHEMES = pytest.mark.parametrize("scheme", ["euler", "platen"])


def assert_mean(samples, truth):
    assert abs(samples.mean() - truth) < 4 * samples.std() / math.sqrt(samples.size)


@SCHEMES
@pytest.mark.parametrize("sigma", ["0.5*sqrt(x)", "0.5*sqrt(abs(x))", lambda x: 0.5 * np.sqrt(x)])
def test_square_root_noise_far_below_fellers_bound(sigma, scheme):
    model = nf.Langevin("0.1*(0.1 - x)", sigma=sigma)
    options = {"paths": 3000, "start": 0.1, "seed": 0, "save_every": 20, "scheme": scheme}
    positions = nf.simulate(model, 10, 1 / 52, **options).positions
    assert positions.min() == 0
    assert_mean(positions[:, -1], 0.1)
    assert_mean((positions[:, -1] - 0.1) ** 2, 0.125 * (1 - math.exp(-2)))
    walled = nf.simulate(model, 10, 1 / 52, **options | {"paths": 50}, grid=nf.Grid([(0, 99)], 4))
    assert np.allclose(walled.positions, positions[:50], atol=1e-6)


def test_wright_fisher_at_both_ends(statistics, assert_covers):
    found = statistics(nf.Langevin("0.025*(1 - x) - 0.075*x", noise="x*(1 - x)"), 500, 0.1)
    assert_covers(found.mean, 0.25, 0.006)
    assert_covers(found.covariance, 0.15625, 0.003)
    assert abs(found.entropy_production.value) < 1e-3


def test_a_neutral_allele_fixes_with_its_own_frequency():
    run = nf.simulate(nf.Langevin(0, noise="x*(1 - x)"), 16, 0.05, paths=4000, start=0.2, seed=0)
    assert set(run.positions[:, -1, 0].round(12)) == {0, 1}
    assert_mean(run.positions[:, -1], 0.2)


def test_three_alleles_stay_on_their_simplex():
    model = nf.Langevin(["0.1 - 0.3*x", "0.1 - 0.3*y"], noise=[["x*(1 - x)", "-x*y"], ["-x*y", "y*(1 - y)"]])
    positions = nf.simulate(model, 20, 0.1, paths=1500, seed=0, save_every=10).positions
    assert positions.min() >= 0 and positions.sum(axis=-1).max() <= 1
    assert_mean(positions[:, -1].sum(axis=-1), 2 / 3)
    assert_mean(positions[:, -1].prod(axis=-1), 1 / 24)


def test_a_chemical_langevin_equation(statistics, assert_covers):
    model = nf.Langevin(["20 - x", "5*x - y"], noise=["20 + x", "5*x + y"])
    assert_covers(statistics(model, 60, 0.05, burn_in=15).mean, [20, 100], 0.4)


@SCHEMES
def test_reactions_conserve_their_total_and_no_species_turns_negative(scheme):
    sigma = [["-sqrt(x*y/5)", 0], ["sqrt(x*y/5)", "-sqrt(y)"], [0, "sqrt(y)"]]
    model = nf.Langevin(["-x*y/5", "x*y/5 - y", "y"], sigma=sigma)
    positions = nf.simulate(model, 10, 0.02, paths=200, start=[9, 1, 0], seed=0, scheme=scheme).positions
    assert positions[..., :2].min() == 0
    assert np.abs(positions.sum(axis=-1) - 10).max() < 1e-3


def test_where_noise_remains_the_model_ends_at_a_wall(statistics, assert_covers):
    """With N = 1 + x on x > 0, P* ∝ (1 + x)³ exp(-2x)."""
    found = statistics(nf.Langevin("1 - x", sigma=[[1, "-sqrt(x)"]]), 100, 0.04)
    assert_covers(found.mean, 23 / 19, 0.01)


@SCHEMES
def test_logistic_noise_keeps_paths_positive_at_long_steps(scheme):
    model = nf.Langevin("-x/10", sigma="x")
    positions = nf.simulate(model, 1, 0.5, paths=20_000, start=1, seed=0, scheme=scheme).positions
    assert positions.min() >= 0
    assert_mean(positions[:, -1], math.exp(-0.1))


@pytest.mark.parametrize("strength", [2, 0.1])
@pytest.mark.parametrize("is_callable", [False, True])
def test_a_pole_is_never_crossed(strength, is_callable, statistics, assert_covers):
    drift = (lambda x: strength / x - x) if is_callable else f"{strength}/x - x"
    found = statistics(nf.Langevin(drift, diffusion=1, variables="x"), 50, 0.04)
    assert_covers(found.mean, 2**0.5 * math.gamma(strength / 2 + 1) / math.gamma(strength / 2 + 0.5), 0.008)
    assert_covers(found.entropy_production, 0, 0.003)


@SCHEMES
def test_paths_keep_to_their_own_side_of_an_oblique_pole(scheme):
    model = nf.Langevin(["0.5/(x - y) - x", "0.5/(y - x) - y"], diffusion=0.5)
    starts = [[1, 0], [0, 1]] * 500
    positions = nf.simulate(model, 5, 0.02, paths=1000, start=starts, seed=0, scheme=scheme).positions
    gaps = positions[..., 0] - positions[..., 1]
    assert gaps[::2].min() > 0 > gaps[1::2].max()
    assert_mean(gaps[:, -1] ** 2, 2)


def test_a_drift_that_ends_far_from_the_start_reflects_there(statistics, assert_covers):
    assert_covers(
        statistics(nf.Langevin("-x + 1e-9*sqrt(x)", diffusion=1), 50, 0.02, start=9, burn_in=9).mean,
        0.797885,
        0.015,
    )


def test_a_drift_may_carry_paths_through_a_zero_of_the_noise():
    run = nf.simulate(nf.Langevin("1 - x", sigma="sqrt(abs(x))"), 3, 0.02, paths=2000, start=-1, seed=0)
    assert_mean(run.positions[:, -1], 1 - 2 * math.exp(-3))


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_the_default_start_leaves_an_absorbing_origin(scale, statistics, assert_covers):
    model = nf.Langevin("x*(1 - x/k)", noise="x^2/2", parameters={"k": scale})
    assert_covers(statistics(model, 60, 0.05).mean, 0.75 * scale, 0.01 * scale)


@pytest.mark.parametrize("model", [nf.Langevin("x", sigma="x"), nf.Langevin(["-x", "x*y"], noise=[1, 0])])
def test_an_absorbing_default_start_with_no_better_one_warns(model):
    with pytest.warns(nf.AccuracyWarning, match="is absorbing.*give start"):
        nf.simulate(model, 1, 0.1, seed=0)


def test_the_default_start_takes_the_positive_part_of_a_model():
    model = nf.Langevin("4 - 2*x*(x - 1)", sigma=[["2", "-2*sqrt(x*(x - 1))"]])
    assert nf.simulate(model, 5, 0.01, paths=20, seed=0).positions.min() >= 1


def test_a_callable_root_keeps_its_stratonovich_drift_at_zero():
    model = nf.Langevin(0, sigma=lambda x: 2 * np.sqrt(x), convention="stratonovich")
    assert_mean(nf.simulate(model, 1, 0.05, paths=2000, start=0, seed=0).positions[:, -1], 1)
