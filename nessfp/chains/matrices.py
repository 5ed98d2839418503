"""Other views of a steady state: the paper's S + A split, its symmetrised W, and Kirchhoff's circuit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.chains.access import closed_class, rate_entries, require_single_links
from nessfp.chains.arithmetic import is_exact, public_vector, tidy
from nessfp.chains.balance import is_one_way
from nessfp.chains.chain import Chain
from nessfp.chains.entries import Entries
from nessfp.chains.exact import steady_terms
from nessfp.errors import ModelError
from nessfp.support.frozen import Frozen


def split_flows(chain: Chain) -> tuple[Any, Any]:
    """Split the matrix of flows W diag(P*) into its symmetric and antisymmetric parts.

    All chains with one {P*, K*} share the antisymmetric part A, and differ in the symmetric part S. That may
    be any S ≥ `|A|` off the diagonal whose columns sum to zero.

    Parameters
    ----------
    chain
        A chain with one closed class.

    Returns
    -------
    symmetric : csr_array or SymPy matrix
        S, which off the diagonal is `traffic / 2`.
    antisymmetric : csr_array or SymPy matrix
        A = `currents.T / 2`. It is oriented like W, from column to row.
    """
    terms = steady_terms(chain)
    mean_flow = tidy((terms.flows.forward + terms.flows.backward) / 2)
    symmetric = terms.flows.holding(mean_flow, mean_flow).entries()
    antisymmetric = terms.currents.holding(terms.currents.backward / 2, terms.currents.forward / 2).entries()
    return symmetric.with_diagonal(tidy(-symmetric.row_sums())).matrix(), antisymmetric.matrix()


def symmetrised_matrix(chain: Chain) -> Any:
    """Transform W to W[i, j] √(P*[j] / P*[i]), which is symmetric under detailed balance.

    Parameters
    ----------
    chain
        A chain with one closed class, and no transient state.

    Returns
    -------
    csr_array or SymPy matrix
        Zia and Schmittmann's W̃. It has the spectrum of W, and is oriented like it.
    """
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
    """An electrical network that carries K* at the potentials P*, from `kirchhoff_circuit`.

    Along each link from i to j, the potential rises by
    `electromotive_forces[i, j] - resistances[i, j] * currents[i, j]`. The matrices are sparse, or SymPy's for
    an exact chain.

    Attributes
    ----------
    potentials
        P*, one for each state.
    currents
        K* from i to j.
    resistances
        1 / w[i, j] + 1 / w[j, i] on each link, for the rates w.
    electromotive_forces
        P*[i] w[i, j] / w[j, i] − P*[j] w[j, i] / w[i, j] on each link.
    """

    potentials: Any
    currents: Any
    resistances: Any
    electromotive_forces: Any


def kirchhoff_circuit(chain: Chain) -> Circuit:
    """Map a steady state to an electrical circuit of resistors and batteries.

    Parameters
    ----------
    chain
        A chain with one closed class, in which every jump has a reverse.

    Returns
    -------
    Circuit
        Its potentials, currents, resistances and electromotive forces.

    Notes
    -----
    Channels that share a link are refused.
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
