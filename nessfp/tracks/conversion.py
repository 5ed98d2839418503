"""Turn whatever holds paths in memory into `Trajectories` or `JumpPaths`."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, real_array
from nessfp.support.types import Frame
from nessfp.tracks.from_tables.column_roles import as_list, is_measured
from nessfp.tracks.from_tables.columns import Columns, Options, frame_columns, is_frame
from nessfp.tracks.from_tables.to_jump_paths import assemble_jumps, holds_jumps
from nessfp.tracks.from_tables.to_trajectories import assemble, lay_out, merged_periods
from nessfp.tracks.jumps import JumpPaths
from nessfp.tracks.trajectories import Trajectories, variable_names

# A container, a data frame, an array (paths, samples, d), or a list of tracks.
PathData: TypeAlias = Trajectories | Frame | ArrayLike | Sequence[ArrayLike]
# A container, a data frame, a sequence of states, or a list of such sequences.
JumpData: TypeAlias = JumpPaths | Frame | ArrayLike | Sequence[Hashable] | Sequence[Sequence[Hashable]]
# One period for all variables, one or None for each, or some by name.
PathPeriods: TypeAlias = float | Sequence[float | None] | Mapping[str, float | None]


def as_trajectories(
    data: PathData, *, dt: float | None = None, periods: PathPeriods | None = None
) -> Trajectories:
    """For the fits: the columns of a plain array are its variables, and none is the time."""
    _refuse_path(data)
    paths = from_memory(data, Options(dt=dt, periods=periods))
    if isinstance(paths, JumpPaths):
        raise ModelError("these are the jumps of a chain; use fit_chain (--model chain)")
    return paths


def as_jump_paths(data: Any, *, dt: float | None = None) -> JumpPaths:
    """Paths of a chain from a table, a sequence of states, or a list of such sequences."""
    _refuse_path(data)
    options = Options(dt=dt)
    if isinstance(data, Trajectories):
        raise ModelError("these are continuous paths; read a column of states with state= (--state)")
    if isinstance(data, JumpPaths):
        return _unchanged(data, options)
    if is_frame(data):
        return assemble_jumps(frame_columns(data), options)
    if not hasattr(data, "__len__") or not len(data) or getattr(data, "ndim", 1) > 2:
        raise ModelError("give JumpPaths, a data frame, a sequence of states, or a list of such sequences")
    is_nested = all(isinstance(entry, list | np.ndarray) for entry in data)
    sequences = [
        entry.tolist() if hasattr(entry, "tolist") else entry for entry in (data if is_nested else [data])
    ]
    states = np.fromiter((state for sequence in sequences for state in sequence), dtype=object)
    tracks = np.repeat(np.arange(len(sequences)), [len(sequence) for sequence in sequences])
    return assemble_jumps(Columns(["state", "track"], [states, tracks], "the sequence"), options)


def from_table(table: Columns, options: Options) -> Trajectories | JumpPaths:
    """Jumps if the table holds states, and else trajectories."""
    if not table.length:
        raise table.error("there are no rows of data")
    variables = range(2, table.width)
    is_our_own = (table.names or ())[:2] == ("path", "time") and table.names != ("path", "time", "state")
    if is_our_own and options.state is None and all(map(table.holds_numbers, variables)):
        # A variable may have any name, even one that marks another role in other files.
        layout = {"track": 0, "time": 1, "columns": variables}
        unset: dict[str, Any] = {
            name: value for name, value in layout.items() if getattr(options, name) is None
        }
        if "track" in unset and "time" in unset and not is_measured(table, 0):
            options = replace(options, **unset)
    return assemble_jumps(table, options) if holds_jumps(table, options) else assemble(table, options)


def from_memory(data: Any, options: Options) -> Trajectories | JumpPaths:
    """Paths from a container, a data frame, an array or a list of tracks."""
    if isinstance(data, JumpPaths):
        return _unchanged(data, options)
    if (
        hasattr(data, "to_frame")
        and hasattr(data, "index")
        and (data.index.name is not None or data.index.dtype.kind in "mM")
    ):
        data = data.to_frame("x" if data.name is None else data.name)  # a series whose index is its clock
    if is_frame(data):
        return from_table(frame_columns(data), options)
    _refuse_options(options, ("dt", "periods", "variables", "columns"))
    tracks = data if isinstance(data, Trajectories) else _from_arrays(data, options.dt)
    if options.dt is not None and tracks is data and abs(options.dt / tracks.dt - 1) > 1e-6:
        raise ModelError(f"dt is {options.dt:g}, but the paths step by {tracks.dt:g}; leave dt= (--dt) out")
    if options.columns is None and options.variables is None and options.periods is None:
        return tracks
    axes, positions = list(range(tracks.dimension)), tracks.positions
    if options.columns is not None:
        axes = chosen_variables(tracks, options.columns, "columns")
        positions = positions[..., axes]
    kept_names = [tracks.variables[axis] for axis in axes]
    variables = variable_names(kept_names if options.variables is None else options.variables, len(axes))
    periods = merged_periods([tracks.periods[axis] for axis in axes], options.periods, variables)
    return Trajectories(tracks.times, positions, variables, periods, notes=tracks.notes)


def chosen_variables(tracks: Trajectories, choices: Any, option: str) -> list[int]:
    """The axes that the user gave by name or by index."""
    names = Columns(tracks.variables, [()] * tracks.dimension, "the trajectories")
    return [names.chosen(choice, option) for choice in as_list(choices)]


def _from_arrays(data: Any, dt: float | None) -> Trajectories:
    notes: list[str] = []
    if isinstance(data, list | tuple) and data and all(getattr(entry, "ndim", 0) for entry in data):
        positions = _padded(data, notes)
    else:
        try:
            shape = np.shape(data)
        except ValueError:  # lists of unequal length
            positions = _padded(data, notes)
        else:
            positions = _floats(data)
            if not 1 <= len(shape) <= 3 or 0 in shape:
                raise ModelError(
                    f"the data has the shape {shape}; give (samples,), (samples, d) or (paths, samples, d)"
                )
    if dt is None:
        raise ModelError("an array holds no times; give the time between samples with dt= (--dt)")
    samples = positions.shape[positions.ndim // 3]
    return Trajectories(np.linspace(0, dt * (samples - 1), samples), positions, notes=tuple(notes))


def _padded(tracks: Any, notes: list[str]) -> Floats:
    if any(is_frame(track) for track in tracks):
        raise ModelError("join the data frames into one, with a column called track")
    arrays = [_floats(track) for track in tracks]
    arrays = [array[:, None] if array.ndim == 1 else array for array in arrays if array.size]
    if any(array.ndim != 2 for array in arrays) or len({array.shape[1] for array in arrays}) != 1:
        raise ModelError("in a list of tracks each must be (samples,) or (samples, d), with the same d")
    owners = np.repeat(np.arange(len(arrays)), [len(array) for array in arrays])
    return lay_out(np.concatenate(arrays)[:, None], np.where(np.diff(owners), np.inf, 1), notes)


def _floats(values: Any) -> Floats:
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    return real_array(values, "the data", finite=False)


def _unchanged(paths: JumpPaths, options: Options) -> JumpPaths:
    _refuse_options(options, ())
    return paths


def _refuse_options(options: Options, allowed: tuple[str, ...]) -> None:
    for option in fields(options):
        if option.name not in allowed and getattr(options, option.name) is not None:
            raise ModelError(f"{option.name}= (--{option.name}) does not apply to this data; leave it out")


def _refuse_path(data: Any) -> None:
    if isinstance(data, str | bytes | os.PathLike):
        raise ModelError("the fits take data, not the name of a file; pass read_trajectories(path)")
