"""Communicating classes and reachability of a rate matrix."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Integers


class SeveralClosedClasses(ModelError):
    """The steady state is not unique. `classes` holds the indices of each closed class."""

    def __init__(self, classes: list[Integers]) -> None:
        super().__init__(classes)
        self.classes = classes

    def __str__(self) -> str:
        return (
            f"the steady state is not unique: there are {len(self.classes)} closed classes of states; "
            "connect them, or solve each alone"
        )


def closed_classes(rates: csr_array) -> list[Integers]:
    """The sets of states that communicate and are never left, ordered by their first state."""
    rates = csr_array(rates)
    count, labels = csgraph.connected_components(rates, connection="strong")
    if count == 1:
        return [np.arange(len(labels))]
    source_labels = np.repeat(labels, np.diff(rates.indptr))
    is_open = np.zeros(count, dtype=bool)
    is_open[source_labels[source_labels != labels[rates.indices]]] = True
    recurrent = np.flatnonzero(~is_open[labels])
    grouped = recurrent[np.argsort(labels[recurrent], kind="stable")]
    classes = np.split(grouped, np.flatnonzero(np.diff(labels[grouped])) + 1)
    return sorted(classes, key=lambda members: members[0])


def members_of(component: Integers) -> list[Integers]:
    """The states of each component."""
    return np.split(np.argsort(component, kind="stable"), np.cumsum(np.bincount(component))[:-1])


def only_closed_class(rates: csr_array) -> Integers:
    """The recurrent states, if they form one class."""
    classes = closed_classes(rates)
    if len(classes) > 1:
        raise SeveralClosedClasses(classes)
    return classes[0]


def can_reach(rates: csr_array, is_target: Flags) -> Flags:
    """Whether some path, perhaps empty, leads from each state to a target."""
    size = len(is_target)
    backward = csr_array(rates.T)
    indices = np.concatenate([backward.indices, np.flatnonzero(is_target).astype(backward.indices.dtype)])
    indptr = np.append(backward.indptr, np.array(len(indices), dtype=backward.indptr.dtype))
    with_common_source = csr_array((np.ones(len(indices)), indices, indptr), shape=(size + 1, size + 1))
    is_reached = np.zeros(size + 1, dtype=bool)
    is_reached[csgraph.breadth_first_order(with_common_source, size, return_predecessors=False)] = True
    return is_reached[:size]


def restricted(rates: csr_array, members: Integers) -> csr_array:
    """The rates among `members`, which are sorted."""
    return rates if len(members) == rates.shape[0] else rates[members][:, members]
