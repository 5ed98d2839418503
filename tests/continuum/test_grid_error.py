"""Refinement to a tolerance, and automatic boxes."""

import numpy as np
import pytest
from scipy.special import gamma

from nessfp import AccuracyWarning, Grid, Langevin, ModelError, OrnsteinUhlenbeck
from nessfp.continuum.accuracy import ladder
from nessfp.continuum.accuracy.extrapolation import extrapolate


def test_gyrator_meets_its_tolerance():
    model = Langevin.from_linear(OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5]))
    state = model.steady_state(Grid([(-10, 10), (-6, 6)], 64), "chain", rtol=1e-5)
    assert state.error.converged
    assert abs(state.entropy_production - 0.28125) <= state.error.entropy_production <= 0.28125e-5
    assert abs(state.average("x^4") - 3 * (29 / 12) ** 2) <= state.average_error("x^4") < 1e-3


@pytest.mark.parametrize(("seed", "method"), [*((seed, "chain") for seed in range(8)), (103, "fipy")])
def test_stated_errors_cover_the_true_ones(seed, method):
    random = np.random.default_rng(seed)
    root, noise_root = np.eye(2) + 0.3 * random.normal(size=(2, 2, 2))
    circulation = random.normal(scale=0.5) * np.array([[0, 1], [-1, 0]])
    noise = noise_root @ noise_root.T
    linear = OrnsteinUhlenbeck.from_steady_state(
        root @ root.T, circulation, noise=noise if seed % 2 else noise.diagonal()
    )
    model, exact = Langevin.from_linear(linear), linear.steady_state()
    state = model.steady_state(model.automatic_grid(40), method, rtol=3e-3)
    for name in ("entropy_production", "squared_current_norm", "covariance"):
        assert np.all(np.abs(getattr(state, name) - getattr(exact, name)) <= getattr(state.error, name)), name


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2, 3, 4])
@pytest.mark.parametrize("widths", [(4, 2, 1), (2, 4 / 3, 1)])
def test_error_holds_at_any_true_order(order, widths):
    limit, error = extrapolate([1 + 1e-3 * width**order for width in widths], widths, 2)
    assert abs(limit - 1) <= error


def test_equilibrium_and_a_wall_converge():
    state = Langevin("-1", diffusion=1).steady_state(Grid([(0, 1)], 16), rtol=1e-9)
    assert abs(state.mean[0] - (1 - 1 / np.expm1(1))) <= state.error.mean[0] < 1e-9
    assert 0 <= state.entropy_production < 1e-20


def test_singular_density_is_not_called_converged(monkeypatch):
    monkeypatch.setitem(ladder._MOST_CELLS, 1, 400)
    model = Langevin("0.7 - x", diffusion="x")
    with pytest.warns(AccuracyWarning, match="rtol=1e-06 was not met"):
        state = model.steady_state(Grid([(0, 30)], 200), "chain", rtol=1e-6)
    assert not state.error.converged
    assert abs(state.mean[0] - 0.7) <= state.error.mean[0]


def test_staircase_error_is_covered():
    grid = Grid([(-2, 2)] * 2, 32, mask="x^2 + y^2 < 4")
    state = Langevin(["-x - y", "x - y"], diffusion=1).steady_state(grid, "chain", rtol=0.02)
    assert abs(state.entropy_production - (2 - 4 / np.expm1(2))) <= state.error.entropy_production


@pytest.mark.parametrize(
    ("drift", "diffusion", "observable", "expected"),
    [
        ("-x^3", 1, "x^2", 2 * gamma(0.75) / gamma(0.25)),
        ("-(x - 100)^3", 1, "x", 100),
        ("-200*x*(x - 1)*(x - 2)", 1, "x", 1),
        ("3 - x", "x", "x^2", 12),
        ("-tanh(x)", 0.5, "x^2", np.pi**2 / 12),
        ("1 - exp(x)", 1, "exp(x)", 1),
        (lambda x: -1e6 * x, 1e-12, "x^2", 1e-18),
    ],
)
def test_automatic_box_in_one_dimension(drift, diffusion, observable, expected):
    state = Langevin(drift, diffusion=diffusion, variables=["x"]).steady_state(method="chain")
    assert state.average(observable) == pytest.approx(expected, rel=1e-5, abs=0)
    assert state.diagnostics.resolution < 0.2


def test_automatic_box_without_noise_on_an_axis():
    model = Langevin(["v", "-x^3 - v"], diffusion=[0, 1], variables=["x", "v"])
    state = model.steady_state(model.automatic_grid(64))
    np.testing.assert_allclose(state.covariance.diagonal(), [2 * gamma(0.75) / gamma(0.25), 1], rtol=0.01)


def test_average_that_lives_beyond_the_box_warns():
    state = Langevin("-x", diffusion=1).steady_state(method="chain")
    for observable in ("exp(6*x)", "x > 6.3", "x > 8"):
        with pytest.warns(AccuracyWarning, match="cuts off"):
            state.average(observable)


def test_box_widens_for_the_way_to_the_steady_state():
    evolution = Langevin("-x", diffusion=1).evolve("exp(-(x - 6)^2)", 0.1, method="chain")
    assert evolution.mean == pytest.approx(6 * np.exp(-0.1), rel=1e-3)


@pytest.mark.parametrize("drift", ["x", "0", "1", "sin(x)", "x^3", ["-x", "1"]])
def test_no_box_without_confinement(drift):
    with pytest.raises(ModelError, match=r"no box|no steady state"):
        Langevin(drift, diffusion=1).automatic_grid()


@pytest.mark.parametrize(
    ("drift", "noise", "mean"),
    [
        ("3*(1 - x) - 2*x", "2*x*(1 - x)", [0.6]),
        ("x*(1 - x)", "x^2/4", [0.875]),
        (["-(x - 50)^3 + y - 20", "20 - y"], 0.1, [50, 20]),
    ],
)
def test_automatic_box_finds_natural_walls_and_distant_wells(drift, noise, mean):
    np.testing.assert_allclose(
        Langevin(drift, noise=noise).steady_state(method="chain").mean, mean, rtol=1e-4
    )


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        (["x - x^3/3 - y + 0.5", "0.08*(x + 0.7 - 0.8*y)"], [0.05, 0.001]),
        (["1 - 2.5*x + x^2*y", "1.5*x - x^2*y"], ["0.01*x", "0.01*y"]),
        (["y", "x - x^3 - 0.3*y"], [0, 0.06]),
    ],
    ids=["FitzHugh-Nagumo", "Brusselator", "Duffing"],
)
def test_automatic_box_holds_oscillators(drift, diffusion):
    diagnostics = Langevin(drift, diffusion=diffusion).steady_state().diagnostics
    assert diagnostics.wall_mass < 1e-8
    assert diagnostics.resolution < 0.3
