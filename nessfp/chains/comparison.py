"""Compare two chains: whether they share {P*, K*}, and what their difference says of P*."""

from typing import Any

import numpy as np

from nessfp.chains.access import rate_entries
from nessfp.chains.arithmetic import (
    alike,
    as_floats,
    is_exact,
    is_zero,
    public_vector,
    signs,
    symbols_in,
    tidy,
)
from nessfp.chains.chain import Chain, assemble
from nessfp.chains.entries import Entries, Links, aligned_links
from nessfp.chains.equivalent_rates import ROUNDING
from nessfp.chains.exact import steady_terms
from nessfp.chains.forests import components, spanning_forest
from nessfp.chains.labels import describe_groups
from nessfp.errors import ModelError
from nessfp.solvers.classes import members_of
from nessfp.support.arrays import positive_number

_DIFFERENCE_TOLERANCE = 1e-6


def are_equivalent(first: Chain, second: Chain, *, rtol: float = 1e-9) -> bool:
    """Test whether two chains have the same P* and the same K*.

    Parameters
    ----------
    first, second
        Chains over the same labels, in any order.
    rtol
        How closely each probability and each current must agree, apart from the round-off of the traffic that
        a current is the difference of. Exact rates are compared exactly.

    Returns
    -------
    bool
        Whether they share their steady state.
    """
    rtol = positive_number(rtol, "rtol")
    first, second = _comparable(first, second)
    if first.exact_rates is not None:
        ours, theirs = steady_terms(first), steady_terms(second)
        currents, other_currents = aligned_links(ours.currents.entries(), theirs.currents.entries())
        differences = (ours.probabilities - theirs.probabilities, currents.forward - other_currents.forward)
        return all(is_zero(difference).all() for difference in differences)
    state, other = first.steady_state(), second.steady_state()
    if not np.allclose(state.log_probabilities, other.log_probabilities, rtol=0, atol=rtol):
        return False
    allowance = rtol * abs(state.currents) + max(rtol / 1000, ROUNDING) * (state.traffic + other.traffic)
    return bool((abs(state.currents - other.currents) - allowance).data.max(initial=0.0) <= 1e-300)


def probabilities_from_difference(first: Chain, second: Chain) -> Any:
    """Read P* off the difference Δ of two equivalent chains, with no solve.

    It follows from P*[j] / P*[i] = Δ[i, j] / Δ[j, i].

    Parameters
    ----------
    first, second
        Chains with the same {P*, K*}. The links on which their rates differ must connect all the states.

    Returns
    -------
    ndarray or SymPy column
        P*, in the order of `first.states`.
    """
    first, second = _comparable(first, second)
    ours, theirs = aligned_links(rate_entries(first), rate_entries(second))
    change = ours.holding(tidy(ours.forward - theirs.forward), tidy(ours.backward - theirs.backward))
    clarity = None
    if is_exact(change.forward):
        is_usable = ~is_zero(change.forward) & ~is_zero(change.backward)
    else:  # the share of each rate that survives the subtraction
        with np.errstate(invalid="ignore"):
            clarity = np.minimum(
                np.abs(change.forward) / (ours.forward + theirs.forward),
                np.abs(change.backward) / (ours.backward + theirs.backward),
            )
        is_usable = clarity > 1e-8
        clarity = clarity[is_usable]
    change = change.where(is_usable)
    if len(groups := members_of(components(change))) > 1:
        raise ModelError(
            f"the difference fixes ratios of P* only within {describe_groups(groups, first.states)}; the "
            "chains must differ, in both directions, on links that connect all the states"
        )
    probabilities = _from_ratios(change, clarity)
    if probabilities is None or not _is_shared(probabilities, ours, theirs):
        raise ModelError(
            "the two chains are not equivalent: their difference is in detailed balance with no "
            "distribution that is steady for both"
        )
    return public_vector(probabilities)


def _from_ratios(change: Links, clarity: np.ndarray | None) -> np.ndarray | None:
    if (signs(change.forward) * signs(change.backward) < 0).any():
        return None
    weights = spanning_forest(change, clarity).balancing(change)
    weights = tidy(weights) if is_exact(weights) else np.exp(weights - weights.max())
    return tidy(weights / weights.sum())


def _is_shared(probabilities: np.ndarray, ours: Links, theirs: Links) -> bool:
    """Whether both sets of rates make the same currents out of `probabilities`, with no divergence."""
    flows, other_flows = ours.weighted(probabilities), theirs.weighted(probabilities)
    net = flows.forward - flows.backward
    mismatch, leaks = net - other_flows.forward + other_flows.backward, ours.holding(net, -net).row_sums()
    if is_exact(net):
        return bool(is_zero(mismatch).all() and is_zero(leaks).all())
    traffic = flows.forward + flows.backward + other_flows.forward + other_flows.backward
    allowance = _DIFFERENCE_TOLERANCE * traffic + 1e-290 * traffic.max(initial=0.0)
    is_conserved = (np.abs(leaks) <= ours.holding(allowance, allowance).row_sums()).all()
    return bool(is_conserved and (np.abs(mismatch) <= allowance).all())


def _comparable(first: Chain, second: Chain) -> tuple[Chain, Chain]:
    """Both chains in the first one's order of states: exact if both are, or if either has symbols."""
    ours, theirs = rate_entries(first), rate_entries(second)
    if first.is_discrete != second.is_discrete:
        raise ModelError("one chain is in discrete time and the other is not; compare like with like")
    if first.states != second.states:
        if set(first.states) != set(second.states):
            stray = next(iter(set(first.states) ^ set(second.states)))
            raise ModelError(f"only one of the chains has the state {stray!r}; compare chains over one set")
        places = np.array([first.index(label) for label in second.states])
        theirs = Entries(places[theirs.sources], places[theirs.targets], theirs.values, theirs.size)
    values = [ours.values, theirs.values]
    is_mixed = is_exact(ours.values) != is_exact(theirs.values)
    if is_mixed and not any(symbols_in(array) for array in values):
        values = [as_floats(array, "the comparison") for array in values]
    our_values, their_values = alike(*values)
    return (
        assemble(ours._replace(values=our_values), first.states, first.is_discrete),
        assemble(theirs._replace(values=their_values), first.states, first.is_discrete),
    )
