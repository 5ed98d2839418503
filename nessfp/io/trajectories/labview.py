"""LabVIEW measurement files (.lvm)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.tables import numerals
from nessfp.io.tables.header_detection import filled_width, split_row
from nessfp.io.tables.reader import parse_table
from nessfp.io.trajectories.table_columns import line_error, without_cut_row
from nessfp.support.arrays import Floats
from nessfp.tracks.from_tables.columns import Columns, name_key

END_OF_HEADER = "***End_of_Header***"

# A header's entries by key: the line, and the cells after the key.
_Header = dict[str, tuple[int, list[str]]]


def labview_columns(text: str, source: str) -> Columns:
    """All segments of the file, with times from the X column or else from `X0` and `Delta_X`."""
    after_mark = text.partition(END_OF_HEADER)[2][:1]
    separator = after_mark if after_mark in (",", ";") else "\t" if "\t" in text else ","
    names: list[str] = []
    notes: list[str] = []
    blocks = []
    places: list[float] = []
    for header, titles, first_line, body in _segments(text, separator):
        channels = [
            column
            for column, title in enumerate(titles)
            if title and not name_key(title).startswith(("xvalue", "comment"))
        ]
        if names and names != [titles[column] for column in channels]:
            raise line_error(source, first_line - 1, "the channels change here; split the file")
        names = [titles[column] for column in channels]
        decimal = "," if header.get("decimalseparator", (0, []))[1][:1] == [","] else None
        table = parse_table(body, source, first_line=first_line, separator=separator, has_header=False)
        table = without_cut_row(replace(table, header=tuple(titles), width=len(titles)), body, notes)
        values = table.numbers(channels, allow_missing=True, decimal=decimal)
        _one_value(header, "Delta_X", source)
        if any(row.partition(separator)[0].strip() for row in table.rows[:10]):
            times = table.numbers([0], allow_missing=True, decimal=decimal)[:, 0]
        else:
            times = _implied_times(header, len(table), source, first_line)
            places.append(_last_place(header["deltax"][1][0]))
        blocks.append(np.column_stack([times, values]))
    if not blocks:
        raise ModelError(f"{source} has no rows of data under a line that begins with X_Value")
    if len(places) == len(blocks):
        _refine_step([block[:, 0] for block in blocks], max(places), notes)
    result = Columns(["time", *names], list(np.concatenate(blocks).T), source)
    result.notes, result.restarts = notes, "either"
    return result


def _segments(text: str, separator: str) -> Iterator[tuple[_Header, list[str], int, str]]:
    """Each run of data: the header so far, the columns' titles, its first line and its text."""
    header: _Header = {}
    titles: list[str] = []
    lines = text.split("\n")
    start = None
    for index, line in enumerate([*lines, "Channels"]):
        is_entry = line[:1].isalpha() or line.startswith(("***", '"X'))
        if not is_entry:
            continue
        cells = split_row(line, separator)
        key = name_key(cells[0])
        if start is not None:
            if key not in ("channels", "notes", "testname", "xvalue", "labviewmeasurement"):
                continue  # a damaged row, which the table reader reports
            body = "\n".join(lines[start:index]) + "\n" * (index < len(lines))
            if body.strip(" \n" + separator):
                yield dict(header), titles, start + 1, body
            start = None
        if key == "xvalue":
            titles, start = cells[: filled_width(cells)], index + 1
        else:
            header[key] = (index + 1, [cell for cell in cells[1:] if cell])


def _implied_times(header: _Header, count: int, source: str, line: int) -> Floats:
    step = _one_value(header, "Delta_X", source)
    if step is None or not 0 < step < math.inf:
        raise line_error(
            source, line, "the time column is empty, and the header has no positive Delta_X; add it"
        )
    return (_one_value(header, "X0", source) or 0.0) + step * np.arange(count, dtype=np.float64)


def _last_place(cell: str) -> float:
    try:
        return 10.0 ** int(Decimal(cell.replace(",", ".")).as_tuple().exponent)
    except ArithmeticError:
        return 0.0


def _refine_step(segments: list[Floats], last_place: float, notes: list[str]) -> None:
    """`Delta_X` has few digits and `X0` has all, so segments that follow each other show the true step."""
    if min(map(len, segments)) < 2 or len(steps := [times[1] - times[0] for times in segments]) < 2:
        return
    implied = np.array([(later[0] - times[0]) / len(times) for times, later in pairwise(segments)])
    fitting = implied[np.abs(implied - steps[0]) <= min(0.501 * last_place, 0.1 * steps[0])]
    if fitting.size and np.allclose(steps, steps[0], atol=0) and not np.allclose(fitting, steps[0], 1e-9, 0):
        step = float(np.median(fitting))
        notes.append(f"Delta_X is rounded to {steps[0]:g}; the segments' X0 give the step {step:.9g}")
        for times in segments:
            times[:] = times[0] + step * np.arange(len(times))


def _one_value(header: _Header, name: str, source: str) -> float | None:
    """An entry that all channels must share."""
    line, cells = header.get(name_key(name), (0, []))
    readings = [numerals.readings(cell.replace(",", ".")) for cell in cells]
    if not all("." in reading for reading in readings):
        raise line_error(source, line, f"{name} is not a number; correct it")
    values = [reading["."] for reading in readings]
    if name == "Delta_X" and len(set(values)) > 1:
        raise line_error(source, line, "the channels have different Delta_X; save those of one rate together")
    return values[0] if values else None
