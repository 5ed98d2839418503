"""The points of a sweep: the product of its parameters' ranges."""

import math
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.memory import require_memory

MOST_POINTS = 10_000_000
_BYTES_PER_POINT = 1_000


@dataclass(frozen=True)
class Points:
    """Every combination of values, numbered so that the last parameter varies fastest."""

    ranges: dict[str, list[Any]]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.ranges.values())

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: int) -> dict[str, Any]:
        chosen = {}
        for name, values in reversed(self.ranges.items()):
            index, position = divmod(index, len(values))
            chosen[name] = values[position]
        return dict(reversed(chosen.items()))


def checked_points(parameters: Any) -> Points:
    """The points for `{name: values}`, where a lone value stands for a range of one."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise ModelError('parameters must map at least one name to its values, as in {"w": [0.5, 1, 2]}')
    points = Points({name: _checked_range(name, values) for name, values in parameters.items()})
    require_few_points(math.prod(points.shape))
    return points


def require_few_points(count: int) -> None:
    """Refuse a sweep whose table alone would be too large."""
    if count > MOST_POINTS:
        raise ModelError(f"the sweep has more than {MOST_POINTS:,} points; use fewer values")
    require_memory(count * _BYTES_PER_POINT, f"a sweep of {count:,} points", "use fewer values")


def _checked_range(name: Any, values: Any) -> list[Any]:
    if not isinstance(name, str):
        raise ModelError(f"the parameter name {name!r} is not text; names become keyword arguments")
    if isinstance(values, set | frozenset | Mapping):
        raise ModelError(f"the values of {name!r} are a {type(values).__name__}; give a list, in order")
    if isinstance(values, str | bytes) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        values = [values]
    if isinstance(values, Sized):
        require_few_points(len(values))
    listed = [
        value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value
        for value in islice(values, MOST_POINTS + 1)
    ]
    if not listed:
        raise ModelError(f"the parameter {name!r} has no values; give at least one")
    return listed
