"""Files of format version 2 must load for good. Never write the samples again: add a folder per version."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import nessfp as nf
from nessfp.io.archive.registry import MODULES

SAMPLES = Path(__file__).parent / "format_2"
DOT = 5 / 7 * math.log(6)


@pytest.fixture(scope="module")
def saved():
    return nf.load(SAMPLES / "new_classes.npz")


@pytest.fixture(params=["toml", "npz"])
def model(request, saved):
    return saved.get if request.param == "npz" else lambda kind: nf.load(SAMPLES / f"{kind}.toml")


def test_the_samples_of_all_versions_hold_every_class():
    archives = SAMPLES.parent.glob("format_*/*.npz")
    contents = "".join(np.load(path)["contents"].item().decode() for path in archives)
    assert set(re.findall(r'"(?:object|labelled)","(\w+)"', contents)) == set(MODULES)


def test_models(model):
    assert (model("extent").periods, model("extent").limits) == ({"a": 2}, {"r": (0, math.inf)})
    assert model("stretched").steady_state(method="chain").average("x^2") == approx(2, rel=1e-3)
    assert model("drive").drive_period == approx(2 * math.pi)
    assert model("reset").steady_state(method="chain").average("x^2") == approx(2, rel=1e-2)
    assert model("switching").steady_state(method="chain").average("x") == approx(0.25, rel=1e-2)
    assert model("channels").steady_state().entropy_production == approx(DOT)
    assert model("reactions").steady_state().average("X") == approx(4)
    assert model("linear").steady_state().average("p^2") == approx(29 / 12)


def test_a_table_of_channels():
    assert nf.load(SAMPLES / "channels.csv").steady_state().entropy_production == approx(DOT)


def test_states_on_grids_and_series(saved):
    assert saved["singular"].average("sqrt(x)") == approx(math.pi**-0.5, rel=1e-2)
    assert saved["doubted"].diagnostics.doubts[0].needs_finer_cells
    assert [saved["spectral"].average("x^4"), saved["spectral"].entropy_production] == approx([3, 2])
    assert saved["spectral_ring"].flux("x", 0.3) == approx(0.5)
    assert saved["evolution"].mean.item() == approx(math.exp(-1), rel=0.02)  # on 48 cells
    assert abs(saved["field_modes"].eigenvalues[1] + 1) <= saved["field_modes"].error[1] < 1e-3
    assert saved["passage"].at(0.88) == approx((0.9**2 - 0.88**2) / 2, rel=0.03)


def test_driven_states(saved):
    assert saved["cycle"].average("x*cos(t)") == approx(0.25, rel=0.03)
    assert saved["spectral_cycle"].average("x*cos(t)") == approx(0.25, rel=1e-3)
    assert saved["modes_state"].average("x") == approx(0.25, rel=1e-2)
    assert saved["mode_probabilities"]["left"] == approx(0.75)
    assert saved["switching_paths"].positions.shape == (1, 11, 1)


def test_channels_and_reactions(saved):
    assert saved["channel_state"].entropy_production == approx(DOT)
    assert saved["channel_paths"].statistics.entropy_production.value == approx(DOT, rel=0.15)
    assert saved["reaction_state"].average("X^2") == approx(20)
    assert saved["reaction_paths"].statistics.mean.value == approx([4], rel=0.1)
    assert saved["levels"].table()["linear noise"][:2] == approx([50, 50])


def test_labelled_arrays_and_fluctuations(saved):
    assert saved["chain_evolution"].table()["a"] == approx([0.75])
    assert saved["eigenvalues"].tolist() == approx([0, -4]) == saved["chain_modes"][0].tolist()
    assert saved["chain_passage"].tolist() == approx([0, 1 / 3])
    assert saved["chain_committor"].tolist() == approx([0, 1, 1 / 3])
    assert saved["moments"].mean[0] == approx([math.exp(-1.5)] * 2)
    assert saved["cumulants"][0] == approx(1 / 3)
    assert [saved["generating_function"][0], saved["rate_function"][0]] == approx([0, 0], abs=1e-12)
    assert [saved["chain_reactive"].rate, saved["field_reactive"].rate] == approx([0.75, 0.5])


def test_designs_and_fits(saved):
    assert saved["gaussian"].variables == ("p", "q")
    assert [saved["tuning"].value, saved["design"].cost] == approx([2 / 3, 2])
    assert saved["fit"].model.force.item() == approx(2, rel=0.2)
    assert saved["uneven"].times.tolist() == [0, 1, 3]
