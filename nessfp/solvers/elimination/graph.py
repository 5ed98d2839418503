"""A rate matrix as an undirected graph whose every edge carries both of its rates."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from nessfp.errors import ModelError
from nessfp.solvers.elimination.machine import pointer
from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import kernel

_MOST_EDGES = 2**31 - 1


class Graph(NamedTuple):
    """State i has the neighbours `neighbours[starts[i]:starts[i + 1]]`, in rising order."""

    starts: Integers
    neighbours: Integers
    outgoing: Floats
    incoming: Floats

    @property
    def size(self) -> int:
        return len(self.starts) - 1


def undirected(rates: csr_array) -> tuple[Graph, bool]:
    """The graph of `rates`, and whether every transition has a reverse."""
    if 2 * rates.nnz > _MOST_EDGES:
        raise ModelError(f"{rates.nnz:,} transitions are more than the solver's {_MOST_EDGES // 2:,}")
    if not rates.has_canonical_format:
        rates = rates.copy()
        rates.sum_duplicates()
    forward = _buffers(rates)
    incoming = np.empty(rates.nnz)
    if _gather_reverse_rates(*forward, forward[0].copy(), incoming):
        return _graph(*forward, incoming), True
    backward = _buffers(rates.tocsc())
    starts, neighbours = np.zeros_like(forward[0]), np.empty(2 * rates.nnz, np.int32)
    outgoing, incoming = np.empty(2 * rates.nnz), np.empty(2 * rates.nnz)
    edges = _merge_directions(*forward, *backward, starts, neighbours, outgoing, incoming)
    return _graph(starts, neighbours[:edges], outgoing[:edges], incoming[:edges]), False


def locked(array: np.ndarray, dtype: type) -> np.ndarray:
    """A read-only view. Numba would compile a kernel anew for each mix of locked and writable arrays."""
    view: np.ndarray = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


def _buffers(matrix: csr_array) -> tuple[Integers, Integers, Floats]:
    return locked(matrix.indptr, np.int32), locked(matrix.indices, np.int32), locked(matrix.data, np.float64)


def _graph(starts: Integers, neighbours: Integers, outgoing: Floats, incoming: Floats) -> Graph:
    indices = (locked(array, np.int32) for array in (starts, neighbours))
    return Graph(*indices, *(locked(array, np.float64) for array in (outgoing, incoming)))


@kernel(_nrt=False)
def _gather_reverse_rates(
    starts: Integers, targets: Integers, rates: Floats, cursors: Integers, incoming: Floats
) -> bool:
    """Rows are sorted, so in a symmetric pattern each reverse edge is the next unseen one of its row."""
    for source in range(len(starts) - 1):
        for edge in range(starts[source], starts[source + 1]):
            target = pointer(targets)[edge]
            reverse = pointer(cursors)[target]
            if reverse == pointer(starts)[target + 1] or pointer(targets)[reverse] != source:
                return False
            pointer(cursors)[target] = reverse + 1
            pointer(incoming)[edge] = pointer(rates)[reverse]
    return True


@kernel(_nrt=False)
def _merge_directions(
    out_starts: Integers,
    targets: Integers,
    out_rates: Floats,
    in_starts: Integers,
    sources: Integers,
    in_rates: Floats,
    starts: Integers,
    neighbours: Integers,
    outgoing: Floats,
    incoming: Floats,
) -> int:
    size = len(starts) - 1
    edges = 0
    for state in range(size):
        out_edge, out_end = out_starts[state], out_starts[state + 1]
        in_edge, in_end = in_starts[state], in_starts[state + 1]
        while out_edge < out_end or in_edge < in_end:
            target = targets[out_edge] if out_edge < out_end else size
            source = sources[in_edge] if in_edge < in_end else size
            neighbours[edges] = min(target, source)
            outgoing[edges] = out_rates[out_edge] if target <= source else 0.0
            incoming[edges] = in_rates[in_edge] if source <= target else 0.0
            out_edge += target <= source
            in_edge += source <= target
            edges += 1
        starts[state + 1] = edges
    return edges
