"""Build the paths of a chain from a table of observed states or jumps."""

import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, Integers
from nessfp.tracks.from_tables import column_roles
from nessfp.tracks.from_tables.clock import LATEST_TIME, UnevenTimes
from nessfp.tracks.from_tables.columns import Columns, Options
from nessfp.tracks.from_tables.row_order import counted, ordered_rows
from nessfp.tracks.from_tables.to_trajectories import clock_of
from nessfp.tracks.jumps import JumpPaths

STATE_KEYS = ("state", "states", "stateid")
SOURCE_KEYS = ("from", "source", "fromstate")
TARGET_KEYS = ("to", "target", "tostate", "destination")
DWELL_KEYS = ("dwell", "dwelltime", "duration", "waitingtime", "lifetime")


@dataclass(frozen=True, eq=False)
class _Stays:
    """Stretches spent in one state, in order. `follows` marks those that begin as the last one ends."""

    codes: Integers
    lengths: Floats
    follows: Flags
    dt: float | None = None
    is_discrete: bool = False


def holds_jumps(table: Columns, options: Options) -> bool:
    """Whether the table is about the states of a chain, rather than continuous variables."""
    if options.state is not None or options.columns is not None:
        return options.state is not None
    keys = {table.key(column) for column in range(table.width)}
    names_jumps = not keys.isdisjoint(SOURCE_KEYS) and not keys.isdisjoint(TARGET_KEYS)
    return names_jumps or (not keys.isdisjoint(STATE_KEYS) and keys.isdisjoint(column_roles.AXIS_KEYS["x"]))


def assemble_jumps(table: Columns, options: Options) -> JumpPaths:
    """Paths from rows of a state, or of `from` and `to`, each with a time or a dwell time."""
    if options.periods is not None or options.wide or options.variables is not None:
        raise table.error("this table holds states, to which periods, wide and variables do not apply")
    state = table.find(STATE_KEYS, "state") if options.state is None else table.chosen(options.state, "state")
    found = [table.find(SOURCE_KEYS, "state"), table.find(TARGET_KEYS, "state")] if state is None else [state]
    columns = [column for column in found if column is not None]
    if len(columns) < len(found):
        raise table.error("no column is called state, or from and to; name the states' with state= (--state)")
    if table.find(["rate"], "state") is not None and state is None:
        raise table.error("this table holds rates, not observations; use nf.load (nessfp solve)")
    labels = [label for row in zip(*map(table.labels, columns), strict=True) for label in row]
    codes, states = column_roles.label_codes(labels)
    for first, second in islice(similar_labels(states), 1):
        table.notes.append(
            f"{first[:60]!r} and {second[:60]!r} count as two states; respell one to merge them"
        )
    codes = codes.reshape(table.length, len(columns))
    tracks, track_columns = column_roles.find_tracks(table, options, columns)
    dwell = table.find(DWELL_KEYS, "time") if options.time is None else None
    timer: int | None
    if dwell is not None:
        stays, timer = _from_dwell_times(table, codes, tracks, table.stamps(dwell)), dwell
    else:
        clock = column_roles.find_clock(table, options, tracks, columns + track_columns)
        stays, timer = _from_times(table, codes, tracks, clock, options), clock.column
    if unused := {*range(table.width)} - {*columns, *track_columns, timer}:
        cure = f"the states are in {' and '.join(map(table.title, columns))}, and state= (--state)"
        table.leave_out(unused, cure=f"{cure}, time= (--time) or track= (--track)")
    if (unknown := np.flatnonzero((codes < 0).any(axis=1))).size:
        table.notes.append(
            f"cut the paths at {counted(unknown.size, 'row')} with no state ({table.places(unknown)})"
        )
    return _joined(table, stays, states)


def similar_labels(states: Iterable[Any]) -> Iterator[tuple[str, str]]:
    """Pairs that may be two spellings of one label, such as `open` and `Open`, or `1` and `1.0`."""
    spellings: dict[str, str] = {}
    for label in (state for state in states if isinstance(state, str)):
        key = unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")
        if (first := spellings.setdefault(key, label)) != label:
            yield first, label


def _from_dwell_times(table: Columns, codes: Integers, tracks: Integers, dwells: Floats) -> _Stays:
    is_bad = ~((dwells >= 0) & (dwells < LATEST_TIME))
    if is_bad.any():
        raise ModelError(
            f"{table.place(int(is_bad.argmax()))}: a dwell time must be a number of at least zero"
        )
    rows, tracks = ordered_rows(table, tracks, np.arange(float(len(dwells))), dwells[:, None], None)
    follows = np.append(False, np.diff(tracks) == 0)
    if codes.shape[1] == 1:
        return _Stays(codes[rows, 0], dwells[rows], follows)
    return _from_pairs(table, codes[rows], dwells[rows], follows)


def _from_times(
    table: Columns, codes: Integers, tracks: Integers, clock: column_roles.Clock, options: Options
) -> _Stays:
    rows, tracks = ordered_rows(table, tracks, clock.stamps, codes.astype(float), options.repeats)
    codes, stamps = codes[rows], clock.stamps[rows]
    if clock.column is None:
        stamps = np.arange(float(len(rows)))
    follows = np.append(False, np.diff(tracks) == 0)
    waits = np.where(follows, np.diff(stamps, prepend=0), 0.0)
    is_discrete = clock.counts_frames and options.dt is None
    if codes.shape[1] == 2 and clock.column is None:
        raise table.error(
            "jumps need a column of times or of dwell times; name the first with time= (--time)"
        )
    # States that repeat on a regular clock are samples. A list of jumps does so to mark the end of a path.
    stays_put = follows[1:-1] & follows[2:] & (np.diff(codes[:-1, 0]) == 0)
    if codes.shape[1] == 1 and (stays_put.any() or clock.column is None):
        with suppress(*[UnevenTimes] * (options.dt is None)):
            return _from_samples(table, codes[:, 0], stamps, tracks, clock, options.dt)
        table.notes.append(
            "the times are uneven, so each state counts as entered at the first row that shows it; if the "
            "rows are glimpses, jumps between them are missed and the rates come out too low"
        )
    if clock.counts_frames:
        waits *= options.dt or 1
    elif options.dt is not None:
        raise table.error("the table holds the time of each jump; leave dt= (--dt) out")
    if codes.shape[1] == 1:
        return _Stays(codes[:, 0], np.roll(waits, -1), follows, None, is_discrete)
    table.notes.append("each path begins with its first jump, since the wait before that is unknown")
    codes[~follows, 0] = codes[~follows, 1]
    return replace(_from_pairs(table, codes, waits, follows), is_discrete=is_discrete)


def _from_samples(
    table: Columns,
    codes: Integers,
    stamps: Floats,
    tracks: Integers,
    clock: column_roles.Clock,
    dt: float | None,
) -> _Stays:
    """States seen on a regular clock. What happens in a gap is unknown, so a gap cuts the path."""
    is_discrete = clock.counts_frames and dt is None
    ticks, _, step = clock_of(table, clock, stamps, tracks, 1.0 if is_discrete else dt)
    if is_discrete:
        step = 1.0
        table.notes.append(
            "time is counted in samples, so the chain is in discrete time; dt= (--dt) gives rates"
        )
    if gaps := np.count_nonzero(np.isfinite(ticks) & (ticks > 1)):
        table.notes.append(f"cut the paths at {counted(gaps, 'gap')} in time")
    follows = np.append(False, (ticks == 1) & (codes[1:] >= 0))
    return _Stays(codes, step * np.roll(follows, -1), follows, step, is_discrete)


def _from_pairs(table: Columns, pairs: Integers, dwells: Floats, follows: Flags) -> _Stays:
    """Each jump as a stay in its source and an instant in its target."""
    is_broken = follows & (pairs[:, 0] != np.roll(pairs[:, 1], 1))
    if is_broken.any():
        table.notes.append(
            f"cut the paths at {counted(is_broken.sum(), 'jump')} from a state not last entered"
        )
    lengths = np.column_stack([dwells, np.zeros(len(pairs))])
    links = np.column_stack([follows & ~is_broken, np.ones(len(pairs), dtype=bool)])
    return _Stays(pairs.ravel(), lengths.ravel(), links.ravel())


def _joined(table: Columns, stays: _Stays, states: list[Any]) -> JumpPaths:
    is_known = stays.codes >= 0
    if not is_known.any():
        raise table.error("no row holds a state; name the right column with state= (--state)")
    is_first = ~(stays.follows & np.roll(is_known, 1))[is_known]
    codes, lengths = stays.codes[is_known], stays.lengths[is_known]
    starts = np.flatnonzero(is_first)
    entry_times = np.zeros(len(codes))
    durations = np.empty(len(starts))
    for path, (start, stop) in enumerate(zip(starts, [*starts[1:], len(codes)], strict=True)):
        elapsed = np.cumsum(lengths[start:stop])
        entry_times[start + 1 : stop], durations[path] = elapsed[:-1], elapsed[-1]
    is_entry = is_first | (codes != np.roll(codes, 1))
    offsets = np.append(np.flatnonzero(is_first[is_entry]), is_entry.sum())
    return JumpPaths(
        entry_times[is_entry],
        codes[is_entry],
        offsets,
        tuple(states),
        durations,
        stays.dt,
        stays.is_discrete,
        notes=tuple(table.notes),
    )
