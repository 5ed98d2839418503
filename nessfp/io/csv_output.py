"""Write CSV that a spreadsheet will not run as formulas, and whose labels read back unchanged."""

import contextlib
import json
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any

from nessfp.io.atomic import PathLike, atomic_write

# What starts a formula, full-width forms included, and the mark of a comment.
_ACTIVE_STARTS = tuple("=+-@#＝＋－＠")
_NEEDS_QUOTES = re.compile(r'[,;|"]| # ')
_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\u200b\u200e\u200f\u00ad")
_ROWS_PER_WRITE = 10_000


def write_csv(
    path: PathLike, header: Sequence[Any], rows: Iterable[Sequence[Any]], inputs: Iterable[PathLike] = ()
) -> None:
    """Write a table atomically. Numbers keep every digit, None is an empty cell, and the rest is text."""
    lines = (",".join(map(_cell, row)) + "\n" for row in chain([header], rows))
    with atomic_write(path, inputs) as stream:
        while block := "".join(islice(lines, _ROWS_PER_WRITE)):
            stream.write(block.encode())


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
