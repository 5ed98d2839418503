import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from nessfp import ModelError, OrnsteinUhlenbeck
from nessfp.solvers.lyapunov_stack import solve_lyapunov_stack

RESULTS = {
    "covariance": lambda model: model.steady_state().covariance,
    "circulation": lambda model: model.steady_state().circulation,
    "entropy production": lambda model: model.steady_state().entropy_production,
    "current norm": lambda model: model.steady_state().squared_current_norm,
    "current": lambda model: model.steady_state().current_at([0.1, 0.2, 0.3]),
    "marginal": lambda model: model.steady_state().marginal([2, 0]).entropy_production,
    "heat": lambda model: model.steady_state().heat_flows([2], baths=[[0, 1, 2]]),
    "rotations": lambda model: model.steady_state().rotations.frequencies,
    "balance": lambda model: model.has_detailed_balance,
    "modes": lambda model: model.modes().circulation,
    "transition": lambda model: model.transition(0.7)[1],
    "evolve": lambda model: model.evolve([1, 2, 3], [0.5, 1], covariance=2).mean[1],
    "correlation": lambda model: model.correlation([-1, 2])[0],
    "response": lambda model: model.response([-1, 2])[1],
    "spectrum": lambda model: model.spectrum([1, 2])[1],
    "violation": lambda model: model.fdt_violation(1.5),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_stack_gives_what_its_members_give(random_model, name):
    forces, noises = random_model(0, 3, (2, 1))[0], random_model(1, 3, (3,))[1]
    means = np.arange(9).reshape(3, 3) / 9
    together = RESULTS[name](OrnsteinUhlenbeck(forces, noise=noises, mean=means))
    assert together.shape[:2] == (2, 3)
    for row, column in np.ndindex(2, 3):
        alone = RESULTS[name](OrnsteinUhlenbeck(forces[row, 0], noise=noises[column], mean=means[column]))
        assert_allclose(together[row, column], alone, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("dimension", "count"), [(1, 5), (2, 300), (3, 9000), (7, 300), (12, 4)])
def test_stacks_against_scipy(random_model, dimension, count):
    forces, noises = random_model(2, dimension, (count,))
    covariances = OrnsteinUhlenbeck(forces, noise=noises).steady_state().covariance
    assert np.abs(forces @ covariances + covariances @ forces.mT - noises).max() < 1e-11
    assert_allclose(
        covariances[-1], scipy.linalg.solve_continuous_lyapunov(forces[-1], noises[-1]), atol=1e-11
    )


def test_oscillators_in_si_units_stay_on_the_batched_path():
    mass, energy = 1e-15, 4e-21
    stiffness, friction = np.geomspace(1e-7, 1e-3, 200), np.geomspace(1e-8, 1e-14, 200)
    forces, noises = np.zeros((2, 200, 2, 2))
    forces[:, 0, 1], forces[:, 1, 0], forces[:, 1, 1] = -1 / mass, stiffness, friction / mass
    noises[:, 1, 1] = 2 * friction * energy
    covariances, errors = solve_lyapunov_stack(forces, noises)
    assert errors.max() < 1e-13
    assert_allclose(covariances[:, 0, 0], energy / stiffness, rtol=1e-14)
    assert_allclose(covariances[:, 1, 1], energy * mass, rtol=1e-14)


@pytest.mark.parametrize("unstable", [np.diag([-1, 2, 3]), np.diag([-1, 1, 3]), -np.eye(3), np.zeros((3, 3))])
def test_the_unstable_member_is_named(random_model, unstable):
    forces, noises = random_model(3, 3, (4, 5))
    forces[2, 3] = unstable
    with pytest.raises(ModelError, match=r"model \[2, 3\] of the stack.*no steady state"):
        OrnsteinUhlenbeck(forces, noise=noises).steady_state()


def test_points_broadcast_against_the_stack():
    state = OrnsteinUhlenbeck(np.array([1, 4, 9]).reshape(3, 1, 1), diffusion=1).steady_state()
    assert_allclose(state.density_at(np.zeros((5, 1, 1))), np.tile([1, 2, 3], (5, 1)) / np.sqrt(2 * np.pi))
    with pytest.raises(ModelError, match="broadcast"):
        state.density_at(np.zeros((5, 1)))
