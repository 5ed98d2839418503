"""A chain as a table with one row for each transition, which reads back as the same chain."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from nessfp.chains.channels import side_by_side
from nessfp.chains.counting import values_at
from nessfp.chains.labels import Labels
from nessfp.support.arrays import Integers
from nessfp.support.results import Columns, LabelColumn


def transition_columns(
    rates: sparse.csr_array, states: Labels, is_discrete: bool, channels: Mapping[str, sparse.csr_array] = {}
) -> tuple[Integers, Integers, Columns]:
    """Each row's place in the `side_by_side` matrices, and the columns from, to, rate and any channel."""
    every, tables = np.arange(len(states)), list(channels.values()) or [rates]
    # A zero is listed where only another channel leads back, to show that the two are not one link.
    jumps = side_by_side(
        [each + each.T.multiply(rates > 0) for each in tables] if channels else tables
    ).tocoo()
    order = np.argsort(jumps.col // len(states), kind="stable")
    origins, places = jumps.row[order], jumps.col[order]
    weights = values_at(side_by_side(tables), origins, places)
    met, first_places = np.unique(np.stack([origins, places % len(states)], axis=1), return_index=True)
    if len(met) < len(states) or (np.diff(first_places) < 0).any():
        # Rows from each state to itself fix the order of the states, and keep those without transitions.
        staying = np.maximum(1 - rates.sum(axis=1), 0) if is_discrete else np.zeros(len(states))
        origins, places = np.concatenate([every, origins]), np.concatenate([every, places])
        weights = np.concatenate([staying, weights])
    numbers, destinations = np.divmod(places, len(states))
    columns: Columns = [
        ("from", LabelColumn(states, origins)),
        ("to", LabelColumn(states, destinations)),
        ("probability" if is_discrete else "rate", weights),
        *([("channel", LabelColumn(list(channels), numbers))] if channels else []),
    ]
    return origins, places, columns
