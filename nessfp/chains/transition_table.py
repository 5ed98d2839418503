"""A chain as a table with one row for each transition, which reads back as the same chain."""

import numpy as np
from scipy import sparse

from nessfp.chains.labels import Labels
from nessfp.support.arrays import Integers
from nessfp.support.results import Columns, LabelColumn


def transition_columns(
    rates: sparse.csr_array, states: Labels, is_discrete: bool
) -> tuple[Integers, Integers, Columns]:
    """The indices at both ends of each row, and the columns from, to, and rate or probability."""
    jumps, every = rates.tocoo(), np.arange(len(states))
    origins, destinations, weights = jumps.row, jumps.col, jumps.data
    met, first_places = np.unique(np.stack([origins, destinations], axis=1), return_index=True)
    if len(met) < len(states) or (np.diff(first_places) < 0).any():
        # Rows from each state to itself fix the order of the states, and keep those without transitions.
        staying = np.maximum(1 - rates.sum(axis=1), 0) if is_discrete else np.zeros(len(states))
        origins, destinations = np.concatenate([every, origins]), np.concatenate([every, destinations])
        weights = np.concatenate([staying, weights])
    ends = [("from", LabelColumn(states, origins)), ("to", LabelColumn(states, destinations))]
    return origins, destinations, [*ends, ("probability" if is_discrete else "rate", weights)]
