"""Write CSV that a spreadsheet will not run as formulas, and whose labels read back unchanged."""

import contextlib
import json
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike, atomic_write
from nessfp.support.results import Columns, LabelColumn, label_keys

# What starts a formula, full-width forms included, and the mark of a comment.
_ACTIVE_STARTS = tuple("=+-@#＝＋－＠")
_NEEDS_QUOTES = re.compile(r'[,;|"]| # ')
_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\u200b\u200e\u200f\u00ad")
_CELLS_PER_WRITE = 50_000


def write_csv(path: PathLike, columns: Columns, inputs: Iterable[PathLike] = ()) -> None:
    """Write a table atomically. Numbers keep every digit, None is an empty cell, and the rest is text."""
    header = [name for name, _ in columns]
    if header == ["path", "time", "state"] and not isinstance(columns[2][1], LabelColumn):
        raise ModelError("a lone variable called state would load back as a chain's; rename it, or use .npz")
    readers = [_cell_reader(column) for _, column in columns]
    rows_per_write = max(_CELLS_PER_WRITE // len(columns), 1)
    with atomic_write(path, inputs) as stream:
        stream.write((",".join(map(_cell, header)) + "\n").encode())
        for start in range(0, len(columns[0][1]), rows_per_write):
            block = [read(slice(start, start + rows_per_write)) for read in readers]
            stream.write("".join(",".join(row) + "\n" for row in zip(*block, strict=True)).encode())


def _cell_reader(column: Any) -> Callable[[slice], Iterable[str]]:
    if isinstance(column, LabelColumn):
        if column.reads_back and len(set(map(str, column.labels))) < len(column.labels):
            raise ModelError(
                "two states have labels that look alike as text, such as 1 and '1'; save as .npz"
            )
        cells = [_cell(key) for key in label_keys(column.labels)]
        return lambda rows: map(cells.__getitem__, column.indices[rows].tolist())
    if isinstance(column, np.ndarray):
        return lambda rows: map(repr if column.dtype.kind in "iuf" else _cell, column[rows].tolist())
    return lambda rows: map(_cell, column[rows])


def cell_from_text(text: str) -> str:
    """Text behind an apostrophe if a spreadsheet would run it, and as JSON if a reader would alter it."""
    if not text or text != text.strip() or not text.isprintable() or text_from_cell(text) != text:
        return "'" + json.dumps(text)
    return "'" + text if text.startswith(_ACTIVE_STARTS) else text


def text_from_cell(cell: str) -> str:
    """Undo `cell_from_text`. Any other apostrophe is part of the text.

    Differences that nobody can see, such as a no-break space for a space, make no new label.
    """
    if cell.startswith("'\""):
        with contextlib.suppress(ValueError):
            return str(json.loads(cell[1:]))
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip()
    return cell[1:] if cell.startswith("'") and cell.startswith(_ACTIVE_STARTS, 1) else cell


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return repr(float(value))
    if value is None:
        return ""
    if isinstance(value, numbers.Real):
        return str(value) if isinstance(value, numbers.Integral) else repr(float(value))
    cell = cell_from_text(str(value))
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
