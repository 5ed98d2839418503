"""The labels of a chain's states, and the way from a label to its index."""

import operator
from bisect import bisect_left
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Integers
from nessfp.support.frozen import Frozen
from nessfp.support.names import listing, unknown_name

Labels = Sequence[Any]


@dataclass(frozen=True, eq=False, repr=False)
class Configurations(Frozen, Sequence[Any]):
    """Tuples of integers as labels, held as the lexicographically sorted rows of one array.

    A million of them cost no Python objects, and `numpy.asarray` gives the array.
    """

    rows: Integers

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, position: Any) -> Any:
        chosen = self.rows[position].tolist()
        return tuple(map(tuple, chosen)) if isinstance(position, slice) else tuple(chosen)

    def __iter__(self) -> Iterator[Any]:
        return (tuple(row.tolist()) for row in self.rows)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.rows, dtype=dtype, copy=copy)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Configurations):
            return np.array_equal(self.rows, other.rows)
        return isinstance(other, tuple) and len(other) == len(self) and tuple(self) == other

    def __repr__(self) -> str:
        return f"({listing(self)})"


def checked_labels(states: Iterable[Hashable] | None, size: int | None = None) -> Labels:
    """Distinct hashable labels, one for each of `size` states. The default is 0, 1, ..."""
    if states is None:
        return range(size or 0)
    if isinstance(states, Set) and not isinstance(states, type({}.keys())):
        raise ModelError("states is a set, which has no order; give a list of labels")
    labels: Labels
    if isinstance(states, range | Configurations):
        labels = states
    else:
        try:
            labels = tuple(states.tolist() if isinstance(states, np.ndarray) else states)
            is_distinct = len(set(labels)) == len(labels)
        except TypeError:
            raise ModelError(
                "states must be a list of hashable labels, such as strings, numbers or tuples"
            ) from None
        if not is_distinct:
            repeated = Counter(labels).most_common(1)[0][0]
            raise ModelError(f"states holds {repeated!r} more than once; give each state its own label")
    if size is not None and len(labels) != size:
        raise ModelError(f"states has {len(labels):,} labels for {size:,} states; give one for each")
    return labels


def labels_in_pairs(*tables: Any) -> tuple[Hashable, ...]:
    """The labels in the (from, to) keys of those `tables` that are dicts, in order of first appearance."""
    pairs = (checked_pair(key) for table in tables if isinstance(table, Mapping) for key in table)
    return tuple(dict.fromkeys(label for pair in pairs for label in pair))


def checked_pair(key: Any) -> tuple[Hashable, Hashable]:
    """A key of the form (from, to)."""
    if not isinstance(key, tuple) or len(key) != 2:
        raise ModelError(f"the key {repr(key)[:80]} is not a pair; write each entry as (from, to): value")
    return key


class LabelIndex:
    """Finds states by label. The table behind it is built on first use."""

    def __init__(self, states: Labels, channels: Iterable[str] = ()) -> None:
        self.states, self.channels = states, tuple(channels)

    @cached_property
    def _table(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self.states)}

    def find(self, label: Any) -> int | None:
        """The index of a label, or None if it names no state."""
        try:
            if isinstance(self.states, range):
                return self.states.index(operator.index(label))
            if isinstance(self.states, Configurations):
                position = bisect_left(self.states, label)
                return position if self.states[position] == label else None
            return self._table.get(label)
        except (TypeError, ValueError, IndexError):
            return None

    def of(self, label: Any) -> int:
        """The index of a label that must name a state."""
        position = self.find(label)
        if position is None:
            raise unknown_name("state", label, self.states)
        return position

    def chosen(self, labels: Any, name: str) -> Flags:
        """A mask of the states named by a list of labels, by one label, by a mask, or by a test of labels."""
        is_chosen = np.zeros(len(self.states), dtype=bool)
        if self._is_mask(labels):
            is_chosen[:] = np.ravel(labels)
        elif callable(labels) and self.find(labels) is None:
            answers = [labels(label) for label in self.states]
            if not self._is_mask(answers):
                raise ModelError(f"{name} is a function, so it must return True or False for each label")
            is_chosen[:] = answers
        elif isinstance(labels, str) or not isinstance(labels, Iterable) or self.find(labels) is not None:
            is_chosen[self.of(labels)] = True
        else:
            is_chosen[[self.of(label) for label in labels]] = True
        if not is_chosen.any():
            raise ModelError(f"{name} is empty; name at least one state")
        return is_chosen

    def _is_mask(self, labels: Any) -> bool:
        """True and False would otherwise pass for the labels 1 and 0."""
        if isinstance(labels, np.ndarray):
            return labels.dtype == bool and labels.size == len(self.states)
        is_full_list = isinstance(labels, list) and len(labels) == len(self.states)
        return is_full_list and all(isinstance(flag, bool | np.bool_) for flag in labels)


def describe_groups(groups: Sequence[Integers], states: Labels) -> str:
    """The first few groups of states, by label."""

    def describe(group: Integers) -> str:
        rest = f" and {len(group) - 6:,} more" if len(group) > 6 else ""
        return "{" + listing([states[position] for position in group[:6]]) + rest + "}"

    shown = ", ".join(describe(group) for group in groups[:5])
    return shown if len(groups) <= 5 else f"{shown} and {len(groups) - 5:,} more"
