"""Views of a state, and refusals of bad grids."""

import numpy as np
import pytest

from nessfp import Grid, Langevin, ModelError, OrnsteinUhlenbeck
from nessfp.continuum import Mesh


@pytest.fixture(scope="module")
def trap():
    """P* is the standard normal, and K* = (−y, x) P*."""
    return Langevin(["-x - y", "x - y"], diffusion=1).steady_state(Grid([(-6, 6)] * 2, (128, 120)), "chain")


def normal(points):
    return np.exp(-(points**2).sum(axis=-1) / 2) / (2 * np.pi) ** (points.shape[-1] / 2)


def test_fields_of_a_rotating_trap(trap):
    points = trap.grid.points
    squares = (points**2).sum(axis=-1)
    core = squares < 4
    np.testing.assert_allclose(trap.landscape[core], squares[core] / 2 + np.log(2 * np.pi), atol=5e-3)
    np.testing.assert_allclose(trap.velocity[core], (points[..., ::-1] * (-1, 1))[core], atol=0.01)
    np.testing.assert_allclose(trap.entropy_production_density, squares * normal(points), atol=1e-3)
    np.testing.assert_allclose(trap.stream_function, normal(points), atol=1e-3)
    assert trap.average(squares) == trap.average(lambda x: (x**2).sum(axis=-1)) == pytest.approx(2, rel=5e-3)


def test_flux_through_planes(trap):
    assert abs(trap.flux("x", 0.33)) < 1e-14
    exact = normal(np.array([0.33, 0.71]))
    assert trap.flux("x", 0.33, where="y > 0.71") == pytest.approx(-exact, rel=5e-3)
    assert trap.flux(1, 0.71, where="x > 0.33") == pytest.approx(exact, rel=5e-3)


def test_marginals_keep_their_currents():
    linear = OrnsteinUhlenbeck([[1, 0, -0.5], [0, 2, 0], [0.5, 0, 1]], diffusion=1)
    state = Langevin.from_linear(linear).steady_state(
        Grid([(-5, 5), (-3, 3), (-5, 5)], (30, 10, 32)), "chain"
    )
    plane = state.marginal("z", "x")
    points = plane.grid.points
    assert plane.variables == ("z", "x")
    np.testing.assert_allclose(plane.density, normal(points), atol=2e-3)
    np.testing.assert_allclose(
        plane.current, points[..., ::-1] * (-0.5, 0.5) * normal(points)[..., None], atol=2e-3
    )
    np.testing.assert_allclose(plane.stream_function, normal(points) / 2, atol=4e-3)
    assert plane.marginal("x").diagnostics.current_share < 1e-12 < plane.diagnostics.current_share
    assert plane.marginal("x").average("x^2") == pytest.approx(state.average("x^2"), rel=1e-12)


def test_interpolation_is_of_second_order_at_seams_and_walls():
    model = Langevin.from_steady_state("cos(x) + y^2", "y*(1 - y)", diffusion=1)
    x, y = np.meshgrid(np.linspace(-7, 7, 141), np.linspace(0, 1, 21))
    points, weights = np.stack([x, y], axis=-1), np.exp(np.cos(x) + y**2)
    density = weights / (2 * np.pi * np.i0(1) * 1.4626517459071815)
    along = (1 - 2 * y + 2 * y**2 * (1 - y)) * density
    errors = []
    for cells in (32, 64):
        state = model.steady_state(Grid([(1, 1 + 2 * np.pi), (0, 1)], cells, (True, False)), "chain")
        misfits = state.density_at(points) - density, state.current_at(points)[..., 0] - along
        errors.append([np.abs(misfit).max() for misfit in misfits])
    assert np.log2(np.divide(*errors)).min() > 1.75
    assert state.density_at([0, 1.01]) == 0


def test_formula_masks_are_read_anew_and_arrays_keep_their_staircase():
    grid = Grid([(-1, 1)] * 2, 4, mask="a^2 + b^2 < 1", variables=["a", "b"])
    assert grid.with_shape(400).mask.mean() == pytest.approx(np.pi / 4, abs=1e-3)
    assert Grid(grid.bounds, 4, mask=grid.mask).scaled(100).mask.mean() == 0.75


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Grid([(1, 0)], 4), "low must be below"),
        (lambda: Grid([(0, np.nan)], 4), "finite"),
        (lambda: Grid([0, 1, 2], 4), "one pair"),
        (lambda: Grid([(0, 1)], (4, 4)), "one count per axis"),
        (lambda: Grid([(0, 1)], 2.5), "whole number"),
        (lambda: Grid([(0, 1)], 2, periodic=True), "at least 3"),
        (lambda: Grid([(0, 1)], 4, periodic="no"), "True, False"),
        (lambda: Grid([(0, 1)], 4, mask="x > 2"), "fewer than two"),
        (lambda: Grid([(0, 1)], 4, mask=[True]), "one flag per cell"),
        (lambda: Grid([(0, 1)] * 3, 10**5), "memory"),
        (lambda: Mesh.disc(1, 1e-6), "memory"),
        (lambda: Mesh.annulus(2, 1, 0.1), "below outer_radius"),
        (lambda: Langevin("-x", noise=1).steady_state([(0, 1)]), "must be a Grid"),
        (lambda: Langevin("-x", noise=1).steady_state(Grid([(0, 1)] * 2, 4)), "dimensions disagree"),
        (lambda: Langevin("-x", noise=1).steady_state(method="fippy"), "did you mean 'fipy'"),
        (lambda: Langevin("-x", noise=1).steady_state(rtol=0), "positive"),
        (lambda: Langevin("-x", noise=1, odd="v"), "unknown odd variable"),
        (lambda: Langevin(lambda x: -x, noise=1).steady_state(), "variables="),
        (lambda: Langevin("log(x)", noise=1).steady_state(Grid([(-1, 1)], 8)), "finite"),
        (lambda: Langevin("0", noise=0).steady_state(Grid([(-1, 1)], 8)), "not unique"),
        (lambda: Langevin.from_linear(OrnsteinUhlenbeck(np.ones((2, 1, 1)), noise=1)), "stack"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(ModelError, match=cause):
        build()


@pytest.mark.parametrize("method", ["fipy", "chain"])
def test_a_solve_too_large_is_refused_before_it_starts(method, monkeypatch):
    grid = Grid([(0, 1)] * 2, 3000)
    monkeypatch.setenv("NESSFP_MEMORY_GIB", "1")
    with pytest.raises(ModelError, match="memory"):
        Langevin(["-x", "-y"], noise=1).steady_state(grid, method)
    assert "points" not in vars(grid)
