"""A sweep's finished points on disk: a JSON header line, then one JSON line per point."""

import base64
import errno
import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.studies.sweeps.cells import Cell
from nessfp.studies.sweeps.evaluation import Outcome
from nessfp.studies.sweeps.fingerprint import fingerprint
from nessfp.studies.sweeps.points import Points
from nessfp.support.names import listing

FORMAT = "nessfp sweep checkpoint"
VERSION = 2
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()
_LONGEST_HEADER = 2**20


class Checkpoint:
    """Lines are only ever appended, so an interruption can spoil no more than the last."""

    def __init__(self, file: IO[bytes], finished: dict[int, Outcome]) -> None:
        self._file = file
        self.finished = finished

    def add(self, outcomes: Iterable[Outcome]) -> None:
        """Record the points that succeeded. Those that failed are tried again on resuming."""
        _append(self._file, [_encoded_outcome(outcome) for outcome in outcomes if outcome.error is None])


@contextmanager
def open_checkpoint(
    path: Any, function: Callable[..., Any], points: Points, *, check_function: bool
) -> Iterator[Checkpoint]:
    """Start the checkpoint at `path`, or resume it if it belongs to this very sweep."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"checkpoint must be a file name, but is {path!r}")
    try:
        file = Path(path).expanduser().open("a+b")
    except OSError as error:
        raise ModelError(f"cannot open the checkpoint {path}: {error.strerror}; choose another") from None
    with _naming_the_file(path), file:
        file.seek(0)
        first_line = file.readline(_LONGEST_HEADER)
        is_cut = not first_line.endswith(b"\n") and len(first_line) < _LONGEST_HEADER
        if is_cut and first_line.startswith(_OPENING[: len(first_line)]):
            file.truncate(0)
            header = {
                "format": FORMAT,
                "version": VERSION,
                "points": len(points),
                "ranges": fingerprint(points.ranges, VERSION).digest,
                "function": fingerprint(function, VERSION).digest,
            }
            _append(file, [header])
            yield Checkpoint(file, {})
        else:
            _require_same_sweep(path, _header(path, first_line), function, points, check_function)
            yield Checkpoint(file, _read_outcomes(file, len(points)))


@contextmanager
def _naming_the_file(path: Any) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and error.filename is None:
            error.filename = os.fspath(path)
        raise


def _header(path: Any, first_line: bytes) -> dict[str, Any]:
    try:
        header = json.loads(first_line) if first_line.startswith(_OPENING) else None
    except (ValueError, RecursionError):
        header = None
    if header is None:
        raise ModelError(f"{path} exists and is not a sweep checkpoint; choose another file name")
    if header.get("version") not in range(1, VERSION + 1):
        raise ModelError(
            f"the checkpoint {path} has format version {header.get('version')!r}, and this nessfp reads "
            f"up to version {VERSION}; upgrade nessfp, or delete the file to start again"
        )
    return header


def _require_same_sweep(
    path: Any, header: dict[str, Any], function: Callable[..., Any], points: Points, check_function: bool
) -> None:
    cure = "delete it to start again, or choose another file name"
    ranges = fingerprint(points.ranges, header["version"])
    if header.get("ranges") != ranges.digest:
        raise ModelError(f"the checkpoint {path} is of a sweep over other parameters or values; {cure}")
    if not check_function:
        return
    digest, unseen = fingerprint(function, header["version"])
    if header.get("function") != digest:
        trouble = "is of a different function or model: its code, or data that it uses, has changed"
    elif unseen := (*unseen, *ranges.unseen):
        trouble = f"has no record of {listing(unseen)}, so the sweep cannot be shown to be unchanged"
    else:
        return
    error = ModelError(f"the checkpoint {path} {trouble}; {cure}")
    error.add_note("If the finished points still hold, resume with check_function=False.")
    raise error


def _read_outcomes(file: IO[bytes], count: int) -> dict[int, Outcome]:
    finished = {}
    whole_bytes = file.tell()
    for line in file:
        if not line.endswith(b"\n"):
            break
        whole_bytes += len(line)
        try:
            outcome = _decoded_outcome(json.loads(line))
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            continue  # a damaged point is computed again
        if type(outcome.index) is int and 0 <= outcome.index < count:
            finished[outcome.index] = outcome
    file.truncate(whole_bytes)
    return finished


def _append(file: IO[bytes], records: list[dict[str, Any]]) -> None:
    if records:
        file.write("".join(json.dumps(record, allow_nan=False) + "\n" for record in records).encode())
        file.flush()


def _encoded_outcome(outcome: Outcome) -> dict[str, Any]:
    cells = {name: _encoded_cell(cell) for name, cell in outcome.cells.items()}
    return {"index": outcome.index, "cells": cells, "warnings": outcome.warnings}


def _decoded_outcome(record: dict[str, Any]) -> Outcome:
    cells = {name: _decoded_cell(cell) for name, cell in record["cells"].items()}
    return Outcome(record["index"], cells, warnings=tuple(map(str, record["warnings"])))


def _encoded_cell(cell: Cell) -> Any:
    if isinstance(cell, str):
        return cell
    if cell.ndim == 0 and cell.dtype == np.float64 and np.isfinite(cell):
        return float(cell)
    return {"dtype": cell.dtype.str, "shape": cell.shape, "base64": base64.b64encode(cell.tobytes()).decode()}


def _decoded_cell(cell: Any) -> Cell:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        return np.array(cell)
    dtype = np.dtype(cell["dtype"])
    if dtype.kind not in "biufc":
        raise ValueError("a cell must hold numbers")
    return np.frombuffer(base64.b64decode(cell["base64"], validate=True), dtype).reshape(cell["shape"])
