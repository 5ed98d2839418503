"""A text table as the columns from which paths are built."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.tables import numerals
from nessfp.io.tables.csv_writer import text_from_cell
from nessfp.io.tables.header_detection import split_row
from nessfp.io.tables.reader import Table, parse_table
from nessfp.support.arrays import Floats, Integers
from nessfp.support.names import listing
from nessfp.tracks.from_tables import column_roles, to_jump_paths
from nessfp.tracks.from_tables.columns import Columns, Options, name_key, seconds

_KNOWN_NAMES = (
    *column_roles.TIME_KEYS,
    *column_roles.FRAME_KEYS,
    *column_roles.TRACK_KEYS,
    *(key for keys in column_roles.AXIS_KEYS.values() for key in keys),
    *to_jump_paths.STATE_KEYS,
    *to_jump_paths.SOURCE_KEYS,
    *to_jump_paths.TARGET_KEYS,
    *to_jump_paths.DWELL_KEYS,
)
_PERIOD = re.compile(r"[(\[]period ([^()\[\]]{1,40})[)\]]$", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d([.,]\d{1,9})?)?Z?)?")
_SUMMARY = re.compile(r"(grand)?totals?|sum|mean|average")
_SAMPLED_ROWS = 50


class TextColumns(Columns):
    """The columns of a `Table`, parsed when asked for."""

    def __init__(self, table: Table, names: Sequence[str] | None, notes: Sequence[str] = ()) -> None:
        super().__init__(
            None if names is None else [text_from_cell(name) for name in names], (), table.source
        )
        self.table, self.width, self.length = table, table.width, len(table)
        self.notes.extend(notes)
        self._sample = [
            split_row(row, table.separator) for row in table.rows[:: len(table) // _SAMPLED_ROWS + 1]
        ]

    def numbers(self, columns: Sequence[int]) -> Floats:
        return self.table.numbers(columns, allow_missing=True)

    def stamps(self, column: int) -> Floats:
        if not self.holds_dates(column):
            return self.numbers([column])[:, 0]
        cells = self.table.texts(column)
        for row, cell in enumerate(cells):
            if cell and not _DATE.fullmatch(cell):
                raise self.table.error(
                    row, f"{cell[:60]!r} is not a date like 2024-01-31T12:00:00.5; correct it"
                )
        try:
            return seconds(np.array([cell.rstrip("Z").replace(",", ".") for cell in cells], "datetime64[ns]"))
        except ValueError as error:
            raise self.error(f"{error}; correct that date") from None

    def labels(self, column: int) -> list[Any]:
        # "None" or "Na" may well name a state, so only what programs write for a gap counts as missing.
        is_our_own = self.names in (("path", "time", "state"), ("path", "step", "state"))
        gaps = ("",) if is_our_own else ("", "nan", "NaN", "NA", "#N/A")
        return [None if cell in gaps else text_from_cell(cell) for cell in self.table.texts(column)]

    def holds_numbers(self, column: int) -> bool:
        cells = [cell for cell in self._sampled(column) if not numerals.is_missing(cell)]
        return 2 * sum(map(numerals.is_number, cells)) >= len(cells)

    def holds_dates(self, column: int) -> bool:
        return any(_DATE.fullmatch(cell) for cell in self._sampled(column))

    def place(self, row: int) -> str:
        return f"{self.source}, line {self.table.lines[row]}"

    def places(self, rows: Integers) -> str:
        return line_listing(np.sort(self.table.lines[rows]).tolist())

    def _sampled(self, column: int) -> list[str]:
        return [cells[column] for cells in self._sample if column < len(cells)]


def plain_columns(text: str, source: str, options: Options) -> TextColumns:
    """Any table with or without a header, TrackMate's and trackpy's among them."""
    choices = [
        options.time,
        options.state,
        *column_roles.as_list(options.track),
        *column_roles.as_list(options.columns),
    ]
    chosen_names = [
        choice for choice in choices if isinstance(choice, str) and not numerals.is_number(choice)
    ]
    table = parse_table(text, source, known=[*_KNOWN_NAMES, *chosen_names], comment_marks="#%")
    notes: list[str] = []
    above = [line.number for line in table.preamble if line.number < (table.header_line or np.inf)]
    below = [line.number for line in table.preamble[len(above) :]]
    for lines, kind in ((above, "titles"), (below, "units or names")):
        if lines:
            notes.append(f"took {line_listing(lines)} for {kind}, not data")
    table = without_cut_row(_without_summaries(table, notes), text, notes)
    if table.separator is None and (odd := np.flatnonzero(table.widths != usual_width(table))).size:
        raise table.error(
            odd[0],
            f"this row has {table.widths[odd[0]]} cells, but others have {usual_width(table)}, and blanks "
            "do not show which is missing; write NaN for a missing value",
        )
    columns = TextColumns(table, table.header, notes)
    for column, name in enumerate(columns.names or ()):
        if (declared := _PERIOD.search(name)) and (values := numerals.readings(declared[1])):
            columns.periods[column] = next(iter(values.values()))
    return columns


def line_listing(lines: Sequence[int]) -> str:
    if len(lines) > 2 and lines[-1] - lines[0] == len(lines) - 1:
        return f"lines {lines[0]} to {lines[-1]}"
    return f"line{'s' * (len(lines) > 1)} {listing(lines)}"


def _without_summaries(table: Table, notes: list[str]) -> Table:
    """The table less the totals and means with which a spreadsheet ends."""
    while len(table) > 1:
        label = next(filter(None, split_row(table.rows[-1], table.separator)), "")
        if not _SUMMARY.fullmatch(name_key(label)) or any(label in row for row in table.rows[:-1]):
            break
        notes.append(f"dropped the row {label!r} (line {table.lines[-1]}); rename it if it is data")
        table = table.select(slice(-1))
    return table


def usual_width(table: Table) -> int:
    return table.width if table.header else int(np.bincount(table.widths).argmax())


def without_cut_row(table: Table, text: str, notes: list[str]) -> Table:
    """The table less its last row, if the writer was stopped in the middle of it."""
    if len(table) < 2:
        return table
    last, *earlier = (split_row(row, table.separator) for row in reversed(table.rows[-21:]))
    is_open = text.endswith(table.rows[-1])
    is_short = len(last) < min(map(len, earlier)) and (is_open or table.separator is None)
    if is_short or (is_open and _is_cut_number(last[-1], [cells[-1] for cells in earlier])):
        notes.append(f"dropped the last row, line {table.lines[-1]}, which is cut short")
        return table.select(slice(-1))
    return table


def _is_cut_number(cell: str, earlier: Sequence[str]) -> bool:
    """Whether the cell stops before it is a number, or has fewer decimals than its fixed format."""
    if not all(map(numerals.is_number, earlier)) or numerals.is_missing(cell):
        return False
    if not numerals.is_number(cell):
        return bool(re.fullmatch(r"[-+]?[\d.,]*([eE][-+]?)?", cell))
    tails = {len(_decimals(other)) for other in earlier}
    # A program that drops trailing zeros has no fixed format, though its other rows may look so.
    keeps_zeros = any(re.search(r"0$|0[eE]", _decimals(other)) for other in earlier)
    return len(tails) == 1 and keeps_zeros and len(_decimals(cell)) < min(tails)


def _decimals(cell: str) -> str:
    return cell.replace(",", ".").partition(".")[2]


def line_error(source: str, line: int, problem: str) -> ModelError:
    return ModelError(f"{source}, line {line}: {problem}")
