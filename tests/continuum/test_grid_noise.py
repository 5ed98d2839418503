"""Full, varying and singular noise, against manufactured and exact solutions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nessfp import AccuracyWarning, Grid, Langevin, ModelError, OrnsteinUhlenbeck
from nessfp.continuum.operators.selling import decompose
from nessfp.formulas import Formula
from nessfp.support.doubts import unjudged

both_routes = pytest.mark.parametrize("method", ["fipy", "chain"])

VARYING = [["1 + 0.3*sin(x)", "0.5*cos(x + y)"], ["0.5*cos(x + y)", "0.8 + 0.2*cos(y)"]]
SQUARE = Grid([(-1, 1)] * 2, 4)
CHANNEL = Grid([(-1, 1)] * 2, 4, periodic=(True, False))
TORUS = Grid([(0, 2 * np.pi), (1, 1 + 2 * np.pi)], 4, periodic=True)
IN_BOX = ("-x^2 + x*y/2 - y", "(1 - x^2)*(1 - y^2)")
MANUFACTURED = {
    "torus": ("cos(x) + sin(x + y)/2", "0.7 + sin(y)/3", VARYING, TORUS, 32),
    "box": (*IN_BOX, VARYING, SQUARE, 32),
    "channel": ("cos(pi*x)/2 - y", "1 - y^2", [[1, 0.6], [0.6, 1]], CHANNEL, 32),
    "long stencil": (*IN_BOX, [[1, -1.2], [-1.2, 2]], SQUARE, 32),
    "double well": ("-2*(x^2 - 1)^2 - y^2", "0.5", 1, Grid([(-2.2, 2.2), (-4.5, 4.5)], 4), 48),
}


def manufactured_errors(log_density, circulation, diffusion, grid, method):
    """The errors of P* and K* in L1, and of K* at worst, where K* = (∂_y, −∂_x)(A P*) exactly."""
    names = "xyz"[: grid.dimension]
    turning = np.zeros((grid.dimension,) * 2, dtype=object)
    turning[0, 1], turning[1, 0] = circulation, f"-({circulation})"
    model = Langevin.from_steady_state(log_density, turning, diffusion=diffusion, variables=list(names))
    state = model.steady_state(grid, method)
    weights = Formula(f"exp({log_density})", list(names))(grid.points)
    stream = Formula(f"({circulation})*exp({log_density})", list(names))
    slopes = [
        (stream(grid.points + step) - stream(grid.points - step)) / 2e-5 for step in 1e-5 * np.eye(len(names))
    ]
    mass = weights.sum() * grid.cell_volume
    current = np.zeros_like(state.current)
    current[..., 0], current[..., 1] = slopes[1] / mass, -slopes[0] / mass
    misfit = np.abs(state.current - current)
    return np.array([np.abs(state.density - weights / mass).mean(), misfit.mean(), misfit.max()])


@both_routes
@pytest.mark.parametrize("case", MANUFACTURED)
def test_manufactured_solutions_converge_at_second_order(method, case):
    *model, grid, cells = MANUFACTURED[case]
    coarse, fine = (manufactured_errors(*model, grid.with_shape(n), method) for n in (cells, 2 * cells))
    orders = np.log2(coarse / fine)
    assert orders[:2].min() > 1.8
    if case != "long stencil":
        assert orders[2] > 1.6


@unjudged()  # the first grid is coarse on purpose
def test_walls_of_a_cube_keep_second_order():
    diffusion = [[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 0.8]]
    grids = (Grid([(-1, 1)] * 3, cells) for cells in (10, 20))
    coarse, fine = (
        manufactured_errors(IN_BOX[0] + " + z*x/2", IN_BOX[1], diffusion, grid, "chain") for grid in grids
    )
    assert np.log2(coarse / fine)[:2].min() > 1.8


@both_routes
@pytest.mark.parametrize("as_callable", [False, True])
@pytest.mark.parametrize(("convention", "power"), [("ito", 2), ("stratonovich", 1), ("isothermal", 0)])
def test_conventions(method, convention, power, as_callable):
    sigma = (lambda x: 1 + x[..., 0] ** 2) if as_callable else "1 + x^2"
    grid = Grid([(-1, 2)], 50)
    state = Langevin("0", sigma=sigma, convention=convention).steady_state(grid, method)
    exact = (1 + grid.axes[0] ** 2) ** -power
    np.testing.assert_allclose(state.density, exact / exact.sum() / grid.cell_volume, rtol=1e-7)


@both_routes
def test_noise_that_vanishes_at_both_walls(method):
    model = Langevin("3*(1 - x) - 2*x", diffusion="x*(1 - x)", grid=Grid([(0, 1)], 200))
    x = model.grid.edges[0]
    cell_means = np.diff(4 * x**3 - 3 * x**4) * 200
    np.testing.assert_allclose(model.steady_state(method=method).density, cell_means, rtol=1e-4)
    np.testing.assert_allclose(model.eigenvalues(3, method=method), [0, -5, -12], rtol=2e-3)


@given(seed=st.integers(0, 10**6), dimension=st.integers(2, 4))
def test_any_definite_tensor_is_a_sum_of_non_negative_jumps(seed, dimension):
    roots = np.random.default_rng(seed).normal(size=(3, dimension, dimension))
    tensors = roots @ roots.mT + (0.3 if dimension == 4 else 1e-4) * np.eye(dimension)
    weights, added = decompose(tensors, (1000 if dimension < 4 else 5,) * dimension)
    rebuilt = sum(values[:, None, None] * np.outer(offset, offset) for offset, values in weights.items())
    assert added == 0
    assert min(values.min() for values in weights.values()) >= 0
    np.testing.assert_allclose(rebuilt, tensors, atol=1e-9)


@pytest.mark.parametrize("correlation", [0.5, -0.9, 0.999])
def test_discretize_gives_a_chain_with_the_drift_and_noise(correlation):
    diffusion = np.array([[2, correlation * 2**0.5], [correlation * 2**0.5, 1]])
    grid = Grid([(-1e-3, 1e-3), (-2e-3, 2e-3)], 41)
    chain = Langevin(["1", "-2"], diffusion=diffusion).discretize(grid)
    assert chain.rates.data.min() > 0
    assert chain.has_detailed_balance
    rates, jumps = chain.rates[[grid.size // 2]].toarray()[0], grid.points.reshape(-1, 2)
    np.testing.assert_allclose(rates @ jumps, [1, -2], rtol=1e-2)
    np.testing.assert_allclose(jumps.T * rates @ jumps, 2 * diffusion, rtol=1e-2)


def test_noise_too_singular_for_the_grid_is_reported():
    model = Langevin(["0", "0"], diffusion=[[2, 2**0.5 - 1e-9], [2**0.5 - 1e-9, 1]])
    with pytest.warns(AccuracyWarning, match="nearly singular"):
        chain = model.discretize(Grid([(0, 1)] * 2, 10))
    np.testing.assert_allclose(chain.steady_state().probabilities, 0.01)


def test_masked_chain_is_labelled_by_cell():
    chain = Langevin(["0", "0"], noise=1).discretize(Grid([(0, 1)] * 2, 2, mask=[[1, 0], [1, 1]]))
    assert list(chain.states) == [(0, 0), (1, 0), (1, 1)]


def test_four_dimensions_take_the_chain():
    diffusion = 0.6 * np.eye(4) + 0.4
    model = Langevin([f"-x{axis}" for axis in range(4)], diffusion=diffusion)
    grid = Grid([(-1.5, 1.5)] * 4, 7)
    state = model.steady_state(grid)
    exact = np.exp(-np.vecdot(grid.points @ np.linalg.inv(diffusion), grid.points) / 2)
    assert state.method == "chain" and model.routes(grid) == ("chain", "spectral")
    np.testing.assert_allclose(state.density, exact / exact.sum() / grid.cell_volume, rtol=1e-10)
    with pytest.raises(ModelError, match=r"3 dimensions; use method='chain'"):
        model.steady_state(grid, "fipy")


def oscillator(friction=1.0, force="-x", **options):
    return Langevin(
        ["v", f"{force} - {friction}*v"], diffusion=[0, friction], variables=["x", "v"], **options
    )


@pytest.mark.parametrize(("friction", "cells"), [(1, 128), (0.1, 64), (5, 64)])
def test_underdamped_oscillator_by_default(friction, cells):
    state = oscillator(friction, odd="v").steady_state(Grid([(-6, 6)] * 2, cells))
    np.testing.assert_allclose(state.covariance, np.eye(2), atol=5e-3)
    assert state.diagnostics.order == 2
    assert 0 <= state.entropy_production < 1e-3
    exact = state.grid.points[..., ::-1] * (1, -1) * state.density[..., None]
    assert np.abs(state.current - exact).sum() < 0.02 * np.abs(exact).sum()
    assert any("negative in" in note for note in state.diagnostics.notes) == (state.density.min() < 0)


def test_upwind_chain_says_that_it_is_first_order():
    model = Langevin(["-x + 2*cos(a)", "0"], diffusion=[0, 3], variables=["x", "a"])
    grids = [Grid([(-2, 2), (0, 2 * np.pi)], (cells, 64), periodic=(False, True)) for cells in (20, 40)]
    with pytest.warns(AccuracyWarning, match="variance of x is not resolved"):
        states = [model.steady_state(grid, "chain") for grid in grids]
    with unjudged():
        coarse, fine = (state.covariance[0, 0] - 0.5 for state in states)
    assert coarse / fine == pytest.approx(2, abs=0.15)
    assert states[0].diagnostics.order == 1
    assert "first order" in repr(states[0])


def test_entropy_production_is_undefined_without_odd():
    state = oscillator().steady_state(Grid([(-6, 6)] * 2, 32))
    assert state.entropy_production is state.entropy_production_density is None
    assert any("undefined: x has a drift" in note for note in state.diagnostics.notes)
    assert "undefined" in repr(state)


def test_pulled_particle_dissipates_its_work():
    """A periodic position with an even count of cells, on which central fluxes alone are singular."""
    grid = Grid([(0, 2 * np.pi), (-6, 7)], (32, 64), periodic=(True, False))
    free = oscillator(2, "1", odd=[1]).steady_state(grid)
    assert free.entropy_production == pytest.approx(0.5, rel=5e-3)
    washboard = oscillator(2, "1 + sin(x)", odd=[1]).steady_state(grid)
    assert washboard.entropy_production == pytest.approx(washboard.average("v"), rel=0.01)


def test_odd_variables_with_definite_noise_match_the_linear_theory():
    linear = OrnsteinUhlenbeck([[0.5, -1], [1, 1]], diffusion=[1, 0.5], odd=[1])
    for method in ("fipy", "chain"):
        state = Langevin.from_linear(linear).steady_state(method=method)
        assert state.entropy_production == pytest.approx(linear.steady_state().entropy_production, rel=0.01)


def test_kramers_double_well_has_boltzmann_masses():
    grid = Grid([(-1.6, 1.6), (-7, 7)], (128, 96))
    state = oscillator(5, "-60*x*(x^2 - 1) - 0.5").steady_state(grid)
    weights = np.exp(-15 * (grid.axes[0] ** 2 - 1) ** 2 - 0.5 * grid.axes[0])
    assert state.average("x > 0") == pytest.approx(weights[64:].sum() / weights.sum(), rel=0.05)


def test_active_particle_in_a_trap():
    model = Langevin(["-x + 2*cos(a)", "0"], diffusion=[0, 3], variables=["x", "a"])
    state = model.steady_state(Grid([(-2, 2), (0, 2 * np.pi)], 48, periodic=(False, True)))
    assert state.average("x^2") == pytest.approx(2**2 / 2 / (1 + 3), rel=5e-3)


def test_noise_along_a_diagonal():
    linear = OrnsteinUhlenbeck([[1, -1], [1, 2]], sigma=[[1], [0.4]])
    model = Langevin.from_linear(linear)
    grid = model.automatic_grid(64)
    np.testing.assert_allclose(
        model.steady_state(grid).covariance, linear.steady_state().covariance, atol=2e-3
    )
    with pytest.raises(ModelError, match="not an axis"):
        model.discretize(grid)
