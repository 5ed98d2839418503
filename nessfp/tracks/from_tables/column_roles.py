"""Decide which columns of a table hold the time, the track and the variables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, Integers
from nessfp.tracks.from_tables.clock import LATEST_TIME, counts_rows, find_ticks, looks_like_clock, unrounded
from nessfp.tracks.from_tables.columns import Columns, Options, without_unit

_TIME_UNITS = ("s", "sec", "seconds", "ms", "us", "ns", "ps", "min")
TIME_KEYS = ("time", "t", "positiont", "times", "timestamp", *(f"time{unit}" for unit in _TIME_UNITS), "ts")
FRAME_KEYS = ("frame", "frames", "framenumber", "frameid", "step", "timestep", "slice")
_TRACK_STEMS = ("track", "particle", "path", "trajectory", "traj", "run", "trial", "replica", "bead")
TRACK_KEYS = (*(stem + ending for stem in _TRACK_STEMS for ending in ("id", "", "n", "number")), "id")
_AXIS_SPELLINGS = ("{}", "position{}", "pos{}", "{}pos", "{}position", "centroid{}", "{}um", "{}nm", "{}px")
AXIS_KEYS = {axis: tuple(spelling.format(axis) for spelling in _AXIS_SPELLINGS) for axis in "xyz"}
# What trackers and biased simulations record beside the motion.
_EXTRAS = re.compile(r"mass|rawmass|size|ecc|signal|ep|quality|intensity|radius|area|likelihood|label")
_BIAS = re.compile(r".*\.(r?bias|force2|work|rct)")
_ROW_NUMBER = re.compile(r"|index|unnamed\d+")
_MOST_UNNAMED_VARIABLES = 3
_PROBED_ROWS = 400


@dataclass(frozen=True, eq=False)
class Clock:
    """Each row's time or frame number, and the column it came from, if any."""

    stamps: Floats
    counts_frames: bool
    column: int | None
    spare_columns: tuple[int, ...] = ()


def is_none(choice: Any) -> bool:
    """Whether the user said that there is no such column."""
    return choice is False or (isinstance(choice, str) and choice.lower() == "none")


def as_list(choice: Any) -> list[Any]:
    return list(choice) if isinstance(choice, list | tuple | range | np.ndarray) else [choice]


def find_clock(table: Columns, options: Options, tracks: Integers, taken: Sequence[int]) -> Clock:
    """The time column; else frame numbers; else the rows' own order."""
    keys = [table.key(column) for column in range(table.width)]
    taken = [*taken, *_variables_called_t(table, options, keys, tracks)]
    spare = tuple(
        column for column, key in enumerate(keys) if key in FRAME_KEYS + TIME_KEYS[:5] and column not in taken
    )
    time = frame = None
    if options.time is None:
        time, frame = table.find(TIME_KEYS, "time", taken), table.find(FRAME_KEYS, "time", taken)
        if time is None and frame is None:
            time = _unnamed_clock(table, taken)
    elif not is_none(options.time):
        time = table.chosen(options.time, "time")
        time, frame = (None, time) if keys[time] in FRAME_KEYS else (time, None)
    if time is not None:
        printed = table.stamps(time)
        stamps = unrounded(printed, tracks, table.restarts is not None)
        if not np.array_equal(stamps, printed, equal_nan=True):
            table.notes.append("the times have too few digits to show each step, and were put on their clock")
        return Clock(stamps, False, time, spare)
    if frame is not None:
        frames = table.stamps(frame)
        return Clock(frames, not np.any(np.modf(frames)[0] > 0), frame, spare)
    return Clock(np.arange(float(table.length)), True, None, spare)


def find_tracks(table: Columns, options: Options, taken: Sequence[int]) -> tuple[Integers, list[int]]:
    """Each row's track, from 0, or -1 if it has none; and the columns that say so."""
    if options.track is None:
        named = [column for column in range(table.width) if table.key(column) in TRACK_KEYS]
        measured = [column for column in named if is_measured(table, column)]
        column = table.find(TRACK_KEYS, "track", [*taken, *measured])
        columns = [] if column is None else [column]
    else:
        columns = (
            [] if is_none(options.track) else [table.chosen(one, "track") for one in as_list(options.track)]
        )
    tracks = np.zeros(table.length, np.int64) if table.sets is None else table.sets.astype(np.int64)
    for column in columns:
        codes = _track_codes(table, column)
        if options.track is None and table.key(column) == "id" and codes.max() + 1 == table.length:
            break  # it numbers the rows
        is_known = (tracks >= 0) & (codes >= 0)
        pairs = (tracks * table.length + codes)[is_known]
        tracks = np.full(table.length, -1)
        tracks[is_known] = np.unique(pairs, return_inverse=True)[1]
    return tracks, columns


def label_codes(labels: Sequence[Any]) -> tuple[Integers, list[Any]]:
    """Labels numbered by first appearance, with -1 for None."""
    numbering: dict[Any, int] = {}
    try:
        codes = [-1 if label is None else numbering.setdefault(label, len(numbering)) for label in labels]
    except TypeError:
        raise ModelError("labels must be hashable, such as text, numbers or tuples") from None
    return np.array(codes, dtype=np.int64), list(numbering)


def variable_columns(table: Columns, taken: Sequence[int], *, is_tracker: bool) -> list[int]:
    """The columns that hold the motion, when the user has not said."""
    free = [column for column in range(table.width) if column not in taken]
    if table.names is None:
        return free
    axes = [table.find(keys, "columns") for keys in AXIS_KEYS.values()]
    if is_tracker and None not in axes[:2]:
        chosen = [column for column in axes if column is not None]
    else:
        bookkeeping = _bookkeeping(table.names, table.restarts is not None)
        chosen = [
            column
            for column in free
            if table.holds_numbers(column)
            and not _ROW_NUMBER.fullmatch(table.key(column))
            and table.names[column] not in bookkeeping
            and not (axes[0] is not None and _EXTRAS.fullmatch(table.key(column)))
        ]
    if set(chosen) <= set(axes):  # y before x would mirror every rotation
        chosen.sort(key=axes.index)
    return chosen


def is_wide(table: Columns, options: Options, columns: Sequence[int], *, has_tracks: bool) -> bool:
    """Whether each column is a track of its own."""
    if options.wide is not None:
        return options.wide
    if has_tracks or len(columns) < 2 or options.columns is not None:
        return False
    stems = {table.key(column).rstrip("0123456789") for column in columns}
    if len(stems) > 1 or len(as_list(options.variables)) == len(columns):
        return False
    if stems <= set(_TRACK_STEMS):
        return True
    if len(columns) > _MOST_UNNAMED_VARIABLES:
        raise table.error(
            f"the {len(columns):,} columns could be that many tracks, or that many variables; give wide=True "
            "(--wide) for one track to a column, or wide=False (--no-wide)"
            + ("" if options.periods else ". Angles also need periods=, as in --wide --period 2pi")
        )
    return False


def column_variables(table: Columns, columns: Sequence[int]) -> tuple[str, ...] | None:
    """The columns' names without their units, or None if they do not tell the variables apart."""
    if table.names is None:
        return None
    axes = {key: axis for axis, keys in AXIS_KEYS.items() for key in keys}
    plain = [without_unit(table.names[column]) for column in columns]
    short = [axes.get(table.key(column), name) for column, name in zip(columns, plain, strict=True)]
    for names in (short, plain):
        if len(set(names)) == len(names) and all(name and not name.isdigit() for name in names):
            return tuple(names)
    return None


def _bookkeeping(names: Sequence[str], is_from_program: bool) -> set[str]:
    """All components of PLUMED's biases, bar extended variables. In other tables, `imu.acc` is none."""
    marks = r"r?bias|force2|work|rct|acc|zed|neff|nker|\w+_(cntr|work|kappa)" if is_from_program else "r?bias"
    labels = {found[1] for name in names if (found := re.fullmatch(rf"(.*)\.({marks})", name[:200]))}
    components = {name for name in names if "." in name and name.rpartition(".")[0] in labels}
    return {name for name in names if _BIAS.fullmatch(name) or (name in components and name[-4:] != "fict")}


def _numbers_in(table: Columns, column: int) -> Floats | None:
    try:
        return table.numbers([column])[:, 0] if table.holds_numbers(column) else None
    except ModelError:  # labels may mix numbers and words
        return None


def is_measured(table: Columns, column: int) -> bool:
    """Whether a column with a name such as `path` holds many fractions, which change from row to row."""
    if (numbers := _numbers_in(table, column)) is None:
        return False
    numbers = numbers[np.isfinite(numbers)][:_PROBED_ROWS]
    is_varied = len(np.unique(numbers)) ** 2 > len(numbers) <= 2 * np.count_nonzero(np.diff(numbers))
    return bool((is_varied or table.restarts) and np.any(numbers % 1))


def _variables_called_t(table: Columns, options: Options, keys: list[str], tracks: Integers) -> list[int]:
    """A `t` or `T` that does not rise with another clock is a torsion, a temperature or the like."""
    called_t = [column for column, key in enumerate(keys) if key == "t"]
    clocks = [column for column, key in enumerate(keys) if key in TIME_KEYS + FRAME_KEYS and key != "t"]
    if options.time is not None:
        clocks = [] if is_none(options.time) else [table.chosen(options.time, "time")]
    is_alone = options.time is None and len(called_t + clocks) == 1
    if not called_t:
        return []
    if table.restarts is not None:  # the formats of programs have one clock
        return [] if is_alone else called_t
    steps = np.diff(table.stamps(clocks[0])) if clocks else np.ones(table.length - 1)
    variables = []
    for column in called_t:
        if (numbers := _numbers_in(table, column)) is not None:
            with np.errstate(invalid="ignore", over="ignore"):
                agreement = np.sign(np.diff(numbers)) * np.sign(steps)
            if np.count_nonzero(agreement < 0) > (0.1 if clocks else 0.3) * np.count_nonzero(steps):
                variables.append(column)
    if variables and is_alone:
        if not _has_other_time(table, options) or _may_be_shuffled_times(table.stamps(called_t[0]), tracks):
            return []
        table.notes.append(f"took {table.title(called_t[0])} as a variable, since it follows no clock")
    return variables


def date_column(table: Columns) -> int | None:
    """The one column of dates or durations, whatever its name."""
    dated = [column for column in range(table.width) if table.holds_dates(column)]
    return dated[0] if len(dated) == 1 else None


def _has_other_time(table: Columns, options: Options) -> bool:
    if options.dt is not None or date_column(table) is not None:
        return True
    others = (_numbers_in(table, column) for column in range(table.width) if table.key(column) != "t")
    return any(each is not None and looks_like_clock(each, 0.01) and not counts_rows(each) for each in others)


def _may_be_shuffled_times(stamps: Floats, tracks: Integers) -> bool:
    """Whether these only fall, or once sorted follow a clock with few repeats."""
    is_known = np.abs(stamps) < LATEST_TIME
    stamps, tracks = stamps[is_known], tracks[is_known]
    if not np.any(np.diff(stamps)[np.diff(tracks) == 0] > 0):
        return True
    distinct = np.unique(np.column_stack([tracks, stamps]), axis=0)
    try:
        find_ticks(distinct[:, 1], distinct[:, 0].astype(np.int64))
    except ModelError:
        return False
    return 2 * len(distinct) >= len(stamps)


def _track_codes(table: Columns, column: int) -> Integers:
    if (numbers := _numbers_in(table, column)) is not None:
        is_known = ~np.isnan(numbers)
        if np.all(np.abs(numbers[is_known]) < 2**53) and not np.any(numbers[is_known] % 1):
            return np.where(is_known, np.unique(numbers, return_inverse=True)[1], -1)
    return label_codes(table.labels(column))[0]


def _unnamed_clock(table: Columns, taken: Sequence[int]) -> int | None:
    """The one column that ticks, in a table where no name says which it is."""
    free = [
        column
        for column in range(table.width)
        if column not in taken
        and table.key(column) not in AXIS_KEYS
        and table.holds_numbers(column)
        and not (table.names and _ROW_NUMBER.fullmatch(table.key(column)))
    ]
    values = table.numbers(free) if free else np.empty((0, 0))
    ticking = {column: each for column, each in zip(free, values.T, strict=True) if looks_like_clock(each)}
    rivals = [column for column, each in ticking.items() if not counts_rows(each)]
    # The numbers of the rows give way to an exact clock, but not to a variable that drifts.
    clocks = rivals if len(rivals) == 1 and looks_like_clock(ticking[rivals[0]], 0.01) else list(ticking)
    if len(clocks) > 1:
        raise table.error(
            f"{table.title(clocks[0])} and {table.title(clocks[1])} both rise evenly, as time does; choose "
            "with time= (--time), and the variables with columns= (--columns)"
        )
    if clocks:
        table.notes.append(f"took {table.title(clocks[0])} as the time")
    return clocks[0] if clocks else None
