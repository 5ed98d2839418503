import dataclasses

import numpy as np
import pytest

import nessfp as nf
from nessfp.continuum.routes.table import ROUTES
from nessfp.gaussian import model as gaussian_model

BOX = nf.Grid([(-9, 9), (-6, 6)], 64)


def names(check):
    return [route.name for route in check.routes]


def test_the_gyrator_passes_by_four_routes_whose_errors_are_tight_bounds(gyrator):
    check = nf.crosscheck(gyrator)
    assert check.passed and names(check) == ["exact", "fipy", "chain", "spectral"]
    assert check["exact"].entropy_production == pytest.approx(0.28125, rel=1e-12)
    for route in (check["fipy"], check["chain"]):
        true_error = abs(route.entropy_production - 0.28125)
        assert true_error < route.entropy_production_error < 4 * true_error
    assert len(check.comparisons) == 24 and max(each.tolerance for each in check.comparisons) < 0.05
    assert "PASS: exact, fipy, chain and spectral" in str(check)


@pytest.mark.parametrize("route", ["fipy", "chain"])
@pytest.mark.parametrize(
    ("change", "quantity"),
    [
        (lambda state: {"current": -state.current}, "current"),
        (lambda state: {"current": 0 * state.current}, "current"),
        (lambda state: {"density": 1.01 * state.density}, "probability"),
        (lambda state: {"entropy_production": 1.05 * state.entropy_production}, "entropy_production"),
        (lambda state: {"entropy_production": np.nan}, "entropy_production"),
        (lambda state: {"squared_current_norm": 2 * state.squared_current_norm}, "squared_current_norm"),
    ],
)
def test_a_wrong_route_fails_in_the_quantity_that_is_wrong(
    gyrator, spoil_route, failures, route, change, quantity
):
    spoil_route(route, change)
    check = nf.crosscheck(gyrator, BOX)
    assert not check.passed and check.verdict == "fail" and route in check.reason
    assert failures(check) == {quantity}


@pytest.mark.parametrize("diffusion", [[2.04, 0.51], [2, 0.51]])
def test_noise_that_is_two_per_cent_wrong_fails(gyrator, spoil_route, failures, diffusion):
    wrong = nf.Langevin.from_linear(nf.OrnsteinUhlenbeck(gyrator.force, diffusion=diffusion))
    solve = ROUTES["chain"].solve
    spoil_route("fipy", lambda state: {"density": solve(wrong._problem(state.grid)).density})
    assert "probability" in failures(nf.crosscheck(gyrator, BOX))


def test_a_faint_current_is_still_checked(spoil_route, failures):
    faint, grid = nf.OrnsteinUhlenbeck([[1, -1e-6], [1e-6, 1]], diffusion=1), nf.Grid([(-6, 6)] * 2, 64)
    assert nf.crosscheck(faint, grid).passed
    spoil_route("chain", lambda state: {"current": -state.current})
    assert failures(nf.crosscheck(faint, grid)) == {"current"}


def test_equilibrium_passes_until_a_route_invents_a_current(spoil_route, failures):
    model, grid = nf.OrnsteinUhlenbeck(np.eye(2), diffusion=[[1, 0.8], [0.8, 1]]), nf.Grid([(-6, 6)] * 2, 48)
    check = nf.crosscheck(model, grid)
    assert check.passed and all(each.vanishes for each in check.comparisons if each.quantity != "probability")
    spoil_route("chain", lambda state: {"current": 1e-6 * state.density[..., None] * [1, 1]})
    assert failures(nf.crosscheck(model, grid)) == {"current"}


def test_units_change_no_difference_and_no_tolerance(gyrator):
    lengths, rate = np.array([1e-9, 1e3]), 1e6
    scaled = nf.OrnsteinUhlenbeck(
        rate * gyrator.force * np.outer(lengths, 1 / lengths),
        noise=rate * gyrator.noise * np.outer(lengths, lengths),
    )
    checks = nf.crosscheck(gyrator, BOX), nf.crosscheck(scaled, nf.Grid(BOX.bounds * lengths[:, None], 64))
    assert all(checks)
    for plain, rescaled in zip(*(check.comparisons for check in checks), strict=True):
        if plain.quantity != "squared_current_norm":  # which adds up components of unlike units
            assert rescaled.tolerance == pytest.approx(plain.tolerance, rel=1e-5)
            assert rescaled.difference == pytest.approx(plain.difference, abs=1e-8)


@pytest.mark.parametrize("cells", [2, 3, 8, 14])
def test_a_grid_too_coarse_to_tell_is_no_pass(gyrator, cells):
    check = nf.crosscheck(gyrator, BOX.with_shape(cells))
    assert check.verdict == "inconclusive" and "smaller cells" in check.reason


def test_walls_that_disturb_the_exact_answer_are_no_pass(gyrator):
    check = nf.crosscheck(gyrator, nf.Grid([(-3, 3), (-2, 2)], 48))
    assert check.verdict == "inconclusive" and "wider bounds" in check.reason


@pytest.mark.parametrize(("odd", "entropy_production"), [([1], 0), ([], np.inf)])
def test_an_underdamped_oscillator_passes(odd, entropy_production):
    check = nf.crosscheck(nf.OrnsteinUhlenbeck([[0, -1], [1, 1]], noise=[0, 2], odd=odd))
    assert check.passed and names(check) == ["exact", "fipy", "chain", "spectral"]
    assert check["exact"].entropy_production == pytest.approx(entropy_production, abs=1e-20)
    assert any("first order" in note for note in check.notes)


def test_three_dimensions_need_no_grid_either():
    check = nf.crosscheck(nf.OrnsteinUhlenbeck([[1, 0.5, 0], [-0.5, 1, 0.3], [0, 0.2, 1]], noise=[1, 2, 1]))
    assert check.passed and names(check) == ["exact", "fipy", "chain", "spectral"]


@pytest.mark.parametrize("seed", range(8))
def test_many_dimensions_in_any_units_pass_by_matrix_routes(seed):
    generator = np.random.default_rng(seed)
    size = generator.integers(4, 25)
    root, turning = generator.normal(size=(2, size, size))
    units = np.outer(*[10 ** generator.uniform(-6, 3, size)] * 2)
    covariance, circulation = (root @ root.T + np.eye(size)) * units, seed % 2 * (turning - turning.T) * units
    model = nf.OrnsteinUhlenbeck.from_steady_state(covariance, circulation, noise=np.diagonal(units))
    check = nf.crosscheck(model, target={"covariance": covariance, "circulation": circulation})
    assert check.passed and names(check) == ["exact", "modes", "integral", "target"]
    assert "dimensions" in dict(check.skipped)["fipy and chain"]
    assert nf.crosscheck(model, target={"covariance": 1.0001 * covariance}).verdict == "fail"


def test_a_defective_force_skips_the_modes():
    check = nf.crosscheck(nf.OrnsteinUhlenbeck(np.eye(5) + np.eye(5, k=1), noise=1))
    assert check.passed and "defective" in dict(check.skipped)["modes"]


def test_a_slightly_wrong_lyapunov_solve_fails(monkeypatch):
    solve = gaussian_model.stationary_covariance
    monkeypatch.setattr(
        gaussian_model, "stationary_covariance", lambda force, noise: solve(force, 1.000001 * noise)
    )
    assert (
        nf.crosscheck(nf.OrnsteinUhlenbeck(np.diag([1, 2, 3, 4]) + np.eye(4, k=1), noise=1)).verdict == "fail"
    )


def test_a_check_is_saved_whole(gyrator, tmp_path):
    check = nf.crosscheck(gyrator, BOX)
    nf.save(check, tmp_path / "check.npz")
    assert str(nf.load(tmp_path / "check.npz")) == str(check)
    with pytest.raises(dataclasses.FrozenInstanceError):
        check.verdict = "pass"


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("gyrator.toml", {}, "nf.load"),
        (nf.OrnsteinUhlenbeck(np.diag([-1, 2]), noise=1), {}, "no steady state"),
        (nf.OrnsteinUhlenbeck(np.ones((3, 1, 1)), noise=1), {}, "stack"),
        (nf.OrnsteinUhlenbeck([[1]], noise=1), {"grid": BOX}, "dimension"),
        (nf.OrnsteinUhlenbeck([[1]], noise=1), {"grid": 64}, "grid must be"),
        (nf.OrnsteinUhlenbeck([[1]], noise=1), {"grid": [(-1, 1)]}, "grid must be"),
        (nf.OrnsteinUhlenbeck([[1]], noise=1), {"seed": -1}, "seed"),
        (nf.OrnsteinUhlenbeck([[1]], noise=1), {"simulate": "no"}, "True or False"),
        (nf.OrnsteinUhlenbeck([[1]], noise=1), {"target": {"covarience": 1}}, "did you mean 'covariance'"),
        (nf.OrnsteinUhlenbeck([[1]], noise=1), {"target": {"covariance": np.eye(2)}}, "shape"),
        (nf.Chain([[0, 1], [1, 0]]), {"grid": BOX}, "takes no grid"),
        (nf.Chain({("a", "b"): 1, ("a", "c"): 1}), {}, "closed classes"),
    ],
)
def test_bad_input_is_refused(model, options, message):
    with pytest.raises(nf.ModelError, match=message):
        nf.crosscheck(model, **options)
