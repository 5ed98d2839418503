"""Build trajectories from the columns of a table."""

from dataclasses import replace
from typing import Any

import numpy as np

from nessfp.errors import ModelError, warn_accuracy
from nessfp.support.arrays import Flags, Floats, Integers, read_only
from nessfp.support.memory import require_memory
from nessfp.tracks.from_tables import column_roles
from nessfp.tracks.from_tables.clock import UnevenTimes, counts_rows, find_frame_ticks, find_ticks
from nessfp.tracks.from_tables.columns import Columns, Options
from nessfp.tracks.from_tables.row_order import counted, ordered_rows
from nessfp.tracks.trajectories import END_TO_END, Trajectories, period_tuple, variable_names

# Padding may take this many slots for each sample, or any share of a small array.
_MOST_SLOTS_PER_SAMPLE = 8
_FREE_SLOTS = 1_000_000
_DT_TOLERANCE = 0.02


def assemble(table: Columns, options: Options) -> Trajectories:
    """Find the columns' roles, sort the rows, find their clock, and lay them out as paths."""
    chosen = None
    if options.columns is not None:
        chosen = [table.chosen(choice, "columns") for choice in column_roles.as_list(options.columns)]
    tracks, track_columns = column_roles.find_tracks(table, options, chosen or ())
    clock = column_roles.find_clock(table, options, tracks, [*(chosen or ()), *track_columns])
    if clock.column is None and options.time is None:
        clock = _clock_without_name(table, options, clock)
    columns, values = _values(table, clock, track_columns, chosen)
    if chosen is None:
        is_count = [
            table.key(column) not in column_roles.AXIS_KEYS and counts_rows(each)
            for column, each in zip(columns, values.T, strict=True)
        ]
        columns, values = _without(table, columns, values, np.array(is_count), ", as it numbers the rows")
    if clock.column is None:
        clock = column_roles.Clock(_places_in_track(tracks), True, None)
    is_wide = column_roles.is_wide(table, options, columns, has_tracks=bool(track_columns))
    if chosen is None and not is_wide:
        varies = np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf)
        columns, values = _without(table, columns, values, ~varies, ", as it never changes")
    variables = _variables(table, options, columns, is_wide)

    rows, tracks = ordered_rows(table, tracks, clock.stamps, values, options.repeats)
    stamps, values = clock.stamps[rows], values[rows]
    if chosen is None and not track_columns:
        _refuse_track_numbers(table, columns, values, tracks)
    values = values.reshape(len(rows), -1, len(variables))
    try:
        ticks, start, dt = clock_of(table, clock, stamps, tracks, options.dt)
    except UnevenTimes as uneven:
        if options.dt is not None:
            raise UnevenTimes(f"{uneven}; if the stamps are right, leave dt= (--dt) out") from None
        if options.time is None and clock.column is not None:
            _refuse_sorted_variable(table, clock.column, np.diff(rows)[np.diff(tracks) == 0])
        table.notes.append(f"took the stamps as exact, though {uneven.__cause__}")
        ticks = np.where(np.diff(tracks), np.inf, 1)
        times, positions = _with_own_times(stamps, values, ticks, table.notes)
    else:
        positions = lay_out(values, ticks, table.notes)
        times = dt * np.arange(positions.shape[1], dtype=float)
        times += start if abs(start) < 1e9 * dt else 0  # so late a start would cost dt its digits
    _note_missing(table, rows, values, ticks, is_wide)
    declared = [table.periods.get(column) for column in columns[: len(variables)]]
    return Trajectories(
        times,
        positions,
        variables,
        merged_periods(declared, options.periods, variables),
        notes=tuple(table.notes),
    )


def _clock_without_name(table: Columns, options: Options, rows: column_roles.Clock) -> column_roles.Clock:
    """A column of dates, unless `dt` says that the rows are evenly spaced."""
    if options.dt is None and (column := column_roles.date_column(table)) is not None:
        table.notes.append(f"took {table.title(column)} as the time, in seconds")
        return replace(rows, stamps=table.stamps(column), counts_frames=False, column=column)
    if options.dt is not None and table.skips_rows:
        warn_accuracy(
            "the data frame's index skips rows, as after dropna(), but its rows were taken as dt apart. If "
            'the index counts frames, give data.rename_axis("frame"); if not, data.reset_index(drop=True)'
        )
    return rows


def merged_periods(declared: Any, given: Any, variables: tuple[str, ...]) -> tuple[float | None, ...]:
    """The user's periods where given, and else those that the data declares."""
    return tuple(new or old for new, old in zip(period_tuple(given, variables), declared, strict=True))


def clock_of(
    table: Columns, clock: column_roles.Clock, stamps: Floats, tracks: Integers, dt: float | None
) -> tuple[Floats, float, float]:
    """The ticks from each row to the next, the first time, and the time step."""
    if clock.column is None and dt is None:
        raise table.error(
            "no column holds the time; give the time between rows with dt= (--dt), or name the column with "
            "time= (--time)"
        )
    try:
        ticks, tick = (find_frame_ticks if clock.counts_frames else find_ticks)(stamps, tracks)
    except UnevenTimes as uneven:
        raise UnevenTimes(str(table.error(str(uneven)))) from uneven
    except ModelError as error:
        raise table.error(str(error)) from None
    if slips := np.count_nonzero(np.isinf(ticks) & (np.diff(tracks) == 0)):
        table.notes.append(f"split the tracks at {counted(slips, 'step')} that did not fit the clock")
    start = float(stamps.min())
    if clock.counts_frames or (dt is not None and tick == 1 and not np.any(stamps % 1)):
        if dt is None:
            table.notes.append("time is counted in frames; dt= (--dt) gives the time of one frame")
        elif tick != 1:
            table.notes.append(f"rows are {tick:g} frames apart, so the time step is {tick * dt:g}")
        return ticks, start * (dt or 1), tick * (dt or 1)
    if dt is not None and abs(dt / tick - 1) > _DT_TOLERANCE:
        raise table.error(
            f"dt is {dt:.6g}, but the time column steps by {tick:.6g}; leave dt= (--dt) out, or add "
            'time="none" (--time none) to ignore that column'
        )
    return ticks, start, dt or tick


def lay_out(values: Floats, ticks: Floats, notes: list[str]) -> Floats:
    """Rows of shape (rows, tracks side by side, d) as paths, each from its own start, padded with NaN."""
    room = max(_MOST_SLOTS_PER_SAMPLE * len(values), _FREE_SLOTS // values[0].size)
    paths, places = _slots(ticks)
    if (paths[-1] + 1) * (places.max() + 1) > room:
        is_long = np.isfinite(ticks) & (ticks > _MOST_SLOTS_PER_SAMPLE / 2)
        if is_long.any():
            notes.append(f"split the tracks at {counted(is_long.sum(), 'long gap')}, to save memory")
            ticks = np.where(is_long, np.inf, ticks)
            paths, places = _slots(ticks)
    if (paths[-1] + 1) * (places.max() + 1) > room:
        notes.append(f"laid {paths[-1] + 1:,} tracks {END_TO_END}, with a gap between each, to save memory")
        paths, places = _slots(np.where(np.isinf(ticks), 2, ticks))
    shape = (int(paths[-1]) + 1, values.shape[1], int(places.max()) + 1, values.shape[2])
    require_memory(8 * np.prod(shape, dtype=float), "laying out these tracks", "read fewer")
    positions = np.full(shape, np.nan)
    positions[paths, :, places.astype(np.int64)] = values
    return read_only(positions.reshape(-1, *shape[2:]))


def _with_own_times(stamps: Floats, values: Floats, ticks: Floats, notes: list[str]) -> tuple[Floats, Floats]:
    """Times and positions of rows that follow no clock."""
    column = np.broadcast_to(stamps[:, None, None], (*values.shape[:2], 1))
    paths = lay_out(np.concatenate([column, values], axis=-1), ticks, notes)
    times = paths[..., 0]
    return times[0] if np.all(times == times[0]) else times, paths[..., 1:]


def _slots(ticks: Floats) -> tuple[Integers, Floats]:
    """Each row's path, and its place in that path."""
    is_first = np.append(True, np.isinf(ticks))
    paths = np.cumsum(is_first) - 1
    # A gap too long to be counted exactly is too long to be laid out.
    elapsed = np.cumsum(np.where(is_first, 0, np.minimum(np.append(0, ticks), 2.0**36)))
    return paths, elapsed - elapsed[is_first][paths]


def _places_in_track(tracks: Integers) -> Floats:
    order = np.argsort(tracks, kind="stable")
    places = np.empty(len(tracks))
    places[order] = np.arange(len(tracks)) - np.searchsorted(tracks[order], tracks[order])
    return places


def _values(
    table: Columns, clock: column_roles.Clock, track_columns: list[int], columns: list[int] | None
) -> tuple[list[int], Floats]:
    if columns is None:
        has_frames = any(table.key(column) in column_roles.FRAME_KEYS for column in clock.spare_columns)
        is_tracker = has_frames or bool(track_columns)
        taken = [*track_columns, *clock.spare_columns, *([] if clock.column is None else [clock.column])]
        columns = column_roles.variable_columns(table, taken, is_tracker=is_tracker)
        table.leave_out({*range(table.width)} - {*columns, *track_columns, clock.column})
    if not columns:
        raise table.error(
            "no column of numbers is left for the variables; choose them with columns= (--columns), or a "
            "column of states with state= (--state)"
        )
    values = table.numbers(columns)
    return columns, np.where(np.isfinite(values), values, np.nan)


def _without(
    table: Columns, columns: list[int], values: Floats, is_idle: Flags, reason: str
) -> tuple[list[int], Floats]:
    """The columns that are not idle, unless all are."""
    if is_idle.all() or not is_idle.any():
        return columns, values
    table.leave_out(np.compress(is_idle, columns).tolist(), reason)
    return np.compress(~is_idle, columns).tolist(), values[:, ~is_idle]


def _variables(table: Columns, options: Options, columns: list[int], is_wide: bool) -> tuple[str, ...]:
    if not is_wide:
        names = (
            column_roles.column_variables(table, columns) if options.variables is None else options.variables
        )
        return variable_names(names, len(columns))
    dimension = len(column_roles.as_list(options.variables))
    if not dimension or len(columns) % dimension:
        raise table.error(f"{len(columns)} columns do not split into tracks of {dimension} variables")
    return variable_names(options.variables, dimension)


def _refuse_sorted_variable(table: Columns, column: int, moves: Integers) -> None:
    """Any variable looks like uneven times once it is sorted. `moves` are the steps among the rows."""
    if table.key(column) == "t" and 1 / 3 < np.mean(moves < 0) < 1:
        raise table.error(
            f"{table.title(column)} neither rises nor follows a clock; if it is the time, say so with time= "
            '(--time), and if it is a variable, give time="none" (--time none) with dt= (--dt)'
        ) from None


def _refuse_track_numbers(table: Columns, columns: list[int], values: Floats, tracks: Integers) -> None:
    """A column of whole numbers that hardly ever changes labels tracks, whatever it is called."""
    is_inside = np.diff(tracks) == 0
    for column, entries in zip(columns, values.T, strict=True):
        if np.any(entries[:20] % 1) or np.any(entries % 1) or not np.ptp(entries):
            continue
        changes = np.diff(entries)[is_inside]
        most_changes = 0.2 * len(entries) if len(entries) >= 20 else 1
        if np.count_nonzero(changes) < most_changes and not np.any(changes < 0):
            raise table.error(
                f"{table.title(column)} looks like the number of the track; say so with track= (--track), or "
                "choose the variables with columns= (--columns)"
            )


def _note_missing(table: Columns, rows: Integers, values: Floats, ticks: Floats, is_wide: bool) -> None:
    is_absent = np.isnan(values)
    if is_absent.all(axis=(0, 1)).any():
        raise table.error("a variable has a number in no row; choose the variables with columns= (--columns)")
    is_missing = np.asarray(is_absent.all(axis=-1))
    if partial := np.count_nonzero(is_absent.any(axis=-1) & ~is_missing):
        table.notes.append(f"found {counted(partial, 'sample')} with a value for only some of the variables")
    if is_wide:  # a shorter track just ends
        is_missing &= ~np.logical_and.accumulate(is_missing[::-1])[::-1]
    if is_missing.any():
        table.notes.append(
            f"left out {counted(is_missing.sum(), 'sample')} with a missing or infinite value "
            f"({table.places(rows[is_missing.any(axis=1)])})"
        )
    if gaps := np.count_nonzero(np.isfinite(ticks) & (ticks > 1)):
        table.notes.append(f"found {counted(gaps, 'gap')} in time")
