"""Look over a graph: predict what solving it costs, and choose its ordering."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from nessfp.solvers.elimination.dissection import ball_sizes, coordinates, dissect, distances
from nessfp.solvers.elimination.graph import locked, undirected
from nessfp.solvers.elimination.plan import Plan, front_sizes, make_plan
from nessfp.support.arrays import Integers

# Rough speeds of one machine. Only their ratios steer the choices.
OPERATIONS_PER_SECOND = 5e10
_METIS_SECONDS_PER_EDGE = 1e-6
_SWEEP_SECONDS_PER_EDGE = 2e-9
_SWEEPS_PER_STEP_OF_DIAMETER = 10
_PROBED_STATES = 4096
_LATTICE_DIMENSIONS = 3.4


def is_many_body(rates: csr_array) -> bool:
    """Whether a large chain's neighbourhoods grow faster than in three dimensions, which makes fill hopeless.

    Small chains and those with hubs are left to a full `Survey`.
    """
    size = rates.shape[0]
    if size <= 3 * _PROBED_STATES or rates.nnz < 3 * size:
        return False
    degrees = np.diff(rates.indptr)
    if degrees.max() ** 2.0 > 16 * size:
        return False
    centre = int(np.roll(degrees, -(size // 3)).argmax() + size // 3) % size
    balls = ball_sizes(
        locked(rates.indptr, np.int32), locked(rates.indices, np.int32), centre, _PROBED_STATES
    )
    outer, inner = len(balls) - 1, len(balls) // 2
    return outer < 3 or balls[outer] / balls[inner] > ((outer + 0.5) / (inner + 0.5)) ** _LATTICE_DIMENSIONS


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
        """A generous allowance for iteration, if the chain is not metastable."""
        sweeps = _SWEEPS_PER_STEP_OF_DIAMETER * len(self._level_sizes)
        return sweeps * len(self.graph.neighbours) * _SWEEP_SECONDS_PER_EDGE

    def plan(self, root: int) -> Plan:
        """Level sets where they cut as well as on a lattice, and METIS where it may repay its time."""
        plan = make_plan(self.graph, dissect(self._fields, self._is_hub, root))
        sizes = front_sizes(plan)
        operations = sizes.operations.sum()
        is_like_a_lattice = sizes.rows.max() <= 4 * self.graph.size ** (2 / 3)
        metis_seconds = len(self.graph.neighbours) * _METIS_SECONDS_PER_EDGE
        if is_like_a_lattice or operations / OPERATIONS_PER_SECOND < 0.05 + 2 * metis_seconds:
            return plan
        from nessfp.solvers.elimination.metis import metis_ordering

        rival = make_plan(self.graph, metis_ordering(self.graph, root))
        return rival if front_sizes(rival).operations.sum() < operations else plan

    @cached_property
    def _fields(self) -> Integers:
        return coordinates(self.graph, self._first_field, self._is_hub)
