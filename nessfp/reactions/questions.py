"""Answers on boxes that grow until their ends no longer matter."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nessfp.chains import evolution
from nessfp.chains.labels import Configurations
from nessfp.chains.reactive import ChainReactiveFlux
from nessfp.errors import ModelError, warn_accuracy
from nessfp.formulas import as_function
from nessfp.formulas.parser import parse
from nessfp.reactions import boxes, tails
from nessfp.reactions.network import Network
from nessfp.reactions.rate_equations import Fates
from nessfp.reactions.space import Space, TooManyStates, space_in, states_in
from nessfp.reactions.state import ReactionState
from nessfp.support.arrays import Flags, Floats, Integers

_MOST_WIDENINGS = 8
_LARGEST_USABLE_TAIL = 1e-3
# A tail that is still flat when the box has grown so much has no end.
_HOPELESS_GROWTH = 4096
_HOPELESS_STATES = 300_000
_STATES_FOR_A_POWER_LAW = 50_000


def steady_state(network: Network, fates: Fates, method: str, rtol: float) -> ReactionState:
    """Widen each open end by as many layers as the fall of its tail foretells."""
    first = box = boxes.first_box(network, fates.points)
    state = None
    while True:
        try:
            space = boxes.lasting_space(network, fates, box)
        except TooManyStates as error:
            if state is None or state.truncated_mass > _LARGEST_USABLE_TAIL:
                raise
            return _short_of_the_tolerance(state, str(error))
        state = solved(space, method)
        weights, widths = state._weights_of_tails, state._layers
        excess = tails.beyond(space.counts, weights, widths) * np.count_nonzero(widths) / rtol
        if (excess <= 1).all():
            return state
        ratio = tails.outer_layers(space.counts, weights, widths)[1]
        is_power_law = len(space.counts) > _STATES_FOR_A_POWER_LAW and ratio[excess > 1].min() > 0.8
        if is_power_law and state.truncated_mass <= rtol:
            return _short_of_the_tolerance(
                state, "the tail falls like a power, so moments may even be infinite"
            )
        last, mass_ratio = tails.outer_layers(space.counts, state.probabilities, widths)
        spans = np.diff(space.box) + 1
        growth = spans / (np.diff(first) + 1) * ((last > 0.01) & (mass_ratio > 0.9))
        if growth.max() >= (16 if len(space.counts) > _HOPELESS_STATES else _HOPELESS_GROWTH):
            raise boxes.unbounded(network, int(growth.max(axis=1).argmax()))
        with np.errstate(divide="ignore", invalid="ignore"):
            layers = np.where(ratio < 1, 1 + np.ceil(np.log(excess) / -np.log(ratio)), np.inf)
            amounts = np.where(excess > 1, np.minimum(layers * widths, spans), 0)
        box = boxes.widened(network, space.box, amounts)


def _short_of_the_tolerance(state: ReactionState, cause: str) -> ReactionState:
    share = min(state._beyond(state._weights_of_tails), 1)
    warn_accuracy(
        f"rtol is not met: about {state.truncated_mass:.1g} of the probability is lost, and {share:.1g} of "
        f"the variances and rates; {cause}"
    )
    return state


def solved(space: Space, method: str) -> ReactionState:
    """The steady state of one closed class."""
    network, state = space.network, space.chain().steady_state(method)
    layers = space.open_ends * tails.layer_widths(space.counts, network.changes)[:, None]
    parameters = tuple(network.scope.parameters.items())
    return ReactionState(**vars(state), variables=network.species, _parameters=parameters, _layers=layers)


def eigenvalues(network: Network, fates: Fates, count: int, rtol: float) -> np.ndarray:
    """The `count` leading eigenvalues, among the states that the start leads to."""
    space = space_in(network, boxes.first_box(network, fates.points))
    while len(space.reached().counts) < count and space.open_ends.any():
        space = space_in(network, _wider(space))

    def change(old: np.ndarray, new: np.ndarray) -> float:
        """A complex pair that `count` cuts in two may show either half."""
        folded = [values.real + 1j * np.abs(values.imag) for values in (old, new)]
        gaps = np.abs(folded[0][:, None] - folded[1]).min(axis=0)
        return float(np.max(gaps / np.maximum(np.abs(new), 1e-300), where=new != 0, initial=0))

    return _settled(space, lambda each: each.reached().chain().eigenvalues(count), change, rtol)


def passage(
    network: Network, fates: Fates, regions: Mapping[str, Any], rtol: float
) -> tuple[Floats, Configurations]:
    """Passage times to one region, or the committor of two, from each state of a box that holds them."""
    first, masks = _around_regions(network, fates, regions)
    solve = evolution.committor if len(regions) == 2 else evolution.passage_times

    def answer(space: Space) -> Floats:
        values, ours, theirs = (
            np.full(len(first.counts), np.nan),
            *map(_as_records, (first.counts, space.counts)),
        )
        values[np.isin(ours, theirs)] = solve(space.graph, *masks(space))[np.isin(theirs, ours)]
        return values

    return _settled(first, answer, _relative_change, rtol), Configurations(first.counts)


def reactive_flux(
    network: Network, fates: Fates, regions: Mapping[str, Any], rtol: float
) -> ChainReactiveFlux:
    """The steady flow of paths from the first region to the second."""
    first, masks = _around_regions(network, fates, regions)

    def answer(space: Space) -> ChainReactiveFlux:
        lasting = boxes.lasting_space(network, fates, space.box)
        return lasting.chain().reactive_flux(*masks(lasting))

    def change(*fluxes: ChainReactiveFlux) -> float:
        return _relative_change(*(np.array([flux.rate, flux.rate_constant]) for flux in fluxes))

    return _settled(first, answer, change, rtol)


def _around_regions(
    network: Network, fates: Fates, regions: Mapping[str, Any]
) -> tuple[Space, Callable[[Space], list[Flags]]]:
    """The states in a box that reaches each region, and what marks the regions among any states."""
    tests = {name: _region(network, region, name) for name, region in regions.items()}
    box = boxes.with_start(network, boxes.first_box(network, fates.points))
    for name, (holds, axes) in tests.items():
        box = _reaching(network, box, holds, axes, name)

    def masks(space: Space) -> list[Flags]:
        marked = [holds(space.counts) for holds, _ in tests.values()]
        if len(marked) == 2 and (is_both := marked[0] & marked[1]).any():
            place = network.scope.place(space.counts[is_both.argmax()])
            raise ModelError(f"{place} is among both the sources and the targets; they must not overlap")
        return marked

    return space_in(network, box), masks


def _relative_change(old: Floats, new: Floats) -> float:
    is_changed = old != new
    with np.errstate(invalid="ignore"):
        gaps = np.abs(new[is_changed] - old[is_changed]) / np.maximum(new, old)[is_changed]
    return float(np.nan_to_num(gaps, nan=1).max(initial=0))


def _as_records(counts: Integers) -> np.ndarray:
    return np.ascontiguousarray(counts).view(f"V{counts.itemsize * counts.shape[1]}").ravel()


def _wider(space: Space) -> Integers:
    return boxes.widened(space.network, space.box, space.open_ends * (np.diff(space.box) + 1) / 3)


def _settled(
    space: Space, answer: Callable[[Space], Any], change: Callable[[Any, Any], float], rtol: float
) -> Any:
    values, last_change = answer(space), np.inf
    for _ in range(_MOST_WIDENINGS):
        if not space.open_ends.any():
            return values
        try:
            space = space_in(space.network, _wider(space))
        except TooManyStates:
            break
        before, values = values, answer(space)
        if (last_change := change(before, values)) <= rtol:
            return values
    warn_accuracy(
        f"the result changed by a relative {min(last_change, 1):.1g} when the counts were last allowed to "
        "reach further; the population may have no bound, so give limits, or raise rtol"
    )
    return values


def _region(network: Network, region: Any, name: str) -> tuple[Callable[[Integers], Flags], list[int]]:
    """The test of a region, and the species that it depends on."""
    if not isinstance(region, str) and not callable(region):
        raise ModelError(f'{name} must be a condition on the counts, such as "{network.species[0]} >= 10"')
    function = as_function(region, network.species, network.scope.parameters, name=name)
    axes = parse(region, network.scope).axes if isinstance(region, str) else range(len(network.species))

    def holds(counts: Integers) -> Flags:
        values = function(counts.astype(float))
        if not np.isin(values, (0, 1)).all():
            raise ModelError(
                f'{name} must be true or false in each state, as "{network.species[0]} >= 10" is'
            )
        return values == 1

    return holds, list(axes)


def _reaching(
    network: Network, box: Integers, holds: Callable[[Integers], Flags], axes: list[int], name: str
) -> Integers:
    """Widen the box along `axes` until it holds a state of the region."""
    is_involved = np.isin(np.arange(len(box)), axes)
    is_involved |= network.lattice.laws[network.lattice.laws[:, is_involved].any(axis=1)].any(axis=0)
    counts = states_in(network, box)
    while not holds(counts).any():
        before, box = box, boxes.widened(network, box, is_involved[:, None] * (np.diff(box) + 1) / 2)
        try:
            counts = states_in(network, box)
        except TooManyStates:
            box = before
        if np.array_equal(box, before):
            raise ModelError(f"no state within reach is among the {name}; correct the condition")
    return box
