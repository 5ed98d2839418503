"""Reactive flux on cells, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfi

import nessfp as nf

WELLS = "x < -0.7", "x > 0.7"


@pytest.mark.parametrize("method", ["fipy", "chain"])
def test_double_well(method):
    model = nf.Langevin("x - x^3", diffusion=0.18, grid=nf.Grid([(-2, 2)], 128))
    flux = model.reactive_flux(*WELLS, method=method, rtol=1e-6)
    assert (flux.rate, flux.rate_constant) == pytest.approx((0.02640542, 0.05281084), rel=1e-6)
    assert abs(flux.rate - 0.026405422) <= flux.rate_error + 1e-9
    assert_allclose(flux.current[:, 0], flux.rate * (np.abs(flux.grid.axes[0]) < 0.7), rtol=1e-3)
    assert_allclose(flux.committor + flux.backward_committor, 1, atol=1e-9)


def test_both_ways_round_a_driven_ring():
    flux = nf.Langevin("1", diffusion=0.5, periods={"x": 2 * np.pi}).reactive_flux(
        "x < 1", "abs(x - 3.5) < 0.5"
    )
    along, against = -1 / np.expm1(-4) / (2 * np.pi), 1 / np.expm1(4 * np.pi - 8) / (2 * np.pi)
    places = flux.grid.axes[0]
    is_between = (places > 1) & (places < 3)
    assert flux.rate == pytest.approx(along + against, rel=1e-4)
    assert_allclose(flux.current[:, 0], along * is_between - against * (places > 4), rtol=1e-3)
    backward = np.expm1(2 * (places - 3)) / np.expm1(-4)  # not 1 − q⁺, out of equilibrium
    assert_allclose(flux.backward_committor[is_between], backward[is_between], atol=1e-4)


RESET = nf.Langevin("0", diffusion=1, reset_rate=1, reset_to=[0])
SHEARED = nf.Langevin(["x - x^3", "x - y"], diffusion=[[0.18, 0.1], [0.1, 0.3]])


@pytest.mark.parametrize(
    ("model", "regions", "exact"),
    [
        (nf.OrnsteinUhlenbeck([[1]], noise=2), ("x < -1", "x > 1"), 0.5 / np.pi / erfi(0.5**0.5)),
        (nf.Langevin("-x", diffusion=1), ("x < 0", "x > 9"), 1 / np.pi / erfi(9 * 0.5**0.5)),
        (nf.Langevin("0", diffusion=1, grid=nf.Grid([(-1, 1)], 32)), ("x_min", "x_max"), 0.25),
        (nf.Langevin("-4*x/(1 + x^2)", diffusion=1), ("x < -1", "x > 1"), 15 / 28 / np.pi),
        (RESET, ("x < 0.2", "x > 1"), np.exp(-0.2) / 2 / np.sinh(0.8)),
        (SHEARED, WELLS, 0.02640542),
    ],
)
def test_known_rates(model, regions, exact):
    assert model.reactive_flux(*regions).rate == pytest.approx(exact, rel=3e-3, abs=0)


def test_inertia_gives_the_rate_of_relaxation():
    model = nf.Langevin(["v", "x - x^3 - v"], diffusion=[0, 0.04], variables=["x", "v"], odd="v")
    flux = model.reactive_flux(*WELLS, nf.Grid([(-1.7, 1.7), (-1.3, 1.3)], 80))
    assert 4 * flux.rate == pytest.approx(-model.eigenvalues(2, flux.grid)[1].real, rel=0.02)
    assert flux.current[40, :, 0].sum() * flux.grid.spacing[1] == pytest.approx(flux.rate, rel=0.02)
    assert_allclose(flux.backward_committor[40, 30:50], 1 - flux.committor[40, 49:29:-1], atol=0.01)


def test_run_and_tumble_between_two_ends():
    """Half of those at the left end move right, and each crosses with the chance 1 / (1 + distance)."""
    modes = {name: nf.Langevin(speed, diffusion=0) for name, speed in (("r", "1"), ("l", "-1"))}
    model = nf.Switching(modes, {("r", "l"): 1, ("l", "r"): 1})
    flux = model.reactive_flux("x < 1", "abs(x - 3.5) < 0.5", nf.Grid([(0, 8)], 256, periodic=True))
    assert flux.rate == pytest.approx((1 / 3 + 1 / 5) / 16, rel=0.01)


def test_coarse_cells_warn():
    with pytest.warns(nf.AccuracyWarning, match="not resolved"):
        nf.Langevin("x - x^3", diffusion=0.02).reactive_flux(*WELLS, nf.Grid([(-2, 2)], 14))


def test_refusals():
    model = nf.Langevin("-x", diffusion=1, grid=nf.Grid([(-3, 3)], 32))
    with pytest.raises(nf.ModelError, match="overlap"):
        model.reactive_flux("x < 0.5", "x > 0")
    with pytest.raises(nf.ModelError, match="holds no cell"):
        model.reactive_flux("x < 0", "x > 5")
    with pytest.raises(nf.ModelError, match="spectral"):
        model.reactive_flux(*WELLS, method="spectral")
    with pytest.raises(nf.ModelError, match="periodic drive"):
        nf.Langevin("cos(t) - x", diffusion=1, drive_period=2 * np.pi).reactive_flux(*WELLS)
