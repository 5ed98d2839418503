"""The steady state as fractions or formulas, and one view of exact and numerical steady states alike."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nessfp.chains.access import closed_class, rate_entries, rate_links, require_chain
from nessfp.chains.arithmetic import (
    exact_array,
    is_exact,
    log_ratio,
    public_number,
    public_vector,
    signs,
    tidy,
)
from nessfp.chains.balance import is_one_way
from nessfp.chains.chain import Chain
from nessfp.chains.counting import read_observable
from nessfp.chains.entries import Links, aligned_links
from nessfp.chains.flows import steady_flows
from nessfp.chains.labels import LabelIndex, Labels
from nessfp.chains.trees import exact_weights
from nessfp.support.arrays import Flags
from nessfp.support.frozen import Frozen
from nessfp.support.results import Chart, Columns, Contents, LabelColumn, Result, Rows


class SteadyTerms(NamedTuple):
    """P*, and on the links of the closed class the rates, flows and currents: all floats, or all exact."""

    probabilities: np.ndarray
    is_recurrent: Flags
    rates: Links
    flows: Links
    currents: Links


def steady_terms(chain: Chain, *, exactly: bool = False) -> SteadyTerms:
    """Exact if the chain's rates are, or if asked."""
    rates, recurrent = rate_entries(chain), closed_class(chain)
    is_recurrent = np.isin(np.arange(rates.size), recurrent)
    if not exactly and not is_exact(rates.values):
        probabilities = chain.steady_state().probabilities
        links, flows, net = steady_flows(chain.rates, probabilities, conserve=True)
        return SteadyTerms(probabilities, is_recurrent, links, flows, links.holding(net, -net))
    rates = rates._replace(values=exact_array(rates.values))
    whole, weights = exact_weights(rates, recurrent)
    weights = whole.in_lowest_terms(weights)
    (links,) = aligned_links(rates.where(is_recurrent[rates.sources]))
    pairs = list(zip(links.first.tolist(), links.second.tolist(), strict=True))
    forward = [weights[first] * whole.rows[first].get(second, 0) for first, second in pairs]
    backward = [weights[second] * whole.rows[second].get(first, 0) for first, second in pairs]
    differences = [there - back for there, back in zip(forward, backward, strict=True)]
    shares = whole.shares(weights)
    quotients = whole.quotients([*forward, *backward, *differences, *shares], sum(shares))
    there, back, currents, probabilities = np.split(quotients, len(pairs) * np.arange(1, 4))
    flows = links.holding(there, back)
    return SteadyTerms(probabilities, is_recurrent, links, flows, links.holding(currents, -currents))


@dataclass(frozen=True, eq=False, repr=False)
class ExactState(Frozen, Result):
    """{P*, K*} as SymPy matrices and expressions, from `exact_steady_state`.

    Attributes
    ----------
    states : sequence
        The labels, in the order of every matrix.
    """

    states: Labels
    _terms: SteadyTerms
    _channels: tuple[str, ...]
    _by_channel: SteadyTerms

    def __repr__(self) -> str:
        return f"ExactState({len(self.states):,} states)"

    def _contents(self) -> Contents:
        def probabilities() -> Columns:
            states = LabelColumn(self.states, np.arange(len(self.states)), reads_back=False)
            return [("state", states), ("probability", list(self.probabilities))]

        def currents() -> Columns:
            links = self._terms.currents
            ends = [
                ("from", LabelColumn(self.states, links.first)),
                ("to", LabelColumn(self.states, links.second)),
            ]
            pairs = zip(links.first.tolist(), links.second.tolist(), strict=True)
            return [*ends, ("current", [self.currents[pair] for pair in pairs])]

        return Contents(
            f"The exact steady state of a chain of {len(self.states):,} states",
            [Rows("Probabilities P*", probabilities), Rows("Net currents K*", currents)],
            table=probabilities,
            figure=Chart(is_joined=False),
        )

    @cached_property
    def probabilities(self) -> Any:
        """P*, as a column."""
        return public_vector(self._terms.probabilities)

    @cached_property
    def currents(self) -> Any:
        """K*[i, j], the net current from i to j."""
        return self._terms.currents.entries().matrix()

    @cached_property
    def traffic(self) -> Any:
        """The flow from i to j plus the flow from j to i."""
        flows = self._terms.flows
        both = tidy(flows.forward + flows.backward)
        return flows.holding(both, both).entries().matrix()

    @cached_property
    def entropy_production(self) -> Any:
        """½ Σ K*[i, j] ln(flow i→j / flow j→i), or `sympy.oo` if a transition is one-way."""
        import sympy

        terms = self._by_channel
        if is_one_way(terms.rates).any():
            return sympy.oo
        is_carrying = terms.currents.forward != 0
        flows, currents = terms.flows.where(is_carrying), terms.currents.forward[is_carrying]
        is_reversed = signs(currents) < 0  # turned round, each term reads as the positive one that it is
        along, against = np.where(
            is_reversed, [flows.backward, flows.forward], [flows.forward, flows.backward]
        )
        return sympy.Add(*np.where(is_reversed, -currents, currents) * log_ratio(along, against))

    @cached_property
    def squared_current_norm(self) -> Any:
        """Σ K*[i, j]² over all ordered pairs."""
        return _tidy_sum(2 * self._terms.currents.forward**2)

    def flux(self, observable: Any) -> Any:
        """Find the mean rate at which jumps accumulate a quantity.

        Parameters
        ----------
        observable
            What each jump adds, as in `ChainState.flux`.

        Returns
        -------
        SymPy expression
            The amount per unit time.
        """
        counts = read_observable(observable, LabelIndex(self.states, self._channels))
        *_, flows, currents = self._terms if counts.channel is None else self._by_channel
        places = {key: link for link, key in enumerate(_keys(flows))}
        terms = []
        for key, forward, backward in zip(_keys(counts), *map(exact_array, counts[2:4]), strict=True):
            if (link := places.get(key)) is not None:
                terms.append(forward * currents.forward[link])
                if forward + backward != 0:
                    terms.append((forward + backward) * flows.backward[link])
        return _tidy_sum(terms)


def _keys(links: Links) -> list[int]:
    return (
        links.pair_codes() + links.size**2 * (0 if links.channel is None else links.channel.astype(np.int64))
    ).tolist()


def _terms_by_channel(chain: Chain, terms: SteadyTerms) -> SteadyTerms:
    links = rate_links(chain)
    links = links.where(terms.is_recurrent[links.first] & terms.is_recurrent[links.second])
    links = links.holding(exact_array(links.forward), exact_array(links.backward))
    flows = links.weighted(terms.probabilities)
    net = tidy(flows.forward - flows.backward)
    flows = flows.holding(tidy(flows.forward), tidy(flows.backward))
    return terms._replace(rates=links, flows=flows, currents=links.holding(net, -net))


def _tidy_sum(terms: Iterable[Any]) -> Any:
    return public_number(tidy(np.array([sum(terms)], dtype=object))[0])


def exact_steady_state(chain: Chain) -> ExactState:
    """Solve for {P*, K*} with no rounding: fractions for rational rates, and formulas for symbols.

    Parameters
    ----------
    chain
        A chain with one closed class. A float among its rates counts as the decimal that it prints as.

    Returns
    -------
    ExactState
        P*, K* and entropy production, under the names that `ChainState` uses.

    Notes
    -----
    It serves up to 300 states, or about 100 with arbitrary floats, and up to 50,000 trees with many symbols.

    Examples
    --------
    >>> import nessfp as nf
    >>> from fractions import Fraction
    >>> chain = nf.Chain({("a", "b"): Fraction(1, 3), ("b", "a"): 1})
    >>> list(nf.chains.exact_steady_state(chain).probabilities)
    [3/4, 1/4]
    """
    terms, names = steady_terms(require_chain(chain), exactly=True), tuple(dict(chain._channels))
    return ExactState(chain.states, terms, names, _terms_by_channel(chain, terms) if names else terms)
