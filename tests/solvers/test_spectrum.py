import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from nessfp.solvers.spectrum import slowest_modes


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
