import numpy as np
import pytest

import nessfp as nf
from nessfp.inference.basis import Basis

TURN = 2 * np.pi


def ring_speed(drive, diffusion=0.5):
    """Stratonovich's formula for the drift `drive - sin x`."""
    places, reach = np.arange(200)[:, None] * TURN / 200, np.linspace(0, TURN, 2001)
    climbs = (-drive * reach - np.cos(places + reach) + np.cos(places)) / diffusion
    return diffusion * -np.expm1(-TURN * drive / diffusion) / np.trapezoid(np.exp(climbs), reach).mean()


def stirred_wells(points):
    """The gradient of a double well, plus its quarter turn: P* is exp(x² - x⁴/2 - y²) at N = 1."""
    x, y = points[..., 0], points[..., 1]
    downhill = x - x * x * x
    return np.stack([downhill - y, -y - downhill], axis=-1)


@pytest.fixture(scope="module")
def ring(heun_paths):
    return heun_paths(lambda x: 1 - np.sin(x), 1, 0.05, 500, paths=2000, substeps=2)


@pytest.fixture(scope="module")
def wells(heun_paths):
    return heun_paths(stirred_wells, 2, 0.04, 500, paths=200, substeps=2)


def test_a_driven_ring(ring):
    fit, speed = nf.fit_field(ring[:300], dt=0.05, periods=TURN), ring_speed(1)
    assert fit.terms == ("1", "cos(x)", "sin(x)")
    assert np.all(np.abs(fit.drift_coefficients - [1, 0, -1]) < 4 * fit.drift_coefficients_error)
    assert fit.noise == pytest.approx(1, abs=0.012)
    assert fit.entropy_production == pytest.approx(2 * speed, abs=3 * fit.entropy_production_error)
    assert fit.entropy_production_error < 0.06
    assert fit.mean_velocity == pytest.approx(speed, abs=3 * fit.mean_velocity_error[0])
    assert np.all(np.abs(fit.current - speed / TURN) < 4.5 * fit.current_error)
    state = fit.model.steady_state(method="chain")
    assert state.current.mean() * TURN == pytest.approx(fit.mean_velocity[0], rel=0.02)
    centres = (fit.bin_edges[0][1:] + fit.bin_edges[0][:-1]) / 2
    assert np.all(np.abs(fit.density - state.density_at(centres)) < 4.5 * fit.density_error)


def test_degree_zero_sees_only_the_mean_speed(ring):
    fit = nf.fit_field(ring[:20], dt=0.05, periods=TURN, degree=0, measurement_noise=True)
    speed = (ring[:20, -1] - ring[:20, 1]).mean() / (498 * 0.05)
    assert fit.drift_coefficients == pytest.approx(speed)
    assert fit.entropy_production == pytest.approx(2 * speed**2 / fit.noise[0, 0], rel=0.03)


def test_intervals_cover(ring):
    fits = [nf.fit_field(paths, dt=0.05, periods=TURN, degree=1) for paths in np.split(ring, 200)]
    truths = {"drift_coefficients": [1, 0, -1], "noise": 1, "entropy_production": 2 * ring_speed(1)}
    for name, truth in truths.items():
        ends = np.array([fit.interval(name) for fit in fits])
        coverage = np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]), axis=0)
        assert np.all((coverage >= 0.9) & (coverage <= 0.99)), (name, coverage)


def test_equilibrium_is_rejected_at_the_nominal_rate(linear_paths):
    sets = linear_paths([[2, 1], [1, 2]], np.eye(2), 0.05, 3000, paths=200)
    fits = [nf.fit_field(path, dt=0.05, degree=1) for path in sets]
    assert 0.015 <= np.mean([fit.detailed_balance_p_value < 0.05 for fit in fits]) <= 0.09
    assert 0.9 <= np.mean([fit.entropy_production_interval[0] == 0 for fit in fits]) <= 0.99


def test_wrapping_and_the_unit_of_angle_change_nothing(ring):
    plain = nf.fit_field(ring[:20], dt=0.05, periods=TURN)
    degrees = np.degrees(ring[:20] + np.pi) % 360 - 180
    wrapped = nf.fit_field(degrees, dt=0.05, periods=360)
    assert np.radians(wrapped.drift_coefficients) == pytest.approx(plain.drift_coefficients)
    assert wrapped.entropy_production == pytest.approx(plain.entropy_production)
    assert wrapped.model.dynamics.drift(np.array([[90.0]])) == pytest.approx(
        np.degrees(plain.drift_at([[np.pi / 2]]))
    )
    with pytest.raises(nf.ModelError, match=r"periods= \(--period\)"):
        nf.fit_field(degrees, dt=0.05)


def test_a_stirred_double_well(wells):
    fit = nf.fit_field(wells, dt=0.04)
    points = np.random.default_rng(0).uniform(-1.3, 1.3, (20, 2))
    assert fit.degree == 3
    assert np.all(np.abs(fit.drift_at(points) - stirred_wells(points)) < 4 * fit.drift_error_at(points))
    x = np.linspace(-4, 4, 801)
    production = 2 * np.average((x - x**3) ** 2, weights=np.exp(x**2 - x**4 / 2)) + 1
    assert fit.entropy_production == pytest.approx(production, abs=3 * fit.entropy_production_error)
    state = fit.model.steady_state(method="chain")
    assert state.entropy_production == pytest.approx(production, rel=0.1)
    assert state.covariance[1, 1] == pytest.approx(0.5, rel=0.08)


def test_units_and_offsets_change_nothing(wells):
    units, offset, point = np.array([3e-9, 7e11]), np.array([1e-3, -1e17]), np.array([0.5, -0.7])
    plain = nf.fit_field(wells[:40], dt=0.04, noise_degree=1)
    scaled = nf.fit_field(wells[:40] * units + offset, dt=4e4, noise_degree=1)
    drift = scaled.model.dynamics.drift(point * units + offset)
    assert drift * 1e6 / units == pytest.approx(plain.drift_at(point), rel=1e-6)
    assert scaled.entropy_production * 1e6 == pytest.approx(plain.entropy_production, rel=1e-6)
    assert scaled.detailed_balance_p_value == pytest.approx(plain.detailed_balance_p_value, rel=1e-3)


def test_varying_noise_in_equilibrium(heun_paths):
    # With D = (1 + x²/4)/2 on each axis, this Itô drift keeps the standard normal free of currents.
    paths = heun_paths(
        lambda x: -x * (1 + x * x / 4) / 2 + x / 4,
        2,
        0.05,
        400,
        paths=200,
        sigma=lambda x: np.sqrt(1 + x * x / 4),
    )
    fit = nf.fit_field(paths, dt=0.05, degree=3, noise_degree=2)
    assert fit.noise_at([2.0, 0.0]) == pytest.approx(np.diag([2, 1]), abs=0.07)
    assert abs(fit.entropy_production) < 3 * fit.entropy_production_error < 0.02
    assert fit.model.dynamics.diffusion(np.array([2.0, 0.0])) == pytest.approx(fit.noise_at([2.0, 0.0]) / 2)


def test_an_angle_beside_a_length(heun_paths):
    def drift(points):
        return np.stack([np.ones(len(points)), np.cos(points[:, 0]) - points[:, 1]], axis=-1)

    frame = heun_paths(drift, 2, 0.05, 400, paths=100, substeps=1)
    tracks = nf.Trajectories(0.05 * np.arange(400), frame, ["phi.1", "lambda"], {"phi.1": TURN})
    fit = nf.fit_field(tracks)
    assert fit.terms == ("1", "cos(phi_1)", "sin(phi_1)", "lambda")
    assert np.all(
        np.abs(fit.drift_coefficients - [[1, 0, 0, 0], [0, 1, 0, -1]]) < 4 * fit.drift_coefficients_error
    )
    assert tuple(fit.model.grid.periodic) == (True, False)


def test_measurement_noise_is_noticed_and_allowed_for(ring):
    noisy = ring[:300] + 0.12 * np.random.default_rng(1).normal(size=ring[:300].shape)
    with pytest.warns(nf.AccuracyWarning, match="measurement_noise=True"):
        assert nf.fit_field(noisy, dt=0.05, periods=TURN).noise > 1.5
    fit = nf.fit_field(noisy, dt=0.05, periods=TURN, measurement_noise=True)
    assert fit.noise == pytest.approx(1, abs=3 * fit.noise_error[0, 0])
    assert fit.entropy_production == pytest.approx(2 * ring_speed(1), abs=3 * fit.entropy_production_error)


def test_errors_from_the_time_step_are_of_second_order(linear_paths):
    # The plain estimators would be off by 5% to 10% here.
    fit = nf.fit_field(linear_paths([[1, -1], [1, 1]], np.eye(2), 0.1, 500, paths=1000), dt=0.1, degree=1)
    assert pytest.approx(-np.array([[1, -1], [1, 1]]), abs=0.02) == fit.drift_at(np.eye(2)).T
    assert fit.noise == pytest.approx(np.eye(2), abs=0.008)
    assert fit.entropy_production == pytest.approx(2, rel=0.03)


def test_a_line_has_no_current(wells):
    fit = nf.fit_field(wells[:20, :, 1:], dt=0.04, degree=1, measurement_noise=True)
    assert (fit.entropy_production, fit.entropy_production_interval, fit.detailed_balance_p_value) == (
        0,
        (0, 0),
        1,
    )


def test_the_grid_hugs_correlated_data(wells, tmp_path):
    mixing = np.array([[1, 1], [0.3, -0.3]])
    fit = nf.fit_field(wells @ mixing, dt=0.04)
    nf.save(fit, tmp_path / "fit.npz")
    nf.save(nf.load(tmp_path / "fit.npz").model, tmp_path / "model.toml")
    model = nf.load(tmp_path / "model.toml")
    assert 0.2 < model.grid.mask.mean() < 0.7
    measured = np.cov((wells @ mixing).reshape(-1, 2).T)
    assert model.steady_state(method="chain").covariance == pytest.approx(measured, rel=0.05)


def test_coarse_sampling_is_flagged(linear_paths):
    with pytest.warns(nf.AccuracyWarning, match="fit_linear"):
        nf.fit_field(linear_paths([[1]], [[1]], 1, 2000), dt=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"degree": -1}, "whole number"),
        ({"degree": 10**9}, "past the limit"),
        ({"noise_degree": 12}, "usable steps"),
        ({"bins": 10**8}, "memory"),
        ({"bins": [3]}, "each of 2 axes"),
        ({"periods": {"z": 1}}, "unknown variable"),
        ({"periods": 1e7, "degree": 3}, "cannot tell the terms"),
    ],
)
def test_bad_options_are_refused(wells, options, cause):
    with pytest.raises(nf.ModelError, match=cause):
        nf.fit_field(wells[0], dt=0.04, **options)


def test_the_basis_agrees_with_its_formulas_and_slopes():
    basis = Basis(("a", "b", "c"), (None, 3.0, TURN), np.array([-2.5, 0, 0]), np.array([0.1, 3 / TURN, 1]), 3)
    random = np.random.default_rng(0)
    points, weights = random.normal([-2.5, 0, 0], 0.1, (5, 3)), random.normal(size=basis.size)
    model = nf.Langevin([basis.formula(weights)] * 3, noise=1, variables=basis.variables)
    assert model.dynamics.drift(points)[:, 0] == pytest.approx(basis(points) @ weights)
    for slopes, shift in zip(basis.derivatives(), 1e-6 * np.eye(3), strict=True):
        differences = (basis(points + shift) - basis(points - shift)) / 2e-6
        assert basis(points) @ slopes.T == pytest.approx(differences, abs=1e-5)


def test_the_force_is_the_mean_slope_of_the_drift(linear_paths):
    force = np.array([[1, 0.8], [-0.3, 2]])
    paths = linear_paths(force, np.eye(2), 0.05, 2000, paths=20) * [1, 1e-3]
    fit = nf.fit_field(paths, dt=0.05, degree=3)
    assert np.all(np.abs(fit.force - force * [[1, 1e3], [1e-3, 1]]) < 4 * fit.force_error)
    assert np.all(np.diagonal(fit.force_error) < 0.1)


def test_few_crossings_of_a_barrier_are_warned_of(heun_paths):
    paths = heun_paths(lambda x: 0.2 - np.sin(x), 1, 0.1, 1000, 40, substeps=1)
    with pytest.warns(nf.AccuracyWarning, match="full turns over its barriers"):
        nf.fit_field(paths[:4], dt=0.1, periods=2 * np.pi)
    assert nf.fit_field(paths, dt=0.1, periods=2 * np.pi).entropy_production > 0
