"""The first box of counts, the states in it that last, and wider boxes."""

from functools import cache

import numpy as np

from nessfp.errors import ModelError
from nessfp.reactions.network import Network
from nessfp.reactions.rate_equations import Fates
from nessfp.reactions.space import Space, TooManyStates, space_in
from nessfp.support.arrays import Floats, Integers

_MOST_STATES_FROM_ZERO = 20_000
_FARTHEST = 1e15


def within_bounds(network: Network, box: Floats) -> Integers:
    """`box` in whole numbers, cut to the counts that are possible."""
    whole = np.stack([np.floor(box[:, 0]), np.ceil(box[:, 1])], axis=1)
    return np.clip(whole, network.bounds[:, :1], np.minimum(network.bounds[:, 1:], _FARTHEST)).astype(
        np.int64
    )


def first_box(network: Network, points: Floats) -> Integers:
    """Round all the `points`, as far as a Poisson tail matters. It begins at zero if that costs little."""
    if points.max() > _FARTHEST / 10:
        raise TooManyStates(f"the counts reach {points.max():.3g}; use langevin() or linear_noise()")
    margins = 8 * np.sqrt(points) + 4 * np.abs(network.changes).max(axis=0) + 2
    box = np.stack([(points - margins).min(axis=0), (points + margins).max(axis=0)], axis=1)
    if (
        np.prod(np.minimum(box[:, 1], network.bounds[:, 1] + 1)[network.lattice.independent])
        <= _MOST_STATES_FROM_ZERO
    ):
        box[:, 0] = 0
        box[:, 1] = np.where(network.bounds[:, 1] <= 2 * box[:, 1], network.bounds[:, 1], box[:, 1])
    return within_bounds(network, box)


def widened(network: Network, box: Integers, amounts: Floats) -> Integers:
    """The box with each end (species, 2) moved outward."""
    return within_bounds(network, box + amounts * [-1, 1])


def with_start(network: Network, box: Integers) -> Integers:
    """The box, widened to hold the start if there is one."""
    ends = first_box(network, network.start[None].astype(float)) if network.has_start else box
    return np.stack([np.minimum(box, ends)[:, 0], np.maximum(box, ends)[:, 1]], axis=1)


def lasting_space(network: Network, fates: Fates, box: Integers) -> Space:
    """The one closed class in `box`, or a refusal that says why there is no steady state."""
    space = space_in(network, box).reached()
    if len(space.classes) > 1 and network.has_start and space.position(network.start) is None:
        box = with_start(network, box)
        space = space_in(network, box).reached()
    if (is_growing := fates.escapes & space.open_ends[:, 1]).any():
        raise unbounded(network, int(is_growing.argmax()))
    if len(space.classes) > 1:
        places = " or ".join(f"({network.scope.place(space.counts[each[0]])})" for each in space.classes[:3])
        dead = [each[0] for each in space.classes if not space.rates[:, each].any()]
        if dead and network.has_start:
            raise ModelError(
                f"the network may die out, at {network.scope.place(space.counts[dead[0]])}, or meet "
                "another fate, so it has no single steady state; committor gives the chances"
            )
        raise ModelError(
            f"the steady state is not unique: the counts stay for good in one of {len(space.classes):,} "
            f"sets of states, such as those of {places}; "
            + (
                "committor gives the chance of each"
                if network.has_start
                else "give start= to say which is meant"
            )
        )
    space = space.among(space.classes[0])
    typical = fates.points.max(axis=0)
    if len(space.counts) == 1 and not space.rates.any():
        raise ModelError(
            f"the network dies out: all reactions stop at {network.scope.place(space.counts[0])}; "
            "mean_first_passage_time says how long it lasts"
        )
    is_gone = ~space.counts.any(axis=0) & (typical > 1)
    for axis in np.flatnonzero(is_gone | (box[:, 0] > network.bounds[:, 0])):
        was_there = network.start[axis] > 0 or not network.has_start
        if was_there if is_gone[axis] else _can_die_out(network, int(axis), typical):
            raise ModelError(
                f"{network.species[axis]} dies out sooner or later, since no reaction brings it back; add "
                "one, or ask mean_first_passage_time how long it lasts. linear_noise() holds until then"
            )
    return space


def unbounded(network: Network, axis: int) -> ModelError:
    """The refusal of a population that has no steady state."""
    return ModelError(
        f"{network.species[axis]} grows without bound, so there is no steady state; add a reaction that "
        "removes it faster than it is made at large counts, or give limits"
    )


def _can_die_out(network: Network, axis: int, typical: Floats) -> bool:
    """Whether this species is among some that can be used up together, and that nothing else makes."""
    plenty = np.ceil(typical) + np.abs(network.changes).max(axis=0)

    def fires(counts: dict[int, int]) -> np.ndarray:
        state = plenty.copy()
        state[list(counts)] = list(counts.values())
        return network.rates(state[None])[0] > 0

    @cache
    def can_be_used_up(species: int) -> bool:
        taken = -network.changes[:, species]
        return any(fires({species: taken[reaction]})[reaction] for reaction in np.flatnonzero(taken > 0))

    @cache
    def stays_absent(absent: frozenset[int]) -> bool:
        none = dict.fromkeys(absent, 0)
        makers = np.flatnonzero(fires(none) & (network.changes[:, list(absent)] > 0).any(axis=1))
        if len(makers):
            needed = (each for each in range(len(plenty)) if not fires(none | {each: 0})[makers[0]])
            return any(can_be_used_up(each) and stays_absent(absent | {each}) for each in needed)
        bounds = network.walls.copy()
        bounds[list(absent), 1] = 0
        return not np.isnan(network.lattice.extreme(np.zeros(len(plenty)), network.start, bounds))

    return can_be_used_up(axis) and stays_absent(frozenset([axis]))
