"""Find how a table is laid out: its separator, its header and its first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import accumulate

from nessfp.io.tables.numerals import is_missing, is_number
from nessfp.tracks.from_tables.columns import UNIT, name_key

# In order of precedence. None stands for any run of blanks.
SEPARATORS = ("\t", ";", "|", ",", None)
LONGEST_PREAMBLE = 200
_FEW_TITLES = 10
_SAMPLE_ROWS = 30
_SAMPLE_COLUMNS = 60
_TOKEN = re.compile(r"[\w.+-]+")
_BLANK_SEPARATED_CELL = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


def split_row(row: str, separator: str | None) -> list[str]:
    """The cells of one row, trimmed and unquoted."""
    if '"' not in row:
        return row.split() if separator is None else [cell.strip() for cell in row.split(separator)]
    if separator is None:
        return [bare or quoted.replace('""', '"') for quoted, bare in _BLANK_SEPARATED_CELL.findall(row)]
    try:
        return [cell.strip() for cell in next(csv.reader([row], delimiter=separator, skipinitialspace=True))]
    except csv.Error:  # a cell spans lines under another separator, or is absurdly long
        return [row.strip()]


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def find_separator(rows: Sequence[str], known: Collection[str]) -> str | None:
    """The separator that cuts the most rows into the same number of sensible cells."""
    start = _end_of_prose(rows)
    head = [
        row[:10_000] for row in rows[max(0, start - 4) : LONGEST_PREAMBLE] if known and not row[:1].isdigit()
    ]
    sample = _sample(rows)
    scores = {}
    for separator in SEPARATORS:
        if separator is None or any(separator in row for row in sample):
            # Blanks also cut names, and then give a header more cells than the data has.
            most = max(len(split_row(row, separator)) for row in sample[-2:])
            has_header = any(
                known_count(cells, known) > 1 and (separator or len(with_units_joined(cells)) <= most)
                for cells in (split_row(row, separator) for row in head)
            )
            regularity = _regularity(sample, separator)
            scores[separator] = regularity + (has_header and regularity > 0) + has_header / 100
    best = max(scores, key=lambda separator: scores[separator])
    # Blanks also cut labels, so they must do clearly better than a separator that fits the header.
    rivals = [separator for separator in scores if separator not in ("\t", None) and scores[separator] > 1]
    return rivals[0] if best is None and rivals else best if scores[best] > 0 else _commonest(sample)


def known_count(cells: Sequence[str], known: Collection[str]) -> int:
    """How many different known names are among the cells."""
    return len({key for cell in cells[:5000] if (key := name_key(cell)) in known})


def count_titles(rows: Sequence[str], separator: str | None) -> int:
    """The length of a long run of titles, some of which may chance to look like a header or like data."""
    width, numeric_columns = _shape_of_data([split_row(row, separator) for row in _sample(rows)])
    top = [split_row(row[:10_000], separator)[:_SAMPLE_COLUMNS] for row in rows[:-1][:LONGEST_PREAMBLE]]
    width = min(width, _SAMPLE_COLUMNS)
    is_data = [
        _is_data(cells, width, numeric_columns) or (len(cells) == width and any(map(is_number, cells)))
        for cells in top
    ]
    lead = [0, *accumulate(-1 if flag else 1 for flag in is_data)]
    if max(lead) <= _FEW_TITLES or not numeric_columns:
        return 0
    end = lead.index(max(lead))
    names = [
        _could_name(cells, width, separator) and not flag for cells, flag in zip(top, is_data, strict=True)
    ]
    header = next((row for row in range(len(top))[end - 1 : end + _FEW_TITLES] if names[row]), None)
    if header is None:
        return end - 3  # a rule or a remark may stand below the header
    while header and names[header - 1]:
        header -= 1
    return header


def find_header(rows: Sequence[str], separator: str | None, known: Collection[str]) -> tuple[int | None, int]:
    """The index of the header, if there is one, and the index of the first row of data."""
    sample = [split_row(row, separator) for row in _sample(rows)]
    width, numeric_columns = _shape_of_data(sample)
    above: list[list[str]] = []
    for row in rows[:LONGEST_PREAMBLE]:
        cells = split_row(row, separator)
        if _is_data(cells, width, numeric_columns) and not (
            _numbers_its_columns(cells) and not any(known_count(earlier, known) for earlier in above)
        ):
            break
        above.append(cells)
    has_data = len(above) < len(rows[:LONGEST_PREAMBLE])
    matches = [known_count(cells, known) if _could_name(cells, width, separator) else 0 for cells in above]
    if not any(matches):
        matches = [count if (count := known_count(cells, known)) > 1 else 0 for cells in above]
    candidates = [index for index, cells in enumerate(above) if _could_name(cells, width, separator)]
    if any(matches):
        header = matches.index(max(matches))
    elif candidates:
        names = [index for index in candidates if not holds_units(above[index])] or candidates
        header = names[-1] if has_data else names[0]
    else:
        header = None
    if not has_data:
        return header, 0 if header is None else header + 1
    # A damaged first row is still a row: it must be reported, not skipped like a title.
    first, earliest = len(above), 0 if header is None else header + 1
    while first > earliest and _is_damaged_data(above[first - 1], width, numeric_columns):
        first -= 1
    if header == len(above) - 1 and not any(matches) and _is_mostly_numbers(above[header]):
        return _header_above(above, header, width, separator), header
    return header, first


def _header_above(above: list[list[str]], row: int, width: int, separator: str | None) -> int | None:
    return row - 1 if row and _could_name(above[row - 1], width, separator) else None


def _end_of_prose(rows: Sequence[str]) -> int:
    """Where a long run of titles ends, as seen without the separator: they have more words than data."""
    outlines = [_outline(row) for row in [*rows[:-2][:LONGEST_PREAMBLE], *rows[-2:]]]
    least = min(outline.count("a") for outline in outlines[-2:])
    end = max((row + 1 for row, outline in enumerate(outlines[:-2]) if outline.count("a") > least), default=0)
    return end if sum(each not in outlines[-2:] for each in outlines[:end]) > max(_FEW_TITLES, end / 2) else 0


def _outline(row: str) -> str:
    """The row with `a` for each word and `0` for each number, and its runs of blanks made one."""
    return _TOKEN.sub(lambda token: "a" if token[0][0].isalpha() else "0", " ".join(row[:200].split()))


def _sample(rows: Sequence[str]) -> Sequence[str]:
    """Rows from all through the table, so that a few titles are outvoted."""
    rows = rows[_end_of_prose(rows) :]
    count = max(3, min(_SAMPLE_ROWS, 1_000_000 // (1 + len(rows[len(rows) // 2]))))
    return rows[:: max(1, len(rows) // count)]


def _commonest(sample: Sequence[str]) -> str | None:
    """For a table without numbers to go by. One column of numbers has no separator."""
    if any(is_number(row) for row in sample):
        return None
    return next((mark for mark in SEPARATORS if mark and mark in sample[-1]), None)


def _regularity(sample: Sequence[str], separator: str | None) -> float:
    widths: Counter[int] = Counter()
    for row in sample:
        cells = split_row(row, separator)
        probe = cells if len(cells) <= _SAMPLE_COLUMNS else cells[:_SAMPLE_COLUMNS]
        is_cut_wrongly = separator in ("\t", ",") and any(_holds_several_numbers(cell) for cell in probe)
        if len(cells) > 1 and not is_cut_wrongly and any(map(is_number, probe)):
            widths[len(cells)] += 1
    # Rows of unequal length count for something: a separator that fits no row must lose to them.
    return (max(widths.values(), default=0) + widths.total()) / (2 * len(sample))


def _holds_several_numbers(cell: str) -> bool:
    pieces = re.split(r"[ \t;]+", cell[:200])
    return len(pieces) > 1 and all(map(is_number, pieces))


def _shape_of_data(sample: list[list[str]]) -> tuple[int, list[int]]:
    """The usual width of the rows that hold numbers, and the columns in which most of them do."""
    flags = [[is_number(cell) for cell in cells[:_SAMPLE_COLUMNS]] for cells in sample]
    numeric_rows = [index for index in reversed(range(len(sample))) if any(flags[index])]
    widths = Counter(len(sample[index]) for index in numeric_rows or range(len(sample)))
    usual = widths.most_common(1)[0][0]
    typical = [index for index in numeric_rows if len(sample[index]) == usual]
    columns = [
        column
        for column in range(min(usual, _SAMPLE_COLUMNS))
        if 2 * sum(flags[index][column] for index in typical)
        > sum(not is_missing(sample[index][column]) for index in typical)
    ]
    return max((filled_width(sample[index]) for index in typical), default=usual), columns


def _is_data(cells: list[str], width: int, numeric_columns: list[int]) -> bool:
    probe = cells[:_SAMPLE_COLUMNS]
    if any(probe) and all(is_number(cell) or is_missing(cell) for cell in probe):
        return True
    expected = [cells[column] for column in numeric_columns if column < len(cells)]
    return (
        len(cells) >= width
        and any(map(is_number, expected))
        and all(is_number(cell) or is_missing(cell) for cell in expected)
    )


def _is_damaged_data(cells: list[str], width: int, numeric_columns: list[int]) -> bool:
    """Rows of units or of long names have no cell that begins with a number, bar the likes of `1/s`."""
    expected = [cells[column] for column in numeric_columns if column < len(cells)]
    has_number = any(re.match(r"\W?\d(?!/[^\W\d])", cell) for cell in expected) or any(map(is_number, cells))
    return has_number and (len(cells) >= width or _is_mostly_numbers(cells))


def _is_mostly_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:_SAMPLE_COLUMNS] if cell]
    return 2 * sum(map(is_number, filled)) >= len(filled) and not _numbers_its_columns(cells)


def _numbers_its_columns(cells: list[str]) -> bool:
    """Whether the row is like `time,0,1,2` or `,0,1,2`, as pandas writes unnamed columns."""
    return len(cells) > 2 and not is_number(cells[0]) and counts_up(cells[1:])


def counts_up(cells: list[str]) -> bool:
    """Whether the cells count from 0 or from 1."""
    return cells in ([str(start + index) for index in range(len(cells))] for start in (0, 1))


def _could_name(cells: list[str], width: int, separator: str | None) -> bool:
    if separator is None:
        return len(with_units_joined(cells)) == width or len(cells) == width
    return filled_width(cells) >= width and sum(map(bool, cells)) >= min(2, width - 1)


def holds_units(cells: list[str]) -> bool:
    """Whether the row is like `(s),(m)`, or like `,,1/s`."""
    filled = [cell for cell in cells if cell not in ("", "-")]
    return all(UNIT.fullmatch(cell[:200]) for cell in filled) or (len(filled) == 1 and cells[0] != filled[0])


def with_units_joined(cells: list[str]) -> list[str]:
    """Rejoin `time (s)`, which blanks as the separator cut in two."""
    names: list[str] = []
    for cell in cells:
        if names and UNIT.fullmatch(cell[:200]) and not UNIT.search(names[-1][:200]):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names
