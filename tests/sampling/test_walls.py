import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import i0, i1

import nessfp as nf


def statistics(model, grid, duration, dt, **options):
    options = {"paths": 256, "burn_in": 2, "seed": 0, "save_every": None} | options
    return nf.simulate(model, duration, dt, grid=grid, **options).statistics


@pytest.mark.parametrize("scheme", ["euler", "platen"])
def test_zero_flux_at_walls(scheme, assert_covers):
    found = statistics(nf.Langevin(-1, diffusion=1), nf.Grid([(0, 1)], 10), 10, 2e-3, scheme=scheme)
    assert_covers(found.mean, 0.418023, 0.003)


def test_reflection_is_oblique_with_cross_diffusion(assert_covers):
    """Without drift the density is uniform. A mirror would crowd the paths into two corners."""
    model, box = nf.Langevin([0, 0], diffusion=[[1, 0.8], [0.8, 1]]), nf.Grid([(0, 1), (0, 2)], 3)
    found = statistics(model, box, 160, 0.04, histogram=box, burn_in=10)
    assert_covers(found.density, 0.5, 0.01)
    assert_covers(found.current, 0, 0.02)


def test_reflection_follows_a_tensor_that_varies(assert_covers):
    model = nf.Langevin([0, 0], diffusion=[[1, "0.9*x*y"], ["0.9*x*y", 1]], convention="isothermal")
    box = nf.Grid([(0, 1), (0, 1)], 2)
    assert_covers(statistics(model, box, 12, 4e-3, histogram=box, scheme="euler").density, 1, 0.02)


def test_a_current_along_a_wall_with_cross_diffusion(assert_covers):
    """Between walls in y, P* ∝ exp(-y), and the mean speed along x is b_x - b_y D_xy / D_yy."""
    model = nf.Langevin([1, -1], diffusion=[[1, 0.6], [0.6, 1]])
    found = statistics(model, nf.Grid([(0, 3), (0, 1)], 3, periodic=[True, False]), 40, 5e-3)
    assert_covers(found.velocity, [1.6, 0], 0.02)
    assert_covers(found.entropy_production, 1.6**2 / 0.64, 0.05)


def test_paths_fill_a_mask_evenly_and_never_cross_a_thin_wall(assert_covers):
    mask = np.ones((6, 6), bool)
    mask[4], mask[:2, :3] = False, False
    grid = nf.Grid([(0, 1), (0, 1)], 6, periodic=[False, True], mask=mask)
    model = nf.Langevin([0, 0], diffusion=[[1, -0.6], [-0.6, 1]])
    found = statistics(model, grid, 20, 0.05, histogram=grid, start=[0.5, 0.5])
    assert_covers(found.density, 2.0 * (mask & (np.arange(6) < 4)[:, None]), 0.05)


def test_a_tilted_ring_with_any_origin(assert_covers):
    """The drift -sin x + J/P* has P* = exp(cos x) / (2π I₀) and the current J."""
    ring = nf.Grid([(5, 5 + 2 * np.pi)], 8, periodic=True)
    model = nf.Langevin("-sin(x) + c*exp(-cos(x))", diffusion=1, parameters={"c": 0.1 * 2 * np.pi * i0(1)})
    run = nf.simulate(model, 100, 0.02, paths=256, seed=0, grid=ring, histogram=ring, burn_in=5, start=0)
    assert 5 <= run.positions.min() < run.positions.max() <= 5 + 2 * np.pi
    assert run.periods == pytest.approx((2 * np.pi,))
    assert np.cos(run.positions).mean() == pytest.approx(i1(1) / i0(1), abs=0.015)
    assert_covers(run.statistics.current, 0.1, 0.003)
    assert_covers(run.statistics.velocity, 0.2 * np.pi, 0.01)
    assert_covers(run.statistics.entropy_production, (0.2 * np.pi * i0(1)) ** 2, 0.02)


def test_noise_that_vanishes_at_the_walls(assert_covers):
    """The Wright-Fisher model with mutation, whose steady state is Beta(2, 3)."""
    model = nf.Langevin("2*(1 - x) - 3*x", diffusion="x*(1 - x)")
    found = statistics(model, nf.Grid([(0, 1)], 4), 10, 4e-3)
    assert_covers(found.mean, 0.4, 0.004)
    assert_covers(found.covariance, 0.04, 0.001)


def test_units_change_nothing():
    def run(lengths, time):
        noise = np.array([[2, 0.5], [0.5, 1]]) * np.outer(lengths, lengths) / time
        parameters = {"a": lengths[0], "b": lengths[1], "t": time}
        model = nf.Langevin(["-a*((x/a)^3 + y/b)/t", "b*(x/a - y/b)/t"], noise=noise, parameters=parameters)
        box = nf.Grid(np.outer(lengths, [-1, 1]), 4)
        return nf.simulate(model, time, 0.01 * time, paths=16, seed=0, grid=box, histogram=box)

    lengths = np.array([1e-9, 1e3])
    plain, scaled = run(np.ones(2), 1.0), run(lengths, 1e6)
    assert_allclose(scaled.positions / lengths, plain.positions, atol=1e-9)
    assert scaled.statistics.entropy_production.value * 1e6 == pytest.approx(
        plain.statistics.entropy_production.value
    )
