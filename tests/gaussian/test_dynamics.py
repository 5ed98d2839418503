import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose

from nessfp import ModelError, OrnsteinUhlenbeck


@pytest.fixture
def model(random_model):
    force, noise = random_model(5, 3)
    return OrnsteinUhlenbeck(force, noise=noise, mean=[1, 2, 3])


def over_frequencies(function):
    nodes, weights = np.polynomial.legendre.leggauss(400)
    angles = nodes * np.pi / 2
    return np.tensordot(weights / (4 * np.cos(angles) ** 2), function(np.tan(angles)), 1)


@pytest.mark.parametrize("dt", [0, 1e-30, 1e-6, 0.1, 1, 300, 1e300])
def test_one_variable_at_any_time(dt):
    propagator, covariance = OrnsteinUhlenbeck(1, diffusion=1).transition(dt)
    assert_allclose(propagator, [[np.exp(-dt)]], rtol=1e-12)
    assert_allclose(covariance, [[-np.expm1(-2 * dt)]], rtol=1e-14)


@pytest.mark.parametrize("dt", [1e-12, 1e-4, 0.05, 3])
@pytest.mark.parametrize(
    ("force", "noise"),
    [
        ([[0, -1], [4, 0.3]], [0, 1]),
        ([[0, -1, 0], [0, 0, -1], [1, 3, 2]], [0, 0, 1]),
        ([[0, -1e15], [1e-15, 1]], [0, 1e-30]),
        ([[0, -1], [0, 0]], [0, 1]),
    ],
)
def test_singular_noise_against_high_precision(force, noise, dt):
    force, size = np.array(force), len(force)
    with mpmath.workdps(120):
        block = np.block([[force, np.diag(noise)], [np.zeros((size, size)), -force.T]])
        exponential = mpmath.expm(mpmath.matrix(block.tolist()) * dt)
        exact_propagator = exponential[size:, size:].T
        exact_covariance = exact_propagator * exponential[:size, size:]
    propagator, covariance = OrnsteinUhlenbeck(force, noise=noise).transition(dt)
    assert_allclose(propagator, np.array(exact_propagator.tolist(), dtype=float), rtol=1e-12)
    assert_allclose(covariance, np.array(exact_covariance.tolist(), dtype=float), rtol=1e-12)


def test_a_slow_variable_decays_beside_a_fast_one():
    propagator, covariance = OrnsteinUhlenbeck([[1e18, -1e18], [0, 1]], noise=[0, 2]).transition(1)
    assert_allclose(propagator[:, 1], np.exp(-1), rtol=1e-13)
    assert_allclose(covariance, 1 - np.exp(-2), rtol=1e-13)


def test_moments_follow_their_equations(model):
    def slopes(_, values):
        mean, covariance = values[:3], values[3:].reshape(3, 3)
        spreading = model.noise - model.force @ covariance - covariance @ model.force.T
        return np.concatenate([-model.force @ (mean - model.mean), spreading.ravel()])

    start, variances, times = np.array([0.0, 1, -1]), np.array([1.0, 0, 2]), [0, 0.3, 2]
    initial = np.concatenate([start, np.diag(variances).ravel()])
    expected = scipy.integrate.solve_ivp(slopes, (0, 2), initial, t_eval=times, rtol=1e-10, atol=1e-12).y.T
    moments = model.evolve(start, times, covariance=variances)
    assert_allclose(moments.mean, expected[:, :3], atol=1e-8)
    assert_allclose(moments.covariance.reshape(3, 9), expected[:, 3:], atol=1e-8)
    assert_allclose(model.evolve(start, 1e4).covariance, model.steady_state().covariance)


def test_impossible_times_are_refused():
    with pytest.raises(ModelError, match="negative"):
        OrnsteinUhlenbeck(1, noise=1).evolve(0, [1, -1])
    with pytest.raises(ModelError, match="overflows"):
        OrnsteinUhlenbeck(-1, noise=1).transition(1e4)


def test_a_follower_correlates_with_its_leader_s_past():
    model = OrnsteinUhlenbeck([[1, -1], [0, 1]], diffusion=1)
    assert_allclose(model.correlation([2, -2])[:, 0, 1], np.exp(-2) * np.array([2.5, 0.5]))
    assert_allclose(model.response([2, -2])[:, 0, 1], [2 * np.exp(-2), 0])


def test_spectra_are_fourier_transforms(model):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    times, weights = 45 * (nodes + 1), 45 * weights * np.exp(0.8j * 45 * (nodes + 1))
    assert_allclose(model.susceptibility(0.8), np.tensordot(weights, model.response(times), 1), atol=1e-9)
    transform = np.tensordot(weights, model.correlation(times), 1)
    transform += np.tensordot(weights.conj(), model.correlation(-times), 1)
    assert_allclose(model.spectrum(0.8), transform, atol=1e-9)
    assert_allclose(over_frequencies(model.spectrum), model.steady_state().covariance, atol=1e-9)


def test_the_spectrum_of_a_trapped_bead_in_si_units():
    mass, stiffness, friction, energy = 1e-15, 1e-6, 1e-11, 4e-21
    model = OrnsteinUhlenbeck(
        [[0, -1 / mass], [stiffness, friction / mass]], diffusion=[0, friction * energy]
    )
    frequencies = np.geomspace(1, 1e9, 10)
    exact = 2 * friction * energy / ((stiffness - mass * frequencies**2) ** 2 + (friction * frequencies) ** 2)
    assert_allclose(model.spectrum(frequencies)[:, 0, 0], exact, rtol=1e-10)


def test_the_violation_is_fluctuation_minus_response(model):
    diffusion, response = model.noise / 2, model.susceptibility(0.8)
    expected = 0.8**2 * model.spectrum(0.8) + 0.8j * (response @ diffusion - diffusion @ response.conj().T)
    assert_allclose(model.fdt_violation(0.8), expected, atol=1e-12)
    total = np.trace(np.linalg.solve(diffusion, over_frequencies(model.fdt_violation)))
    assert total == pytest.approx(model.steady_state().entropy_production)


def test_the_violation_with_inertia(spring_chain):
    model = OrnsteinUhlenbeck(**spring_chain(2, 3, 1, friction=0.7))
    excess = model.spectrum(1.2)[2, 2] - 2 * 3 * model.susceptibility(1.2)[2, 2].real
    assert model.fdt_violation(1.2)[2, 2] == pytest.approx(0.7**2 * excess)
    total = np.diag(over_frequencies(model.fdt_violation))[2:] @ [1 / 2.1, 1 / 0.7]
    assert total == pytest.approx(model.steady_state().entropy_production)
    assert np.abs(OrnsteinUhlenbeck(**spring_chain(2, 2, 2)).fdt_violation([0, 1, 5])).max() < 1e-13


def test_sums_over_modes(random_model):
    force, noise = random_model(6, 6)
    modes = OrnsteinUhlenbeck(force, noise=noise).modes()
    covariance = scipy.linalg.solve_continuous_lyapunov(force, noise)
    assert_allclose(modes.covariance, covariance, atol=1e-12)
    assert_allclose(modes.circulation, force @ covariance - noise / 2, atol=1e-12)
    assert_allclose(modes.right @ force.T, modes.rates[:, None] * modes.right, atol=1e-12)
    assert_allclose(modes.left @ modes.right.T, np.eye(6), atol=1e-12)
    assert modes.rates[0].real == pytest.approx(0.3)


@pytest.mark.parametrize("force", [[[1, 1], [0, 1]], [[0, -1], [1, 2]]])
def test_a_defective_force_has_no_modes(force):
    with pytest.raises(ModelError, match="defective"):
        OrnsteinUhlenbeck(force, noise=1).modes()


@pytest.mark.parametrize("dimension", [1, 2, 5, 6])
def test_the_flow_follows_the_ellipses(random_model, dimension):
    force, noise = random_model(7, dimension)
    state = OrnsteinUhlenbeck(force, noise=noise).steady_state()
    frequencies, (first, second) = state.rotations.frequencies, state.rotations.planes.swapaxes(0, 1)
    eigenvalues = np.linalg.eigvals(force - noise @ np.linalg.inv(state.covariance) / 2)
    assert_allclose(frequencies, np.sort(eigenvalues.imag)[::-1][: dimension // 2])
    assert_allclose(state.velocity_at(first), frequencies[:, None] * second, atol=1e-12)
    assert_allclose(first @ state.precision @ first.T, np.eye(dimension // 2), atol=1e-12)


def test_the_area_rate_is_the_area_swept_by_steps(model):
    lagged = model.correlation(1e-7)
    assert_allclose(model.steady_state().area_rates, (lagged.T - lagged) / 2e-7, atol=1e-6)
