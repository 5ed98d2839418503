"""Tables whose comments say what they hold: PLUMED's COLVAR, GROMACS's .xvg and QuB's .dwt."""

import math
import re
from dataclasses import replace

import numpy as np

from nessfp.io.tables import numerals
from nessfp.io.tables.reader import Table, parse_table
from nessfp.io.trajectories.table_columns import (
    TextColumns,
    line_error,
    line_listing,
    usual_width,
    without_cut_row,
)
from nessfp.tracks.from_tables.columns import Columns
from nessfp.tracks.from_tables.row_order import counted

_FIELDS = re.compile(r"#!\s*FIELDS\s+(.*)")
_LIMIT = re.compile(r"#!\s*SET\s+(min|max)_(\S+)\s+(\S+)")
_MULTIPLE_OF_PI = re.compile(r"([+-]?)(?:(\d+\.?\d*)\*?)?pi(?:/([1-9]\d{0,5}))?", re.IGNORECASE)
_LEGEND = re.compile(r'@\s*(?:s(\d{1,6})\s+legend|legend\s+string\s+(\d{1,6}))\s+"(.*)"', re.IGNORECASE)


def colvar_columns(text: str, source: str) -> Columns:
    """`#! FIELDS` names the columns, and `#! SET min_…` and `max_…` mark a periodic one."""
    table = parse_table(text, source, has_header=False)
    names: list[str] = []
    limits: dict[tuple[str, str], float] = {}
    for number, comment in table.comments:
        if fields := _FIELDS.match(comment):
            if names and fields[1].split() != names:
                raise line_error(source, number, "the fields change at this restart; split the file here")
            names = fields[1].split()
        elif limit := _LIMIT.match(comment):
            limits[limit[1], limit[2]] = _limit(limit[3], source, number)
    if not names:
        raise line_error(source, 1, "no line begins with '#! FIELDS' and names the columns; add one")
    columns = _whole_rows(table, text, names)
    columns.restarts = "either"
    for column, name in enumerate(names):
        if ("min", name) in limits and ("max", name) in limits:
            columns.periods[column] = limits["max", name] - limits["min", name]
    return columns


def xvg_columns(text: str, source: str, wide: bool | None) -> Columns:
    """The first column is the time, legends name the others, and each set closed by `&` is a track."""
    table = parse_table(text, source, comment_marks="#@&", has_header=False)
    found = (_LEGEND.match(comment.text) for comment in table.comments)
    legends = {int(legend[1] or legend[2]): legend[3] for legend in found if legend}
    width = usual_width(table)
    unnamed = [f"x{index}" for index in range(width - 1)] if width > 2 else ["x"]
    columns = _whole_rows(
        table, text, ["time", *(legends.get(index, unnamed[index]) for index in range(width - 1))]
    )
    ends = [comment.number for comment in table.comments if comment.text.startswith("&")]
    columns.sets = np.unique(np.searchsorted(ends, columns.table.lines), return_inverse=True)[1]
    columns.restarts = "continue"
    count = int(columns.sets.max()) + 1
    if count == 1 or width != 2 or wide:
        return columns
    names = [legends.get(index, f"x{index}") for index in range(count)]
    if wide is False:
        return _sets_side_by_side(columns, names)
    if len({legends[index] for index in range(count) if index in legends}) > 1:
        raise columns.error(
            f"its {count} sets have different legends, and could be tracks or variables; give wide=True "
            "(--wide) for tracks, or wide=False (--no-wide) for variables"
        )
    return columns


def dwt_columns(text: str, source: str) -> Columns:
    """Under each line that opens a segment stand its visits: the class, and the dwell time in ms."""
    table = parse_table(text, source, comment_marks="#S", has_header=False)
    columns = _whole_rows(table, text, ["state", "dwell"])
    starts = [comment.number for comment in table.comments if comment.text.startswith("Segment")]
    columns.sets = np.searchsorted(starts, columns.table.lines)
    columns.notes.append("dwell times are in ms, so rates are per ms")
    return columns


def _sets_side_by_side(columns: TextColumns, names: list[str]) -> Columns:
    values = columns.numbers([0, 1])
    sets = [values[columns.sets == index] for index in range(len(names))]
    if not all(np.array_equal(rows[:, 0], sets[0][:, 0]) for rows in sets):
        raise columns.error("its sets have different times, so they cannot be variables of one track")
    joined = Columns(["time", *names], [sets[0][:, 0], *(rows[:, 1] for rows in sets)], columns.source)
    joined.notes, joined.restarts = columns.notes, columns.restarts
    return joined


def _whole_rows(table: Table, text: str, names: list[str]) -> TextColumns:
    """A job that was killed leaves a short row, which its restart then buries in the file."""
    notes: list[str] = []
    table = without_cut_row(table, text, notes)
    is_short = table.widths < len(names)
    if is_short.mean() > 0.5:
        raise table.error(
            int(is_short.argmax()), f"this row has fewer cells than the {len(names)} fields named"
        )
    if is_short.any():
        lines = line_listing(table.lines[is_short].tolist())
        notes.append(f"dropped {counted(is_short.sum(), 'row')} cut short ({lines})")
        table = table.select(~is_short)
    return TextColumns(replace(table, header=tuple(names), width=len(names)), names, notes)


def _limit(text: str, source: str, line: int) -> float:
    if multiple := _MULTIPLE_OF_PI.fullmatch(text.translate(numerals.PLAIN_SIGNS)):
        return float(multiple[1] + (multiple[2] or "1")) * math.pi / int(multiple[3] or 1)
    if values := numerals.readings(text):
        return next(iter(values.values()))
    raise line_error(source, line, f"{text[:60]!r} is not a number or a multiple of pi; correct it")
