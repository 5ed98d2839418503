"""A sweep's table as columns of single values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.names import unused_name
from nessfp.support.results import Columns

_MOST_COLUMNS = 16_384  # a spreadsheet's limit


def flat_columns(
    columns: Mapping[str, np.ndarray],
    parameters: Sequence[str],
    errors: Sequence[str | None],
    warnings: Sequence[Sequence[str]],
) -> Columns:
    """An array takes a column for each entry, as `name[i,j]`. A gap is None."""
    shapes = {name: _largest_shape(name, column) for name, column in columns.items()}
    if sum(int(np.prod(shape)) for shape in shapes.values()) > _MOST_COLUMNS:
        raise ModelError("the table's arrays have too many entries for CSV; save it as .npz")
    flat: list[tuple[str, Any]] = [
        (
            f"{name}[{','.join(map(str, entry))}]" if entry else name,
            [
                _entry(cell, entry) if error is None or name in parameters else None
                for cell, error in zip(columns[name], errors, strict=True)
            ],
        )
        for name, shape in shapes.items()
        for entry in np.ndindex(shape)
    ]
    taken = dict(flat)
    flat.append((unused_name("error", taken), errors))
    return [*flat, (unused_name("warnings", taken), ["; ".join(each) or None for each in warnings])]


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
