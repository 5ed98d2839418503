"""Observables that count jumps: their mean flux, and their distribution over links."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.chains.arithmetic import as_floats, is_zero
from nessfp.chains.entries import Links, aligned_links, joined_links, presence, read_entries
from nessfp.chains.flows import SteadyFlows
from nessfp.chains.labels import LabelIndex
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, Integers
from nessfp.support.names import unknown_name


def read_observable(observable: Any, index: LabelIndex) -> Links:
    """What each jump adds. A jump whose reverse alone is listed adds the opposite.

    It counts in every channel, unless it is given as {channel: observable}.
    """
    if index.channels and isinstance(observable, Mapping) and any(isinstance(key, str) for key in observable):
        for name in observable.keys() - set(index.channels):
            raise unknown_name("channel", name, index.channels)
        return joined_links([_on_pairs(observable.get(name, {}), index) for name in index.channels])
    return _on_pairs(observable, index)


def _on_pairs(observable: Any, index: LabelIndex) -> Links:
    entries = read_entries(observable, index, "the observable")
    is_stay = entries.sources == entries.targets
    if (stays := entries.where(is_stay & ~is_zero(entries.values))).values.size:
        label = index.states[stays.sources[0]]
        raise ModelError(f"the observable counts {label!r} to itself; count jumps between different states")
    entries = entries.where(~is_stay)
    counts, listed = aligned_links(entries, presence(entries))
    return counts.holding(
        np.where(listed.forward > 0, counts.forward, -counts.backward),
        np.where(listed.backward > 0, counts.backward, -counts.forward),
    )


def numeric_observable(observable: Any, index: LabelIndex) -> Links:
    """`read_observable`, in floats."""
    counts = read_observable(observable, index)
    return counts.holding(as_floats(counts.forward, "a flux"), as_floats(counts.backward, "a flux"))


def require_current(counts: Links, index: LabelIndex, purpose: str) -> None:
    """Refuse an observable that does not change sign with the direction of a jump."""
    is_even = np.abs(counts.forward + counts.backward) > 1e-12 * np.abs(counts.forward)
    if is_even.any():
        raise ModelError(
            f"{purpose} is defined for currents, but the two jumps between "
            f"{counts.name(int(np.argmax(is_even)), index.states)} do not count with opposite signs; "
            "list one direction only"
        )


def values_at(matrix: sparse.csr_array, sources: Integers, targets: Integers) -> Floats:
    """Chosen entries of a sparse matrix."""
    return matrix[sources, targets] if len(sources) else np.zeros(0)


def counts_on(links: Links, counts: Links) -> Links:
    """The observable `counts` on each of `links`."""
    return links.holding(
        counts_at(counts, links.first, links.second, links.channel),
        counts_at(counts, links.second, links.first, links.channel),
    )


def counts_at(counts: Links, sources: Integers, targets: Integers, channels: Integers | None) -> Floats:
    """What each of these jumps adds."""
    if counts.channel is None:
        return values_at(counts.entries().matrix(), sources, targets)
    amounts = np.zeros(len(sources))
    for channel in np.unique(counts.channel):
        matrix, is_inside = counts.where(counts.channel == channel).entries().matrix(), channels == channel
        amounts[is_inside] = values_at(matrix, sources[is_inside], targets[is_inside])
    return amounts


def direct_flux(rates: sparse.csr_array, probabilities: Floats, counts: Links) -> float | None:
    """The flux as a plain sum over the counted jumps, or None if that sum cancels or meets underflow."""
    if counts.channel is not None:
        return None
    sources, targets, values, _ = counts.entries()
    terms = probabilities[sources] * values_at(rates, sources, targets) * values
    is_reliable = abs(terms.sum()) >= 1e-3 * np.abs(terms).sum() and probabilities[sources].all()
    return float(terms.sum()) if is_reliable else None


def flux_from_currents(flows: Links, net: np.ndarray, counts: Links) -> Any:
    """The flux of an observable given on the same links, with no subtraction of flows."""
    weaker_part = (counts.forward + counts.backward) * np.minimum(flows.forward, flows.backward)
    return np.sum(np.where(net > 0, counts.forward, -counts.backward) * net + weaker_part)


def flux_distribution(steady: SteadyFlows, counts: Links) -> tuple[Floats, Floats]:
    """The values J of a current, and p(J) = ½ Σ δ(J - J_ij) K_ij."""
    steps = counts_on(steady.rates, counts).forward
    sizes, groups = np.unique(np.abs(steps[steps != 0]), return_inverse=True)
    weights = np.bincount(groups, (np.sign(steps) * steady.net)[steps != 0], len(sizes)) / 2
    return np.concatenate([-sizes[::-1], sizes]), np.concatenate([-weights[::-1], weights])
