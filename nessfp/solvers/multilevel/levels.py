"""A cycle through ever coarser chains, each of which reweighs the groups of the one above.

The rates between groups are the flows between them, so a chain in balance gives every group the factor one.
Flows within a group drop out exactly, and cannot swamp the trickle over a barrier as they would in a
residual. Nothing cancels on any level, so every weight keeps its own relative accuracy.

A group moves as one, which makes the coarse chain diffuse too fast. So a part of the flow that a link
carries both ways is discounted. That leaves net flows, and thus the answer, as they are.
"""

import numpy as np

from nessfp.solvers.multilevel.aggregates import Aggregates, Links, aggregate
from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel

# Flows are held within these bounds, so that no state is lost to underflow on the way.
LEAST_FLOW = 1e-280
_MOST_FLOW = 1e290
_LEAST_LINK_FLOW = 1e-300
_LEAST_SHARE = 1e-290

_COARSEST = 100
_WORK_PER_LEVEL = 0.8


class Level:
    """A chain's links, and the levels below it, which the first cycle builds from the flows that it finds.

    Cautious levels group no more than pairs, discount nothing, and all sweep as often as the finest.
    `allowance` is how many edges a visit to
    this level may pass over.
    """

    def __init__(self, links: Links, is_cautious: bool, allowance: float | None = None) -> None:
        self.links, self._is_cautious = links, is_cautious
        self._allowance = len(links.neighbours) if allowance is None else allowance
        self._sweeps_twice = is_cautious or allowance is None
        self._below: tuple[Aggregates, Level, int] | None = None

    def cycle(self, incoming: Floats, leaving: Floats, weights: Floats) -> float:
        """Bring `weights` nearer to balance, in place. `incoming` holds the rate from each neighbour.

        Return the most by which any level has shifted one group against another.
        """
        chain = self.links.starts, self.links.neighbours, incoming, leaving, weights
        if self.links.size <= _COARSEST:
            _eliminate(*chain[:3], np.argsort(np.argsort(leaving * weights)), weights)
            return 0.0
        _sweep(*chain, True)
        if self._sweeps_twice:
            _sweep(*chain, False)
        aggregates, coarse, visits = self._below = self._below or self._coarsened(incoming, weights)
        flows, outflows = np.zeros(len(aggregates.discounts) + 1), np.empty(coarse.links.size)
        _sum_flows(self.links.neighbours, incoming, weights, aggregates.edges, flows)
        inflows, factors = np.empty(len(flows) - 1), np.ones(len(outflows))
        _discount(coarse.links.starts, coarse.links.mirrors, aggregates.discounts, flows, inflows, outflows)
        shifts = [coarse.cycle(inflows, outflows, factors) for _ in range(visits)]
        shifts.append(_reweigh(weights, aggregates.groups, factors))
        if self._sweeps_twice:
            _sweep(*chain, True)
        _sweep(*chain, False)
        return max(shifts)

    def _coarsened(self, incoming: Floats, weights: Floats) -> tuple[Aggregates, "Level", int]:
        """Two visits keep the convergence from fading with depth, and the discounts from compounding."""
        aggregates = aggregate(self.links, incoming, weights, passes=1 if self._is_cautious else 2)
        allowance, is_coarsest = _WORK_PER_LEVEL * self._allowance, aggregates.links.size <= _COARSEST
        visits = 2 if 2 * len(aggregates.discounts) <= allowance and not is_coarsest else 1
        if self._is_cautious or (visits == 1 and not is_coarsest):
            aggregates.discounts[:] = 0
        return aggregates, Level(aggregates.links, self._is_cautious, allowance / visits), visits


@kernel(_nrt=False, fastmath={"contract"})
def _sweep(
    starts: Integers, neighbours: Integers, incoming: Floats, leaving: Floats, weights: Floats, forwards: bool
) -> None:
    for step in range(len(weights)):
        state = np.uint64(step if forwards else len(weights) - 1 - step)
        inflow = 0.0
        for edge in range(starts[state], starts[state + np.uint64(1)]):
            inflow += incoming[edge] * weights[neighbours[edge]]
        weights[state] = _within(inflow, LEAST_FLOW, _MOST_FLOW) * (1 / leaving[state])


@kernel(inline="always")
def _within(value: float, least: float, most: float) -> float:
    """NaN too, which a wild start can breed, comes out as a number."""
    value = value if value > least else least
    return value if value < most else most


@kernel(_nrt=False, fastmath={"contract"})
def _sum_flows(
    neighbours: Integers, incoming: Floats, weights: Floats, edges: Integers, flows: Floats
) -> None:
    for edge in range(len(neighbours)):
        flows[edges[edge]] += incoming[edge] * weights[neighbours[edge]]


@kernel(_nrt=False)
def _discount(
    starts: Integers, mirrors: Integers, discounts: Floats, flows: Floats, inflows: Floats, outflows: Floats
) -> None:
    for group in range(len(outflows)):
        outflow = 0.0
        for edge in range(starts[group], starts[group + 1]):
            inwards = _within(flows[edge], _LEAST_LINK_FLOW, _MOST_FLOW)
            outwards = _within(flows[mirrors[edge]], _LEAST_LINK_FLOW, _MOST_FLOW)
            cut = discounts[edge] * (inwards if inwards < outwards else outwards)
            inflows[edge] = inwards - cut
            outflow += outwards - cut
        outflows[group] = outflow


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
    starts: Integers, neighbours: Integers, incoming: Floats, ranks: Integers, weights: Floats
) -> None:
    """Balance a small chain exactly, without subtraction. The state of the last rank keeps its weight."""
    size = len(weights)
    rates, ranked = np.zeros((size, size)), np.zeros(size)
    for state in range(size):
        ranked[ranks[state]] = weights[state]
        for edge in range(starts[state], starts[state + 1]):
            rates[ranks[neighbours[edge]], ranks[state]] = incoming[edge]
    for pivot in range(size - 1):
        leaving = 0.0
        for target in range(pivot + 1, size):
            leaving += rates[pivot, target]
        rates[pivot, pivot] = leaving
        for source in range(pivot + 1, size):
            rate, row, onward = rates[source, pivot], rates[source, pivot + 1 :], rates[pivot, pivot + 1 :]
            share = rate / leaving
            if share > _LEAST_SHARE:
                for place in range(len(row)):
                    row[place] += share * onward[place]
            elif rate > 0:  # over a high barrier, only one of the two quotients is within range
                for place in range(len(row)):
                    row[place] += rate * (onward[place] / leaving)
    for pivot in range(size - 2, -1, -1):
        inflow = 0.0
        for source in range(pivot + 1, size):
            inflow += ranked[source] * rates[source, pivot]
        ranked[pivot] = inflow / rates[pivot, pivot]
    for state in range(size):
        weights[state] = ranked[ranks[state]]
