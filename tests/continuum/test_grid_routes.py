"""Both routes against closed forms."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nessfp import AccuracyWarning, Grid, Langevin, ModelError, OrnsteinUhlenbeck

pytestmark = pytest.mark.parametrize("method", ["fipy", "chain"])

GYRATOR = OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5])
TILTED = OrnsteinUhlenbeck([[2, 1], [-0.5, 1]], noise=[[2, 0.5], [0.5, 1]])
TRIANGULAR = OrnsteinUhlenbeck([[1, -2], [0, 3]], diffusion=1)


def boltzmann(potential, volume):
    weights = np.exp(potential.min() - potential)
    return weights / (weights.sum() * volume)


@pytest.mark.parametrize(
    ("linear", "rate"), [(GYRATOR, 0.28125), (TILTED, Fraction(25, 21)), (TRIANGULAR, 1)]
)
def test_linear_models_converge_at_second_order(method, linear, rate):
    model, exact = Langevin.from_linear(linear), linear.steady_state()
    errors = []
    for cells in (64, 128):
        grid = model.automatic_grid(cells)
        state = model.steady_state(grid, method)
        current = exact.current_at(grid.points)
        errors.append(
            [
                np.abs(state.density - exact.density_at(grid.points)).sum() * grid.cell_volume,
                np.abs(state.current - current).sum() / np.abs(current).sum(),
                abs(state.entropy_production / rate - 1),
                abs(state.squared_current_norm / exact.squared_current_norm - 1),
            ]
        )
    assert state.method == method
    assert np.all(np.log2(np.divide(*errors)) > 1.85)
    assert np.all(np.array(errors[1]) < [1e-3, 5e-3, 5e-3, 1e-2])
    np.testing.assert_allclose(state.covariance, exact.covariance, rtol=0.01)


def test_trap_is_the_standard_normal_at_each_stiffness(method):
    grid = Grid([(-8, 8)], 200)
    for stiffness in (1, 4):
        state = Langevin("-k*x", diffusion=1, parameters={"k": stiffness}).steady_state(grid, method)
        exact = np.sqrt(stiffness / 2 / np.pi) * np.exp(-stiffness * grid.axes[0] ** 2 / 2)
        np.testing.assert_allclose(state.density, exact, rtol=1e-11)
        assert state.average("x^2") == pytest.approx(1 / stiffness, rel=1e-11)
        assert np.abs(state.current).max() < 1e-13
        assert state.diagnostics.current_share < 1e-13


def test_cross_terms_leave_an_equilibrium_without_current(method):
    diffusion = np.array([[1, 0.8], [0.8, 1]])
    state = Langevin(["-x", "-y"], diffusion=diffusion).steady_state(Grid([(-8, 8)] * 2, 64), method)
    np.testing.assert_allclose(state.covariance, diffusion, rtol=1e-10)
    assert np.abs(state.current).max() < 1e-13
    assert 0 <= state.entropy_production < 1e-20


def test_steep_layer_has_no_ripples_and_is_called_unresolved(method):
    with pytest.warns(AccuracyWarning, match="not resolved"):
        state = Langevin("-50", diffusion=1).steady_state(Grid([(0, 1)], 10), method)
    np.testing.assert_allclose(state.density[1:] / state.density[:-1], np.exp(-5), rtol=1e-12)
    assert state.diagnostics.peclet == pytest.approx(5)
    assert state.diagnostics.wall_mass == pytest.approx(1 - np.exp(-5))


def test_walls_stop_the_flux_not_the_gradient(method):
    state = Langevin("-1", diffusion=1).steady_state(Grid([(0, 1)], 400), method)
    assert state.mean[0] == pytest.approx(0.418023, abs=1e-6)


@pytest.mark.parametrize(("barrier", "shape"), [(40, (300,)), (40, (96, 24)), (50, (256, 256))])
def test_every_cell_of_a_deep_double_well_is_boltzmann(method, barrier, shape):
    grid = Grid([(-2, 2), (-4, 4)][: len(shape)], shape)
    drift = [f"-{4 * barrier}*x*(x^2 - 1) - 0.7", "-y"][: len(shape)]
    state = Langevin(drift, diffusion=1).steady_state(grid, method)
    x, rest = grid.points[..., 0], grid.points[..., 1:]
    potential = barrier * (x**2 - 1) ** 2 + 0.7 * x + (rest**2).sum(axis=-1) / 2
    np.testing.assert_allclose(state.density, boltzmann(potential, grid.cell_volume), rtol=1e-11)
    assert 0 <= state.entropy_production < 1e-12


@pytest.mark.parametrize("shape", [(400,), (400, 6)])
def test_log_density_survives_a_barrier_of_a_thousand(method, shape):
    grid = Grid([(-1.5, 1.5), (0, 1)][: len(shape)], shape)
    drift = ["-4000*x*(x^2 - 1) - 1", "0"][: len(shape)]
    state = Langevin(drift, diffusion=1).steady_state(grid, method)
    potential = 1000 * (grid.points[..., 0] ** 2 - 1) ** 2 + grid.points[..., 0]
    exact = -potential - np.log(np.exp(-potential).sum() * grid.cell_volume)
    assert state.density.min() == 0
    np.testing.assert_allclose(state.log_density, exact, rtol=0, atol=1e-7)
    assert 0 <= state.entropy_production < 1e-12


def test_capped_rates_are_reported(method):
    state = Langevin("-x^9", diffusion=1).steady_state(Grid([(-6, 6)], 200), method)
    assert state.diagnostics.peclet > 1e5
    with pytest.warns(AccuracyWarning, match="too high"):
        assert np.isfinite(state.log_density).all()
    ridge = Langevin("where(abs(x) < 0.1, 1e5*sign(x), 0)", diffusion=1)
    with pytest.warns(AccuracyWarning, match="not resolved"):
        ridge.steady_state(Grid([(-2, 2)], 400), method)


def test_fast_ring_dissipates_speed_squared_over_diffusion(method):
    state = Langevin("1000", diffusion=1e-3).steady_state(Grid([(5, 7)], 32, periodic=True), method)
    assert state.entropy_production == pytest.approx(1e9, rel=1e-10)
    np.testing.assert_allclose(state.current, 500, rtol=1e-10)


@pytest.mark.parametrize("origin", [0, -np.pi, 10])
def test_tilted_ring_with_any_origin(method, origin):
    grid = Grid([(origin, origin + 2 * np.pi)], 256, periodic=True)
    state = Langevin("sin(x) + 0.7", diffusion=0.5).steady_state(grid, method)
    assert state.flux("x", 0.3) == pytest.approx(0.05200295, rel=2e-4)
    assert state.entropy_production == pytest.approx(0.05200295 * 2 * np.pi * 0.7 / 0.5, rel=2e-4)


@pytest.mark.parametrize("periodic", [(True, False, False), (False, True, True), (False, False, True), True])
def test_three_dimensions_with_mixed_boundaries(method, periodic):
    grid = Grid([(0, 2 * np.pi), (1, 1 + 2 * np.pi), (-np.pi, np.pi)], (10, 11, 12), periodic)
    x, y, z = np.moveaxis(grid.points, -1, 0)
    model = Langevin(["sin(x)/2", "cos(y)", "sin(z)*1.5"], diffusion=[1, 2, 3])
    exact = boltzmann((np.cos(x) - np.sin(y) + np.cos(z)) / 2, grid.cell_volume)
    np.testing.assert_allclose(model.steady_state(grid, method).density, exact, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::nessfp.errors.AccuracyWarning")
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), dimension=st.integers(1, 3))
def test_face_fluxes_are_free_of_divergence(method, seed, dimension):
    random = np.random.default_rng(seed)
    force, root = random.normal(size=(2, dimension, dimension))
    grid = Grid([(-1, 1)] * dimension, random.integers(4, 7, dimension), random.random(dimension) < 0.3)
    model = Langevin(lambda x: np.sin(x @ force) + 0.3, diffusion=root @ root.T + np.eye(dimension))
    state = model.steady_state(grid, method)
    divergence = sum(np.diff(fluxes, axis=axis) for axis, fluxes in enumerate(state.face_fluxes))
    assert np.abs(divergence).max() < 1e-13
    assert state.density.sum() * grid.cell_volume == pytest.approx(1, abs=1e-13)
    assert state.entropy_production >= 0


@pytest.mark.parametrize("cross", [0, 0.3])
def test_units_change_no_dimensionless_result(method, cross):
    def solve(lengths, time):
        drift = ["(x - x^3/a^2 - y*a/b)/t", "(x*b/a - y)/t"]
        noise = np.array([[1, cross], [cross, 0.8]]) * np.outer(lengths, lengths) / time
        model = Langevin(drift, noise=noise, parameters={"a": lengths[0], "b": lengths[1], "t": time})
        bounds = np.outer(lengths, (-1, 1)) * [[2.8], [4.7]]
        np.testing.assert_allclose(model.automatic_grid().bounds, bounds, rtol=0.06)
        state = model.steady_state(Grid(bounds, 40), method)
        volume = np.prod(lengths)
        return (
            state.density * volume,
            state.current * volume * time / lengths,
            state.entropy_production * time,
            state.diagnostics.peclet,
        )

    expected = solve((1, 1), 1)
    for lengths in [(1e-9, 1e-9), (1e-9, 3e7)]:
        for scaled, plain in zip(solve(lengths, 1e6), expected, strict=True):
            np.testing.assert_allclose(scaled, plain, rtol=1e-8, atol=1e-10)


def test_mask_makes_a_disc(method):
    model = Langevin(["-x - 2*y", "2*x - y"], diffusion=1)
    grid = Grid([(-2, 2)] * 2, 96, mask="x^2 + y^2 < r^2", parameters={"r": 2})
    state = model.steady_state(grid, method)
    exact = grid.mask * np.exp(-(grid.points**2).sum(axis=-1) / 2) / (2 * np.pi * (1 - np.exp(-2)))
    assert np.abs(state.density - exact).sum() * grid.cell_volume < 5e-3
    assert not state.density[~grid.mask].any()
    assert not state.current[~grid.mask].any()
    assert state.average("sqrt(4 - x^2 - y^2)^2") == pytest.approx(2 + 4 / np.expm1(2), rel=5e-3)
    assert state.density_at([1.9, 1.9]) == 0


def test_long_links_do_not_cross_a_thin_wall(method):
    mask = np.ones((21, 20), dtype=bool)
    mask[10] = False
    model = Langevin(["0", "0"], diffusion=[[5, 2.1], [2.1, 1]])
    with pytest.raises(ModelError, match=r"not unique: 2 parts .* x = "):
        model.steady_state(Grid([(0, 21), (0, 20)], mask.shape, mask=mask), method)


def test_fast_rotation_on_coarse_cells_is_called_unresolved(method):
    model = Langevin(["-x - 30*y", "30*x - y"], diffusion=1)
    with pytest.warns(AccuracyWarning, match="fast currents"):
        model.steady_state(Grid([(-6, 6)] * 2, 48), method)


def test_states_and_models_are_immutable_and_picklable(method):
    model = Langevin.from_linear(TILTED, grid=Grid([(-4, 4)] * 2, 32, mask="x^2 + y^2 < 16"))
    state = pickle.loads(pickle.dumps(model)).steady_state(method=method)
    copy = pickle.loads(pickle.dumps(state))
    assert repr(copy) == repr(state)
    assert copy.average("x*y") == state.average("x*y")
    for array in (copy.density, copy.grid.mask, copy.grid.points, state.face_fluxes[0]):
        assert not array.flags.writeable
    for owner in (model, state, state.grid):
        with pytest.raises(AttributeError):
            owner.shape = None
