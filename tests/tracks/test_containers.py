import pickle

import numpy as np
import pytest

from nessfp import ModelError
from nessfp.tracks import JumpPaths, Trajectories


def test_trajectories_are_locked_copies_that_survive_pickling():
    positions = np.arange(6.0).reshape(3, 2)
    tracks = pickle.loads(pickle.dumps(Trajectories([1, 3, 5], positions, periods={"y": 7})))
    positions[0, 0] = 9
    assert tracks.positions.tolist() == [[[0, 1], [2, 3], [4, 5]]]
    assert (tracks.dt, tracks.variables, tracks.periods) == (2, ("x", "y"), (None, 7))
    assert not tracks.positions.flags.writeable


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[0, 1, np.nan]], [0, 0, 0]), "no time"),
        (([2, 1, 0], [0, 0, 0]), "must rise"),
        (([0, 1], [0, 0, 0]), "2 times"),
        (([0, 1], [0, np.inf]), "infinite"),
        (([0, 1], [[0, 0], [1, 1]], ["a", "a"]), "distinct"),
        (([0, 1], [0, 0], None, -1), "positive"),
        (([0, 1], [0, 0], ["phi"], {"phy": 1}), "did you mean 'phi'"),
    ],
)
def test_bad_trajectories_are_refused(arguments, cause):
    with pytest.raises(ModelError, match=cause):
        Trajectories(*arguments)


def test_jump_paths_on_a_clock():
    paths = JumpPaths([0, 0.5, 0, 1.2], [0, 1, 2, 0], [0, 2, 4], "abc", duration=[1, 2], dt=1)
    assert paths.positions[..., 0].tolist() == [[0, 1, -1], [2, 2, 0]]
    assert paths.dwell_times == pytest.approx([0.5, 0.5, 1.2, 0.8])
    assert paths.path(-1)[1].tolist() == [2, 0]


@pytest.mark.parametrize(
    "change", [{"entry_times": [0, 3]}, {"visited": [0, 2]}, {"offsets": [0, 1]}, {"duration": [1, 2]}]
)
def test_bad_jump_paths_are_refused(change):
    arguments = {"entry_times": [0, 1], "visited": [0, 1], "offsets": [0, 2], "states": "ab", "duration": 2}
    with pytest.raises(ModelError, match=next(iter(change))):
        JumpPaths(**arguments | change)
