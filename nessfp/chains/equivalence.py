"""Move within the class of chains that share one {P*, K*}."""

import math

import numpy as np

from nessfp.chains import equivalent_rates
from nessfp.chains.access import rate_entries, require_single_links
from nessfp.chains.arithmetic import alike, as_floats, is_exact, is_zero, signs, tidy, zeros_like
from nessfp.chains.chain import Chain, assemble
from nessfp.chains.entries import Entries, Links, aligned_links, presence, read_entries
from nessfp.chains.exact import SteadyTerms, steady_terms
from nessfp.chains.forests import components
from nessfp.chains.labels import LabelIndex
from nessfp.errors import ModelError
from nessfp.solvers.classes import closed_classes
from nessfp.support.arrays import SMALLEST_RELIABLE
from nessfp.support.types import JumpValues

_SLIVER = 1e-9


def add_balanced_rates(chain: Chain, changes: JumpValues) -> Chain:
    """Add rates Δ with P*[i] Δ[i, j] = P*[j] Δ[j, i], which leave {P*, K*} as they are.

    Parameters
    ----------
    chain
        A chain with one closed class.
    changes
        Δ from i to j, as `{(from, to): change}` or as a matrix, whose diagonal is ignored. It may be
        negative. Where only one direction is listed, the other follows from P*.

    Returns
    -------
    Chain
        The equivalent chain with rates + Δ.

    Raises
    ------
    ModelError
        If a rate would become negative, the chain would fall apart, a change touches a transient state, or
        channels share a link.

    Examples
    --------
    >>> import nessfp as nf
    >>> ring = nf.Chain([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    >>> nf.chains.add_balanced_rates(ring, {(1, 0): 0.5}).rates.toarray()
    array([[0. , 1.5, 0. ],
           [0.5, 0. , 1. ],
           [1. , 0. , 0. ]])
    """
    require_single_links(chain, "a change of rates")
    rates = rate_entries(chain)
    listed = read_entries(changes, LabelIndex(chain.states), "changes")
    listed = listed.where(listed.sources != listed.targets)
    rate_values, change_values = alike(rates.values, listed.values)
    old, change, is_listed = aligned_links(
        rates._replace(values=rate_values), listed._replace(values=change_values), presence(listed)
    )
    is_changed = is_listed.forward + is_listed.backward > 0
    balanced = _balanced(chain, change.where(is_changed), is_listed.where(is_changed))
    new = old.holding(old.forward.copy(), old.backward.copy())
    for values, addition in ((new.forward, balanced.forward), (new.backward, balanced.backward)):
        total = tidy(values[is_changed] + addition)
        if not is_exact(total):  # a change that is meant to cancel a rate does so only to rounding
            total[np.abs(total) <= equivalent_rates.ROUNDING * values[is_changed]] = 0.0
        values[is_changed] = total
    entries = new.entries()
    if (negative := entries.where(signs(entries.values) < 0)).values.size:
        raise ModelError(
            f"the changes make the rate from {chain.states[negative.sources[0]]!r} to "
            f"{chain.states[negative.targets[0]]!r} negative ({negative.values[0]}); subtract less"
        )
    if len(closed_classes(presence(entries).matrix())) > 1:
        raise ModelError(
            "the changes cut the chain in parts, so its steady state is not unique; subtract less"
        )
    return _like(chain, entries)


def _balanced(chain: Chain, change: Links, is_listed: Links) -> Links:
    """Δ in both directions, checked where both are given."""
    if is_exact(change.forward):
        weights = steady_terms(chain, exactly=True).probabilities
        is_empty = is_zero(weights)
    else:
        weights = chain.steady_state().log_probabilities
        is_empty = np.isinf(weights)
    if (touches_empty := is_empty[change.first] | is_empty[change.second]).any():
        raise ModelError(
            f"of {change.name(int(np.argmax(touches_empty)), chain.states)}, one is transient, so P* cannot "
            "balance a change between them; change rates within the closed class only"
        )
    first, second = weights[change.first], weights[change.second]
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        ratios = first / second if is_exact(weights) else np.exp(first - second)
        forward = np.where(is_listed.forward > 0, change.forward, change.backward / ratios)
        backward = forward * ratios
    if is_exact(weights):
        is_wrong = (is_listed.backward > 0) & ~is_zero(backward - change.backward)
    else:
        if not np.isfinite(backward).all():
            raise ModelError(
                "balancing these changes needs rates beyond the range of floats; link closer states"
            )
        mismatch = np.abs(backward - change.backward)
        is_wrong = (is_listed.backward > 0) & (mismatch > equivalent_rates.TOLERANCE * np.abs(backward))
    if is_wrong.any():
        link = int(np.argmax(is_wrong))
        raise ModelError(
            f"the changes between {change.name(link, chain.states)} break detailed balance with respect to "
            f"P*: {forward[link]} one way needs {tidy(backward)[link]} back, not {change.backward[link]}; "
            "list one direction only"
        )
    return change.holding(forward, backward)


def maximally_asymmetric(chain: Chain) -> Chain:
    """Find the equivalent chain in which every current runs on a one-way transition.

    Parameters
    ----------
    chain
        A chain with one closed class.

    Returns
    -------
    Chain
        It has the same {P*, K*} with the least traffic, and infinite entropy production if any current flows.
        Links with no current go, except those that join parts between which no current flows.

    Notes
    -----
    Channels that share a link are refused.

    Examples
    --------
    >>> import nessfp as nf
    >>> ring = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]])
    >>> nf.chains.maximally_asymmetric(ring).rates.toarray().round(9)
    array([[0., 1., 0.],
           [0., 0., 1.],
           [1., 0., 0.]])
    """
    require_single_links(chain, "a change of rates")
    terms = steady_terms(chain)
    currents = terms.currents
    if (is_open := np.isnan(signs(currents.forward))).any():
        raise ModelError(
            f"the direction of the current between {currents.name(int(np.argmax(is_open)), chain.states)} "
            "depends on the symbols; declare them positive, or put numbers in their place"
        )
    component = components(currents.where(~is_zero(currents.forward)))
    is_bridge = component[currents.first] != component[currents.second]
    nothing = zeros_like(currents.forward, len(currents.first))
    return member_with(chain, terms, currents, np.where(is_bridge, terms.flows.forward, nothing))


def with_entropy_production(chain: Chain, entropy_production: float) -> Chain:
    """Find a chain with the same {P*, K*} that produces entropy at a chosen rate.

    All links with a current get one affinity, which takes the least traffic. The others stay as they are.

    Parameters
    ----------
    chain
        A chain with one closed class.
    entropy_production
        Any positive rate, in units of k_B, or inf.

    Returns
    -------
    Chain
        The equivalent chain. For a finite rate, its rates are floats.

    Notes
    -----
    In discrete time there is a least possible rate, which a refusal states, and links with no current may be
    slowed. Channels that share a link are refused.

    Examples
    --------
    >>> import nessfp as nf
    >>> ring = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]])
    >>> calm = nf.chains.with_entropy_production(ring, 0.1)
    >>> nf.chains.are_equivalent(ring, calm), round(calm.steady_state().entropy_production, 9)
    (True, 0.1)
    """
    wanted = equivalent_rates.checked_entropy_production(entropy_production)
    if wanted == math.inf and not chain.has_detailed_balance:
        return maximally_asymmetric(chain)
    require_single_links(chain, "a change of rates")
    chain = in_floats(chain)
    terms = steady_terms(chain)
    currents = terms.currents
    idle_flows = np.where(currents.forward == 0, terms.flows.forward, 0.0)
    if not chain.is_discrete:
        return member_with(
            chain, terms, currents, equivalent_rates.weaker_flows_for(currents, wanted) + idle_flows
        )
    # Links with no current get what the others leave of each state's steps, and a sliver in any case.
    spare = equivalent_rates.spare_flow(currents, terms.probabilities, chain.states)
    weaker = equivalent_rates.weaker_flows_for(currents, wanted, (1 - _SLIVER) * spare)
    room = spare - currents.holding(weaker, weaker).row_sums()
    return member_with(
        chain, terms, currents, weaker + equivalent_rates.fitted_into(currents, idle_flows, room)
    )


def in_floats(chain: Chain) -> Chain:
    """The chain with floats as rates."""
    rates = rate_entries(chain)
    return _like(chain, rates._replace(values=as_floats(rates.values, "this search")))


def require_representable(chain: Chain, terms: SteadyTerms) -> None:
    """Refuse a steady state that has underflowed, since new rates are flows divided by it."""
    if is_exact(terms.probabilities):
        return
    if (is_faint := terms.is_recurrent & (terms.probabilities < SMALLEST_RELIABLE)).any():
        raise ModelError(
            f"the probability of {chain.states[int(np.argmax(is_faint))]!r} underflows, so its currents are "
            "beyond floats; leave such states out, or give the rates as fractions"
        )


def member_with(chain: Chain, terms: SteadyTerms, currents: Links, weaker: np.ndarray) -> Chain:
    """The member with these counter-flows. Transient states keep their rates."""
    require_representable(chain, terms)
    rates = rate_entries(chain)
    kept = rates.where(~terms.is_recurrent[rates.sources])
    new = equivalent_rates.rates_of(equivalent_rates.flows_with(currents, weaker), terms.probabilities)
    sources, targets, values = (np.concatenate(parts) for parts in zip(kept[:3], new[:3], strict=True))
    return _like(chain, Entries(sources, targets, values, rates.size))


def _like(chain: Chain, rates: Entries) -> Chain:
    if chain.is_discrete:
        equivalent_rates.require_steps(rates, chain.states)
    return assemble(rates, chain.states, chain.is_discrete)
