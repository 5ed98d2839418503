import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nessfp import ModelError, OrnsteinUhlenbeck

FORCE, NOISE = np.array([[2, 1], [-0.5, 1]]), np.array([[2, 0.5], [0.5, 1]])
COVARIANCE, CIRCULATION = np.array([[7, 1], [1, 8]]) / 15, np.array([[0, 5], [-5, 0]]) / 12
from_steady_state = OrnsteinUhlenbeck.from_steady_state


def test_the_order_of_the_product_and_its_misprint():
    assert_allclose(from_steady_state(COVARIANCE, CIRCULATION, noise=NOISE).force, FORCE)
    assert_allclose(from_steady_state(COVARIANCE, 5 / 12, noise=NOISE).force, FORCE)
    printed = np.linalg.solve(COVARIANCE, NOISE / 2 + CIRCULATION)
    assert np.abs(OrnsteinUhlenbeck(printed, noise=NOISE).steady_state().covariance - COVARIANCE).max() > 0.01


@given(seed=st.integers(0, 10**6), dimension=st.integers(1, 30), decades=st.sampled_from([0, 12]))
def test_there_and_back(seed, dimension, decades):
    random = np.random.default_rng(seed)
    first, second, third = random.normal(size=(3, dimension, dimension)) / np.sqrt(dimension)
    covariance, noise = (root @ root.T + 0.1 * np.eye(dimension) for root in (first, second))
    circulation = third - third.T
    spreads = 10 ** random.uniform(-decades, decades, dimension)
    units = np.outer(spreads, spreads)
    model = from_steady_state(covariance * units, circulation * units, noise=noise * units)
    force = model.force * spreads / spreads[:, None]
    assert_allclose(scipy.linalg.solve_continuous_lyapunov(force, noise), covariance, atol=1e-9)
    state = model.steady_state()
    assert_allclose(state.circulation / units, circulation, atol=1e-9)
    again = from_steady_state(state.covariance, state.circulation, force=model.force)
    assert_allclose(again.noise / units, noise, atol=1e-9)
    assert model.shares_steady_state(
        from_steady_state(covariance * units, circulation * units, noise=spreads**2)
    )


def test_stacks_of_targets():
    noises = NOISE * np.arange(1, 4)[:, None, None]
    model = from_steady_state(COVARIANCE, CIRCULATION, noise=noises)
    assert_allclose(model.steady_state().entropy_production, 25 / 21 / np.arange(1, 4))
    assert_allclose(from_steady_state(COVARIANCE, CIRCULATION, force=model.force).noise, noises)
    with pytest.raises(ModelError, match=r"model \[1\] of the stack"):
        from_steady_state(COVARIANCE, CIRCULATION, force=[FORCE, np.eye(2)])


def test_an_inertial_model_is_recovered_either_way(spring_chain):
    model = OrnsteinUhlenbeck(**spring_chain(4, 3, 1))
    state = model.steady_state()
    for known in ({"force": model.force}, {"noise": model.noise}):
        again = from_steady_state(state.covariance, state.circulation, **known, odd=model.odd)
        assert np.array_equal(np.diag(again.noise) == 0, np.diag(model.noise) == 0)
        assert again.steady_state().entropy_production == pytest.approx(state.entropy_production)


def test_an_inadmissible_force_shows_its_fault():
    with pytest.raises(ModelError) as refusal:
        from_steady_state(np.eye(2), 0, force=[[2, 1], [0, 2]])
    assert "asymmetric part (N - Nᵀ)/2 = [[0, 1], [-1, 0]]" in str(refusal.value)
    with pytest.raises(ModelError) as refusal:
        from_steady_state(np.eye(2), [[0, 3], [-3, 0]], force=[[1, 5], [-1, 1]])
    assert "gives x[0] - x[1] a negative variance; its negative part is [[-1, 1], [1, -1]]" in str(
        refusal.value
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": [[1, 1], [1, 1]]}, r"x\[0\] - x\[1\] has no variance"),
        ({"covariance": [[1, 2], [2, 1]]}, "indefinite"),
        ({"circulation": [[0, 1], [1, 0]]}, "not antisymmetric"),
        ({"circulation": np.zeros((3, 3))}, "shape"),
        ({"noise": None}, "either"),
        ({"force": FORCE}, "either"),
        ({"circulation": 0, "noise": [1, 0]}, "cannot be reached"),
    ],
)
def test_bad_targets(arguments, message):
    with pytest.raises(ModelError, match=message):
        from_steady_state(**{"covariance": COVARIANCE, "circulation": CIRCULATION, "noise": 1, **arguments})


def test_models_that_differ_in_any_part_share_no_state():
    model = OrnsteinUhlenbeck(FORCE, noise=NOISE)
    assert model.shares_steady_state(from_steady_state(COVARIANCE, CIRCULATION, noise=1e3)) is True
    for other in (
        from_steady_state(COVARIANCE, 1.0001 * CIRCULATION, noise=NOISE),
        from_steady_state(1.0001 * COVARIANCE, CIRCULATION, noise=NOISE),
        from_steady_state(COVARIANCE, CIRCULATION, noise=NOISE, mean=[0, 1e-4]),
        OrnsteinUhlenbeck(1, noise=1),
    ):
        assert model.shares_steady_state(other) is False


def test_the_textbook_equilibrium_needs_einsteins_noise(random_model):
    springs, mobility, energy = random_model(0, 3)[1], 0.7, 4.1e-21
    model = OrnsteinUhlenbeck.from_steady_state(energy * np.linalg.inv(springs), 0, force=mobility * springs)
    assert_allclose(model.noise / (2 * mobility * energy), np.eye(3), atol=1e-12)
