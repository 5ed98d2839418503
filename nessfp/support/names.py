"""Users' names and labels in messages: suggestions for misspellings, and safe display."""

import difflib
import numbers
from collections.abc import Container, Iterable, Sequence
from itertools import islice
from typing import Any, TypeVar

from nessfp.errors import ModelError

Choice = TypeVar("Choice", bound=str)
_MOST_CANDIDATES = 5_000


def unknown_name(what: str, name: Any, known: Iterable[Any]) -> ModelError:
    """The error for a `name` that is not among the `known` ones, with the nearest as a suggestion."""
    candidates = list(islice(known, _MOST_CANDIDATES))
    by_spelling = {str(candidate).lower(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).lower()[:200], by_spelling, n=1)
    suggestion = f"did you mean {by_spelling[close[0]]!r}? " if close else ""
    choices = f"choose from {listing(candidates, most=20)}" if candidates else "none is defined"
    return ModelError(f"unknown {what} {repr(name)[:200]}; {suggestion}{choices}")


def one_of(what: str, value: Any, choices: Sequence[Choice]) -> Choice:
    """`value`, if it is one of `choices`."""
    for choice in choices:
        if isinstance(value, str) and value == choice:
            return choice
    raise unknown_name(what, value, choices)


def listing(items: Sequence[Any], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def printable(label: Any) -> str:
    """A label as text in which control characters are escaped, so that a terminal cannot obey them."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(label))


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, with underscores added until it is not taken."""
    while name in taken:
        name += "_"
    return name


def axis_of(variable: Any, variables: Sequence[str], role: str = "variable") -> int:
    """The axis of a variable that is given by name or by index."""
    if isinstance(variable, str) and variable in variables:
        return variables.index(variable)
    is_index = isinstance(variable, numbers.Integral) and not isinstance(variable, bool)
    if is_index and -len(variables) <= variable < len(variables):
        return int(variable) % len(variables)
    raise unknown_name(role, variable, variables)


def kept_axes(chosen: Sequence[Any], variables: Sequence[str]) -> list[int]:
    """The axes of a marginal, from names and indices that come one by one or in a list."""
    import numpy as np  # not at the top, where `nessfp --help` would wait for it

    is_list = len(chosen) == 1 and np.iterable(chosen[0]) and not isinstance(chosen[0], str)
    axes = [axis_of(variable, variables) for variable in (chosen[0] if is_list else chosen)]
    if not axes or len(set(axes)) < len(axes):
        raise ModelError(f"name each variable to keep once, as in marginal({variables[0]!r})")
    return axes
