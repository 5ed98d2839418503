"""Observables and regions that jump, are singular, or are thinner than a cell."""

import numpy as np
import pytest
from scipy import special, stats

import nessfp as nf
from nessfp.support.doubts import unjudged

TRAP = nf.Langevin("-x", diffusion=1)
FREE = nf.Langevin("0", diffusion=1)


@pytest.mark.parametrize(
    ("observable", "exact"),
    [
        ("x > 2.05", stats.norm.sf(2.05)),
        (lambda x: x[..., 0] > 2.05, stats.norm.sf(2.05)),
        ("abs(x - 0.1)", stats.foldnorm(0.1).mean()),
        (lambda x: np.abs(x[..., 0] - 0.1), stats.foldnorm(0.1).mean()),
        ("(x - 0.3)^2 < 1e-6", stats.norm.cdf(0.301) - stats.norm.cdf(0.299)),
        ("floor(x)", -0.5),
    ],
)
def test_jumps_and_kinks_are_located_within_the_cell(observable, exact):
    grid = nf.Grid([(-8, 8)], 64)
    assert TRAP.steady_state(grid).average(observable) == pytest.approx(exact, rel=2e-4)
    state = TRAP.steady_state(grid, rtol=1e-4)
    assert abs(state.average(observable) - exact) < min(
        1e-4 * abs(exact), state.average_error(observable) + 1e-9
    )


@unjudged()
@pytest.mark.parametrize("disc", ["x^2 + y^2 < 1", lambda x: (x**2).sum(axis=-1) < 1])
def test_a_disc_converges_at_fourth_order(disc):
    model, sizes = nf.Langevin(["-x", "-y"], diffusion=1), np.array([32, 45, 64])
    errors = [
        model.steady_state(nf.Grid([(-6, 6)] * 2, size), "chain").average(disc) + np.expm1(-0.5)
        for size in sizes
    ]
    assert -np.diff(np.log(errors)) / np.diff(np.log(sizes)) == pytest.approx(4, abs=0.3)


def test_a_region_and_its_complement_hold_everything():
    state = TRAP.steady_state(nf.Grid([(-2, 3)], 40))
    assert state.average("x < 0.77") + state.average("x >= 0.77") == pytest.approx(1, abs=1e-12)


def test_smooth_observables_keep_the_midpoint_rule():
    grid = nf.Grid([(-6, 6)], 50)
    state = TRAP.steady_state(grid)
    midpoint = np.cos(grid.axes[0]) @ state.density * grid.cell_volume
    for observable in ("cos(x)", "cos(x) + 0*abs(x - 9)", lambda x: np.cos(x[..., 0])):
        assert state.average(observable) == pytest.approx(midpoint, rel=1e-14)


@pytest.mark.parametrize("seed", range(6))
def test_singular_observables_of_random_gamma_laws(seed):
    random = np.random.default_rng(seed)
    shape, edge = np.exp(random.uniform(-2, 1.2)), random.uniform(0, 0.5)
    state = nf.Langevin(f"{shape} - x", diffusion="x").steady_state(nf.Grid([(0, 25)], 200))
    assert state.average("log(x)") == pytest.approx(special.digamma(shape), rel=1e-3, abs=1e-3)
    assert state.average(lambda x: np.sqrt(x[..., 0])) == pytest.approx(special.poch(shape, 0.5), rel=1e-3)
    assert state.average(f"x < {edge}") == pytest.approx(special.gammainc(shape, edge), abs=1e-3)
    assert state.average(f"x^(-{shape / 2})") == pytest.approx(special.poch(shape, -shape / 2), rel=2e-3)


def test_singular_observables_of_a_smooth_density():
    state = nf.Langevin("-1", diffusion=1).steady_state(nf.Grid([(0, 25)], 100))
    assert state.average("log(x)") == pytest.approx(-np.euler_gamma, rel=1e-4)
    with unjudged():
        assert state.average("1/x") == np.inf
        assert state.average("-1/x^2") == -np.inf


def test_an_evolution_averages_a_jump():
    evolution = TRAP.evolve([1.0], [0.5, 2.0], nf.Grid([(-6, 6)], 150))
    decay = np.exp(-evolution.times)
    assert evolution.average("x > 0.33") == pytest.approx(
        stats.norm(decay, np.sqrt(1 - decay**2)).sf(0.33), rel=2e-3
    )


@unjudged()
def test_the_region_of_a_flux_converges_smoothly():
    model, sizes = nf.Langevin(["-x - y", "x - y"], diffusion=1), np.array([32, 46, 64])
    fluxes = np.array(
        [model.steady_state(nf.Grid([(-6, 6)] * 2, size)).flux("y", 0, "x > 0.4") for size in sizes]
    )
    scaled = (fluxes - np.exp(-0.08) / 2 / np.pi) * sizes**2
    assert scaled == pytest.approx(scaled.mean(), rel=0.03)


@pytest.mark.parametrize("method", ["fipy", "chain"])
@pytest.mark.parametrize(
    ("target", "edge"),
    [
        ("abs(x - 0.3) < 0.001 or x > 0.9", 0.299),
        ("(x - 0.3)^2 < 1e-12 or x > 0.9", 0.299999),
        ("x == 0.3 or x > 0.9", 0.3),
        (["x == 0.305", "x_max"], 0.305),
        (lambda x: (np.abs(x[..., 0] - 0.3) < 0.001) | (x[..., 0] > 0.9), 0.299),
    ],
)
def test_an_absorbing_region_thinner_than_a_cell(method, target, edge):
    times = FREE.mean_first_passage_time(target, nf.Grid([(0, 1)], 100), method=method)
    assert times.at([0.1]) == pytest.approx((edge**2 - 0.01) / 2, rel=5e-4)
    assert times.at([edge - 0.002]) == pytest.approx(0.002 * (edge - 0.001), rel=0.02)


def test_a_committor_is_right_up_to_its_edges():
    committor = FREE.committor("x < 0.213", "abs(x - 0.7) < 0.002", nf.Grid([(0, 1)], 20))
    places = np.array([0.2, 0.214, 0.22, 0.5, 0.69, 0.697, 0.7, 0.71])
    assert committor.at(places[:, None]) == pytest.approx(np.clip((places - 0.213) / 0.485, 0, 1), abs=1e-9)


@unjudged()
@pytest.mark.parametrize("domain", [nf.Grid([(-1, 1)] * 2, 60), nf.Mesh.disc(1, 0.05)])
def test_a_circle_of_no_thickness_absorbs(domain):
    times = nf.Langevin([0, 0], diffusion=1).mean_first_passage_time("x^2 + y^2 == 0.5", domain)
    assert times.at([0.1, 0.0]) == pytest.approx(0.49 / 4, rel=0.01)
    if isinstance(domain, nf.Grid):
        angles = np.linspace(0, 6, 50)
        assert times.at(0.7 * np.c_[np.cos(angles), np.sin(angles)]) == pytest.approx(0.01 / 4, abs=4e-4)


def test_a_speck_that_no_link_meets_is_doubted():
    target = "(x - 0.3)^2 + (y - 0.2)^2 < 1e-6 or x > 0.9"
    with pytest.warns(nf.AccuracyWarning, match="smaller than a cell"):
        nf.Langevin([0, 0], diffusion=1).mean_first_passage_time(target, nf.Grid([(0, 1)] * 2, 20))
