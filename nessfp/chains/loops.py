"""Loops and paths: Kolmogorov's criterion, the potential, a cycle basis, and the action."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from nessfp.chains.access import closed_class, rate_entries, rate_links, require_single_links
from nessfp.chains.arithmetic import (
    is_exact,
    is_zero,
    log_ratio,
    public_number,
    public_vector,
    signs,
)
from nessfp.chains.balance import irreversible_loop, recurrent_links
from nessfp.chains.chain import Chain
from nessfp.chains.counting import values_at
from nessfp.chains.entries import aligned_links
from nessfp.chains.exact import steady_terms
from nessfp.chains.forests import spanning_forest
from nessfp.errors import ModelError
from nessfp.support.frozen import Frozen
from nessfp.support.names import listing

_MOST_CYCLES = 100_000
_MOST_CYCLE_STEPS = 1e7


@dataclass(frozen=True, eq=False)
class Cycle(Frozen):
    """A loop of states with its affinity and its current, from `cycle_basis`.

    Attributes
    ----------
    states
        The labels along the loop, which returns from the last to the first.
    affinity
        ln(product of the rates round it / product the other way). It is infinite if the loop can be run one
        way only, and NaN if it can be run neither way.
    current
        The cycle current, in the sense of `states`.
    """

    states: tuple[Hashable, ...]
    affinity: Any
    current: Any


def violating_loop(chain: Chain) -> tuple[Hashable, ...] | None:
    """Find a loop that breaks Kolmogorov's criterion, and so shows where a chain is driven.

    Parameters
    ----------
    chain
        Any chain.

    Returns
    -------
    tuple or None
        The labels along a loop whose product of rates differs from that the other way round; with floats, it
        is the larger. None under detailed balance.

    Notes
    -----
    A loop of two states goes out and back by different channels.
    """
    loop = irreversible_loop(recurrent_links(rate_links(chain)))
    return None if loop is None else tuple(chain.states[state] for state in loop)


def potential(chain: Chain, reference: Hashable | None = None) -> Any:
    """Find the potential Φ of an equilibrium, P* ∝ exp(Φ), from ratios of rates along paths.

    Parameters
    ----------
    chain
        A chain with one closed class, and with detailed balance.
    reference
        The label of the state at which Φ is zero. By default the first recurrent state.

    Returns
    -------
    ndarray or SymPy column
        Φ for each state: minus its energy in units of k_B T. It is −inf on transient states.

    Examples
    --------
    >>> import nessfp as nf
    >>> nf.chains.potential(nf.Chain([[0, 2], [1, 0]])).round(4)  # 0 and ln 2
    array([0.    , 0.6931])
    """
    recurrent, links = closed_class(chain), recurrent_links(rate_links(chain))
    if (loop := irreversible_loop(links)) is not None:
        raise ModelError(
            f"there is no potential, as the loop {listing([chain.states[state] for state in loop])} breaks "
            "detailed balance; steady_state().log_probabilities takes its place"
        )
    origin = recurrent[0] if reference is None else chain.index(reference)
    if origin not in recurrent:
        raise ModelError(f"the reference {reference!r} is transient; choose a state of the closed class")
    forest = spanning_forest(links, merit=(np.arange(links.size) == origin).astype(float))
    weights, is_recurrent = forest.balancing(links), np.isin(np.arange(links.size), recurrent)
    if is_exact(weights):
        return public_vector(log_ratio(weights * is_recurrent.astype(int), weights**0))
    return np.where(is_recurrent, weights, -np.inf)


def cycle_basis(chain: Chain) -> list[Cycle]:
    """Split K* into Schnakenberg's fundamental cycles.

    K* is the sum of the cycle currents, and entropy production is Σ affinity × current.

    Parameters
    ----------
    chain
        A chain with one closed class.

    Returns
    -------
    list of Cycle
        One for each link of the closed class outside a spanning tree. Each runs in the sense of its current,
        where that sign is known.

    Notes
    -----
    More than 100,000 cycles are refused, and so are channels that share a link.

    Examples
    --------
    >>> import nessfp as nf
    >>> ring = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]])
    >>> (cycle,) = nf.chains.cycle_basis(ring)
    >>> round(cycle.affinity, 4), round(cycle.current, 4)  # ln 8 and 1/3
    (2.0794, 0.3333)
    """
    require_single_links(chain, "the cycle basis")
    links = recurrent_links(aligned_links(rate_entries(chain))[0])
    ones = np.ones(len(links.first))
    forest = spanning_forest(links, merit=links.holding(ones, ones).row_sums())
    chords = np.setdiff1d(np.arange(len(ones)), forest.links)
    depths = forest.along_paths(ones, ones)
    most_steps = depths[links.first[chords]].sum() + depths[links.second[chords]].sum()
    if len(chords) > _MOST_CYCLES or most_steps > _MOST_CYCLE_STEPS:
        raise ModelError(
            f"the basis has {len(chords):,} cycles of up to {2 * int(depths.max()) + 1:,} states, too many "
            "to list; use state.currents and state.entropy_production"
        )
    currents = steady_terms(chain).currents.forward[chords]
    loops = [
        forest.loop_through(*((second, first) if sign < 0 else (first, second)))
        for first, second, sign in zip(
            links.first[chords].tolist(), links.second[chords].tolist(), signs(currents), strict=True
        )
    ]
    affinities = _actions(chain, [[*loop, loop[0]] for loop in loops])
    return [
        Cycle(
            tuple(chain.states[state] for state in loop),
            affinity,
            public_number(-current if sign < 0 else current),
        )
        for loop, affinity, current, sign in zip(loops, affinities, currents, signs(currents), strict=True)
    ]


def path_action(chain: Chain, path: Iterable[Hashable]) -> Any:
    """Find the entropy that one path gives to the medium.

    Parameters
    ----------
    chain
        Any chain.
    path
        The labels of the states that it visits, in order. Staying in a state adds nothing.

    Returns
    -------
    float or SymPy expression
        ln(product of the rates along the path / product along its reverse), in units of k_B. It is inf if the
        path cannot be reversed.

    Notes
    -----
    Channels that share a link are refused.
    """
    require_single_links(chain, "the action of a path of states")
    visits = list(map(chain.index, path))
    moves = [state for place, state in enumerate(visits) if place == 0 or state != visits[place - 1]]
    forward, _ = _rates_along(chain, [moves])
    if (is_missing := is_zero(forward)).any():
        step = int(np.argmax(is_missing))
        raise ModelError(
            f"the path jumps from {chain.states[moves[step]]!r} to {chain.states[moves[step + 1]]!r}, but "
            "that rate is zero; give a path that the chain can take"
        )
    return _actions(chain, [moves])[0]


def _rates_along(chain: Chain, paths: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    """The rates of all the paths' jumps in a row, and those of their reverses."""
    jumps = [jump for path in paths for jump in pairwise(path)]
    exact = chain.exact_rates
    if exact is not None:
        forward, backward = [exact[jump] for jump in jumps], [exact[jump[::-1]] for jump in jumps]
        return np.array(forward, dtype=object), np.array(backward, dtype=object)
    sources, targets = np.array(jumps, dtype=np.int64).reshape(-1, 2).T
    return values_at(chain.rates, sources, targets), values_at(chain.rates, targets, sources)


def _actions(chain: Chain, paths: list[list[int]]) -> list[Any]:
    forward, backward = _rates_along(chain, paths)
    spans = list(pairwise(np.cumsum([0, *(max(len(path) - 1, 0) for path in paths)])))
    if not is_exact(forward):
        steps = log_ratio(forward, backward)
        with np.errstate(invalid="ignore"):
            return [float(steps[start:stop].sum()) for start, stop in spans]
    import sympy

    there, back = (
        np.array([math.prod(rates[start:stop], start=sympy.S.One) for start, stop in spans], dtype=object)
        for rates in (forward, backward)
    )
    return list(np.where(is_zero(there) & is_zero(back), sympy.nan, log_ratio(there, back)))
