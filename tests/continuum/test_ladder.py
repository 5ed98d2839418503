"""Each number that is taken from a grid is within 5%, or warns as it is taken."""

import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import erfi

import nessfp as nf
from nessfp import AccuracyWarning, Grid, Langevin
from nessfp.continuum.accuracy.extrapolation import extrapolate
from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.accuracy.rungs import scaled_domain

ROTOR = Langevin(["-x - y", "x - y"], diffusion=1)
LINE = Grid([(0, 1)], 128)


def ladder_of(value):
    """A made-up scheme, whose result is a function of the cell width."""
    solved = []

    def solve(fineness):
        grid = scaled_domain(LINE, fineness)
        solved.append(grid.shape)
        return SimpleNamespace(grid=grid, value=value(1 / grid.size), _order=2)

    return Ladder(solve, LINE), solved


def doubts(value, gross=0):
    return ladder_of(value)[0].judge([Quantity("it", lambda rung: rung.value, gross)])


def right_or_warned(read, truth):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        value = read()
    return bool(caught) or value == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("order", [0.2, 0.5, 1, 2, 4])
def test_the_order_is_measured(order):
    assert not doubts(lambda width: 1 + 0.03 * (128 * width) ** order)
    [doubt] = doubts(lambda width: 1 + 0.08 * (128 * width) ** order)
    assert doubt.quantity == "it" and doubt.needs_finer_cells and doubt.size == pytest.approx(0.08, rel=0.2)


def test_a_value_that_never_settles_is_doubted():
    assert doubts(lambda width: 1 - 0.02 * np.log(width))


def test_zero_is_told_from_a_small_value_that_is_not_resolved():
    assert not doubts(lambda width: 3 * width**2, gross=1)
    assert not doubts(lambda width: width**2 * np.sin(1 / width), gross=1)
    assert doubts(lambda width: 1e-4 + 3 * width**2, gross=1)


def test_no_rung_is_solved_twice():
    ladder, solved = ladder_of(lambda width: 1 + 800 * width**2)
    for each in (ladder, ladder, ladder.at(2)):
        each.judge([Quantity("it", lambda rung: rung.value)])
    assert len(solved) == len(set(solved)) > 3


@pytest.mark.parametrize("shape", [(128,), (100,), (96, 64), (75, 75), (100, 37)])
@pytest.mark.parametrize("fineness", [0.25, 0.5, 2])
def test_rungs_share_hardly_any_faces(shape, fineness):
    other = scaled_domain(Grid([(0, 1)] * len(shape), shape), fineness).shape
    assert np.gcd(shape, other).max() <= 6
    np.testing.assert_allclose(np.divide(other, shape), fineness, rtol=0.26)


def test_errors_cover_erratic_convergence():
    widths = np.array([8, 4, 2, 1])
    values = np.random.default_rng(0).uniform(-0.5, 1, (4, 4000)) * widths[:, None] ** 2
    limit, error = extrapolate(values, widths, 2)
    assert np.mean(np.abs(limit) <= error) > 0.95


def test_a_tail_warns_though_the_bulk_is_resolved():
    state = Langevin(["-x - 2*y", "2*x - y"], diffusion=1).steady_state(Grid([(-7, 7)] * 2, 80), "chain")
    assert state.average("x^2") == pytest.approx(1, rel=0.05)
    with pytest.warns(AccuracyWarning, match=r"the average of 'x\^12' is not resolved"):
        assert abs(state.average("x^12") / 10395 - 1) > 0.05
    with pytest.warns(AccuracyWarning, match="the density at these points"):
        state.density_at([5, 0])
    with pytest.warns(AccuracyWarning, match="the average is not resolved"):
        state.average(state.grid.points[..., 0] ** 12)
    for copy in (state.marginal("x"), pickle.loads(pickle.dumps(state))):
        with pytest.warns(AccuracyWarning, match="not resolved"):
            copy.average("x^12")


@pytest.mark.parametrize("method", ["fipy", "chain"])
def test_what_is_zero_by_symmetry_does_not_warn(method):
    state = Langevin(["x - x^3 - y", "x - y"], noise=1).steady_state(
        Grid([(-3, 3.4), (-5.5, 4.8)], 72), method
    )
    odd = [*state.mean, state.average("x^3 + sin(y)"), state.flux("x", 0.3)]
    assert np.abs(odd).max() < 2e-3


@pytest.mark.parametrize("rtol", [None, 1e-4])
def test_a_flux_has_an_error_that_covers_the_truth(rtol):
    state = ROTOR.steady_state(Grid([(-7, 7)] * 2, 64), "chain", rtol)
    plane, truth = ("y", 0.37, "x > 0"), np.exp(-(0.37**2) / 2) / (2 * np.pi)
    assert (
        abs(state.flux(*plane) - truth) <= state.flux_error(*plane) < (0.05 if rtol is None else 2e-3) * truth
    )


def test_a_rare_flux_keeps_its_digits_in_the_bottom_of_a_well():
    model = Langevin("0.1 - sin(x)", diffusion=0.03, grid=Grid([(-np.pi, np.pi)], 400, True))
    barrier = 2 * np.sqrt(0.99) - 0.1 * (np.pi - 2 * np.arcsin(0.1))
    kramers = np.sqrt(0.99) / (2 * np.pi) * np.exp(-barrier / 0.03)
    assert model.steady_state(method="chain").flux("x", 0) == pytest.approx(kramers, rel=0.02, abs=0)


def test_each_time_of_an_evolution_is_judged():
    model = Langevin("-x", diffusion=0.01, grid=Grid([(-1, 4)], 200))
    with pytest.warns(AccuracyWarning, match="t = 0.5"):
        model.evolve(3, [0.5, 20])


def test_each_eigenvalue_is_judged():
    model = Langevin("0", diffusion=1, grid=Grid([(0, np.pi)], 40))
    np.testing.assert_allclose(model.eigenvalues(5, method="chain"), -(np.arange(5) ** 2), rtol=0.01)
    with pytest.warns(AccuracyWarning, match="eigenvalue 15 is not resolved"):
        model.eigenvalues(16, method="chain")


def test_a_passage_time_is_judged_at_the_point_where_it_is_taken():
    grid = Grid([(0, 1)], 30)
    field = Langevin("-30", diffusion=1, grid=grid).committor("x_min", "x_max", method="chain")
    for place in (0.99, 0.5, 0.3337, 0.02):
        assert right_or_warned(lambda x=place: float(field.at(x)) / (np.expm1(30 * x) / np.expm1(30)), 1)


@pytest.mark.parametrize("method", ["fipy", "chain"])
def test_eigenvalues_meet_a_tolerance(method):
    modes = Langevin("-x", diffusion=1).modes(8, method=method, rtol=1e-6)
    assert np.all(np.abs(modes.eigenvalues + np.arange(8)) <= modes.error + 1e-14)
    assert np.all(modes.error <= 1e-6 * np.arange(8) + 1e-14)


def test_complex_eigenvalues_meet_a_tolerance():
    modes = ROTOR.modes(3, Grid([(-7, 7)] * 2, 32), method="chain", rtol=2e-3)
    assert np.all(np.abs(modes.eigenvalues - [0, -1 + 1j, -1 - 1j]) <= modes.error + 1e-14)
    assert modes.error.max() < 4e-3


def test_passage_fields_meet_a_tolerance():
    places = np.array([-0.71, 0.03, 0.4])
    trap = Langevin("-x", diffusion=1, grid=Grid([(-2, 2)], 50))
    committor = trap.committor("x < -1.03", "x > 1.03", rtol=1e-7)
    exact = (1 + erfi(places / 2**0.5) / erfi(1.03 / 2**0.5)) / 2
    np.testing.assert_allclose(committor.at(places), exact, rtol=1e-6)
    times = Langevin("1", diffusion=1).mean_first_passage_time("x_max", Grid([(0, 1)], 20), rtol=1e-7)
    x = times.grid.axes[0]
    exact = 1 - x + np.exp(-1) - np.exp(-x)
    assert np.mean(np.abs(times.values - exact) <= times.error + 1e-14) > 0.95
    assert np.abs(times.values - exact).mean() < 1e-7 * exact.mean()


def test_arrays_as_starts_and_regions_are_judged_too():
    grid = Grid([(0, 10)], 50, periodic=True)
    drifting, x = Langevin("4", diffusion=0.1, grid=grid), grid.axes[0]
    with pytest.warns(AccuracyWarning, match="not resolved"):
        drifting.evolve(np.exp(-((x - 5) ** 2)), 2, method="chain")
    with pytest.warns(AccuracyWarning, match="not resolved"):
        drifting.eigenvalues(1, method="chain", absorbing=x > 9)


def test_doubts_are_data_and_are_saved(tmp_path):
    with pytest.warns(AccuracyWarning):
        state = Langevin(["-x - 3*y", "3*x - y"], diffusion=1).steady_state(Grid([(-6, 6)] * 2, 32), "chain")
    nf.save(state, tmp_path / "state.npz")
    saved = nf.load(tmp_path / "state.npz")
    assert saved.diagnostics.doubts == state.diagnostics.doubts
    with pytest.warns(AccuracyWarning, match="variance"):
        error = saved.covariance[0, 0] - 1
    [doubt] = [each for each in saved.diagnostics.doubts if "variance" in each.quantity]
    assert doubt.size == pytest.approx(error, rel=0.3) and doubt.cure == "refine the grid"


def test_the_error_of_a_high_mode_holds_where_its_convergence_stalls():
    modes = Langevin("2.09*(3 - x)", diffusion="2.09*x").modes(12, Grid([(0, 65.4)], 512), method="chain")
    assert abs(modes.eigenvalues[11] + 11 * 2.09) < modes.error[11] < 0.5


def test_a_point_beyond_the_automatic_box_warns():
    model = Langevin("-x", diffusion=1)
    copied = pickle.loads(pickle.dumps(model.mean_first_passage_time("x > 1", method="chain")))
    with pytest.warns(AccuracyWarning, match="x = -40 lies beyond the automatic box"):
        copied.at(-40)
    state = model.steady_state(method="chain")
    assert state.density_at([0, 9]) == pytest.approx([(2 * np.pi) ** -0.5, 0], abs=1e-4)
    with pytest.warns(AccuracyWarning, match="beyond the automatic box"):
        state.density_at(9)
