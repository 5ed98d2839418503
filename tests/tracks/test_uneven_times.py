import numpy as np
import pytest

import nessfp as nf

TIMES = [0, 1, 2.5, 2.9, 4.4, 5.1]


def test_times_that_follow_no_clock_are_kept():
    tracks = nf.read_trajectories({"t": TIMES, "x": [1, 2, 1, 3, 2, 1]})
    assert (tracks.times.tolist(), tracks.dt) == (TIMES, pytest.approx(1.02))
    assert "not evenly spaced" in tracks.notes[0]
    assert "on average" in repr(tracks)


@pytest.mark.parametrize("name", ["paths.csv", "paths.npz"])
def test_each_track_keeps_its_own_times_and_each_channel_its_own_rows(tmp_path, name):
    x, y = [1, np.nan, 1, np.nan, 2, np.nan, 4, np.nan], [np.nan, 2, np.nan, 3, np.nan, 1, np.nan, 5]
    tracks = nf.read_trajectories({"track": [0] * 6 + [1] * 2, "t": [*TIMES, 0.3, 0.5], "x": x, "y": y})
    nf.save(tracks, tmp_path / name)
    for copy in (tracks, nf.read_trajectories(tmp_path / name)):
        np.testing.assert_array_equal(copy.times, [TIMES, [0.3, 0.5, *[np.nan] * 4]])
        np.testing.assert_array_equal(copy.positions[0].T, [x[:6], y[:6]])
