import math

import mpmath
import numpy as np
import pytest

import nessfp as nf
from nessfp import models


def tilted_derivatives(chain, counts, digits=60, step_digits=7):
    """Differences of the tilted matrix's top eigenvalue, in many digits."""
    rates, size = chain.rates.toarray(), len(chain.states)

    def top(tilt):
        matrix = mpmath.matrix(size)
        for source, target in zip(*np.nonzero(rates), strict=True):
            matrix[source, target] = rates[source, target].item() * mpmath.exp(
                tilt * counts[source, target].item()
            )
            matrix[source, source] -= rates[source, target].item()
        largest = max(value.real for value in mpmath.eig(matrix, right=False))
        return mpmath.log1p(largest) if chain.is_discrete else largest

    with mpmath.workdps(digits):
        step = mpmath.mpf(10) ** -step_digits
        far_left, left, right, far_right = (top(multiple * step) for multiple in (-2, -1, 1, 2))
        differences = [
            (right - left) / 2,
            right + left,
            (far_right - far_left) / 2 - right + left,
            far_right + far_left - 4 * (right + left),
        ]
        return [float(difference / step ** (order + 1)) for order, difference in enumerate(differences)]


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("is_current", [False, True])
def test_four_cumulants_match_the_tilted_eigenvalue(random_chain, discrete, is_current):
    chain = random_chain(1, size=4, one_way=True, discrete=discrete)
    counts = np.random.default_rng(2).standard_normal((4, 4)) * (1 - np.eye(4))
    counts = counts - counts.T if is_current else counts
    cumulants = chain.steady_state().cumulants(counts, order=4)
    np.testing.assert_allclose(cumulants, tilted_derivatives(chain, counts), rtol=1e-9)


def test_counting_on_a_fast_link_cancels_nothing():
    chain = nf.Chain([[0, 3e14, 1], [7e14, 0, 5], [2, 1, 0]])
    counts = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    cumulants = chain.steady_state().cumulants({(0, 1): 1}, order=4)
    np.testing.assert_allclose(cumulants, tilted_derivatives(chain, counts, digits=80), rtol=1e-10)


def test_a_large_ring_counted_on_one_bond_or_on_all():
    chain = models.biased_ring(2_000, 3, 1)
    state = chain.steady_state()
    np.testing.assert_allclose(state.cumulants(models.ring_displacement(chain), 4), [2, 4, 2, 4], rtol=1e-9)
    one_bond = state.cumulants({(0, 1): 2_000}, 4)
    np.testing.assert_allclose(one_bond, [2, 4, 2, 4], rtol=1e-12)


@pytest.mark.parametrize("method", ["elimination", "iteration"])
def test_a_rare_long_lived_trap(method):
    rates = np.pad(np.random.default_rng(0).random((4, 4)) * (1 - np.eye(4)), (0, 1))
    rates[0, 4], rates[4, 0] = 1e-19, 1e-11
    chain, counts = nf.Chain(rates), np.zeros((5, 5))
    counts[0, 1], counts[1, 0] = 1, -1
    expected = tilted_derivatives(chain, counts, digits=150, step_digits=25)
    np.testing.assert_allclose(chain.steady_state(method).cumulants(counts, 4), expected, rtol=1e-9)


def test_wells_whose_terms_cancel_are_warned_of():
    rates = np.kron(np.eye(2), [[0, 2.1, 1], [0.7, 0, 2], [2.3, 1, 0]])
    rates[0, 3] = rates[3, 0] = 1e-30
    with pytest.warns(nf.AccuracyWarning, match="metastable"):
        nf.Chain(rates).steady_state().cumulants({(0, 1): 1, (3, 4): 1}, 4)


@pytest.mark.parametrize("method", ["elimination", "iteration"])
def test_the_diffusion_constant_of_the_tasep(method):
    # Derrida, Evans and Mallick's closed form, for unit rates.
    length, factorial = 8, math.factorial
    variance = (3 * factorial(4 * length + 1) * (factorial(length) * factorial(length + 2)) ** 2) / (
        2 * factorial(2 * length + 1) ** 3 * factorial(2 * length + 3)
    )
    chain = models.tasep(length)
    cumulants = chain.steady_state(method).cumulants(models.particle_current(chain, 3), 4)
    np.testing.assert_allclose(cumulants[:2], [10 / 34, variance], rtol=1e-9)
    at_entry = chain.steady_state("elimination").cumulants(models.particle_current(chain, 0), 4)
    np.testing.assert_allclose(cumulants, at_entry, rtol=1e-7)


def test_transient_states_do_not_count():
    chain = nf.Chain({("t", 0): 9, (0, 1): 3, (1, 2): 3, (2, 0): 3})
    cumulants = chain.steady_state().cumulants({("t", 0): 5, (0, 1): 3}, 4)
    np.testing.assert_allclose(cumulants, [3, 3, 3, 3], rtol=1e-12)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_uncertainty_bound_holds(random_chain, seed, discrete):
    state = random_chain(seed, discrete=discrete).steady_state()
    assert 0 < state.uncertainty_bound(state.currents) <= state.entropy_production


def test_the_uncertainty_bound_on_a_ring():
    assert models.biased_ring(4, 3, 1).steady_state().uncertainty_bound({(0, 1): 1}) == pytest.approx(2)
    ahead = np.roll(np.eye(3), 1, axis=1)
    clock = nf.Chain.from_transition_matrix(0.99 * ahead + 0.01 * ahead.T).steady_state()
    mean, variance = clock.cumulants(ahead)
    assert (mean, variance) == pytest.approx((0.98, 1 - 0.98**2))
    assert clock.uncertainty_bound(ahead) < clock.entropy_production < 2 * mean**2 / variance


@pytest.mark.parametrize("order", [0, 5, 1.5])
def test_a_bad_order_is_refused(order):
    with pytest.raises(nf.ModelError, match="order"):
        models.biased_ring().steady_state().cumulants({(0, 1): 1}, order)
