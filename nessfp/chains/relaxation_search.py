"""Search a chain's class for a member that relaxes faster, within a budget on its rates."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from nessfp.chains import equivalent_rates
from nessfp.chains.access import require_single_links
from nessfp.chains.chain import Chain
from nessfp.chains.entries import Entries, Links, aligned_links
from nessfp.chains.equivalence import in_floats, member_with, require_representable
from nessfp.chains.exact import steady_terms
from nessfp.errors import ModelError, warn_accuracy
from nessfp.support.arrays import Floats, real_array

_MOST_STATES = 300
_CURRENT_TOLERANCE = 1e-6
# Each stage sharpens the smooth minimum over modes, and stiffens the penalty for exceeding the budget.
_STAGES = ((2, 10.0), (8, 30.0), (32, 300.0), (128, 3_000.0))
_EVALUATIONS_PER_STAGE = 100


def faster_relaxation(chain: Chain, budget: ArrayLike | None = None, *, new_links: bool = False) -> Chain:
    """Search for a chain with the same {P*, K*} whose slowest mode decays faster.

    Parameters
    ----------
    chain
        A chain of up to 300 states, none of them transient.
    budget
        The largest total rate out of a state: one number, or one for each state. By default the chain's own
        largest, or 1 in discrete time.
    new_links
        Allow jumps between states that the chain does not link.

    Returns
    -------
    Chain
        The equivalent chain with the largest spectral gap that was found. Its rates are floats.

    Notes
    -----
    The search is local, so it need not find the best one. If `chain` is within the budget, the result never
    relaxes more slowly than it does. Channels that share a link are refused.
    """
    require_single_links(chain, "a change of rates")
    chain = in_floats(chain)
    if len(chain.states) > _MOST_STATES:
        raise ModelError(
            f"the search needs all the modes, so it serves up to {_MOST_STATES} states, not "
            f"{len(chain.states):,}; add long-range moves with add_balanced_rates"
        )
    terms = steady_terms(chain)
    if not terms.is_recurrent.all():
        raise ModelError("the search needs a chain with no transient state; leave those states out")
    require_representable(chain, terms)
    limits = _checked_budget(budget, chain) * terms.probabilities
    currents, flows = terms.currents, terms.flows
    if new_links:
        sources, targets = np.triu_indices(flows.size, 1)
        every_pair = Entries(sources, targets, np.ones(len(sources)), flows.size)
        currents, flows, _ = aligned_links(currents.entries(), flows.entries(), every_pair)
    if flows.size == 1:
        return chain
    spare = equivalent_rates.spare_flow(currents, limits, chain.states)
    search = _Search(currents, terms.probabilities, spare, chain.is_discrete)
    member = member_with(chain, terms, currents, search.best(np.minimum(flows.forward, flows.backward)))
    wanted = currents.entries().matrix()
    if wanted.nnz and abs(member.steady_state().currents - wanted).max() > _CURRENT_TOLERANCE * wanted.max():
        warn_accuracy("the new traffic so exceeds the currents that floats blur them; lower the budget")
    return member


def _checked_budget(budget: Any, chain: Chain) -> Floats:
    if budget is None:
        budget = 1.0 if chain.is_discrete else chain.rates.sum(axis=1).max() or 1.0
    limits = real_array(budget, "budget")
    if limits.shape not in ((), (len(chain.states),)) or (limits <= 0).any():
        raise ModelError("budget must be one positive number, or one for each state")
    if chain.is_discrete and (limits > 1).any():
        raise ModelError("in discrete time, budget is a probability of leaving a state; it cannot exceed 1")
    return limits


class _Search:
    """Maximises the spectral gap over each link's counter-flow, as a share of the most that it may be."""

    def __init__(self, currents: Links, probabilities: Floats, spare: Floats, is_discrete: bool) -> None:
        self.currents, self.spare, self.is_discrete = currents, spare, is_discrete
        self.roots = np.sqrt(probabilities)
        self.most = np.minimum(spare[currents.first], spare[currents.second])
        self.inverse_spare = np.divide(1, spare, out=np.zeros_like(spare), where=spare > 0)

    def best(self, present: Floats) -> Floats:
        from scipy.optimize import minimize

        candidates = [
            equivalent_rates.fitted_into(self.currents, flows, self.spare) for flows in (present, self.most)
        ]
        shares = np.divide(sum(candidates) / 2, self.most, out=np.zeros_like(self.most), where=self.most > 0)
        for stage in _STAGES:
            shares = minimize(
                self._cost,
                shares,
                args=stage,
                jac=True,
                method="L-BFGS-B",
                bounds=[(1e-9, 1.0)] * len(shares),  # above zero, so that no link is ever cut
                options={"maxfun": _EVALUATIONS_PER_STAGE},
            ).x
            candidates.append(equivalent_rates.fitted_into(self.currents, shares * self.most, self.spare))
        return max(candidates, key=self._gap)

    def _gap(self, weaker: Floats) -> float:
        """From the solver whose small eigenvalues keep their digits, since it has the last word."""
        from nessfp.solvers.spectrum.by_class import class_modes, decay_rates

        rates = equivalent_rates.rates_of(
            equivalent_rates.flows_with(self.currents, weaker), self.roots**2
        ).matrix()
        if connected_components(rates, connection="strong")[0] > 1:
            return 0.0
        eigenvalues = class_modes(rates, np.zeros(len(self.roots)), 2, self.is_discrete)[0]
        return float(decay_rates(eigenvalues, self.is_discrete)[1])

    def _symmetrised(self, weaker: Floats) -> Floats:
        flows = equivalent_rates.flows_with(self.currents, weaker)
        matrix = np.diag(-flows.row_sums())
        matrix[flows.first, flows.second], matrix[flows.second, flows.first] = flows.forward, flows.backward
        return matrix / self.roots[:, None] / self.roots

    def _cost(self, shares: Floats, sharpness: int, stiffness: float) -> tuple[float, Floats]:
        """-ln of a smooth minimum of the decay rates, plus the penalty; and its gradient."""
        first, second, weaker = self.currents.first, self.currents.second, shares * self.most
        eigenvalues, vectors = np.linalg.eig(self._symmetrised(weaker))
        decays, directions = -eigenvalues.real, np.ones(len(eigenvalues))
        if self.is_discrete:
            decays, directions = 1 - np.abs(1 + eigenvalues), np.exp(-1j * np.angle(1 + eigenvalues))
        decays = np.maximum(decays, 1e-14 * np.abs(eigenvalues).max(initial=1e-290))
        decays[np.argmin(np.abs(eigenvalues))] = np.inf
        weights = (decays.min() / decays) ** sharpness
        cost = np.log(weights.sum()) / sharpness - np.log(decays.min())
        # A counter-flow on one link subtracts u uᵀ from the matrix, with u = e_i / √P_i - e_j / √P_j.
        pulls = (vectors * (weights / weights.sum() / decays * directions)) @ np.linalg.pinv(vectors)
        pulls = pulls.real / self.roots[:, None] / self.roots
        slopes = pulls[first, second] + pulls[second, first] - pulls[first, first] - pulls[second, second]
        excess = np.maximum(self.currents.holding(weaker, weaker).row_sums() * self.inverse_spare - 1, 0.0)
        pushes = 2 * stiffness * excess * self.inverse_spare / len(excess)
        return cost + stiffness * np.mean(excess**2), (slopes + pushes[first] + pushes[second]) * self.most
