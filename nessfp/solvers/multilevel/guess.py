"""A start that has the far tails roughly right, which cycles alone would take long to drain or fill."""

import numpy as np

from nessfp.solvers.multilevel.aggregates import Links
from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel

_UNSEEN, _QUEUED, _WEIGHED = 0, 1, 2


def guessed_logarithms(links: Links, incoming: Floats, root: int) -> Floats:
    """Spread out from `root`, and balance each state against its neighbours that have a weight already.

    This is exact under detailed balance. A one-way link counts as if it ran both ways.
    """
    logarithms = np.zeros(links.size)
    _spread(*links, incoming, np.full(links.size, root, np.uint32), np.zeros(links.size, np.int8), logarithms)
    return logarithms


@kernel(_nrt=False)
def _spread(
    starts: Integers,
    neighbours: Integers,
    mirrors: Integers,
    incoming: Floats,
    queue: Integers,
    marks: Integers,
    logarithms: Floats,
) -> None:
    queued = 1
    for place in range(len(queue)):
        state = queue[place]
        unit, inflow, returning = -np.inf, 0.0, 0.0
        for edge in range(starts[state], starts[state + 1]):
            other, outgoing = neighbours[edge], incoming[mirrors[edge]]
            if marks[other] == _UNSEEN and outgoing > 0:
                marks[other], queue[queued] = _QUEUED, other
                queued += 1
            elif marks[other] == _WEIGHED and incoming[edge] > 0:
                if logarithms[other] > unit:
                    inflow = inflow * np.exp(unit - logarithms[other]) + incoming[edge]
                    unit = logarithms[other]
                else:
                    inflow += incoming[edge] * np.exp(logarithms[other] - unit)
                returning += outgoing if outgoing > 0 else incoming[edge]
        logarithms[state] = unit + np.log(inflow / returning) if place else 0.0
        marks[state] = _WEIGHED
