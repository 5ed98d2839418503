"""Observables of a chain's states, and the chain of groups of states that a marginal describes."""

import numbers
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.chains.entries import Entries, stored_entries
from nessfp.chains.labels import LabelIndex, Labels
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, Integers, real_array, real_number


def state_values(observable: Any, index: LabelIndex) -> Floats:
    """One number for each state, from {label: value}, an array or a function of the label."""
    size = len(index.states)
    if hasattr(observable, "items"):  # a pandas Series too, whose order need not be the states'
        values = np.zeros(size)
        for label, value in observable.items():
            values[index.of(label)] = real_number(value, f"observable[{label!r}]")
        return values
    forms = f"give {{label: value}}, a function of the label, or {size:,} values in the order of the states"
    if isinstance(observable, str):
        raise ModelError(f"a chain has no variables for the formula {observable!r:.60}; {forms}")
    listed = [observable(label) for label in index.states] if callable(observable) else observable
    values = real_array(listed, "observable")
    if values.shape not in ((), (size,)):
        raise ModelError(f"observable has the shape {values.shape}; {forms}")
    return np.broadcast_to(values, size)


def groups_of(choices: tuple[Any, ...], index: LabelIndex) -> tuple[Labels, Integers]:
    """The groups' labels, sorted if they can be, and the group of each state."""
    choice = choices[0] if len(choices) == 1 else choices
    if isinstance(choice, Mapping):
        renamed = {index.of(label): group for label, group in choice.items()}
        names = [renamed.get(position, label) for position, label in enumerate(index.states)]
    elif callable(choice):
        names = [choice(label) for label in index.states]
    else:
        names = _parts_of_labels(choice, index.states)
    try:
        labels = list(dict.fromkeys(names))
    except TypeError:
        raise ModelError("a group's label must be hashable, such as a string, a number or a tuple") from None
    with suppress(TypeError):
        labels = sorted(labels)
    positions = {label: position for position, label in enumerate(labels)}
    return tuple(labels), np.array([positions[name] for name in names])


def _parts_of_labels(places: Any, states: Labels) -> list[Hashable]:
    try:
        if isinstance(places, numbers.Integral):
            return [label[places] for label in states]
        if len(places):
            return [tuple(label[place] for place in places) for label in states]
    except (TypeError, IndexError):
        pass
    raise ModelError(
        f"cannot group states such as {states[0]!r} by {places!r:.60}; give a function of the label, "
        "{label: group}, or positions within labels that are tuples"
    )


def lumped_rates(rates: sparse.csr_array, log_probabilities: Floats, groups: Integers) -> sparse.csr_array:
    """The mean rates between groups, which keep the flows. A transient group's states count equally."""
    count = int(groups.max()) + 1
    peaks = np.full(count, -np.inf)
    np.maximum.at(peaks, groups, log_probabilities)
    is_recurrent = np.isfinite(peaks[groups])
    weights = np.ones(len(groups))
    weights[is_recurrent] = np.exp(log_probabilities[is_recurrent] - peaks[groups[is_recurrent]])
    weights /= np.bincount(groups, weights)[groups]
    jumps = stored_entries(rates)
    lumped = Entries(
        groups[jumps.sources], groups[jumps.targets], jumps.values * weights[jumps.sources], count
    )
    return lumped.where(lumped.sources != lumped.targets).matrix()
