"""Order a general graph greedily: next comes the state whose elimination adds the fewest links.

Eliminating a state links all its neighbours. As in the approximate minimum degree method of Amestoy, Davis
and Duff, those links are never listed: the state stays as a clique, and swallows the cliques that it was in.
States with the same links merge, and weigh as many as they stand for. The score is Rothberg and Eisenstat's
mean fill. SuperLU's minimum degree is no substitute, since it takes cubic time on random graphs.
"""

import math
from typing import NamedTuple

import numpy as np

from nessfp.solvers.elimination.graph import Graph
from nessfp.solvers.elimination.machine import Pointer, inner_kernel, keep_loops_plain, pointer
from nessfp.support.arrays import Flags, Integers
from nessfp.support.compilation import kernel

_NO_CLIQUE = -1
_PIVOTS_PER_CALL = 4096


class _Nodes(NamedTuple):
    """A node is a state if it has weight, a clique if it has a size, and otherwise gone.

    A state links to states and cliques, and a clique to its states. Degrees are upper bounds.
    """

    link_starts: Integers
    link_ends: Integers
    weights: Integers
    clique_sizes: Integers
    degrees: Integers
    merged_into: Integers
    turns: Integers
    # About the newest clique: whether it met a node, how much of a clique is outside it, and hashes of links.
    met_by: Integers
    outside: Integers
    hashes: Integers


def least_fill_order(graph: Graph, is_hub: Flags) -> Integers:
    """The states in the order of elimination. Hubs come last."""
    size = graph.size
    nodes = _Nodes(*np.full((len(_Nodes._fields), size), -1, np.int64))
    nodes.link_starts[:], nodes.link_ends[:] = graph.starts[:-1], graph.starts[1:]
    nodes.weights[:], nodes.degrees[:] = ~is_hub, np.diff(graph.starts)
    nodes.merged_into[:], nodes.turns[:] = np.arange(size), size
    keys = np.random.default_rng(0).integers(2**62, size=size)
    # Rings of the states with equal scores, as (previous, next). The head of each follows the states.
    rings = np.repeat(np.arange(2 * size + 1), 2)
    links, state_of_hash = graph.neighbours.copy(), np.zeros(4 * size, np.int64)
    turn, used, left = 0, len(links), int(nodes.weights.sum())
    while left:
        if used + size > len(links):
            links = np.concatenate([links, np.empty(used + size, np.int32)])
        turn, used, left = _eliminate_some(nodes, links, rings, keys, state_of_hash, turn, used, left)
    leaders = nodes.merged_into
    while (leaders != (higher := leaders[leaders])).any():
        leaders = higher
    return np.argsort(nodes.turns[leaders], kind="stable")


@inner_kernel
def _move(rings: Pointer, state: int, head: int) -> None:
    """Take a state out of its ring, and put it after `head`. After itself, it is in no ring."""
    before, after = rings[2 * state], rings[2 * state + 1]
    rings[2 * before + 1], rings[2 * after] = after, before
    rings[2 * state + 1] = state
    after = rings[2 * head + 1]
    rings[2 * state], rings[2 * state + 1] = head, after
    rings[2 * head + 1] = rings[2 * after] = state


@inner_kernel
def _form_clique(nodes: _Nodes, links: Pointer, pivot: int, start: int) -> int:
    """List the pivot's neighbours from `start` on, and return their weight."""
    keep_loops_plain()
    end, weight = start, 0
    for link in range(nodes.link_starts[pivot], nodes.link_ends[pivot]):
        node, first, last = links[link], link, link + 1
        if nodes.clique_sizes[node] != _NO_CLIQUE:
            first, last = nodes.link_starts[node], nodes.link_ends[node]
            nodes.clique_sizes[node] = _NO_CLIQUE
        for member in range(first, last):
            state = links[member]
            if nodes.weights[state] and nodes.met_by[state] != pivot:
                nodes.met_by[state], links[end] = pivot, state
                end, weight = end + 1, weight + nodes.weights[state]
    nodes.link_starts[pivot], nodes.link_ends[pivot] = start, end
    for member in range(start, end):
        state = links[member]
        nodes.hashes[state] = -1
        for link in range(nodes.link_starts[state], nodes.link_ends[state]):
            clique = links[link]
            if nodes.clique_sizes[clique] != _NO_CLIQUE:
                if nodes.met_by[clique] != pivot:
                    nodes.met_by[clique], nodes.outside[clique] = pivot, nodes.clique_sizes[clique]
                nodes.outside[clique] -= nodes.weights[state]
    return weight


@inner_kernel
def _relink(nodes: _Nodes, links: Pointer, keys: Pointer, state: int, pivot: int) -> None:
    """Replace the links that the pivot's clique covers, of which there is at least one, by a link to it."""
    keep_loops_plain()
    end, beyond, digest = nodes.link_starts[state], 0, 0
    for link in range(end, nodes.link_ends[state]):
        node = links[link]
        if nodes.clique_sizes[node] != _NO_CLIQUE:
            reach = nodes.outside[node]
        else:
            reach = nodes.weights[node] * (nodes.met_by[node] != pivot)
        if reach > 0:
            links[end] = node
            end, beyond, digest = end + 1, beyond + reach, digest ^ keys[node]
        else:
            nodes.clique_sizes[node] = _NO_CLIQUE
    links[end] = pivot
    nodes.link_ends[state], nodes.hashes[state] = end + 1, digest
    nodes.degrees[state] = min(nodes.degrees[state], beyond)


@kernel(_nrt=False)
def _eliminate_some(
    nodes: _Nodes,
    link_array: Integers,
    ring_array: Integers,
    keys: Integers,
    state_of_hash: Integers,
    turn: int,
    used: int,
    left: int,
) -> tuple[int, int, int]:
    """Go on while `link_array` has room. Returns the turn, the links in use and the weight that is left."""
    keep_loops_plain()
    size, links, rings = len(keys), pointer(link_array), pointer(ring_array)
    for state in range(0 if turn else size):
        if nodes.weights[state]:
            _move(rings, state, size + nodes.degrees[state])
    lowest, last_turn = size, turn + _PIVOTS_PER_CALL
    while left and used + size <= len(link_array) and turn < last_turn:
        while rings[2 * lowest + 1] == lowest:
            lowest += 1
        pivot = rings[2 * lowest + 1]
        _move(rings, pivot, pivot)
        left -= nodes.weights[pivot]
        nodes.weights[pivot], nodes.turns[pivot] = 0, turn
        clique_size = _form_clique(nodes, links, pivot, used)
        first, used, turn = used, nodes.link_ends[pivot], turn + 1
        for member in range(first, used):
            state = links[member] + 0  # widened, so that _move is compiled once
            _relink(nodes, links, pointer(keys), state, pivot)
            # Equal hashes pass for equal links. A false match could only make the order a little worse.
            slot = nodes.hashes[state] % len(state_of_hash)
            twin = state_of_hash[slot]
            is_member = twin != state and nodes.met_by[twin] == pivot and nodes.weights[twin]
            if is_member and nodes.hashes[twin] == nodes.hashes[state]:
                nodes.weights[twin] += nodes.weights[state]
                nodes.weights[state], nodes.merged_into[state] = 0, twin
                _move(rings, state, state)
            else:
                state_of_hash[slot] = state
        nodes.clique_sizes[pivot] = clique_size
        for member in range(first, used):
            state = links[member] + 0
            weight = nodes.weights[state]
            if weight:
                linked = clique_size - weight
                degree = nodes.degrees[state] = min(nodes.degrees[state] + linked, left - weight)
                score = size + int(math.sqrt(max(degree * degree - linked * linked, 0) / weight))
                _move(rings, state, score)
                lowest = min(lowest, score)
    return turn, used, left
