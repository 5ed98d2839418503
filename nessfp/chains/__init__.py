"""The theory of Zia and Schmittmann, as functions of a `Chain`: trees, loops and equivalent rates.

Two chains are equivalent if they have the same {P*, K*}. If a rate is a `Fraction` or a SymPy expression, the
answers are exact, as SymPy matrices and expressions. Only `entropy_rates`, `with_entropy_production` and
`faster_relaxation` work in floats, and so take no symbols.
"""

from nessfp.chains.chain import Chain
from nessfp.chains.comparison import are_equivalent, probabilities_from_difference
from nessfp.chains.entropy import entropy_rates
from nessfp.chains.equivalence import add_balanced_rates, maximally_asymmetric, with_entropy_production
from nessfp.chains.exact import exact_steady_state
from nessfp.chains.loops import cycle_basis, path_action, potential, violating_loop
from nessfp.chains.matrices import kirchhoff_circuit, split_flows, symmetrised_matrix
from nessfp.chains.relaxation_search import faster_relaxation
from nessfp.chains.state import ChainState
from nessfp.chains.trees import (
    cofactor_probabilities,
    count_spanning_trees,
    current_loops,
    spanning_trees,
    tree_probabilities,
)

__all__ = [
    "Chain",
    "ChainState",
    "add_balanced_rates",
    "are_equivalent",
    "cofactor_probabilities",
    "count_spanning_trees",
    "current_loops",
    "cycle_basis",
    "entropy_rates",
    "exact_steady_state",
    "faster_relaxation",
    "kirchhoff_circuit",
    "maximally_asymmetric",
    "path_action",
    "potential",
    "probabilities_from_difference",
    "spanning_trees",
    "split_flows",
    "symmetrised_matrix",
    "tree_probabilities",
    "violating_loop",
    "with_entropy_production",
]
