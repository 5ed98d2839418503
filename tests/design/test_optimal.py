import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

from nessfp import ModelError, OrnsteinUhlenbeck, design

TURN = np.array([[0.0, 1], [-1, 0]])


def assert_reaches(model, covariance, circulation, tolerance=1e-9):
    found = scipy.linalg.solve_continuous_lyapunov(model.force, model.noise)
    assert_allclose(found, covariance, atol=tolerance)
    assert_allclose(model.force @ found - model.noise / 2, circulation, atol=tolerance)


@pytest.mark.parametrize("dimension", [2, 3, 4, 7, 12, 29, 30])
def test_least_dissipation_meets_its_closed_form(random_target, dimension):
    covariance, circulation, _ = random_target(dimension, dimension)
    model = design.least_dissipation(covariance, circulation, noise_trace=2.5)
    demands = scipy.linalg.svdvals(circulation @ np.linalg.inv(scipy.linalg.sqrtm(covariance)))
    tolerance = 1e-6 if dimension % 2 else 1e-9
    assert model.steady_state().entropy_production == pytest.approx(
        2 * demands.sum() ** 2 / 2.5, rel=tolerance
    )
    assert np.trace(model.noise) == pytest.approx(2.5, rel=1e-12)
    assert_reaches(model, covariance, circulation, 10 * tolerance)


@pytest.mark.parametrize(
    ("dimension", "floor", "diagonal"),
    [(3, 0.1, False), (4, 0.2, False), (3, None, True), (5, 0.19, True), (3, [0.5, 0.1, 0], True)],
)
def test_constrained_optima_against_an_optimiser(random_target, dimension, floor, diagonal):
    covariance, circulation, _ = random_target(1, dimension)
    demand = circulation @ np.linalg.solve(covariance, circulation.T)
    floors = np.diag(np.broadcast_to(floor or 0, dimension))

    def entropy_production(entries):
        root = np.diag(entries) if diagonal else entries.reshape(dimension, dimension)
        noise = floors + (1 - floors.sum()) * root @ root.T / (root**2).sum()
        return 2 * np.trace(np.linalg.solve(noise, demand))

    best = scipy.optimize.minimize(
        entropy_production, np.ones(dimension) if diagonal else np.eye(dimension).ravel()
    )
    model = design.least_dissipation(covariance, circulation, floor=floor, diagonal=diagonal)
    assert model.steady_state().entropy_production == pytest.approx(best.fun, rel=1e-7)
    assert np.linalg.eigvalsh(model.noise - floors).min() > -1e-14
    assert np.trace(model.noise) == pytest.approx(1)
    assert (np.count_nonzero(model.noise) == dimension) == diagonal
    assert_reaches(model, covariance, circulation)


@pytest.mark.parametrize("options", [{}, {"diagonal": True}, {"floor": 0.25}, {"floor": 1 / 3}])
@pytest.mark.parametrize("strength", [0, 1])
def test_directions_without_circulation_still_relax(options, strength):
    covariance, circulation = np.diag([1.0, 2, 3]), scipy.linalg.block_diag(strength * TURN, 0)
    model = design.least_dissipation(covariance, circulation, **options)
    assert_reaches(model, covariance, circulation, 1e-8)
    assert np.trace(model.noise) == pytest.approx(1)
    assert model.has_detailed_balance == (strength == 0)


def test_least_dissipation_with_unlike_units(random_target):
    covariance, circulation, _ = random_target(2, 4)
    spreads = np.array([1e-9, 1e-3, 1e-12, 1e-6])
    units = np.outer(spreads, spreads)
    model = design.least_dissipation(covariance * units, circulation * units, noise_trace=1e-6)
    # N ∝ M^½ exactly when N⁻¹ M N⁻¹ is a multiple of the identity.
    demand = circulation @ np.linalg.solve(covariance, circulation.T)
    square = model.noise @ model.noise / units
    assert_allclose(square / square[1, 1], demand / demand[1, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_trace": 0}, "positive"),
        ({"floor": 0.6}, "more than noise_trace"),
        ({"floor": -1}, "negative"),
        ({"floor": [0.1, 0.2]}, "diagonal=True"),
        ({"covariance": [np.eye(2)] * 3}, "stack"),
    ],
)
def test_impossible_budgets(options, message):
    with pytest.raises(ModelError, match=message):
        design.least_dissipation(**{"covariance": np.eye(2), "circulation": TURN, **options})


@pytest.mark.parametrize("wanted", [1e-4, 1, 1e4])
def test_prescribed_entropy_production(random_target, wanted):
    covariance, circulation, shape = random_target(3, 5)
    model = design.prescribed_entropy_production(covariance, circulation, wanted, noise=shape)
    found = 2 * np.trace(
        circulation.T @ np.linalg.solve(model.noise, circulation) @ np.linalg.inv(covariance)
    )
    assert found == pytest.approx(wanted)
    assert_allclose(model.noise / model.noise[0, 0], shape / shape[0, 0])
    assert_reaches(model, covariance, circulation, 1e-7)


def test_entropy_production_and_circulation_vanish_together():
    assert design.prescribed_entropy_production(np.eye(2), 0, 0).has_detailed_balance
    for circulation, wanted in ((0, 1), (TURN, 0), (TURN, -1)):
        with pytest.raises(ModelError, match="entropy_production is"):
            design.prescribed_entropy_production(np.eye(2), circulation, wanted)


@pytest.mark.parametrize("dimension", [*range(1, 31), 80])
def test_fastest_relaxation_reaches_its_bound(random_target, dimension):
    covariance, _, noise = random_target(dimension, dimension)
    model = design.fastest_relaxation(covariance, noise=noise)
    bound = np.trace(np.linalg.solve(covariance, noise)) / (2 * dimension)
    assert_allclose(np.linalg.eigvals(model.force).real, bound, rtol=1e-9)
    assert_allclose(scipy.linalg.solve_continuous_lyapunov(model.force, noise), covariance, atol=1e-9)
    root = np.linalg.cholesky(covariance)
    decay = np.linalg.solve(root, scipy.linalg.expm(-model.force * 2 / bound) @ root)
    assert np.linalg.norm(decay, 2) <= 3 * np.exp(-2)


@pytest.mark.parametrize(
    ("variances", "noise"),
    [([1e-18, 1, 1e12], [1e-18, 5, 1e-3]), ([1, 2, 3], [1, 0, 0]), ([1, 2, 3], [1, 2, 3])],
)
def test_fastest_relaxation_with_awkward_noise(variances, noise):
    model = design.fastest_relaxation(np.diag(variances), noise=noise)
    assert_allclose(model.modes().rates.real, np.mean(np.divide(noise, variances)) / 2, rtol=1e-9)


def test_the_nearest_admissible_force_against_an_optimiser(random_target):
    covariance, circulation, _ = random_target(4, 3)
    force, precision = np.random.default_rng(1).normal(size=(3, 3)), np.linalg.inv(covariance)

    def distance(candidate):
        return np.trace((candidate - force).T @ precision @ (candidate - force) @ covariance)

    def admissible(entries):
        return (
            (0.1 * np.eye(3) + entries.reshape(3, 3) @ entries.reshape(3, 3).T) / 2 + circulation
        ) @ precision

    best = scipy.optimize.minimize(lambda entries: distance(admissible(entries)), np.eye(3).ravel())
    model = design.nearest_admissible(covariance, circulation, force, floor=0.1)
    assert distance(model.force) == pytest.approx(best.fun, rel=1e-8)
    assert np.linalg.eigvalsh(model.noise)[0] == pytest.approx(0.1)
    assert_reaches(model, covariance, circulation)


def test_an_admissible_force_is_its_own_nearest(random_target):
    covariance, circulation, noise = random_target(5, 4)
    force = OrnsteinUhlenbeck.from_steady_state(covariance, circulation, noise=noise).force
    assert_allclose(design.nearest_admissible(covariance, circulation, force).force, force, atol=1e-12)
    with pytest.raises(ModelError, match="give a floor"):
        design.nearest_admissible(np.eye(2), 0, np.diag([1, -1]))
