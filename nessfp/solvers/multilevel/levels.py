"""A cycle through ever coarser chains, each of which reweighs the groups of the one above.

The rates between groups are the flows between them, so a chain in balance gives every group the factor one.
Flows within a group drop out exactly, and cannot swamp the trickle over a barrier as they would in a
residual. Nothing cancels on any level, so every weight keeps its own relative accuracy.

A group moves as one, which makes the coarse chain diffuse too fast. So a part of the flow that a link
carries both ways is discounted. That leaves net flows, and thus the answer, as they are.
"""

from typing import NamedTuple

import numpy as np

from nessfp.solvers.multilevel.aggregates import Links, aggregate
from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel

# Flows are held within these bounds, so that no state is lost to underflow on the way.
LEAST_FLOW = 1e-280
_MOST_FLOW = 1e290
_LEAST_LINK_FLOW = 1e-300
_LEAST_SHARE = 1e-290

_COARSEST = 100
_WORK_PER_LEVEL = 0.8


class Equations(NamedTuple):
    """A chain on some links: the rate from each neighbour, the sum of each state's rates, and its weight."""

    incoming: Floats
    leaving: Floats
    weights: Floats


class Level:
    """A chain's links, and the levels below it, which the first cycle builds from the flows that it finds.

    Cautious levels group no more than pairs, discount nothing, and all sweep as often as the finest.
    `allowance` is how many edges a visit to this level may pass over.
    """

    def __init__(self, links: Links, is_cautious: bool, allowance: float | None = None) -> None:
        self.links, self._is_cautious = links, is_cautious
        self._allowance = len(links.neighbours) if allowance is None else allowance
        self._sweeps = 2 if is_cautious or allowance is None else 1
        self._coarse: Level | None = None

    def cycle(self, equations: Equations) -> float:
        """Bring the weights nearer to balance, and return how far any level has shifted its groups apart."""
        chain = *self.links[:2], *equations
        if self.links.size <= _COARSEST:
            _eliminate(*chain)
            return 0.0
        _sweep(*chain, 0, self._sweeps)
        coarse = self._coarse = self._coarse or self._coarsened(equations)
        groups, edges, links, discounts = self._aggregates
        _restrict(
            self.links.neighbours, equations.incoming, equations.weights, edges, self._flows,
            links.starts, links.mirrors, discounts, *self._between,
        )  # fmt: skip
        shifts = [coarse.cycle(self._between) for _ in range(self._visits)]
        shifts.append(_reweigh(equations.weights, groups, self._between.weights))
        _sweep(*chain, 2 - self._sweeps, 2)
        return max(shifts)

    def _coarsened(self, equations: Equations) -> "Level":
        """Two visits keep the convergence from fading with depth, and the discounts from compounding."""
        self._aggregates = aggregate(
            self.links, equations.incoming, equations.weights, 1 if self._is_cautious else 2
        )
        links, discounts = self._aggregates[2:]
        allowance, is_coarsest = _WORK_PER_LEVEL * self._allowance, links.size <= _COARSEST
        self._visits = 2 if 2 * len(discounts) <= allowance and not is_coarsest else 1
        if self._is_cautious or (self._visits == 1 and not is_coarsest):
            discounts[:] = 0
        self._flows = np.empty(len(discounts) + 1)
        self._between = Equations(np.empty(len(discounts)), np.empty(links.size), np.empty(links.size))
        return Level(links, self._is_cautious, allowance / self._visits)


@kernel(_nrt=False, fastmath={"contract"})
def _sweep(
    starts: Integers,
    neighbours: Integers,
    incoming: Floats,
    leaving: Floats,
    weights: Floats,
    first: int,
    end: int,
) -> None:
    """Balance each state against its inflow in turn. Sweep 0 runs forwards, and sweep 1 backwards."""
    for sweep in range(first, end):
        for step in range(len(weights)):
            state = np.uint64(len(weights) - 1 - step if sweep else step)
            inflow = 0.0
            for edge in range(starts[state], starts[state + np.uint64(1)]):
                inflow += incoming[edge] * weights[neighbours[edge]]
            # So written, the division need not wait for the previous state.
            weights[state] = _within(inflow, LEAST_FLOW, _MOST_FLOW) * (1 / leaving[state])


@kernel(inline="always")
def _within(value: float, least: float, most: float) -> float:
    """NaN too, which a wild start can breed, comes out as a number."""
    value = value if value > least else least
    return value if value < most else most


@kernel(_nrt=False, fastmath={"contract"})
def _restrict(
    neighbours: Integers,
    incoming: Floats,
    weights: Floats,
    edges: Integers,
    flows: Floats,
    starts: Integers,
    mirrors: Integers,
    discounts: Floats,
    inflows: Floats,
    outflows: Floats,
    factors: Floats,
) -> None:
    """Sum the `flows` between groups, and fill the last three arrays with the chain of the groups."""
    for edge in range(len(flows)):
        flows[edge] = 0.0
    for edge in range(len(neighbours)):
        flows[edges[edge]] += incoming[edge] * weights[neighbours[edge]]
    for group in range(len(outflows)):
        outflow = 0.0
        for edge in range(starts[group], starts[group + 1]):
            inwards = _within(flows[edge], _LEAST_LINK_FLOW, _MOST_FLOW)
            outwards = _within(flows[mirrors[edge]], _LEAST_LINK_FLOW, _MOST_FLOW)
            cut = discounts[edge] * (inwards if inwards < outwards else outwards)
            inflows[edge] = inwards - cut
            outflow += outwards - cut
        outflows[group], factors[group] = outflow, 1.0


@kernel(_nrt=False)
def _reweigh(weights: Floats, groups: Integers, factors: Floats) -> float:
    for state in range(len(weights)):
        weights[state] *= factors[groups[state]]
    least = most = factors[0]
    for factor in factors:
        least, most = (factor if factor < least else least), (factor if factor > most else most)
    return most / least - 1


@kernel(fastmath={"contract"})
def _eliminate(
    starts: Integers, neighbours: Integers, incoming: Floats, leaving: Floats, weights: Floats
) -> None:
    """Balance a small chain exactly, without subtraction. The busiest state keeps its weight."""
    size = len(weights)
    rates, ranked, ranks = np.zeros((size, size)), np.zeros(size), np.zeros(size, np.int64)
    for state in range(size):
        for other in range(state):
            ranks[other if leaving[other] > leaving[state] else state] += 1
    for state in range(size):
        ranked[ranks[state]] = weights[state]
        for edge in range(starts[state], starts[state + 1]):
            rates[ranks[neighbours[edge]], ranks[state]] = incoming[edge]
    for pivot in range(size - 1):
        total = 0.0
        for target in range(pivot + 1, size):
            total += rates[pivot, target]
        rates[pivot, pivot] = total
        for source in range(pivot + 1, size):
            rate, row, onward = rates[source, pivot], rates[source, pivot + 1 :], rates[pivot, pivot + 1 :]
            share = rate / total
            if share > _LEAST_SHARE:
                for place in range(len(row)):
                    row[place] += share * onward[place]
            elif rate > 0:  # over a high barrier, only one of the two quotients is within range
                for place in range(len(row)):
                    row[place] += rate * (onward[place] / total)
    for pivot in range(size - 2, -1, -1):
        inflow = 0.0
        for source in range(pivot + 1, size):
            inflow += ranked[source] * rates[source, pivot]
        ranked[pivot] = inflow / rates[pivot, pivot]
    for state in range(size):
        weights[state] = ranked[ranks[state]]
