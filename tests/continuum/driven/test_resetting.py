"""Resetting, against closed forms."""

import numpy as np
import pytest
from scipy.special import k0

import nessfp as nf

FREE = nf.Langevin("0", diffusion=1, reset_rate="r", reset_to=[0], parameters={"r": 1})


@pytest.mark.parametrize("method", ["fipy", "chain"])
def test_free_diffusion(method):
    state = FREE.steady_state(method=method, rtol=1e-6)
    assert state.average("x^2") == pytest.approx(2, rel=1e-6)
    assert state.density_at(1) == pytest.approx(np.exp(-1) / 2, rel=1e-3)
    assert state.flux("x", 1) == pytest.approx(np.exp(-1) / 2, rel=1e-3)
    assert state.entropy_production is None
    assert state.apparent_entropy_production == pytest.approx(1, rel=0.02)
    assert FREE.mean_first_passage_time("x > 1", method=method, rtol=1e-6).at(0) == pytest.approx(
        np.e - 1, rel=1e-6
    )


@pytest.mark.parametrize(("length", "time"), [(1e-9, 1e-6), (3e5, 40)])
def test_the_box_is_found_in_any_units(length, time):
    model = nf.Langevin("0", diffusion=length**2 / time, reset_rate=1 / time, reset_to=7 * length)
    state = model.steady_state()
    assert (state.mean[0] / length, state.covariance[0, 0] / length**2) == pytest.approx([7, 2], rel=1e-3)


def test_resets_tame_an_unstable_drift():
    """The tail is a power law, with the variance 2 D / (r − 2)."""
    state = nf.Langevin("x", diffusion=1, reset_rate=5, reset_to=0).steady_state()
    assert state.average("x^2") == pytest.approx(2 / 3, rel=5e-3)


def test_a_reset_to_a_wall_and_one_without_noise():
    walled = nf.Langevin("0", diffusion=1, limits={"x": (0, np.inf)}, reset_rate=4, reset_to=0)
    assert walled.steady_state(rtol=1e-5).mean[0] == pytest.approx(0.5, rel=1e-5)
    growing = nf.Langevin("2", diffusion=0, reset_rate=1, reset_to=1)
    assert growing.steady_state().mean[0] == pytest.approx(3, rel=5e-3)


def test_the_plane():
    state = nf.Langevin(["0", "0"], diffusion=1, reset_rate=1, reset_to=[0, 0]).steady_state()
    assert state.density_at([0.6, 0.8]) == pytest.approx(k0(1) / 2 / np.pi, rel=0.02)
    with pytest.raises(nf.ModelError, match="has sources"):
        _ = state.stream_function


def test_a_rate_that_depends_on_position():
    """With the rate x², P is a Bessel function, and 2 D = ⟨x² r⟩."""
    state = nf.Langevin("0", diffusion=1, reset_rate="x^2", reset_to=0).steady_state(rtol=1e-6)
    assert state.average("x^4") == pytest.approx(2, rel=1e-5)


def test_every_verb_knows_of_the_reset():
    trap = nf.Langevin("-x", diffusion=1, reset_rate=2, reset_to=3)
    assert trap.eigenvalues(3) == pytest.approx([0, -3, -4], abs=0.01)
    assert trap.evolve([0], 0.5).mean[0] == pytest.approx(2 * (1 - np.exp(-1.5)), rel=2e-3)
    assert FREE.committor("x < -1", "x > 1").at(0.5) == pytest.approx(
        0.5 + np.sinh(0.5) / 2 / np.sinh(1), rel=1e-3
    )
    grid = nf.Grid([(-7, 9)], 160)
    assert trap.discretize(grid).steady_state().average(grid.axes[0]) == pytest.approx(2, rel=2e-3)
    assert not trap.has_detailed_balance
    assert nf.Langevin("-x", diffusion=1, reset_rate=0, reset_to=3).has_detailed_balance


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"reset_rate": 1}, "needs both"),
        ({"reset_rate": -1, "reset_to": 0}, "cannot be negative"),
        ({"reset_rate": 1, "reset_to": [0, 0]}, "2 coordinates"),
        ({"reset_rate": 1, "reset_to": "x"}, "unknown name"),
        ({"reset_rate": 1, "reset_to": -1, "limits": {"x": (0, 1)}}, "beyond the model's walls"),
        ({"reset_rate": 1, "reset_to": 2, "grid": nf.Grid([(0, 1)], 20)}, "lies outside"),
        ({"reset_rate": "x > 0", "reset_to": 0}, "no steady state"),
    ],
)
def test_bad_resets(arguments, words):
    with pytest.raises(nf.ModelError, match=words):
        nf.Langevin("0", diffusion=1, **arguments).steady_state()
