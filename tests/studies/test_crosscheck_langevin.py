import numpy as np
import pytest

import nessfp as nf
from nessfp.continuum import Mesh

TRAP = nf.Langevin(["-x - 2*y", "2*x - y"], diffusion=1)
WELLS = {"log_density": "-(x^2 - 1)^2 - y^2", "circulation": "0.5 + 0.1*x"}


def names(check):
    return [route.name for route in check.routes]


def test_a_varying_full_tensor_passes_by_both_routes(spoil_route, failures):
    model = nf.Langevin(
        ["x - x^3 - y", "x - y"], noise=[[1, 0.3], [0.3, "1 + x^2/4"]], grid=nf.Grid([(-3, 3)] * 2, 64)
    )
    check = nf.crosscheck(model)
    assert check.passed and names(check) == ["fipy", "chain", "spectral"]
    spoil_route("chain", lambda state: {"current": 1.1 * state.current})
    assert failures(nf.crosscheck(model)) == {"current"}


def test_a_gradient_system_passes_on_an_automatic_grid():
    check = nf.crosscheck(nf.Langevin(["x - x^3 + cos(x)"], noise=1))
    assert check.passed and all(each.vanishes for each in check.comparisons if each.quantity == "current")


def test_a_callable_passes():
    model = nf.Langevin(lambda x: -(x**3) + x[..., ::-1] * [1, -1], noise=1)
    assert nf.crosscheck(model, nf.Grid([(-3, 3)] * 2, 48)).passed


def test_a_linear_drift_gains_the_exact_route_only_if_the_walls_are_far():
    assert names(nf.crosscheck(TRAP, nf.Grid([(-6, 6)] * 2, 64))) == ["exact", "fipy", "chain", "spectral"]
    for grid, why in [(nf.Grid([(-2, 2)] * 2, 32), "walls"), (nf.Grid([(-2, 2)] * 2, 32, True), "periodic")]:
        check = nf.crosscheck(TRAP, grid)
        assert check.verdict != "fail" and why in dict(check.skipped)["exact"]


def test_a_design_meets_its_own_target_and_no_other(failures):
    model = nf.Langevin.from_steady_state(**WELLS, noise=1, grid=nf.Grid([(-2.6, 2.6), (-4.5, 4.5)], 64))
    check = nf.crosscheck(model, target=WELLS)
    assert check.passed and names(check) == ["target", "fipy", "chain", "spectral"]
    assert "current" in failures(nf.crosscheck(model, target=WELLS | {"circulation": "-0.5 - 0.1*x"}))
    assert "probability" in failures(
        nf.crosscheck(model, target=WELLS | {"log_density": "-(x^2-1)^2 - 1.1*y^2"})
    )


def test_a_winding_current_meets_its_target():
    target = {"log_density": "cos(x)", "current": [0.1]}
    model = nf.Langevin.from_steady_state(**target, diffusion=1, grid=nf.Grid([(0, 2 * np.pi)], 128, True))
    check = nf.crosscheck(model, target=target)
    assert check.passed
    assert check["target"].squared_current_norm == pytest.approx(0.01 * 2 * np.pi)


def test_a_masked_grid_passes_and_bounds_the_error_of_its_staircase():
    check = nf.crosscheck(TRAP, nf.Grid([(-2, 2)] * 2, 96, mask="x^2 + y^2 < 4"))
    in_a_disc = 4 * (2 - 6 * np.exp(-2)) / (1 - np.exp(-2))
    assert check.passed
    assert abs(check["chain"].entropy_production - in_a_disc) < check["chain"].entropy_production_error


def test_a_disc_passes_against_the_cut_off_gaussian(spoil_route, failures, needs_gmsh):
    meshes = [Mesh.disc(2, 0.12), Mesh.disc(2, 0.24)]
    check = nf.crosscheck(TRAP, meshes)
    assert check.passed and names(check) == ["exact", "fipy", "chain"]
    spoil_route("fipy", lambda state: {"current": -state.current})
    assert failures(nf.crosscheck(TRAP, meshes)) == {"current"}


def test_a_users_fipy_mesh_is_checked_against_a_grid_laid_over_it():
    nf.crosscheck(nf.Langevin("-x", noise=1))  # loads FiPy with the package's own settings
    import fipy

    mesh = fipy.Grid1D(dx=np.geomspace(0.01, 0.03, 100)) + np.array([[-1.0]])
    check = nf.crosscheck(nf.Langevin("x - x^3", diffusion="1 + x^2"), mesh)
    assert check.passed and names(check) == ["fipy", "chain"]
    assert any("cannot be coarsened" in note for note in check.notes)


def test_one_route_alone_is_no_pass():
    model = nf.Langevin(lambda x: -x * abs(x), noise=1, grid=nf.Grid([(-2, 2)] * 4, 6))
    check = nf.crosscheck(model, simulate=False)
    assert check.verdict == "inconclusive" and "only one route" in check.reason
    assert names(check) == ["chain"] and "fipy" in dict(check.skipped)


def test_resolutions_must_cover_one_domain():
    with pytest.raises(nf.ModelError, match="more than resolution"):
        nf.crosscheck(TRAP, [nf.Grid([(-6, 6)] * 2, 64), nf.Grid([(-5, 5)] * 2, 32)])
