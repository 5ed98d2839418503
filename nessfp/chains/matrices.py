"""Other views of a steady state: the paper's S + A split, its symmetrised W, and Kirchhoff's circuit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.chains.arithmetic import is_exact, public_vector, tidy
from nessfp.chains.balance import is_one_way
from nessfp.chains.chain import Chain, closed_class, rate_entries, require_single_links
from nessfp.chains.entries import Entries
from nessfp.chains.exact import steady_terms
from nessfp.errors import ModelError
from nessfp.support.frozen import Frozen


def split_flows(chain: Chain) -> tuple[Any, Any]:
    """The symmetric part S and the antisymmetric part A of W diag(P*).

    Both are oriented like W, as in the paper: off the diagonal, S = traffic / 2 and A = currents.T / 2.
    Every member of the chain's class has this A, and any S ≥ |A| whose columns sum to zero gives a member.
    """
    terms = steady_terms(chain)
    mean_flow = tidy((terms.flows.forward + terms.flows.backward) / 2)
    symmetric = terms.flows.holding(mean_flow, mean_flow).entries()
    antisymmetric = terms.currents.holding(terms.currents.backward / 2, terms.currents.forward / 2).entries()
    return symmetric.with_diagonal(tidy(-symmetric.row_sums())).matrix(), antisymmetric.matrix()


def symmetrised_matrix(chain: Chain) -> Any:
    """The paper's W[i, j] √(P*[j] / P*[i]): it has W's spectrum, and is symmetric under detailed balance."""
    rates = rate_entries(chain)
    if len(closed_class(chain)) < rates.size:
        raise ModelError("the symmetrised matrix divides by P*, so it needs a chain with no transient state")
    if is_exact(rates.values):
        import sympy

        probabilities = steady_terms(chain).probabilities
        ratios = tidy(probabilities[rates.sources] / probabilities[rates.targets])
        factors = np.array([sympy.sqrt(ratio) for ratio in ratios], dtype=object)
    else:
        logs = chain.steady_state().log_probabilities
        factors = np.exp((logs[rates.sources] - logs[rates.targets]) / 2)
    scaled = Entries(rates.targets, rates.sources, rates.values * factors, rates.size)
    return scaled.with_diagonal(-rates.row_sums()).matrix()


@dataclass(frozen=True, eq=False)
class Circuit(Frozen):
    """An electrical network that carries K* at the potentials P*. Along each link from i to j,

    potentials[j] - potentials[i] = electromotive_forces[i, j] - resistances[i, j] currents[i, j].
    """

    potentials: Any
    currents: Any
    resistances: Any
    electromotive_forces: Any


def kirchhoff_circuit(chain: Chain) -> Circuit:
    """The paper's map to Kirchhoff's problem.

    With w = rates, the resistance of a link is 1 / w[i, j] + 1 / w[j, i], and its electromotive force is
    P*[i] w[i, j] / w[j, i] - P*[j] w[j, i] / w[i, j].
    """
    require_single_links(chain, "Kirchhoff's circuit")
    probabilities, _, rates, flows, currents = steady_terms(chain)
    if (one_way := is_one_way(rates)).any():
        raise ModelError(
            f"the link between {rates.name(int(np.argmax(one_way)), chain.states)} is one-way, so its "
            "resistance is infinite; give it a reverse rate, as add_balanced_rates does"
        )
    resistances = tidy(1 / rates.forward + 1 / rates.backward)
    forces = tidy(flows.forward / rates.backward - flows.backward / rates.forward)
    return Circuit(
        public_vector(probabilities),
        currents.entries().matrix(),
        rates.holding(resistances, resistances).entries().matrix(),
        rates.holding(forces, -forces).entries().matrix(),
    )
