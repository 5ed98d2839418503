import itertools
from contextlib import nullcontext

import numba
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy.linalg import expm

import nessfp as nf
from nessfp.formulas import Formula
from nessfp.formulas.tree import FUNCTIONS
from nessfp.sampling.diffusion.process import process_for
from nessfp.sampling.diffusion.walker import Programs, Walker
from nessfp.sampling.kernels import compiler, steppers

FORCE, NOISE = np.array([[2, 1], [-0.5, 1]]), np.array([[2, 0.5], [0.5, 1]])
COVARIANCE = np.array([[7, 1], [1, 8]]) / 15


def ends(model, duration, dt, paths, **options):
    run = nf.simulate(model, duration, dt, paths=paths, seed=0, save_every=None, accumulate=False, **options)
    return run.positions[:, -1]


@pytest.mark.parametrize(("scheme", "variance"), [("exact", 1), ("euler", 1.052632), ("platen", 0.997238)])
@pytest.mark.parametrize("model", [nf.OrnsteinUhlenbeck([[1]], diffusion=1), nf.Langevin("-x", diffusion=1)])
def test_stationary_variance_at_a_coarse_step(model, scheme, variance, assert_covers):
    with pytest.warns(nf.AccuracyWarning, match="variance of x") if scheme == "euler" else nullcontext():
        run = nf.simulate(model, 400, 0.1, paths=512, seed=0, scheme=scheme, burn_in=10, save_every=None)
    assert_covers(run.statistics.covariance, variance, 0.005)


@pytest.mark.parametrize("dt", [0.25, 1.0, 1e6])
def test_exact_steps_at_any_dt(dt):
    model = nf.OrnsteinUhlenbeck(FORCE, noise=NOISE, mean=[1, -2])
    points, decay = ends(model, 2 * dt, dt, 100_000, start=[4, 0]), expm(-FORCE * min(2 * dt, 100))
    assert_allclose(points.mean(axis=0), [1, -2] + decay @ [3, 2], atol=0.01)
    assert_allclose(np.cov(points.T), COVARIANCE - decay @ COVARIANCE @ decay.T, atol=0.01)


def test_exact_steps_keep_a_very_slow_mode():
    assert ends(nf.Langevin("1 - 1e-20*x", noise=0), 2, 0.5, 1, start=0)[0, 0] == pytest.approx(2)


def test_callable_noise_is_differenced_in_its_own_units():
    options = {"convention": "isothermal"}
    formula = nf.Langevin("0", diffusion="1e-18*exp(x/1e-9)", **options)
    function = nf.Langevin("0", diffusion=lambda x: 1e-18 * np.exp(x / 1e-9), **options)
    assert_allclose(ends(function, 0.05, 0.01, 1), ends(formula, 0.05, 0.01, 1), rtol=1e-6)


def test_exact_steps_of_a_free_inertial_particle():
    model = nf.OrnsteinUhlenbeck([[0, -1], [0, 0]], noise=[0, 1])
    assert_allclose(np.cov(ends(model, 3, 1.5, 100_000).T), [[9, 4.5], [4.5, 3]], rtol=0.02)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("platen", 2)])
def test_weak_order_of_whole_runs(scheme, order):
    model = nf.Langevin("x", sigma="x/4")
    squares = [np.mean(ends(model, 1, dt, 500_000, start=1, scheme=scheme) ** 2) for dt in (1 / 4, 1 / 8)]
    errors = np.exp(2 + 1 / 16) - np.array(squares)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.35)


@numba.njit(_nrt=False)
def change_of_one_step(model, lanes, trials, dt):
    steppers.evaluate_drift(model, lanes.points, lanes.drift)
    steppers._euler_change(model, lanes, dt)
    if trials is not None:
        steppers._correct_drift(model, lanes, trials, None, None, dt)
        steppers._correct_noise(model, lanes, trials, None, None, dt)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("platen", 2)])
def test_weak_order_for_noise_that_does_not_commute(scheme, order):
    """One step, averaged over its normals by quadrature, matches exp(dt L) to dt^(order + 1)."""
    drift, sigma = ["y - x^3", "sin(x) - y"], [["1 + y^2/2", "x*y"], ["cos(x)", "1 + x/2"]]
    variables = x, y = sympy.symbols("x y")
    pull, spread = sympy.Matrix(drift), sympy.Matrix(sigma)

    def generator(function):
        gradient = sympy.Matrix([function]).jacobian(variables)
        return (gradient @ pull)[0] + (spread @ spread.T @ gradient.jacobian(variables)).trace() / 2

    series = [sympy.exp(x / 2 - y) + x * y**2]
    series += [generator(series[0]), generator(generator(series[0]))]
    terms = sympy.lambdify(variables, series)(0.4, 0.7)
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    draws = np.array(list(itertools.product(nodes, nodes, [-1, 1]))).T
    weights = np.outer(weights, weights).repeat(2) / (4 * np.pi)
    errors, starts = [], np.tile([0.4, 0.7], (128, 1))
    for dt in (2e-3, 1e-3):
        process = process_for(nf.Langevin(drift, sigma=sigma), scheme, dt, None, None)
        walker = Walker(process, Programs(process, starts), range(128), starts, 0)
        lanes = walker._lanes
        lanes.normals[:] = draws[: len(lanes.normals)]
        change_of_one_step(walker._model, lanes, walker._trials, dt)
        mean = weights @ sympy.lambdify(variables, series[0])(*(lanes.points + lanes.change))
        errors.append(mean - terms[0] - terms[1] * dt - terms[2] * dt**2 / 2)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.05)


def test_levy_areas_have_their_variance():
    """Of dx = dW, dy = dV, dz = x dV - y dW, one step gives z the variance dt², all of it from the area."""
    model = nf.Langevin([0, 0, 0], sigma=[[1, 0], [0, 1], ["-y", "x"]])
    assert ends(model, 0.5, 0.5, 2000)[:, 2].var() == pytest.approx(0.25, rel=0.01)


@pytest.mark.parametrize(
    ("convention", "growth"), [("ito", 0), ("stratonovich", 0.125), ("isothermal", 0.25)]
)
def test_conventions(convention, growth):
    points = ends(nf.Langevin("0", sigma="x/2", convention=convention), 1, 0.05, 100_000, start=1)
    assert points.mean() == pytest.approx(np.exp(growth), rel=0.006)


def test_callables_follow_the_same_paths_as_formulas():
    def tensor(points):
        x, y = points[..., 0], points[..., 1]
        return np.stack([np.stack([1 + x**2, x * y / 2], -1), np.stack([x * y / 2, 1 + y**2], -1)], -2)

    options = {"convention": "isothermal", "grid": nf.Grid([(-1, 1)] * 2, 4)}
    formulas = nf.Langevin(
        ["-x^3", "-y^3"], diffusion=[["1 + x^2", "x*y/2"], ["x*y/2", "1 + y^2"]], **options
    )
    callables = nf.Langevin(lambda points: -(points**3), diffusion=tensor, **options)
    assert_allclose(ends(callables, 0.5, 0.01, 20), ends(formulas, 0.5, 0.01, 20), atol=1e-6)


def test_compiled_formulas_match_numpy():
    calls = [f"{name}({', '.join(['x*y', 'x - y', 'k'][:count])})" for name, (count, _) in FUNCTIONS.items()]
    calls[calls.index("acosh(x*y)")] = "acosh(2 + x)"
    text = " + ".join(calls) + " - x^-3 + y^k + x^0 + sec(y) + (x < y | ~(x >= 0.5) & y != 1)"
    formula = Formula(text, "x y", {"k": 1.5})
    function, constants = compiler.compiled(formula._program, [1.5])
    points, values = np.random.default_rng(0).uniform(0.1, 0.9, (2, 50)), np.empty(50)
    pointer = function.ctypes.argtypes[0]
    function.ctypes(*(array.ctypes.data_as(pointer) for array in (points, constants, values)), 50)
    assert_allclose(values, formula(points.T), rtol=1e-12)


def test_kernels_hold_no_user_text_and_serve_every_parameter_value():
    first = Formula("-secret*position^3 + 0.123", ["position"], {"secret": 1})
    second = Formula("-k*x^3 + 7", ["x"], {"k": 4})
    assert compiler.kernel_source(first._program, [1])[0] == compiler.kernel_source(second._program, [4])[0]
    for stiffness in (1, 4):
        model = nf.Langevin("-k*x^3", noise=0, parameters={"k": stiffness})
        assert ends(model, 1, 1e-3, 1, start=1)[0, 0] == pytest.approx((1 + 2 * stiffness) ** -0.5, rel=1e-4)
