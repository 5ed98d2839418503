"""Entropy production on the way to the steady state."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nessfp.chains import evolution
from nessfp.chains.access import require_chain
from nessfp.chains.arithmetic import log_ratio
from nessfp.chains.balance import is_one_way
from nessfp.chains.chain import Chain
from nessfp.chains.channels import channel_links
from nessfp.chains.entries import Links
from nessfp.chains.labels import LabelIndex
from nessfp.solvers.classes import can_reach
from nessfp.support.arrays import Flags, Floats
from nessfp.support.frozen import Frozen
from nessfp.support.results import Chart, Contents, Result
from nessfp.support.results.relaxation import evolution_contents
from nessfp.support.types import StateValues


@dataclass(frozen=True, eq=False)
class EntropyRates(Frozen, Result):
    """The rates at which entropy grows as a chain relaxes, from `entropy_rates`.

    The rates are arrays in the shape of `times`, in units of k_B per unit time.

    Attributes
    ----------
    times
        The times that were asked for.
    total
        The entropy production, `system + medium`. It is never negative.
    system
        The rate of change of the Shannon entropy −Σ P ln P.
    medium
        The flow of entropy into the surroundings.
    """

    times: Floats
    total: Floats
    system: Floats
    medium: Floats

    def _contents(self) -> Contents:
        curves = [(name, getattr(self, name)) for name in ("total", "system", "medium")]
        figure = Chart("entropy production")
        return evolution_contents("Entropy production in time", self.times, lambda: curves, (), figure=figure)


def entropy_rates(chain: Chain, start: Hashable | StateValues, times: ArrayLike) -> EntropyRates:
    """Follow the entropy production of a chain on its way to the steady state.

    With K the currents at each time, the system gains ½ Σ K[i, j] ln(P[i] / P[j]), and the medium ½ Σ K[i, j]
    ln(rates[i, j] / rates[j, i]).

    Parameters
    ----------
    chain
        Any chain.
    start, times
        As in `Chain.evolve`.

    Returns
    -------
    EntropyRates
        `total`, `system` and `medium` at each time.

    Notes
    -----
    In discrete time they are the changes in the step that begins at each time. Flow over a one-way transition
    gives inf, and in continuous time so does flow into an empty state.

    Examples
    --------
    >>> import nessfp as nf
    >>> ring = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]])
    >>> nf.chains.entropy_rates(ring, 0, [20]).total.round(4)  # ln 2 in the end
    array([0.6931])
    """
    initial = evolution.start_distribution(start, LabelIndex(require_chain(chain).states))
    checked = evolution.checked_times(times, chain.is_discrete)
    distributions = chain.evolve(initial, checked, rtol=1e-10).reshape(-1, len(initial))
    links = channel_links(chain.channels.values() or [chain.rates])
    if chain.is_discrete:
        transitions = chain.transition_matrix
        rows = [_per_step(links, transitions.diagonal(), now, now @ transitions) for now in distributions]
    else:
        is_reachable = can_reach(chain.rates.T.tocsr(), initial > 0)
        rows = [
            _per_time(links, now, is_reachable if time else initial > 0)
            for time, now in zip(checked.flat, distributions, strict=True)
        ]
    total, system, medium = np.array(rows).reshape(-1, 3).T.reshape(3, *checked.shape)
    return EntropyRates(checked, total, system, medium)


def _uses_one_way(links: Links, is_occupied: Flags) -> bool:
    is_used = (is_occupied[links.first] & (links.forward > 0)) | (
        is_occupied[links.second] & (links.backward > 0)
    )
    return bool((is_used & is_one_way(links)).any())


def _medium(links: Links, probabilities: Floats, is_occupied: Flags) -> float:
    if _uses_one_way(links, is_occupied):
        return np.inf
    two_way = links.where(~is_one_way(links))
    flows = two_way.weighted(probabilities)
    return float((flows.forward - flows.backward) @ log_ratio(two_way.forward, two_way.backward))


def _per_time(links: Links, probabilities: Floats, is_occupied: Flags) -> tuple[float, float, float]:
    medium = _medium(links, probabilities, is_occupied)
    flows = links.weighted(probabilities)
    if flows.forward[~is_occupied[links.second]].any() or flows.backward[~is_occupied[links.first]].any():
        return np.inf, np.inf, medium
    # A state that is occupied, yet shows no probability, is too rare to matter: it is not empty.
    is_resolved = (probabilities[links.first] > 0) & (probabilities[links.second] > 0)
    links, flows = links.where(is_resolved), flows.where(is_resolved)
    net = flows.forward - flows.backward
    system = float(net @ log_ratio(probabilities[links.first], probabilities[links.second]))
    if medium == np.inf:
        return np.inf, system, medium
    flows = flows.where((flows.forward > 0) & (flows.backward > 0))
    total = (flows.forward - flows.backward) @ log_ratio(flows.forward, flows.backward)
    return float(total), system, medium


def _per_step(links: Links, stays: Floats, now: Floats, after: Floats) -> tuple[float, float, float]:
    from scipy.special import entr

    medium, system = _medium(links, now, now > 0), float(np.sum(entr(after) - entr(now)))
    if medium == np.inf:
        return np.inf, system, medium
    # The divergence of the step from its reverse, as terms a ln(a / b) - a + b, none of them negative.
    steps, returns = links.weighted(now), links.weighted(after)
    taken = np.concatenate([steps.forward, steps.backward, now * stays])
    undone = np.concatenate([returns.backward, returns.forward, after * stays])
    is_taken = (taken > 0) & (undone > 0)
    logs = log_ratio(taken[is_taken], undone[is_taken])
    is_near = np.abs(logs) < 1
    surplus = np.where(is_near, taken[is_taken] * np.expm1(-logs * is_near), (undone - taken)[is_taken])
    return float(np.sum(taken[is_taken] * logs + surplus) + undone[~is_taken].sum()), system, medium
