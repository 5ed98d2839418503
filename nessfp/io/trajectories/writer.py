"""Write paths as CSV that `read_trajectories` and any spreadsheet can read."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.atomic import PathLike
from nessfp.io.csv_output import write_csv
from nessfp.tracks import JumpPaths, Trajectories

_ROWS_AT_ONCE = 10_000


def write_trajectories(
    path: PathLike, paths: Trajectories | JumpPaths, inputs: Iterable[PathLike] = ()
) -> None:
    """One row for each sample, as `path,time,x,y`, or for each visit, as `path,time,state`.

    An angle's header holds its period. The last row of a chain's path marks its end, and in discrete
    time the second column is `step`.
    """
    if isinstance(paths, JumpPaths):
        if len(set(map(str, paths.states))) < len(paths.states):
            raise ModelError("two states have the same text, so CSV would merge them; save as .npz")
        write_csv(
            path, ["path", "step" if paths.is_discrete else "time", "state"], _visit_rows(paths), inputs
        )
        return
    names = [
        name if period is None else f"{name} (period {period!r})"
        for name, period in zip(paths.variables, paths.periods, strict=True)
    ]
    if names == ["state"]:
        raise ModelError("a lone variable called state would load back as a chain's; rename it, or use .npz")
    write_csv(path, ["path", "time", *names], _sample_rows(paths), inputs)


def _sample_rows(tracks: Trajectories) -> Iterator[list[Any]]:
    for index, positions in enumerate(tracks.positions):
        present = np.flatnonzero(~np.isnan(positions).all(axis=1))
        for start in range(0, len(present), _ROWS_AT_ONCE):
            samples = present[start : start + _ROWS_AT_ONCE]
            for row in np.column_stack([tracks.times[samples], positions[samples]]).tolist():
                yield [index, *row]


def _visit_rows(paths: JumpPaths) -> Iterator[list[Any]]:
    time_type = int if paths.is_discrete else float
    for index, duration in enumerate(np.broadcast_to(paths.duration, len(paths.offsets) - 1)):
        entry_times, visited = paths.path(index)
        for time, state in zip(entry_times.tolist(), visited.tolist(), strict=True):
            yield [index, time_type(time), str(paths.states[state])]
        if duration > entry_times[-1]:
            yield [index, time_type(duration), str(paths.states[visited[-1]])]
