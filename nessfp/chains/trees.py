"""The paper's graphical solution: P* from directed trees or cofactors, and K* from loops."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

from scipy import sparse

from nessfp.chains.access import closed_class, rate_entries
from nessfp.chains.arithmetic import is_exact, public_number, public_vector
from nessfp.chains.chain import Chain
from nessfp.chains.entries import Entries, presence
from nessfp.chains.tree_enumeration import TreeCount, count_trees, exact_count, trees_towards
from nessfp.chains.whole_rates import WholeRates, cofactors, whole_rates
from nessfp.errors import ModelError
from nessfp.support.arrays import Integers, whole_number
from nessfp.support.frozen import Frozen

# Each of these bounds a job at roughly a minute.
_MOST_PRODUCTS = 3e7
_MOST_SYMBOLIC_TREES = 50_000
_MOST_TERMS_IN_COFACTORS = 500
_MOST_DIGIT_OPERATIONS = 3e10
_MOST_COFACTOR_STATES = 300


@dataclass(frozen=True, eq=False)
class SpanningTree(Frozen):
    """A directed tree: one jump out of every state but the root, with no loop.

    Attributes
    ----------
    root
        The label of the state to which all jumps lead.
    edges
        The jumps, as pairs (from, to).
    weight
        The product of their rates.
    """

    root: Hashable
    edges: tuple[tuple[Hashable, Hashable], ...]
    weight: Any


@dataclass(frozen=True, eq=False)
class CurrentLoop(Frozen):
    """One loop's share of a current, from `current_loops`.

    Attributes
    ----------
    states
        The labels along the loop, which returns from the last to the first.
    forward
        The product of the rates round the loop.
    backward
        The product the other way round.
    side_branches
        The total weight of all ways for the other states to drain into the loop.
    current
        (forward − backward) × side_branches / Z, where Z is the total weight of all directed trees.
    """

    states: tuple[Hashable, ...]
    forward: Any
    backward: Any
    side_branches: Any
    current: Any


def count_spanning_trees(chain: Chain, root: Hashable | None = None) -> int:
    """Count a chain's spanning trees, by the matrix-tree theorem.

    Parameters
    ----------
    chain
        Any chain.
    root
        Count the directed trees of non-zero weight towards this label. By default, count those of the
        undirected graph.

    Returns
    -------
    int
        The exact number. Beyond 150 states, a very large one is refused.

    Examples
    --------
    Cayley's formula gives 4² trees on four states that are all linked.

    >>> import numpy as np
    >>> import nessfp as nf
    >>> nf.chains.count_spanning_trees(nf.Chain(1 - np.eye(4)))
    16
    """
    pattern = presence(rate_entries(chain)).matrix()
    if root is None:
        count = count_trees((pattern + pattern.T).sign().tocsr(), 0)
    else:
        count = count_trees(pattern, chain.index(root))
    if count.exact is None:
        raise ModelError(f"there are {count} spanning trees, too many to count exactly; use a smaller chain")
    return count.exact


def spanning_trees(chain: Chain, root: Hashable, *, limit: int | None = 1_000_000) -> Iterator[SpanningTree]:
    """List the directed trees towards a state, whose total weight is in proportion to its P*.

    Parameters
    ----------
    chain
        Any chain.
    root
        The label of that state.
    limit
        More trees than this are refused at once. With None, take as many as you want.

    Returns
    -------
    iterator of SpanningTree
        Each tree of non-zero weight, made when it is asked for.

    Examples
    --------
    >>> import nessfp as nf
    >>> ring = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]])
    >>> sorted(tree.weight for tree in nf.chains.spanning_trees(ring, 0))
    [1.0, 2.0, 4.0]
    """
    rates = rate_entries(chain)
    pattern, root_index = presence(rates).matrix(), chain.index(root)
    if limit is not None:
        count = count_trees(pattern, root_index)
        if count.digits > math.log10(whole_number(limit, "limit")):
            raise ModelError(
                f"there are {count} trees towards {root!r}, above the limit of {limit:,}; raise limit=, or "
                "pass limit=None and take only the first few"
            )
    return _labelled_trees(chain, rates, pattern, root_index)


def _labelled_trees(
    chain: Chain, rates: Entries, pattern: sparse.csr_array, root: int
) -> Iterator[SpanningTree]:
    labels = tuple(chain.states)
    rate_of = {
        (source, target): rate
        for source, target, rate in zip(*(part.tolist() for part in rates[:3]), strict=True)
    }
    one = public_number(1 if is_exact(rates.values) else 1.0)
    for successors in trees_towards(pattern, root):
        jumps = [jump for jump in enumerate(successors) if jump[0] != root]
        edges = tuple((labels[source], labels[target]) for source, target in jumps)
        yield SpanningTree(labels[root], edges, math.prod((rate_of[jump] for jump in jumps), start=one))


def tree_probabilities(chain: Chain) -> Any:
    """Find P* by Kirchhoff's theorem: each probability is in proportion to the weight of its trees.

    Parameters
    ----------
    chain
        A chain with one closed class. Trees × states may be at most 3e7, and trees with symbols 50,000.

    Returns
    -------
    ndarray or SymPy column
        P*: correctly rounded floats, or exact if a rate is a `Fraction` or a SymPy expression.
    """
    rates, recurrent = rate_entries(chain), closed_class(chain)
    pattern = presence(rates).matrix()
    _require_few_trees(pattern, recurrent, _MOST_PRODUCTS / rates.size)
    whole = whole_rates(rates)
    return public_vector(whole.probabilities(_tree_weights(whole, pattern, recurrent)))


def cofactor_probabilities(chain: Chain) -> Any:
    """Find P* from determinants: each probability is in proportion to its cofactor of W.

    Parameters
    ----------
    chain
        A chain with one closed class, and up to 300 states; about 100 if its rates are arbitrary floats.

    Returns
    -------
    ndarray or SymPy column
        P*: correctly rounded floats, or exact if a rate is a `Fraction` or a SymPy expression.
    """
    whole, weights = exact_weights(rate_entries(chain), closed_class(chain))
    return public_vector(whole.probabilities(weights))


def exact_weights(rates: Entries, recurrent: Integers) -> tuple[WholeRates, list[Any]]:
    """The cofactors of W: by elimination, or as sums over trees if their formulas are long."""
    size = rates.size
    cure = "use steady_state() with numbers as rates"
    if size > _MOST_COFACTOR_STATES:
        raise ModelError(f"exact cofactors serve up to {_MOST_COFACTOR_STATES} states, not {size:,}; {cure}")
    whole = whole_rates(rates)
    if whole.symbol_count:
        most_terms = math.comb(size - 1 + whole.symbol_count, whole.symbol_count)
        if most_terms > _MOST_TERMS_IN_COFACTORS or size > 40:
            return whole, _tree_weights(whole, presence(rates).matrix(), recurrent)
    else:
        bits = sum(sum(row.values()).bit_length() for row in whole.rows)
        if size**3 / 3 * (bits / 60) ** 2 > _MOST_DIGIT_OPERATIONS:
            raise ModelError(
                f"the cofactors of these {size} states have about {round(0.3 * bits):,} digits each, too "
                f"many to find exactly; {cure}"
            )
    return whole, cofactors(whole.rows, int(recurrent[0]), whole.one)


def current_loops(chain: Chain, source: Hashable, target: Hashable) -> list[CurrentLoop]:
    """Split the current on one link among the irreversible loops that pass through it.

    Parameters
    ----------
    chain
        A chain that is small enough for `tree_probabilities`.
    source, target
        The labels at the two ends of the link.

    Returns
    -------
    list of CurrentLoop
        The loops. Their `current` values sum to K* from `source` to `target`.
    """
    rates, recurrent = rate_entries(chain), closed_class(chain)
    start, end = chain.index(source), chain.index(target)
    pattern = presence(rates).matrix()
    _require_few_trees(pattern, recurrent, _MOST_PRODUCTS / rates.size)
    whole = whole_rates(rates)
    total = sum(whole.shares(_tree_weights(whole, pattern, recurrent)))
    branches = _side_branches(whole, pattern, start, end)
    for reverse, weight in _side_branches(whole, pattern, end, start).items():
        branches[(start, end, *reverse[:1:-1])] = weight
    descriptions, numerators = [], []
    for loop, weight in branches.items():
        jumps = list(zip(loop, loop[1:] + loop[:1], strict=True))
        forward = math.prod((whole.rows[here].get(there, 0) for here, there in jumps), start=whole.one)
        backward = math.prod((whole.rows[there].get(here, 0) for here, there in jumps), start=whole.one)
        if forward != backward:
            on_loop = math.prod(whole.multipliers[state] for state in loop)
            off_loop = math.prod(whole.multipliers) // on_loop
            products = [*whole.quotients([forward, backward], on_loop), *whole.quotients([weight], off_loop)]
            descriptions.append([tuple(chain.states[state] for state in loop), *map(public_number, products)])
            numerators.append((forward - backward) * weight)
    for fields, current in zip(descriptions, whole.quotients(numerators, total), strict=True):
        fields.append(public_number(current))
    return [CurrentLoop(*fields) for fields in descriptions]


def _side_branches(whole: WholeRates, pattern: sparse.csr_array, start: int, end: int) -> dict[Any, Any]:
    """The jump from `start` to `end` closes one loop in each tree towards `start`: group the trees by it."""
    branches: dict[Any, Any] = {}
    for successors in trees_towards(pattern, start) if end in whole.rows[start] else ():
        loop = [start, end]
        while successors[loop[-1]] != start:
            loop.append(successors[loop[-1]])
        if len(loop) > 2:
            on_loop = set(loop)
            rest = (
                whole.rows[state][after] for state, after in enumerate(successors) if state not in on_loop
            )
            branches[tuple(loop)] = branches.get(tuple(loop), 0) + math.prod(rest, start=whole.one)
    return branches


def _tree_weights(whole: WholeRates, pattern: sparse.csr_array, recurrent: Integers) -> list[Any]:
    if whole.symbol_count:
        _require_few_trees(pattern, recurrent, _MOST_SYMBOLIC_TREES)
    one = whole.one
    weights = [0 * one] * len(whole.rows)
    for root in recurrent.tolist():
        for successors in trees_towards(pattern, root):
            rates = (whole.rows[state][after] for state, after in enumerate(successors) if state != root)
            weights[root] = weights[root] + math.prod(rates, start=one)
    return weights


def _require_few_trees(pattern: sparse.csr_array, roots: Integers, most: float) -> None:
    count = count_trees(pattern, int(roots[0]))
    if (pattern != pattern.T).nnz == 0:  # then every root has equally many
        exact = None if count.exact is None else count.exact * len(roots)
        count = TreeCount(exact, count.digits + math.log10(len(roots)), count.is_lower_bound)
    elif count.exact is not None:
        total = count.exact + len(roots) - 1  # each root has one at least
        for root in roots[1:].tolist():
            if total > most:
                count = TreeCount(None, math.log10(total), is_lower_bound=True)
                break
            total += round(10 ** min(count_trees(pattern, root).digits, 300)) - 1
        else:
            count = exact_count(total)
    if count.digits > math.log10(most):
        raise ModelError(
            f"this chain has {count} directed trees, and at most {int(most):,} can be summed; "
            "use steady_state() with numbers as rates"
        )
