"""A result is near the truth, or it comes with a warning."""

import warnings

import numpy as np
import pytest
from scipy.special import expit

from nessfp import AccuracyWarning, ConvergenceError, Grid, Langevin, OrnsteinUhlenbeck
from nessfp.solvers import signed


def kramers(barrier, tilt):
    drift = ["v", f"{4 * barrier}*(x - x^3) + {tilt} - v"]
    return Langevin(drift, diffusion=[0, 1], variables=["x", "v"], odd=["v"])


def two_gaussians(x, y, log_weight, unit=1):
    near, far = f"(-((x/{unit})^2 + y^2)/2)", f"({log_weight} - ((x/{unit} - {x})^2 + (y - {y})^2)/2)"
    log_sum = f"max({near}, {far}) + log1p(exp(-abs({near} - {far})))"
    return Langevin.from_steady_state(log_sum, diffusion=[unit**2, 1])


def test_resolved_underdamped_wells_have_boltzmanns_weights():
    state = kramers(1, 0.5).steady_state(Grid([(-2.2, 2.2), (-6, 6)], 64))
    x = state.grid.axes[0]
    boltzmann = np.exp(2 * x**2 - x**4 + x / 2)
    assert state.average("x < 0") == pytest.approx(boltzmann[x < 0].sum() / boltzmann.sum(), rel=0.02)


@pytest.mark.parametrize("rotation", [1, 3])
@pytest.mark.parametrize("cells", [20, 32, 44, 64])
def test_a_warning_comes_with_a_large_error_and_only_then(rotation, cells):
    model = Langevin(["-x - w*y", "w*x - y"], diffusion=1, parameters={"w": rotation})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        state = model.steady_state(Grid([(-6, 6)] * 2, cells), "chain")
        variance = state.covariance[0, 0]
    error = max(abs(variance - 1), abs(state.entropy_production / (2 * rotation**2) - 1))
    assert error > 0.04 if caught else error < 0.06


def test_coarse_escape_and_relaxation_warn():
    model, grid = kramers(4, 0), Grid([(-2, 2), (-6, 6)], 40)
    with pytest.warns(AccuracyWarning, match="passage time is not resolved"):
        model.mean_first_passage_time("x > 0.8", grid, method="chain")
    drifting = Langevin("4", diffusion=0.1, grid=Grid([(0, 10)], 50, periodic=True))
    with pytest.warns(AccuracyWarning, match="slowest rate is not resolved"):
        drifting.eigenvalues(2, method="chain")
    with pytest.warns(AccuracyWarning, match="t = 2 is not resolved"):
        drifting.evolve("exp(-(x - 5)^2)", [0, 2], method="chain")


@pytest.mark.parametrize(("log_weight", "unit"), [(0, 1), (-2, 1e-9), (40, 1)])
def test_automatic_box_finds_a_well_off_the_axes(log_weight, unit):
    state = two_gaussians(12, 13, log_weight, unit).steady_state(method="chain")
    assert state.average("y > 6.5") == pytest.approx(expit(log_weight), rel=1e-3)


def test_automatic_box_drops_an_empty_well_and_names_one_that_it_cannot_weigh():
    assert two_gaussians(12, 13, -40).automatic_grid().bounds.max() < 8
    needle = "-(x^2 + y^2)/2", "-80*sqrt(1e-4 + (x - 20)^2 + (y - 20)^2)"
    model = Langevin.from_steady_state("max({}, {})".format(*needle), diffusion=1)
    with pytest.warns(AccuracyWarning, match="leaves out a well"):
        model.automatic_grid()


def test_cross_terms_in_three_dimensions_need_no_lu(monkeypatch):
    force, diffusion = (
        [[1, 0.5, 0], [-0.5, 1, 0], [-0.5, 0, 1]],
        [[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]],
    )
    linear = OrnsteinUhlenbeck(force, diffusion=diffusion)
    model, grid = Langevin.from_linear(linear), Grid([(-4.5, 4.5)] * 3, 16)
    state = model.steady_state(grid, "fipy")
    assert state.diagnostics.solver == "iteration"
    assert state.entropy_production == pytest.approx(linear.steady_state().entropy_production, rel=0.03)
    monkeypatch.setattr(signed, "_MOST_QUICK_CELLS", 10**6)
    np.testing.assert_allclose(state.density, model.steady_state(grid, "fipy").density, atol=1e-10)
    monkeypatch.setattr(signed, "_MOST_CELLS", 1000)
    with pytest.raises(ConvergenceError, match="too slow"):
        model.steady_state(grid, "fipy")
