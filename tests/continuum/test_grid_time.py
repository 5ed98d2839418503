"""Evolution, spectra and first passage."""

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from scipy.linalg import expm

from nessfp import AccuracyWarning, Grid, Langevin, ModelError, OrnsteinUhlenbeck

pytestmark = pytest.mark.parametrize("method", ["fipy", "chain"])

TRAP = Langevin("-x", diffusion=1, grid=Grid([(-8, 8)], 400))
CORRELATED = np.array([[1, 0.5], [0.5, 0.8]])


def test_mean_relaxes_at_small_and_large_times(method):
    evolution = TRAP.evolve("exp(-(x - 1)^2/2)", [0, 1e-6, 1], method=method)
    np.testing.assert_allclose(-np.diff(evolution.mean[:, 0]), -np.diff(np.exp(-evolution.times)), rtol=1e-3)
    np.testing.assert_allclose(evolution.survival, 1, atol=1e-12)
    np.testing.assert_allclose(evolution.current[2, :, 0], -np.exp(-1) * evolution.density[2], atol=1e-4)
    assert evolution.average("x^2")[2] == pytest.approx(1 + np.exp(-2), rel=1e-3)


def test_starts_of_every_kind(method):
    shifted = OrnsteinUhlenbeck([[1]], diffusion=1, mean=[1]).steady_state()
    bell = np.exp(-((TRAP.grid.axes[0] - 1) ** 2))
    for start in (1, [1.0], bell, lambda x: np.exp(-((x[..., 0] - 1) ** 2)), shifted):
        assert TRAP.evolve(start, 0.5, method=method).mean == pytest.approx(np.exp(-0.5), rel=1e-3)
    steady = TRAP.steady_state(method=method)
    np.testing.assert_allclose(TRAP.evolve(steady, 3, method=method).density, steady.density, atol=1e-9)
    with pytest.warns(AccuracyWarning, match="t = 1e-06"):
        TRAP.evolve(0.02, [1e-6, 1], method=method)
    for start, cause in [(9, "outside"), ("x", "negative"), ("x > 9", "zero"), ([1, 2], "shape")]:
        with pytest.raises(ModelError, match=cause):
            TRAP.evolve(start, 1, method=method)
    with pytest.raises(ModelError, match="forward"):
        TRAP.evolve(0, -1, method=method)


def test_point_spreads_with_cross_terms(method):
    force = np.array([[1, -1], [0.5, 1.5]])
    linear = OrnsteinUhlenbeck(force, diffusion=CORRELATED)
    evolution = Langevin.from_linear(linear).evolve(
        [1, 0.5], 0.7, Grid([(-5, 5), (-4, 4)], 56), method=method
    )
    propagator, steady = expm(-0.7 * force), linear.steady_state().covariance
    mean = propagator @ [1, 0.5]
    with pytest.warns(AccuracyWarning, match="the mean of y at t = 0.7"):  # it is nearly zero just then
        found = evolution.mean
    np.testing.assert_allclose(found, mean, atol=0.01)
    assert abs(found[1] / mean[1] - 1) > 0.05
    spread = steady - propagator @ steady @ propagator.T
    assert evolution.average("x*y") - mean.prod() == pytest.approx(spread[0, 1], abs=0.02)
    assert evolution.survival == pytest.approx(1, abs=1e-10)


def test_spectra(method):
    modes = TRAP.modes(4, method=method)
    np.testing.assert_allclose(modes.eigenvalues, [0, -1, -2, -3], rtol=1e-3)
    np.testing.assert_allclose(modes.modes[0], TRAP.steady_state(method=method).density, atol=1e-9)
    rotating = Langevin(["-x - y", "x - y"], diffusion=CORRELATED, grid=Grid([(-5, 5)] * 2, 48))
    np.testing.assert_allclose(rotating.eigenvalues(3, method=method), [0, -1 + 1j, -1 - 1j], atol=0.03)


@pytest.mark.parametrize(
    ("targets", "bounds"),
    [
        ("walls", 2),
        (["x_min", "x_max"], 2),
        ("abs(x) >= 2", 2),
        ("abs(x) > 2", 2.777),
        (["x < -2", "x > 2"], 3.1),
    ],
)
def test_mean_exit_time_of_a_trap(method, targets, bounds):
    times = TRAP.mean_first_passage_time(targets, Grid([(-bounds, bounds)], 400), method=method)
    assert times.at(0) == pytest.approx(4.5016024, rel=1e-4)


def test_absorbed_mass_leaves_through_the_walls(method):
    free = Langevin("0", diffusion=1, grid=Grid([(0, np.pi)], 100))
    evolution = free.evolve("sin(x)", [0.5, 2], method=method, absorbing="walls")
    np.testing.assert_allclose(evolution.survival, np.exp(-evolution.times), rtol=3e-4)
    np.testing.assert_allclose(
        evolution.current[0, :, 0], -np.exp(-0.5) * np.cos(free.grid.axes[0]) / 2, atol=1e-4
    )


def test_committor_and_escape_over_a_high_barrier(method):
    model = Langevin("-240*x*(x^2 - 1)", diffusion=1, grid=Grid([(-1.6, 1.6)], 2000))
    x = np.linspace(-1.6, 1, 26001)
    resistance = np.exp(60 * (x**2 - 1) ** 2) * (x >= -1)
    chance = cumulative_simpson(resistance, x=x, initial=0)
    committor = model.committor("x < -1", "x > 1", method=method)
    np.testing.assert_allclose(
        committor.at(x[15000:17000:100]), chance[15000:17000:100] / chance[-1], atol=1e-4
    )
    assert committor.at([-1.5, 1.5]).tolist() == [0, 1]
    time = np.trapezoid(resistance * cumulative_simpson(np.exp(-60 * (x**2 - 1) ** 2), x=x, initial=0), x)
    assert time > 1e24
    assert model.mean_first_passage_time("x > 1", method=method).at(-1) == pytest.approx(time, rel=1e-3)


@pytest.mark.parametrize("diffusion", [np.eye(2), CORRELATED, np.array([[1, 1.2], [1.2, 2]])])
@pytest.mark.parametrize("by_mask", [False, True])
def test_exit_from_a_circle_is_of_second_order(method, diffusion, by_mask):
    errors = []
    for cells in (24, 96):
        grid = Grid([(-1.1, 1.2), (-1.05, 1.3)], cells, mask="x^2 + y^2 < 1" if by_mask else None)
        targets = "walls" if by_mask else "x^2 + y^2 > 1"
        times = Langevin(["0", "0"], diffusion=diffusion).mean_first_passage_time(
            targets, grid, method=method
        )
        exact = np.maximum(1 - (grid.points**2).sum(axis=-1), 0) / (2 * np.trace(diffusion))
        errors.append(np.nanmean(np.abs(times.values - exact)))
    assert np.log2(errors[0] / errors[1]) / 2 > 1.7


def test_deep_well_with_cross_terms_keeps_its_escape_time(method):
    """The potential depends on x alone, and y is periodic, so the time is that of one dimension."""
    drift = "-120*x*(x^2 - 1)"
    grid = Grid([(-1.5, 1.5), (0, 1)], (600, 4), periodic=(False, True))
    plane = Langevin([drift, f"0.001*{drift} + 1"], diffusion=[[1, 0.001], [0.001, 1]], grid=grid)
    line = Langevin(drift, diffusion=1, grid=Grid([(-1.5, 1.5)], 600))
    expected = line.mean_first_passage_time("x > 1", method=method).at(-1)
    assert expected > 1e11
    assert plane.mean_first_passage_time("x > 1", method=method).at([-1, 0.5]) == pytest.approx(
        expected, rel=0.02
    )


def test_array_regions_and_unreachable_parts(method):
    grid = Grid([(0, 10)], 10, mask=np.arange(10) != 6)
    times = Langevin("0", diffusion=1).mean_first_passage_time(np.arange(10) == 0, grid, method=method).values
    distance = grid.axes[0][1:6] - 1
    np.testing.assert_allclose(times[1:6], distance * (10 - distance) / 2 + 1 / 8)
    np.testing.assert_array_equal(times[[0, 6, 7]], [0, np.nan, np.inf])


@pytest.mark.parametrize(
    ("targets", "cause"),
    [
        ("x_mx", "did you mean 'x_max'"),
        ("x > 9", "holds no cell"),
        ("x + 1", "comparison"),
        ([], "empty"),
        ("x > -9", "no cell lies"),
    ],
)
def test_bad_regions(method, targets, cause):
    with pytest.raises(ModelError, match=cause):
        TRAP.mean_first_passage_time(targets, method=method)
    with pytest.raises(ModelError, match="overlap"):
        TRAP.committor("x < 1", "x > 0", method=method)
