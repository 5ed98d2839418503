"""A table's cells, as text or as numbers, with the line that each came from."""

import difflib
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.tables import numerals
from nessfp.io.tables.header_detection import split_row
from nessfp.support.arrays import Flags, Floats, Integers
from nessfp.support.memory import require_memory
from nessfp.support.names import listing
from nessfp.tracks.from_tables.columns import column_title, name_key


class Line(NamedTuple):
    """A line of a file, counted from one."""

    number: int
    text: str


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of data, kept as text until a column is asked for.

    `preamble` holds the titles and rows of units above the data. `comments` holds the comment lines and
    any repeats of the header. For each of `rows`, `lines` has its line number and `widths` its number
    of cells, up to the last filled one. A short row reads as if it ended in empty cells.
    """

    source: str
    header: tuple[str, ...] | None
    header_line: int | None
    preamble: tuple[Line, ...]
    comments: tuple[Line, ...]
    separator: str | None
    width: int
    rows: list[str]
    lines: Integers
    widths: Integers

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int) -> str:
        """The file and the line of `row`."""
        return f"{self.source}, line {self.lines[row]}"

    def error(self, row: int, problem: str) -> ModelError:
        """An error that names the file and the line of `row`."""
        return ModelError(f"{self.place(row)}: {problem}")

    def select(self, rows: Flags | Integers | slice) -> "Table":
        """The table with only these rows."""
        kept = np.arange(len(self))[rows]
        texts = [self.rows[row] for row in kept.tolist()]
        return replace(self, rows=texts, lines=self.lines[kept], widths=self.widths[kept])

    def find(self, *names: str) -> int | None:
        """The column called by the first of `names` that occurs, whatever its case, spacing or unit."""
        header = self.header or ()
        keys = [name_key(cell) for cell in header]
        for name in names:
            wanted = name_key(name)
            matches = [column for column, key in enumerate(keys) if key == wanted and key]
            if len(matches) > 1:
                matches = [column for column in matches if header[column] == name] or matches
            if len(matches) > 1:
                raise ModelError(
                    f"{self.source}, line {self.header_line}: the columns {matches[0]} and "
                    f"{matches[1]} (from 0) are both called {name!r}; rename or remove one"
                )
            if matches:
                return matches[0]
        return None

    def column(self, *names: str) -> int:
        """As `find`, but a column that is not there is an error."""
        if (column := self.find(*names)) is not None:
            return column
        if self.header is None:
            raise self.error(0, f"no header above this line names the column {names[0]!r}; add one")
        by_key = {name_key(cell): cell for cell in self.header[:1000]}
        close = difflib.get_close_matches(name_key(names[0]), by_key, n=1)
        cure = f"did you mean {names[0]!r} for {by_key[close[0]]!r}?" if close else "add or rename one"
        raise ModelError(
            f"{self.source}, line {self.header_line}: the header has {listing(self.header)}, "
            f"but no column {names[0]!r}; {cure}"
        )

    def texts(self, column: int) -> list[str]:
        """One column's cells, trimmed and unquoted."""
        self._refuse_long_rows()
        return [cells[column] if column < len(cells) else "" for cells in self._cells]

    def cell(self, row: int, column: int) -> str:
        """One cell, trimmed and unquoted."""
        cells = self._cells[row]
        return cells[column] if column < len(cells) else ""

    def numbers(
        self, columns: Sequence[int] | None = None, *, allow_missing: bool = False, decimal: str | None = None
    ) -> Floats:
        """The columns, by default all, as an array of shape (rows, columns).

        Empty cells and words such as `NA` become NaN with `allow_missing`, and are refused without it.
        Infinities pass. `decimal` is the decimal mark, if the format declares one.
        """
        self._refuse_long_rows()
        chosen = list(range(self.width) if columns is None else columns)
        require_memory(16 * len(self) * len(chosen), f"the table in {self.source}", "split the file")
        if not chosen or not self.rows:
            return np.empty((len(self), len(chosen)))
        values = self._plain_numbers(chosen, decimal)
        if values is None:
            values = self._spelt_numbers(chosen, decimal)
        if not allow_missing and np.isnan(values).any():
            row, place = np.argwhere(np.isnan(values))[0]
            raise self.error(
                row, f"{column_title(self.header, chosen[place])} has no value; fill in a number"
            )
        return values

    @cached_property
    def _cells(self) -> list[list[str]]:
        require_memory(80 * float(self.widths.sum()), f"the table in {self.source}", "split the file")
        return [split_row(row, self.separator) for row in self.rows]

    def _refuse_long_rows(self) -> None:
        if (self.widths > self.width).any():
            row = int(np.argmax(self.widths > self.width))
            hint = {",": "a comma, such as a decimal comma", None: "a space"}.get(
                self.separator, "the separator"
            )
            raise self.error(
                row,
                f"this row has {self.widths[row]} cells, but the header names {self.width}; "
                f"name every column, and put quotation marks round a cell that holds {hint}",
            )

    def _plain_numbers(self, columns: list[int], decimal: str | None) -> Floats | None:
        """By NumPy's compiled parser, if every cell is a number with one and the same decimal mark."""
        rows = self.rows
        head = [split_row(row, self.separator) for row in rows[: 1 + 300 // len(columns)]]
        cells = [row[column] for row in head for column in columns if column < len(row)]
        marks = {decimal} if decimal else numerals.decimal_marks(cells)
        if marks == {","}:
            if self.separator == "," or any("." in row for row in rows):
                return None
            rows = [row.replace(",", ".") for row in rows]
        elif self.separator == ";" and not marks:
            return None
        values = self._parsed(rows, columns)
        return self._parsed(self._tidied(rows), columns) if values is None else values

    def _parsed(self, rows: list[str], columns: list[int]) -> Floats | None:
        try:
            values = np.loadtxt(
                rows, delimiter=self.separator, usecols=columns, comments=None, quotechar='"', ndmin=2
            )
        except ValueError:
            return None
        return values if len(values) == len(self) else None  # a stray quotation mark joins rows

    def _tidied(self, rows: list[str]) -> list[str]:
        """With plain minus signs and `nan` in gaps, so that these do not cost the compiled parser."""
        mark = self.separator or " "
        body = (mark + f"{mark}\0{mark}".join(rows) + mark).replace("\u2212", "-")
        for gap in ("NA", "") * 2 if self.separator else ("NA",) * 2:
            body = body.replace(f"{mark}{gap}{mark}", f"{mark}nan{mark}")
        return body[1:-1].split(f"{mark}\0{mark}")

    def _spelt_numbers(self, columns: list[int], decimal: str | None) -> Floats:
        texts = [self.texts(column) for column in columns]
        has_commas = any("," in "".join(cells) for cells in texts)
        may_be_grouped = has_commas or self.separator == ";"
        mark = decimal or (self._decimal_mark(texts, has_commas) if may_be_grouped else ".")
        values = np.empty((len(self), len(columns)))
        for place, (column, cells) in enumerate(zip(columns, texts, strict=True)):
            is_plain = mark == "." and "_" not in "".join(cells)  # Python reads 1_0 as ten
            try:
                if is_plain:
                    values[:, place] = [float(cell or "nan") for cell in cells]
                    continue
            except ValueError:
                pass
            values[:, place] = [self._number(cell, mark, row, column) for row, cell in enumerate(cells)]
        return values

    def _decimal_mark(self, texts: list[list[str]], has_commas: bool) -> str | None:
        """The mark by which to read the likes of `1,234`, or None if the file does not settle it."""
        cells = [cell for column in texts for cell in column]
        marks = numerals.decimal_marks(cells)
        if not marks:
            marks = numerals.decimal_marks(cell for row in self._cells[:1000] for cell in row)
        doubtful = [cell for cell in cells if _has_two_values(cell)]
        if not doubtful:
            return "," if has_commas else "."
        if len(marks) == 1:
            (mark,) = marks
            is_consistent = all(mark in cell for cell in doubtful)
            return mark if is_consistent or any(map(numerals.groups_thousands, cells)) else None
        if marks or self.separator != ";":
            return None
        if not has_commas:
            warnings.warn(
                f"{self.source}: the point in {doubtful[0]!r} was read as a decimal point; "
                "if it sets thousands apart, remove it",
                stacklevel=2,
            )
            return "."
        return "," if all("," in cell for cell in doubtful) else None

    def _number(self, cell: str, mark: str | None, row: int, column: int) -> float:
        values = numerals.readings(cell)
        if mark in values:
            return values[mark]
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        if values:
            low, high = sorted(values.values(), key=abs)
            raise self.error(
                row,
                f"{cell!r} in {column_title(self.header, column)} could mean {low:g} or {high:g}; "
                "use one decimal mark throughout, with no separator of thousands",
            )
        if numerals.is_missing(cell):
            return math.nan
        raise self.error(
            row, f"{cell[:60]!r} in {column_title(self.header, column)} is not a number; correct or remove it"
        )


def _has_two_values(cell: str) -> bool:
    return cell[-4:-3] in (".", ",") and len(set(numerals.readings(cell).values())) > 1
