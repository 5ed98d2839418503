"""Turn what a swept function returns into named cells of plain data."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.results import Result

Cell = np.ndarray | str
Cells = dict[str, Cell]

_STATE_TOTALS = ("entropy_production", "squared_current_norm")


def cells_of(result: Any) -> Cells:
    """One cell per number, array or text in `result`. Nested names are joined by dots."""
    if result is None:
        raise ModelError("the function returned None; return a number, an array, a dict or a steady state")
    cells: Cells = {}
    _gather(result, "", cells)
    return cells


def as_cell(value: Any) -> Cell | None:
    """`value` as text or as an array of numbers, or None if it is neither."""
    if isinstance(value, str):
        return str(value)
    if np.ma.isMaskedArray(value):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.array(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind == "O" and all(_is_number(entry) for entry in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        return None
    return array if array.dtype.kind in "biufc" else None


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "is_number", False) is True


def _gather(value: Any, name: str, cells: Cells) -> None:
    parts = _named_parts(value)
    if parts is None and (cell := as_cell(value)) is not None:
        if (name or "value") in cells:
            raise ModelError(f"the function returned two values named {name!r}; rename one")
        cells[name or "value"] = cell
        return
    if parts is None and isinstance(value, tuple | list):
        parts = dict(enumerate(value))
        name = name or "value"
    if parts is None:
        raise ModelError(
            f"the function returned a {type(value).__name__}{f' under {name!r}' if name else ''}, which a "
            "table cannot hold; return numbers, arrays, text, steady states, or a dict of these"
        )
    for key, part in parts.items():
        if part is not None:
            _gather(part, f"{name}.{key}" if name else str(key), cells)


def _named_parts(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, Result) and value._swept:
        totals = {name: total_or_nan(value, name) for name in _STATE_TOTALS}
        return totals | {name: getattr(value, name) for name in value._swept}
    if hasattr(value, "_asdict"):
        return value._asdict()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return None


def total_or_nan(state: Any, name: str) -> Any:
    """A state's entropy production or norm, and NaN where the state says that it is undefined."""
    try:
        total = getattr(state, name)
    except ModelError:
        return np.nan
    return np.nan if total is None else total
