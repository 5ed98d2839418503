"""A table seen as columns, whether it came from a file or a data frame, and the options for reading it."""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, Integers, positive_number
from nessfp.support.names import listing, one_of, unknown_name

UNIT = re.compile(r"\([^()]*\)$|\[[^\[\]]*\]$")
_MOST_NAMED_COLUMNS = 100
_INDEX = re.compile(r"-?[0-9]{1,9}")


def name_key(name: str) -> str:
    """A column's name without case, spacing or a unit: `Rate (1/s)` and ` rate ` share one key."""
    return re.sub(r"[\W_]+", "", without_unit(name)).casefold()


def without_unit(name: str) -> str:
    text = unicodedata.normalize("NFKC", name[:200]).strip()
    return UNIT.sub("", text).strip() or text


def column_title(names: Sequence[str] | None, column: int) -> str:
    """A column in a message: its name, or else the index by which an option would choose it."""
    name = names[column] if names and column < len(names) else ""
    return f"column {name[:60]!r}" if name else f"column {column} (from 0)"


@dataclass(frozen=True)
class Options:
    """The user's choices, as `read_trajectories` documents them."""

    time: Any = None
    track: Any = None
    columns: Any = None
    state: Any = None
    variables: Any = None
    dt: float | None = None
    periods: Any = None
    wide: bool | None = None
    repeats: str | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            object.__setattr__(self, "dt", positive_number(self.dt, "dt"))
            if not 1e-100 < vars(self)["dt"] < 1e100:
                raise ModelError(f"dt is {self.dt:g}, too far from 1 to work with; use another unit of time")
        if self.repeats is not None:
            one_of("choice for repeats", self.repeats, ("later", "split", "drop"))


class Columns:
    """Columns held in memory. A file format adds what it declares.

    `sets` numbers each row's track. `periods` is by column. `restarts` is "continue" if a program that
    restarts always rewrites part of its run, and "either" if it may also begin anew.
    `skips_rows` says that a data frame's own numbers for its rows rise unevenly, as after `dropna`.
    """

    sets: Integers | None = None
    restarts: str | None = None
    skips_rows = False

    def __init__(self, names: Sequence[str] | None, arrays: Sequence[Any], source: str) -> None:
        self.names = None if names is None else tuple(names)
        self.source = source
        self.width = len(arrays)
        self.length = len(arrays[0]) if self.width else 0
        self.periods: dict[int, float] = {}
        self.notes: list[str] = []
        self._arrays = arrays

    def numbers(self, columns: Sequence[int]) -> Floats:
        """(rows, columns), with NaN for a missing value."""
        return np.stack([self._numbers(column) for column in columns], axis=-1)

    def stamps(self, column: int) -> Floats:
        """A column of times as numbers; dates become seconds from the first."""
        array = self._arrays[column]
        return seconds(array) if array.dtype.kind in "mM" else self._numbers(column)

    def labels(self, column: int) -> list[Any]:
        """A column's entries, with None for a missing one."""
        return [None if _is_missing(entry) else entry for entry in self._arrays[column].tolist()]

    def holds_numbers(self, column: int) -> bool:
        array = self._arrays[column]
        if array.dtype.kind == "O":
            return any(isinstance(entry, numbers.Real) and entry == entry for entry in array[:1000])
        return array.dtype.kind in "iufc"

    def holds_dates(self, column: int) -> bool:
        return bool(self._arrays[column].dtype.kind in "mM")

    def place(self, row: int) -> str:
        return f"{self.source}, row {row}"

    def places(self, rows: Integers) -> str:
        """The first few of these rows, for a note."""
        return f"row{'s' * (len(rows) > 1)} {listing(np.sort(rows).tolist())}"

    def leave_out(self, columns: Iterable[int], reason: str = "", cure: str = "columns= (--columns)") -> None:
        """Name in a note the columns that are not used, and say how to choose them."""
        names = [
            repr(self.names[column][:60]) if self.names and self.names[column] else self.title(column)
            for column in sorted(set(columns))
        ]
        if rest := names[_MOST_NAMED_COLUMNS:]:
            names[_MOST_NAMED_COLUMNS:] = [f"and {len(rest):,} more"]
        if names:
            self.notes.append(f"ignored {', '.join(names)}{reason}; {cure} chooses otherwise")

    def error(self, problem: str) -> ModelError:
        return ModelError(f"{self.source}: {problem}")

    def title(self, column: int) -> str:
        return column_title(self.names, column)

    def key(self, column: int) -> str:
        return name_key(self.names[column]) if self.names else ""

    def find(self, keys: Sequence[str], option: str, taken: Sequence[int] = ()) -> int | None:
        """The column with the first of these keys that occurs, among those not taken."""
        own_keys = ["" if column in taken else self.key(column) for column in range(self.width)]
        for key in keys:
            matches = [column for column, own in enumerate(own_keys) if own == key and key]
            if len(matches) > 1:
                raise self.error(
                    f"{self.title(matches[0])} and {self.title(matches[1])} have the same name; choose by "
                    f"index, {matches[0]} or {matches[1]}, with {option}= (--{option})"
                )
            if matches:
                return matches[0]
        return None

    def chosen(self, choice: Any, option: str) -> int:
        """The column that the user gave by name, or by index from 0, or from -1 for the last."""
        if isinstance(choice, str):
            if self.names and self.names.count(choice) == 1:
                return self.names.index(choice)
            if _INDEX.fullmatch(choice.strip()):
                choice = int(choice)
            elif (column := self.find([name_key(choice)], option)) is not None:
                return column
            elif self.names:
                raise self.error(str(unknown_name(f"column for {option}= (--{option})", choice, self.names)))
        is_index = isinstance(choice, numbers.Integral) and not isinstance(choice, bool)
        if not is_index or not -self.width <= choice < self.width:
            raise self.error(
                f"{option}= (--{option}) is {choice!r}; give an index from 0 to {self.width - 1}"
                + (", or a column's name" if self.names else ", since the columns have no names")
            )
        return int(choice) % self.width

    def _numbers(self, column: int) -> Floats:
        array = self._arrays[column]
        if array.dtype.kind in "biuf":
            return array.astype(np.float64)
        entries = self.labels(column)
        for row, entry in enumerate(entries):
            if entry is not None and (array.dtype.kind in "mM" or not isinstance(entry, numbers.Real)):
                raise ModelError(
                    f"{self.place(row)}: {entry!r:.60} in {self.title(column)} is not a real number"
                )
        return np.array(entries, dtype=np.float64)


def is_frame(data: Any) -> bool:
    """Whether this is a data frame, a mapping of columns or a structured array."""
    is_structured = isinstance(data, np.ndarray) and data.dtype.names is not None
    return is_structured or hasattr(data, "columns") or isinstance(data, dict)


def frame_columns(frame: Any, source: str = "the data frame") -> Columns:
    """The columns of anything for which `is_frame` holds. A named index counts as columns."""
    if hasattr(frame, "reset_index"):
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame
        if frame.index.dtype.kind in "mM" and "time" not in frame.columns:
            frame = frame.rename_axis("time").reset_index()
    names = list(frame.dtype.names if isinstance(frame, np.ndarray) else getattr(frame, "columns", frame))
    arrays = [np.asarray(frame[name]) for name in names]
    if not arrays or any(array.ndim != 1 or len(array) != len(arrays[0]) for array in arrays):
        raise ModelError(f"{source} needs columns of one length, each with a name of its own")
    table = Columns([str(name) for name in names], arrays, source)
    if hasattr(frame, "reset_index") and frame.index.dtype.kind in "iu" and len(frame) > 2:
        strides = np.diff(np.asarray(frame.index, dtype=float))
        table.skips_rows = bool(0 < strides.min() < strides.max())
    return table


def seconds(moments: np.ndarray) -> Floats:
    """Dates or durations as seconds, from the earliest date."""
    is_known = ~np.isnat(moments)
    if moments.dtype.kind == "M":
        moments = moments - (moments[is_known].min() if is_known.any() else moments)
    return moments / np.timedelta64(1, "s")


def _is_missing(entry: Any) -> bool:
    try:
        return entry is None or bool(entry != entry)
    except (TypeError, ValueError):  # pandas.NA will not say whether it equals itself
        return True
