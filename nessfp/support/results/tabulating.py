"""A result's contents as columns, and as the entries of a JSON object."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.support.doubts import unjudged
from nessfp.support.results.contents import Columns, Contents, LabelColumn, Quantity, label_keys


@unjudged()
def columns_of(contents: Contents, variables: Sequence[str] | None = None) -> Columns:
    """The result's own table, or else one with a row for each entry of each shown quantity."""
    if variables and contents.named_table is not None:
        return contents.named_table(variables)
    return entry_columns(contents.shown_quantities) if contents.table is None else contents.table()


def entry_columns(quantities: Sequence[Quantity]) -> Columns:
    """The columns quantity, row, column and value, and error if any quantity has one."""
    has_errors = any(quantity.error for quantity in quantities)
    names = ("quantity", "row", "column", "value", "error")[: 4 + has_errors]
    rows = [row for quantity in quantities for row in _entries(quantity)]
    return [(name, [row[place] for row in rows]) for place, name in enumerate(names)]


def _entries(quantity: Quantity) -> Iterator[tuple[Any, ...]]:
    value, labels = quantity.value(), quantity.labels
    error = None if quantity.error is None or value is None else quantity.error()
    if labels is None:
        yield quantity.name, None, None, value, error
        return
    if value is None:
        return
    is_sparse = sparse.issparse(value)
    places = sparse.coo_array(value).coords if is_sparse else np.indices(value.shape).reshape(value.ndim, -1)
    if len(places[0]):
        errors = [None] * len(places[0]) if error is None else error[tuple(places)].tolist()
        ends = [[labels[index] for index in axis.tolist()] for axis in places] + [[None] * len(errors)]
        for entry in zip(*ends[:2], value[tuple(places)].tolist(), errors, strict=True):
            yield quantity.name, *entry


def as_column(values: Any) -> np.ndarray:
    """An array with one entry to a row. Labels stay as they are, even tuples or a mix of numbers and text."""
    if isinstance(values, np.ndarray):
        return values
    if isinstance(values, LabelColumn):
        return as_column(list(values.labels))[values.indices]
    kinds = set(map(type, values))
    if kinds <= {int} or kinds <= {bool} or all(issubclass(kind, float) for kind in kinds):
        return np.array(values)
    if all(issubclass(kind, float | None) for kind in kinds) and kinds != {type(None)}:
        return np.array(values, dtype=float)
    return np.fromiter(values, dtype=object, count=len(values))


def largest_columns(columns: Columns, most: int) -> Columns:
    """At most `most` of these columns of numbers, in their order: those that reach furthest from zero."""
    peaks = [np.abs(values[np.isfinite(values)]).max(initial=0) for _, values in columns]
    return [columns[place] for place in sorted(np.argsort(np.negative(peaks), kind="stable")[:most])]


def record_of(contents: Contents) -> dict[str, Any]:
    """The recorded quantities by name."""
    record = {}
    for part in contents.parts:
        for quantity in (part, *part.beside) if isinstance(part, Quantity) else ():
            for suffix, read in (("", quantity.value), ("_error", quantity.error)):
                if quantity.is_recorded and read is not None:
                    record[quantity.name + suffix] = _keyed(read(), quantity)
    return record


def _keyed(value: Any, quantity: Quantity) -> Any:
    if quantity.labels is None or not (quantity.is_keyed or sparse.issparse(value)):
        return value
    keys = label_keys(quantity.labels)
    if not sparse.issparse(value):
        return dict(zip(keys, np.asarray(value).tolist(), strict=True))
    nested: dict[str, dict[str, float]] = {key: {} for key in keys}
    entries = value.tocoo()
    for row, column, entry in zip(*(part.tolist() for part in (*entries.coords, entries.data)), strict=True):
        nested[keys[row]][keys[column]] = entry
    return nested
