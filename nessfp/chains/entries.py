"""Values on pairs of states, as floats or exact: by direction (`Entries`) or by pair (`Links`)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nessfp.chains.arithmetic import is_exact, number_array, sum_by, zeros_like
from nessfp.chains.labels import LabelIndex, Labels, checked_pair
from nessfp.errors import ModelError
from nessfp.support.alignment import by_label
from nessfp.support.arrays import Flags, Integers
from nessfp.support.memory import require_memory


class Entries(NamedTuple):
    """`values[k]` belongs to the jump from `sources[k]` to `targets[k]`."""

    sources: Integers
    targets: Integers
    values: np.ndarray
    size: int

    def where(self, is_kept: Flags) -> "Entries":
        """The chosen entries."""
        return Entries(self.sources[is_kept], self.targets[is_kept], self.values[is_kept], self.size)

    def transposed(self) -> "Entries":
        """The same values on the reverse jumps."""
        return Entries(self.targets, self.sources, self.values, self.size)

    def row_sums(self) -> np.ndarray:
        """The total that leaves each state."""
        return sum_by(self.sources, self.values, self.size)

    def merged(self) -> "Entries":
        """One entry for each jump, with the sum of its values."""
        codes, places = np.unique(
            self.sources.astype(np.int64) * self.size + self.targets, return_inverse=True
        )
        return Entries(
            codes // self.size, codes % self.size, sum_by(places, self.values, len(codes)), self.size
        )

    def with_diagonal(self, diagonal: np.ndarray) -> "Entries":
        """These off-diagonal entries, and a diagonal."""
        every_state = np.arange(self.size)
        return Entries(
            np.concatenate([self.sources, every_state]),
            np.concatenate([self.targets, every_state]),
            np.concatenate([self.values, diagonal]),
            self.size,
        )

    def matrix(self) -> Any:
        """A csr_array with no stored zeros, or a SymPy matrix if the values are exact."""
        if is_exact(self.values):
            import sympy

            table = dict(zip(zip(self.sources.tolist(), self.targets.tolist()), self.values))  # noqa: B905
            return sympy.ImmutableSparseMatrix(self.size, self.size, table)
        index_type = sparse.get_index_dtype(maxval=max(self.size, len(self.values)))
        places = (self.sources.astype(index_type, copy=False), self.targets.astype(index_type, copy=False))
        matrix = sparse.csr_array((self.values, places), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix


class Links(NamedTuple):
    """Pairs with `first < second`. `forward` runs from first to second, and `backward` returns.

    With `channel`, the ascending number of each link's channel, a pair is listed once in each channel.
    """

    first: Integers
    second: Integers
    forward: np.ndarray
    backward: np.ndarray
    size: int
    channel: Integers | None = None

    def where(self, is_kept: Flags) -> "Links":
        """The chosen pairs."""
        if is_kept.all():
            return self
        return Links(
            self.first[is_kept],
            self.second[is_kept],
            self.forward[is_kept],
            self.backward[is_kept],
            self.size,
            None if self.channel is None else self.channel[is_kept],
        )

    def holding(self, forward: np.ndarray, backward: np.ndarray) -> "Links":
        """The same pairs with other values."""
        return Links(self.first, self.second, forward, backward, self.size, self.channel)

    def pair_codes(self) -> Integers:
        """One number for each pair of states."""
        return self.first.astype(np.int64) * self.size + self.second

    def weighted(self, weights: np.ndarray) -> "Links":
        """Each value times the weight of the state that it leaves: rates and probabilities give flows."""
        return self.holding(weights[self.first] * self.forward, weights[self.second] * self.backward)

    def row_sums(self) -> np.ndarray:
        """The total that leaves each state."""
        return sum_by(self.first, self.forward, self.size) + sum_by(self.second, self.backward, self.size)

    def entries(self) -> Entries:
        """The values that are not zero, by direction. `matrix()` adds up those of a pair's channels."""
        both = Entries(
            np.concatenate([self.second, self.first]),
            np.concatenate([self.first, self.second]),
            np.concatenate([self.backward, self.forward]),
            self.size,
        )
        return both.where(both.values != 0)

    def name(self, link: int, states: Labels) -> str:
        """One pair in words."""
        return f"{states[self.first[link]]!r} and {states[self.second[link]]!r}"


def joined_links(channels: Sequence[Links]) -> Links:
    """The links of each channel in turn."""
    first, second, forward, backward = (
        np.concatenate([each[part] for each in channels]) for part in range(4)
    )
    numbers = np.repeat(np.arange(len(channels), dtype=np.int32), [len(each.first) for each in channels])
    return Links(first, second, forward, backward, channels[0].size, numbers)


def stored_entries(matrix: sparse.csr_array) -> Entries:
    """The stored entries of a CSR matrix."""
    size = matrix.shape[0]
    sources = np.repeat(np.arange(size, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    return Entries(sources, matrix.indices, matrix.data, size)


def links_of(rates: sparse.csr_array) -> Links:
    """The pairs that a canonical CSR matrix joins in either direction, without a sort."""
    reverse = rates.T.tocsr()
    if np.array_equal(rates.indptr, reverse.indptr) and np.array_equal(rates.indices, reverse.indices):
        first, second, forward, size = stored_entries(rates)
        backward = reverse.data
    else:  # complex numbers carry both directions through one merge of the two patterns
        first, second, both, size = stored_entries(rates + 1j * reverse)
        forward, backward = both.real, both.imag
    upper = np.flatnonzero(first < second)
    return Links(first[upper], second[upper], forward[upper], backward[upper], size)


def aligned_links(*tables: Entries) -> list[Links]:
    """Off-diagonal `tables` over one common list of pairs, with zeros where a table has no entry."""
    size = tables[0].size
    keys = [
        np.minimum(table.sources, table.targets).astype(np.int64) * size
        + np.maximum(table.sources, table.targets)
        for table in tables
    ]
    pairs, places = np.unique(np.concatenate(keys), return_inverse=True)
    first, second = np.divmod(pairs, size)
    aligned = []
    for table, place in zip(
        tables, np.split(places, np.cumsum([len(key) for key in keys])[:-1]), strict=True
    ):
        forward, backward = zeros_like(table.values, len(pairs)), zeros_like(table.values, len(pairs))
        is_forward = table.sources < table.targets
        forward[place[is_forward]] = table.values[is_forward]
        backward[place[~is_forward]] = table.values[~is_forward]
        aligned.append(Links(first, second, forward, backward, size))
    return aligned


def presence(table: Entries) -> Entries:
    """1 on each listed entry, so that `aligned_links` can tell a listed zero from a gap."""
    return table._replace(values=np.ones(len(table.values)))


def require_square(shape: tuple[int, ...], name: str, size: int | None = None) -> None:
    """Refuse any shape but (size, size)."""
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0 or size not in (None, shape[0]):
        wanted = "a square matrix" if size is None else f"a matrix of shape ({size}, {size})"
        raise ModelError(f"{name} has the shape {shape}; give {wanted}, or a dict {{(from, to): value}}")


def read_entries(table: Any, index: LabelIndex, name: str) -> Entries:
    """The listed entries: a dict's items, a sparse matrix's stored values, a dense matrix's non-zeros."""
    size = len(index.states)
    if isinstance(table, Mapping):
        places = np.array([index.of(label) for key in table for label in checked_pair(key)], dtype=np.int64)
        return Entries(places[0::2], places[1::2], _dict_values(table, name), size)
    if sparse.issparse(table):
        require_square(table.shape, name, size)
        matrix = sparse.csr_array(table, copy=True)
        matrix.sum_duplicates()
        return stored_entries(matrix)._replace(values=number_array(matrix.data, name))
    require_memory(16.0 * size * size, f"a dense {name}", "give a sparse matrix or a dict")
    dense = number_array(by_label(table, index.states, name)[0], name)
    require_square(dense.shape, name, size)
    sources, targets = np.nonzero(dense != 0)
    return Entries(sources, targets, dense[sources, targets], size)


def _dict_values(table: Mapping[Any, Any], name: str) -> np.ndarray:
    try:
        values = number_array(list(table.values()), name)
        if values.ndim == 1:
            return values
    except ModelError:
        pass
    for key, value in table.items():  # find the culprit, to name it by its key
        if number_array(value, f"{name}[{key!r}]").ndim:
            raise ModelError(f"{name}[{key!r}] must be one number")
    raise ModelError(f"{name} must hold one real number for each pair")
