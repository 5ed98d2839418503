import math

import numpy as np
import pytest
import sympy
from scipy import stats
from scipy.special import ndtr

import nessfp as nf

RHO = 0.6
ONE, PAIR = [[1]], [[1, RHO], [RHO, 1]]
TRIPLE = [[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]]
MANY = [f"x{axis}" for axis in range(30)]


def state_of(covariance, **options):
    return nf.OrnsteinUhlenbeck(
        np.eye(np.shape(covariance)[-1]), diffusion=covariance, **options
    ).steady_state()


@pytest.mark.parametrize(
    ("covariance", "observable", "expected"),
    [
        (ONE, 3, 3),
        (ONE, "x^10", 945),
        (PAIR, "x^2*y^2 - x*y", 1 + 2 * RHO**2 - RHO),
        (PAIR, sympy.Symbol("x") ** 3 * sympy.Symbol("y"), 3 * RHO),
        (np.eye(30), f"({'+'.join(MANY)})^8", 105 * 30**4),
        (np.eye(30), f"({'^2+'.join(MANY)}^2)^3", 30 * 32 * 34),
        (ONE, "x > 1", ndtr(-1)),
        (ONE, "x > 10", ndtr(-10)),
        (ONE, "abs(x^2 - 2) < 1e-3", 2 * (ndtr(2.001**0.5) - ndtr(1.999**0.5))),
        (ONE, "exp(-(x - 1)^2/1e-8)", math.exp(-1 / (2 + 1e-8)) / math.sqrt(1 + 2e8)),
        (ONE, "exp(5*x)", math.exp(12.5)),
        (ONE, "floor(x)", -0.5),
        (ONE, "log(abs(x))", -(np.euler_gamma + math.log(2)) / 2),
        (PAIR, "x > 0 and y > 0", 1 / 4 + math.asin(RHO) / (2 * math.pi)),
        (PAIR, "max(x, y)", math.sqrt((1 - RHO) / math.pi)),
        (PAIR, "x^2 - 1.2*x*y + y^2 < 0.64", -math.expm1(-0.5)),
        (np.eye(2), "(x - 2)^2 + (y - 1)^2 < 0.01", stats.ncx2.cdf(0.01, 2, 5)),
        (TRIPLE, "x > 0 and y > 0 and z > 0", 1 / 8 + np.arcsin([0.5, 0.2, -0.3]).sum() / (4 * math.pi)),
        (np.eye(30), f"{'+'.join(MANY)} > 5", ndtr(-5 / 30**0.5)),
        (np.eye(30), f"-({'+'.join(f'cos({name})' for name in MANY)})/30", -math.exp(-0.5)),
        (np.eye(30), lambda points: points[..., 7] > 1, ndtr(-1)),
        (np.eye(2), lambda points: (points**2).sum(axis=-1) < 1, -math.expm1(-0.5)),
    ],
)
def test_closed_forms(covariance, observable, expected):
    assert state_of(covariance).average(observable) == pytest.approx(expected, rel=1e-7, abs=0)


def test_units_and_offsets_do_not_matter():
    state = state_of([[1e-18, 0], [0, 1]], mean=[0, 1e8])
    assert state.average("x > 1e-9") == pytest.approx(ndtr(-1))
    assert state.average("(y - 1e8)^2") == pytest.approx(1, rel=1e-12)
    assert state_of(ONE, mean=100).average("log(x)") == pytest.approx(
        math.log(100) - 5e-5 - 7.5e-9, rel=1e-11
    )


def test_a_stack_gives_an_array():
    variances = np.array([[1.0, 2, 3], [4, 5, 6]])
    state = state_of(variances[..., None, None], mean=1)
    assert state.average("x^2") == pytest.approx(variances + 1)
    for observable in ("x < 0", lambda points: points[..., 0] < 0):
        assert state.average(observable) == pytest.approx(ndtr(-1 / np.sqrt(variances)))


@pytest.mark.parametrize("observable", ["1/x0^2", "1/x0", "exp(x0^2/2)", "exp(x0^2)", "x0*x1*x2*x3*(x4 > 0)"])
def test_what_diverges_or_is_only_sampled_warns(observable):
    with pytest.warns(nf.AccuracyWarning, match="uncertain"):
        state_of(np.eye(5)).average(observable)


@pytest.mark.parametrize(
    ("observable", "words"), [("log(x)", "is nan at x = -"), ("q", "unknown name"), ([1, 2], "one formula")]
)
def test_refusals(observable, words):
    with pytest.raises(nf.ModelError, match=words):
        state_of(ONE).average(observable)


@pytest.mark.parametrize("seed", range(5))
def test_the_generator_has_every_sum_of_rates(seed):
    force = np.random.default_rng(seed).normal(size=(3, 3)) + 4 * np.eye(3)
    sums = -(np.indices((30,) * 3).reshape(3, -1).T @ np.linalg.eigvals(force))
    found = nf.OrnsteinUhlenbeck([force, 2 * force], noise=1).eigenvalues(30)
    assert found[0].real == pytest.approx(-np.sort(-sums.real)[:30])
    assert np.abs(found[0][:, None] - sums).min(axis=1).max() < 1e-9
    assert found[1].real == pytest.approx(2 * found[0].real)
