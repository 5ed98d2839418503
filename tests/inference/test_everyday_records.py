"""Data frames as they come from pandas, and forces that a linear fit cannot hold."""

import numpy as np
import pandas as pd
import pytest

import nessfp as nf

ROWS = 200
DATES = pd.date_range("2000-01-01", periods=ROWS, freq="100ms")
WARMTH = 20 + np.random.default_rng(0).normal(size=ROWS)


@pytest.mark.parametrize("warmth", [WARMTH, WARMTH.round(1)])
@pytest.mark.parametrize(
    ("clock", "dt"), [({}, 0.1), ({"date": DATES}, None), ({"year": 1900 + 0.1 * np.arange(ROWS)}, None)]
)
def test_a_temperature_called_t_is_no_clock(warmth, clock, dt):
    tracks = nf.read_trajectories(pd.DataFrame({**clock, "T": warmth}), dt=dt)
    assert tracks.variables == ("T",)
    assert tracks.dt == pytest.approx(0.1)
    assert np.array_equal(tracks.positions.ravel(), warmth)


def test_shuffled_times_called_t_are_still_the_clock():
    frame = pd.DataFrame({"t": 0.1 * np.arange(ROWS), "x": WARMTH}).sample(frac=1, random_state=0)
    assert np.array_equal(nf.read_trajectories(frame, dt=0.1).positions.ravel(), WARMTH)


def test_dates_in_a_file_are_the_clock(tmp_path):
    pd.DataFrame({"date": DATES, "x": WARMTH}).to_csv(tmp_path / "log.csv", index=False)
    assert nf.read_trajectories(tmp_path / "log.csv").dt == pytest.approx(0.1)


def test_dropped_rows_draw_a_warning_whose_cure_restores_the_gaps():
    gappy = np.where(np.arange(ROWS) % 7 == 2, np.nan, WARMTH)
    frame = pd.DataFrame({"x": gappy}).dropna()
    with pytest.warns(nf.AccuracyWarning, match="rename_axis"):
        nf.read_trajectories(frame, dt=0.1)
    tracks = nf.read_trajectories(frame.rename_axis("frame"), dt=0.1)
    assert np.array_equal(tracks.positions.ravel(), gappy, equal_nan=True)


@pytest.mark.parametrize("diffusion", [0.15, 0.6])
def test_a_double_well_is_sent_to_fit_field(diffusion):
    well = nf.Langevin("x - x^3", diffusion=diffusion)
    paths = nf.simulate(well, duration=500, dt=0.05, paths=4, seed=0, start=[1])
    with pytest.warns(nf.AccuracyWarning, match="not linear: try fit_field"):
        nf.fit_linear(paths)


def test_a_drifting_centre_is_not_blamed_on_the_force_alone():
    trap = nf.OrnsteinUhlenbeck([[1]], noise=2)
    advice = []
    for path in nf.simulate(trap, duration=1000, dt=0.1, paths=8, seed=0).positions[..., 0]:
        with pytest.warns(nf.AccuracyWarning) as caught:
            nf.fit_linear(path + 8 * np.exp(-np.linspace(0, 5, len(path))), dt=0.1)
        advice.append(str(caught[0].message))
    assert all("drift" in each or "hidden=1" in each for each in advice)
    assert any("subtract the trend" in each for each in advice)
