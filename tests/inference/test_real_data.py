"""Records as they are really measured: many variables, positions alone, uneven times, offset tracks."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

import nessfp as nf
from nessfp.errors import withheld_warnings

GYRATOR = np.array([[1, 0.5], [0.5, 1]]), np.diag([4.0, 1.0])
OSCILLATOR = np.array([[0, -1], [4.0, 1]]), np.diag([0, 2.0])
PUSHED = np.array([[1, -1], [0, 0.1]]), np.diag([2, 0.2])


def network(nodes, links):
    random = np.random.default_rng(0)
    weights = random.uniform(0.2, 1, (nodes, nodes)) * (random.random((nodes, nodes)) < links / nodes)
    np.fill_diagonal(weights, 0)
    force = np.eye(nodes) - 0.7 * weights / np.abs(np.linalg.eigvals(weights)).max()
    velocity = force - np.linalg.inv(covariance := linalg.solve_continuous_lyapunov(force, 2 * np.eye(nodes)))
    return force, np.trace(velocity @ covariance @ velocity.T)


def uneven_path(force, noise, mean_gap, samples, seed=0):
    random = np.random.default_rng(seed)
    gaps = random.exponential(mean_gap, samples)
    covariance = linalg.solve_continuous_lyapunov(force, noise)
    rates, modes = np.linalg.eig(force)
    steps = ((modes * np.exp(-np.outer(gaps, rates))[:, None]) @ np.linalg.inv(modes)).real
    roots = np.linalg.cholesky(covariance - steps @ covariance @ steps.mT)
    path = (roots @ random.normal(size=(samples, len(force), 1)))[..., 0]
    for sample in range(1, samples):
        path[sample] += steps[sample] @ path[sample - 1]
    return np.cumsum(gaps), path


def assert_found(fit, **truths):
    for name, truth in truths.items():
        assert np.all(np.abs(getattr(fit, name) - truth) <= 3.5 * getattr(fit, f"{name}_error") + 1e-12), name


@pytest.mark.parametrize("nodes", [20, 50, 66, 94])
def test_many_variables_are_right_or_warned_of(linear_paths, nodes):
    force, production = network(nodes, 6)
    with withheld_warnings() as messages:
        fit = nf.fit_linear(linear_paths(force, 2 * np.eye(nodes), 0.25, 1200), dt=0.25)
    assert ["too short for so many" in message for message in messages] == [True] * (nodes > 20)
    assert_found(fit, entropy_production=production)
    assert fit.entropy_production_error < 0.2 * fit.entropy_production_bias
    # Left alone, the diagonal is too high by about nodes / 300.
    assert np.diagonal(fit.force).mean() == pytest.approx(1, abs=nodes / 600)


def test_a_known_graph_of_100_nodes(linear_paths):
    force, production = network(100, 3)
    path = linear_paths(force, 2 * np.eye(100), 0.5, 1200)
    fit = nf.fit_linear(path, dt=0.5, mask=sparse.csr_array(force), diagonal_noise=True)
    assert np.linalg.norm(fit.force - force) < 0.15 * np.linalg.norm(force)
    assert 0.92 < np.mean((np.abs(fit.force - force) < 2.05 * fit.force_error)[force != 0]) < 0.98
    assert np.array_equal(fit.force != 0, force != 0)
    assert_found(fit, entropy_production=production)


def test_a_mask_gives_a_stable_model_where_no_logarithm_exists(linear_paths):
    """As in brain scans, some regions are mostly noise that is new in every frame."""
    force, _ = network(12, 3)
    path = linear_paths(force, np.eye(12), 0.3, 600)[0]
    path[:, :4] += 5 * np.diff(np.random.default_rng(1).normal(size=(601, 4)), axis=0)
    with pytest.raises(nf.ModelError, match="mask="):
        nf.fit_linear(path, dt=0.3)
    with withheld_warnings() as messages:
        fit = nf.fit_linear(path, dt=0.3, mask=force != 0, diagonal_noise=True)
    assert any("forgotten" in message for message in messages)
    assert np.linalg.eigvals(fit.force).real.min() > 0
    assert np.isnan(fit.entropy_production)


def test_positions_of_an_oscillator(linear_paths):
    positions = linear_paths(*OSCILLATOR, 0.1, 1000, paths=10)[..., :1]
    for is_noisy in (False, True):
        with pytest.warns(nf.AccuracyWarning, match="cause is inertia: inertia=True"):
            nf.fit_linear(positions, dt=0.1, measurement_noise=is_noisy)
    fit = nf.fit_linear(1e-9 * positions + 1e-6, dt=1e-7, inertia=True)
    assert (fit.variables, fit.odd, fit.entropy_production) == (("x", "v_x"), (1,), 0)
    assert_found(fit, force=OSCILLATOR[0] * [[1], [1e6]] * [1e6, 1], noise=OSCILLATOR[1], mean=[1e-6, 0])
    assert fit.force[1] == pytest.approx([4e12, 1e6], rel=0.1)
    assert fit.model.steady_state().has_detailed_balance


def test_noisy_positions_of_an_oscillator(linear_paths):
    positions = np.random.default_rng(1).normal(linear_paths(*OSCILLATOR, 0.1, 1000, paths=10)[..., :1], 0.05)
    with pytest.warns(nf.AccuracyWarning, match="cause is measurement noise"):
        nf.fit_linear(positions, dt=0.1, inertia=True)
    fit = nf.fit_linear(positions, dt=0.1, inertia=True, measurement_noise=True)
    assert_found(fit, force=OSCILLATOR[0], noise=OSCILLATOR[1], measurement_noise=0.0025)


def test_heat_flow_from_positions_alone(linear_paths):
    force = np.array([[0, 0, -1, 0], [0, 0, 0, -1], [2, -1, 1, 0], [-1, 2, 0, 1]])
    positions = linear_paths(force, np.diag([0, 0, 4, 1]), 0.25, 1000, paths=8)[..., :2]
    fit = nf.fit_linear(positions, dt=0.25, inertia=True)
    assert_found(fit, force=force, entropy_production=0.375)
    assert fit.detailed_balance_p_value < 1e-6


@pytest.fixture(scope="module")
def pushed(linear_paths):
    return linear_paths(*PUSHED, 0.05, 10_000, paths=4)[..., :1]


def test_a_hidden_variable(pushed, tmp_path):
    with pytest.warns(nf.AccuracyWarning, match="cause is a hidden variable: hidden=1"):
        nf.fit_linear(pushed, dt=0.05)
    fit = nf.fit_linear(pushed, dt=0.05, hidden=1)
    assert_found(fit, rates=[0.1, 1], frequencies=0)
    assert np.all(fit.rates_error < [0.03, 0.1])
    assert abs(fit.noise[0, 0] - 2) < 3 * fit.noise_error[0, 0] < 0.05
    assert np.isinf(fit.force_error).all()
    assert np.isnan(fit.entropy_production)
    assert "not determined" in fit.notes[-1]
    nf.save(fit, tmp_path / "fit.npz")
    assert str(nf.load(tmp_path / "fit.npz")) == str(fit)


def test_a_mask_can_determine_a_hidden_variable(pushed):
    fit = nf.fit_linear(pushed, dt=0.05, hidden=1, mask=[[1, 1], [0, 1]], diagonal_noise=True)
    assert_found(fit, entropy_production=0.1 / 1.1, noise=np.diag([2, 1]))
    assert np.all(np.abs(np.abs(fit.force) - [[1, 0.2**0.5], [0, 0.1]]) <= 3.5 * fit.force_error)


def test_random_gaps_and_channels_that_are_never_sampled_together():
    times, path = uneven_path(*GYRATOR, 0.3, 20_000)
    fit = nf.fit_linear(pd.DataFrame({"t": times, "x": path[:, 0], "y": path[:, 1]}))
    assert_found(fit, force=GYRATOR[0], noise=GYRATOR[1], entropy_production=0.28125)
    assert fit.force_error.max() < 0.05
    path[::2, 0] = path[1::2, 1] = np.nan
    fit = nf.fit_linear({"t": times[:6000], "x": path[:6000, 0], "y": path[:6000, 1]})
    assert_found(fit, force=GYRATOR[0], noise=GYRATOR[1], entropy_production=0.28125)


def test_a_field_at_uneven_times():
    fit = nf.fit_field(nf.Trajectories(*uneven_path(*GYRATOR, 0.1, 40_000)))
    assert_found(fit, force=GYRATOR[0], noise=GYRATOR[1], entropy_production=0.28125)
    assert "longest steps" in fit.notes[-1]
    with pytest.warns(nf.AccuracyWarning, match="use fit_linear"):
        nf.fit_field(nf.Trajectories(*uneven_path(*GYRATOR, 1.5, 2000)))


@pytest.mark.parametrize(("samples", "tracks"), [(1000, 20), (30, 600)])
def test_tracks_with_centres_of_their_own(linear_paths, samples, tracks):
    centres = np.random.default_rng(1).normal(size=(tracks, 1, 1))
    paths = linear_paths([[1]], [[2]], 0.1, samples, paths=tracks) + centres
    with pytest.warns(nf.AccuracyWarning, match="separate_means=True"):
        assert nf.fit_linear(paths, dt=0.1).force < 0.8
    fit = nf.fit_linear(paths, dt=0.1, separate_means=True)
    assert_found(fit, force=1, noise=2, mean=0)
    assert fit.force_error < 0.07


def test_a_field_checks_itself(linear_paths, pushed):
    offset = linear_paths([[1]], [[2]], 0.1, 1000, paths=20) + np.random.default_rng(1).normal(
        size=(20, 1, 1)
    )
    oscillating = linear_paths(*OSCILLATOR, 0.1, 2000)[..., :1]
    for data, cure in [(offset, "separate_means"), (oscillating, "inertia=True"), (pushed, "hidden=1")]:
        with pytest.warns(nf.AccuracyWarning, match=cure):
            nf.fit_field(data, dt=0.1)


def test_wrong_restrictions_are_noticed(linear_paths):
    with pytest.warns(nf.AccuracyWarning, match="'y' seems to drive 'x'.*leaving out mask="):
        nf.fit_linear(linear_paths([[1, -1], [0, 1]], np.eye(2), 0.2, 3000), dt=0.2, mask=[[1, 0], [1, 1]])
    with pytest.warns(nf.AccuracyWarning, match="leaving out diagonal_noise="):
        nf.fit_linear(linear_paths(np.eye(2), [[1, 0.5], [0.5, 1]], 0.2, 3000), dt=0.2, diagonal_noise=True)


def test_a_labelled_mask_is_aligned(linear_paths):
    frame = pd.DataFrame(linear_paths([[1, -1], [0, 1]], np.eye(2), 0.2, 3000)[0], columns=["a", "b"])
    mask = pd.DataFrame([[False, False], [True, False]], index=["b", "a"], columns=["b", "a"])
    assert (nf.fit_linear(frame, dt=0.2, mask=mask).force != 0).tolist() == [[True, True], [False, True]]


def test_the_figure_shows_the_check(linear_paths):
    positions = linear_paths(*OSCILLATOR, 0.1, 3000)[..., :1]
    for has_inertia, title in [(True, "The fit passes its check"), (False, "The fit FAILS its check")]:
        with withheld_warnings():
            first, _ = nf.fit_linear(positions, dt=0.1, inertia=has_inertia).plot()
        residuals, correlations = first.figure.axes[2:4]
        assert residuals.get_title() == title
        measured, fitted = (line.get_ydata() for line in correlations.lines[:2])
        assert (np.abs(measured - fitted).max() < 0.15) == has_inertia


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask": np.ones((3, 3))}, r"give \(2, 2\)"),
        ({"mask": "edges"}, "true and false"),
        ({"mask": [[1, np.nan], [0, 1]]}, "mask"),
        ({"hidden": -1}, "hidden"),
        ({"hidden": 1000}, "limit"),
        ({"inertia": True, "odd": [1]}, "leave odd="),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(nf.ModelError, match=cause):
        nf.fit_linear(np.random.default_rng(0).normal(size=(200, 2)), dt=1, **options)


def test_a_filter_that_would_take_hours_is_refused():
    with pytest.raises(nf.ModelError, match="would take too long"):
        nf.fit_linear(np.random.default_rng(0).normal(size=(3000, 100)), dt=1, hidden=1)


def test_options_that_the_data_does_not_need(linear_paths):
    path = linear_paths([[1]], [[2]], 0.1, 5000)
    with pytest.raises(nf.ModelError, match="shows no inertia"):
        nf.fit_linear(path, dt=0.1, inertia=True)
    with pytest.warns(nf.AccuracyWarning, match="lower hidden="):
        nf.fit_linear(path, dt=0.1, hidden=1)


def test_a_copy_of_uneven_times_is_no_variable():
    times, path = uneven_path(*GYRATOR, 0.3, 500)
    with pytest.raises(nf.ModelError, match="counts time"):
        nf.fit_linear(nf.Trajectories(times, np.column_stack([path, times])))
