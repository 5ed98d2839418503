"""Several transitions between the same two states, such as the two leads of a quantum dot.

P* depends on the summed rates alone. Whatever compares a jump with its reverse works on `Links` that list a
pair once for each of its channels.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from nessfp.chains.arithmetic import alike
from nessfp.chains.entries import Entries, Links, aligned_links, joined_links, links_of, stored_entries
from nessfp.chains.labels import Labels, checked_labels, labels_in_pairs
from nessfp.chains.rate_input import Stored, read_rates
from nessfp.errors import ModelError

# Each channel's name and rates. Those are all csr_array, or all exact Entries.
Channels: TypeAlias = tuple[tuple[str, Any], ...]


def read_channels(tables: Any, states: Iterable[Hashable] | None) -> tuple[Channels, Labels]:
    """The checked rates of each channel, and the labels."""
    if not isinstance(tables, Mapping) or not tables or not all(isinstance(name, str) for name in tables):
        raise ModelError(
            'channels must be a dict from names to rates, such as {"left": {(0, 1): 2, (1, 0): 1}}'
        )
    labels = None if states is None else checked_labels(states)
    if labels is None and all(isinstance(table, Mapping) for table in tables.values()):
        labels = labels_in_pairs(*tables.values())
    channels = []
    # Matrices come first, since they say how many states there are.
    for name, table in sorted(tables.items(), key=lambda item: isinstance(item[1], Mapping)):
        try:
            rates, labels = read_rates(table, labels, "rates")
        except ModelError as error:
            raise ModelError(f"in the channel {name!r:.60}, {error}") from None
        channels.append((name, rates))
    assert labels is not None
    return uniform((name, dict(channels)[name]) for name in tables), labels


def uniform(channels: Iterable[tuple[str, Stored]]) -> Channels:
    """The channels as sparse matrices, or as exact entries if one of them is exact."""
    names, stored = zip(*channels, strict=True)
    tables = [each if isinstance(each, Entries) else sparse.csr_array(each) for each in stored]
    if any(isinstance(each, Entries) for each in tables):
        tables = [each if isinstance(each, Entries) else stored_entries(each) for each in tables]
        values = alike(*(each.values for each in tables))
        tables = [each._replace(values=exact) for each, exact in zip(tables, values, strict=True)]
    return tuple(zip(names, tables, strict=True))


def summed_rates(channels: Channels) -> Stored:
    """The rates of all channels together."""
    first, *others = tables = [rates for _, rates in channels]
    if not isinstance(first, Entries):
        return sum(others, first)
    sources, targets, values = (np.concatenate([each[part] for each in tables]) for part in range(3))
    return Entries(sources, targets, values, first.size).merged()


def channel_links(tables: Iterable[Any]) -> Links:
    """The linked pairs of each channel's rates in turn."""
    return joined_links(
        [aligned_links(each)[0] if isinstance(each, Entries) else links_of(each) for each in tables]
    )


def side_by_side(tables: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """The jump from i to j through channel c at [i, c * states + j]."""
    return tables[0] if len(tables) == 1 else sparse.hstack(tables, format="csr")


def shares_a_pair(links: Links) -> bool:
    """Whether two channels join the same two states."""
    return links.channel is not None and len(np.unique(links.pair_codes())) < len(links.first)
