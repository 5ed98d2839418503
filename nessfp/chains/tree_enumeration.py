"""Count and list the spanning trees of a directed graph that lead to a root."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nessfp.chains.whole_rates import cofactors
from nessfp.support.arrays import Floats

_MOST_STATES_TO_COUNT_EXACTLY = 150
_LARGEST_COUNT_FROM_FLOATS = 1e8
_HOPELESS_DIGITS = 30


class TreeCount(NamedTuple):
    """The number of trees if it is known exactly, and its common logarithm, or a lower bound on that."""

    exact: int | None
    digits: float
    is_lower_bound: bool = False

    def __str__(self) -> str:
        if self.exact is not None and self.digits < 18:
            return f"{self.exact:,}"
        power = math.floor(self.digits)
        return f"{'at least' if self.is_lower_bound else 'about'} {10 ** (self.digits - power):.1f}e{power}"


def exact_count(count: int) -> TreeCount:
    """A count that is known."""
    return TreeCount(count, math.log10(count) if count else -math.inf)


def _successors_of(pattern: sparse.csr_array) -> list[list[int]]:
    """The targets of each state's jumps."""
    return [row.tolist() for row in np.split(pattern.indices, pattern.indptr[1:-1])]


def _distances_to(pattern: sparse.csr_array, root: int) -> Floats:
    return csgraph.dijkstra(pattern.T, indices=root, unweighted=True)


def count_trees(pattern: sparse.csr_array, root: int) -> TreeCount:
    """By the matrix-tree theorem, without listing any. `pattern` holds 1 for each jump."""
    size = pattern.shape[0]
    distances = _distances_to(pattern, root)
    if np.isinf(distances).any():
        return exact_count(0)
    if size <= _MOST_STATES_TO_COUNT_EXACTLY:
        return exact_count(cofactors([dict.fromkeys(row, 1) for row in _successors_of(pattern)], root)[root])
    # Jumps that only ever move earlier in one order of the states can never close a loop.
    ranks = distances * size + np.arange(size)
    sources = np.repeat(np.arange(size), np.diff(pattern.indptr))
    is_free = np.arange(size) != root
    choices = np.bincount(sources[ranks[pattern.indices] < ranks[sources]], minlength=size)[is_free]
    if (digits := float(np.log10(choices).sum())) > _HOPELESS_DIGITS:
        return TreeCount(None, digits, is_lower_bound=True)
    from scipy.sparse.linalg import splu

    laplacian = (sparse.diags_array(pattern.sum(axis=1)) - pattern).tocsr()[is_free][:, is_free]
    digits = float(np.log10(np.abs(splu(laplacian.tocsc()).U.diagonal())).sum())
    # The determinant's relative error grows with the square of the number of states.
    is_certain = digits < math.log10(min(_LARGEST_COUNT_FROM_FLOATS, 1e15 / size**2))
    return exact_count(round(10**digits)) if is_certain else TreeCount(None, digits)


def trees_towards(pattern: sparse.csr_array, root: int) -> Iterator[tuple[int, ...]]:
    """Each tree, as every state's successor. The root's is itself.

    States choose from the farthest inwards, so those still to choose can always take their shortest path,
    and the search meets no dead end.
    """
    distances = _distances_to(pattern, root)
    if np.isinf(distances).any():
        return
    order = np.argsort(-distances, kind="stable")[:-1].tolist()
    options = _successors_of(pattern)
    successors = list(range(len(options)))
    if not order:
        yield tuple(successors)
        return
    untried = [iter(options[order[0]])]
    while untried:
        state = order[len(untried) - 1]
        successors[state] = state
        for choice in untried[-1]:
            end = choice
            while successors[end] != end:
                end = successors[end]
            if end != state:
                successors[state] = choice
                break
        if successors[state] == state:
            untried.pop()
        elif len(untried) == len(order):
            yield tuple(successors)
        else:
            untried.append(iter(options[order[len(untried)]]))
