"""The automatic box: walls, tails, wells and refusals, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gamma

from nessfp import AccuracyWarning, Langevin, ModelError
from nessfp.continuum.box.choice import Question, boxed
from nessfp.continuum.box.walls import model_walls
from nessfp.support.doubts import unjudged

INF = np.inf


@pytest.mark.parametrize(
    ("drift", "noise", "bounds"),
    [
        ("1 - x", "10*x", [(0, INF)]),
        ("1 - x", "2*x^2", [(0, INF)]),
        ("-1 - x", "2*x^2", [(-INF, 0)]),
        ("0.1 - x", "x*(1 - x)", [(0, 1)]),
        ("1/x - 1/(1 - x)", 1, [(0, 1)]),
        ("-tan(x)", 1, [(-np.pi / 2, np.pi / 2)]),
        ("1/(x - 3.3e-9) - x", 1, [(-INF, 3.3e-9)]),
        ("-x/(1 - x^2/10)", 1, [(-np.sqrt(10), np.sqrt(10))]),
        (["-y/((x - 1)^2 + y^2) - x", "(x - 1)/((x - 1)^2 + y^2) - y"], 1, [(-INF, INF), (-INF, INF)]),
        ("x/(1 - exp(-x)) - 2*x", 1, [(-INF, INF)]),
        ("-sign(x)", "exp(-x^2)", [(-INF, INF)]),
        (["y", "1/x^3 - x - y"], [0, 1], [(0, INF), (-INF, INF)]),
        (["x/(x^2 + y^2) - x", "y/(x^2 + y^2) - y"], 1, [(-INF, INF), (-INF, INF)]),
        (["sqrt(x) + sqrt(y - 2) - x", "3 - y"], 1, [(0, INF), (2, INF)]),
    ],
)
def test_a_models_own_walls(drift, noise, bounds):
    np.testing.assert_allclose(model_walls(Langevin(drift, noise=noise).dynamics).bounds, bounds, rtol=1e-14)


@pytest.mark.parametrize(
    ("drift", "diffusion", "observable", "expected"),
    [
        ("1 - x", "x^2", "x", 1),
        ("-6*x/(1 + x^2)", 1, "x^4", 1),
        ("-2*x/(1 + x^2)", 1, "1/(4 + x^2)", 1 / 6),
        ("0", "1 + x^2", "1/(1 + x^2)", 0.5),
        ("x*(1 - log(x)/2)", "x^2", "x", np.e),
        ("x*(1 - x)", "x^2/2", "x", 0.5),
        (["1 - x", "-y"], ["x^2", 1], "x + y^2", 2),
        (["-8*x/(1 + x^2 + y^2)", "-8*y/(1 + x^2 + y^2)"], 1, "x^2", 0.25),
    ],
    ids=["inverse gamma", "Student", "Cauchy", "Cauchy by noise", "lognormal", "logistic", "2-D", "radial"],
)
def test_heavy_tails_and_half_lines(drift, diffusion, observable, expected):
    state = Langevin(drift, diffusion=diffusion).steady_state()
    assert state.average(observable) == pytest.approx(expected, rel=0.01)


def test_the_error_of_a_heavy_tails_moment_covers_the_truth():
    state = Langevin("-6*x/(1 + x^2)", diffusion=1).steady_state(rtol=1e-3)
    assert abs(state.average("x^4") - 1) <= state.average_error("x^4") < 1e-3


@pytest.mark.parametrize("drift", ["-x^3", "-tanh(x)", ["x - x^3 - y", "x - y"]])
def test_light_tails_keep_even_and_symmetric_cells(drift):
    grid = Langevin(drift, noise=1).automatic_grid()
    assert grid.stretch is None
    assert not grid.bounds.sum(axis=1).any()


@pytest.mark.parametrize(("limits", "sign"), [(None, 1), ({"x": (0, INF)}, 1), ({"x": (-INF, 0)}, -1)])
def test_a_pole_ends_the_domain(limits, sign):
    state = Langevin("2/x - x", diffusion=1, limits=limits).steady_state()
    assert state.mean[0] == pytest.approx(sign * np.sqrt(8 / np.pi), rel=1e-3)
    assert any("limits=" in note for note in state.diagnostics.notes) == (limits is None)


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        ("-x + x^3", 0.005),
        ("x*(1 - x/100)", "x"),
        (["-x + x^3", "-y"], 0.005),
        (["y", "x^2 - x - y"], [0, 0.002]),
    ],
)
def test_a_metastable_well_is_no_steady_state(drift, diffusion):
    with pytest.warns(AccuracyWarning, match=r"no steady state.*absorbing="):
        Langevin(drift, diffusion=diffusion).automatic_grid()


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        ("-x + x^3", 1),
        ("0", 1),
        ("-0.9*x/(1 + x^2)", 1),
        ("x*(1 - x)", "1.5*x^2"),
        ("-x", "x"),
        (["x*(1 - x)", "-y"], ["2*x^2", 1]),
        (["y", "-y"], [0, 1]),
        (["y - x", "x - y"], 1),
    ],
)
def test_no_steady_state_is_refused(drift, diffusion):
    with pytest.raises(ModelError, match=r"no steady state.*absorbing=.*limits="):
        Langevin(drift, diffusion=diffusion).steady_state()


@pytest.mark.parametrize("drift", ["2 - sin(x)", "-20*sin(x)", ["y", "0.4 - sin(x) - y/2"]])
def test_a_washboard_asks_for_its_period(drift):
    with pytest.raises(ModelError, match=r'periods=\{"x"'):
        Langevin(drift, diffusion=0.05).steady_state()


@pytest.mark.parametrize("drift", ["x - x^3 + 0.2", ["x - x^3 + 0.2", "-y"]])
def test_a_light_well_sets_the_slow_rate(drift):
    assert Langevin(drift, diffusion=0.01).eigenvalues(2)[1].real == pytest.approx(-4.614e-5, rel=0.01)


def test_high_modes_get_room():
    np.testing.assert_allclose(Langevin("-x", diffusion=1).eigenvalues(20), -np.arange(20), 0.01, 1e-9)


def test_a_chemical_langevin_equation():
    state = Langevin(["20 - x", "5*x - y"], noise=["20 + x", "5*x + y"]).steady_state()
    np.testing.assert_allclose(state.mean, [20, 100], rtol=1e-3)
    np.testing.assert_allclose(state.covariance, [[20, 50], [50, 350]], rtol=0.01)


def test_a_toggle_that_is_undefined_for_negative_amounts():
    state = Langevin(["4/(1 + y^2.5) - x", "4/(1 + x^2.5) - y"], diffusion=0.02).steady_state()
    assert not state.grid.bounds[:, 0].any()
    assert state.average("x > 2") == pytest.approx(0.5, abs=1e-3)
    assert state.average("y > 2") == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_box_follows_any_units_and_offsets(seed):
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-9, 9, 2)
    centre = units * random.choice([0, 30, -1e4], 2)

    def drift(points):
        x, y = np.moveaxis((points - centre) / units, -1, 0)
        return units * np.stack([x - x**3 - y, x - y], axis=-1)

    bounds = Langevin(drift, noise=units**2).automatic_grid().bounds
    np.testing.assert_allclose((bounds.T - centre) / units, [[-2.77, -4.7], [2.77, 4.7]], rtol=0.1)


def test_escape_needs_no_steady_state():
    def outer(y):
        return quad(lambda z: np.exp((y**2 / 2 - y**4 / 4 - z**2 / 2 + z**4 / 4) / 0.05), 0, y)[0] / 0.05

    model, expected = Langevin("-x + x^3", diffusion=0.05), quad(outer, 0, 2)[0]
    assert model.mean_first_passage_time("abs(x) > 2").at(0) == pytest.approx(expected, rel=0.01)
    assert model.eigenvalues(1, absorbing="abs(x) > 2")[0].real == pytest.approx(-1 / expected, rel=0.02)


@pytest.mark.parametrize(
    ("drift", "diffusion", "target", "start", "expected"),
    [
        ("0", 1, "x < 5 or x > 6", 5.5, 0.125),
        ("2", 1, "x > 3", 0, 1.5),
        ("-x", "x", "x_min", 1, 1.173563),
        ("0.1*x", "0.02*x^2", "x > 2", 1, np.log(2) / 0.08),
        (["0", "0"], 1, "x^2 + y^2 > 1", [0, 0], 0.25),
        (["1", "-y"], 1, "x > 5", [0, 0], 5),
    ],
)
def test_passage_times_of_unconfined_particles(drift, diffusion, target, start, expected):
    time = Langevin(drift, diffusion=diffusion).mean_first_passage_time(target)
    assert time.at(start) == pytest.approx(expected, rel=0.01)


def test_a_target_that_paths_may_never_reach_warns():
    with pytest.warns(AccuracyWarning, match="without reaching the regions"):
        Langevin("-1", diffusion=1).mean_first_passage_time("x > 1")


def test_kramers_escape_over_a_cubic_barrier_needs_no_warning():
    model = Langevin(["y", "x^2 - x - y"], diffusion=[0, 0.002], odd="y")
    posed = boxed(model._problem(None), question=Question(regions={"targets": "x > 2"}))
    assert posed.cells.bounds[0, 1] > 2
    assert not posed.doubts


def test_the_committor_of_a_tilted_particle():
    committor = Langevin("1", diffusion=1).committor("x < 0", "x > 2")
    assert committor.at(1) == pytest.approx(np.expm1(-1) / np.expm1(-2), rel=1e-3)


@pytest.mark.parametrize(
    ("drift", "start", "time", "mean", "variance"),
    [
        ("-x", 12, 0.5, 12 * np.exp(-0.5), -np.expm1(-1)),
        ("-x", "exp(-(x - 9)^2)", 0.1, 9 * np.exp(-0.1), 1 - np.exp(-0.2) / 2),
        ("0", 0, 3, 0, 6),
        ("2", "exp(-x^2)", 5, 10, 10.5),
    ],
)
def test_an_evolution_is_held_from_its_start(drift, start, time, mean, variance):
    evolution = Langevin(drift, diffusion=1).evolve(start, [time])
    assert evolution.mean[0, 0] == pytest.approx(mean, abs=0.01)
    assert evolution.average(f"(x - {mean})^2")[0] == pytest.approx(variance, rel=0.02)


def test_geometric_growth_is_followed_over_decades():
    assert Langevin("0.1*x", sigma="0.5*x").evolve(1, [10]).mean[0, 0] == pytest.approx(np.e, rel=0.01)


@unjudged()
def test_predators_and_prey_stay_positive():
    # The mean of d ln y = (x − 0.52) dt + noise vanishes.
    model = Langevin(["x*(1 - 0.5*x - y)", "y*(x - 0.5)"], sigma=["0.2*x", "0.2*y"])
    assert model.steady_state().mean[0] == pytest.approx(0.52, rel=0.02)


def test_a_limit_cycle_with_little_noise():
    model = Langevin(["x - 3*y - x*(x^2 + y^2)", "y + 3*x - y*(x^2 + y^2)"], diffusion=0.005)
    assert model.steady_state().average("(x^2 + y^2 - 1)^2") == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(
    ("drift", "diffusion", "observable", "simulated"),
    [
        (["(x - x^3/3 - y)/0.01", "x + 1.05"], [0, 0.0018], "x^2", 2.307),
        (["10*(y - x)", "x*(28 - z) - y", "x*y - 8*z/3"], 1, "z", 23.86),
    ],
    ids=["FitzHugh-Nagumo", "Lorenz"],
)
def test_densities_thinner_than_a_cell_warn_but_have_the_right_averages(
    drift, diffusion, observable, simulated
):
    with pytest.warns(AccuracyWarning, match="the density is not resolved"):
        state = Langevin(drift, diffusion=diffusion).steady_state()
    assert state.average(observable) == pytest.approx(simulated, rel=0.01)


def test_a_degenerate_oscillator_with_inertia():
    state = Langevin(["y", "-x^3 - y"], diffusion=[0, 1]).steady_state()
    np.testing.assert_allclose(state.covariance.diagonal(), [2 * gamma(0.75) / gamma(0.25), 1], rtol=0.01)


def test_orbits_that_take_very_long_to_return_do_not_hide_a_well():
    """Predator and prey in their logarithms. The mean drift of y vanishes, which fixes ⟨exp(x)⟩."""
    model = Langevin(["0.98 - 0.5*exp(x) - exp(y)", "exp(x) - 0.52"], sigma=0.2)
    with unjudged(), pytest.warns(AccuracyWarning, match="may hold only a metastable"):
        assert model.steady_state(method="chain").average("exp(x)") == pytest.approx(0.52, rel=1e-3)


def test_a_density_singular_at_a_wall_drives_a_second_variable():
    state = Langevin(["0.6 - x", "x - y"], diffusion=["x", 1]).steady_state(method="chain")
    assert state.mean == pytest.approx([0.6, 0.6], rel=0.01)


def lienard(friction, centre=(0, 0), units=(1, 1)):
    """x'' + friction(x) x' + x = noise, in other units and round another centre."""

    def drift(points):
        x, y = np.moveaxis((points - centre) / units, -1, 0)
        return np.stack([y, -friction(x) * y - x], axis=-1) * units

    return Langevin(drift, diffusion=[0, 0.1 * units[1] ** 2], variables=["x", "y"])


@pytest.mark.parametrize(
    ("friction", "centre", "units"),
    [
        (lambda x: x**2 - 1, (0, 0), (1, 1)),
        (lambda x: x**2 - 1, (0, 0), (1e-6, 1e3)),
        (lambda x: x**2 - 1, (30, 0), (1, 1)),
        (lambda x: x**4 - 1, (0, 0), (1, 1)),
        (lambda x: 0.1 - x**2 + x**4 / 2, (0, 0), (1, 1)),
    ],
    ids=["van der Pol", "other units", "off centre", "quartic", "subcritical"],
)
def test_creeping_far_out_on_a_slow_manifold_is_no_well(friction, centre, units):
    """Each has a cycle whose amplitude is about 2, which the box must hold and not dwarf."""
    bounds = (lienard(friction, centre, units).automatic_grid().bounds.T - centre) / units
    reach = bounds * [[-1], [1]]
    assert np.all((reach > [2, 3]) & (reach < [6, 8]))


@pytest.mark.parametrize(
    ("diffusion", "variances", "time"), [(0.02, [2.114, 2.013], 1.936), ([0, 0.1], [2.099, 2.096], 2.031)]
)
def test_van_der_pol_agrees_with_a_simulation(diffusion, variances, time):
    """The values are from 1.2e7 of Heun's steps of 0.004."""
    model = Langevin(["y", "(1 - x^2)*y - x"], diffusion=diffusion)
    np.testing.assert_allclose(model.steady_state().covariance.diagonal(), variances, rtol=0.01)
    assert model.mean_first_passage_time("x > 1").at([-1, 0]) == pytest.approx(time, rel=0.01)


def test_a_marginal_well_at_the_end_of_a_slow_manifold_is_found():
    """P is proportional to exp(−1000 (y²/2 + (x − 40)⁴/4)), and falls by exp(−23) at 40 ± 0.55."""
    with pytest.warns(AccuracyWarning, match="may hold only a metastable"):
        grid = Langevin(["y", "-1000*y - (x - 40)^3"], diffusion=[0, 1]).automatic_grid()
    np.testing.assert_allclose(grid.bounds[0], [39.45, 40.55], atol=0.1)
