import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nessfp import ModelError
from nessfp.continuum.dynamics import Dynamics

POINTS = np.random.default_rng(0).uniform(0.2, 1.5, (4, 5, 2))
X, Y = POINTS[..., 0], POINTS[..., 1]
SIGMA = [["x*y", 1, 0], ["y", "x^2", 2]]


def sigma_function(points):
    x, y = points[..., 0], points[..., 1]
    return np.stack([np.stack([x * y, x**0, 0 * x], -1), np.stack([y, x**2, 2 * x**0], -1)], -2)


@pytest.mark.parametrize("sigma", [SIGMA, sigma_function, [[lambda p: p.prod(-1), 1, 0], SIGMA[1]]])
@pytest.mark.parametrize("convention", ["ito", "stratonovich", "isothermal"])
def test_conventions_against_derivatives_taken_by_hand(sigma, convention):
    # N = [[x²y² + 1, x y² + x²], [x y² + x², y² + x⁴ + 4]]
    divergence = np.stack([X * Y**2 + X * Y, Y**2 / 2 + X + Y], -1)
    added = {
        "ito": 0,
        "isothermal": divergence,
        "stratonovich": np.stack([X * Y**2 + X * Y, Y + 2 * X], -1) / 2,
    }
    dynamics = pickle.loads(pickle.dumps(Dynamics(["-x", "-y"], sigma=sigma, convention=convention)))
    assert_allclose(dynamics.drift(POINTS), -POINTS)
    assert_allclose(dynamics.ito_drift(POINTS), added[convention] - POINTS, atol=1e-8)
    assert_allclose(
        dynamics.flux_drift(POINTS, step=1e-5), added[convention] - POINTS - divergence, atol=1e-8
    )
    assert_allclose(dynamics.diffusion(POINTS)[..., 0, 1], (X * Y**2 + X**2) / 2)
    assert_allclose(dynamics.sigma(POINTS), sigma_function(POINTS))


@pytest.mark.parametrize(
    "noise",
    [
        {"noise": 4},
        {"diffusion": [2, "k"]},
        {"sigma": "k"},
        {"noise": 4 * np.eye(2)},
        {"noise": "4 + zero/x"},
    ],
)
def test_forms_of_constant_noise(noise):
    dynamics = Dynamics(["-x", "-y"], parameters={"k": 2, "zero": 0}, convention="stratonovich", **noise)
    assert_allclose(dynamics.constant_diffusion, 2 * np.eye(2))
    assert_allclose(dynamics.sigma(POINTS), np.broadcast_to(2 * np.eye(2), (4, 5, 2, 2)))


def test_sigma_is_a_root_of_singular_noise():
    dynamics = Dynamics([0, 0, 0], noise=[["x^2", "x", 0], ["x", 1, 0], [0, 0, 0]])
    points = np.random.default_rng(0).normal(size=(9, 3))
    sigma = dynamics.sigma(points)
    assert_allclose(sigma @ sigma.mT, 2 * dynamics.diffusion(points), atol=1e-14)


def test_noise_that_vanishes_at_a_wall_has_a_finite_drift_there():
    assert Dynamics("0", sigma="sqrt(2*x)", convention="stratonovich").ito_drift([0.0]) == pytest.approx(0.5)
    assert Dynamics("0", sigma="sqrt(x*(1 - x))").flux_drift([1.0]) == pytest.approx(0.5)
    assert Dynamics("0", sigma=lambda x: np.sqrt(2 * x)).flux_drift([0.0], step=1e-4) == pytest.approx(-1)


def test_differences_do_not_depend_on_units():
    dynamics = Dynamics(lambda x: 0 * x, diffusion=lambda x: 1e-12 * np.exp(x / 1e-9), dimension=1)
    points = np.linspace(-1e-9, 1e-9, 5)[:, None]
    assert_allclose(dynamics.flux_drift(points), -1e-3 * np.exp(points / 1e-9), rtol=1e-8)


def test_callables_leave_the_dimension_open():
    dynamics = Dynamics(lambda x: -x, noise=1)
    assert dynamics.dimension is dynamics.drift_texts is dynamics.linear_form() is None
    assert dynamics.diffusion(POINTS).shape == (4, 5, 2, 2)
    assert dynamics.with_dimension(4).variables == ("x0", "x1", "x2", "x3")
    with pytest.raises(ModelError, match="dimensions disagree"):
        dynamics.with_dimension(2).with_dimension(3)


def test_linear_form_and_degree():
    dynamics = Dynamics(["-k*(x - 1) + y - 2", "(2 - y)/2"], noise=1, parameters={"k": 3})
    force, mean = dynamics.linear_form()
    assert_allclose(force, [[3, -1], [0, 0.5]])
    assert_allclose(mean, [1, 2])
    assert Dynamics(["x - x^3", "-y"], noise=1).drift_degree == 3
    for other in (Dynamics("-x^3", noise=1), Dynamics(-1, noise=1), Dynamics("-x", noise="1 + x^2")):
        assert other.linear_form() is None
    assert Dynamics(["1 - 0.1*x + 0.7*y", "0.3*x - 2.1*y"], noise=1).linear_form() is None


@pytest.mark.parametrize(
    ("drift", "options", "cause"),
    [
        (["-x", "-y"], {}, "exactly one of"),
        (["-x", "-z"], {"noise": 1}, "unknown name 'z'"),
        (["-x"], {"noise": 1, "variables": ["x", "y"]}, "dimensions disagree"),
        (["-x", "-x"], {"noise": 1, "variables": ["x", "x"]}, "defined twice"),
        (["-x", "-y"], {"noise": 1, "parameters": {"y": 1}}, "defined twice"),
        (["-x", "-y"], {"noise": 1, "parameters": {"k": np.nan}}, "parameter k"),
        (["-x", np.nan], {"noise": 1}, "must be finite"),
        (["-x", "-y"], {"noise": [1, 1, 1]}, r"shape \(3,\)"),
        (["-x", "-y"], {"noise": [[1, 0], [0]]}, "unequal length"),
        (["-x", "-y"], {"noise": [[1, 2], [2, 1]]}, "indefinite"),
        (["-x", "-y"], {"noise": [[1, "x/9"], [0, 1]]}, "not symmetric at x = "),
        (["-x", "-y"], {"noise": [[1, "x"], ["x", 1]]}, "indefinite at x = 1"),
        (["-x", "-y"], {"diffusion": "1 - y"}, "indefinite at x = "),
        (["-x", "-y"], {"noise": "1 + x^2", "convention": "stratonovich"}, "give it as sigma"),
        (["-x", "-y"], {"noise": 1, "convention": "stratonovitch"}, "did you mean 'stratonovich'"),
        (["log(x - 1)", "-y"], {"noise": 1}, "drift is nan at x = 0"),
        (lambda p: [-p[0], -p[1]], {"noise": 1}, "not vectorised"),
        (lambda p: p[..., 0], {"noise": 1}, "one component for each variable"),
        (["-x", "-y"], {"noise": lambda p: 1 + p[0] ** 2}, "not vectorised"),
    ],
)
def test_refusals(drift, options, cause):
    with pytest.raises(ModelError, match=cause):
        dynamics = Dynamics(drift, **options)
        dynamics.flux_drift(POINTS), dynamics.diffusion(POINTS)


def test_a_tensor_whose_minors_pass_can_still_be_indefinite():
    dynamics = Dynamics([0, 0, 0], noise=[[1, "x", "x"], ["x", 1, "-x"], ["x", "-x", 1]])
    assert dynamics.diffusion([0.5, 0, 0])[0, 1] == 0.25
    with pytest.raises(ModelError, match=r"indefinite at x = 0\.6"):
        dynamics.diffusion([[0.4, 0, 0], [0.6, 0, 0]])
