import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from nessfp.solvers.propagation import propagate


def ring_solution(forward, backward, size, times):
    phases = np.exp(-2j * np.pi * np.arange(size) / size)
    eigenvalues = forward * (phases - 1) + backward * (1 / phases - 1)
    return np.fft.ifft(np.exp(np.multiply.outer(times, eigenvalues))).real


@pytest.mark.parametrize("size", [5, 60, 150])
@pytest.mark.parametrize("backward", [0, 0.9, -0.5])
@pytest.mark.parametrize(
    "times", [[0, 1e-6, 3.0], [2000, 0.01, 0, 2000, 90, 1e5, 1e12], np.linspace(0, 900, 60)]
)
def test_rings_follow_their_fourier_series(build, size, backward, times):
    masses = propagate(build.ring(1, backward, size), np.eye(size)[0], times)
    assert np.abs(masses - ring_solution(1, backward, size, np.array(times))).sum(axis=1).max() < 1e-8
    assert_allclose(masses.sum(axis=1), 1, rtol=1e-12)
    assert backward < 0 or masses.min() >= 0


@pytest.mark.parametrize("size", [4, 300])
def test_a_rate_of_1e_minus_30_acts_on_its_own_time_scale(build, size):
    switching = sparse.csr_array([[0, 1e-30], [3e-30, 0]])
    rates = sparse.csr_array(sparse.kronsum(build.ring(2, 1, size), switching))
    times = np.array([1e3, 1e20, 1e29, 1e30, 1e33])
    switched = propagate(rates, np.eye(2 * size)[0], times)[:, size:].sum(axis=1)
    assert_allclose(switched, -np.expm1(-4e-30 * times) / 4, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("size", [4, 300])
def test_survival_keeps_its_relative_accuracy(build, size):
    times = np.array([1.0, 500, 6000])
    masses = propagate(build.ring(2, 1, size), np.eye(size)[0], times, np.full(size, 0.01))
    errors = masses * np.exp(0.01 * times)[:, None] - ring_solution(2, 1, size, times)
    assert np.abs(errors).sum(axis=1).max() < 1e-7


def test_a_stationary_start_stays(build):
    rates, logarithms = build.double_well((40, 40), 3)
    assert_allclose(propagate(rates, np.exp(logarithms), [1e5])[0], np.exp(logarithms), atol=1e-13)


def test_a_wave_that_turns_thousands_of_times_keeps_its_phase():
    size, time = 20_000, 2e7
    states = np.arange(size)
    rates = sparse.csr_array((np.ones(size), (states, (states + 1) % size)))
    angle = 2 * np.pi / size
    wave = np.exp(1j * angle * states)
    masses = propagate(rates, (1 + wave.real / 2) / size, [time])[0]
    expected = (1 + (wave * np.exp(np.expm1(-1j * angle) * time)).real / 2) / size
    assert np.abs(masses - expected).sum() < 1e-8
