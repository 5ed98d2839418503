"""The spectral route is right within its error, or it refuses."""

import warnings
from itertools import pairwise

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss

import nessfp as nf
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.formulas import Formula


def random_axis(name, draw, deepest):
    """Kinds of axis: ln P*, where it lives, how others feel it, and a factor that vanishes at its walls."""
    return [
        (f"-{draw(0.1, 1)}*{name}^4 + {draw(-1, 1)}*{name}", (-6, 6), name, "1"),
        (f"-{draw(1, deepest)}*({name}^2 - 1)^2 + {draw(-1, 1)}*{name}", (-3.2, 3.2), name, "1"),
        (f"-{draw(0.5, 2)}*({name} - {draw(-2, 2)})^2", (-13, 13), f"{name}/2", "1"),
        (f"-{name}^2 + {draw(0, 2)}*log(cosh({name}))", (-9, 9), f"tanh({name})", "1"),
        (f"{draw(0, 4)}*cos({name}) + {draw(-1, 1)}*sin(2*{name})", (0, 2 * np.pi), f"sin({name})", "1"),
        (f"-{name}^2 + {draw(-1, 2)}*{name}", (0, 9), f"{name}/2", f"{name}/2"),
        (f"{draw(-2, 2)}*{name} + {draw(-2, 1)}*{name}^2", (-1, 1), name, f"(1 - {name}^2)"),
    ]


def manufactured(seed):
    """A random model with a known P*, a tolerance, and a Gauss rule with the masses of P*."""
    random = np.random.default_rng(seed)
    names = list("xyz"[: 1 + seed % 3])

    def draw(low, high):
        return round(random.uniform(low, high), 3)

    kinds = random.integers(7, size=len(names))
    axes = [random_axis(name, draw, 12 / len(names))[kind] for name, kind in zip(names, kinds, strict=True)]
    terms, bounds, felt, vanishing = zip(*axes, strict=True)
    couplings = [f"{draw(-0.5, 0.5)}*{first}*{second}" for first, second in pairwise(felt)]
    log_density, circulation = " + ".join([*terms, *couplings]), np.full((len(names),) * 2, "0", dtype=object)
    diffusion = np.diag([draw(0.5, 2) for _ in names]).astype(object)
    if len(names) > 1:
        circulation[0, 1] = f"{draw(-1, 1)}*{vanishing[0]}*{vanishing[1]}"
        circulation[1, 0] = f"-{circulation[0, 1]}"
        diffusion[0, 1] = diffusion[1, 0] = draw(-0.2, 0.2) * (seed % 2)
    if seed % 4 == 1:
        diffusion[0, 0] = f"{draw(1, 2)} + {draw(0, 0.4)}*sin({names[-1]})"
    shared = {"diffusion": diffusion.tolist(), "variables": names}
    drift = nf.Langevin.from_steady_state(log_density, circulation.tolist(), **shared).drift
    periods = {name: 2 * np.pi for name, kind in zip(names, kinds, strict=True) if kind == 4}
    limits = {
        name: [(0, np.inf), (-1, 1)][kind - 5] for name, kind in zip(names, kinds, strict=True) if kind > 4
    }
    nodes, weights = leggauss(100 if len(names) == 3 else 300)
    lines = [np.mean(ends) + np.ptp(ends) / 2 * nodes for ends in bounds]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(names))
    volumes = np.prod(np.meshgrid(*[np.ptp(ends) / 2 * weights for ends in bounds], indexing="ij"), axis=0)
    masses = np.exp(Formula(log_density, names)(points)) * volumes.ravel()
    exact = Formula(f"{log_density} - {np.log(masses.sum())}", names)
    rtol = 10.0 ** -random.integers(3, 6 if len(names) == 3 else 10)
    return (
        nf.Langevin(drift, periods=periods, limits=limits, **shared),
        rtol,
        exact,
        points,
        masses / masses.sum(),
    )


@pytest.mark.parametrize("seed", range(27))
def test_claimed_errors_hold_on_manufactured_solutions(seed):
    model, rtol, exact, points, masses = manufactured(seed)
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", nf.AccuracyWarning
        )  # a tolerance may be out of reach, but no bound may fail
        state = model.steady_state(method="spectral", rtol=rtol)
    mean, slack = masses @ points, 1e-12
    assert np.all(np.abs(state.mean - mean) <= state.error.mean + slack)
    covariance = (points - mean).T * masses @ (points - mean)
    assert np.all(np.abs(state.covariance - covariance) <= state.error.covariance + slack)
    assert state.error.covariance.max() < max(100 * rtol, 1e-6) * covariance.max()
    for observable in ("x^4", f"cos(2*x + {model.variables[-1]})", "exp(x/2)"):
        expected = masses @ Formula(observable, model.variables)(points)
        assert abs(state.average(observable) - expected) <= state.average_error(observable) + slack * abs(
            expected
        )
    misses = np.abs(state.log_density - exact(state.grid.points))
    assert np.isfinite(misses).any() and np.nanmax(misses) < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_claimed_errors_hold_for_the_currents_of_linear_models(seed):
    random = np.random.default_rng(seed)
    size = 2 + seed % 3
    linear = nf.OrnsteinUhlenbeck(
        np.eye(size) + 0.3 * random.normal(size=(size, size)), noise=random.uniform(0.7, 2, size)
    )
    exact, state = (
        linear.steady_state(),
        nf.Langevin.from_linear(linear).steady_state(method="spectral", rtol=1e-6),
    )
    for name in ("entropy_production", "squared_current_norm"):
        assert abs(getattr(state, name) - getattr(exact, name)) <= getattr(state.error, name) + 1e-14
    # The flux through half a plane is the stream function's drop from the centre.
    first, second = state.variables[:2]
    pair = exact.marginal([0, 1])
    expected = pair.circulation[0, 1] * pair.density_at([0, 0])
    assert abs(state.flux(second, 0, f"{first} > 0") - expected) <= state.flux_error(
        second, 0, f"{first} > 0"
    )


def test_what_wraps_round_a_window_is_not_taken_for_a_tail():
    log_density = "22*exp(-2.8*x^2) - 4.5*x - 7.6*(y - 0.3*x)^2"  # a deep well on a slope, between walls
    drift, grid = (
        nf.Langevin.from_steady_state(log_density, diffusion=1).drift,
        nf.Grid([(-2, 2), (-3, 3)], 200),
    )
    state = nf.Langevin(drift, diffusion=1).steady_state(grid, "spectral", rtol=1e-4)
    exact = Formula(log_density, ["x", "y"])(grid.points)
    misses = np.abs(state.log_density - exact + np.log((np.exp(exact) * grid.cell_volume).sum()))
    assert np.isfinite(misses[exact > exact.max() - 8]).all() and np.nanmax(misses) < 0.06


@pytest.mark.parametrize(
    ("log_density", "wall", "rtol"),
    [("-58*(x^2 - 1)^2 + 28.6*x", 1.4, 1e-4), ("-63*x^2 + 25.2*x^3", 2.9, 1e-6)],
)
def test_tails_on_which_two_bases_disagree_are_not_given(log_density, wall, rtol):
    drift, grid = nf.Langevin.from_steady_state(log_density, diffusion=1).drift, nf.Grid([(-wall, wall)], 200)
    model = nf.Langevin(drift, diffusion=1, limits={"x": (-wall, wall)})
    found = model.steady_state(grid, "spectral", rtol=rtol).log_density
    exact = Formula(log_density, ["x"])(grid.points)
    misses = np.abs(found - found[exact.argmax()] - exact + exact.max())
    assert np.isfinite(misses[exact > exact.max() - 15]).all() and np.nanmax(misses) < 0.1


@pytest.mark.parametrize("barrier", [5, 10, 15, 20, 25, 35, 60])
def test_deep_wells_are_right_or_refused(barrier):
    log_density = f"-{barrier}*(x^2 - 1)^2 + x/2 - (y - x/2)^2"
    model, x = nf.Langevin.from_steady_state(log_density, 0.5, diffusion=1), np.linspace(-3, 3, 4001)
    weights = np.exp(-barrier * (x**2 - 1) ** 2 + x / 2)
    try:
        state = model.steady_state(method="spectral")
    except nf.ConvergenceError as refusal:
        assert barrier > 10 and "solve on a grid" in str(refusal)
    else:
        assert abs(state.mean[0] - weights @ x / weights.sum()) <= state.error.mean[0] < 0.01


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (nf.Langevin("-sign(x)", diffusion=1), "'sign'"),
        (nf.Langevin(lambda x: -x - np.abs(x - 0.3) / 2, diffusion=[1]), "kink"),
        (nf.Langevin("-x", diffusion=1, grid=nf.Grid([(-3, 3)], 30, mask="x < 2")), "mask"),
        (nf.Langevin("-x + x^3", diffusion=0.005), "confine"),
        (
            nf.Langevin(["-x - 2*x*y", "-y - x^2 + y^2"], diffusion=0.003),
            "confine",
        ),  # open between its barriers
        (nf.Langevin("1 - sin(x)", diffusion=1), "periods="),
        (nf.Langevin(["-x", "0"], diffusion=1), "cannot be trusted"),
        (nf.Langevin("1 - x", noise="2*x^2"), "cannot be trusted"),  # an infinite variance
        (nf.Langevin("-x*(x - 3)*(x - 7)", diffusion=0.05), "cannot be trusted"),  # a deeper well, far away
        (
            nf.Langevin(
                [f"{a}*(3*(x^2 + y^2) - (x^2 + y^2)^2 - 1) + {b}" for a, b in (("x", "-y"), ("y", "x"))],
                diffusion=1e-3,
            ),
            "cannot be trusted",
        ),  # a distant cycle
    ],
)
def test_what_cannot_be_trusted_is_refused(model, reason):
    with pytest.raises(nf.ConvergenceError, match=reason):
        model.steady_state(method="spectral")


def test_an_unmet_tolerance_warns():
    with pytest.warns(nf.AccuracyWarning, match="only"):
        state = nf.Langevin(["x - x^3 - y", "x - y"], noise=1).steady_state(method="spectral", rtol=1e-16)
    assert not state.error.converged and state.error.covariance.max() < 1e-11


def test_auto_takes_the_route_that_suits():
    rotor, kinked = nf.Langevin(["x - x^3 - y", "x - y"], noise=1), nf.Langevin("-x - abs(x)/2", noise=1)
    grid = nf.Grid([(-4, 4), (-6, 6)], 48)
    assert [rotor.steady_state(grid, rtol=rtol).method for rtol in (1e-2, 1e-8)] == ["fipy", "spectral"]
    assert rotor.steady_state().method == "fipy" and rotor.steady_state(rtol=1e-3).method == "spectral"
    assert kinked.steady_state(rtol=1e-3).method == "fipy"
    assert "spectral" in rotor.routes(grid) and "spectral" not in kinked.routes()
    assert (
        nf.Langevin([f"-x{i}^3" for i in range(5)], noise=1, variables=[f"x{i}" for i in range(5)])
        .steady_state()
        .method
        == "spectral"
    )


def test_a_fault_that_both_grid_routes_share_fails_the_check(monkeypatch):
    model, grid = nf.Langevin(["x - x^3 - y", "x - y"], noise=1), nf.Grid([(-3, 3), (-5, 5)], 96)
    assert nf.crosscheck(model, grid).passed
    peclet = Coefficients.peclet
    monkeypatch.setattr(Coefficients, "peclet", lambda self, links: 1.02 * peclet(self, links))
    check = nf.crosscheck(model, grid)
    failed = {(each.first, each.second) for each in check.comparisons if each.verdict == "fail"}
    assert check.verdict == "fail" and failed == {("fipy", "spectral"), ("chain", "spectral")}
