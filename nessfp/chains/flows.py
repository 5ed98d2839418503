"""Steady flows from rates and P*: currents, traffic and entropy production, as functions of arrays."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nessfp.chains.arithmetic import log_ratio
from nessfp.chains.balance import irreversible_loop, is_one_way
from nessfp.chains.channels import channel_links
from nessfp.chains.entries import Links, links_of
from nessfp.chains.forests import spanning_forest
from nessfp.solvers.classes import closed_classes
from nessfp.solvers.stationary import log_stationary_vector
from nessfp.support.arrays import SMALLEST_RELIABLE, Flags, Floats

# A current below this share of its flows has lost that many digits in their subtraction.
_CANCELLATION = 1e-6
_ROUNDING = 64 * np.finfo(float).eps
_LARGEST_NOISE = 1e-8
_MOST_LINKS_ALWAYS_CONSERVED = 5_000


class SteadyFlows(NamedTuple):
    """The rates within the closed class, the flows on them, and the net current from first to second."""

    rates: Links
    flows: Links
    net: Floats

    def currents(self) -> sparse.csr_array:
        """K*[i, j], the net current from i to j."""
        return self.flows.holding(self.net, -self.net).entries().matrix()

    def traffic(self) -> sparse.csr_array:
        """The flow from i to j plus the flow from j to i."""
        both = self.flows.forward + self.flows.backward
        return self.flows.holding(both, both).entries().matrix()

    def entropy_production(self) -> float:
        """The sum over pairs of K ln(forward flow / backward flow), no term of which is negative."""
        return math.inf if is_one_way(self.rates).any() else float(self.entropy_terms().sum())

    def entropy_terms(self) -> Floats:
        """Each link's share of the entropy production."""
        sizes = np.abs(self.net)
        weaker = np.minimum(self.flows.forward, self.flows.backward)
        is_resolved = weaker > SMALLEST_RELIABLE * sizes
        ratios = np.divide(sizes, weaker, out=np.zeros_like(sizes), where=is_resolved)
        terms = np.where(is_one_way(self.rates), np.inf, sizes * np.log1p(ratios))
        self._mend_lopsided(terms, ~is_resolved & (sizes > 0) & np.isfinite(terms))
        return terms

    def _mend_lopsided(self, terms: Floats, is_lopsided: Flags) -> None:
        # Where one flow underflows, ln(P_i / P_j) follows from the flows that leave these two states.
        if not is_lopsided.any():
            return
        outflows, exit_rates = self.flows.row_sums(), self.rates.row_sums()
        first, second = self.rates.first, self.rates.second
        is_known = is_lopsided & (outflows[first] > 0) & (outflows[second] > 0)
        rates = self.rates.where(is_known)
        affinities = (
            log_ratio(rates.forward, rates.backward)
            + log_ratio(outflows[rates.first], outflows[rates.second])
            - log_ratio(exit_rates[rates.first], exit_rates[rates.second])
        )
        terms[is_known] = self.net[is_known] * affinities


def support_of(rates: sparse.csr_array, probabilities: Floats) -> Flags:
    """The closed class that holds P*, with the states whose probability has underflowed."""
    is_inside = probabilities > 0
    if not is_inside.all():
        for members in closed_classes(rates):
            is_inside[members] = is_inside[members].any()
    return is_inside


def log_probabilities(rates: sparse.csr_array, probabilities: Floats) -> Floats:
    """ln P*, right where P* underflows, and -inf outside the closed class."""
    is_inside = support_of(rates, probabilities)
    if is_inside.all():
        return log_stationary_vector(rates, probabilities)
    logs = np.full(len(probabilities), -np.inf)
    logs[is_inside] = log_stationary_vector(rates[is_inside][:, is_inside], probabilities[is_inside])
    return logs


def steady_flows(
    rates: sparse.csr_array,
    probabilities: Floats,
    *,
    conserve: bool = False,
    channels: Collection[sparse.csr_array] = (),
) -> SteadyFlows:
    """The flows of the stationary `probabilities`. Under detailed balance every current is exactly zero.

    Currents that cancel to round-off are restored from conservation of probability. A large chain skips
    that cost if the round-off is far below its largest current, unless `conserve` is set. With the rates of
    `channels`, each has links of its own.
    """
    links = channel_links(channels) if channels else links_of(rates)
    is_faint = probabilities < SMALLEST_RELIABLE
    if is_faint.any():
        is_inside = support_of(rates, probabilities)
        links = links.where(is_inside[links.first] & is_inside[links.second])
    flows = links.weighted(probabilities)
    touches_faint = is_faint[links.first] | is_faint[links.second]
    larger = np.maximum(flows.forward, flows.backward)
    # Ordinary far tails carry no flow worth the slow solve in logarithms.
    if touches_faint.any() and larger[touches_faint].max() >= 1e-100 * larger.max():
        logs = log_probabilities(rates, probabilities)
        with np.errstate(divide="ignore"):
            forward = np.exp(logs[links.first] + np.log(links.forward))
            backward = np.exp(logs[links.second] + np.log(links.backward))
        flows, larger = links.holding(forward, backward), np.maximum(forward, backward)
    net = flows.forward - flows.backward
    is_cancelled = np.abs(net) < _CANCELLATION * larger
    looks_balanced = (is_cancelled | touches_faint | (larger < SMALLEST_RELIABLE)).all()
    if looks_balanced and irreversible_loop(links) is None:
        net[:] = 0.0
    elif is_cancelled.any():
        is_swamped = _ROUNDING * larger[is_cancelled].max() > _LARGEST_NOISE * np.abs(net).max()
        if conserve or is_swamped or len(net) <= _MOST_LINKS_ALWAYS_CONSERVED:
            # The fastest links take their currents from the slower ones, whose round-off is smaller.
            net[np.abs(net) <= _ROUNDING * larger] = 0.0
            net = np.where(is_cancelled, spanning_forest(links, larger).conserving(links, net), net)
    return SteadyFlows(links, flows, net)
