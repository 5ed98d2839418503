"""From a wanted {P*, K*} to rates: check that the two fit together, and choose the traffic."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.chains import equivalent_rates
from nessfp.chains.arithmetic import alike, as_floats, is_exact, is_zero, number_array, signs, tidy
from nessfp.chains.entries import Entries, Links, aligned_links, presence, read_entries
from nessfp.chains.equivalent_rates import ROUNDING, TOLERANCE
from nessfp.chains.forests import best_in_each, components, spanning_forest
from nessfp.chains.labels import LabelIndex, Labels, checked_labels, describe_groups, labels_in_pairs
from nessfp.errors import ModelError
from nessfp.solvers.classes import members_of
from nessfp.support.alignment import by_label
from nessfp.support.arrays import Flags, Floats
from nessfp.support.rounding import mended_distribution

_GROUP_TOLERANCE = 1e-7


def rates_for_target(
    probabilities: Any,
    currents: Any,
    traffic: Any,
    entropy_production: Any,
    states: Iterable[Hashable] | None,
    is_discrete: bool,
) -> tuple[Entries, Labels]:
    """The rates and labels of `Chain.from_steady_state`."""
    if (traffic is None) == (entropy_production is None):
        raise ModelError(
            "many rates share one {P*, K*}; choose among them with exactly one of traffic= and "
            "entropy_production="
        )
    weights, labels = _read_probabilities(probabilities, states, labels_in_pairs(currents, traffic))
    index = LabelIndex(labels)
    wanted = _read_pairs(currents, index, "currents")
    if traffic is None:
        production = equivalent_rates.checked_entropy_production(entropy_production)
        rates = _rates_for_entropy(weights, wanted, production, labels, is_discrete)
    else:
        rates = _rates_for_traffic(weights, wanted, _read_traffic(traffic, wanted, index), labels)
    if is_discrete:
        equivalent_rates.require_steps(rates, labels)
    return rates, labels


def _read_probabilities(
    probabilities: Any, states: Iterable[Hashable] | None, named: Labels
) -> tuple[np.ndarray, Labels]:
    if isinstance(probabilities, Mapping):
        labels = checked_labels(probabilities.keys() if states is None else states, len(probabilities))
        index = LabelIndex(labels)
        probabilities = [probabilities[label] for label in sorted(probabilities, key=index.of)]
        states = labels
    given = None if states is None else checked_labels(states)
    probabilities, states = by_label(probabilities, given, "probabilities")
    weights = number_array(probabilities, "probabilities")
    if is_exact(weights) and weights.shape[1:] == (1,):
        weights = weights[:, 0]
    if weights.ndim != 1 or not weights.size:
        raise ModelError(f"probabilities has the shape {weights.shape}; give one number for each state")
    are_indices = all(LabelIndex(range(len(weights))).find(label) is not None for label in named)
    labels = checked_labels(named if states is None and not are_indices else states, len(weights))
    if (is_bad := signs(weights) <= 0).any():
        state = int(np.argmax(is_bad))
        raise ModelError(
            f"the probability of {labels[state]!r} is {weights[state]}; P* must be positive, since it fixes "
            "no rate out of an empty state: leave such states out"
        )
    weights = weights if is_exact(weights) else mended_distribution(weights, "probabilities", TOLERANCE)
    total = tidy(weights.sum(keepdims=True))
    if not (is_zero(total - 1)[0] if is_exact(total) else abs(total[0] - 1) <= TOLERANCE):
        raise ModelError(f"the probabilities sum to {total[0]}; divide them by that, so that they sum to 1")
    return weights, labels


def _read_pairs(table: Any, index: LabelIndex, name: str) -> Entries:
    entries = read_entries(table, index, name)
    is_diagonal = entries.sources == entries.targets
    if (diagonal := entries.where(is_diagonal & ~is_zero(entries.values))).values.size:
        raise ModelError(
            f"{name} has the value {diagonal.values[0]} from {index.states[diagonal.sources[0]]!r} to "
            "itself; its diagonal must be zero"
        )
    return entries.where(~is_diagonal)


def _read_traffic(traffic: Any, currents: Entries, index: LabelIndex) -> Entries:
    if not isinstance(traffic, Mapping) and not sparse.issparse(traffic):
        traffic = number_array(traffic, "traffic")
        if not traffic.ndim:
            return currents._replace(values=np.repeat(traffic, len(currents.values)))
    return _read_pairs(traffic, index, "traffic")


def _one_per_pair(
    given: Links, listed: Links, parity: int, scale: Any, name: str, labels: Labels
) -> np.ndarray:
    """The value from first to second, of a table that is symmetric (parity 1) or antisymmetric (-1)."""
    mismatch = given.forward - parity * given.backward
    if is_exact(mismatch):
        is_wrong = ~is_zero(mismatch)
    else:
        is_wrong = np.abs(mismatch) > TOLERANCE * np.abs(given.forward) + ROUNDING * scale
    if (is_wrong := is_wrong & (listed.forward > 0) & (listed.backward > 0)).any():
        link = int(np.argmax(is_wrong))
        raise ModelError(
            f"{name} must be {'symmetric' if parity > 0 else 'antisymmetric'}, but between "
            f"{given.name(link, labels)} it is {given.forward[link]} one way and {given.backward[link]} "
            "the other; give one direction only"
        )
    return np.where(listed.forward > 0, given.forward, parity * given.backward)


def _has_divergence(currents: Links, traffic: Any) -> Flags:
    outflows = currents.row_sums()
    if is_exact(outflows):
        return ~is_zero(outflows)
    allowance = TOLERANCE * np.abs(currents.forward) + ROUNDING * traffic
    return np.abs(outflows) > currents.holding(allowance, allowance).row_sums()


def _require_conserved(currents: Links, traffic: Any, labels: Labels) -> None:
    if (is_unbalanced := _has_divergence(currents, traffic)).any():
        state = int(np.argmax(is_unbalanced))
        raise ModelError(
            f"the currents have a divergence: a net {tidy(currents.row_sums())[state]} leaves "
            f"{labels[state]!r}, so its probability cannot be steady; into and out of each state they must "
            "sum to zero"
        )
    if is_exact(currents.forward):
        return
    # A leak that is negligible at each state still empties a group which only weak links refill.
    strengths = np.abs(currents.forward) + traffic
    conserved = spanning_forest(currents, strengths).conserving(currents, currents.forward)
    if (is_leaking := np.abs(conserved - currents.forward) > _GROUP_TOLERANCE * strengths).any():
        link = int(np.argmax(is_leaking))
        raise ModelError(
            f"the currents have a divergence: between {currents.name(link, labels)} flows "
            f"{currents.forward[link]:g}, but {conserved[link]:g} would balance the states on either side"
        )


def _rates_for_traffic(weights: np.ndarray, currents: Entries, traffic: Entries, labels: Labels) -> Entries:
    weights, current_values, traffic_values = alike(weights, currents.values, traffic.values)
    given_currents, listed_currents, given_traffic, listed_traffic = aligned_links(
        currents._replace(values=current_values),
        presence(currents),
        traffic._replace(values=traffic_values),
        presence(traffic),
    )
    both = _one_per_pair(given_traffic, listed_traffic, 1, 0.0, "traffic", labels)
    net = _one_per_pair(given_currents, listed_currents, -1, both, "currents", labels)
    forward, backward = tidy((both + net) / 2), tidy((both - net) / 2)
    if not is_exact(net):
        for flow in (forward, backward):  # traffic = |K*| up to rounding means a one-way transition
            flow[(-ROUNDING * both <= flow) & (flow <= np.finfo(float).eps * both)] = 0.0
    flows = given_currents.holding(forward, backward)
    if (is_short := (signs(forward) < 0) | (signs(backward) < 0)).any():
        link = int(np.argmax(is_short))
        raise ModelError(
            f"between {flows.name(link, labels)} the traffic {both[link]} is below the size of the current "
            f"{net[link]}, so a rate would be negative; traffic must be at least |K*|"
        )
    _require_conserved(flows.holding(net, -net), both, labels)
    groups = members_of(components(flows.where(~is_zero(both))))
    if len(groups) > 1:
        raise ModelError(
            f"no traffic joins the groups {describe_groups(groups, labels)}, so the steady state would not "
            "be unique; add traffic between them"
        )
    return equivalent_rates.rates_of(flows, weights)


def _rates_for_entropy(
    weights: np.ndarray, wanted: Entries, entropy_production: float, labels: Labels, is_discrete: bool
) -> Entries:
    # The rates involve exp(affinity), so they are floats even for exact input.
    weights = as_floats(weights, "entropy_production=")
    wanted = wanted._replace(values=as_floats(wanted.values, "entropy_production="))
    given, listed = aligned_links(wanted, presence(wanted))
    largest = np.abs(wanted.values).max(initial=0.0)
    net = _one_per_pair(given, listed, -1, largest, "currents", labels)
    while True:  # rounding errors that lead nowhere are not currents, and must not set a link's rates
        is_unbalanced = _has_divergence(given.holding(net, -net), 0.0)
        is_noise = (is_unbalanced[given.first] | is_unbalanced[given.second]) & (net != 0)
        is_noise &= np.abs(net) <= ROUNDING * largest
        if not is_noise.any():
            break
        net[is_noise] = 0.0
    currents = given.holding(net, -net).where(net != 0)
    _require_conserved(currents, 0.0, labels)
    spare = equivalent_rates.spare_flow(currents, weights, labels) if is_discrete else None
    flows = equivalent_rates.flows_with(
        currents, equivalent_rates.weaker_flows_for(currents, entropy_production, spare)
    )
    return equivalent_rates.rates_of(_joined(flows, weights, labels, is_discrete), weights)


def _joined(flows: Links, weights: Floats, labels: Labels, is_discrete: bool) -> Links:
    """Join the components in a row by balanced flows, which change neither K* nor entropy production."""
    component = components(flows)
    if not component.any():
        return flows
    outflows = flows.row_sums()
    typical_rate = math.fsum(outflows) or 1.0
    room = (weights - outflows) / 3 if is_discrete else typical_rate * weights
    hubs = best_in_each(component, room)
    hubs = hubs[np.argsort(-room[hubs], kind="stable")]
    if room[hubs[-1]] <= 0:
        raise ModelError(
            f"the currents fill every step out of {labels[hubs[-1]]!r} and its neighbours, so nothing can "
            "join them to the other states; lower the currents"
        )
    added = (np.minimum(hubs[:-1], hubs[1:]), np.maximum(hubs[:-1], hubs[1:]), room[hubs[1:]], room[hubs[1:]])
    first, second, forward, backward = (
        np.append(old, new) for old, new in zip(flows[:4], added, strict=True)
    )
    return Links(first, second, forward, backward, flows.size)
