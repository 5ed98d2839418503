"""A spectral state is a FieldState in every sense."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest

import nessfp as nf
from nessfp.cli import main

LINEAR = nf.OrnsteinUhlenbeck([[1, 0.7], [-0.2, 1]], noise=[2, 1])
EXACT = LINEAR.steady_state()


@pytest.fixture(scope="module")
def state():
    return nf.Langevin.from_linear(LINEAR).steady_state(method="spectral", rtol=1e-10)


@pytest.fixture(scope="module")
def six():
    names = [f"x{i}" for i in range(6)]
    drift = [f"-{name} + ({names[i - 1]} - {names[(i + 1) % 6]})/2" for i, name in enumerate(names)]
    return nf.Langevin(drift, diffusion=1, variables=names).steady_state()


def test_fields_are_the_gaussians(state):
    points = state.grid.points
    assert isinstance(state, nf.FieldState) and state.diagnostics.wall_mass < 1e-9
    assert state.density == pytest.approx(EXACT.density_at(points), abs=1e-5)
    assert state.current == pytest.approx(EXACT.current_at(points), abs=1e-5)
    assert state.density_at([0.3, -1]) == pytest.approx(EXACT.density_at([0.3, -1]), rel=1e-4)
    assert state.current_at([0.3, -1]) == pytest.approx(EXACT.current_at([0.3, -1]), rel=1e-4)
    assert state.stream_function == pytest.approx(EXACT.circulation[0, 1] * state.density, abs=1e-3)
    total = state.entropy_production_density.sum() * state.grid.cell_volume
    assert total == pytest.approx(EXACT.entropy_production, rel=1e-4)
    assert state.average(points[..., 0] ** 2) == pytest.approx(EXACT.covariance[0, 0], rel=1e-6)


def test_face_fluxes_are_free_of_divergence(state):
    divergence = sum(np.diff(flux, axis=axis) for axis, flux in enumerate(state.face_fluxes))
    assert np.abs(divergence).max() < 1e-16
    through = state.face_fluxes[0][1:] + state.face_fluxes[0][:-1]
    assert through / 2 / state.grid.spacing[1] == pytest.approx(state.current[..., 0], abs=5e-4)


def test_far_tails_are_no_logarithms_unless_a_grid_gives_them():
    model = nf.Langevin.from_steady_state("-x^4/4 - (y - x/2)^2", 1, diffusion=1)
    grid = nf.Grid([(-5, 5), (-8, 8)], 100)
    series, mixed = model.steady_state(grid, "spectral"), model.steady_state(grid, rtol=1e-8)
    x, y = np.moveaxis(grid.points, -1, 0)
    exact = series.log_density[50, 50] + (shape := -(x**4) / 4 - (y - x / 2) ** 2) - shape[50, 50]
    assert np.isnan(series.log_density[0, -1]) and np.isnan(series.velocity[0, -1]).all()
    assert np.nanmax(np.abs(series.log_density - exact)) < 0.05
    assert mixed.method == "spectral" and mixed.density.min() > 0
    assert mixed.log_density == pytest.approx(exact, rel=0.2)
    with pytest.warns(nf.AccuracyWarning, match="5%"):
        series.density_at([-4.9, 7.9])
    with pytest.warns(nf.AccuracyWarning, match="far tails"):
        series.average("x < -2 and y > 7")


def test_marginals(state):
    line, swapped = state.marginal("y"), state.marginal([1, 0])
    assert line.density == pytest.approx(EXACT.marginal([1]).density_at(line.grid.points), abs=1e-9)
    assert line.variables == ("y",) and line.entropy_production == state.entropy_production
    assert swapped.current_at([1, 0.5]) == pytest.approx(state.current_at([0.5, 1])[::-1])
    assert line.apparent_entropy_production == pytest.approx(0, abs=1e-12)


def test_a_singular_wall_has_its_cells_masses():
    state = nf.Langevin("1 - x", noise="10*x").steady_state(method="spectral")
    assert state.density.sum() * state.grid.cell_volume == pytest.approx(1, abs=1e-8)


def test_resampled_with_a_mask(state):
    disc = state.resampled(nf.Grid([(-2, 2)] * 2, 20, mask="x^2 + y^2 < 4"))
    inside = EXACT.density_at(disc.grid.points) * disc.grid.mask
    assert disc.density == pytest.approx(inside / inside.sum() / disc.grid.cell_volume, abs=1e-4)


def test_a_users_grid_sets_walls_and_periods():
    grid = nf.Grid([(1, 1 + 2 * np.pi), (0, 1)], (8, 5), periodic=(True, False))
    state = nf.Langevin(["1", "-1"], diffusion=1).steady_state(grid, "spectral")
    assert state.grid is grid and state.density_at([0, 1.5]) == 0
    assert state.mean == pytest.approx([1 + np.pi, 1 - 1 / np.expm1(1)], rel=1e-10)
    assert state.flux("x", 0) == pytest.approx(1 / (2 * np.pi), rel=1e-10)
    with pytest.raises(nf.ModelError, match="reaches from 0 to 1"):
        state.flux("y", 2)
    with pytest.raises(nf.ModelError, match="true or false"):
        state.flux("x", 0, where="y")


def test_a_copy_gives_the_same_numbers(tmp_path):
    model = nf.Langevin(lambda x: -(x**3) + x[..., ::-1] * [1, -1], noise=[1, "1 + sin(x)/4"])
    state = model.steady_state(method="spectral", rtol=1e-5)
    nf.save(state, tmp_path / "state.npz")
    assert np.load(tmp_path / "state.npz")["density"].shape == state.grid.shape
    for copy in (nf.load(tmp_path / "state.npz"), pickle.loads(pickle.dumps(state))):
        assert copy.average_error("x^2*y^2") == pytest.approx(state.average_error("x^2*y^2"), rel=1e-6)
        assert copy.flux("x", 0, "y > 0") == pytest.approx(state.flux("x", 0, "y > 0"), rel=1e-12)
        assert np.array_equal(copy.log_density, state.log_density, equal_nan=True)
        assert copy.marginal("y").entropy_production_density == pytest.approx(
            state.marginal("y").entropy_production_density, abs=1e-4
        )


def test_six_variables_are_shown_and_saved_without_their_array(six, tmp_path):
    nf.plot.steady_state(nf.Langevin("-x", noise=1).steady_state(method="spectral"))  # loads Matplotlib
    tracemalloc.start()
    nf.save(six, tmp_path / "six.npz")
    assert "x5" in str(six) and set(six.table()) >= {"x0", "x1", "density"}
    assert nf.plot.steady_state(six, variables=["x4", "x3"]).get_xlabel() == "x4"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24 * six.grid.size and "density" not in vars(six)
    loaded = nf.load(tmp_path / "six.npz")
    assert loaded.density_at([0] * 6) == pytest.approx(
        (2 * np.pi) ** -3
    ) and loaded.entropy_production == pytest.approx(3)
    assert loaded.marginal(0, 1).apparent_entropy_production == pytest.approx(0.5, rel=1e-5)


def test_a_model_file_and_the_command_line(tmp_path, capsys):
    path = tmp_path / "rotor.toml"
    path.write_text(
        'kind = "langevin"\ndrift = ["x - x^3 - y", "x - y"]\nnoise = 1\n[averages]\nspread = "x^2"\n',
        encoding="utf-8",
    )
    assert main(["solve", str(path), "--method", "spectral", "--rtol", "1e-10", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["method"] == "spectral" and answer["averages"]["spread"] == pytest.approx(
        0.76846948659, abs=1e-11
    )
    path.write_text('kind = "langevin"\ndrift = "-sign(x)"\nnoise = 1\n', encoding="utf-8")
    assert main(["solve", str(path), "--method", "spectral"]) == 1
