import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose

from nessfp import AccuracyWarning, ConvergenceError, ModelError, OrnsteinUhlenbeck

FORCE, NOISE = np.array([[2, 1], [-0.5, 1]]), np.array([[2, 0.5], [0.5, 1]])


def rotation(seed, dimension):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(dimension, dimension)))[0]


@pytest.mark.parametrize(
    ("force", "noise", "covariance", "circulation", "entropy_production"),
    [
        ([[1, 0.5], [0.5, 1]], [4, 1], np.array([[29, -10], [-10, 11]]) / 12, -0.375, 0.28125),
        (FORCE, NOISE, np.array([[7, 1], [1, 8]]) / 15, 5 / 12, 25 / 21),
        ([[1, -2], [0, 3]], 2, [[4 / 3, 1 / 6], [1 / 6, 1 / 3]], -0.5, 1),
        (np.eye(2), [[2, 1.6], [1.6, 2]], [[1, 0.8], [0.8, 1]], 0, 0),
        ([[1, 1], [0, 1]], 2, [[1.5, -0.5], [-0.5, 1]], 0.5, 0.5),
    ],
)
def test_known_models(force, noise, covariance, circulation, entropy_production):
    state = OrnsteinUhlenbeck(force, noise=noise).steady_state()
    assert_allclose(state.covariance, covariance, rtol=1e-14)
    assert_allclose(state.circulation, [[0, circulation], [-circulation, 0]], atol=1e-15)
    assert state.entropy_production == pytest.approx(entropy_production, rel=1e-14, abs=1e-28)


@pytest.mark.parametrize("stiffness", [1, 4])
def test_one_variable(stiffness):
    state = OrnsteinUhlenbeck(stiffness, diffusion=1).steady_state()
    points = np.array([-1.0, 0.0, 2.0])
    assert_allclose(state.density_at(points), scipy.stats.norm(0, stiffness**-0.5).pdf(points))
    assert state.entropy_production == state.squared_current_norm == 0


def test_density_and_current_against_their_definitions():
    mean, step = np.array([1.0, -2.0]), 1e-5
    state = OrnsteinUhlenbeck(FORCE, noise=NOISE, mean=mean).steady_state()
    points = mean + np.random.default_rng(0).normal(size=(4, 5, 2))
    density = scipy.stats.multivariate_normal(mean, np.array([[7, 1], [1, 8]]) / 15).pdf
    slope = np.stack([density(points + shift) - density(points - shift) for shift in step * np.eye(2)], -1)
    current = -(points - mean) @ FORCE.T * density(points)[..., None] - slope / (2 * step) @ NOISE / 2
    assert_allclose(state.density_at(points), density(points), rtol=1e-12)
    assert_allclose(state.current_at(points), current, atol=1e-9)
    assert state.log_density_at(mean + 100) == pytest.approx(-1e4 * 39 / 22, rel=1e-4)


def test_the_norm_of_the_current_and_its_misprint():
    state = OrnsteinUhlenbeck(FORCE, noise=NOISE).steady_state()
    axis, step = np.linspace(-6, 6, 121, retstep=True)
    points = np.stack(np.meshgrid(axis, axis), axis=-1)
    assert (state.current_at(points) ** 2).sum() * step**2 == pytest.approx(0.05715673335, rel=1e-9)
    assert state.squared_current_norm == pytest.approx(0.05715673335, rel=1e-9)
    printed = np.trace(state.circulation @ state.precision @ state.circulation.T) / 2
    assert printed == pytest.approx(0.3551, abs=1e-4)
    assert state.density_at(points).sum() * step**2 == pytest.approx(1)
    printed_norm = np.linalg.det(state.precision) ** -0.5 / (2 * np.pi)
    assert state.density_at([0, 0]) / printed_norm == pytest.approx(225 / 55)


def test_the_rotating_trap_turns_as_its_drift_does():
    state = OrnsteinUhlenbeck([[2, -3], [3, 2]], diffusion=0.5).steady_state()
    assert_allclose(state.covariance, np.eye(2) / 4, atol=1e-15)
    assert_allclose(state.velocity_at([0.1, 0.2]), [3 * 0.2, -3 * 0.1])


@pytest.mark.parametrize("dimension", [3, 41, 130])
@pytest.mark.parametrize("kind", ["dense", "diagonal", "low rank", "symmetric"])
def test_against_scipy(random_model, dimension, kind):
    force, noise = random_model(dimension, dimension)
    if kind == "diagonal":
        noise = np.diag(np.diag(noise))
    elif kind == "low rank":
        noise = noise[:, ::2] @ noise[::2]
    elif kind == "symmetric":
        force = force @ force.T + np.eye(dimension)
    covariance = OrnsteinUhlenbeck(force, noise=noise).steady_state().covariance
    assert_allclose(covariance, scipy.linalg.solve_continuous_lyapunov(force, noise), atol=1e-11)
    assert np.array_equal(covariance, covariance.T)


@pytest.mark.parametrize("seed", range(40))
def test_units_change_nothing(random_model, seed):
    random = np.random.default_rng(seed)
    dimension = 2 + seed % 7
    force, noise = random_model(seed, dimension)
    if seed % 2:  # one-way coupling, which balancing cannot scale
        force[: dimension // 2, dimension // 2 :] = 0
        force += 2 * np.eye(dimension)
        order = random.permutation(dimension)
        force = force[np.ix_(order, order)]
    units, rate = 10 ** random.uniform(-21, 9, dimension), 10 ** random.uniform(-12, 12)
    plain = OrnsteinUhlenbeck(force, noise=noise).steady_state()
    scaled = OrnsteinUhlenbeck(
        rate * force * units[:, None] / units, noise=rate * noise * np.outer(units, units)
    ).steady_state()
    assert_allclose(scaled.covariance / np.outer(units, units), plain.covariance, atol=1e-11)
    assert scaled.entropy_production / rate == pytest.approx(plain.entropy_production, rel=1e-10)
    assert_allclose(scaled.rotations.frequencies / rate, plain.rotations.frequencies, rtol=1e-8)


HARD_BUT_WELL_POSED = {
    "uncoupled rates": np.diag([1e-15, 1, 1e15]),
    "graded rates": np.array([[1e-10], [1], [1e10]]) * [[2, 1, -0.5], [0.3, 2, 1], [-1, 0.4, 2]],
    "cascade": np.eye(6) - 1e3 * np.eye(6, k=1),
    "defective": rotation(0, 4) @ (np.eye(4) + np.eye(4, k=1)) @ rotation(0, 4).T,
    "sharp resonance": np.array([[0, -1], [1, 1e-11]]),
    "heavy damping": np.array([[0, -1], [1, 1e9]]),
    "one-way lattice": 2.1 * np.eye(6) - 2 * np.eye(6, k=1) - 1e-6 * np.eye(6, k=-1),
}


@pytest.mark.parametrize("name", HARD_BUT_WELL_POSED)
@pytest.mark.parametrize("stack", [(), (2,)])
def test_stiffness_and_non_normality_alone_cost_no_digits(exact_error, name, stack):
    force = HARD_BUT_WELL_POSED[name]
    state = OrnsteinUhlenbeck(np.broadcast_to(force, stack + force.shape), noise=1).steady_state()
    assert exact_error(state.covariance, force, np.eye(len(force))) < 1e-13


@pytest.mark.parametrize("seed", range(20))
def test_heavily_damped_masses_in_unlike_units(random_model, seed):
    springs, friction = random_model(seed, 4)[1], 3e6 * np.array([1, 1.3, 1.7, 2])
    force = np.block([[np.zeros((4, 4)), -np.eye(4)], [springs, np.diag(friction)]])
    units = 10 ** np.random.default_rng(seed).uniform(-12, 12, 8)
    model = OrnsteinUhlenbeck(
        force * units[:, None] / units, diffusion=np.append([0] * 4, friction) * units**2
    )
    boltzmann = scipy.linalg.block_diag(np.linalg.inv(springs), np.eye(4))
    assert_allclose(model.steady_state().covariance / np.outer(units, units), boltzmann, atol=1e-12)


@pytest.mark.parametrize("triangle", [[[1e-12, 0], [0, 1]], [[1, 1e6], [0, 1]]])
@pytest.mark.parametrize("stack", [(), (3,)])
def test_ill_conditioning_is_warned_of_and_measured(exact_error, triangle, stack):
    force = rotation(1, 2) @ triangle @ rotation(1, 2).T
    with pytest.warns(AccuracyWarning, match="ill conditioned"):
        state = OrnsteinUhlenbeck(np.broadcast_to(force, (*stack, 2, 2)), noise=1).steady_state()
    nudged = force.copy()
    nudged[0, 0] = np.nextafter(force[0, 0], np.inf)
    effect_of_rounding = exact_error(state.covariance, nudged, np.eye(2))
    assert exact_error(state.covariance, force, np.eye(2)) < np.max(state.covariance_error)
    assert 0.03 < np.max(state.covariance_error) / effect_of_rounding < 30


def test_a_hopeless_solve_is_refused():
    with pytest.raises(ConvergenceError, match="no digit"):
        OrnsteinUhlenbeck([[1e-200]], noise=1e200).steady_state()


@pytest.mark.parametrize(
    ("force", "eigenvalue"),
    [(np.diag([-1, 2]), "-1,"), ([[0, -1], [1, 0]], "0 ± 1i"), ([[1, -1], [-1, 1]], ""), (0, "0,")],
)
def test_an_unstable_force_is_refused(force, eigenvalue):
    with pytest.raises(ModelError, match=f"eigenvalue {eigenvalue}.*no steady state"):
        OrnsteinUhlenbeck(force, noise=1).steady_state()


@pytest.mark.parametrize("seed", range(30))
def test_a_zero_mode_hidden_by_round_off_is_refused(seed):
    dimension = 3 + seed % 9
    core = np.diag(np.arange(dimension, dtype=float))
    if seed % 2:
        core[:2, :2] = [[0, -1], [1, 0]]
    force = rotation(seed, dimension) @ core @ rotation(seed, dimension).T
    for forces in (force, [np.eye(dimension), force]):
        with pytest.raises(ModelError, match="no steady state"):
            OrnsteinUhlenbeck(forces, noise=1).steady_state()


@pytest.mark.parametrize(
    ("force", "sigma", "direction"),
    [
        (np.eye(2), [1, 0], "x[1]"),
        ([[1, 1], [0, 1]], [1, 0], "x[1]"),
        (np.eye(2), [[1], [2]], "x[0] - 0.5 x[1]"),
        (np.eye(2), [[1e-9], [1e3]], "x[0] - 1e-12 x[1]"),
        ([[2, -1, 0], [-1, 2, -1], [0, -1, 2]], [0, 1, 0], "x[0] - x[2]"),
        ([[1, 0, 0], [0, 1, 0], [1, -1, 3]], [[1], [1], [0]], "x[2]"),
        (np.eye(2), 0, "x[0]"),
    ],
)
def test_a_direction_without_noise_is_named(force, sigma, direction):
    for forces in (force, [force, force]):
        with pytest.raises(ModelError) as refusal:
            OrnsteinUhlenbeck(forces, sigma=sigma).steady_state()
        assert f"does not reach the direction {direction}," in str(refusal.value)


def test_a_nearly_singular_covariance_is_given_but_not_inverted():
    force = 2 * np.eye(25) - np.eye(25, k=1) - np.eye(25, k=-1)
    noise = np.diag(np.eye(25)[0])
    state = OrnsteinUhlenbeck(force, noise=noise).steady_state()
    assert_allclose(state.covariance, scipy.linalg.solve_continuous_lyapunov(force, noise), atol=1e-14)
    assert state.entropy_production == np.inf
    with pytest.raises(ConvergenceError, match="singular to round-off"):
        state.density_at(np.zeros(25))


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.float16, np.float32, np.longdouble, complex, object])
def test_any_real_dtype(dtype):
    force = np.array([[100, 100], [0, 100]]).astype(dtype)
    state = OrnsteinUhlenbeck(force, diffusion=np.array([100, 100]).astype(dtype)).steady_state()
    assert_allclose(state.covariance, [[1.5, -0.5], [-0.5, 1]], rtol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"force": [[1, 2, 3], [4, 5, 6]]}, "square matrix"),
        ({"force": [[1, np.nan], [0, 1]]}, "finite"),
        ({"force": [[1, 1j], [0, 1]]}, "real"),
        ({"noise": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"noise": [[1, 2], [2, 1]]}, "indefinite"),
        ({"noise": np.eye(3)}, "shape"),
        ({"noise": None}, "exactly one"),
        ({"sigma": 1}, "exactly one"),
        ({"mean": [1, 2, 3]}, "length 2"),
        ({"odd": [2]}, "from 0 to 1"),
        ({"odd": [False, True]}, "indices"),
        ({"odd": "v"}, "indices"),
        ({"odd": [1, 1]}, "once"),
        ({"force": np.ones((3, 2, 2)), "noise": np.ones((4, 2, 2))}, "broadcast"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ModelError, match=message):
        OrnsteinUhlenbeck(**{"force": FORCE, "noise": NOISE, **arguments})


def test_a_sparse_force_too_large_to_solve_is_refused():
    with pytest.raises(ModelError, match="memory"):
        OrnsteinUhlenbeck(scipy.sparse.eye_array(10**6), noise=1)


def test_models_and_states_are_immutable_and_picklable():
    force = FORCE.copy()
    model = OrnsteinUhlenbeck(force, noise=NOISE)
    force[0, 0] = -5
    assert model.steady_state().entropy_production == pytest.approx(25 / 21)
    copy = pickle.loads(pickle.dumps(model))
    state = copy.steady_state()
    assert repr(copy) == "OrnsteinUhlenbeck(force=[[2, 1], [-0.5, 1]], noise=[[2, 0.5], [0.5, 1]])"
    assert not any(array.flags.writeable for array in (copy.force, state.covariance, state.circulation))
    with pytest.raises(AttributeError):
        model.force = force


@pytest.mark.parametrize("seed", range(10))
def test_coupled_rates_that_span_forty_decades(random_model, seed):
    springs, rates = random_model(seed, 4)[1], np.random.default_rng(seed).permutation(np.logspace(0, 40, 4))
    overdamped = OrnsteinUhlenbeck(rates[:, None] * springs, diffusion=rates)
    assert_allclose(overdamped.steady_state().covariance @ springs, np.eye(4), atol=1e-10)
    friction = 1e20 * np.array([1, 1.3, 1.7, 2])
    force = np.block([[np.zeros((4, 4)), -np.eye(4)], [springs, np.diag(friction)]])
    state = OrnsteinUhlenbeck(force, diffusion=np.append([0] * 4, friction)).steady_state()
    assert_allclose(state.covariance, scipy.linalg.block_diag(np.linalg.inv(springs), np.eye(4)), atol=1e-10)
