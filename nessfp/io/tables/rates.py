"""Chains from text tables: one transition to a row, or a matrix of rates."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nessfp.chains import Chain
from nessfp.errors import ModelError
from nessfp.io.tables.csv_writer import text_from_cell
from nessfp.io.tables.header_detection import known_count, split_row
from nessfp.io.tables.matrices import parse_matrix
from nessfp.io.tables.reader import Table, parse_table
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory
from nessfp.support.names import listing, unknown_name
from nessfp.support.rounding import last_places, room_for_rounding
from nessfp.tracks.from_tables.columns import name_key
from nessfp.tracks.from_tables.to_jump_paths import SOURCE_KEYS, TARGET_KEYS, similar_labels

_RATE = ("rate", "rates", "rate constant", "k")
_PROBABILITY = ("probability", "probabilities")
_ROW_SUM_ROUND_OFF = 1e-9
_NAMES = (*SOURCE_KEYS, *TARGET_KEYS, *_RATE, *_PROBABILITY)
_CHANNEL = ("channel", "channels")
# What a saved steady state or fit adds to its rates, and the unnamed numbers of the rows.
_DERIVED = ("current", "from_probability", "to_probability", "error", "count", "")


class Transitions(NamedTuple):
    """A list of transitions. `place` says where one of them stands in its file."""

    origins: Sequence[Hashable]
    destinations: Sequence[Hashable]
    weights: Floats
    place: Callable[[int], str]
    is_discrete: bool = False
    channels: Sequence[str] = ()


def parse_chain(text: str, source: str) -> Chain:
    """The chain in a table with the columns from, to and rate (or probability), or in a square matrix."""
    table = parse_table(text, source, known=_NAMES, has_labels=True)
    top = [split_row(line.text, table.separator) for line in table.preamble[-3:]] + [list(table.header or ())]
    keys = {name_key(name) for name in _NAMES if name != "k"}
    # The corner of a matrix may well say "from".
    is_square = table.header is not None and table.width == len(table) + 1
    labels_both_edges = is_square and top[-1][1:] == [
        split_row(row, table.separator)[0] for row in table.rows
    ]
    if max(known_count(cells, keys) for cells in top) > is_square and not labels_both_edges:
        return build_chain(_transitions(table))
    if table.width != len(table) + 1 and any(name_key(name) in ("time", "frame") for name in top[-1]):
        raise ModelError(f"{source} holds trajectories, not a model; use nessfp fit or read_trajectories")
    advice = "A table of transitions needs the header from,to,rate"
    try:
        rates, labels = parse_matrix(text, source, is_sparse=True, is_square=True)
    except ModelError as error:
        raise ModelError(f"{error}. {advice}" if table.width == 3 else str(error)) from None
    if rates.shape[0] != rates.shape[1]:
        raise ModelError(
            f"{source}, line {table.header_line or table.lines[0]}: found {rates.shape[0]} rows of "
            f"{rates.shape[1]} numbers, but a matrix of rates is square. {advice}"
        )
    try:
        return Chain(rates, states=labels)
    except ModelError as error:
        raise ModelError(
            f"{source}, read as a matrix of rates from row to column: {error}. For another convention, "
            f'name this file in a model file, as in master_matrix = "..." or transition_matrix = "..."'
            + (f". {advice}" if table.width == 3 else "")
        ) from None


def parse_transitions(text: str, source: str) -> Transitions:
    """The rows of a table with the columns from, to and rate (or probability)."""
    return _transitions(parse_table(text, source, known=_NAMES, has_labels=True))


def _transitions(table: Table) -> Transitions:
    is_discrete = table.find(*_RATE) is None and table.find(*_PROBABILITY) is not None
    columns = [table.column(*names) for names in (SOURCE_KEYS, TARGET_KEYS)]
    weight_column = table.column(*(_PROBABILITY if is_discrete else _RATE))
    ends = [table.texts(column) for column in columns]
    for name, cells in zip(("from", "to"), ends, strict=True):
        if "" in cells:
            raise table.error(cells.index(""), f"the column {name!r} is empty; name a state")
    origins, destinations = ([text_from_cell(cell) for cell in cells] for cells in ends)
    _refuse_rows_taken_for_comments(table, columns[0], set(ends[1]))
    weights = table.numbers([weight_column])[:, 0]
    _warn_of_slips(table, [*columns, weight_column, table.find(*_CHANNEL)], origins, destinations)
    channels = _channels(table, list(zip(origins, destinations, strict=True)))
    return Transitions(origins, destinations, weights, table.place, is_discrete, channels)


def _channels(table: Table, jumps: list[tuple[str, str]]) -> list[str]:
    """The column of channels, unless it merely names each jump, as in "bind" and "release"."""
    if (column := table.find(*_CHANNEL)) is None:
        return []
    names = [text_from_cell(cell) for cell in table.texts(column)]
    named = dict(zip(jumps, names, strict=True))
    if len(named) == len(jumps) and any(named.get(jump[::-1], name) != name for jump, name in named.items()):
        warnings.warn(
            f"{table.source}: the column 'channel' is ignored, since no jump is listed twice and some have "
            "another channel than their reverse; for a one-way channel, list its reverse with the rate 0",
            stacklevel=2,
        )
        return []
    for first, second in islice(similar_labels(dict.fromkeys(names)), 1):
        warnings.warn(
            f"{table.source}: {first[:60]!r} and {second[:60]!r} count as two channels; spell them alike if "
            "they are one",
            stacklevel=2,
        )
    return names


def _warn_of_slips(table: Table, used: list[int | None], origins: list[str], destinations: list[str]) -> None:
    """Of what leaves a valid chain, but hardly the one that was meant."""
    names = enumerate(table.header or ())
    if unused := [name[:60] for column, name in names if column not in used and name not in _DERIVED]:
        warnings.warn(
            f"{table.source}: {listing(unused, 100)} {'are' if unused[1:] else 'is'} ignored; only the "
            "columns from, to, rate and channel count, and each reverse jump needs a row of its own",
            stacklevel=2,
        )
    passed_through = set(origins) & set(destinations)
    for first, second in similar_labels(dict.fromkeys(origins + destinations)):
        if not {first, second} <= passed_through:
            warnings.warn(
                f"{table.source}: {first[:60]!r} and {second[:60]!r} count as two states, and one is never "
                "left or never entered; spell them alike if they are one",
                stacklevel=2,
            )
            return


def _refuse_rows_taken_for_comments(table: Table, column: int, labels: set[str]) -> None:
    for comment in table.comments:
        cells = split_row(comment.text, table.separator)
        if comment.text.startswith("#") and len(cells) >= table.width and cells[0] in labels and not column:
            raise ModelError(
                f"{table.source}, line {comment.number}: this could be a comment, or a transition from the "
                f'state {cells[0]!r}; write the label as "{cells[0]}", with the quotation marks'
            )


def build_chain(transitions: Transitions, states: Sequence[Hashable] | None = None) -> Chain:
    """The checked chain. Without `states`, labels keep their order of first appearance."""
    origins, destinations, weights, place, is_discrete, channels = transitions
    ends = [label for pair in zip(origins, destinations, strict=True) for label in pair]
    states = tuple(dict.fromkeys(ends)) if states is None else states
    index = {label: position for position, label in enumerate(states)}
    pairs = np.array([index.get(label, -1) for label in ends], dtype=np.int64)
    if (pairs < 0).any():
        end = int(pairs.argmin())
        raise ModelError(f"{place(end // 2)}: {unknown_name('state', ends[end], states)}")
    rows, columns = pairs[0::2], pairs[1::2]
    names = {name: number for number, name in enumerate(dict.fromkeys(() if is_discrete else channels))}
    numbers = np.array([names[name] for name in channels]) if names else np.zeros(len(rows), dtype=np.int64)
    _check_weights(transitions, (numbers * len(states) + rows) * len(states) + columns, rows == columns)

    def rates_in(number: int) -> sparse.csr_array:
        chosen = numbers == number
        return sparse.csr_array((weights[chosen], (rows[chosen], columns[chosen])), shape=(len(states),) * 2)

    if names:
        require_memory(8.0 * len(names) * len(states), f"{len(names):,} channels", "give fewer of them")
        return Chain.from_channels({name: rates_in(number) for name, number in names.items()}, states)
    matrix = rates_in(0)
    if not is_discrete:
        return Chain(matrix, states=states)
    totals = matrix.sum(axis=1)
    lists_staying = np.isin(np.arange(len(states)), rows[rows == columns])
    room = room_for_rounding(np.bincount(rows, last_places(weights), len(states)).astype(float), 1)
    excess = np.where(lists_staying, abs(totals - 1), totals - 1)
    is_wrong = excess > np.maximum(room, _ROW_SUM_ROUND_OFF)
    if is_wrong.any():
        state = int(is_wrong.argmax())
        raise ModelError(
            f"{place(int(np.argmax(rows == state)))}: the probabilities of the steps from {states[state]!r} "
            f"sum to {totals[state]:.12g}; they must sum to 1, or to less if staying put is not listed"
        )
    staying = np.where(lists_staying, 0, np.maximum(1 - totals, 0))
    if excess.max() > _ROW_SUM_ROUND_OFF:
        staying = staying.round(12)  # its digits must show the same rounding as the rest
    return Chain.from_transition_matrix(matrix + sparse.diags_array(staying), states=states)


def _check_weights(transitions: Transitions, codes: np.ndarray, is_loop: np.ndarray) -> None:
    origins, destinations, weights, place, is_discrete, channels = transitions
    cure = "name their channels in a column 'channel' (or, in a model file, under [channels])"
    if is_discrete or channels:
        cure = (
            "add the two up, as discrete time has no channels" if is_discrete else "give it another channel"
        )
    first_of_its_kind = np.zeros(len(codes), dtype=bool)
    first_of_its_kind[np.unique(codes, return_index=True)[1]] = True
    faults = (
        (~np.isfinite(weights), "must be finite"),
        (weights < 0, "must not be negative; leave out the diagonal of a generator"),
        (is_loop & (weights != 0) & (not is_discrete), "leads nowhere; remove it, or correct a label"),
        (~first_of_its_kind, f"is listed a second time; keep one, or {cure}"),
    )
    for is_faulty, problem in faults:
        if is_faulty.any():
            row = int(is_faulty.argmax())
            earlier = int(np.argmax(codes == codes[row]))
            raise ModelError(
                f"{place(row)}: the {'probability' if is_discrete else 'rate'} {weights[row]:g} from "
                f"{origins[row]!r} to {destinations[row]!r} {problem}"
                + (f" (the first is at {place(earlier)})" if earlier < row else "")
            )
