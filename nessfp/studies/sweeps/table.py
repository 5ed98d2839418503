"""The table that a sweep returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.studies.sweeps.cells import Cell, as_cell
from nessfp.studies.sweeps.evaluation import Outcome
from nessfp.studies.sweeps.flat_columns import flat_columns
from nessfp.studies.sweeps.points import Points
from nessfp.support.arrays import Flags, read_only
from nessfp.support.frozen import Frozen
from nessfp.support.names import printable, unknown_name, unused_name
from nessfp.support.results import Columns, Contents, Result, Rows, recorded

Column = np.ndarray | tuple[Any, ...]

_MOST_PRINTED_ERRORS = 10


@dataclass(frozen=True, eq=False, repr=False)
class SweepTable(Frozen, Result):
    """The results of `sweep`: one row for each point, with the last parameter varying fastest.

    `table[name]` is a column: an array whose first axis runs over the points, with NaN where a point failed.
    Text, and arrays of unequal shapes, give an array of objects with None there.

    Attributes
    ----------
    parameters : tuple of str
        The swept names. Their columns come first.
    shape : tuple of int
        The number of values of each parameter.
    names : tuple of str
        The names of all columns.
    columns : tuple
        The columns, in that order.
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
        """List the columns, so that `pandas.DataFrame(dict(table))` works.

        Returns
        -------
        tuple of str
            Their `names`.
        """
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
        """Arrange a column with one axis for each parameter, as a contour plot needs it.

        Parameters
        ----------
        name
            One of `names`.

        Returns
        -------
        ndarray
            Its leading axes have the table's `shape`.
        """
        column = self[name]
        return column.reshape(self.shape + column.shape[1:])

    def describe_point(self, index: int) -> str:
        """Put the parameters of one row into words.

        Parameters
        ----------
        index
            The number of the row, from 0.

        Returns
        -------
        str
            Such as "w=0.5, k=2".
        """
        return ", ".join(f"{printable(name)}={cell_text(self[name][index])}" for name in self.parameters)

    def __repr__(self) -> str:
        return str(self)

    def _contents(self) -> Contents:
        failed = np.flatnonzero(self.failed)

        def shown() -> Columns:
            return [(name, _Texts(self[name])) for name in self.names]

        return Contents(
            f"{len(self):,} points, {len(failed):,} failed",
            [
                Rows("", shown, most_columns=len(self.names)),
                *recorded(self, "parameters", "shape", "errors", "warnings", columns=lambda: dict(self)),
            ],
            table=lambda: flat_columns(dict(self), self.parameters, self.errors, self.warnings),
            figure="sweep",
            notes=[
                f"failed at {self.describe_point(index)}: {self.errors[index]}"
                for index in failed[:_MOST_PRINTED_ERRORS]
            ],
            arrays=lambda: dict(zip(self.names, self.columns, strict=True)),
        )


@dataclass(frozen=True)
class _Texts:
    """A column whose cells are put into words only if they are shown."""

    cells: np.ndarray

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, row: int) -> str:
        return cell_text(self.cells[row])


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
