"""Group states along their strong links, so that no group lies across a barrier.

The traffic of a link is the sum of its two flows, and the grip of a state is the traffic of its busiest
link. A state joins a neighbour only by a link whose traffic is comparable with its own grip. A group keeps
the firmest grip of its members, so a barrier's top may join either well, but never brings the two together.
"""

from typing import NamedTuple

import numpy as np

from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel

_STRONG = 0.4
_PEER = 0.05
_CLEARLY_BUSIER = 1.5  # near ties go to the first neighbour, which keeps a lattice's groups regular
_THINNING = 3
_LARGEST_DISCOUNT = 0.4
_FREE = -1


class Links(NamedTuple):
    """State i has the edges `starts[i]:starts[i + 1]`. Edge `mirrors[e]` is e as its neighbour sees it."""

    starts: Integers
    neighbours: Integers
    mirrors: Integers

    @property
    def size(self) -> int:
        return len(self.starts) - 1


class Aggregates(NamedTuple):
    """The group of each state, and the edge between groups that each edge is part of.

    Edges within a group map to one past the last. `discounts` are explained in `levels`.
    """

    groups: Integers
    edges: Integers
    links: Links
    discounts: Floats


def sorted_links(starts: Integers, neighbours: Integers) -> Links:
    """The links of a symmetric pattern with sorted rows."""
    links = Links(
        starts.astype(np.uint32), neighbours.astype(np.uint32), np.empty(len(neighbours), np.uint32)
    )
    _find_mirrors(*links, links.starts.copy())
    return links


def aggregate(links: Links, incoming: Floats, weights: Floats, passes: int) -> Aggregates:
    """Pair the states, and then the pairs, until few enough links are left.

    Pairs are paired only by the part of their traffic that runs both ways. Along a one-way stream, sweeps
    carry errors on without smoothing them, and groups longer than a pair would make them grow.
    """
    flows, grips = weights[links.neighbours], np.empty(links.size)
    flows *= incoming
    _measure_grips(links.starts, links.mirrors, flows, grips)
    coarse = links
    for done in range(passes):
        pairs = np.full(coarse.size, _FREE, np.int32)
        _pair(*coarse, flows, grips, pairs, done > 0)
        grips = _number(pairs, grips)
        coarse, flows, merged = _contracted(coarse, flows, pairs, len(grips))
        if done == 0:
            groups, edges = pairs, merged
        else:
            _follow(groups.view(np.uint32), pairs.view(np.uint32))
            _follow(edges, merged)
        if _THINNING * len(flows) <= len(incoming):
            break
    looser_grips = np.minimum(np.repeat(grips, np.diff(coarse.starts)), grips[coarse.neighbours])
    discounts = _LARGEST_DISCOUNT * np.fmin(1, (flows + flows[coarse.mirrors]) / looser_grips)
    return Aggregates(groups.view(np.uint32), edges, coarse, discounts)


def _contracted(
    links: Links, traffic: Floats, groups: Integers, count: int
) -> tuple[Links, Floats, Integers]:
    """The links between groups, their traffic, and the map of edges, which maps one past the last too."""
    members = np.argsort(groups, kind="stable")
    starts, neighbours = np.zeros(count + 1, np.uint32), np.empty(len(traffic), np.uint32)
    edges = np.empty(len(traffic) + 1, np.uint32)
    _merge_edges(
        links.starts, links.neighbours, groups, members, starts, neighbours, edges, np.full(count, -1)
    )
    total = int(starts[-1])
    mirrors, summed = np.empty(total + 1, np.uint32), np.zeros(total + 1)
    _sum_edges(links.mirrors, traffic, edges, mirrors, summed)
    return Links(starts, neighbours[:total].copy(), mirrors[:total]), summed[:total], edges


@kernel(_nrt=False)
def _find_mirrors(starts: Integers, neighbours: Integers, mirrors: Integers, cursors: Integers) -> None:
    for edge in range(len(neighbours)):
        mirrors[edge] = cursors[neighbours[edge]]
        cursors[neighbours[edge]] += 1


@kernel(_nrt=False)
def _measure_grips(starts: Integers, mirrors: Integers, flows: Floats, grips: Floats) -> None:
    for state in range(len(grips)):
        grip = 0.0
        for edge in range(starts[state], starts[state + 1]):
            traffic = flows[edge] + flows[mirrors[edge]]
            grip = traffic if traffic > grip else grip
        grips[state] = grip


@kernel(inline="always")
def _traffic(inwards: float, outwards: float, is_two_way: bool) -> float:
    return 2 * (inwards if inwards < outwards else outwards) if is_two_way else inwards + outwards


@kernel(_nrt=False)
def _pair(
    starts: Integers,
    neighbours: Integers,
    mirrors: Integers,
    flows: Floats,
    grips: Floats,
    leaders: Integers,
    is_two_way: bool,
) -> None:
    """Give each group one of its states as leader. Whoever finds no free partner joins a group."""
    for state in range(len(grips)):
        if leaders[state] != _FREE:
            continue
        partner, needed = _FREE, _STRONG * grips[state]
        for edge in range(starts[state], starts[state + 1]):
            other, traffic = neighbours[edge], _traffic(flows[edge], flows[mirrors[edge]], is_two_way)
            if leaders[other] == _FREE and traffic >= needed and traffic >= _PEER * grips[other]:
                partner, needed = other, _CLEARLY_BUSIER * traffic
        if partner != _FREE:
            leaders[state] = leaders[partner] = state
    for state in range(len(grips)):
        if leaders[state] != _FREE:
            continue
        partner, needed = state, _STRONG * grips[state]
        for edge in range(starts[state], starts[state + 1]):
            traffic = _traffic(flows[edge], flows[mirrors[edge]], is_two_way)
            if traffic >= needed:
                partner, needed = neighbours[edge], traffic
        if leaders[partner] == _FREE:
            leaders[partner] = partner
        leaders[state] = leaders[partner]


def _number(leaders: Integers, grips: Floats) -> Floats:
    """Replace the leaders by the numbers of their groups, and return the groups' grips."""
    numbers = np.cumsum(leaders == np.arange(len(leaders), dtype=np.int32), dtype=np.int32) - 1
    leaders[:] = numbers[leaders]
    firmest = np.zeros(numbers[-1] + 1)
    np.maximum.at(firmest, leaders, grips)
    return firmest


@kernel(_nrt=False)
def _merge_edges(
    starts: Integers,
    neighbours: Integers,
    groups: Integers,
    members: Integers,
    group_starts: Integers,
    group_neighbours: Integers,
    edges: Integers,
    latest_edges: Integers,
) -> None:
    """`members` lists the states group by group. Edges within a group get a number beyond all others."""
    count = 0
    for place in range(len(members)):
        state = members[place]
        group = groups[state]
        first = group_starts[group]
        for edge in range(starts[state], starts[state + 1]):
            other = np.uint32(groups[neighbours[edge]])
            if other == group:
                edges[edge] = len(neighbours)
                continue
            if latest_edges[other] < first:
                latest_edges[other], group_neighbours[count] = count, other
                count += 1
            edges[edge] = latest_edges[other]
        group_starts[group + 1] = count
    edges[len(neighbours)] = count
    for edge in range(len(neighbours)):
        edges[edge] = count if edges[edge] > count else edges[edge]


@kernel(_nrt=False)
def _sum_edges(
    mirrors: Integers, traffic: Floats, edges: Integers, group_mirrors: Integers, group_traffic: Floats
) -> None:
    for edge in range(len(traffic)):
        group_traffic[edges[edge]] += traffic[edge]
        group_mirrors[edges[edge]] = edges[mirrors[edge]]


@kernel(_nrt=False)
def _follow(first: Integers, second: Integers) -> None:
    """Compose two maps in place, without the copies that indexing would make."""
    for place in range(len(first)):
        first[place] = second[first[place]]
