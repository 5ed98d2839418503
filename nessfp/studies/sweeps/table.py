"""The table that a sweep returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.studies.sweeps.cells import Cell, as_cell
from nessfp.studies.sweeps.evaluation import Outcome
from nessfp.studies.sweeps.points import Points
from nessfp.support.arrays import Flags, read_only
from nessfp.support.frozen import Frozen
from nessfp.support.names import printable, unknown_name, unused_name
from nessfp.support.text_table import aligned

Column = np.ndarray | tuple[Any, ...]

_MOST_PRINTED_ROWS = 60
_MOST_PRINTED_ERRORS = 10


@dataclass(frozen=True, eq=False, repr=False)
class SweepTable(Frozen):
    """One row per point, with the last parameter varying fastest.

    ``table[name]`` is a column: an array whose first axis runs over the points, with NaN where a point
    failed. Text, and arrays of unequal shapes, give an array of objects with None there.

    Attributes
    ----------
    parameters : tuple of str
        The swept names. Their columns come first.
    shape : tuple of int
        The number of values of each parameter.
    names : tuple of str
        The names of all columns.
    errors : tuple of str or None
        For each point, why it failed.
    warnings : tuple of tuple of str
        For each point, the warnings that it raised.
    """

    parameters: tuple[str, ...]
    shape: tuple[int, ...]
    names: tuple[str, ...]
    columns: tuple[Column, ...]
    errors: tuple[str | None, ...]
    warnings: tuple[tuple[str, ...], ...]

    @property
    def failed(self) -> Flags:
        """Whether each point failed."""
        return np.array([error is not None for error in self.errors])

    def __len__(self) -> int:
        return len(self.errors)

    def keys(self) -> tuple[str, ...]:
        """The columns' names, so that ``pandas.DataFrame(dict(table))`` works."""
        return self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.names:
            raise unknown_name("column", name, self.names)
        column = self.columns[self.names.index(name)]
        if isinstance(column, np.ndarray):
            return read_only(column)
        return np.fromiter(column, dtype=object, count=len(column))

    def reshaped(self, name: str) -> np.ndarray:
        """A column with one leading axis per parameter."""
        column = self[name]
        return column.reshape(self.shape + column.shape[1:])

    def describe_point(self, index: int) -> str:
        """The parameters of one row, as in ``w=0.5, k=2``."""
        return ", ".join(f"{printable(name)}={cell_text(self[name][index])}" for name in self.parameters)

    def __repr__(self) -> str:
        shown: Sequence[int | None] = range(len(self))
        if len(self) > _MOST_PRINTED_ROWS:
            half = _MOST_PRINTED_ROWS // 2
            shown = [*range(half), None, *range(len(self) - half, len(self))]
        columns = [self[name] for name in self.names]
        rows = [[printable(name) for name in self.names]]
        rows += [["..." if row is None else cell_text(column[row]) for column in columns] for row in shown]
        lines = [aligned(rows)]
        failed = np.flatnonzero(self.failed)
        if len(failed) or len(self) > _MOST_PRINTED_ROWS:
            lines.append(f"{len(self):,} points, {len(failed):,} failed")
        for index in failed[:_MOST_PRINTED_ERRORS]:
            lines.append(f"failed at {self.describe_point(index)}: {printable(self.errors[index])}")
        return "\n".join(lines)


def cell_text(cell: Any) -> str:
    """One cell, short enough to print."""
    if cell is None:
        return "-"
    if isinstance(cell, str):
        return printable(cell)
    if np.ndim(cell):
        if np.ndim(cell) == 1 and len(cell) <= 4:
            return "[" + " ".join(cell_text(entry) for entry in cell) + "]"
        return "[" + "x".join(map(str, np.shape(cell))) + " array]"
    return f"{cell:.6g}" if np.asarray(cell).dtype.kind in "fc" else str(cell)


def build_table(points: Points, outcomes: Sequence[Outcome]) -> SweepTable:
    """The table of all points' outcomes, which come in the points' order."""
    columns: dict[str, Column] = {}
    positions = np.unravel_index(np.arange(len(points)), points.shape)
    for (name, values), chosen in zip(points.ranges.items(), positions, strict=True):
        distinct = _column([_parameter_cell(value) for value in values])
        is_array = isinstance(distinct, np.ndarray)
        columns[name] = np.asarray(distinct)[chosen] if is_array else tuple(distinct[i] for i in chosen)
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.cells):
        cells = [outcome.cells.get(name) for outcome in outcomes]
        if name in points.ranges and _repeats(cells, columns[name]):
            continue
        columns[unused_name(name, columns)] = _column(cells)
    return SweepTable(
        parameters=tuple(points.ranges),
        shape=points.shape,
        names=tuple(columns),
        columns=tuple(columns.values()),
        errors=tuple(outcome.error for outcome in outcomes),
        warnings=tuple(outcome.warnings for outcome in outcomes),
    )


def number_columns(table: SweepTable, names: Any = None) -> list[str]:
    """The given results, checked to be arrays of real numbers; or else all that have one number a point."""
    real = [name for name in table.names if table[name].dtype.kind in "biuf"]
    if names is None:
        return [name for name in real if name not in table.parameters and table[name].ndim == 1]
    chosen = [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if table[name].dtype.kind not in "biuf":
            raise ModelError(f"the column {name!r} does not hold real numbers of one shape; choose another")
    return chosen


def _parameter_cell(value: Any) -> Cell:
    cell = as_cell(value)
    return str(getattr(value, "__name__", value)) if cell is None else cell


def _repeats(cells: Sequence[Cell | None], column: Column) -> bool:
    return all(cell is None or np.array_equal(cell, given) for cell, given in zip(cells, column, strict=True))


def _column(cells: Sequence[Cell | None]) -> Column:
    present = [cell for cell in cells if cell is not None]
    arrays = [cell for cell in present if isinstance(cell, np.ndarray)]
    if len(arrays) < len(present) or len({array.shape for array in arrays}) > 1:
        return tuple(
            cell.item() if isinstance(cell, np.ndarray) and not cell.ndim else cell for cell in cells
        )
    missing = np.full(arrays[0].shape, np.nan)
    return np.array([missing if cell is None else cell for cell in cells])
