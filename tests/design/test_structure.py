import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

from nessfp import AccuracyWarning, ModelError, OrnsteinUhlenbeck
from nessfp.design import structured

FREE = np.nan
TURN = np.array([[0.0, 1], [-1, 0]])


@pytest.mark.parametrize("seed", range(24))
def test_a_planted_model_proves_the_target_reachable(random_target, seed):
    random, dimension = np.random.default_rng(seed), 1 + seed % 6
    covariance, circulation, noise = random_target(seed, dimension)
    if seed % 4 == 3 and dimension > 1:
        noise = noise[:, 1:] @ noise[1:]
    force = (noise / 2 + circulation) @ np.linalg.inv(covariance)
    spreads, rate = 10 ** random.uniform(-9, 9, dimension), 10 ** random.uniform(-6, 6)
    units = np.outer(spreads, spreads)
    force, noise, circulation = (
        rate * force * spreads[:, None] / spreads,
        rate * noise * units,
        rate * circulation * units,
    )
    fixed_force, fixed_noise, fixed_circulation = random.random((3, dimension, dimension)) < random.random(
        (3, 1, 1)
    )
    result = structured(
        covariance * units,
        np.where(fixed_circulation, circulation, FREE),
        force=np.where(fixed_force, force, FREE),
        noise=np.where(fixed_noise, (noise + noise.T) / 2, FREE),
    )
    assert result.is_met and result.residual < 1e-10
    assert np.array_equal(result.model.force[fixed_force], force[fixed_force])
    assert_allclose(result.model.noise[fixed_noise], noise[fixed_noise], rtol=1e-14)
    found_force, found_noise = result.model.force * spreads / spreads[:, None], result.model.noise / units
    found = scipy.linalg.solve_continuous_lyapunov(found_force / rate, found_noise / rate)
    assert_allclose(found, covariance, atol=1e-8)
    found_circulation = found_force @ found - found_noise / 2
    assert_allclose(
        found_circulation[fixed_circulation], (circulation / units)[fixed_circulation], atol=1e-7 * rate
    )


def test_the_springs_and_temperatures_of_a_chain_are_recovered():
    force = 2.5 * np.eye(12) - np.eye(12, k=1) - 0.5 * np.eye(12, k=-1)
    temperatures = np.linspace(1, 3, 12)
    state = OrnsteinUhlenbeck(force, diffusion=temperatures).steady_state()
    pattern = np.where(force != 0, FREE, 0)
    result = structured(state.covariance, state.circulation, force=pattern, diffusion=[None] * 12)
    assert_allclose(result.model.force, force, atol=1e-8)
    assert_allclose(result.model.noise, np.diag(2 * temperatures), atol=1e-8)


@pytest.mark.parametrize("noise", [None, [0, None], [[None, 0], [0, 2]]])
def test_an_inertial_structure_leaves_positions_without_noise(noise):
    result = structured(np.diag([0.25, 1]), -TURN, force=[[0, -1], [None, None]], noise=noise, odd=[1])
    assert result.is_met and result.model.has_detailed_balance
    assert result.model.noise[0, 0] == 0 and result.model.force[1, 0] == pytest.approx(4)


def test_zeros_alone_do_not_give_the_zero_model():
    precision = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    result = structured(np.linalg.inv(precision), 0, force=np.where(precision != 0, FREE, 0))
    assert result.is_met and np.linalg.eigvals(result.model.force).real.min() > 0.1


@pytest.mark.parametrize(
    ("covariance", "circulation", "options"),
    [
        (np.eye(2), TURN, {"force": [[None, 0], [0, None]]}),
        ([[1, 0.5], [0.5, 1]], 0, {"force": [[None, 0], [0, None]], "noise": [None, None]}),
        (np.eye(2), 0, {"force": [[-1, None], [None, None]]}),
        (np.eye(2), 0, {"force": [[0, None], [None, None]]}),
        (np.eye(2), TURN, {"force": np.eye(2), "noise": 2}),
    ],
)
def test_an_unreachable_target_is_reported(covariance, circulation, options):
    with pytest.warns(AccuracyWarning, match="cannot be met"):
        result = structured(covariance, circulation, **options)
    assert result.is_met is False
    pattern = np.array(options["force"], dtype=float)
    assert np.array_equal(result.model.force[~np.isnan(pattern)], pattern[~np.isnan(pattern)])


def test_the_compromise_is_the_least_squares_one():
    covariance = np.array([[1, 0.3, 0], [0.3, 1, -0.4], [0, -0.4, 1]])
    circulation = scipy.linalg.block_diag(TURN, 0)
    pattern = np.array([[0.2, 3, FREE], [1, 0.1, 0], [0, FREE, 1]])

    def misfit(force, noise):
        return np.linalg.norm(force @ covariance - noise / 2 - circulation)

    def objective(entries):
        force, root = pattern.copy(), entries[2:].reshape(3, 3)
        force[np.isnan(pattern)] = entries[:2]
        return misfit(force, root @ root.T) ** 2

    best = scipy.optimize.minimize(objective, np.append([0, 0], np.eye(3)))
    with pytest.warns(AccuracyWarning):
        result = structured(covariance, circulation, force=pattern)
    model = result.model
    assert misfit(model.force, model.noise) ** 2 == pytest.approx(best.fun, rel=1e-8)
    sizes = sum(map(np.linalg.norm, (model.force @ covariance, model.noise / 2, circulation)))
    assert result.residual == pytest.approx(np.sqrt(best.fun) / sizes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"force": np.eye(2)}, "shape"),
        ({"force": np.full((3, 3), "free").tolist()}, "real numbers"),
        ({"noise": [-1, None, None]}, "negative"),
        ({"noise": [[1, 0, None], [0.5, 1, None], [None] * 3]}, "not symmetric"),
        ({"noise": [[1, 2, None], [2, 1, None], [None] * 3]}, "no noise has the fixed entries"),
        ({"noise": 1, "diffusion": 1}, "only one"),
    ],
)
def test_bad_patterns(options, message):
    with pytest.raises(ModelError, match=message):
        structured(np.eye(3), 0, **options)


@pytest.mark.parametrize("seed", range(6))
def test_weak_fixed_noises_that_a_covariance_can_have_are_never_refused(seed):
    random = np.random.default_rng(seed)
    force, amplitudes = (
        random.normal(size=(4, 4)),
        random.normal(size=(4, 2)) * np.logspace(-3, 0, 4)[:, None],
    )
    noise = amplitudes @ amplitudes.T + 1e-3 * np.diag((amplitudes**2).sum(axis=1))
    pattern = np.where(np.eye(4, k=1) + np.eye(4, k=-1), FREE, noise)
    with pytest.warns(AccuracyWarning, match="cannot be met"):
        found = structured(np.eye(4), 0, force=force, noise=pattern).model.noise
    assert np.array_equal(found[~np.isnan(pattern)], noise[~np.isnan(pattern)])
    assert np.linalg.norm(force - found / 2) < np.linalg.norm(force - noise / 2)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e3])
def test_noises_that_no_covariance_can_have_are_refused_at_any_strength(scale):
    pattern = np.array([[0.1, 1, FREE, 3], [1, 2, 0.5, -2], [FREE, 0.5, 1, 1], [3, -2, 1, FREE]])
    with pytest.raises(ModelError, match="no noise has the fixed entries"):
        structured(np.eye(4), scipy.linalg.block_diag(TURN, TURN), noise=scale * pattern)
