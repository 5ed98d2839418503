"""Singular walls, poles, and jumps of drift and noise, against closed forms and quadrature."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm

import nessfp as nf
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.formulas import Formula
from nessfp.support.doubts import unjudged

routes = pytest.mark.parametrize("method", ["fipy", "chain"])
POWERS = {"ito": 1.0, "stratonovich": 0.5, "isothermal": 0.0}


def line(low, high, cells, **options):
    return nf.Grid([(low, high)], cells, **options)


def orders(measure, exact, sizes):
    with unjudged():
        errors = np.array([measure(size) - exact for size in sizes])
    assert np.all(errors * errors[0] > 0)
    return -np.diff(np.log(np.abs(errors))) / np.diff(np.log(sizes))


@routes
@pytest.mark.parametrize(
    ("drift", "noise", "grid", "mean", "variance"),
    [
        ("1 - x", "10*x", line(0, 80, 300), 1, 5),
        (lambda x: 1 - x, lambda x: 10 * x[..., 0], line(0, 80, 300), 1, 5),
        ("0.025*(1 - x) - 0.075*x", "x*(1 - x)", line(0, 1, 1000), 0.25, 0.15625),
        ("x*(1 - x)", "1.5*x^2", line(0, 15, 200), 0.25, 0.1875),
        ("1 - x", "0.2*x^2", line(0, 12, 200), 1, 1 / 9),
        ("2/x - x", 2, line(0, 7, 100), 1.59576912, 3 - 8 / np.pi),
        ("-0.5/x - x", 2, line(0, 7, 100), 0.47798880, 0.5 - 0.47798880**2),
    ],
)
def test_densities_that_are_singular_at_a_wall(method, drift, noise, grid, mean, variance):
    state = nf.Langevin(drift, noise=noise, variables=["x"]).steady_state(grid, method)
    assert state.mean[0] == pytest.approx(mean, rel=2e-5)
    assert state.covariance[0, 0] == pytest.approx(variance, rel=1e-3)
    assert (state.density * grid.cell_volume).sum() == pytest.approx(1)


@pytest.mark.parametrize("convention", POWERS)
def test_each_cell_holds_the_mass_of_a_gamma_law(convention):
    grid = line(0, 60, 100)
    state = nf.Langevin("1 - x", sigma="sqrt(4*x)", convention=convention).steady_state(grid)
    law = stats.gamma(1.5 - POWERS[convention], scale=2)
    exact = np.diff(law.cdf(grid.edges[0]))
    assert (state.density * grid.cell_volume)[:40] == pytest.approx(exact[:40], rel=1e-4)
    places = np.array([1e-4, 0.1, 0.3, 0.59, 0.61, 0.85])
    assert state.density_at(places[:, None]) == pytest.approx(law.pdf(places), rel=1e-2)


def test_a_singular_wall_on_a_stretched_axis():
    state = nf.Langevin("1 - x", noise="10*x").steady_state(line(0, 100, 80, stretch=[(0, 1)]))
    assert state.mean[0] == pytest.approx(1, rel=2e-3)


@routes
def test_singular_walls_on_two_axes(method):
    model = nf.Langevin(["1 - x", "0.1*(1 - y) - 0.3*y"], noise=["4*x", "y*(1 - y)"])
    state = model.steady_state(nf.Grid([(0, 30), (0, 1)], (60, 20)), method)
    assert state.mean == pytest.approx([1, 0.25], rel=1e-4)
    assert state.marginal("y").mean[0] == pytest.approx(0.25, rel=1e-4)
    assert state.entropy_production < 1e-10


def test_a_rate_that_another_variable_sets_converges_at_a_singular_wall():
    model = nf.Langevin(["1 + sin(y)/2 - x", "1"], noise=["4*x", "1"])

    def moment(cells):
        grid = nf.Grid([(0, 36), (0, 2 * np.pi)], (3 * cells, cells), periodic=[False, True])
        return model.steady_state(grid, "chain").average("x*sin(y)")

    # The order is 1 + α, and α runs from 1/4 to 3/4.
    assert orders(moment, 0.375 / 3.25, [16, 24, 36]) == pytest.approx(1.5, abs=0.25)


@routes
def test_modes_and_evolution_at_singular_walls(method):
    model = nf.Langevin("0.025*(1 - x) - 0.075*x", noise="x*(1 - x)")
    assert model.eigenvalues(3, line(0, 1, 200), method=method)[1:] == pytest.approx([-0.1, -1.2], rel=1e-3)
    evolution = model.evolve([0.7], [1.0, 10.0], line(0, 1, 200), method=method)
    assert evolution.mean[:, 0] == pytest.approx(0.25 + 0.45 * np.exp([-0.1, -1]), rel=1e-3)


@routes
@pytest.mark.parametrize(
    ("drift", "diffusion", "target", "grid", "start", "time"),
    [
        ("-x", "x", "x_min", line(0, 30, 300), 1, 1.173563),
        ("-x", "x", "x == 0", line(0, 30, 300), 1, 1.173563),
        (0, "x*(1 - x)/2", "walls", line(0, 1, 100), 0.3, -2 * (0.3 * np.log(0.3) + 0.7 * np.log(0.7))),
        ("0.5/x", 1, "walls", line(0, 1, 100), 0.3, (0.3**0.5 - 0.09) / 3),
        ("2/x", 1, "walls", line(0, 1, 100), 0.3, 0.91 / 6),
        ("2/x", 1, "x_max", line(-0.777, 1, 100), 0.3, 0.91 / 6),
        (lambda x: 2 / x, 1, "x_max", line(-0.777, 1, 100), 0.3, 0.91 / 6),
        ("1 - x", "x", "x_min", line(0, 30, 100), 1, np.inf),
        ("-x", "x^2", "x_min", line(0, 30, 100), 1, np.inf),
    ],
)
def test_passage_to_and_past_singular_points(method, drift, diffusion, target, grid, start, time):
    model = nf.Langevin(drift, diffusion=diffusion, variables=["x"])
    assert model.mean_first_passage_time(target, grid, method=method).at([start]) == pytest.approx(time, 5e-4)


def test_kimuras_probability_of_fixation():
    committor = nf.Langevin("2*x*(1 - x)", noise="x*(1 - x)").committor("x_min", "x_max", line(0, 1, 100))
    assert committor.at([0.3]) == pytest.approx(np.expm1(-1.2) / np.expm1(-4), rel=3e-4)


@pytest.mark.parametrize(
    ("drift", "noise", "low"),
    [
        ("-x", "x", 0),
        ("x*(1 - x)", "2*x^2", 0),
        ("x*(1 - x)", "x", 0),
        ("-1/x - x", 2, 0),
        ("-2/x - x", 2, -4.1),
    ],
)
def test_a_density_that_cannot_be_normalised_is_refused(drift, noise, low):
    with pytest.raises(nf.ModelError, match="cannot be normalised"):
        nf.Langevin(drift, noise=noise).steady_state(line(low, 5, 100))


@pytest.mark.parametrize("grid", [line(-5, 5, 64), line(-5, 5, 65), line(-4.3, 5, 64)])
def test_a_pole_that_paths_cannot_cross_parts_the_grid(grid):
    model = nf.Langevin("2/x - x", diffusion=1)
    with pytest.raises(nf.ModelError, match="not unique"):
        model.steady_state(grid)
    evolution = model.evolve([1.0], 20.0, grid)
    assert evolution.average("x < 0") < 1e-12
    assert evolution.mean[0] == pytest.approx(1.5958, rel=1e-3)


@routes
@pytest.mark.parametrize("drift", ["where(x < 0.3, 1, -1)", lambda x: np.where(x < 0.3, 1.0, -1.0)])
def test_a_jump_in_the_drift(method, drift):
    state = nf.Langevin(drift, diffusion=1, variables=["x"]).steady_state(line(-5, 5, 64), method, rtol=1e-4)
    assert abs(state.mean[0] - 0.28972964) < min(3e-5, state.error.mean[0] + 1e-8)


@routes
@pytest.mark.parametrize("cells", [20, 21])
@pytest.mark.parametrize("sigma", ["where(x < 0, 1, 2)", lambda x: np.where(x[..., 0] < 0, 1.0, 2.0)])
@pytest.mark.parametrize(
    ("convention", "share"), [("ito", 0.8), ("stratonovich", 2 / 3), ("isothermal", 0.5)]
)
def test_a_jump_in_the_noise_follows_the_convention(method, cells, sigma, convention, share):
    model = nf.Langevin("0", sigma=sigma, convention=convention)
    state = model.steady_state(line(-1, 1, cells), method)
    assert state.average("x < 0") == pytest.approx(share, rel=1e-8)
    assert state.density_at([[-0.07], [-0.01], [0.01]]) == pytest.approx([share, share, 1 - share])


@pytest.mark.parametrize("seed", range(8))
def test_random_ratchets_converge_smoothly_to_their_quadrature(seed):
    """Drift and noise jump at the seam and at one more place each."""
    random = np.random.default_rng(seed)
    (tooth, edge), convention = random.uniform(0.1, 0.9, 2).tolist(), list(POWERS)[seed % 3]
    forces, noises = random.uniform([0.5, -1], [3, 1]).tolist(), random.uniform(0.3, 1.5, 2).tolist()
    drift = "where(x < {}, {}, {})".format(tooth, *forces)
    sigma = "sqrt(2*where(x < {}, {}, {}))".format(edge, *noises)
    if seed % 2:
        drift, sigma = (Formula(each, ["x"]).__call__ for each in (drift, sigma))
    model = nf.Langevin([drift], sigma=sigma, convention=convention, variables=["x"])
    # P D^power is continuous. It, the flux and the mass so far obey linear equations on each piece.
    transfer, affinity = np.eye(3), 0.0
    for low, high in pairwise(sorted([0, tooth, edge, 1])):
        force, noise = forces[high > tooth], noises[high > edge]
        weight = noise ** POWERS[convention]
        rates = np.array([[force / noise, -weight / noise, 0], [0, 0, 0], [1 / weight, 0, 0]])
        transfer, affinity = expm(rates * (high - low)) @ transfer, affinity + force / noise * (high - low)
    start = np.array([transfer[0, 1], 1 - transfer[0, 0], 0])
    flux = start[1] / (transfer @ start)[2]

    def solved(cells):
        return model.steady_state(line(0, 1, cells, periodic=True), "chain")

    assert orders(lambda cells: solved(cells).flux("x", 0), flux, [53, 107, 211]) == pytest.approx(
        2, abs=0.25
    )
    assert solved(211).entropy_production == pytest.approx(flux * affinity, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_random_kinks_and_jumps_match_quadrature(seed):
    kink, edge, slope, ratio = np.random.default_rng(seed).uniform([-1, -1, 0.5, 0.3], [1, 1, 2, 3]).tolist()
    model = nf.Langevin(f"-x - {slope}*abs(x - {kink})/4", diffusion=f"where(x < {edge}, 1, {ratio})")

    def integral(function, low, high):
        return quad(
            function,
            low,
            high,
            points=[at for at in (kink, edge) if min(low, high) < at < max(low, high)] or None,
        )[0]

    def noise(x):
        return 1 if x < edge else ratio

    def density(x):
        return np.exp(integral(lambda y: (-y - slope * abs(y - kink) / 4) / noise(y), 0, x)) / noise(x)

    exact = integral(lambda x: x * x * density(x), -2, 2) / integral(density, -2, 2)
    state = model.steady_state(line(-2, 2, 40), "chain", rtol=1e-5)
    assert state.average("x^2") == pytest.approx(exact, rel=1e-5)


@routes
@unjudged()
def test_a_curved_interface(method):
    inside, area = "(x - 0.1)^2 + y^2 < 0.4", 0.4 * np.pi
    model = nf.Langevin([0, 0], diffusion=f"where({inside}, 1, 4)")
    state = model.steady_state(nf.Grid([(-1, 1)] * 2, 29), method)
    assert state.average(inside) == pytest.approx(area / (1 + 0.75 * area), rel=1e-4)
    assert state.entropy_production < 1e-20


@unjudged()
def test_interfaces_on_a_mesh_and_in_three_dimensions():
    disc = nf.Langevin([0, 0], diffusion="where(x^2 + y^2 < 0.3, 1, 4)").steady_state(nf.Mesh.disc(1, 0.1))
    assert disc.density.max() == pytest.approx(1 / np.pi / 0.475, rel=0.01)
    model = nf.Langevin([0, 0, 0], diffusion="where(x^2 + y^2 + z^2 < 0.5, 1, 4)")
    ball = model.steady_state(nf.Grid([(-1, 1)] * 3, 10), "chain")
    assert ball.density.max() == pytest.approx(1 / (2 + np.pi * 0.5**1.5), rel=1e-3)


@routes
@unjudged()
def test_correlated_noise_keeps_a_rough_equilibrium_exact(method):
    model = nf.Langevin(["-sign(x - 0.1) - y/2", "-sign(x - 0.1)/2 - y"], diffusion=[[1, 0.5], [0.5, 1]])
    state = model.steady_state(nf.Grid([(-12, 12), (-6, 6)], (60, 30)), method)
    assert np.abs(state.current).max() < 1e-12
    assert state.average("x < 0.1") == pytest.approx(0.5, rel=2e-3)
    size = "where(x < 0.13, 1, 4)"
    model = nf.Langevin([0, 0], diffusion=[[size, f"{size}/2"], [f"{size}/2", size]])
    state = model.steady_state(nf.Grid([(-1, 1)] * 2, 20), method)
    assert state.average("x < 0.13") == pytest.approx(1.13 / (1.13 + 0.87 / 4), rel=1e-8)
    assert state.entropy_production < 1e-12


def test_correlated_noise_that_jumps_in_shape_is_doubted():
    cross = "where(x < 0.13, 0.5, 0)"
    with pytest.warns(nf.AccuracyWarning, match="jumps in shape"):
        nf.Langevin(["-x", "-y"], diffusion=[[1, cross], [cross, 1]]).steady_state(nf.Grid([(-4, 4)] * 2, 24))


@routes
@unjudged()
def test_a_shear_within_a_cell_carries_its_flux_and_dissipates(method):
    model, below = nf.Langevin(["-x", "where(x < 0.13, 1, -2)"], diffusion=1), stats.norm.cdf(0.13)
    for cells in (71, 100):
        state = model.steady_state(nf.Grid([(-6, 6), (0, 1)], (cells, 4), periodic=[False, True]), method)
        assert state.flux("y", 0) == pytest.approx(3 * below - 2, rel=1e-3)
        assert state.entropy_production == pytest.approx(4 - 3 * below, rel=1e-3)


def test_passage_through_a_curved_jump_of_the_noise():
    model = nf.Langevin([0, 0], diffusion="where(x^2 + y^2 < 0.3, 4, 1)", convention="isothermal")
    times = model.mean_first_passage_time("x^2 + y^2 > 0.95", nf.Grid([(-1, 1)] * 2, 40), method="chain")
    assert times.at([0, 0]) == pytest.approx(0.725 / 4, rel=3e-3)


@pytest.mark.parametrize(
    ("drift", "noise"),
    [
        ("x - x^3", 1),
        ("-tanh(x) - x/(1 + x^2)", "2 + sin(x)"),
        (lambda x: np.sin(3 * x) - x, lambda x: 2 + np.cos(x[..., 0])),
    ],
)
def test_smooth_models_have_no_rough_cells(drift, noise):
    dynamics = nf.Langevin(drift, noise=noise, variables=["x"]).dynamics
    for cells in (5, 16, 200):
        assert Coefficients(dynamics, line(-4, 4, 8 * cells)).roughness is None


@routes
@unjudged()
def test_rough_models_with_an_axis_that_has_no_noise(method):
    rotor = nf.Langevin(["y", "1 - y"], noise=[0, "4*y"])
    state = rotor.steady_state(nf.Grid([(0, 1), (0, 25)], (8, 40), periodic=[True, False]), method)
    assert (state.mean[1], state.flux("x", 0)) == pytest.approx((1, 1), rel=1e-4)
    rotor = nf.Langevin(["y", 0], diffusion=[0, "where(y < 0.013, 1, 4)"])
    state = rotor.steady_state(nf.Grid([(-1, 1)] * 2, (8, 20), periodic=[True, False]), method)
    assert state.average("y < 0.013") == pytest.approx(1.013 / (1.013 + 0.987 / 4), rel=1e-3)
    dry = nf.Langevin(["v", "0.3 - sign(v)"], diffusion=[0, 1], variables=["x", "v"])
    state = dry.steady_state(nf.Grid([(0, 1), (-10, 16.1)], (8, 128), periodic=[True, False]), method)
    assert state.mean[1] == pytest.approx(0.6 / 0.91, rel=2e-3)


@unjudged()
def test_two_levels_that_repel_never_cross():
    dyson = nf.Langevin(["2/(x - y) - x", "2/(y - x) - y"], diffusion=1)
    evolution = dyson.evolve([1, -1], 10, nf.Grid([(-5, 5), (-5.1, 5.2)], 24), method="chain")
    assert evolution.average("x < y") < 1e-12
    assert evolution.average("(x - y)^2") == pytest.approx(6, rel=0.03)


def test_saved_results_keep_what_lies_within_their_cells(tmp_path):
    model = nf.Langevin("1 - x", noise="x*where(x < 0.7, 4, 8)", grid=line(0, 60, 100))
    state, times = model.steady_state(), model.mean_first_passage_time("x > 3.1")
    nf.save(state, tmp_path / "state.npz")
    nf.save(times, tmp_path / "times.npz")
    loaded = nf.load(tmp_path / "state.npz")
    assert (loaded.mean, loaded.average("log(x)")) == (state.mean, state.average("log(x)"))
    with unjudged():
        assert nf.load(tmp_path / "times.npz").at([3.0]) == times.at([3.0])


def test_a_drift_carries_paths_through_a_zero_of_the_noise():
    state = nf.Langevin("1 - x", noise="0.2*x^2").steady_state(line(-2.03, 10, 400), "chain")
    assert state.mean[0] == pytest.approx(1, rel=1e-3)
    assert state.density[state.grid.axes[0] < 0].max() < 1e-30


@pytest.mark.parametrize("cells", [300, 170])
def test_a_singular_state_is_a_steady_start(cells):
    model = nf.Langevin("1 - x", noise="10*x")
    evolution = model.evolve(model.steady_state(line(0, 80, 300)), 0.01, line(0, 80, cells), method="chain")
    assert evolution.mean[0] == pytest.approx(1, rel=5e-3)


def test_a_finite_barrier_within_one_cell_is_still_crossed():
    ridge = nf.Langevin("where(abs(x) < 0.01, 1e6*sign(x), 0)", diffusion=1)
    assert ridge.discretize(line(-1, 1, 20)).steady_state().probabilities[:10].sum() == pytest.approx(0.5)


@unjudged()
def test_resampling_keeps_the_mass_at_a_singular_wall():
    state = nf.Langevin("1 - x", noise="10*x").steady_state(line(0, 80, 300))
    assert state.resampled(line(0, 80, 200)).density[0] * 0.4 == pytest.approx(
        stats.gamma.cdf(0.08, 0.2), rel=0.01
    )


def test_a_wall_that_traps_along_part_of_its_length_adds_no_entropy_production():
    """The same predator and prey, in their logarithms, have no singular wall."""
    direct = nf.Langevin(["x*(1 - 0.5*x - y)", "y*(x - 0.5)"], sigma=["0.2*x", "0.2*y"])
    logarithmic = nf.Langevin(["0.98 - 0.5*exp(x) - exp(y)", "exp(x) - 0.52"], sigma=0.2)
    with unjudged():
        found = direct.steady_state(nf.Grid([(0, 3), (0, 4)], 64), "chain")
        expected = logarithmic.steady_state(nf.Grid([(-4.5, 1.3), (-3, 1.6)], 128), "chain")
    assert found.entropy_production == pytest.approx(expected.entropy_production, rel=0.1)


@routes
def test_cross_terms_do_not_change_the_power_at_a_singular_wall(method):
    """The variance y of Heston's model has a gamma law of shape 4, whatever x does."""
    heston = nf.Langevin(["-x", "2*(1 - y)"], noise=[["y", "-0.5*y"], ["-0.5*y", "y"]])
    with unjudged():
        state = heston.steady_state(nf.Grid([(-6, 6), (0, 6)], 40), method)
        assert state.average("1/y") == pytest.approx(4 / 3, rel=0.02)
        # ⟨b̃ D⁻¹ b̃ + ∇·b̃⟩ needs no current.
        expected = state.average("8/3/y*((0.25 - x)^2 + (1.5 - 2*y)^2 + (0.25 - x)*(1.5 - 2*y))") - 3
    assert state.entropy_production == pytest.approx(expected, rel=0.15)
