"""The master equation on the states within a box. Jumps that would leave the box are blocked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nessfp.chains.chain import Chain, assemble_channels
from nessfp.chains.labels import Configurations
from nessfp.errors import ModelError
from nessfp.reactions.network import Network
from nessfp.solvers.classes import closed_classes
from nessfp.support.arrays import Flags, Floats, Integers
from nessfp.support.memory import memory_limit

_MOST_STATES = 5_000_000
_MOST_PEELINGS = 20


class TooManyStates(ModelError):
    """A box holds more states than can be solved."""


@dataclass(frozen=True, eq=False)
class Space:
    """Sorted `counts` (states, species), and by reaction and state the rate and the target, or -1."""

    network: Network
    box: Integers
    counts: Integers
    rates: Floats
    targets: Integers

    def only(self, is_kept: Flags) -> "Space":
        """These states alone. Jumps to the others are blocked."""
        if is_kept.all():
            return self
        places = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1).astype(np.int32)
        targets = places[self.targets[:, is_kept]]
        return Space(self.network, self.box, self.counts[is_kept], self.rates[:, is_kept], targets)

    def matrix(self, reactions: Sequence[int] | slice) -> sparse.csr_array:
        """The rates of these reactions, from state to state."""
        targets, rates, size = self.targets[reactions].T, self.rates[reactions].T, len(self.counts)
        is_jump = targets >= 0
        starts = np.append(0, np.cumsum(is_jump.sum(axis=1))).astype(np.int32)
        matrix = sparse.csr_array((rates[is_jump], targets[is_jump], starts), shape=(size, size))
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def graph(self) -> sparse.csr_array:
        return self.matrix(slice(None))

    @cached_property
    def classes(self) -> list[Integers]:
        return closed_classes(self.graph)

    @cached_property
    def is_blocked(self) -> Flags:
        return (self.targets < 0) & (self.rates > 0)

    @property
    def open_ends(self) -> Flags:
        """Which ends of the box, (species, 2), hold back a jump. A jump to a peeled state opens them all."""
        is_open = np.zeros(self.box.shape, dtype=bool)
        for change, is_blocked in zip(self.network.changes, self.is_blocked, strict=True):
            after = self.counts[is_blocked] + change
            is_beyond = np.stack([after < self.box[:, 0], after > self.box[:, 1]], axis=2)
            is_open |= is_beyond.any(axis=0) | ~is_beyond.any(axis=(1, 2)).all()
        return is_open & (self.box != self.network.bounds)

    def position(self, counts: Integers) -> int | None:
        is_there = (self.counts == counts).all(axis=1)
        return int(is_there.argmax()) if is_there.any() else None

    def reached(self) -> "Space":
        """The states that the start leads to. All of them, if there is no start in the box."""
        start = self.position(self.network.start) if self.network.has_start else None
        if start is None:
            return self
        return self.among(csgraph.breadth_first_order(self.graph, start, return_predecessors=False))

    def among(self, members: Integers) -> "Space":
        return self.only(np.bincount(members, minlength=len(self.counts)) > 0)

    def chain(self) -> Chain:
        """The chain with a channel for each reaction and its reverse."""
        channels = tuple((name, self.matrix(list(pair))) for name, pair in self.network.channels.items())
        return assemble_channels(channels, Configurations(self.counts))


def states_in(network: Network, box: Integers) -> Integers:
    """The counts within `box`, (species, 2), that keep the totals of the start."""
    bytes_per_state = 300 + 100 * len(network.changes) + 30 * len(network.species)
    most = min(_MOST_STATES, memory_limit() // bytes_per_state)
    counts = network.lattice.points(network.start, box, most)
    if counts is None:
        ranges = (
            f"{name} from {low:,} to {high:,}" for name, (low, high) in zip(network.species, box, strict=True)
        )
        raise TooManyStates(
            f"the counts reach over {', '.join(ranges):.300}, which makes more than {most:,.0f} states; "
            "use langevin(), linear_noise() or simulate, or give limits"
        )
    return counts[network.lattice.reaches(counts - network.start)] if network.has_start else counts


def space_in(network: Network, box: Integers) -> Space:
    """The states and jumps within `box`."""
    return _without_traps(_without_bad_rates(space_on(network, box, states_in(network, box))))


def space_on(network: Network, box: Integers, counts: Integers) -> Space:
    """The jumps among these sorted states of `box`, with their rates unchecked."""
    rates = np.ascontiguousarray(network.rates(counts).T)
    widths = (box[:, 1] - box[:, 0] + 1).tolist()
    strides = np.array([math.prod(widths[axis + 1 :]) for axis in range(len(widths))], dtype=object)
    strides = strides.astype(np.int64) if math.prod(widths) < 2**48 else strides
    codes = (counts - box[:, 0]) @ strides
    targets = np.full(rates.shape, -1, dtype=np.int32)
    for change, rate, target in zip(network.changes, rates, targets, strict=True):
        is_jump = rate > 0
        for axis in np.flatnonzero(change):
            after = counts[:, axis] + change[axis]
            is_jump &= (after >= box[axis, 0]) & (after <= box[axis, 1])
        places = np.searchsorted(codes, wanted := codes[is_jump] + change @ strides)
        target[is_jump] = np.where(codes.take(places, mode="clip") == wanted, places, -1)
    return Space(network, box, counts, rates, targets)


def _without_bad_rates(space: Space) -> Space:
    """A rate such as N - X may be negative where no path goes."""
    is_bad = ~((space.rates.min(axis=0) >= 0) & (space.rates.max(axis=0) < np.inf))
    if not is_bad.any():
        return space
    entered, network = space.targets[:, ~is_bad], space.network
    is_met = np.bincount(entered[entered >= 0], minlength=len(is_bad)) > 0
    is_met |= is_bad.all() | (network.has_start & (space.counts == network.start).all(axis=1))
    if (is_met & is_bad).any():
        raise network.bad_rate(space.counts[np.argmax(is_met & is_bad)])
    return space.only(~is_bad)


def _without_traps(space: Space) -> Space:
    """Peel off corners that only blocked jumps could leave, since they would swallow all the probability."""
    peeled = space
    for _ in range(_MOST_PEELINGS):
        is_on_edge, is_kept = peeled.is_blocked.max(axis=0), np.ones(len(peeled.counts), dtype=bool)
        for members in peeled.classes:
            is_kept[members] = not is_on_edge[members].all()
        if is_kept.all():
            return peeled
        if not is_kept.any():
            break
        peeled = peeled.only(is_kept)
    return space  # no corner, but a flow that presses against the box
