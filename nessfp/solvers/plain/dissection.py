"""Nested dissection by level sets of breadth-first distances, all regions of one depth at once."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from nessfp.solvers.classes import restricted
from nessfp.support.arrays import Integers

_LEAF_SIZE = 16
_FIELDS = 5


class Cuts(NamedTuple):
    """The `states` that cut the `regions` of one depth. Each region lies in one of the depth above."""

    states: Integers
    regions: Integers
    parents: Integers


def dissect(rates: csr_array) -> list[Cuts]:
    """From the top down. No rate links two regions of one depth."""
    links = csr_array((np.ones(rates.nnz), rates.indices, rates.indptr), shape=rates.shape)
    links = csr_array(links + links.T)
    # A state linked to very many, as under resetting, would bring all others within two steps.
    is_hub = np.diff(links.indptr) > 4 * math.sqrt(rates.shape[0])
    hubs, states = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    regions, parents = np.zeros_like(states), np.zeros(1, dtype=np.intp)
    depths = [Cuts(hubs, np.zeros_like(hubs), parents)] if len(hubs) else []
    if len(states):
        fields = _distance_fields(restricted(links, states))
    while len(states):
        sides = _sides(fields, regions)
        is_left_over = sides != 0
        depths.append(Cuts(states[~is_left_over], regions[~is_left_over], parents))
        halves = (2 * regions + (sides > 0))[is_left_over]
        is_taken = np.bincount(halves) > 0
        states, fields = states[is_left_over], fields.compress(is_left_over, axis=1)
        regions, parents = (np.cumsum(is_taken) - 1)[halves], np.flatnonzero(is_taken) // 2
    return depths


def _distance_fields(links: csr_array) -> Integers:
    """Distances from a few states that are far apart. Separate components are laid end to end."""
    count, components = csgraph.connected_components(links, connection="strong")
    sizes = np.bincount(components)
    ends = np.cumsum(sizes)
    remoteness = -np.diff(links.indptr)  # a corner has the fewest neighbours
    fields = np.empty((_FIELDS, len(components)), dtype=np.intp)
    for number in range(_FIELDS):
        sources = np.lexsort((remoteness, components))[ends - 1] if count > 1 else remoteness.argmax()
        fields[number] = csgraph.dijkstra(links, indices=sources, unweighted=True, min_only=True)
        remoteness = fields[: number + 1].min(axis=0)
    return fields + (ends - sizes)[components]


def _sides(fields: Integers, regions: Integers) -> Integers:
    """-1, 0 or 1: before, on or beyond the median level of the field that cuts a state's region best."""
    sizes = np.bincount(regions)
    if sizes.max() <= _LEAF_SIZE:
        return np.zeros_like(regions)
    starts = np.cumsum(sizes) - sizes
    keys = fields + regions * (fields.max() + 1)
    ranked = np.sort(keys, axis=1)
    medians = ranked[:, starts + sizes // 2]
    before, until = (
        np.array([row.searchsorted(median, side) for row, median in zip(ranked, medians, strict=True)])
        - starts
        for side in ("left", "right")
    )
    best = ((until - before) / (np.minimum(before, sizes - until) + 0.5)).argmin(axis=0)[regions]
    return np.sign(keys[best, np.arange(len(regions))] - medians[best, regions])
