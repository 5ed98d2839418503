import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy.special import i0

from nessfp import AccuracyWarning, ModelError
from nessfp.continuum import Grid
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.targets import drift_for_steady_state

POINTS = np.random.default_rng(0).uniform(-1, 1, (11, 2))
RING = Grid([(0, 2 * np.pi)], 16, periodic=True)


def test_a_gaussian_target_gives_the_linear_force():
    precision = np.linalg.inv(np.array([[7, 1], [1, 8]]) / 15)
    parameters = {"a": precision[0, 0], "b": precision[0, 1], "c": precision[1, 1]}
    noise = [[2, 0.5], [0.5, 1]]
    drift = drift_for_steady_state("-(a*x^2 + 2*b*x*y + c*y^2)/2", 5 / 12, noise=noise, parameters=parameters)
    force, _ = Dynamics(drift, noise=noise, parameters=parameters).linear_form()
    assert_allclose(force, [[2, 1], [-0.5, 1]])


@pytest.mark.parametrize("convention", ["ito", "stratonovich", "isothermal"])
def test_the_current_is_the_divergence_of_circulation_times_density(convention):
    sigma = [["1 + x^2", "y/3"], [0, "2 + sin(x*y)"]]
    drift = drift_for_steady_state(
        "-(x^2 - 1)^2 - y^2", [[0, "cos(x)*y"], ["-y*cos(x)", 0]], sigma=sigma, convention=convention
    )
    dynamics = Dynamics(drift, sigma=sigma, convention=convention)
    x, y = sympy.symbols("x y")
    density = sympy.exp(-((x**2 - 1) ** 2) - y**2)
    stream = sympy.cos(x) * y * density
    exact = sympy.lambdify(
        [x, y], [density, density.diff(x), density.diff(y), stream.diff(y), -stream.diff(x)]
    )
    values = np.transpose(exact(*POINTS.T))
    spreading = np.einsum("nij,nj->ni", dynamics.diffusion(POINTS), values[:, 1:3])
    assert_allclose(dynamics.flux_drift(POINTS) * values[:, :1] - spreading, values[:, 3:], atol=1e-12)


def test_a_winding_current_belongs_to_the_normalised_density():
    drift = drift_for_steady_state("cos(x) + 900", current=[0.3], diffusion=2, grid=RING)
    angles = POINTS[:, 0]
    density = np.exp(np.cos(angles)) / (2 * np.pi * i0(1))
    assert_allclose(
        Dynamics(drift, diffusion=2).drift(angles)[:, 0], 0.3 / density - 2 * np.sin(angles), 1e-10
    )


def test_a_winding_current_in_a_channel_of_nanometres():
    grid = Grid([(0, 1e-9), (-8e-9, 8e-9)], 8, periodic=[True, False])
    options = {"diffusion": 1e-12, "parameters": {"s": 1e-9}}
    drift = drift_for_steady_state("-(y/s)^2/2", current=["1e12*exp(-(y/s)^2/2)", 0], grid=grid, **options)
    assert_allclose(Dynamics(drift, **options).drift([0, 1e-9]), [1e-6 * np.sqrt(2 * np.pi), -1e-3], 1e-10)


def test_a_current_through_a_wall_is_warned_of():
    with pytest.warns(AccuracyWarning, match="crosses the walls"):
        drift_for_steady_state("-x^2 - y^2", 1, noise=1, grid=Grid([(-1, 1)] * 2, 8))


@pytest.mark.parametrize(
    ("log_density", "options", "cause"),
    [
        ("-x^2 - y^2", {"circulation": [[0, "x"], ["x", 0]]}, "not antisymmetric"),
        ("-x^2 - y^2", {"circulation": [[1, 1], [-1, 0]]}, "not antisymmetric"),
        ("-x^2", {"circulation": 1, "variables": "x y z"}, r"shape \(3, 3\)"),
        ("cos(x)", {"current": ["sin(x)"], "grid": RING}, "divergence"),
        ("cos(x)", {"current": [1]}, "needs the domain"),
        ("-x", {"grid": RING}, "periodic"),
        (lambda x: -(x**2), {}, "not a callable"),
    ],
)
def test_refusals(log_density, options, cause):
    with pytest.raises(ModelError, match=cause):
        drift_for_steady_state(log_density, noise=1, **options)
