import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal

import nessfp as nf

UP, DOWN = 0.6, 0.1


def build(rates, discrete):
    if discrete:
        return nf.Chain.from_transition_matrix(rates + sparse.diags_array(1 - rates.sum(axis=1)))
    return nf.Chain(rates)


def assert_modes(chain, count):
    values, modes = chain.modes(count)
    assert_allclose(modes @ chain.master_matrix.T, (values - chain.is_discrete)[:, None] * modes, atol=1e-11)
    assert_allclose(modes[0], chain.steady_state().probabilities, atol=1e-13)
    assert_allclose(modes[1:].sum(axis=1), 0, atol=1e-11)
    return values - chain.is_discrete, modes


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("absorbing", [False, True])
@pytest.mark.parametrize("size", [60, 450])  # the longer one's P* underflows
def test_a_strongly_biased_walk(size, absorbing, discrete):
    down = np.append(np.full(size - 2, DOWN), 0 if absorbing else DOWN)
    rates = sparse.diags_array([np.full(size - 1, UP), down], offsets=[1, -1]).tocsr()
    expected = eigvalsh_tridiagonal(-rates.sum(axis=1), np.sqrt(UP * down))[::-1][:3]
    assert_allclose(assert_modes(build(rates, discrete), 3)[0], expected, atol=1e-12)


def test_a_long_row_of_one_way_steps():
    chain = nf.Chain(sparse.eye_array(600, k=1))
    assert chain.eigenvalues(3).tolist() == [0, -1, -1]
    with pytest.raises(nf.ConvergenceError, match="same rate"):
        chain.modes(3)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("returning", [0, 1])
def test_a_slow_leak_keeps_its_mode(returning, discrete):
    rates = sparse.lil_array(np.kron(np.eye(2), [[0, 0.1], [0.3, 0]]))
    rates[0, 2], rates[2, 0] = 1e-30, returning * 1e-30
    values, modes = assert_modes(build(rates.tocsr(), discrete), 2)
    assert values[1] == (0 if discrete else pytest.approx(-0.75e-30 * (1 + returning), rel=1e-9, abs=0))
    assert_allclose(modes[1] * np.sign(modes[1, 0].real), np.array([3, 1, -3, -1]) / 8)


def test_a_large_periodic_chain_lists_its_roots_of_unity_in_order():
    period, width = 12, 90
    steps = np.kron(np.roll(np.eye(period), 1, axis=1), np.random.default_rng(0).random((width, width)))
    chain = nf.Chain.from_transition_matrix(sparse.csr_array(steps / steps.sum(axis=1, keepdims=True)))
    assert_allclose(chain.eigenvalues(3), np.exp(2j * np.pi * np.array([0, 1, -1]) / period), atol=1e-10)


def test_a_defective_chain_warns():
    rates = np.eye(40, k=1)
    rates[1:, 0] += 0.5  # resetting: every eigenvalue but zero is -1.5
    with pytest.warns(nf.AccuracyWarning, match="defective"):
        nf.Chain(rates).eigenvalues(3)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_sparse_chains_of_many_classes_match_a_dense_solve(seed, discrete):
    random = np.random.default_rng(seed)
    rates = random.random((9, 9)) * (random.random((9, 9)) < 0.2) * (1 - np.eye(9)) / 4
    chain = build(sparse.csr_array(rates), discrete)
    values, modes = chain.modes()
    matrix = chain.master_matrix.toarray() + discrete * np.eye(9)
    assert_allclose(np.poly(values), np.poly(matrix), atol=1e-12)
    assert_allclose(modes @ matrix.T, values[:, None] * modes, atol=1e-12)
    assert (np.diff(np.abs(values) if discrete else values.real) <= 1e-12).all()


@pytest.mark.parametrize("seed", [2, 170, 542, 686, 824])
def test_modes_on_rare_states_of_a_stiff_chain(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 10))
    links, _, depths = random.random((3, size, size))
    rates = (links < 0.3) * (1 - np.eye(size)) * 10 ** (-25 * depths)
    values, modes = nf.Chain(rates).modes()
    with mpmath.workdps(80):
        matrix = mpmath.matrix(rates.T.tolist())
        matrix -= mpmath.diag(mpmath.ones(1, size) * matrix)
        found, columns = mpmath.eig(matrix)
    exact_values, exact_modes = np.array(found, dtype=complex), np.array(columns.T.tolist(), dtype=complex)
    for value, mode in zip(values[values != 0], modes[values != 0], strict=True):
        nearest, peak = np.abs(exact_values - value).argmin(), np.abs(mode).argmax()
        assert value == pytest.approx(exact_values[nearest], rel=1e-9, abs=0)
        assert_allclose(mode / mode[peak], exact_modes[nearest] / exact_modes[nearest, peak], atol=1e-8)
