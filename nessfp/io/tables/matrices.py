"""A matrix from a text table, with or without labels along its edges."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.tables.csv_writer import text_from_cell
from nessfp.io.tables.header_detection import count_titles, counts_up, split_row
from nessfp.io.tables.numerals import is_missing, is_number
from nessfp.io.tables.reader import Table, parse_table
from nessfp.support.alignment import places_of
from nessfp.support.arrays import Floats
from nessfp.support.names import listing
from nessfp.tracks.from_tables.columns import column_title


class Matrix(NamedTuple):
    """Numbers, and the labels of their rows if the file has any."""

    values: Floats
    labels: tuple[str, ...] | None

    def in_order(self, wanted: Sequence[Hashable]) -> "Matrix":
        """With its rows, and a square matrix's columns, in this order, if these are its labels."""
        if self.labels is None or (order := places_of(wanted, self.labels)) is None:
            return self
        columns = order if self.values.shape[1] == len(order) else slice(None)
        values = self.values[order] if len(self.values) == len(order) else self.values
        return Matrix(values[:, columns], tuple(map(str, wanted)))


def parse_matrix(text: str, source: str, *, is_sparse: bool = False, is_square: bool = False) -> Matrix:
    """Read a matrix. With `is_sparse`, an empty cell in a labelled matrix stands for zero.

    Columns are put in the order of the rows, if both have the same labels. If the matrix `is_square`, a
    row too many that counts the columns is their labels.
    """
    table = parse_table(text, source, has_header=False)
    table = table.select(slice(count_titles(table.rows, table.separator), None))
    margin = min(_leading_blanks(split_row(row, table.separator)) for row in table.rows[:200])
    table = table.select(slice(_title_rows(table, margin), None))
    head = [split_row(row, table.separator)[margin:] for row in table.rows[:2]]
    first, width = head[0][: table.widths[0] - margin], int(table.widths.max()) - margin
    has_corner = len(table) > 1 and _has_corner(first, head[1], len(table), width)
    is_numbered = is_square and len(table) == width + 1 and counts_up(first)
    has_header = has_corner or is_numbered or (len(table) > 1 and sum(map(_is_word, first)) > len(first) / 2)
    body = replace(table.select(slice(has_header, None)), width=width + margin)
    first_cells = body.texts(margin) if has_corner or _is_word(head[-1][0]) else []
    has_row_labels = has_corner or sum(map(_is_word, first_cells)) > len(body) / 2
    row_labels = _labels(first_cells, body) if has_row_labels else None
    columns = range(margin + has_row_labels, margin + width)
    column_labels = None
    if has_header:
        names = first[1:] if has_row_labels and len(first) > len(columns) else first
        if len(names) != len(columns):
            raise table.error(
                0, f"this header has {len(names)} labels, for {len(columns)} columns of numbers"
            )
        column_labels = _labels(names, table.select(np.zeros(len(names), dtype=int)))
    values = _values(body, columns, may_be_empty=is_sparse and has_header and body.separator is not None)
    if values.shape[0] != values.shape[1]:
        return Matrix(values, column_labels if len(values) == 1 else row_labels)
    if row_labels and column_labels and row_labels != column_labels:
        if (order := places_of(row_labels, column_labels)) is None:
            raise table.error(
                0,
                f"the columns are labelled {listing(column_labels)}, but the rows {listing(row_labels)}; "
                "give both the same labels",
            )
        values = values[:, order]
    return Matrix(values, row_labels or column_labels)


def _is_word(cell: str) -> bool:
    return bool(cell) and not is_number(cell) and cell.lower() not in ("nan", "-")


def _leading_blanks(cells: list[str]) -> int:
    return next((place for place, cell in enumerate(cells) if cell), len(cells) - 1)


def _title_rows(table: Table, margin: int) -> int:
    """How many rows at the top are prose: narrower than the matrix, or above its header."""
    width = int(table.widths[len(table) // 2 :].max()) - margin
    for row in range(min(len(table) - 1, 200)):
        cells, below = (split_row(text, table.separator)[margin:] for text in table.rows[row : row + 2])
        filled = [cell for cell in cells if cell]
        is_header_below = len(below) > 1 and all(map(_is_word, below[1:width]))
        # Without a separator, the corner above the row labels leaves no trace.
        least = width - (table.separator is None and _is_word(below[0]))
        fits = least <= table.widths[row] - margin <= width
        is_prose = bool(filled) and _is_word(filled[0]) and 2 * sum(map(_is_word, filled)) >= len(filled)
        is_labelled_row = len(filled) == 2 == width and is_number(filled[1])
        if not is_prose or is_labelled_row or (fits and not is_header_below):
            return row
    return min(len(table) - 1, 200)


def _has_corner(first: list[str], second: list[str], rows: int, width: int) -> bool:
    """Whether the top row labels the columns even though its labels are numbers, as in `,1,2,3`."""
    is_corner = not first or is_missing(first[0]) or (_is_word(first[0]) and not all(map(_is_word, first)))
    return is_corner and rows == width and len(first) == width and is_number(second[0])


def _labels(cells: list[str], table: Table) -> tuple[str, ...]:
    seen: set[str] = set()
    for row, cell in enumerate(cells):
        if not cell or cell in seen:
            problem = f"the label {cell!r} occurs twice" if cell else "a label is missing"
            raise table.error(row, f"{problem}; give each row and each column a label of its own")
        seen.add(cell)
    return tuple(map(text_from_cell, cells))


def _values(body: Table, columns: range, *, may_be_empty: bool) -> Floats:
    if not columns:
        raise ModelError(f"{body.source} holds no numbers; expected a matrix, one row to a line")
    if not may_be_empty and body.widths.min() < body.width:
        row = int(body.widths.argmin())
        raise body.error(
            row,
            f"this row has {body.widths[row]} cells, but line {body.lines[body.widths.argmax()]} has "
            f"{body.width}; give every row of the matrix the same length",
        )
    values = body.numbers(columns, allow_missing=may_be_empty)
    for row, place in np.argwhere(~np.isfinite(values)).tolist():
        cell = body.cell(row, columns[place])
        if cell:
            raise body.error(
                row, f"{column_title(None, columns[place])} holds {cell!r}; it must be a finite number"
            )
    return np.nan_to_num(values)
