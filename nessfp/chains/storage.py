"""The rates that a chain stores, as floats, as entries and as links, and the states that they keep."""

from typing import Any

import numpy as np
from scipy import sparse

from nessfp.chains.arithmetic import as_floats
from nessfp.chains.channels import Channels, channel_links
from nessfp.chains.entries import Entries, Links, aligned_links, links_of, stored_entries
from nessfp.chains.labels import Labels, describe_groups
from nessfp.chains.rate_input import Stored
from nessfp.errors import ModelError
from nessfp.solvers.classes import closed_classes
from nessfp.solvers.stationary import stationary_vector
from nessfp.support.arrays import Floats, read_only
from nessfp.support.memory import require_memory


def float_rates(rates: Stored) -> sparse.csr_array:
    """The rates for numerical methods. Symbols are refused."""
    if isinstance(rates, Entries):
        rates = rates._replace(values=as_floats(rates.values, "a numerical method")).matrix()
    return read_only(sparse.csr_array(rates) if isinstance(rates, np.ndarray) else rates)


def as_entries(rates: Stored) -> Entries:
    """The transitions, with exact rates if they are stored so."""
    return rates if isinstance(rates, Entries) else stored_entries(float_rates(rates))


def as_links(rates: Stored, channels: Channels) -> Links:
    """The linked pairs of each channel, with exact rates if they are stored so."""
    if channels:
        return channel_links(dict(channels).values())
    return aligned_links(rates)[0] if isinstance(rates, Entries) else links_of(float_rates(rates))


def solutions_by_class(rates: sparse.csr_array, method: str) -> list[tuple[Floats, str, float]]:
    """For each closed class: P* over all the states, the solver that ran, and its residual."""
    classes, size = closed_classes(rates), rates.shape[0]
    require_memory(8.0 * len(classes) * size, f"{len(classes):,} steady states", "split the chain")
    solutions = []
    for members in classes:
        solution = stationary_vector(rates[members][:, members], method)
        probabilities = np.zeros(size)
        probabilities[members] = solution.probabilities
        solutions.append((probabilities, solution.method, solution.residual))
    return solutions


def several_classes(classes: list[Any], states: Labels) -> ModelError:
    """The refusal of a chain whose steady state is not unique."""
    return ModelError(
        f"the steady state is not unique, as the chain has {len(classes):,} closed classes: "
        f"{describe_groups(classes, states)}; add transitions between them, or call steady_states() for all"
    )
