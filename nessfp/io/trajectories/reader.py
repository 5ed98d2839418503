"""Read paths from a file of any known layout, or from memory."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike, as_path
from nessfp.io.decoding import read_text
from nessfp.io.trajectories.array_files import mat_content, npy_array
from nessfp.io.trajectories.labview import END_OF_HEADER, labview_columns
from nessfp.io.trajectories.molecular import colvar_columns, dwt_columns, xvg_columns
from nessfp.io.trajectories.table_columns import plain_columns
from nessfp.support.types import Periods, Variable, Variables
from nessfp.tracks import JumpPaths, Trajectories
from nessfp.tracks.conversion import from_memory, from_table
from nessfp.tracks.from_tables.columns import Columns, Options, frame_columns

# A file, a data frame or an array, a dict of columns, or a list of tracks.
PathData: TypeAlias = PathLike | ArrayLike | Mapping[str, ArrayLike] | Sequence[ArrayLike]

_HEAD = 100_000


def read_trajectories(
    source: PathData,
    *,
    time: Variable | None = None,
    track: Variables | None = None,
    columns: Variables | None = None,
    state: Variable | None = None,
    variables: Sequence[str] | None = None,
    dt: float | None = None,
    periods: float | Sequence[float | None] | Periods | None = None,
    wide: bool | None = None,
    repeats: str | None = None,
) -> Trajectories | JumpPaths:
    """Read measured trajectories, or the jumps of a chain, and sort them by track and time.

    The roles of the columns are guessed from their names and values, and the arguments overrule that. A
    column is given by name, or by index from 0, with -1 for the last.

    Parameters
    ----------
    source
        A data frame, a dict of columns, an array, a list of tracks, or the path of a file: a text table,
        TrackMate or trackpy CSV, PLUMED COLVAR, GROMACS `.xvg`, LabVIEW `.lvm`, QuB `.dwt`, MATLAB `.mat` up
        to `-v7`, `.npy`, or what `nessfp simulate` wrote.
    time
        The column of times or frame numbers. With "none", rows follow each other at `dt`.
    track
        The column, or several, that tell the tracks apart. With "none", all rows are one track.
    columns
        The columns that are the variables.
    state
        The column with the states of a chain.
    variables
        New names for the variables. With `wide`, each track takes as many neighbouring columns.
    dt
        The time between rows, or of one frame.
    periods
        The period of each angle, wrapped or not: one number for all variables, a period or None for each, or
        `{name: period}`.
    wide
        Whether there is one track to a column. More than three unnamed columns need it.
    repeats : {"later", "split", "drop"}, optional
        If a time comes twice in a track: let the later rows count, begin a new track, or drop both.

    Returns
    -------
    Trajectories or JumpPaths
        The second for a table of states. Its `notes` list whatever was dropped or assumed.

    Examples
    --------
    >>> import nessfp as nf
    >>> tracks = nf.read_trajectories({"frame": [2, 0, 1, 5], "x": [0.2, 0.0, 0.1, 0.5]}, dt=0.5)
    >>> tracks.positions[0, :, 0]
    array([0. , 0.1, 0.2, nan, nan, 0.5])
    """
    options = Options(time, track, columns, state, variables, dt, periods, wide, repeats)
    notes: list[str] = []
    data = _file_content(source, options, notes) if isinstance(source, str | os.PathLike) else source
    name = str(source) if data is not source else "the array"
    if type(data) is np.ndarray and data.dtype.names is not None:
        data = frame_columns(data, name)
    elif type(data) is np.ndarray and data.ndim in (1, 2) and data.size:
        data = _array_columns(data, name)
    paths = from_table(data, options) if isinstance(data, Columns) else from_memory(data, options)
    return replace(paths, notes=(*notes, *paths.notes)) if notes else paths


def _file_content(path: PathLike, options: Options, notes: list[str]) -> Any:
    suffix = as_path(path).suffix.lower()
    if suffix == ".npz":
        return _saved_paths(path)
    if suffix == ".npy":
        return npy_array(path)
    if suffix == ".mat":
        return mat_content(path, notes)
    if suffix == ".toml":
        raise ModelError(f"{path} is a model file, not data; get paths from it with nessfp simulate")
    text, source = read_text(path), str(path)
    if re.match(r"\s*<(\?xml|TrackMate|Tracks)\b", text[:_HEAD]):
        if re.search(r"<(TrackMate|Tracks)\b", text[:_HEAD]):
            raise ModelError(f"{path} is TrackMate XML, which is not read; export its table of spots as CSV")
        raise ModelError(f"{path} is XML, which is not read; export the data as CSV")
    if re.search(r"^Segment: *\d+\s+Dwells:", text[:_HEAD], re.MULTILINE):
        return dwt_columns(text, source)
    if END_OF_HEADER in text[:_HEAD]:
        return labview_columns(text, source)
    if re.search(r"^\W{0,4}#!\s*FIELDS\s", text[:_HEAD], re.MULTILINE):
        return colvar_columns(text, source)
    if suffix == ".xvg" or re.search(r"^@\s*(TYPE|title|xaxis|s0) ", text[:_HEAD], re.MULTILINE):
        return xvg_columns(text, source, options.wide)
    return plain_columns(text, source, options)


def _array_columns(array: np.ndarray, source: str) -> Columns:
    array = array.reshape(len(array), -1)
    if array.shape[1] > max(len(array), 100):
        raise ModelError(
            f"{source} has {len(array):,} rows and {array.shape[1]:,} columns, but samples run down the "
            "rows; transpose it, or give it the shape (paths, samples, d)"
        )
    return Columns(None, list(array.T), source)


def _saved_paths(path: PathLike) -> Trajectories | JumpPaths:
    from nessfp.io.archive import read_archive

    content = read_archive(path)
    if not isinstance(content, Trajectories | JumpPaths):
        raise ModelError(f"{path} holds a {type(content).__name__}, not paths; open it with nf.load")
    return content
