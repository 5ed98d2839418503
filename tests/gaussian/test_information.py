import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from nessfp import ModelError, OrnsteinUhlenbeck

GYRATOR = OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], noise=[4, 1])


def random_model(seed, dimension):
    random = np.random.default_rng(seed)
    force = random.normal(size=(dimension, dimension))
    force += (0.3 - np.linalg.eigvals(force).real.min()) * np.eye(dimension)
    return OrnsteinUhlenbeck(force, noise=random.uniform(0.3, 3, dimension))


def in_other_units(model, seed):
    """The model in wild units of length and time, and the factor by which its rates grow."""
    random = np.random.default_rng(seed)
    units, rate = 10 ** random.uniform(-9, 9, model.dimension), 10 ** random.uniform(-6, 6)
    force, noise = rate * model.force * units[:, None] / units, rate * model.noise * np.outer(units, units)
    return OrnsteinUhlenbeck(force, noise=noise, mean=model.mean * units, odd=model.odd), rate


def beads(temperatures, friction=0.7, odd=True):
    """A chain of masses: positions, then velocities."""
    count = len(temperatures)
    one, springs = np.eye(count), 2.5 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    return OrnsteinUhlenbeck(
        np.block([[0 * one, -one], [springs, friction * one]]),
        diffusion=np.append(np.zeros(count), friction * np.array(temperatures)),
        odd=range(count, 2 * count) if odd else (),
    )


def sampled_divergence(model, seen, dt, frames):
    """The growth of the divergence between a path of frames and its reverse, from their covariances."""
    signs = np.where(np.isin(seen, model.odd), -1, 1)
    lags = dt * (np.arange(frames)[:, None] - np.arange(frames))
    blocks = model.correlation(lags)[:, :, seen][..., seen]

    def divergence(count):
        forward = blocks[:count, :count]
        backward = forward[::-1, ::-1] * np.outer(signs, signs)
        forward, backward = (
            part.swapaxes(1, 2).reshape(count * len(seen), -1) for part in (forward, backward)
        )
        return (np.trace(np.linalg.solve(backward, forward)) - len(forward)) / 2

    return (divergence(frames) - divergence(frames - 1)) / dt


def test_the_information_flow_of_the_gyrator():
    assert_allclose(GYRATOR.steady_state().information_flows(), [-15 / 73, 15 / 73], rtol=1e-13)


@pytest.mark.parametrize("model", [random_model(0, 4), random_model(1, 5), beads([1, 3])])
@pytest.mark.parametrize("groups", [[[0, 2], [1, 3]], [[3], [0, 1]], [[0], [1], [2, 3]]])
def test_information_flow_is_the_slope_of_the_lagged_mutual_information(model, groups):
    covariance = model.steady_state().covariance

    def information(own, lag):
        rest = [index for group in groups if group != own for index in group]
        cross = (scipy.linalg.expm(-model.force * lag) @ covariance)[np.ix_(own, rest)]
        explained = cross @ np.linalg.solve(covariance[np.ix_(rest, rest)], cross.T)
        return -np.linalg.slogdet(covariance[np.ix_(own, own)] - explained)[1] / 2

    slopes = [(information(own, 1e-5) - information(own, -1e-5)) / 2e-5 for own in groups]
    scaled, rate = in_other_units(model, 0)
    assert_allclose(scaled.steady_state().information_flows(groups) / rate, slopes, atol=1e-7)


def test_information_flow_needs_separate_groups_with_separate_noises():
    state = OrnsteinUhlenbeck(np.eye(3), noise=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]).steady_state()
    assert not state.information_flows([["x", "y"], "z"]).any()
    for groups, message in [
        (None, "correlated"),
        (["x"], "two or more"),
        (["x", "x"], "once"),
        ("xy", "list"),
    ]:
        with pytest.raises(ModelError, match=message):
            state.information_flows(groups)


def test_each_rotation_of_independent_pairs_produces_its_own_entropy():
    force = scipy.linalg.block_diag([[1, 3], [-3, 1]], GYRATOR.force, 2)
    mixing = np.random.default_rng(0).normal(size=(5, 5))
    noise = mixing @ np.diag([2, 2, 4, 1, 1]) @ mixing.T
    state = OrnsteinUhlenbeck(mixing @ force @ np.linalg.inv(mixing), noise=noise).steady_state()
    assert_allclose(state.entropy_production_by_rotation, [2 * 3**2, 9 / 32], rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_rotations_and_paths_share_out_the_entropy_production(seed):
    model = random_model(seed, 3 + seed % 3)
    scaled, rate = in_other_units(model, seed)
    whole = model.steady_state().entropy_production
    assert scaled.steady_state().entropy_production_by_rotation.sum() / rate == pytest.approx(whole, rel=1e-9)
    shown = [scaled.path_entropy_production(range(count)) / rate for count in range(1, model.dimension + 1)]
    assert shown[0] == 0 and shown[-1] == pytest.approx(whole, rel=1e-8) and (np.diff(shown) > 0).all()


@pytest.mark.parametrize(
    ("force", "paths_show_more"),
    [([[1, 0, 2], [0, 1, 1], [-1, 2, 3]], True), ([[1, 2, -2], [1, 1, 2], [2, 0, 1]], False)],
)
def test_paths_and_marginals_give_lower_bounds_in_either_order(force, paths_show_more):
    model = OrnsteinUhlenbeck(force, diffusion=1)
    state, found = model.steady_state(), model.path_entropy_production("x", "y")
    coarse, fine = (sampled_divergence(model, [0, 1], 6 / frames, frames) for frames in (100, 200))
    assert found == pytest.approx(2 * fine - coarse, rel=0.02)
    apparent = state.marginal("x", "y").apparent_entropy_production
    assert (found > apparent) == paths_show_more and max(found, apparent) < state.entropy_production


def test_rotations_do_not_split_what_is_reversible_or_infinite():
    for model, message in [(beads([1, 2]), "odd variables"), (beads([1, 2], odd=False), "infinite")]:
        with pytest.raises(ModelError, match=message):
            model.steady_state().entropy_production_by_rotation  # noqa: B018


@pytest.mark.parametrize(
    ("model", "seen"), [(random_model(3, 3), [0, 2]), (beads([1, 4, 2], friction=2), [0, 1])]
)
def test_paths_reveal_what_finely_sampled_frames_do(model, seen):
    coarse, fine = (sampled_divergence(model, seen, 8 / frames, frames) for frames in (100, 200))
    found = model.path_entropy_production(seen)
    assert abs(fine - found) < 0.6 * abs(coarse - found)
    assert min(abs(fine + (fine - coarse) / gain - found) for gain in (1, 3)) < 0.01 * found


@pytest.mark.parametrize("friction", [1e-4, 0.7, 1e3])
@pytest.mark.parametrize("seen", [[0, 1], [2, 3], [0, 3], [0, 1, 2], [0, 1, 2, 3]])
def test_a_position_or_its_velocity_reveals_a_mass(friction, seen):
    model = beads([1, 3], friction)
    scaled, rate = in_other_units(model, 1)
    whole = model.steady_state().entropy_production
    assert scaled.path_entropy_production(seen) / rate == pytest.approx(whole, rel=1e-7)
    assert beads([2, 2], friction).path_entropy_production(seen) < 1e-15


def test_paths_that_cannot_be_reversed():
    active = OrnsteinUhlenbeck([[1, -1], [0, 2]], noise=[0, 1])
    assert active.path_entropy_production("x") == 0 and active.path_entropy_production("x", "y") == np.inf
    unmarked = beads([1, 3], odd=False)
    assert unmarked.path_entropy_production(0, 2) == np.inf
    assert unmarked.path_entropy_production(0, 1) == pytest.approx(
        beads([1, 3]).steady_state().entropy_production
    )
    tied = OrnsteinUhlenbeck(np.eye(2), noise=[[1, 0.5], [0.5, 1]], odd="y")
    assert tied.path_entropy_production("x", "y") == np.inf


def test_a_mean_velocity_shows_in_the_path():
    dragged = OrnsteinUhlenbeck([[2, 0], [0, 1]], diffusion=[0.5, 1], mean=[3, 1], odd="x")
    assert dragged.path_entropy_production("x") == pytest.approx((2 * 3) ** 2 / 0.5)


def test_stacks_keep_their_axes():
    stack = OrnsteinUhlenbeck([GYRATOR.force, np.eye(2)], noise=[4, 1])
    assert_allclose(stack.path_entropy_production("x", "y"), [9 / 32, 0], atol=1e-10)
    assert_allclose(stack.steady_state().entropy_production_by_rotation, [[9 / 32], [0]], atol=1e-14)
    assert_allclose(stack.steady_state().information_flows(), [[-15 / 73, 15 / 73], [0, 0]], atol=1e-14)
