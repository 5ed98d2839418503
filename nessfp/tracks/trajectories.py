"""Paths of continuous variables, sampled at even or uneven times."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, positive_number, real_array
from nessfp.support.frozen import Frozen
from nessfp.support.names import listing, unknown_name
from nessfp.support.results import Columns, Contents, Result, Rows, recorded

# Rounded time stamps may stray this far, in steps, from their tick of the clock.
CLOCK_TOLERANCE = 0.3
# In the note of a reader that had to put several tracks into one path.
END_TO_END = "of very unequal length end to end"


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories(Frozen, Result):
    """Paths of continuous variables, sampled at even or uneven times, as the fits take them.

    `read_trajectories` and `simulate` return them. The arguments become attributes of the same names.

    Parameters
    ----------
    times : (samples,) or (paths, samples) array
        Rising, evenly or not. Where each path has its own times, NaN pads them.
    positions : (paths, samples, d) array
        NaN marks a missing sample, so paths may have gaps and unequal lengths. One path may be given as
        (samples, d) or (samples,). A read-only float64 array is kept without a copy.
    variables
        The names of the variables. By default x, y and z, or x0, x1, ... beyond three.
    periods
        The period of each angle, wrapped or not: one number for all variables, a period or None for each, or
        `{name: period}`.
    notes
        What a reader dropped or assumed.

    Examples
    --------
    >>> import nessfp as nf
    >>> nf.Trajectories([0.0, 0.5, 1.0], [[0, 1], [1, 1], [1, 2]])
    <Trajectories: 1 path, 3 samples of x, y at dt = 0.5>
    """

    times: Floats
    positions: Floats
    variables: tuple[str, ...] = None  # type: ignore[assignment]
    periods: tuple[float | None, ...] = None  # type: ignore[assignment]
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        times = _rising_times(self.times)
        positions = _position_array(self.positions, times.shape[-1])
        if times.ndim == 2 and (
            len(times) != len(positions) or not np.isnan(positions[np.isnan(times)]).all()
        ):
            raise ModelError(
                "some samples have no time; give times a row for each path, with NaN only as padding"
            )
        variables = variable_names(self.variables, positions.shape[-1])
        periods = period_tuple(self.periods, variables)
        self._set(times=times, positions=positions, variables=variables, periods=periods)
        self._set(notes=tuple(self.notes))
        super().__post_init__()

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return self.positions.shape[-1]

    @property
    def dt(self) -> float:
        """The time between samples, or its mean if they are uneven."""
        if not np.isfinite(np.diff(self.times[..., :2] if self.times.ndim == 1 else self.times)).any():
            raise ModelError("these trajectories have fewer than two samples, so no time step; record more")
        if self.times.ndim == 2:
            return float(np.nanmean(np.diff(self.times)))
        return float(self.times[-1] - self.times[0]) / (len(self.times) - 1)

    @cached_property
    def _is_even(self) -> bool:
        """Whether all paths follow one regular clock, but for the rounding of its stamps."""
        if self.times.ndim == 2 or len(self.times) < 3:
            return self.times.ndim == 1
        strays = self.times - np.linspace(self.times[0], self.times[-1], len(self.times))
        return bool(np.abs(strays).max() <= CLOCK_TOLERANCE * self.dt)

    @property
    def _path_times(self) -> Floats:
        """The time of each sample, as (paths, samples)."""
        return np.broadcast_to(self.times, self.positions.shape[:2])

    @property
    def _has_joined_tracks(self) -> bool:
        """Whether a gap may lie between two tracks, and not within one."""
        return any(END_TO_END in note for note in self.notes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._extent}>"

    @property
    def _extent(self) -> str:
        paths, samples, _ = self.positions.shape
        clock = f" at dt = {self.dt:.6g}{' on average' * (not self._is_even)}" if samples > 1 else ""
        return (
            f"{paths:,} path{'s' * (paths != 1)}, "
            f"{samples:,} sample{'s' * (samples != 1)} of {', '.join(self.variables)}{clock}"
        )

    def _contents(self) -> Contents:
        parts = [Rows("", self._ranges), *recorded(self, "variables")]
        return Contents(
            self._extent, parts, table=self._columns, figure="trajectories", notes=self.notes, digits=5
        )

    def _ranges(self) -> Columns:
        ends = (("least", np.fmin), ("greatest", np.fmax))
        ranges = [(name, end.reduce(self.positions, axis=(0, 1), initial=np.nan)) for name, end in ends]
        return [("variable", self.variables), *ranges]

    def _columns(self) -> Columns:
        """A row for each sample that is present. An angle's name holds its period."""
        paths, samples = np.nonzero(~np.isnan(self.positions).all(axis=2))
        columns = [("path", paths), ("time", self._path_times[paths, samples])]
        for axis, (name, period) in enumerate(zip(self.variables, self.periods, strict=True)):
            heading = name if period is None else f"{name} (period {period!r})"
            columns.append((heading, self.positions[paths, samples, axis]))
        return columns


def variable_names(variables: Any, dimension: int) -> tuple[str, ...]:
    """One distinct name for each variable."""
    if variables is None:
        return tuple("xyz"[:dimension]) if dimension <= 3 else tuple(f"x{axis}" for axis in range(dimension))
    names = (variables,) if isinstance(variables, str) else tuple(str(name) for name in variables)
    if len(names) != dimension or len(set(names)) != dimension:
        raise ModelError(f"variables is {listing(names)}; give {dimension} distinct names, one per variable")
    return names


def period_tuple(periods: Any, variables: tuple[str, ...]) -> tuple[float | None, ...]:
    """One period or None for each variable, from a number for all, a sequence, or a mapping by name."""
    if hasattr(periods, "keys"):
        for name in periods:
            if name not in variables:
                raise unknown_name("variable in periods", name, variables)
        entries = [periods.get(name) for name in variables]
    elif isinstance(periods, list | tuple) or np.ndim(periods):
        entries = list(periods)
    else:
        entries = [periods] * len(variables)
    if len(entries) != len(variables):
        raise ModelError(
            f"periods has {len(entries)} entries, but the variables are {listing(variables)}; "
            "give one for each, with None where there is no period"
        )
    return tuple(None if entry is None else positive_number(entry, "a period") for entry in entries)


def _rising_times(values: Any) -> Floats:
    times = real_array(values, "times", finite=False)
    if times.ndim not in (1, 2):
        raise ModelError(f"times has the shape {times.shape}; give one time for each sample")
    if np.isinf(times).any() or (times.ndim == 1 and np.isnan(times).any()):
        raise ModelError("times must be finite; mark missing samples by NaN in positions")
    if np.any(np.diff(times) <= 0):
        raise ModelError("times must rise; pass a table of rows to read_trajectories, which sorts them")
    return times


def _position_array(values: Any, samples: int) -> Floats:
    is_locked = type(values) is np.ndarray and values.dtype == np.float64 and not values.flags.writeable
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    positions = values if is_locked else real_array(values, "positions", finite=False)
    given_shape = positions.shape
    if positions.ndim == 1:
        positions = positions[:, None]
    if positions.ndim == 2:
        positions = positions[None]
    if positions.ndim != 3 or positions.shape[1] != samples or positions.shape[2] == 0:
        raise ModelError(
            f"positions has the shape {given_shape}, but there are {samples} times; "
            f"give (paths, {samples}, d), or ({samples}, d) for one path"
        )
    if np.isinf(positions).any():
        raise ModelError("positions has an infinite value; mark a missing sample by NaN")
    return positions
