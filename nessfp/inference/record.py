"""Samples as rows, each with the time since the one before: the form that any sampling can take."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, Integers
from nessfp.tracks import Trajectories


@dataclass(frozen=True, eq=False)
class Record:
    """`values` (rows, channels) is NaN where nothing was sampled. An infinite gap begins a track."""

    values: Floats
    gaps: Floats

    @classmethod
    def of(cls, tracks: Trajectories) -> "Record":
        """The rows that hold a value, with time in units of `tracks.dt`."""
        is_kept = ~np.isnan(tracks.positions).all(axis=-1)
        if not is_kept.any():
            raise ModelError("the data has no samples: every value is missing")
        gaps = np.full(np.count_nonzero(is_kept), np.inf)
        paths, places = np.nonzero(is_kept)
        leads_on = np.diff(paths) == 0
        if tracks._has_joined_tracks:
            leads_on &= np.diff(places) == 1
        elapsed = np.diff(places) if tracks._is_even else np.diff(tracks._path_times[is_kept]) / tracks.dt
        np.copyto(gaps[1:], elapsed, where=leads_on)
        values = tracks.positions.reshape(-1, tracks.dimension)
        return cls(values if is_kept.all() else values[is_kept.ravel()], gaps)

    @property
    def channels(self) -> int:
        return self.values.shape[1]

    @cached_property
    def starts(self) -> Integers:
        """The first row of each track."""
        return np.flatnonzero(np.isinf(self.gaps))

    @cached_property
    def lengths(self) -> Integers:
        """The number of rows in each track."""
        return np.diff(self.starts, append=len(self.gaps))

    @cached_property
    def tracks(self) -> Integers:
        """The track of each row."""
        return np.repeat(np.arange(len(self.starts)), self.lengths)

    @cached_property
    def times(self) -> Floats:
        """A clock that runs on from one track to the next."""
        return np.cumsum(np.where(np.isinf(self.gaps), 0, self.gaps))

    @property
    def steps(self) -> int:
        return len(self.gaps) - len(self.starts)

    def head(self, rows: int) -> "Record":
        return self if rows >= len(self.gaps) else Record(self.values[:rows], self.gaps[:rows])

    def track_means(self) -> Floats:
        """(tracks, channels), with NaN where a track never samples a channel."""
        counts = np.add.reduceat(np.isfinite(self.values), self.starts, dtype=float)
        return np.add.reduceat(np.nan_to_num(self.values), self.starts) / np.where(counts, counts, np.nan)

    def centred(self) -> "Record":
        """Each track less its own mean."""
        return replace(self, values=self.values - self.track_means()[self.tracks])

    def moves(self, channel: int) -> tuple[Floats, Floats]:
        """A channel's values, and the size of each change within a track, but for those over long gaps."""
        rows = self._sampled_rows[channel]
        values = self.values[rows, channel]
        times = np.diff(self.times[rows])
        is_step = np.diff(self.tracks[rows]) == 0
        is_step &= times <= 1.5 * np.median(times[is_step][:10_000]) if is_step.any() else False
        return values, np.abs(np.diff(values))[is_step]

    def lagged_pairs(self, channel: int, lag: int, most: int) -> tuple[Floats, Floats, Floats]:
        """Up to `most` pairs of a channel's samples, `lag` apart in one track, and the times between."""
        rows = self._sampled_rows[channel]
        stride = len(rows) // most + 1
        earlier, later = rows[:-lag:stride], rows[lag::stride]
        is_pair = self.tracks[earlier] == self.tracks[later]
        earlier, later = earlier[is_pair], later[is_pair]
        values = self.values[:, channel]
        return values[earlier], values[later], self.times[later] - self.times[earlier]

    @cached_property
    def _sampled_rows(self) -> list[Integers]:
        return [np.flatnonzero(is_sampled) for is_sampled in np.isfinite(self.values).T]
