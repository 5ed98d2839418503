import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from nessfp import ConvergenceError
from nessfp.solvers.factorization import factorize
from nessfp.solvers.passage import exit_probabilities, exit_times


def exit_at(position, rate, size):
    return rate * (np.arange(size) == position % size)


@pytest.mark.parametrize("size", [1, 100, 800])
def test_huge_times_keep_their_digits(build, size):
    rates = build.ladder(1, 2, size) if size > 1 else sparse.csr_array((1, 1))
    assert_allclose(
        exit_times(rates, exit_at(-1, 1.0, size)), build.exact_climb_times(1, 2, size), rtol=1e-12
    )


@pytest.mark.parametrize("size", [100, 900])
def test_gamblers_ruin(build, size):
    expected = [(2 ** (stake + 1) - 1) / (2 ** (size + 1) - 1) for stake in range(size)]
    wins = exit_probabilities(build.ladder(1, 2, size), exit_at(-1, 1.0, size), exit_at(0, 2.0, size))
    assert_allclose(wins, expected, rtol=1e-12)


@pytest.mark.parametrize("size", [100, 400])
def test_times_beyond_doubles_are_refused(build, size):
    with pytest.raises(ConvergenceError, match="1e300"):
        exit_times(build.ladder(1, 1e4, size), exit_at(-1, 1.0, size))


def test_traps():
    rates = sparse.csr_array(([3.0], ([0], [1])), shape=(3, 3))
    exits = np.array([1.0, 0, 2])
    assert_allclose(exit_times(rates, exits), [np.inf, np.inf, 0.5])
    assert_allclose(exit_probabilities(rates, exits, np.zeros(3)), [0.25, 0, 1])


@given(st.integers(3, 400), st.integers(0, 500), st.booleans(), st.integers(0, 2**32))
def test_solves_agree_with_lapack(build, size, loops, signed, seed):
    generator = np.random.default_rng(seed)
    rates, _ = build.from_loops(size, loops, generator)
    rates.data = generator.uniform(-0.02 if signed else 0.1, 1, rates.nnz)
    exits = generator.uniform(0.5, 1, size) * (
        signed | (generator.random(size) < 0.2) | (np.arange(size) == 0)
    )
    matrix = np.diag(rates.sum(axis=1) + exits) - rates.toarray()
    values = generator.normal(size=(size, 2))
    factor = factorize(rates, exits)
    assert_allclose(factor.solve(values), np.linalg.solve(matrix, values), atol=1e-9)
    assert_allclose(factor.solve_transposed(values[:, 0]), np.linalg.solve(matrix.T, values[:, 0]), atol=1e-9)
