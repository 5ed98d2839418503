"""Walls reverse velocities, so that inertial paths keep Boltzmann's distribution."""

import numpy as np
import pytest

import nessfp as nf

FLOOR = nf.Grid([(0, 40), (-9, 9)], 4)


def falling(**options):
    return nf.Langevin(["v", "-v - 1"], diffusion=[0, 1], variables="x v", **options)


def test_a_particle_bounces_on_a_floor(statistics, assert_covers):
    found = statistics(falling(odd="v"), 150, 0.04, grid=FLOOR, start=[1, 0])
    assert_covers(found.mean, [1, 0], 0.015)
    assert_covers(found.covariance, np.eye(2), 0.05)
    assert_covers(found.entropy_production, 0, 0.002)


def test_eulers_steps_bounce_too(statistics):
    found = statistics(falling(odd="v"), 100, 0.01, grid=FLOOR, start=[1, 0], scheme="euler")
    assert found.mean.value == pytest.approx([1, 0], abs=0.06)


def test_bounces_are_of_second_order(statistics, assert_covers):
    """A first-order bounce would lose several per cent of the energy at this step."""
    model = nf.Langevin(["v", "-v"], diffusion=[0, 1], variables="x v", odd="v")
    found = statistics(model, 400, 0.05, grid=nf.Grid([(0, 0.5), (-9, 9)], 2))
    assert_covers(found.covariance, np.diag([1 / 48, 1]), 0.005)


def test_momenta_in_any_order_with_masses_and_a_callable(statistics, assert_covers):
    def drift(points):
        q, _, p, _ = np.moveaxis(points, -1, 0)
        return np.stack([-q - 2, p / 4, -p / 4 - 1, q], axis=-1)

    model = nf.Langevin(drift, diffusion=[1, 0, 1, 0], variables="q x p y", odd=["p", "q"])
    grid = nf.Grid([(-9, 9), (0, 40), (-20, 20), (0, 40)], 2)
    found = statistics(model, 100, 0.05, grid=grid, start=[0, 1, 0, 0.5], burn_in=30)
    assert_covers(found.mean, [0, 1, 0, 0.5], 0.025)


def test_a_mass_matrix_takes_the_impulse_in_the_conjugate_momentum(statistics, assert_covers):
    drift = ["p + q/2", "p/2 + q", "-p - q/2 - 1", "-p/2 - q - y"]
    model = nf.Langevin(drift, diffusion=[0, 0, 1, 1], variables="x y p q", odd=["p", "q"])
    grid = nf.Grid([(0, 40), *[(-12, 12)] * 3], 2)
    found = statistics(model, 150, 0.04, grid=grid, start=[1, 0, 0, 0])
    assert_covers(found.mean, [1, 0, 0, 0], 0.02)
    assert np.allclose(found.covariance.value[2:, 2:], np.array([[4, -2], [-2, 4]]) / 3, atol=0.04)


def test_a_mask_bounces_too(statistics, assert_covers):
    model = nf.Langevin(["u", "v", "-u", "-v"], diffusion=[0, 0, 1, 1], variables="x y u v", odd=["u", "v"])
    box = [(0, 2), (0, 2), (-9, 9), (-9, 9)]
    grid = nf.Grid(box, 2, mask="x < 1 or y < 1", variables=model.variables)
    found = statistics(model, 100, 0.04, grid=grid, start=[0.5, 0.5, 0, 0])
    assert_covers(found.mean, [5 / 6, 5 / 6, 0, 0], 0.008)
    assert np.allclose(np.diag(found.covariance.value)[2:], 1, atol=0.03)


def test_a_bounce_is_no_current_through_the_bins(statistics, assert_covers):
    model = nf.Langevin(["v", "-v"], diffusion=[0, 1], variables="x v", odd="v")
    grid = nf.Grid([(0, 1), (-8, 8)], 2)
    found = statistics(model, 40, 0.005, grid=grid, histogram=grid)
    speed = np.sqrt(1 / 2 / np.pi) / 8
    assert_covers(found.current, [[[-speed, 0], [speed, 0]]] * 2, 0.004)


def test_a_velocity_under_a_force_bounces_without_odd():
    springs = (nf.Langevin(["y", "-y - x - 1"], diffusion=[0, 1], odd=odd) for odd in ("y", ()))
    marked, unmarked = (nf.simulate(model, 10, 0.01, grid=FLOOR, start=[1, 0], seed=0) for model in springs)
    assert np.array_equal(marked.positions, unmarked.positions)


def test_a_free_velocity_without_odd_is_named_only_if_a_wall_is_met():
    model = nf.OrnsteinUhlenbeck([[0, -1], [0, 1]], diffusion=[0, 1])
    with pytest.warns(nf.AccuracyWarning, match=r"stick to the walls of x.*odd=\['y'\]"):
        nf.simulate(model, 1, 0.01, grid=FLOOR, start=[0.1, -3], seed=0)
    nf.simulate(model, 1, 0.01, grid=FLOOR, start=[20, 0], seed=0)


def test_an_angle_is_not_taken_for_a_velocity():
    swimmer = nf.Langevin(["cos(z)", "sin(z)", "0"], diffusion=[0, 0, 1])
    box = nf.Grid([(0, 1), (0, 1), (-np.pi, np.pi)], 4, [False, False, True])
    across = nf.simulate(swimmer, 50, 0.01, grid=box, seed=0).positions[0, :, 1]
    assert np.mean(np.abs(across - 0.5) > 0.48) > 0.3


def test_a_models_own_limits_and_periods_bound_its_paths(statistics, assert_covers):
    assert_covers(statistics(falling(odd="v", limits={"x": (0, np.inf)}), 150, 0.04).mean, [1, 0], 0.015)
    run = nf.simulate(nf.Langevin("2 - sin(x)", noise=1, periods={"x": 2 * np.pi}), 20, 0.02, seed=0)
    assert run.periods == (2 * np.pi,) and 0 <= run.positions.min() < run.positions.max() <= 2 * np.pi


def test_a_speed_that_no_impulse_is_known_to_reverse_is_refused():
    model = nf.Langevin(["p + q*x", "-p", "-q"], diffusion=[0, 1, 1], variables="x p q", odd=["p", "q"])
    with pytest.raises(nf.ModelError, match="make the speed of x a variable"):
        nf.simulate(model, 1, 0.1, grid=nf.Grid([(-1, 1)] * 3, 2))
