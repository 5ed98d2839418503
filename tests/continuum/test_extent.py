"""periods= and limits=: their checks, their meaning, and their way through files."""

import json

import numpy as np
import pytest
from scipy.special import i0, i1

import nessfp as nf
from nessfp import Grid, Langevin, ModelError
from nessfp.cli import main

TURN, INF = 2 * np.pi, np.inf
RING_AND_FLOOR = """
drift = ["1", "-g"]
diffusion = 1
periods = {x = "2*pi"}
limits = {y = ["floor", "inf"]}
[parameters]
g = 2
floor = 1
"""


def ring_and_floor():
    return Langevin(["1", "-2"], diffusion=1, periods={"x": TURN}, limits={"y": (1, INF)})


def test_a_ring_needs_no_grid():
    state = Langevin("-2*sin(x)", diffusion=1, periods={"x": TURN}).steady_state()
    assert state.grid.periodic == (True,)
    assert state.average("cos(x)") == pytest.approx(i1(2) / i0(2), rel=1e-4)


def test_the_other_ends_are_found():
    state = ring_and_floor().steady_state()
    assert state.grid.bounds[:, 0].tolist() == [0, 1]
    assert state.average("y") == pytest.approx(1.5, rel=2e-3)
    assert state.flux("x", 1) == pytest.approx(1 / TURN, rel=1e-6)


def test_a_washboard_with_inertia():
    model = Langevin(["y", "0.2 - sin(x) - 0.1*y"], diffusion=[0, 0.05], odd="y", periods={"x": TURN})
    assert model.steady_state().mean[1] == pytest.approx(0.476210744544, rel=0.01)


def test_limits_reflect_and_can_be_named():
    model = Langevin("0", diffusion=1, limits={0: (2, 4)})
    assert model.steady_state().covariance[0, 0] == pytest.approx(1 / 3, rel=1e-4)
    assert model.eigenvalues(2)[1].real == pytest.approx(-(np.pi**2) / 4, rel=1e-4)
    assert model.mean_first_passage_time("x_max").at(3) == pytest.approx(1.5, rel=1e-4)


def test_a_far_limit_wastes_no_cells_until_a_question_names_it():
    model = Langevin("-x", diffusion=1, limits={"x": (-1e6, 7.5)})
    assert model.automatic_grid().bounds[0, 0] > -8
    assert model.mean_first_passage_time("x_max").grid.bounds[0, 1] == 7.5


def test_they_are_shown_and_kept():
    assert repr(ring_and_floor()).endswith("periods={'x': 6.283185307179586}, limits={'y': (1.0, inf)})")
    half = Langevin.from_linear(nf.OrnsteinUhlenbeck([[1]], diffusion=1), limits={"x": (0, None)})
    assert half.steady_state().mean[0] == pytest.approx(np.sqrt(2 / np.pi), rel=1e-3)
    driven = Langevin.from_steady_state("cos(x)", current=["0.3"], diffusion=1, periods={"x": TURN})
    assert driven.steady_state().flux("x", 2) == pytest.approx(0.3, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"periods": {"q": 1}}, "variable in periods: 'q'"),
        ({"limits": {"q": (0, 1)}}, "variable in limits: 'q'"),
        ({"periods": TURN}, "must map variables"),
        ({"periods": {"x": -1}}, "must be positive"),
        ({"periods": {"x": TURN, 0: TURN}}, "twice"),
        ({"periods": {"x": np.pi}}, "the drift lacks the period"),
        ({"periods": {"x": TURN}, "diffusion": "2 + cos(x/2)"}, "the noise lacks the period"),
        ({"periods": {"x": TURN}, "limits": {"x": (0, 1)}}, "both a period and limits"),
        ({"limits": {"x": (1, 0)}}, "low below high"),
        ({"limits": {"x": (0, np.nan)}}, "low below high"),
        ({"limits": {"x": 0}}, "give a pair"),
        ({"periods": {"x": TURN}, "grid": Grid([(0, TURN)], 8)}, "make that axis periodic"),
        ({"periods": {"x": TURN}, "grid": Grid([(0, 6)], 8, periodic=True)}, "whole number of periods"),
        ({"limits": {"x": (0, INF)}, "grid": Grid([(-1, 1)], 8)}, r"spans \(-1, 1\)"),
    ],
)
def test_contradictions_are_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        Langevin("1 - sin(x)", **{"diffusion": 1, **arguments})


def test_a_grid_given_later_is_checked_too():
    model = Langevin("-sin(x)", diffusion=1, periods={"x": TURN})
    assert model.steady_state(Grid([(-TURN, TURN)], 64, periodic=True)).mean[0] == pytest.approx(0, abs=1e-9)
    with pytest.raises(ModelError, match="make that axis periodic"):
        model.steady_state(Grid([(0, TURN)], 64))


@pytest.mark.parametrize("suffix", ["toml", "npz"])
def test_files_keep_them(tmp_path, suffix):
    nf.save(ring_and_floor(), tmp_path / f"model.{suffix}")
    loaded = nf.load(tmp_path / f"model.{suffix}")
    assert (loaded.periods, loaded.limits) == ({"x": TURN}, {"y": (1, INF)})


def test_the_command_line_solves_within_them(tmp_path, capsys):
    (tmp_path / "model.toml").write_text(RING_AND_FLOOR, encoding="utf-8")
    main(["solve", str(tmp_path / "model.toml"), "--set", "floor=3", "--json"])
    mean = json.loads(capsys.readouterr().out)["mean"]
    np.testing.assert_allclose(mean, [np.pi, 3.5], rtol=2e-3)


@pytest.mark.parametrize(
    "line",
    [
        "periods = 3",
        "periods = {x = 'L'}",
        "periods = {x = inf}",
        "limits = {x = 0}",
        "limits = {x = [0, nan]}",
    ],
)
def test_a_file_names_the_line_at_fault(tmp_path, line):
    (tmp_path / "model.toml").write_text(f"drift = '1'\nnoise = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(ModelError, match=r"model\.toml, line 3"):
        nf.load(tmp_path / "model.toml")
