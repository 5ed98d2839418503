"""Put a table's rows in order of track and time, and settle rows that repeat a time."""

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, Integers
from nessfp.tracks.from_tables.clock import LATEST_TIME
from nessfp.tracks.from_tables.columns import Columns

_MOST_FALLS_IN_ORDER = 0.25


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def ordered_rows(
    table: Columns, tracks: Integers, stamps: Floats, values: Floats, repeats: str | None
) -> tuple[Integers, Integers]:
    """The rows to keep, by track and time, and the track of each. What is dropped goes into the notes."""
    rows = _without(table, np.arange(len(stamps)), tracks < 0, "with no track")
    rows = _without(table, rows, ~(np.abs(stamps[rows]) < LATEST_TIME), "with no time")
    if not rows.size:
        raise table.error("no row has both a time and a track; check time= (--time) and track= (--track)")
    rows = rows[np.argsort(tracks[rows], kind="stable")]
    if _clashes(rows, tracks, stamps, values)[0].size:
        rows, tracks = _settle_clashes(table, rows, tracks, stamps, values, repeats)
    if not rows.size:
        raise table.error(
            "every row shares its time with another; name the tracks' column with track= (--track)"
        )
    rows = _sorted(rows, tracks, stamps)
    rows = _without(table, rows, np.append(False, _repeats(rows, tracks, stamps)), "that repeated others")
    return rows, tracks[rows]


def _settle_clashes(
    table: Columns, rows: Integers, tracks: Integers, stamps: Floats, values: Floats, repeats: str | None
) -> tuple[Integers, Integers]:
    """Rows arrive by track, and within each in the order of the table."""
    is_first = np.append(True, np.diff(tracks[rows]) != 0)
    rises = np.append(0, np.diff(stamps[rows]))
    falls = ~is_first & (rises <= 0)
    is_in_order = falls.mean() < _MOST_FALLS_IN_ORDER
    if repeats == "split":
        begins_anew = falls
    elif repeats is None and is_in_order and table.restarts != "continue":
        first_stamps = stamps[rows[is_first]][np.cumsum(is_first) - 1]
        begins_anew = falls & (rises < 0) & (stamps[rows] <= first_stamps)
    else:
        begins_anew = np.zeros_like(falls)
    if begins_anew.any():
        table.notes.append(
            f"began a new track at {counted(begins_anew.sum(), 'row')} where the time starts again"
        )
        tracks = tracks.copy()
        tracks[rows] = np.cumsum(is_first | begins_anew)
    earlier, later = _clashes(rows, tracks, stamps, values)
    if not earlier.size:
        return rows, tracks
    if repeats is None and table.restarts is None:
        raise ModelError(
            f"{table.place(later[0])}: the time {stamps[later[0]]:.12g} comes again in one track, with other "
            "values. If the rows belong to different tracks, name their column with track= (--track). Else "
            'give repeats= (--repeats): "later" lets the later rows count, "split" begins a new track, and '
            '"drop" drops both'
        )
    if repeats != "drop" and is_in_order:
        return _without(table, rows, _is_rewritten(rows, tracks, stamps), "that a restart replaced"), tracks
    rows = _sorted(rows, tracks, stamps)
    is_repeated = np.append(_repeats(rows, tracks, stamps), False)
    if repeats == "drop":
        groups = np.cumsum(~np.roll(is_repeated, 1))
        return _without(
            table, rows, np.isin(groups, groups[np.isin(rows, later)]), "that shared a time"
        ), tracks
    return _without(table, rows, is_repeated, "that later ones replaced"), tracks


def _is_rewritten(rows: Integers, tracks: Integers, stamps: Floats) -> Flags:
    """Whether a later row of the same track goes back to this row's time, or beyond."""
    ranks = np.unique(stamps[rows], return_inverse=True)[1] + tracks[rows] * len(rows)
    earliest_to_come = np.minimum.accumulate(ranks[::-1])[::-1]
    return np.append(ranks[:-1] >= earliest_to_come[1:], False)


def _clashes(rows: Integers, tracks: Integers, stamps: Floats, values: Floats) -> tuple[Integers, Integers]:
    """Pairs of rows with one track and time, but different values."""
    rows = _sorted(rows, tracks, stamps)
    places = np.flatnonzero(_repeats(rows, tracks, stamps))
    earlier, later = rows[places], rows[places + 1]
    is_same = (values[earlier] == values[later]) | (np.isnan(values[earlier]) & np.isnan(values[later]))
    differs = ~is_same.all(axis=1)
    return earlier[differs], later[differs]


def _sorted(rows: Integers, tracks: Integers, stamps: Floats) -> Integers:
    if np.all((np.diff(stamps[rows]) >= 0) | (np.diff(tracks[rows]) > 0)):
        return rows
    return rows[np.lexsort((stamps[rows], tracks[rows]))]


def _repeats(rows: Integers, tracks: Integers, stamps: Floats) -> Flags:
    return (np.diff(tracks[rows]) == 0) & (np.diff(stamps[rows]) == 0)


def _without(table: Columns, rows: Integers, is_dropped: Flags, reason: str) -> Integers:
    if is_dropped.any():
        table.notes.append(
            f"dropped {counted(is_dropped.sum(), 'row')} {reason} ({table.places(rows[is_dropped])})"
        )
    return rows[~is_dropped]
