"""Look over a graph: predict what solving it costs, and choose its ordering."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from nessfp.solvers.elimination.dissection import ball_sizes, coordinates, dissect, distances
from nessfp.solvers.elimination.graph import Graph, locked, undirected
from nessfp.solvers.elimination.grouping import grouped
from nessfp.solvers.elimination.least_fill import least_fill_order
from nessfp.solvers.elimination.plan import FrontSizes, Plan, front_sizes, make_plan
from nessfp.support.arrays import Flags, Integers

# Rough speeds of one machine. Only their ratios steer the choices.
OPERATIONS_PER_SECOND = 1e11
_NEGLIGIBLE_SECONDS = 0.05
_ITERATION_SECONDS_PER_EDGE = 4e-7
_PROBED_STATES = 4096
_LATTICE_DIMENSIONS = 3.4


def is_many_body(rates: csr_array) -> bool:
    """Whether a large chain's neighbourhoods grow faster than in 3-D, which makes fill hopeless."""
    return _dimensions(rates) > _LATTICE_DIMENSIONS


def is_lattice(rates: csr_array) -> bool:
    """Whether a large chain's neighbourhoods grow no faster than that, which makes it slow to mix."""
    return _dimensions(rates) <= _LATTICE_DIMENSIONS


def _dimensions(rates: csr_array) -> float:
    """NaN for small or thin chains and those with hubs, which are left to a full `Survey`."""
    size = rates.shape[0]
    if size <= 3 * _PROBED_STATES or rates.nnz < 3 * size:
        return math.nan
    degrees = np.diff(rates.indptr)
    if degrees.max() ** 2.0 > 16 * size:
        return math.nan
    centre = int(np.roll(degrees, -(size // 3)).argmax() + size // 3) % size
    balls = ball_sizes(
        locked(rates.indptr, np.int32), locked(rates.indices, np.int32), centre, _PROBED_STATES
    )
    outer, inner = len(balls) - 1, len(balls) // 2
    if outer < 3:
        return math.inf
    return math.log(balls[outer] / balls[inner]) / math.log((outer + 0.5) / (inner + 0.5))


def _is_lattice(graph: Graph, sizes: FrontSizes) -> bool:
    """Whether most states are linked like the state before them, and fronts are as small as in a cube."""
    ends = graph.starts[:-1], graph.starts[1:] - 1  # either neighbour may be a hub
    is_regular = any((np.diff(graph.neighbours.take(end, mode="clip")) == 1).mean() > 0.5 for end in ends)
    return bool(is_regular and sizes.rows.max() <= 2.5 * graph.size ** (2 / 3))


def _metis_order(graph: Graph, is_hub: Flags) -> Integers | None:
    """None without the optional PyMetis. It saves up to two thirds of the work on solid meshes."""
    try:
        import pymetis
    except ImportError:
        return None
    adjacency = pymetis.CSRAdjacency(graph.starts.astype(np.int64), graph.neighbours.astype(np.int64))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], dtype=np.int64)


# Each with the seconds that it takes for an edge.
_RIVALS = ((least_fill_order, 5e-7), (_metis_order, 1e-6))


class Survey:
    """The graph of some rates, after one breadth-first search.

    `late` names a state that must not serve as a short cut, such as a common exit.
    """

    def __init__(self, rates: csr_array, late: int | None = None) -> None:
        self.graph, is_reversible = undirected(rates)
        degrees = np.diff(self.graph.starts)
        # A state linked to very many, as under resetting, would bring all others within two steps.
        self._is_hub = degrees > max(
            4 * math.sqrt(len(degrees)), 8 * len(self.graph.neighbours) / len(degrees)
        )
        if late is not None:
            self._is_hub[late] = True
            degrees[late] = len(degrees)
        self._first_field, components = distances(self.graph, int(degrees.argmin()), self._is_hub)
        self.is_surely_irreducible = is_reversible and components == 1 and not self._is_hub.any()
        self._level_sizes = np.bincount(self._first_field[~self._is_hub])

    @property
    def elimination_seconds(self) -> float:
        """A first guess from the widest level set, which costs no ordering."""
        return 3 * float(self._level_sizes.max()) ** 3 / OPERATIONS_PER_SECOND

    @property
    def iteration_seconds(self) -> float:
        """Aggregation takes about as many cycles at any size."""
        return len(self.graph.neighbours) * _ITERATION_SECONDS_PER_EDGE

    @property
    def is_narrow(self) -> bool:
        """Whether the level sets are no wider than a lattice's. The first guess is then a low one."""
        return bool(self._level_sizes.max() <= self.graph.size ** (2 / 3))

    def plan(self, root: int) -> Plan:
        """Level sets on a lattice. Elsewhere, slower orderings are tried while they may repay their time."""
        plan = make_plan(self.graph, dissect(self._fields, self._is_hub, root))
        for order, seconds_per_edge in _RIVALS:
            sizes = front_sizes(plan)
            operations = sizes.operations.sum()
            worthwhile = _NEGLIGIBLE_SECONDS + 2 * seconds_per_edge * len(self.graph.neighbours)
            if operations / OPERATIONS_PER_SECOND < worthwhile or _is_lattice(self.graph, sizes):
                break
            if (states := order(self.graph, self._is_hub)) is not None:
                rival = make_plan(self.graph, grouped(self.graph, states, root))
                plan = rival if front_sizes(rival).operations.sum() < operations else plan
        return plan

    @cached_property
    def _fields(self) -> Integers:
        return coordinates(self.graph, self._first_field, self._is_hub)
