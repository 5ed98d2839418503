"""Drives and switches by the spectral route."""

import numpy as np
import pytest

import nessfp as nf

TRAP = nf.Langevin("-x", diffusion=1)


def test_flashing_ratchet():
    on = nf.Langevin("cos(2*pi*x) + cos(4*pi*x)/2", diffusion=0.02, periods={"x": 1})
    model = nf.Switching(
        {"on": on, "off": nf.Langevin("0", diffusion=0.02)}, {("on", "off"): 2, ("off", "on"): 2}
    )
    state = model.steady_state(rtol=1e-9)
    assert state.method == "spectral"
    assert state.flux("x", 0) == pytest.approx(-0.009627916975, rel=1e-9)
    shares = [state[mode].entropy_production / 2 for mode in model.labels]
    assert sum(shares) == pytest.approx(state.entropy_production, rel=1e-8)


def test_switches_that_depend_on_position():
    modes = {way: nf.Langevin(f"{way} - x", diffusion=0.5) for way in (1, -1)}
    state = nf.Switching(modes, {(1, -1): 2, (-1, 1): 2}).steady_state(method="spectral")
    assert (state.entropy_production, state[1].mean[0]) == pytest.approx([1.6, 0.2], rel=1e-9)
    model = nf.Switching(modes, {(1, -1): "1 + x^2", (-1, 1): lambda x: 2 + np.tanh(x[..., 0])})
    series, cells = (model.steady_state(method=method, rtol=1e-7) for method in ("spectral", "chain"))
    assert (series.entropy_production, *series.probabilities) == pytest.approx(
        [cells.entropy_production, *cells.probabilities], rel=1e-6
    )


def test_a_shaken_oscillator_with_inertia(tmp_path):
    model = nf.Langevin(
        ["v", "-x - v + cos(2*t)"], diffusion=[0, 1], variables="x, v", odd="v", drive_period="pi"
    )
    nf.save(model.steady_state(), tmp_path / "state.npz")
    state = nf.load(tmp_path / "state.npz")
    assert state.method == "spectral"
    assert (state.entropy_production, state.average("v*cos(2*t)")) == pytest.approx([2 / 13] * 2, rel=1e-6)
    now = state.marginal("x").at_time(0)
    assert abs(now.mean[0] + 3 / 13) < now.error.mean[0] < 0.01
    assert now.flux("x", -3 / 13) == pytest.approx(4 / 13 / np.sqrt(2 * np.pi), rel=1e-3)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (nf.Langevin("-x", diffusion=1, reset_rate=1, reset_to=0), "cusp"),
        (nf.Switching({0: TRAP, 1: nf.Langevin("-x", diffusion=0)}, {(0, 1): 1, (1, 0): 1}), "no noise"),
        (nf.Switching({0: TRAP, 1: TRAP}, {(0, 1): "abs(x)", (1, 0): 1}), "kink"),
    ],
)
def test_refusals(model, words):
    assert model.routes() == ("fipy", "chain")
    with pytest.raises(nf.ConvergenceError, match=words):
        model.steady_state(method="spectral")
