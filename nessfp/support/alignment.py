"""Put the rows and columns of a labelled matrix, from a file or a data frame, in one order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nessfp.errors import ModelError, warn_accuracy
from nessfp.support.names import listing


def places_of(wanted: Sequence[Any], labels: Sequence[Any]) -> list[int] | None:
    """Where each wanted label stands among `labels`, or None unless both hold the same ones, once each.

    A file or a header makes text of numbers, so 7 also finds "7", and failing that case is ignored.
    """
    for key in (lambda label: label, str, lambda label: str(label).strip().casefold()):
        places = {key(label): place for place, label in enumerate(labels)}
        if len(places) == len(labels) == len(wanted) and places.keys() == set(map(key, wanted)):
            return [places[key(label)] for label in wanted]
    return None


def by_label(table: Any, wanted: Sequence[Any] | None, name: str) -> tuple[Any, Sequence[Any] | None]:
    """A square data frame or a series as an array in the order of `wanted`, or else of its own rows.

    Also gives the labels in that order. Anything else passes unchanged. Labels that share nothing with
    `wanted` are renamed by it.
    """
    if not hasattr(table, "iloc") or table.shape[0] != table.shape[-1]:
        return table, wanted
    values, rows, columns = table.to_numpy(), table.axes[0], table.axes[-1]
    named = [axis.tolist() for axis in (rows, columns) if not _only_counts(axis)]
    if not named:
        return values, wanted
    labels = named[0]
    if values.ndim == 2 and (order := places_of(rows.tolist(), columns.tolist())) is not None:
        values, labels = values[:, order], rows.tolist()
    elif values.ndim == 2 and len(named) == 2:
        _refuse_near_match(labels, named[1], f"the rows of {name} are labelled", "its columns")
        warn_accuracy(
            f"the rows and the columns of {name} share no label, and were taken to be in one order; "
            "give both the same labels"
        )
    if wanted is None:
        return values, labels
    if (order := places_of(wanted, labels)) is not None:
        return values[np.ix_(*[order] * values.ndim)], wanted
    if not isinstance(wanted, range):
        _refuse_near_match(labels, wanted, f"{name} is labelled", "the model")
    return values, wanted


def by_variable(given: dict[str, Any], variables: Sequence[str]) -> tuple[dict[str, Any], Sequence[Any]]:
    """A model's frames and series in the order of its variables, or else of the first with labels."""
    aligned, labels = dict(given), variables or None
    for name, table in given.items():
        if name == "sigma" and hasattr(table, "columns"):  # its columns are sources of noise
            rows, labels = by_label(table.assign(row=range(len(table)))["row"], labels, name)
            aligned[name] = table.to_numpy()[rows]
        else:
            aligned[name], labels = by_label(table, labels, name)
    return aligned, labels or ()


def _only_counts(axis: Any) -> bool:
    """Whether this is the index that pandas gives to an axis without labels."""
    return (getattr(axis, "start", None), getattr(axis, "step", None)) == (0, 1)


def _refuse_near_match(labels: Sequence[Any], others: Sequence[Any], subject: str, other: str) -> None:
    if not set(map(str, labels)).isdisjoint(map(str, others)):
        raise ModelError(
            f"{subject} {listing(labels)}, but {other} {listing(others)}; give both the same labels, "
            "once each, or pass a plain array"
        )
