import pickle

import numpy as np
import pandas as pd
import pytest

import nessfp as nf

FORCE = np.array([[1, 0.5], [0.5, 1]])
GYRATOR = {
    "force": FORCE,
    "noise": np.diag([4.0, 1.0]),
    "mean": np.zeros(2),
    "covariance": np.array([[29, -10], [-10, 11]]) / 12,
    "circulation": np.array([[0, -0.375], [0.375, 0]]),
    "entropy_production": 0.28125,
}


def assert_within_errors(fit, truths, errors=4):
    for name, truth in truths.items():
        assert np.all(np.abs(getattr(fit, name) - truth) <= errors * getattr(fit, f"{name}_error")), name


@pytest.fixture(scope="module")
def gyrator(linear_paths):
    return linear_paths(FORCE, GYRATOR["noise"], 0.1, 1000, paths=30)


@pytest.mark.parametrize("dt", [0.02, 1.0])
def test_the_gyrator_is_found_at_fine_and_coarse_sampling(linear_paths, dt):
    fit = nf.fit_linear(linear_paths(FORCE, GYRATOR["noise"], dt, 1000, paths=200), dt=dt)
    assert_within_errors(fit, GYRATOR)
    assert fit.force_error.max() < 0.06
    state = fit.model.steady_state()
    assert state.covariance == pytest.approx(fit.covariance)
    assert state.entropy_production == pytest.approx(fit.entropy_production + fit.entropy_production_bias)


@pytest.mark.parametrize(
    ("temperatures", "dt", "blur"),
    [((2, 0.5), 1.0, 0), ((1.5, 1), 0.1, 0), ((1, 1), 0.2, 0), ((2, 0.5), 0.1, 0.3)],
)
def test_intervals_cover_and_the_test_keeps_its_level(linear_paths, temperatures, dt, blur):
    hot, cold = temperatures
    noise = 2 * np.diag(temperatures)
    production = 0.25 * (hot - cold) ** 2 / (2 * hot * cold)
    truths = {"force": FORCE, "noise": noise, "mean": 0, "entropy_production": production}
    if temperatures == (2, 0.5):
        truths = GYRATOR
    sets = linear_paths(FORCE, noise, dt, 3000, paths=200)
    sets += blur * np.random.default_rng(1).normal(size=sets.shape)
    fits = [nf.fit_linear(path, dt=dt, measurement_noise=blur > 0) for path in sets]
    for name, truth in truths.items():
        ends = np.array([fit.interval(name) for fit in fits])
        coverage = np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]), axis=0)
        coverage = coverage[0, 1] if name == "circulation" else coverage
        assert np.all((coverage >= 0.9) & (coverage <= 0.99)), (name, coverage)
    estimates = np.array([fit.entropy_production for fit in fits])
    scatter = estimates.std() / np.sqrt(200)
    assert estimates.mean() == pytest.approx(production, abs=3 * scatter)
    if production == 0:
        assert np.mean([fit.entropy_production_bias for fit in fits]) > 6 * scatter
        assert 0.02 <= np.mean([fit.detailed_balance_p_value < 0.05 for fit in fits]) <= 0.09


def test_a_defective_force_from_short_paths_far_from_the_steady_state(linear_paths):
    force = np.array([[1.0, -2, 0], [0, 1, 1], [0, 0, 1]])
    fit = nf.fit_linear(linear_paths(force, np.eye(3), 0.3, 8, paths=5000, start=[3, -3, 2]), dt=0.3)
    assert_within_errors(fit, {"force": force, "noise": np.eye(3), "mean": 0})


def test_one_variable_is_always_in_equilibrium(linear_paths):
    fit = nf.fit_linear(linear_paths([[2]], [[3]], 0.2, 3000)[0, :, 0], dt=0.2)
    assert_within_errors(fit, {"force": 2, "noise": 3, "covariance": 0.75, "entropy_production": 0})
    assert (fit.entropy_production_interval, fit.detailed_balance_p_value) == ((0, 0), 1)


def test_units_and_offsets_change_nothing(gyrator):
    units, offset = np.array([1e-9, 1e12]), np.array([1e-3, -1e18])
    plain, scaled = nf.fit_linear(gyrator, dt=0.1), nf.fit_linear(gyrator * units + offset, dt=1e5)
    assert scaled.force * 1e6 * units / units[:, None] == pytest.approx(plain.force, rel=1e-7)
    assert scaled.noise_error * 1e6 / np.outer(units, units) == pytest.approx(plain.noise_error, rel=1e-6)
    assert (scaled.mean - offset) / units == pytest.approx(plain.mean, abs=1e-7)
    assert np.multiply(scaled.entropy_production_interval, 1e6) == pytest.approx(
        plain.entropy_production_interval
    )


def test_every_container_gives_the_same_fit(gyrator):
    tracks = [path[: 1000 - 7 * index] for index, path in enumerate(gyrator)]
    padded = np.full_like(gyrator, np.nan)
    frames = []
    for index, track in enumerate(tracks):
        padded[index, : len(track)] = track
        frames.append(pd.DataFrame(track, columns=["x", "y"]).assign(particle=index, frame=range(len(track))))
    frame = pd.concat(frames).sample(frac=1, random_state=0)
    expected = nf.fit_linear(nf.Trajectories(0.1 * np.arange(1000), padded))
    assert expected.steps == sum(len(track) - 1 for track in tracks)
    for data in (tracks, [track.tolist() for track in tracks], np.ma.masked_invalid(padded), frame):
        assert nf.fit_linear(data, dt=0.1).force == pytest.approx(expected.force, rel=1e-10)


def test_measurement_noise_is_noticed_and_allowed_for(gyrator):
    noisy = gyrator + [0.4, 0.2] * np.random.default_rng(1).normal(size=gyrator.shape)
    with pytest.warns(nf.AccuracyWarning, match="measurement_noise=True"):
        assert nf.fit_linear(noisy, dt=0.1).noise[0, 0] > 6
    fit = nf.fit_linear(noisy, dt=0.1, measurement_noise=True)
    assert_within_errors(fit, GYRATOR | {"measurement_noise": np.diag([0.16, 0.04])})


def test_motion_blur_is_allowed_for(linear_paths):
    exposures = linear_paths([[1.0]], [[2.0]], 0.005, 4000, paths=200).reshape(200, 400, 10, 1).mean(axis=2)
    fit = nf.fit_linear(exposures, dt=0.05, measurement_noise=True)
    assert_within_errors(fit, {"force": 1, "noise": 2})
    assert fit.measurement_noise[0, 0] == pytest.approx(-2 * 0.05 / 6, rel=0.1)


def test_a_confined_angle_may_straddle_the_cut(gyrator):
    angles = np.mod(gyrator / 10 + np.pi, 2 * np.pi) - 2 * np.pi * (gyrator > 0)
    fit = nf.fit_linear(nf.Trajectories(0.1 * np.arange(1000), angles, periods=2 * np.pi))
    assert fit.force == pytest.approx(nf.fit_linear(gyrator, dt=0.1).force)
    with pytest.raises(nf.ModelError, match="periods="):
        nf.fit_linear(angles, dt=0.1)


@pytest.mark.parametrize(
    ("force", "dt", "samples", "cause"),
    [
        ([[0.3, -2.9], [2.9, 0.3]], 1, 3000, "aliased"),
        ([[1, -0.2], [0.2, 1]], 3.5, 3000, "forgotten"),
        ([[1, 0], [0, 1]], 0.002, 3000, "too few relaxation times"),
    ],
)
def test_unresolved_modes_are_flagged(linear_paths, force, dt, samples, cause):
    with pytest.raises((nf.AccuracyWarning, nf.ModelError), match=cause):
        nf.fit_linear(linear_paths(force, np.eye(2), dt, samples), dt=dt)


def test_inertial_data_has_a_force_but_no_entropy_production(linear_paths):
    force = [[0, -1], [2, 1]]
    with pytest.warns(nf.AccuracyWarning, match="noise is zero within its errors"):
        fit = nf.fit_linear(linear_paths(force, np.diag([0, 2]), 0.2, 500, paths=40), dt=0.2)
    assert_within_errors(fit, {"force": force})
    assert np.isnan(fit.entropy_production)
    assert fit.model.steady_state().covariance == pytest.approx(np.diag([0.5, 1]), abs=0.08)


def test_an_oscillator_in_one_bath_is_in_equilibrium(linear_paths):
    paths = linear_paths([[0, -1], [2, 1]], np.diag([0, 2]), 0.2, 500, paths=40)
    fit = nf.fit_linear((paths + np.array([1e4, 0])) * [1e-9, 1e-3], dt=2e-7, odd="y")
    assert (fit.odd, fit.entropy_production, fit.detailed_balance_p_value) == ((1,), 0, 1)
    assert fit.force == pytest.approx(np.array([[0, -1], [2e12, 1e6]]), rel=0.06)
    assert fit.model.steady_state().has_detailed_balance


@pytest.mark.parametrize(("temperatures", "truth"), [((2, 0.5), 0.375), ((1, 1), 0)])
def test_oscillators_between_two_baths(linear_paths, temperatures, truth):
    """Springs of 1 and friction 1 carry the heat (T1 - T2)/6."""
    force = [[0, 0, -1, 0], [0, 0, 0, -1], [2, -1, 1, 0], [-1, 2, 0, 1]]
    records = linear_paths(force, 2 * np.diag([0, 0, *temperatures]), 0.5, 2000, paths=30)
    fits = [nf.fit_linear(record, dt=0.5, odd=[2, 3]) for record in records]
    values, errors = np.transpose([(fit.entropy_production, fit.entropy_production_error) for fit in fits])
    assert values.mean() == pytest.approx(truth, abs=3 * errors.mean() / np.sqrt(30))
    assert sum(low <= truth <= high for low, high in (fit.entropy_production_interval for fit in fits)) >= 26
    plain = fits[0].entropy_production + fits[0].entropy_production_bias
    assert fits[0].model.steady_state().entropy_production == pytest.approx(plain)


def test_a_steady_velocity_dissipates(linear_paths):
    fit = nf.fit_linear(linear_paths([[1]], [[2]], 0.2, 1000, paths=20) + 0.5, dt=0.2, odd=0)
    assert fit.entropy_production == pytest.approx(0.25, abs=0.06)


def test_a_variable_that_is_no_velocity_is_warned_of(linear_paths):
    paths = linear_paths([[1, -1], [2, 1]], np.diag([0, 2]), 0.2, 500, paths=10)
    with pytest.warns(nf.AccuracyWarning, match="not quite that of positions and their velocities"):
        nf.fit_linear(paths, dt=0.2, odd=[1])


def test_bad_data_is_refused(gyrator):
    path = gyrator[0]
    for data, cause in [
        (path[:20], "19 usable steps"),
        (path.T, "Samples run down the rows"),
        (path * [1, 0], "'y' never changes"),
        (path[:, [0, 0]], "linearly dependent"),
        (np.column_stack([path, np.arange(1000)]), "counts time"),
        (path * 0.01 + 1.01 ** np.arange(1000)[:, None] * [0.01, 0], "does not relax"),
        (path * (-1) ** np.arange(1000)[:, None], "too coarse"),
        ("data.csv", "read_trajectories"),
        ([["a", "b"]] * 100, "real numbers"),
    ]:
        with pytest.raises(nf.ModelError, match=cause):
            nf.fit_linear(data, dt=0.1)
    with pytest.raises(nf.ModelError, match="dt="):
        nf.fit_linear(path)


def test_a_fit_is_immutable_and_survives_saving(gyrator, tmp_path):
    fit = nf.fit_linear(gyrator, dt=0.1)
    nf.save(fit, tmp_path / "fit.npz")
    for copy in (pickle.loads(pickle.dumps(fit)), nf.load(tmp_path / "fit.npz")):
        assert np.array_equal(copy.interval("force"), fit.interval("force"))
        assert repr(copy) == repr(fit)
        assert not copy.force.flags.writeable
    with pytest.raises(nf.ModelError, match="did you mean 'force'"):
        fit.interval("forc")
