"""Paths of a chain: which states were visited, and when."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, Integers, positive_number, read_only, real_array
from nessfp.support.frozen import Frozen
from nessfp.support.memory import require_memory
from nessfp.support.results import Columns, Contents, LabelColumn, Quantity, Result

_DEFAULT_CLOCK_STEPS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class JumpPaths(Frozen, Result):
    """Paths of a chain: which states were visited, and when. The paths are laid end to end.

    Parameters
    ----------
    entry_times : (visits,) array
        When each visit began, counted from the start of its path. A path's first entry is 0.
    visited : (visits,) array of int
        The state of each visit, as an index into `states`.
    offsets : (paths + 1,) array of int
        Path k holds the visits `offsets[k]:offsets[k + 1]`.
    states
        The labels.
    duration
        How long the paths were watched: one number, or one for each path.
    dt
        The step of the clock behind `times` and `positions`. By default 1 in discrete time, and else a
        thousandth of the duration.
    is_discrete
        Whether time counts the steps of a chain in discrete time.
    notes
        What a reader dropped or assumed.

    Examples
    --------
    >>> from nessfp.tracks import JumpPaths
    >>> paths = JumpPaths([0, 0.7, 1.5], [0, 1, 0], [0, 3], ("open", "shut"), duration=2, dt=0.5)
    >>> paths.positions[0, :, 0].tolist()
    [0, 0, 1, 0, 0]
    """

    entry_times: Floats
    visited: Integers
    offsets: Integers
    states: tuple[Any, ...]
    duration: float | Floats
    dt: float | None = None
    is_discrete: bool = False
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        duration = real_array(self.duration, "duration")
        self._set(
            entry_times=real_array(self.entry_times, "entry_times"),
            visited=_indices(self.visited, "visited"),
            offsets=_indices(self.offsets, "offsets"),
            states=self.states if isinstance(self.states, range) else tuple(self.states),
            duration=duration if duration.ndim else float(duration),
            dt=None if self.dt is None else positive_number(self.dt, "dt"),
            notes=tuple(self.notes),
        )
        self._check_layout()
        super().__post_init__()

    def _check_layout(self) -> None:
        visits, offsets = self.visited.size, self.offsets
        if self.entry_times.shape != self.visited.shape:
            raise ModelError("entry_times and visited differ in shape; give one of each for every visit")
        if len(offsets) < 2 or offsets[0] != 0 or offsets[-1] != visits or np.any(np.diff(offsets) < 1):
            raise ModelError(f"offsets must rise from 0 to {visits}, the number of visits")
        if np.shape(self.duration) not in ((), (len(offsets) - 1,)):
            raise ModelError(f"duration must be one number, or one for each of the {len(offsets) - 1} paths")
        if self.visited.min() < 0 or self.visited.max() >= len(self.states):
            raise ModelError(f"visited must hold indices into states, from 0 to {len(self.states) - 1}")
        if np.any(self.entry_times[offsets[:-1]] != 0) or np.any(self.dwell_times < 0):
            raise ModelError("in each path, entry_times must start at 0, never fall, and end within duration")

    @property
    def dwell_times(self) -> Floats:
        """How long each visit lasted. The last visit of a path is cut short by its end."""
        exit_times = np.roll(self.entry_times, -1)
        exit_times[self.offsets[1:] - 1] = self.duration
        return exit_times - self.entry_times

    def path(self, index: int) -> tuple[Floats, Integers]:
        """Pick the visits of one path.

        Parameters
        ----------
        index
            The number of the path, from 0.

        Returns
        -------
        entry_times : ndarray
            When each visit began.
        visited : ndarray of int
            Its state, as an index into `states`.
        """
        index = range(len(self.offsets) - 1)[index]
        visits = slice(self.offsets[index], self.offsets[index + 1])
        return self.entry_times[visits], self.visited[visits]

    @cached_property
    def times(self) -> Floats:
        """A regular clock of step `dt` over the longest path."""
        longest = float(np.max(self.duration))
        step = self.dt or (1.0 if self.is_discrete or longest == 0 else longest / _DEFAULT_CLOCK_STEPS)
        samples = np.floor(longest / step * (1 + 1e-12)) + 1
        require_memory(8.0 * samples * len(self.offsets), "sampling these paths on a clock", "raise dt")
        return read_only(np.minimum(step * np.arange(int(samples)), longest))

    @cached_property
    def positions(self) -> Integers:
        """State indices at `times`, of shape (paths, samples, 1); -1 after the end of a shorter path."""
        paths = len(self.offsets) - 1
        positions = np.empty((paths, len(self.times), 1), dtype=np.int64)
        for index, duration in enumerate(np.broadcast_to(self.duration, paths)):
            entry_times, visited = self.path(index)
            current = visited[np.searchsorted(entry_times, self.times, side="right") - 1]
            positions[index, :, 0] = np.where(self.times <= duration, current, -1)
        return read_only(positions)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._extent}>"

    @property
    def _extent(self) -> str:
        paths = len(self.offsets) - 1
        return (
            f"{paths:,} path{'s' * (paths != 1)}, "
            f"{len(self.visited) - paths:,} jumps among {len(self.states):,} states"
        )

    def _contents(self) -> Contents:
        def time_spent() -> np.ndarray:
            return np.bincount(self.visited, self.dwell_times, len(self.states))

        parts = [Quantity("time_spent", time_spent, labels=self.states, is_recorded=False)]
        return Contents(
            self._extent, parts, table=self._columns, figure="trajectories", notes=self.notes, digits=5
        )

    def _columns(self) -> Columns:
        """A row for each visit, and one that marks the end of a path."""
        ends, count = self.offsets[1:], len(self.offsets) - 1
        durations = np.broadcast_to(self.duration, count)
        lasts_on = durations > self.entry_times[ends - 1]
        times = np.insert(self.entry_times, ends[lasts_on], durations[lasts_on])
        visited = np.insert(self.visited, ends[lasts_on], self.visited[ends[lasts_on] - 1])
        return [
            ("path", np.repeat(np.arange(count), np.diff(self.offsets) + lasts_on)),
            ("step", times.astype(np.int64)) if self.is_discrete else ("time", times),
            ("state", LabelColumn(self.states, visited)),
        ]


def _indices(values: Any, name: str) -> Integers:
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise ModelError(f"{name} must be a one-dimensional array of integers")
    return array.astype(np.int64)
