"""A reaction network of three species with a million states: building it, and solving it."""

import numpy as np
from scipy.stats import poisson

import nessfp as nf
from benchmarks.measure import Case, Job, Peer
from nessfp.reactions import boxes


def network(mean: float) -> nf.Reactions:
    """A driven cycle and a binding. Each complex is balanced, so P* is a product of Poisson laws."""
    cycle = {"0 <-> A": (2 * mean, 1), "A <-> B": (2, 1), "B <-> C": (2, 1), "C <-> 0": (2, mean)}
    return nf.Reactions(cycle | {"A + B <-> C": (1 / mean, 1)})


def built(mean: float) -> nf.Chain:
    model = network(mean)
    box = boxes.first_box(model._network, model._fates.points)
    return boxes.lasting_space(model._network, model._fates, box).chain()


def building(mean: float) -> Job:
    """The answer is the known law on the states that were built, for the solve to be compared with."""
    law = poisson.pmf(np.arange(10 * mean + 100), mean)
    return lambda: law[np.asarray(built(mean).states)].prod(axis=1)


def solving(mean: float) -> Job:
    chain = built(mean)
    return lambda: chain.steady_state().probabilities


def whole(mean: float) -> Job:
    return lambda: network(mean).steady_state().mean


TITLE = "Three species, ten reactions, 101³ states"
CASES = (
    Case(
        "reactions",
        f"{TITLE}: from text to rates",
        42,
        1,
        building,
        (Peer("solving it", solving, 1),),
        memory_target_gib=4,
    ),
    Case("reactions", f"{TITLE}: from text to the steady state", 42, 1, whole, memory_target_gib=4),
)
