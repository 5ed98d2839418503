"""A sweep's table as rows of single values, for CSV."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.studies.sweeps.table import SweepTable, unused_name

_MOST_COLUMNS = 16_384  # a spreadsheet's limit


def sweep_rows(table: SweepTable) -> tuple[list[str], Iterator[list[Any]]]:
    """The header and the rows. An array takes a column for each entry, as `name[i,j]`; a gap is empty."""
    columns = {name: table[name] for name in table}
    shapes = {name: _largest_shape(name, column) for name, column in columns.items()}
    if sum(int(np.prod(shape)) for shape in shapes.values()) > _MOST_COLUMNS:
        raise ModelError("the table's arrays have too many entries for CSV; save it as .npz")
    entries = [(name, entry) for name, shape in shapes.items() for entry in np.ndindex(shape)]
    header = [f"{name}[{','.join(map(str, entry))}]" if entry else name for name, entry in entries]
    header += [unused_name("error", header), unused_name("warnings", header)]

    def rows() -> Iterator[list[Any]]:
        for index, (error, warnings) in enumerate(zip(table.errors, table.warnings, strict=True)):
            values = [
                _entry(columns[name][index], entry) if error is None or name in table.parameters else None
                for name, entry in entries
            ]
            yield [*values, error, "; ".join(warnings) or None]

    return header, rows()


def _largest_shape(name: str, column: np.ndarray) -> tuple[int, ...]:
    if column.dtype != object:
        return column.shape[1:]
    shapes = {np.shape(cell) for cell in column if cell is not None}
    if len({len(shape) for shape in shapes}) > 1:
        raise ModelError(f"the arrays of {name!r} differ in their number of axes; save the table as .npz")
    return tuple(map(max, zip(*shapes, strict=True)))


def _entry(cell: Any, entry: tuple[int, ...]) -> Any:
    if cell is None or any(place >= count for place, count in zip(entry, np.shape(cell), strict=True)):
        return None
    value = cell[entry] if entry else cell
    return value.item() if isinstance(value, np.generic) else value
