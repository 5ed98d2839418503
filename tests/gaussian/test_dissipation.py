import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from nessfp import ModelError, OrnsteinUhlenbeck


def path_divergence_rate(model, dt):
    """The Kullback-Leibler divergence of a step from its time reverse, per unit time."""
    covariance = scipy.linalg.solve_continuous_lyapunov(model.force, model.noise)
    lagged = scipy.linalg.expm(-model.force * dt) @ covariance
    joint = np.block([[covariance, lagged.T], [lagged, covariance]])
    flip = np.diag([-1.0 if index in model.odd else 1.0 for index in range(model.dimension)])

    def divergence(matrix, mean, reversal):
        inverse, shift = np.linalg.inv(reversal @ matrix @ reversal), mean - reversal @ mean
        return (np.trace(inverse @ matrix) - len(matrix) + shift @ inverse @ shift) / 2

    pair = divergence(joint, np.tile(model.mean, 2), np.kron([[0, 1], [1, 0]], flip))
    return (pair - divergence(covariance, model.mean, flip)) / dt


@pytest.mark.parametrize("odd", [(), (1,), (0, 2), (0, 1, 2, 3)])
def test_entropy_production_is_the_irreversibility_of_paths(random_model, odd):
    force, noise = random_model(len(odd), 4)
    is_odd = np.isin(range(4), odd)
    model = OrnsteinUhlenbeck(force, noise=noise * (is_odd == is_odd[:, None]), mean=[1, -2, 0.5, 1], odd=odd)
    state = model.steady_state()
    assert state.entropy_production == pytest.approx(path_divergence_rate(model, 1e-5), rel=1e-3)
    assert state.heat_flows(1, baths=[range(4)])[0] == pytest.approx(state.entropy_production)
    assert not model.has_detailed_balance


@pytest.mark.parametrize(
    ("mass", "stiffness", "friction", "energy"),
    [(1, 2, 0.5, 3), (1e-15, 1e-6, 1e-8, 4e-21), (1e-18, 1e-6, 1e-22, 4e-21)],
)
def test_an_oscillator_in_one_bath_is_in_equilibrium(mass, stiffness, friction, energy):
    force, diffusion = [[0, -1], [stiffness / mass, friction / mass]], [0, friction * energy / mass**2]
    model = OrnsteinUhlenbeck(force, diffusion=diffusion, mean=[1, 0], odd=[1])
    assert 0 <= model.steady_state().entropy_production < 1e-20 * friction / mass
    assert model.has_detailed_balance is True
    assert_allclose(np.diag(model.effective_potential()) * energy, [stiffness, mass], rtol=1e-12)
    assert model.steady_state().rotations.frequencies == pytest.approx([np.sqrt(stiffness / mass)])
    unmarked = OrnsteinUhlenbeck(force, diffusion=diffusion)
    assert unmarked.steady_state().entropy_production == np.inf
    assert unmarked.has_detailed_balance is False
    with pytest.raises(ModelError, match="odd="):
        unmarked.steady_state().heat_flows(energy)


def test_two_masses_carry_the_known_heat_current(spring_chain):
    friction, hot, cold = 0.7, 3, 1
    state = OrnsteinUhlenbeck(**spring_chain(2, hot, cold, friction)).steady_state()
    current = friction * (hot - cold) / (2 * (1 + 2 * friction**2))
    assert_allclose(state.heat_flows([hot, cold], baths=[2, 3]), [-current, current], rtol=1e-12)
    assert state.entropy_production == pytest.approx(current * (1 / cold - 1 / hot), rel=1e-12)


@pytest.mark.parametrize("masses", [3, 30])
def test_a_chain_produces_the_entropy_that_its_heat_flow_implies(spring_chain, masses):
    state = OrnsteinUhlenbeck(**spring_chain(masses, 3, 1)).steady_state()
    work_on_next_mass = state.covariance[0, masses + 1]
    heat = state.heat_flows([3, 1], baths=[[masses], [-1]])
    assert_allclose(heat, [-work_on_next_mass, work_on_next_mass], rtol=1e-9)
    assert state.entropy_production == pytest.approx(work_on_next_mass * (1 - 1 / 3), rel=1e-9)
    level = OrnsteinUhlenbeck(**spring_chain(masses, 2, 2)).steady_state()
    assert level.has_detailed_balance and 0 <= level.entropy_production < 1e-18
    positions = level.marginal(range(masses))
    assert positions.entropy_production == 0
    assert level.marginal([masses, 0]).has_detailed_balance


def test_the_gyrator_moves_heat_from_hot_to_cold():
    state = OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5]).steady_state()
    assert_allclose(state.heat_flows([2, 0.5]), np.array([-1, 1]) * 0.5**2 * 1.5 / 2)


@pytest.mark.parametrize(
    "arguments",
    [
        {"force": np.eye(2), "noise": [[1, 0.5], [0.5, 1]]},
        {"force": [[0, -1], [1, 1]], "noise": [0, 1], "mean": [0, 1]},
        {"force": [[1e-3, -1], [1, 1]], "noise": [0, 1]},
    ],
)
def test_impossible_reversed_paths_give_infinity(arguments):
    assert OrnsteinUhlenbeck(**arguments, odd=[1]).steady_state().entropy_production == np.inf


def test_singular_noise_off_the_axes(spring_chain):
    arguments = spring_chain(3, 3, 1)
    plain = OrnsteinUhlenbeck(**arguments)
    mixing = scipy.linalg.block_diag(*np.random.default_rng(0).normal(size=(2, 3, 3)))
    mixed = OrnsteinUhlenbeck(
        mixing @ plain.force @ np.linalg.inv(mixing), noise=mixing @ plain.noise @ mixing.T, odd=plain.odd
    )
    assert mixed.steady_state().entropy_production == pytest.approx(plain.steady_state().entropy_production)


@pytest.mark.parametrize("seed", range(10))
def test_detailed_balance_and_its_slightest_breach(random_model, seed):
    diffusion, potential = random_model(seed, 5)[1], random_model(seed + 100, 5)[1]
    model = OrnsteinUhlenbeck(diffusion @ potential, diffusion=diffusion)
    assert model.has_detailed_balance and 0 <= model.steady_state().entropy_production < 1e-24
    assert_allclose(model.effective_potential(), potential, atol=1e-11)
    driven = OrnsteinUhlenbeck(diffusion @ (potential + 1e-6 * np.eye(5, k=1)), diffusion=diffusion)
    with pytest.raises(ModelError, match="detailed balance is broken"):
        driven.effective_potential()


def test_a_fast_variable_does_not_drown_the_circulation():
    mobility, coupling, hot, cold = 1e13, 0.5, 2, 0.5
    force = [[mobility, mobility * coupling], [coupling, 1]]
    state = OrnsteinUhlenbeck(force, diffusion=[mobility * hot, cold]).steady_state()
    heat = mobility / (1 + mobility) * coupling**2 * (hot - cold)
    assert state.entropy_production == pytest.approx(heat * (1 / cold - 1 / hot), rel=1e-12)
    assert not state.has_detailed_balance


@pytest.mark.parametrize(
    ("baths", "message"), [(None, "share a bath"), ([[0, 1]], "in no bath"), ([[0, 1], [1, 2]], "once")]
)
def test_baths_must_be_independent_and_complete(baths, message):
    state = OrnsteinUhlenbeck(np.eye(3), noise=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]).steady_state()
    with pytest.raises(ModelError, match=message):
        state.heat_flows(1, baths)


def test_a_marginal_integrates_the_density_and_the_current(random_model):
    force, noise = random_model(4, 3)
    state = OrnsteinUhlenbeck(force, noise=noise, mean=[1, 2, 3]).steady_state()
    marginal = state.marginal([2, 0])
    line, step = np.linspace(-15, 19, 200, retstep=True)
    points = np.column_stack([np.full(200, 0.7), line, np.full(200, 3.4)])
    assert marginal.density_at([3.4, 0.7]) == pytest.approx(state.density_at(points).sum() * step)
    assert_allclose(marginal.current_at([3.4, 0.7]), state.current_at(points).sum(axis=0)[[2, 0]] * step)
    assert 0 < marginal.entropy_production < state.entropy_production
