"""Stretched axes, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import nessfp as nf
from nessfp.support.doubts import unjudged

ROUTES = pytest.mark.parametrize("method", ["fipy", "chain"])
INVERSE_GAMMA = nf.Langevin("1 - x", noise="2*x^2")
HALF_LINE = nf.Grid([(0, 1e12)], 256, stretch=(0, 0.01))
LINE = nf.Grid([(-1e12, 1e12)], 400, stretch=(0, 1))
# P = 3/π (1 + r²)⁻⁴, which is also the stream function.
SWIRL = nf.Langevin.from_steady_state("-4*log(1 + x^2 + y^2)", 1, diffusion=1)


def plane(cells, reach=300):
    return nf.Grid([(-reach, reach)] * 2, cells, stretch=[(0, 0.5), (0.1, 0.6)])


def swirl_fields(points):
    base = 1 + (points**2).sum(axis=-1)
    density = 3 / np.pi / base**4
    return density, (-8 * density / base)[..., None] * points[..., ::-1] * (1, -1)


def order(coarse_error, fine_error):
    return np.log2(np.abs(np.divide(coarse_error, fine_error)))


@pytest.fixture(scope="module")
def swirl():
    return SWIRL.steady_state(plane(128), "chain")


def test_cells_are_equal_in_the_stretched_coordinate():
    grid = nf.Grid([(0, 1), (-3, 1e6)], (3, 40), (True, False), stretch=[None, (2, 0.5)])
    edges = np.linspace(math.asinh(-10), math.asinh(2e6 - 4), 41)
    centres = (edges[1:] + edges[:-1]) / 2
    assert grid.edges[1] == pytest.approx(2 + 0.5 * np.sinh(edges))
    assert grid.points[1, :, 1] == pytest.approx(2 + 0.5 * np.sinh(centres))
    assert grid.cell_volume[2] == pytest.approx(0.5 * np.cosh(centres) * np.diff(edges) / 3)
    assert grid.scaled(2).edges[1][::2] == pytest.approx(grid.edges[1])
    assert repr(grid).endswith("(3, 40), periodic=(True, False), stretch=[None, (2, 0.5)])")
    assert nf.Grid([(0, 1)], 4, stretch=[None]).cell_volume == 0.25
    with pytest.raises(nf.ModelError, match="edges"):
        grid.spacing  # noqa: B018


@pytest.mark.parametrize(
    ("stretch", "words"),
    [
        (1.0, "a pair"),
        ("x", "a pair"),
        ([(0, 1)], "a pair"),
        ([(0, 1, 2), None], "a pair"),
        ([(0, 0), None], "scale"),
        ([(math.nan, 1), None], "stretch"),
        ([None, (0, 1)], "periodic"),
        ([(1, 1e-18), None], "too narrow"),
        ([(0, 1e-200), None], "floating point"),
        ([(0, 1e-320), None], "scale"),
    ],
)
def test_bad_stretches_are_refused(stretch, words):
    with pytest.raises(nf.ModelError, match=words):
        nf.Grid([(0, 1), (0, 1)], 16, (False, True), stretch=stretch)


@ROUTES
@pytest.mark.parametrize(
    ("model", "grid", "law", "observable", "average"),
    [
        (INVERSE_GAMMA, HALF_LINE, stats.invgamma(2), "x", 1),
        (nf.Langevin("-6*x/(1 + x^2)", diffusion=1), LINE, stats.t(5, scale=5**-0.5), "x^4", 1),
        (nf.Langevin("-2*x/(1 + x^2)", diffusion=1), LINE, stats.cauchy(), "1/(1 + x^2)", 0.5),
        (nf.Langevin("-2*x", diffusion="1 + x^2"), LINE, stats.t(3, scale=3**-0.5), "x^2", 1),
        (
            nf.Langevin("-x*log(x)", sigma="2*x", convention="stratonovich"),
            nf.Grid([(0, 1e9)], 400, stretch=(0, 1e-7)),
            stats.lognorm(2**0.5),
            "x^2",
            math.exp(4),
        ),
        (
            nf.Langevin("0.3 - x", diffusion="x"),
            nf.Grid([(0, 50)], 800, stretch=(0, 1e-35)),
            stats.gamma(0.3),
            "x",
            0.3,
        ),
    ],
)
def test_known_laws(model, grid, law, observable, average, method):
    state = model.steady_state(grid, method)
    assert state.average(observable) == pytest.approx(average, rel=1e-8)
    centres = grid.axes[0]
    is_far_from_walls = np.abs(centres) > 0.02
    assert state.entropy_production < 1e-20 and np.abs(state.current).max() < 1e-12
    assert np.log(state.density[is_far_from_walls]) == pytest.approx(
        law.logpdf(centres[is_far_from_walls]), abs=1e-6
    )
    assert state.density_at([[0.7], [3.0]]) == pytest.approx(law.pdf([0.7, 3.0]), rel=0.02)


@pytest.mark.parametrize("convention", ["ito", "stratonovich", "isothermal"])
@pytest.mark.parametrize("is_text", [True, False])
def test_conventions_with_cross_terms_match_an_even_grid(convention, is_text):
    def sigma(points):
        x, y = np.moveaxis(points, -1, 0)
        return np.stack([np.stack([1 + x**2 / 4, 0.4 + 0 * x], -1), np.stack([y / 4, 1 + 0 * x], -1)], -2)

    model = nf.Langevin(
        ["-x - y", "x - y + 0.3"] if is_text else lambda points: points @ [[-1, 1], [-1, -1]] + (0, 0.3),
        sigma=[["1 + x^2/4", 0.4], ["y/4", 1]] if is_text else sigma,
        convention=convention,
    )
    box = [(-2, 2)] * 2
    even, stretched = (
        model.steady_state(nf.Grid(box, 64, stretch=stretch), "fipy")
        for stretch in (None, [(0.5, 1), (-0.3, 2)])
    )
    assert stretched.mean == pytest.approx(even.mean, abs=1e-3)
    assert stretched.covariance == pytest.approx(even.covariance, abs=2e-3)
    assert stretched.entropy_production == pytest.approx(even.entropy_production, rel=5e-3)


@ROUTES
@pytest.mark.filterwarnings("ignore::nessfp.AccuracyWarning")
def test_a_rotating_heavy_tail_converges_at_second_order(method):
    def errors(state):
        grid = state.grid
        density, current = swirl_fields(grid.points)
        fields = (
            state.density - density,
            np.abs(state.current - current).sum(-1),
            state.stream_function - density,
        )
        return [
            *(np.abs(field).max() for field in fields),
            state.entropy_production - 9.6,
            (state.entropy_production_density * grid.cell_volume).sum() - 9.6,
            state.squared_current_norm - 8 / np.pi,
            state.covariance[0, 0] - 0.25,
        ]

    coarse, fine = (errors(SWIRL.steady_state(plane(cells), method)) for cells in (64, 128))
    assert order(coarse, fine) == pytest.approx(2, abs=0.25)
    assert np.abs(fine).max() < 0.04


def test_views_of_a_stretched_state(swirl):
    places = np.array([[0.3, -0.2], [2, 1], [-4, 1.5]])
    density, current = swirl_fields(places)
    assert swirl.density_at(places) == pytest.approx(density, rel=0.05)
    assert swirl.current_at(places) == pytest.approx(current, rel=0.03, abs=2e-4)
    assert swirl.flux("x", 0.5, "y > 0") == pytest.approx(-3 / np.pi / 1.25**4, rel=0.01)
    assert swirl.flux("y", 0, "x > 1") == pytest.approx(3 / np.pi / 16, rel=0.02)
    marginal = swirl.marginal("y")
    assert marginal.density_at([[0], [2]]) == pytest.approx(stats.t(6, scale=6**-0.5).pdf([0, 2]), rel=0.02)
    assert swirl.marginal("y", "x").density == pytest.approx(swirl.density.T)
    for grid in (nf.Grid([(-6, 6)] * 2, 150), nf.Grid([(-50, 50)] * 2, 150, stretch=(0, 1))):
        other = swirl.resampled(grid)
        assert other.covariance == pytest.approx(np.eye(2) / 4, abs=4e-3)
        assert other.flux("x", 0, "y > 0") == pytest.approx(-3 / np.pi, rel=0.02)


def test_extrapolation_covers_the_truth():
    state = SWIRL.steady_state(plane(48), "chain", rtol=1e-3)
    assert abs(state.entropy_production - 9.6) <= state.error.entropy_production < 0.01


@ROUTES
@pytest.mark.filterwarnings("ignore::nessfp.AccuracyWarning")
def test_three_dimensions_converge_at_second_order(method):
    turning = [[0, 1, 0], [-1, 0, 0], [0, 0, 0]]
    model = nf.Langevin.from_steady_state("-4*log(1 + x^2 + y^2) - z^2/2", turning, diffusion=1)
    states = [
        model.steady_state(
            nf.Grid([(-30, 30)] * 2 + [(-6, 6)], (cells, cells, 10), stretch=[(0, 0.5)] * 2 + [None]), method
        )
        for cells in (20, 40)
    ]
    assert order(*(state.entropy_production - 9.6 for state in states)) == pytest.approx(2, abs=0.2)
    assert states[1].marginal("z", "x").covariance.diagonal() == pytest.approx([1, 0.25], rel=0.03)


def test_correlated_noise():
    model = nf.Langevin.from_steady_state("-4*log(1 + x^2 + y^2)", 1, diffusion=[[1, 0.5], [0.5, 1]])
    state = model.steady_state(plane(128))
    assert state.method == "fipy"
    assert (state.covariance[0, 0], state.entropy_production) == pytest.approx((0.25, 12.8), rel=0.01)
    with pytest.warns(nf.AccuracyWarning, match="correlation"):
        state = model.steady_state(plane(128, reach=1e7))
    with unjudged():
        assert (state.covariance[0, 0], state.entropy_production) == pytest.approx((0.25, 12.8), rel=0.04)


def test_odd_variables():
    model = nf.Langevin(["v", "-sin(x) + 0.5 - v"], diffusion=[0, 1], variables=["x", "v"], odd="v")
    box = [(0, 2 * np.pi), (-7, 7)]
    state = model.steady_state(nf.Grid(box, 64, (True, False), stretch=[None, (0, 2)]))
    assert state.entropy_production == pytest.approx(0.5 * state.mean[1], rel=0.01)  # the power put in
    with pytest.raises(nf.ModelError, match="v is odd"):
        model.steady_state(nf.Grid(box, 64, (True, False), stretch=[None, (0.5, 2)]))


def test_a_mask_and_the_chain_of_cells():
    grid = nf.Grid([(-100, 100)] * 2, 48, stretch=(0, 0.5), mask="y > 0")
    model = nf.Langevin.from_steady_state("-4*log(1 + x^2 + y^2)", diffusion=1)
    masses = (swirl_fields(grid.points)[0] * grid.cell_volume)[grid.mask]
    assert model.discretize(grid).steady_state().probabilities == pytest.approx(
        masses / masses.sum(), rel=1e-6
    )
    assert model.steady_state(grid).covariance[0, 0] == pytest.approx(0.25, rel=1e-4)


def test_singular_walls_that_hold_mass():
    model = nf.Langevin("0.2*(1 - x) - 0.4*x", diffusion="x*(1 - x)")  # a beta law, with poles at both ends
    assert model.steady_state(nf.Grid([(0, 1)], 300, stretch=(0, 1e-6))).mean == pytest.approx(
        1 / 3, rel=1e-3
    )


def test_an_observable_with_a_pole_on_a_graded_wall():
    state = nf.Langevin("1.2 - x", diffusion="x").steady_state(nf.Grid([(0, 50)], 300, stretch=(0, 1e-7)))
    assert state.average("1/x") == pytest.approx(5, rel=5e-3)


def test_faults_are_placed_in_the_users_coordinates():
    with pytest.raises(nf.ModelError, match=r"x = 1\d\d\d\b"):
        nf.Langevin("sqrt(1000 - x)", diffusion=1).steady_state(HALF_LINE)


@ROUTES
@pytest.mark.filterwarnings("ignore::nessfp.AccuracyWarning")
def test_passage_converges_at_second_order(method):
    def errors(cells):
        grid = nf.Grid([(1, 1e9)], cells, stretch=(0, 1))
        # Bessel's process with the drift -3/x: T = (x² - 1)/4, and the committor grows as x⁴.
        model = nf.Langevin("-3/x", diffusion=1)
        times = model.mean_first_passage_time("x_min", grid, method=method)
        chances = model.committor("x_min", "x > 20", grid, method=method)
        places = grid.axes[0]
        is_near = (places > 2) & (places < 19)
        return [
            np.abs(times.values / ((places**2 - 1) / 4) - 1)[is_near].max(),
            np.abs(chances.values - (places**4 - 1) / (20**4 - 1))[is_near].max(),
        ]

    coarse, fine = errors(200), errors(400)
    assert order(coarse[0], fine[0]) == pytest.approx(2, abs=0.3)
    assert fine[0] < 5e-3 and fine[1] < 5e-4


def test_escape_from_a_disc_in_a_stretched_plane():
    grid = nf.Grid([(-100, 100)] * 2, 128, stretch=(0, 1))
    times = nf.Langevin([0, 0], diffusion=1).mean_first_passage_time("x^2 + y^2 > 100", grid)
    assert times.at([[0, 0], [3, 4]]) == pytest.approx([25, 18.75], rel=0.01)


@ROUTES
def test_evolution_and_modes(method):
    # A geometric Brownian motion stays log-normal.
    grid = nf.Grid([(0, 1e8)], 600, stretch=(0, 1e-6))
    evolution = nf.Langevin("0.5*x", sigma="x").evolve(2.0, [1, 2], grid, method=method)
    assert evolution.mean[:, 0] == pytest.approx(2 * np.exp([0.5, 1]), rel=3e-3)
    places, law = grid.axes[0], stats.lognorm(1, scale=2)
    assert evolution.density[0] == pytest.approx(law.pdf(places), abs=1e-3)
    assert evolution.current[0, :, 0] == pytest.approx(
        law.pdf(places) * places * np.log(places / 2) / 2, abs=1e-3
    )
    # Polynomials of degree n decay at n (6 - n), and the first mode is P*.
    grid = nf.Grid([(-1e6, 1e6)], 600, stretch=(0, 1))
    modes = nf.Langevin("-5*x", diffusion="1 + x^2").modes(3, grid, method=method)
    assert modes.eigenvalues == pytest.approx([0, -5, -8], abs=0.02)
    density = (1 + grid.axes[0] ** 2) ** -3.5 / special.beta(0.5, 3)
    assert modes.modes[0].real == pytest.approx(density, abs=1e-6)


def test_a_prescribed_current_is_normalised_on_the_stretched_grid():
    grid = nf.Grid([(0, 1), (-1e9, 1e9)], (8, 300), (True, False), stretch=[None, (0, 1)])
    model = nf.Langevin.from_steady_state(
        "-log(1 + y^2)", current=["1/(1 + y^2)^2", 0], diffusion=1, grid=grid
    )
    total = integrate.quad(lambda y: (1 + y**2) ** -2, -np.inf, np.inf)[0]
    assert model.steady_state().flux("x", 0.5) == pytest.approx(total, rel=1e-3)


def test_paths_start_from_and_are_counted_on_stretched_cells():
    bins = nf.Grid([(0, 1e3)], 12, stretch=(0, 0.3))
    start = INVERSE_GAMMA.steady_state(HALF_LINE)
    run = nf.simulate(
        INVERSE_GAMMA, 2.0, 0.005, paths=4000, start=start, grid=HALF_LINE, histogram=bins, seed=1
    )
    masses = run.statistics.density.value * bins.cell_volume
    assert masses == pytest.approx(np.diff(stats.invgamma(2).cdf(bins.edges[0])), abs=0.01)


def test_paths_reflect_at_the_edge_of_a_stretched_mask():
    grid = nf.Grid([(0, 1e3)], 20, stretch=(0, 0.1), mask="x < 1")
    wall = grid.edges[0][grid.mask.sum()]
    run = nf.simulate(nf.Langevin("0", diffusion=1), 20.0, 0.01, paths=200, grid=grid, histogram=grid, seed=1)
    assert run.statistics.mean.value == pytest.approx([wall / 2], rel=0.03)


@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (INVERSE_GAMMA, HALF_LINE),
        (SWIRL, plane(96, reach=100)),
        (nf.Langevin(["-x - y", "x - y"], diffusion=1), plane(96, 20)),
    ],
)
def test_the_cross_check_agrees(model, grid):
    check = nf.crosscheck(model, grid, simulate=grid.dimension == 1, seed=1)
    assert check.verdict == "pass"
    assert grid.dimension > 1 or check["simulation"].state.grid.stretch == grid.stretch


def test_files_keep_the_stretch(tmp_path):
    grid = nf.Grid([(-6, 6), (0, 1e12)], (32, 200), stretch=[None, (0, 0.05)])
    model = nf.Langevin(["-x", "1 - y"], noise=[2, "2*y^2"], grid=grid)
    state = model.steady_state()
    for name, value in (("model.toml", model), ("model.npz", model), ("state.npz", state)):
        nf.save(value, tmp_path / name)
        loaded = nf.load(tmp_path / name)
        assert np.array_equal(loaded.grid.points, grid.points)
    nf.save(state, tmp_path / "state.csv")
    table = np.genfromtxt(tmp_path / "state.csv", delimiter=",", names=True)
    assert (table["y"] * table["density"] * table["cell_volume"]).sum() == pytest.approx(1)


@pytest.mark.parametrize("entry", ['{Y = [0, "a/2"]}', '[[], [0, "a/2"]]'])
def test_a_model_file_poses_a_stretch(tmp_path, entry):
    path = tmp_path / "model.toml"
    head = 'variables = ["x", "Y"]\ndrift = ["-x", "-Y"]\nnoise = 1\n[parameters]\na = 3\n[grid]\n'
    path.write_text(f"{head}bounds = [[-1, 1], [0, 1e9]]\nstretch = {entry}\n", encoding="utf-8")
    assert nf.load(path).grid.stretch == (None, (0, 1.5))
    for bad in ("{z = [0, 1]}", "3", "[[0, 1]]", "{Y = 1}", "[[[0], 1], []]", "{Y = {a = 1}}"):
        path.write_text(f"{head}bounds = [[-1, 1], [0, 1e9]]\nstretch = {bad}\n", encoding="utf-8")
        with pytest.raises(nf.ModelError, match=r"stretch|unknown variable"):
            nf.load(path)


def test_figures_show_the_bulk(swirl):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    low, high = nf.plot.steady_state(INVERSE_GAMMA.steady_state(HALF_LINE)).get_xlim()
    assert low == 0 and 2 < high < 6
    for name in ("steady_state", "landscape", "velocity", "entropy_production_density", "stream_function"):
        ax = getattr(nf.plot, name)(swirl)
        assert np.abs([*ax.get_xlim(), *ax.get_ylim()]) == pytest.approx(2, abs=0.7)
    curve = nf.plot.steady_state(swirl, variables="x").lines[0]
    assert np.array(curve.get_ydata()) == pytest.approx(
        stats.t(6, scale=6**-0.5).pdf(curve.get_xdata()), rel=0.02
    )
    pyplot.close("all")
