"""The spectral route against known answers: each must lie within the error that it claims."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import iv

import nessfp as nf

INERTIAL = {"variables": ["x", "v"], "odd": ["v"]}
RING = {"periods": {"x": 2 * np.pi}}


def saturating(points):
    x, y = points[..., 0], points[..., 1]
    return np.stack([-x + 2 * np.tanh(2 * x) - 1.5 * np.tanh(y), -y + 2 * np.tanh(x)], axis=-1)


def masses(count):
    q, v = ([f"{letter}{i}" for i in range(count)] for letter in "qv")
    springs = [" + ".join(q[j] for j in (i - 1, i + 1) if 0 <= j < count) for i in range(count)]
    forces = [f"-2*q{i} - q{i}^3/2 + {springs[i]} - {int(i in (0, count - 1))}*v{i}" for i in range(count)]
    return nf.Langevin(
        v + forces, diffusion=[0] * count + [1.5, *[0] * (count - 2), 0.5], variables=q + v, odd=v
    )


def assert_average(model, observable, expected, rtol, last_digit=0.0):
    state = model.steady_state(method="spectral", rtol=rtol)
    error = state.average_error(observable)
    assert state.error.converged and state.method == "spectral"
    assert abs(state.average(observable) - expected) <= error + last_digit
    assert error < 30 * rtol * abs(expected)
    return state


SMOOTH_MODELS = {
    "rotor": (nf.Langevin(["x - x^3 - y", "x - y"], noise=1), "x^2", 0.76846948659, 1e-10, 5e-12),
    "tanh": (
        nf.Langevin(["-x + 2*tanh(2*x) - 1.5*tanh(y)", "-y + 2*tanh(x)"], diffusion=[0.3, 0.2]),
        *("x^2", 1.3686422143, 1e-9, 5e-11),
    ),
    "tanh, callable": (nf.Langevin(saturating, diffusion=[0.3, 0.2]), "x^2", 1.3686422143, 1e-9, 5e-11),
    "washboard": (
        nf.Langevin(["v", "0.2 - sin(x) - 0.1*v"], diffusion=[0, 0.05], **INERTIAL, **RING),
        *("v", 0.476210744544, 1e-9, 5e-13),
    ),
    "cubic in 3-D": (
        nf.Langevin(["x - x^3 - y", "x - y - z/2", "-z + y/2 + 0.3*x^2"], noise=1),
        *("x^2", 0.77147460, 1e-8, 5e-9),
    ),
    "two masses": (masses(2), "1.5 - v0^2", 0.1368902553, 1e-8, 5e-11),
    "three masses": (masses(3), "1.5 - v0^2", 0.1440, 1e-3, 2e-4),
}


@pytest.mark.parametrize("case", SMOOTH_MODELS.values(), ids=SMOOTH_MODELS)
def test_smooth_models_to_many_digits(case):
    assert_average(*case)


@pytest.mark.parametrize(
    ("model", "observable", "expected"),
    [
        (nf.Langevin("1 - x", noise="10*x"), "x^2", 6),  # a gamma law, singular at 0
        (nf.Langevin("0.025*(1 - x) - 0.075*x", noise="x*(1 - x)"), "x", 0.25),  # a beta law
        (nf.Langevin("2/x - x", diffusion=1), "x", np.sqrt(8 / np.pi)),
        (nf.Langevin("-1", diffusion=1, limits={"x": (0, np.inf)}), "x^3", 6),
        (nf.Langevin("0", diffusion=1, limits={"x": (0, 1)}), "sqrt(x)", 2 / 3),
        (nf.Langevin("-tanh(x)", diffusion=1), "x^2", np.pi**2 / 4),
        (nf.Langevin("-3*sin(x)", diffusion=1, **RING), "cos(x)", iv(1, 3) / iv(0, 3)),
        (nf.Langevin("-x", diffusion=1), "x > 2.05", 0.020182215405704404),
        (nf.Langevin("-x", diffusion=1), lambda p: p[..., 0] > 2.05, 0.020182215405704404),
        (nf.Langevin("-x", diffusion=1), "abs(x - 0.3) < 1e-3", 7.627755152324e-4),
        (
            nf.Langevin("-x", sigma="sqrt(1 + sin(x)^2)", convention="isothermal"),
            "x^2 - (1 + sin(x)^2)/2 - x*sin(2*x)/2 + 1",
            1,
        ),
        (nf.Langevin(["20 - x", "5*x - y"], noise=["20 + x", "5*x + y"]), "y", 100),
        (
            nf.Langevin(
                ["-x + 2*cos(z)", "-y + 2*sin(z)", "0.5"], diffusion=[0.3, 0.3, 1], periods={"z": 2 * np.pi}
            ),
            "x^2",
            0.3 + 4 / 4.25,
        ),
    ],
)
def test_every_kind_of_axis_and_observable(model, observable, expected):
    assert_average(model, observable, expected, 1e-7, 1e-14)


@pytest.mark.parametrize(("temperature", "mean"), [(1 / 20, 0.3581360467), (1 / 60, 0.8281615964)])
def test_wells_with_inertia_keep_their_weights(temperature, mean):
    model = nf.Langevin(["v", "x - x^3 + 0.02 - 0.5*v"], diffusion=[0, temperature / 2], **INERTIAL)
    assert assert_average(model, "x", mean, 1e-5, 5e-11).entropy_production == 0


def test_entropy_production_is_the_heat_that_the_baths_take():
    state = masses(2).steady_state(rtol=1e-7)
    assert (
        abs(state.entropy_production - 0.1368902553 * (1 / 0.5 - 1 / 1.5))
        < state.error.entropy_production + 1e-10
    )
    pulled = nf.Langevin(["v", "1 - 2*v"], diffusion=[0, 2], **INERTIAL, **RING).steady_state(
        method="spectral"
    )
    assert pulled.entropy_production == pytest.approx(0.5, rel=1e-12)


def test_entropy_production_is_undefined_without_the_odd_mark():
    state = nf.Langevin(["v", "-x^3 - v"], diffusion=[0, 1], variables=["x", "v"]).steady_state(
        method="spectral"
    )
    assert state.entropy_production is None and "odd=" in state.diagnostics.notes[0]


def test_flux_round_a_tilted_ring():
    state = nf.Langevin("1 - sin(x)", diffusion=0.5, **RING).steady_state(method="spectral", rtol=1e-11)
    resistance = quad(lambda y: np.exp(-2 * y) * iv(0, 4 * np.sin(y / 2)), 0, 2 * np.pi, epsrel=1e-13)[0]
    flux = 0.5 * (1 - np.exp(-4 * np.pi)) / (2 * np.pi * resistance)
    assert abs(state.flux("x", 7.0) - flux) < state.flux_error("x", 7.0) + 1e-14 < 1e-10
    assert state.entropy_production == pytest.approx(4 * np.pi * flux, rel=1e-10)


def test_a_bulk_far_from_the_origin():
    state = nf.Langevin(["x - 1e4 - (x - 1e4)^3 - y", "x - 1e4 - y"], noise=1).steady_state(rtol=1e-7)
    assert state.method == "spectral" and state.covariance[0, 0] == pytest.approx(0.76846948659, rel=1e-7)


def test_a_loose_tolerance_is_honest_too():
    model, observable, expected = SMOOTH_MODELS["washboard"][:3]
    assert_average(model, observable, expected, 1e-2)


def test_units_change_nothing():
    model = nf.Langevin(["1e6*(x - 1e18*x^3 - 1e-12*y)", "1e6*(1e12*x - y)"], noise=[1e-12, 1e12])
    assert_average(model, "1e18*x^2", 0.76846948659, 1e-9, 5e-12)


def test_a_wall_across_a_silent_axis_may_only_be_far():
    model = nf.Langevin(["v", "-x - v"], diffusion=[0, 1], **INERTIAL)
    state = model.steady_state(nf.Grid([(-8, 8), (-8, 8)], 16), "spectral", rtol=1e-9)
    assert state.covariance == pytest.approx(np.eye(2), abs=1e-10)
    with pytest.raises(nf.ConvergenceError, match="no noise"):
        model.steady_state(nf.Grid([(-1, 8), (-8, 8)], 16), "spectral")


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (nf.Langevin("-x", diffusion=1), -np.arange(20)),
        (nf.Langevin("0", diffusion=1, limits={"x": (0, np.pi)}), -(np.arange(5) ** 2)),
        (nf.Langevin("1 - x", diffusion="3*x"), -np.arange(4)),
        (nf.Langevin("2", diffusion=1, **RING), [0, -1 + 2j, -1 - 2j]),
        (nf.Langevin(["-x - 3*y", "3*x - y"], diffusion=1), [0, -1 + 3j, -1 - 3j]),
    ],
)
def test_eigenvalues(model, expected):
    modes = model.modes(len(expected), method="spectral", rtol=1e-8)
    assert np.all(np.abs(modes.eigenvalues - expected) <= modes.error) and modes.error.max() < 1e-7
    sizes = np.abs(modes.modes).reshape(len(expected), -1).sum(axis=1) * modes.grid.cell_volume
    assert sizes == pytest.approx(1) and modes.modes[0].real.min() > -1e-9


@pytest.mark.parametrize(
    ("temperature", "rate", "last_digit"), [(1 / 40, 1.231625e-5, 5e-12), (1 / 80, 5.667e-10, 5e-14)]
)
def test_kramers_rate(temperature, rate, last_digit):
    modes = nf.Langevin(["v", "x - x^3 - v"], diffusion=[0, temperature], **INERTIAL).modes(
        2, method="spectral", rtol=1e-3
    )
    assert abs(modes.eigenvalues[1] + rate) < modes.error[1] + last_digit < 2e-3 * rate
