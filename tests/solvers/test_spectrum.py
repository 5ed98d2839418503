from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from nessfp.solvers.spectrum import slowest_modes
from nessfp.solvers.spectrum.spinning import stirring


def assert_are_modes(rates, values, modes):
    assert_allclose(modes @ rates - modes * rates.sum(axis=1), values[:, None] * modes, atol=1e-9)


@pytest.mark.parametrize("size", [200, 900, 2500])
def test_biased_ladder_despite_its_ill_conditioning(build, size):
    rates = build.ladder(1, 2, size)
    values, modes = slowest_modes(rates, 4)
    expected = -3 + 2 * np.sqrt(2) * np.cos(np.pi * np.arange(1, 4) / size)
    assert_allclose(values, [0, *expected], rtol=1e-9)
    assert_are_modes(rates, values, modes)


@pytest.mark.parametrize("size", [6, 500])
def test_tiny_eigenvalues_keep_their_digits(build, size):
    switches = [sparse.csr_array([[0, rate], [3 * rate, 0]]) for rate in (1e-40, 1e-18)]
    rates = sparse.csr_array(sparse.kronsum(build.ring(1, 1, size), sparse.kronsum(*switches)))
    values, _ = slowest_modes(rates, 5)
    assert_allclose(values, [0, -4e-40, -4e-18, -4e-18, -4 * np.sin(np.pi / size) ** 2], rtol=1e-8)


def test_a_slow_mode_that_spins_fast_is_found(build):
    rates = sparse.csr_array(sparse.kronsum(build.ring(1, 0, 60), build.ladder(1, 1, 12) / 6))
    values, modes = slowest_modes(rates, 3)
    spinning = np.exp(2j * np.pi / 60) - 1
    assert_allclose(values, [0, spinning, spinning.conjugate()], rtol=1e-9)
    assert_are_modes(rates, values, modes)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_slow_mode_is_found_beyond_many_nearer_ones(build, copies):
    sides = [7, 8] if copies == 1 else [2]
    ladders = [build.ladder(1, 1, side) * side**2 / 4000 for side in sides]
    rates = reduce(sparse.kronsum, [build.ring(1, 0, 120)] * copies + ladders)
    values, modes = slowest_modes(sparse.csr_array(rates), 1 + 2 * copies)
    spinning = np.exp(2j * np.pi / 120) - 1
    assert_allclose(np.sort(values[1:].imag), np.repeat([-spinning.imag, spinning.imag], copies), rtol=1e-9)
    assert_allclose(values[1:].real, spinning.real, rtol=1e-9)
    assert_are_modes(rates, values, modes)
    assert np.linalg.matrix_rank(modes, 1e-6) == len(modes)


def test_a_pair_at_the_edge_of_the_search_stays_whole(build):
    """The slowest pair moves out through the nearer real eigenvalues, one place at a time."""
    for speed in np.linspace(1.0, 3.0, 17):
        rates = sparse.kronsum(build.ring(speed, 0, 30), build.ladder(1, 1, 16) / 8)
        ring, ladder = (
            speed * (np.exp(2j * np.pi * np.arange(30) / 30) - 1),
            np.cos(np.pi * np.arange(16) / 16),
        )
        expected = np.sort(np.add.outer(ring.real, (ladder - 1) / 4), axis=None)[::-1][:6]
        assert_allclose(slowest_modes(sparse.csr_array(rates), 6)[0].real, expected, atol=1e-10)


def random_cycles(random, size):
    """One-way loops of any length and speed, which a weak ladder joins."""
    rates = 10 ** random.uniform(-2, 0) * (np.eye(size, k=1) + np.eye(size, k=-1))
    for length in random.integers(3, size + 1, 3):
        states = np.arange(length) + random.integers(size - length + 1)
        rates[states, np.roll(states, -1)] += 10 ** random.uniform(-1, 2)
    return rates


@pytest.mark.parametrize("seed", range(8))
def test_no_mode_of_random_cycles_is_missed(seed):
    random = np.random.default_rng(seed)
    size, count = int(random.integers(20, 60)), int(random.integers(2, 6))
    parts = [random_cycles(random, size), 10 ** random.uniform(-1, 2) * np.roll(np.eye(50), 1, axis=1)]
    first, second = (np.linalg.eigvals(part - np.diag(part.sum(axis=1))) for part in parts)
    values, _ = slowest_modes(sparse.csr_array(sparse.kronsum(*parts)), count)
    expected = np.sort(np.add.outer(first, second).real, axis=None)[::-1][:count]
    assert_allclose(values.real, expected, rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_stirring_bounds_every_frequency(seed):
    rates = random_cycles(np.random.default_rng(seed), 12)
    matrix = rates.T - np.diag(rates.sum(axis=1))
    values, vectors = np.linalg.eig(matrix)
    roots = np.sqrt(np.abs(vectors[:, values.real.argmax()]))
    bound = stirring(sparse.csr_array(matrix * roots / roots[:, None]))
    assert np.all(values.imag**2 <= bound * -values.real + 1e-9)


@pytest.mark.parametrize("size", [30, 600])
def test_absorbing_ends(build, size):
    exits = np.isin(np.arange(size), [0, size - 1]).astype(float)
    values, modes = slowest_modes(build.ladder(1, 1, size), 3, exits)
    angles = np.pi * np.arange(1, 4) / (size + 1)
    assert_allclose(values, -4 * np.sin(angles / 2) ** 2, rtol=1e-9)
    shape = np.sin(angles[0] * np.arange(1, size + 1))
    assert_allclose(modes[0], shape / shape.sum(), rtol=1e-8)


def test_independent_spins_need_no_factorisation():
    flips = 1 + np.arange(15) / 20
    rates = sparse.csr_array((1, 1))
    for flip in flips:
        rates = sparse.csr_array(sparse.kronsum(rates, sparse.csr_array([[0, flip], [flip / 2, 0]])))
    rates.eliminate_zeros()
    assert_allclose(slowest_modes(rates, 3)[0], [0, *(-1.5 * flips[:2])], rtol=1e-9)
