"""Spanning forests of a chain's undirected graph, and sums along them, with array operations."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nessfp.chains.arithmetic import is_exact, log_ratio, sum_by, zeros_like
from nessfp.chains.entries import Links
from nessfp.support.arrays import Floats, Integers


class Forest(NamedTuple):
    """Each state's parent, or the number of states for a root; and the links that lead down to children."""

    parents: Integers
    children: Integers
    links: Integers
    is_forward: np.ndarray  # whether the parent is the link's first state

    def along_paths(
        self, forward: np.ndarray, backward: np.ndarray, combine: np.ufunc = np.add
    ) -> np.ndarray:
        """The sum, or product, of the links' values on the way from its root to each state."""
        size = len(self.parents)
        totals = zeros_like(forward, size + 1) + combine.identity
        totals[self.children] = np.where(self.is_forward, forward[self.links], backward[self.links])
        ancestors = np.append(self.parents, size)
        while (ancestors < size).any():  # each pass doubles the length of path that is covered
            totals = combine(totals, totals[ancestors])
            ancestors = ancestors[ancestors]
        return totals[:size]

    def balancing(self, links: Links) -> np.ndarray:
        """Weights that put the forest's links in detailed balance: exact ones, or logarithms of floats."""
        if is_exact(links.forward):
            ratios = links.forward / links.backward
            return self.along_paths(ratios, 1 / ratios, np.multiply)
        steps = log_ratio(links.forward, links.backward)
        return self.along_paths(steps, -steps)

    def _over_subtrees(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over each state and its descendants."""
        size = len(self.parents)
        ancestors = np.append(self.parents, size)
        while (ancestors < size).any():
            values = values + sum_by(ancestors[:size], values, size + 1)[:size]
            ancestors = ancestors[ancestors]
        return values

    def conserving(self, links: Links, net: Floats) -> Floats:
        """`net`, with the current on each of the forest's links set to what conservation demands.

        Large currents inside a subtree must cancel exactly, or they would swamp a small one that leaves
        it. So the sums run over slices of the digits, each short enough to add without rounding.
        """
        rest, inflows = net.copy(), np.zeros(links.size)
        rest[self.links] = 0.0
        digits = 52 - len(net).bit_length()
        while rest.any():
            shift = digits - np.frexp(np.abs(rest).max())[1]
            leading = np.ldexp(np.rint(np.ldexp(rest, shift)), -shift)
            inflows += self._over_subtrees(links.holding(leading, -leading).row_sums())
            rest -= leading
        conserved = net.copy()
        conserved[self.links] = np.where(self.is_forward, inflows[self.children], -inflows[self.children])
        return conserved

    def loop_through(self, source: int, target: int) -> list[int]:
        """The loop that jumps from `source` to `target` and returns through the forest."""
        climbs = ([source], [target])
        depths = ({source: 0}, {target: 0})
        while True:  # climbing in turn keeps the cost proportional to the loop's length
            for side in (0, 1):
                top = climbs[side][-1]
                if top in depths[1 - side]:
                    upward, downward = climbs[1][: depths[1][top] + 1], climbs[0][: depths[0][top]]
                    return [source, *(upward + downward[::-1])[:-1]]
                if (parent := int(self.parents[top])) < len(self.parents):
                    depths[side][parent] = len(climbs[side])
                    climbs[side].append(parent)


def _graph(first: Integers, second: Integers, size: int, weights: Floats | None = None) -> sparse.csr_array:
    values = np.ones(len(first)) if weights is None else weights
    return sparse.csr_array((values, (first.astype(np.int32), second.astype(np.int32))), shape=(size, size))


def components(links: Links) -> Integers:
    """The number of the connected component that each state lies in."""
    return csgraph.connected_components(_graph(links.first, links.second, links.size), directed=False)[1]


def best_in_each(component: Integers, merit: Floats) -> Integers:
    """The state of highest merit in each component."""
    order = np.argsort(-merit, kind="stable")
    return order[np.unique(component[order], return_index=True)[1]]


def spanning_forest(links: Links, strengths: Floats | None = None, merit: Floats | None = None) -> Forest:
    """A breadth-first forest, or the one of greatest `strengths`, rooted at the states of highest `merit`."""
    if links.channel is not None:  # a forest takes one channel of a pair
        kept = best_in_each(
            links.pair_codes(), np.zeros(len(links.first)) if strengths is None else strengths
        )
        single = Links(
            links.first[kept], links.second[kept], links.forward[kept], links.backward[kept], links.size
        )
        forest = spanning_forest(single, None if strengths is None else strengths[kept], merit)
        return forest._replace(links=kept[forest.links])
    first, second, size = links.first, links.second, links.size
    if strengths is not None:
        ranks = np.empty(len(strengths))
        ranks[np.argsort(-strengths, kind="stable")] = np.arange(1, len(strengths) + 1)
        first, second = csgraph.minimum_spanning_tree(_graph(first, second, size, ranks)).nonzero()
    component = csgraph.connected_components(_graph(first, second, size), directed=False)[1]
    roots = best_in_each(component, np.zeros(size) if merit is None else merit)
    # One extra state above all the roots lets a single search cover every component.
    joined = _graph(np.append(first, roots), np.append(second, np.full(len(roots), size)), size + 1)
    parents = csgraph.breadth_first_order(joined, size, directed=False)[1][:size]
    is_forward = parents[links.second] == links.first
    chosen = np.flatnonzero(is_forward | (parents[links.first] == links.second))
    children = np.where(is_forward[chosen], links.second[chosen], links.first[chosen])
    return Forest(parents, children, chosen, is_forward[chosen])
