"""Group the states of any order of elimination into a tree of fronts."""

import numpy as np

from nessfp.solvers.elimination.dissection import LEAF_SIZE, Ordering
from nessfp.solvers.elimination.graph import Graph
from nessfp.solvers.elimination.machine import keep_loops_plain
from nessfp.support.arrays import Integers
from nessfp.support.compilation import kernel


def grouped(graph: Graph, states: Integers, root: int) -> Ordering:
    """An ordering with the fill of eliminating `states` in turn, but for `root`, which moves to the end."""
    states = np.append(states[states != root], root)
    tree = _elimination_tree(graph.starts, graph.neighbours, states, np.argsort(states))
    new_ranks, subtree_sizes = _postorder(tree)
    old_ranks = np.argsort(new_ranks)
    states, subtree_sizes = states[old_ranks], subtree_sizes[old_ranks]
    tree = new_ranks[tree[old_ranks]]
    counts = _column_counts(graph.starts, graph.neighbours, states, np.argsort(states), tree, subtree_sizes)
    pivot_starts = np.flatnonzero(_front_openings(tree, subtree_sizes, counts))
    parents = np.searchsorted(pivot_starts, tree[pivot_starts[1:] - 1], side="right") - 1
    parents[parents == len(parents)] = -1
    return Ordering(*(array.astype(np.int32) for array in (states, pivot_starts, parents)))


@kernel()
def _elimination_tree(starts: Integers, neighbours: Integers, states: Integers, ranks: Integers) -> Integers:
    """Each rank's parent. The root is its own parent, and adopts any rank that has none."""
    keep_loops_plain()
    size = len(states)
    parents = np.full(size, size - 1)
    ancestors = np.full(size, -1)
    for rank in range(size):
        for edge in range(starts[states[rank]], starts[states[rank] + 1]):
            climber = ranks[neighbours[edge]]
            while 0 <= climber < rank:
                higher = ancestors[climber]
                ancestors[climber] = rank
                if higher < 0:
                    parents[climber] = rank
                climber = higher
    return parents


@kernel()
def _postorder(parents: Integers) -> tuple[Integers, Integers]:
    """New ranks in which every subtree is consecutive, and the size of each old rank's subtree."""
    keep_loops_plain()
    size = len(parents)
    subtree_sizes = np.full(size, 1)
    for rank in range(size - 1):
        subtree_sizes[parents[rank]] += subtree_sizes[rank]
    new_ranks = np.full(size, size - 1)
    next_free = np.full(size, size - 2)
    for rank in range(size - 2, -1, -1):
        new_ranks[rank] = next_free[parents[rank]]
        next_free[parents[rank]] -= subtree_sizes[rank]
        next_free[rank] = new_ranks[rank] - 1
    return new_ranks, subtree_sizes


@kernel()
def _column_counts(
    starts: Integers,
    neighbours: Integers,
    states: Integers,
    ranks: Integers,
    parents: Integers,
    subtree_sizes: Integers,
) -> Integers:
    """How many states each rank is linked to at its elimination, itself included (Gilbert, Ng and Peyton)."""
    keep_loops_plain()
    size = len(states)
    counts = np.full(size, 0)
    latest_leaf = np.full(size, -1)
    merged_into = np.full(size, -1)
    for rank in range(size - 1):
        counts[rank] += subtree_sizes[rank] == 1
        counts[parents[rank]] -= 1
        for edge in range(starts[states[rank]], starts[states[rank] + 1]):
            later = ranks[neighbours[edge]]
            if later <= rank:
                continue
            climber = latest_leaf[later]
            latest_leaf[later] = rank
            counts[rank] += 1
            if climber >= 0:
                while merged_into[climber] >= 0:
                    if merged_into[merged_into[climber]] >= 0:
                        merged_into[climber] = merged_into[merged_into[climber]]
                    climber = merged_into[climber]
                counts[climber] -= 1
        merged_into[rank] = parents[rank]
    for rank in range(size - 1):
        counts[parents[rank]] += counts[rank]
    return counts


@kernel()
def _front_openings(parents: Integers, subtree_sizes: Integers, counts: Integers) -> Integers:
    """Nonzero where a front opens. A small subtree is one front, and so is a path with little padding."""
    keep_loops_plain()
    size = len(parents)
    opens = np.full(size, 1)
    opening = entries = 0
    for rank in range(size - 1):
        pivots = rank - opening + 1
        stored = pivots * (pivots - 1) // 2 + pivots * counts[rank]
        entries += counts[rank]
        if rank > 0 and parents[rank - 1] == rank and stored - entries <= 16 + stored // 8:
            opens[rank] = 0
        else:
            opening, entries = rank, counts[rank]
        is_small = subtree_sizes[rank] <= LEAF_SIZE // 2
        if is_small and (subtree_sizes[parents[rank]] > LEAF_SIZE // 2 or parents[rank] == size - 1):
            opening = rank + 1 - subtree_sizes[rank]
            entries = counts[opening]
            for member in range(opening + 1, rank + 1):
                opens[member] = 0
                entries += counts[member]
    return opens
