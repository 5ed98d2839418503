"""The one reader of text tables: rate tables, matrices and trajectories all come through it."""

import re
from collections.abc import Collection, Iterable

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike
from nessfp.io.decoding import read_text
from nessfp.io.tables import header_detection
from nessfp.io.tables.header_detection import filled_width, split_row
from nessfp.io.tables.parsed_table import Line, Table
from nessfp.tracks.from_tables.columns import name_key

__all__ = ["Line", "Table", "parse_table", "read_table"]

MOST_COLUMNS = 100_000

_DECLARED_SEPARATOR = re.compile(r'"?sep=([,;|\t])"?[,;\t]*', re.IGNORECASE)
_OPENS_QUOTED_CELL = re.compile(r'(?:^|[,;|\t]) ?"[^"]*$')
_RULE = re.compile(r"[\s|:+]*[-=]{3}[-=\s|:+]*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z]{3,8}[!?]|DIV/0!)")
_BLANKS = " \t\u00a0\u200b\u3000\f"


def read_table(path: PathLike, *, known: Iterable[str] = (), comment_marks: str = "#") -> Table:
    """Decode a file and parse it with `parse_table`."""
    return parse_table(read_text(path), str(path), known=known, comment_marks=comment_marks)


def parse_table(
    text: str,
    source: str,
    *,
    known: Iterable[str] = (),
    comment_marks: str = "#",
    first_line: int = 1,
    separator: str | None = None,
    has_header: bool = True,
    has_labels: bool = False,
) -> Table:
    """Cut text into a `Table`, finding its separator, its header and any title above that.

    Parameters
    ----------
    text, source
        Decoded text, and the file's name for messages.
    known
        Names that columns are likely to have. They tell the header from titles and from rows of units,
        and let a header be found inside a comment.
    comment_marks
        A line that begins with any of these characters is a comment.
    first_line
        The number of the text's first line, if it was cut from a longer file.
    separator
        Given, if the format fixes it.
    has_header
        With False, no header or title is looked for, and every row is data.
    has_labels
        Whether rows of data hold text. A row below the header is then data even if it has no number.
    """
    keys = {name_key(name) for name in known}
    numbers, rows, comments = _rows_and_comments(text, source, first_line, tuple(comment_marks))
    if rows and (declared := _DECLARED_SEPARATOR.fullmatch(rows[0].strip(" "))):
        separator, numbers, rows = declared[1], numbers[1:], rows[1:]
    if not rows:
        raise ModelError(f"{source} holds no rows of data; it is empty, or all comments")
    separator = separator or header_detection.find_separator(rows, keys)
    count = header_detection.count_titles(rows, separator) if has_header else 0
    titles, numbers, rows = list(map(Line, numbers[:count], rows[:count])), numbers[count:], rows[count:]
    header_row, first_row = header_detection.find_header(rows, separator, keys) if has_header else (None, 0)
    if has_labels and header_row is not None:
        below = range(header_row + 1, first_row)
        first_row = next(
            (row for row in below if not header_detection.holds_units(split_row(rows[row], separator))),
            first_row,
        )
    preamble = titles + [Line(numbers[row], rows[row]) for row in range(first_row) if row != header_row]
    header = None if header_row is None else Line(numbers[header_row], rows[header_row])
    numbers, rows = numbers[first_row:], rows[first_row:]
    if header is not None and header.text in rows:  # files joined end to end repeat their header
        comments = sorted(
            comments + [Line(*line) for line in zip(numbers, rows, strict=True) if line[1] == header.text]
        )
        numbers = [number for number, row in zip(numbers, rows, strict=True) if row != header.text]
        rows = [row for row in rows if row != header.text]
    if not rows:
        raise ModelError(f"{source} has a header but no rows of data")
    widths = _widths(rows, separator)
    if widths.max() > MOST_COLUMNS:
        raise ModelError(
            f"{source}, line {numbers[widths.argmax()]}: this row has {widths.max():,} cells, "
            f"and the limit is {MOST_COLUMNS:,}; put each sample on a line of its own"
        )
    if header is None and has_header:
        header = _header_in_comment(comments, numbers[0], separator, int(widths[0]), keys)
    names = None if header is None else _names(header.text, separator, int(widths[0]))
    table = Table(
        source=source,
        header=names,
        header_line=None if header is None else header.number,
        preamble=tuple(preamble),
        comments=tuple(comments),
        separator=separator,
        width=int(widths.max()) if names is None else len(names),
        rows=rows,
        lines=np.array(numbers),
        widths=widths,
    )
    _refuse_lone_column_of_decimal_commas(table)
    return table


def _rows_and_comments(
    text: str, source: str, first_line: int, marks: tuple[str, ...]
) -> tuple[list[int], list[str], list[Line]]:
    numbers: list[int] = []
    rows: list[str] = []
    comments: list[Line] = []
    filler = _BLANKS + ',;|"'
    has_quotes, has_remarks = '"' in text, " # " in text and "#" in marks
    lines = enumerate(text.split("\n"), first_line)
    for number, line in lines:
        if not line[:1].isdigit():
            if line.lstrip(_BLANKS).startswith(marks) and not _SPREADSHEET_ERROR.match(line):
                comments.append(Line(number, line.strip()))
                continue
            is_decoration = line.startswith("```") or (len(rows) < 10 and _RULE.fullmatch(line[:1000]))
            if is_decoration or not line.strip(filler).strip():
                continue
        if has_quotes and line.count('"') % 2 and _OPENS_QUOTED_CELL.search(line.replace('""', "")):
            line = _with_rest_of_cell(line, lines, f"{source}, line {number}")
        elif has_remarks and '"' not in line:
            line = line.partition(" # ")[0]
        numbers.append(number)
        rows.append(line)
    return numbers, rows, comments


def _with_rest_of_cell(start: str, lines: Iterable[tuple[int, str]], place: str) -> str:
    parts = [start]
    for _, line in lines:
        parts.append(line)
        if line.count('"') % 2:
            return "\n".join(parts)
    raise ModelError(f"{place}: a quotation mark opens a cell that is never closed; close it or remove it")


def _widths(rows: list[str], separator: str | None) -> np.ndarray:
    if separator is None:
        return np.array([len(split_row(row, None) if '"' in row else row.split()) for row in rows])
    padding = separator + _BLANKS
    return np.array(
        [
            filled_width(split_row(row, separator))
            if '"' in row
            else row.rstrip(padding).count(separator) + 1
            for row in rows
        ]
    )


def _names(header: str, separator: str | None, width: int) -> tuple[str, ...]:
    cells = split_row(header, separator)
    if separator is None and len(cells) > width:
        cells = header_detection.with_units_joined(cells)
    return tuple(cells[: filled_width(cells)])


def _header_in_comment(
    comments: list[Line], first_data_line: int, separator: str | None, width: int, keys: Collection[str]
) -> Line | None:
    """The header as `numpy.savetxt` writes it. Prose can have as many words, so a known name must show."""
    above = [comment for comment in comments if comment.number < first_data_line]
    for comment in reversed(above[-header_detection.LONGEST_PREAMBLE :]):
        text = comment.text.lstrip(comment.text[0] + " ")
        names = _names(text, separator, width)
        is_list = separator is not None and comment is above[-1] and not any(" " in name for name in names)
        is_named = header_detection.known_count(names, keys) > 0 or is_list
        if len(names) == width and is_named and not any(map(header_detection.is_number, names)):
            return Line(comment.number, text)
    return None


def _refuse_lone_column_of_decimal_commas(table: Table) -> None:
    if table.separator != "," or table.header is not None or table.width != 2 or len(table) < 3:
        return
    head = table.rows[:1000]
    if all(re.fullmatch(r"\W?\d+(,\d+([eE].?\d+)?)?", row.strip()) for row in head):
        raise table.error(
            0,
            f"{head[0]!r} could be one number with a decimal comma, or two numbers; "
            "use decimal points, or add a header that names both columns",
        )
