"""Binary files of arrays: NumPy's .npy and MATLAB's .mat."""

import math
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike, protect_input
from nessfp.io.decoding import open_input
from nessfp.support.memory import require_memory
from nessfp.support.names import listing
from nessfp.tracks.from_tables.columns import Columns

_MEMORY_PER_BYTE = 8
# One damaged byte can crash SciPy's compiled reader, which must not take the user's session with it.
_LOAD_APART = (
    "import pickle, sys, scipy.io; "
    "pickle.dump(scipy.io.loadmat(sys.argv[1], simplify_cells=True), sys.stdout.buffer)"
)


def npy_array(path: PathLike) -> np.ndarray:
    from tokenize import TokenError

    from numpy.lib import format as npy

    with open_input(path) as stream:
        try:
            is_first_version = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
            shape, _, dtype = read_header(stream)
        except (ValueError, SyntaxError, TokenError, TypeError):
            raise ModelError(f"{path} is not a NumPy array file; write it with numpy.save") from None
        if dtype.hasobject:
            raise ModelError(
                f"{path} holds pickled objects, which are never loaded; save an array of numbers, padding "
                "short tracks with NaN"
            )
        size = math.prod(shape) * dtype.itemsize
        if min(shape, default=0) < 0 or size > os.fstat(stream.fileno()).st_size - stream.tell():
            raise ModelError(f"{path} is cut short: its header promises the shape {shape}; write it again")
        require_memory(_MEMORY_PER_BYTE * size, f"reading {path}", "split the file")
        stream.seek(0)
        array = npy.read_array(stream, allow_pickle=False)
    protect_input(path)
    return array


def mat_content(path: PathLike, notes: list[str]) -> Any:
    """A file's tracks, as cells or as (paths, samples, d); or else as columns all that span the samples."""
    arrays = dict(_leaves(_mat_variables(path)))
    tracks = [name for name, each in arrays.items() if _is_tracks(each)]
    tables = {name: each for name, each in arrays.items() if _is_numeric(each) and each.ndim in (1, 2)}
    length = max((max(each.shape) for each in tables.values()), default=0)
    if len(tracks) > 1 or (not tracks and length < 2):
        raise ModelError(
            f"{path} holds {listing(list(arrays)) or 'nothing'}; save arrays with one row for each sample, "
            "one cell array of tracks, or one array (paths, samples, d)"
        )
    used = tracks or [name for name, each in tables.items() if length in each.shape]
    if unused := [name for name in arrays if name not in used]:
        notes.append(f"ignored {listing(unused, 100)}; to read such an array, save it alone")
    if tracks:
        return list(only) if (only := arrays[tracks[0]]).dtype == object else only
    names, columns = [], []
    for name in used:
        series = np.atleast_2d(tables[name].T if len(tables[name]) == length else tables[name])
        names += [name] if len(series) == 1 else [f"{name}{number + 1}" for number in range(len(series))]
        columns += list(series)
    return Columns(None if len(used) == 1 < len(columns) else names, columns, str(path))


def _mat_variables(path: PathLike) -> dict[str, Any]:
    from scipy import io

    with open_input(path) as stream, warnings.catch_warnings(action="ignore"):
        try:
            size = sum(math.prod(shape) for _, shape, _ in io.whosmat(stream))
            require_memory(8.0 * _MEMORY_PER_BYTE * size, f"reading {path}", "save fewer variables")
            command = [sys.executable, "-P", "-c", _LOAD_APART, os.fspath(path)]
            loaded = subprocess.run(command, capture_output=True, check=True)
            variables = pickle.loads(loaded.stdout)  # noqa: S301  (our own pickle, not the file's)
        except ModelError:
            raise
        except NotImplementedError:
            raise ModelError(f"{path} is a MATLAB 7.3 file, which is not read; save it with -v7") from None
        except Exception:  # SciPy raises errors of every kind on a damaged file
            raise ModelError(f"{path} is damaged, or no MATLAB file; save it again with -v7") from None
    protect_input(path)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _leaves(variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Variables, and the fields of structures, which keep their own names where these clash with none."""
    structures = [value for value in variables.values() if isinstance(value, dict)]
    for name, value in variables.items():
        if not isinstance(value, dict):
            yield name, value
            continue
        for field, leaf in _leaves(value):
            yield (field if len(structures) == 1 and field not in variables else f"{name}.{field}"), leaf


def _is_numeric(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.kind in "biuf" and value.size > 0


def _is_tracks(value: Any) -> bool:
    is_cell = type(value) is np.ndarray and value.dtype == object and value.ndim == 1 and value.size > 0
    return all(map(_is_numeric, value)) if is_cell else _is_numeric(value) and value.ndim == 3
