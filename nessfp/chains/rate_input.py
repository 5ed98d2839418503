"""Check users' rates, master matrices and transition matrices, and keep their off-diagonal part."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from nessfp.chains.arithmetic import holds_exact, is_exact, is_zero, signs
from nessfp.chains.entries import Entries, read_entries, require_square, stored_entries
from nessfp.chains.labels import LabelIndex, Labels, checked_labels, labels_in_pairs
from nessfp.errors import ModelError, warn_accuracy
from nessfp.support.alignment import by_label
from nessfp.support.arrays import Flags, Floats, real_array
from nessfp.support.rounding import last_places, room_for_rounding

Form = Literal["rates", "master matrix", "transition matrix"]
Stored: TypeAlias = Floats | sparse.csr_array | Entries

_SUM_TOLERANCE = 1e-8
_SINGLE_PRECISION_TOLERANCE = 1e-5
# The share of its row's largest entry by which arithmetic may leave a zero negative.
_ROUND_OFF = {False: 1e-13, True: 1e-6}
_CURES = {
    "rates": "its rows sum to zero, so pass it to Chain",
    "master matrix": "its columns sum to zero, as in dP/dt = W P, so pass it to Chain.from_master_matrix",
    "transition matrix": "its rows sum to 1, so pass it to Chain.from_transition_matrix",
    "transposed": "its columns sum to 1, so pass its transpose to Chain.from_transition_matrix",
}
_DEMANDS = {
    "rates": "the diagonal must be zero, or make the rows sum to zero",
    "master matrix": "its columns must sum to zero",
    "transition matrix": "its rows must sum to 1",
}


def read_rates(table: Any, states: Iterable[Hashable] | None, form: Form) -> tuple[Stored, Labels]:
    """The rates from i to j, and the labels. Dense stays dense, and exact values stay exact."""
    name = form if form == "rates" else f"the {form}"
    table, states = by_label(table, None if states is None else checked_labels(states), name)
    is_single = getattr(table, "dtype", None) in (np.float32, np.float16)
    stored, labels = _private_copy(table, states, form, name)
    if form == "master matrix":
        stored = _transposed(stored)
    stored, diagonal = _split_diagonal(stored)
    if not _is_plainly_in_range(stored, len(labels)):
        _clear_round_off(stored, diagonal, name, _ROUND_OFF[is_single])
        _require_non_negative(stored, labels, name)
    if form != "rates" or not is_zero(diagonal).all():
        tolerance = _SINGLE_PRECISION_TOLERANCE if is_single else _SUM_TOLERANCE
        stored = _with_right_sums(stored, diagonal, labels, form, name, tolerance)
    return stored, labels


def _private_copy(
    table: Any, states: Iterable[Hashable] | None, form: Form, name: str
) -> tuple[Stored, Labels]:
    if isinstance(table, Mapping):
        if form == "master matrix":
            raise ModelError("the master matrix must be a matrix; pass a dict {(from, to): rate} to Chain")
        labels = labels_in_pairs(table) if states is None else checked_labels(states)
        if not labels:
            raise ModelError(f"{name} is empty; give at least one transition, as {{(from, to): value}}")
        entries = read_entries(table, LabelIndex(labels), name)
        return entries if is_exact(entries.values) else entries.matrix(), labels
    if sparse.issparse(table):
        require_square(table.shape, name)
        matrix = sparse.csr_array(table, copy=True)
        if matrix.dtype != np.float64:
            matrix.data = real_array(matrix.data, name, finite=False)
        matrix.sum_duplicates()
        return matrix, checked_labels(states, matrix.shape[0])
    exact = _as_exact_matrix(table)
    dense = real_array(table, name, finite=False) if exact is None else exact
    require_square(dense.shape, name)
    labels = checked_labels(states, len(dense))
    return dense if exact is None else read_entries(exact, LabelIndex(labels), name), labels


def _as_exact_matrix(table: Any) -> np.ndarray | None:
    try:
        array = np.asarray(table.tolist() if hasattr(table, "free_symbols") else table)
    except ValueError:
        return None
    return array if holds_exact(array) else None


def _transposed(stored: Stored) -> Stored:
    if isinstance(stored, Entries):
        return stored.transposed()
    return np.ascontiguousarray(stored.T) if isinstance(stored, np.ndarray) else stored.T.tocsr()


def _split_diagonal(stored: Stored) -> tuple[Stored, np.ndarray]:
    if isinstance(stored, Entries):
        is_diagonal = stored.sources == stored.targets
        return stored.where(~is_diagonal & ~is_zero(stored.values)), stored.where(is_diagonal).row_sums()
    diagonal = stored.diagonal().copy()
    if isinstance(stored, np.ndarray):
        np.fill_diagonal(stored, 0.0)
        return stored, diagonal
    if diagonal.any():
        stored.data[stored_entries(stored).sources == stored.indices] = 0.0
    if not stored.data.all():
        stored.eliminate_zeros()
    return stored, diagonal


def _is_plainly_in_range(stored: Stored, size: int) -> bool:
    """In one pass: read as unsigned integers, negative numbers and NaN lie above all positive numbers."""
    if isinstance(stored, Entries):
        return False
    values = stored if isinstance(stored, np.ndarray) else stored.data
    largest = np.float64(np.finfo(float).max / size)
    return bool(values.view(np.uint64).max(initial=0) <= largest.view(np.uint64))


def _clear_round_off(stored: Stored, diagonal: np.ndarray, name: str, share: float) -> None:
    """A matrix exponential or logarithm leaves the likes of -1e-17 in place of zeros."""
    if isinstance(stored, Entries):
        return
    values = stored if isinstance(stored, np.ndarray) else stored.data
    if not values.min(initial=0.0) < 0:
        return
    largest = np.maximum(sparse.csr_array(stored).max(axis=1).toarray().ravel(), np.abs(diagonal))
    scales = largest[:, None] if isinstance(stored, np.ndarray) else largest[stored_entries(stored).sources]
    is_round_off = (values < 0) & (values > -share * scales)
    if np.array_equal(is_round_off, values < 0):
        warn_accuracy(
            f"in {name}, entries that round-off left negative, down to {values.min():.2g}, count as 0"
        )
        values[is_round_off] = 0.0
        if not isinstance(stored, np.ndarray):
            stored.eliminate_zeros()


def _require_non_negative(stored: Stored, labels: Labels, name: str) -> None:
    if isinstance(stored, Entries):
        bad = stored.where(signs(stored.values) < 0)
    else:
        values = stored if isinstance(stored, np.ndarray) else stored.data
        largest = values.max(initial=0.0)
        if values.min(initial=0.0) >= 0 and largest < np.inf:
            if largest > np.finfo(float).max / len(labels):
                raise ModelError(f"{name} holds {largest:g}, so its sums overflow; change the unit of time")
            return
        entries = stored_entries(sparse.csr_array(stored))
        bad = entries.where(~np.isfinite(entries.values) | (entries.values < 0))
    if len(bad.values):
        value = bad.values[0]
        demand = (
            "not be negative" if is_exact(bad.values) or np.isfinite(value) else "be finite, not NaN or inf"
        )
        raise ModelError(
            f"{name} has the value {value} from {labels[bad.sources[0]]!r} to {labels[bad.targets[0]]!r}; "
            f"a rate or a probability must {demand}"
        )


def _with_right_sums(
    stored: Stored, diagonal: np.ndarray, labels: Labels, form: Form, name: str, tolerance: float
) -> Stored:
    """The rates, mended if their sums are off by no more than the rounding of their digits explains."""

    def sums(axis: int) -> np.ndarray:
        if isinstance(stored, Entries):
            return (stored if axis else stored.transposed()).row_sums() + diagonal
        return stored.sum(axis=axis) + diagonal

    def misses(axis: int, wanted: int, places: np.ndarray | None = None) -> Flags:
        totals = sums(axis)
        if is_exact(totals):
            return ~is_zero(totals - wanted)
        scale = wanted or np.abs(diagonal)
        room = 0.0 if places is None else room_for_rounding(places[axis], scale)
        return ~(np.abs(totals - wanted) <= np.maximum(tolerance * scale, room)) | np.isinf(totals)

    def cures(places: np.ndarray | None) -> list[str]:
        rows = int(form != "master matrix")  # the axis along which the given rows are summed
        readings = zip(_CURES.values(), (rows, 1 - rows) * 2, (0, 0, 1, 1), strict=True)
        return [cure for cure, axis, wanted in readings if not misses(axis, wanted, places).any()]

    wanted = int(form == "transition matrix")
    line = "column" if form == "master matrix" else "row"
    if is_off := misses(1, wanted).any():
        # Sums that are exact in another convention are no accident of rounding.
        places = None if isinstance(stored, Entries) or cures(None) else _summed_places(stored, diagonal)
        if (is_wrong := misses(1, wanted, places)).any():
            state = int(np.argmax(is_wrong))
            raise ModelError(
                f"in {name}, the {line} of {labels[state]!r} has the diagonal entry {diagonal[state]} and "
                f"sums to {sums(1)[state]}; {[*cures(places), _DEMANDS[form]][0]}"
            )
    if wanted and (is_negative := _is_negative(diagonal)).any():
        state = int(np.argmax(is_negative))
        raise ModelError(
            f"{name} has the value {diagonal[state]} from {labels[state]!r} to itself; "
            "a probability must not be negative"
        )
    if not is_off or isinstance(stored, Entries):
        return stored
    totals = sums(1)
    state = int(np.argmax(np.abs(totals - wanted)))
    warn_accuracy(
        f"in {name}, the {line} of {labels[state]!r} sums to {totals[state]:.9g}, as rounding explains; "
        + ("each row was divided by its sum" if wanted else "the diagonal was set by the other entries")
    )
    if not wanted:
        return stored
    return (
        stored / totals[:, None]
        if isinstance(stored, np.ndarray)
        else stored.multiply(1 / totals[:, None]).tocsr()
    )


def _summed_places(stored: Floats | sparse.csr_array, diagonal: Floats) -> Floats:
    """The units of the last digits, summed over each column and over each row."""
    entries = stored_entries(sparse.csr_array(stored)).with_diagonal(diagonal)
    places = entries._replace(values=last_places(entries.values))
    return np.array([places.transposed().row_sums(), places.row_sums()])


def _is_negative(probabilities: np.ndarray) -> Flags:
    # A diagonal computed as 1 minus the rest of its row may be negative by a rounding error.
    return signs(probabilities) < 0 if is_exact(probabilities) else probabilities < -1e-14
