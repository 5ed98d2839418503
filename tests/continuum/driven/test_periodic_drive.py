"""Periodic drives, against closed forms and the ordinary differential equations of a trap's moments."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import nessfp as nf
from nessfp.solvers.periodic import Cycle, Panels, final_value
from nessfp.support.doubts import unjudged

RATCHET = "cos(2*pi*x) + cos(4*pi*x)/2"
SHAKEN = nf.Langevin("-x + a*cos(w*t)", diffusion=1, parameters={"a": 1, "w": 2}, drive_period="2*pi/w")
COARSE = nf.Grid([(-7, 7)], 112)


def shaken_mean(time):
    return (np.cos(2 * time) + 2 * np.sin(2 * time)) / 5


def test_rocking_ratchet():
    model = nf.Langevin(RATCHET + " + 1.5*cos(7*t)", diffusion=0.1, periods={"x": 1}, drive_period="2*pi/7")
    state = model.steady_state(method="chain", rtol=1e-6)
    assert state.flux("x", 0) == pytest.approx(7.051085405e-4, rel=1e-6)
    assert abs(state.flux("x", 0) - 7.051085405e-4) < state.flux_error("x", 0) < 1e-8


def test_engine():
    def change(time, values):
        variance = values[0]
        return [2 + np.cos(time) - (2 + np.sin(time)) * variance, variance * np.cos(time) / 4]

    path = solve_ivp(change, (0, 12 * np.pi), [1, 0], "DOP853", dense_output=True, rtol=1e-12, atol=1e-13).sol
    power = (path(12 * np.pi)[1] - path(10 * np.pi)[1]) / (2 * np.pi)
    assert power == pytest.approx(0.0780768, rel=1e-6)
    model = nf.Langevin("-(1 + sin(t)/2)*x", diffusion="1 + cos(t)/2", drive_period=2 * np.pi)
    state = model.steady_state(method="chain", rtol=1e-6)
    assert state.average("x^2*cos(t)/4") == pytest.approx(power, rel=1e-6)
    later, variance = state.at_time(1.5), path(10 * np.pi + 1.5)[0]
    assert later.average("x^2*cos(t)") == pytest.approx(variance * np.cos(1.5), rel=1e-6)
    assert abs(later.covariance[0, 0] - variance) < later.error.covariance[0, 0] < 1e-4


@unjudged()
def test_both_grid_routes_assemble_the_same_layers():
    first, second = (SHAKEN.steady_state(nf.Grid([(-6, 6)], 30), method) for method in ("fipy", "chain"))
    assert (first.method, second.method) == ("fipy", "chain")
    assert first.at_time(1).density == pytest.approx(second.at_time(1).density, rel=1e-6)


def test_deep_wells_keep_their_weights():
    """The barrier is 50 kT. A drive that only changes the mobility leaves Boltzmann's density."""
    model = nf.Langevin("(x - x^3 + 0.003)*(2 + cos(t))", diffusion="0.005*(2 + cos(t))", drive_period="2*pi")
    shaken = nf.Langevin("x - x^3 + 0.003 + 0.05*cos(t)", diffusion=0.005, drive_period="2*pi")
    grids = [nf.Grid([(-1.3, 1.3)], cells) for cells in (128, 200)]
    places = grids[0].axes[0]
    weights = np.exp((places**2 / 2 - places**4 / 4 + 0.003 * places) / 0.005)
    with unjudged():
        assert model.steady_state(grids[0]).mean[0] == pytest.approx(
            weights @ places / weights.sum(), rel=1e-6
        )
        coarse, fine = (shaken.steady_state(grid).mean[0] for grid in grids)
    assert coarse == pytest.approx(fine, rel=3e-3)


def test_shaken_trap_at_any_time():
    state = SHAKEN.steady_state(COARSE)
    assert (state.drive_period, SHAKEN.parameters) == (np.pi, {"a": 1, "w": 2})
    assert state.entropy_production == pytest.approx(0.4, rel=5e-3)
    with pytest.warns(nf.AccuracyWarning, match="because of the steps in time; give a lower rtol"):
        assert state.average("x*cos(14*t)") == pytest.approx(0, abs=1e-5)
    window = quad(shaken_mean, 0, 1)[0] / np.pi
    assert state.average("x*(t < 1)") == pytest.approx(window, rel=5e-3)
    assert state.average(lambda x, t: x[..., 0] * (t < 1)) == pytest.approx(window, rel=5e-3)
    for time in (0, 1, -7.5):
        now, speed = state.at_time(time), np.cos(2 * time) - shaken_mean(time)
        assert now.mean[0] == pytest.approx(shaken_mean(time), abs=2e-3)
        assert now.flux("x", shaken_mean(time)) == pytest.approx(speed / np.sqrt(2 * np.pi), abs=2e-3)
        assert now.entropy_production == pytest.approx(speed**2, abs=5e-3)


@pytest.mark.parametrize(
    "drift",
    ["-x + where(mod(t, 3) < 1, 2, -1)", lambda x, t: -x + (2 if t % 3 < 1 else -1)],
    ids=["text", "function"],
)
def test_a_drive_that_jumps_loses_no_order(drift):
    lowest = (3 * np.exp(-2) - 1 - 2 * np.exp(-3)) / (1 - np.exp(-3))
    highest = 2 + (lowest - 2) / np.e
    model = nf.Langevin(drift, diffusion=1, variables="x", drive_period=3)
    state = model.steady_state(nf.Grid([(-8, 9)], 96), "chain", rtol=1e-5)
    assert state.entropy_production == pytest.approx(highest - lowest, rel=1e-5)
    assert state.at_time(1).mean[0] == pytest.approx(highest, rel=1e-5)


@unjudged()
def test_two_variables_and_their_marginal():
    model = nf.Langevin(["-x + cos(2*t)", "x - y"], diffusion=1, drive_period=np.pi)
    state = model.steady_state(nf.Grid([(-5, 5), (-6, 6)], 32))
    assert state.marginal("y").at_time(1.1).mean[0] == pytest.approx(
        (np.exp(2.2j) / (1 + 2j) ** 2).real, abs=1e-2
    )
    assert state.average("x*cos(2*t)") == pytest.approx(0.1, rel=0.03)


@unjudged()
def test_evolution_and_floquet_exponents():
    times = np.array([7.0, 0.3, np.pi])
    evolution = SHAKEN.evolve("exp(-(x - 1)^2)", times, COARSE, rtol=1e-5)
    assert evolution.mean[:, 0] == pytest.approx(shaken_mean(times) + 0.8 * np.exp(-times), abs=2e-3)
    breathing = nf.Langevin("-(1 + 0.8*sin(5*t))*x", diffusion=1, drive_period="2*pi/5")
    assert breathing.eigenvalues(3, nf.Grid([(-7, 7)], 64)) == pytest.approx([0, -1, -2], rel=0.02)
    with pytest.raises(nf.ModelError, match="only 1 modes outlast one cycle"):
        SHAKEN.with_parameters(w=0.2).eigenvalues(2, nf.Grid([(-7, 7)], 48))


@unjudged()
def test_passage_starts_at_time_zero():
    """With D(t) alone, the time is that of free diffusion on the clock ∫ D dt."""
    model = nf.Langevin("0", diffusion="1 + 0.9*sin(6*t)", drive_period="pi/3", grid=nf.Grid([(-1, 1)], 64))
    odd = 2 * np.arange(400) + 1

    def survival(time):
        clock = time + 0.15 * (1 - np.cos(6 * time))
        return 4 / np.pi * np.sum((-1) ** (odd // 2) / odd * np.exp(-((odd * np.pi / 2) ** 2) * clock))

    expected = quad(survival, 0, 12, limit=200)[0]
    assert model.mean_first_passage_time("walls").at(0) == pytest.approx(expected, rel=1e-3)
    assert model.committor("x_min", "x_max").at(0.5) == pytest.approx(0.75, rel=1e-4)


def test_only_a_drive_that_moves_the_density_breaks_detailed_balance():
    assert not SHAKEN.has_detailed_balance
    assert SHAKEN.with_parameters(a=0).has_detailed_balance
    assert nf.Langevin("-x*(2 + sin(t))", diffusion="2 + sin(t)", drive_period="2*pi").has_detailed_balance


def test_means_over_the_cycle_are_of_high_order():
    from scipy.sparse import csr_array

    def error(count):
        panels = Panels(np.linspace(0, 2 * np.pi, count + 1))
        cycle = Cycle(panels, [csr_array([[2 * np.cos(3 * time) - 0.1]]) for time in panels.times])
        return abs(final_value(cycle.following(np.ones(1)))[0] - np.exp(-0.2 * np.pi))

    assert error(10) < error(5) / 2**9 < 1e-6


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"drift": "-x + cos(t)", "drive_period": 5}, "the drift lacks the period 5"),
        ({"drift": "-x + (t < 1)", "drive_period": 2}, r"mod\(t, 2\)"),
        ({"drift": lambda x, t: -x + t, "variables": "x", "drive_period": 2}, "lacks the period"),
        ({"drift": "-x", "diffusion": "2 + sin(t)", "drive_period": 1}, "the noise lacks the period"),
        ({"drift": "-x", "drive_period": -1}, "drive_period"),
        ({"drift": "-x", "drive_period": "x"}, "drive_period"),
        ({"drift": "-t", "variables": "t", "drive_period": 1}, "t is the time"),
        ({"drift": "-x + cos(t)"}, "drive_period"),
    ],
)
def test_bad_drives(arguments, words):
    with pytest.raises(nf.ModelError, match=words):
        nf.Langevin(**{"diffusion": 1} | arguments)


def test_what_cannot_follow_a_drive_says_so():
    for ask, words in [
        (lambda: SHAKEN.discretize(COARSE), "cannot hold a periodic drive"),
        (lambda: SHAKEN.linearize(0), "cannot allow for a periodic drive"),
        (lambda: SHAKEN.with_parameters(t=1), "unknown parameter"),
        (lambda: nf.crosscheck(SHAKEN, target={"log_density": "-x^2"}), "plain Langevin"),
        (lambda: nf.Langevin("cos(t)", noise=1, drive_period="2*pi").steady_state(), "no steady state"),
    ]:
        with pytest.raises(nf.ModelError, match=words):
            ask()
