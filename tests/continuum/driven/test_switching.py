"""Switching, against closed forms."""

import math

import numpy as np
import pytest

import nessfp as nf
from nessfp.support.doubts import unjudged

RATCHET = "cos(2*pi*x) + cos(4*pi*x)/2"
TRAP = nf.Langevin("-x", diffusion=1)
BOTH_WAYS = {("a", "b"): 1, ("b", "a"): 1}


def tumbler(rate, force="-x", diffusion=0, **options):
    modes = {way: nf.Langevin(f"{force} + {way}", diffusion=diffusion, **options) for way in (1, -1)}
    return nf.Switching(modes, {(1, -1): "r", (-1, 1): "r"}, parameters={"r": rate})


@pytest.mark.parametrize("method", ["fipy", "chain"])
def test_flashing_ratchet(method):
    modes = {
        "on": nf.Langevin(RATCHET, diffusion=0.02, periods={"x": 1}),
        "off": nf.Langevin("0", diffusion=0.02),
    }
    state = nf.Switching(modes, {("on", "off"): 2, ("off", "on"): 2}).steady_state(method=method, rtol=1e-6)
    assert state.flux("x", 0) == pytest.approx(-0.009627916975, rel=1e-6)
    assert state["on"].flux("x", 0.3) + state["off"].flux("x", 0.3) == pytest.approx(
        2 * state.flux("x", 0), rel=1e-3
    )


@pytest.mark.parametrize("method", ["fipy", "chain"])
@pytest.mark.parametrize("rate", [1, 0.3, 8])
def test_run_and_tumble_in_a_trap(rate, method):
    """The density is (1 − x²)^(rate − 1), which is singular below the rate 1."""
    state = tumbler(rate).steady_state(method=method, rtol=1e-3)
    assert state.average("x^2") == pytest.approx(1 / (1 + 2 * rate), rel=1e-3)
    assert state[1].mean[0] == pytest.approx(1 / (1 + 2 * rate), rel=1e-3)
    assert np.abs(state.grid.bounds).max() <= 1 + 1e-12
    assert state.entropy_production is None


def test_gene_bursts_have_a_beta_density():
    modes = {"off": nf.Langevin("-x", diffusion=0), "on": nf.Langevin("40 - x", diffusion=0)}
    state = nf.Switching(modes, {("off", "on"): 0.5, ("on", "off"): 3}).steady_state()
    assert state.grid.bounds[0] == pytest.approx([0, 40], abs=1e-9)
    assert (state.probabilities["on"], *state.probabilities) == pytest.approx([1 / 7, 6 / 7, 1 / 7])
    assert (state.mean[0], state.covariance[0, 0]) == pytest.approx([40 / 7, 1600 * 6 / 49 / 4.5], rel=5e-3)


def test_runners_pile_up_on_walls():
    """Each wall holds 1 / (2 + 2 r L) for good."""
    state = tumbler(1, "0", limits={"x": (0, 1)}).steady_state()
    assert state.average("x < 0.1") == pytest.approx(0.25 + 0.05, rel=5e-3)


def test_entropy_production_includes_the_switches():
    assert tumbler(2, diffusion=0.5).steady_state(
        method="chain", rtol=1e-6
    ).entropy_production == pytest.approx(4 / 5 / 0.5, rel=1e-6)
    ring = {(mode, (mode + step) % 3): rate for mode in range(3) for step, rate in ((1, 2), (2, 1))}
    state = nf.Switching(dict.fromkeys(range(3), TRAP), ring).steady_state()
    assert state.entropy_production == pytest.approx(math.log(2))
    assert state.apparent_entropy_production == pytest.approx(0, abs=1e-12)
    one_way = nf.Switching(dict.fromkeys(range(3), TRAP), {(0, 1): 1, (1, 2): 1, (2, 0): 1})
    assert one_way.steady_state().entropy_production == math.inf


def test_rates_that_follow_the_energies_give_equilibrium():
    modes = {"a": TRAP, "b": nf.Langevin("1 - x", diffusion=1)}
    model = nf.Switching(
        modes,
        {("a", "b"): "exp(c*(x - 1/2))", ("b", "a"): lambda x: np.exp(0.25 - x[..., 0] / 2)},
        parameters={"c": 0.5},
    )
    state = model.steady_state()
    assert model.has_detailed_balance
    assert not model.with_parameters(c=0.4).has_detailed_balance
    assert (*state.probabilities, state["b"].average("x")) == pytest.approx([0.5, 0.5, 1])


def test_passage_depends_on_the_first_mode():
    """For a free runner on (−1, 1), T = r (1 − x²) + 1 ∓ x."""
    model = tumbler(2, "0", limits={"x": (-1, 1)})
    assert model.mean_first_passage_time("walls").at(0.5) == pytest.approx(2.5, rel=1e-3)
    assert model.starting_in(1).mean_first_passage_time("walls").at([[0.5], [-0.9]]) == pytest.approx(
        [2, 2.28], rel=1e-3
    )
    assert model.starting_in(-1).committor("x_min", "x_max").at(0) == pytest.approx(0.4, rel=1e-3)


def test_relaxation():
    model = tumbler(0.75, diffusion=1)
    assert model.eigenvalues(4, rtol=1e-5) == pytest.approx([0, -1, -1.5, -2], abs=1e-4)
    times = np.array([0.5, 2])
    expected = 2 * (np.exp(-times) - np.exp(-1.5 * times))
    assert model.starting_in(1).evolve([0], times).mean[:, 0] == pytest.approx(expected, abs=2e-3)
    chain = model.discretize(nf.Grid([(-7, 7)], 50))
    assert chain.steady_state().average(lambda label: label[0]) == pytest.approx(0.5)


@unjudged()
def test_a_drive_may_turn_the_rates():
    clock = nf.Langevin("-x", diffusion=1, drive_period="2*pi")
    model = nf.Switching({"a": clock, "b": TRAP}, {("a", "b"): "1 + cos(t)/2", ("b", "a"): "1 - cos(t)/2"})
    state = model.steady_state(nf.Grid([(-6, 6)], 40))
    assert state.at_time(1).probabilities["b"] == pytest.approx(
        0.5 + (2 * np.cos(1) + np.sin(1)) / 10, abs=1e-4
    )
    assert state["b"].at_time(1).average("x^2") == pytest.approx(1, abs=1e-4)


def test_parameters_that_differ_stay_with_their_modes():
    runner = nf.Langevin("v - k*x", diffusion=0, parameters={"v": 1, "k": 1})
    model = nf.Switching({"a": runner, "b": runner.with_parameters(v=-1)}, BOTH_WAYS)
    assert model.parameters == {"k": 1}
    assert model.with_parameters(k=2)["b"].parameters == {"v": -1, "k": 2}


@pytest.mark.parametrize(
    ("other", "rates", "words"),
    [
        (nf.Langevin("-y", noise=1, variables="y"), BOTH_WAYS, "unlike variables"),
        (nf.Langevin("-x", noise=1, odd="x"), BOTH_WAYS, "unlike odd variables"),
        (nf.Langevin("-x", noise=1, periods=None, limits={"x": (0, 1)}), {("a", "c"): 1}, "unknown mode 'c'"),
        (nf.Langevin("0", noise=1, periods={"x": 1}), BOTH_WAYS, "lacks the period 1"),
        (nf.Chain({(0, 1): 1}), BOTH_WAYS, "is a Chain"),
        (TRAP, {("a", "b"): -1}, "cannot be negative"),
        (TRAP, {("a", "b"): "x", ("b", "a"): 1}, "cannot be negative"),
        (TRAP, {("a", "b"): "k"}, "unknown name 'k'"),
        (TRAP, {("a", "b"): 0}, "no switches join"),
        (TRAP, {("a", "a"): 1}, "to itself"),
        (TRAP, [[0, 1], [1, 0]], "must map pairs"),
        (nf.Langevin("3*x", noise=1), {("a", "b"): 5, ("b", "a"): 5}, "no steady state"),
    ],
)
def test_bad_models(other, rates, words):
    with pytest.raises(nf.ModelError, match=words):
        nf.Switching({"a": TRAP, "b": other}, rates).steady_state()


@pytest.mark.parametrize("seed", range(4))
def test_random_traps_obey_the_equations_of_their_moments(seed):
    random = np.random.default_rng(seed)
    (stiffness, noise), force = random.uniform(0.3, 2, (2, 3)), random.normal(size=3)
    noise[0] *= seed % 2
    rates = random.uniform(0.2, 3, (3, 3)) * (1 - np.eye(3))
    generator = rates.T - np.diag(rates.sum(axis=1))
    shares = np.linalg.solve(generator + 1, np.ones(3))
    firsts = np.linalg.solve(np.diag(stiffness) - generator, force * shares)
    seconds = np.linalg.solve(2 * np.diag(stiffness) - generator, 2 * force * firsts + 2 * noise * shares)
    modes = {i: nf.Langevin(f"{force[i]} - {stiffness[i]}*x", diffusion=noise[i]) for i in range(3)}
    switches = {pair: rate for pair, rate in np.ndenumerate(rates) if rate}
    state = nf.Switching(modes, switches).steady_state(rtol=1e-4)
    assert list(state.probabilities) == pytest.approx(shares)
    for mode in modes:
        miss = abs(state[mode].average("x^2") - seconds[mode] / shares[mode])
        assert miss <= state[mode].average_error("x^2") < 1e-3
