"""Kolmogorov's criterion, from the rates alone."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nessfp.chains.arithmetic import is_exact, is_zero, log_ratio
from nessfp.chains.entries import Links, presence
from nessfp.chains.forests import spanning_forest
from nessfp.solvers.classes import closed_classes
from nessfp.support.arrays import Flags

# Rates such as exp(-barrier) carry the rounding error of their exponent, which is many times epsilon.
_ROUNDING_PER_LINK = 256 * np.finfo(float).eps


def _pattern_of(links: Links) -> sparse.csr_array:
    """1 wherever there is a transition."""
    return presence(links.entries()).matrix()


def recurrent_links(links: Links) -> Links:
    """The links inside closed classes: the only ones that a steady state uses."""
    if not is_one_way(links).any():
        return links
    is_recurrent = np.zeros(links.size, dtype=bool)
    is_recurrent[np.concatenate(closed_classes(_pattern_of(links)))] = True
    return links.where(is_recurrent[links.first] & is_recurrent[links.second])


def is_one_way(links: Links) -> Flags:
    """Which links have a rate in one direction only."""
    return is_zero(links.forward) | is_zero(links.backward)


def irreversible_loop(links: Links) -> list[int] | None:
    """A loop, within the closed classes `links`, whose product of rates differs from that of its reverse."""
    if (one_way := is_one_way(links)).any():
        link = int(np.argmax(one_way))
        source, target = int(links.first[link]), int(links.second[link])
        if is_zero(links.forward[link : link + 1])[0]:
            source, target = target, source
        return _shortest_loop(_pattern_of(links), source, target)
    forest = spanning_forest(links)
    if len(forest.links) == len(links.first):
        return None
    weights = forest.balancing(links)
    if is_exact(weights):
        flows = links.weighted(weights)
        broken = np.flatnonzero(~is_zero(flows.forward - flows.backward))
        if not len(broken):
            return None
        return forest.loop_through(int(links.first[broken[0]]), int(links.second[broken[0]]))
    steps = log_ratio(links.forward, links.backward)
    affinities = weights[links.first] + steps - weights[links.second]
    rounding = _ROUNDING_PER_LINK * (1 + np.abs(steps))
    gathered = forest.along_paths(rounding, rounding)
    excess = np.abs(affinities) / (gathered[links.first] + rounding + gathered[links.second])
    link = int(np.argmax(excess))
    if excess[link] <= 1:
        return None
    ends = int(links.first[link]), int(links.second[link])
    return forest.loop_through(*(ends if affinities[link] > 0 else ends[::-1]))


def _shortest_loop(pattern: sparse.csr_array, source: int, target: int) -> list[int]:
    previous = csgraph.breadth_first_order(pattern, target)[1]
    way_back = [source]
    while way_back[-1] != target:
        way_back.append(int(previous[way_back[-1]]))
    return [source, *way_back[:0:-1]]
