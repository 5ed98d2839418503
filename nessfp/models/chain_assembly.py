"""What the builders of chains share: checked rates, binary configurations, and assembly."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nessfp.chains.access import require_chain
from nessfp.chains.arithmetic import alike, is_zero, number_array, signs, sum_by
from nessfp.chains.chain import Chain, assemble
from nessfp.chains.entries import Entries
from nessfp.chains.labels import Configurations, Labels
from nessfp.errors import ModelError
from nessfp.support.arrays import Integers, whole_number
from nessfp.support.memory import require_memory

# At the peak of assembly, a jump is held in its group, in one list and in the matrix.
_BYTES_PER_JUMP, _BYTES_PER_STATE = 42.0, 12.0
_MOST_STATES = 2**31 - 1


def checked_rates(**rates: Any) -> np.ndarray:
    """Non-negative rates in one array: floats, or exact if one of them is a Fraction or a formula."""
    arrays = [number_array(value, name) for name, value in rates.items()]
    for name, array in zip(rates, arrays, strict=True):
        if array.ndim or signs(array.ravel())[0] < 0:
            raise ModelError(f"{name} must be one number that is not negative, but is {rates[name]!r}")
    return np.concatenate(alike(*(array.ravel() for array in arrays)))


def require_room(states: int, jumps_per_state: float, what: str) -> None:
    """Refuse a model that is too large, with its number of states."""
    count = f"{states:,}" if states < 10**15 else f"about 1e{round(0.30103 * states.bit_length())}"
    if states > _MOST_STATES:
        raise ModelError(f"{what} has {count} states, too many to list; make it smaller, or use models.exact")
    needed = states * (_BYTES_PER_JUMP * jumps_per_state + _BYTES_PER_STATE)
    require_memory(needed, f"{what}, with {count} states,", "make it smaller")


def binary_digits(length: int, jumps_per_state: float, what: str) -> Integers:
    """All rows of `length` zeros and ones, in the order of the numbers that they spell."""
    require_room(2 ** min(length, 10**7), jumps_per_state, what)
    numbers = np.arange(2**length, dtype=">u4").view(np.uint8).reshape(-1, 4)
    return np.ascontiguousarray(np.unpackbits(numbers, axis=1)[:, 32 - length :]).view(np.int8)


def chain_of(moves: Sequence[tuple[Integers, Integers, Any]], states: Labels) -> Chain:
    """A chain from groups of (sources, targets, rates). Rates of the same jump add up."""
    sources, targets = (np.concatenate([move[part] for move in moves], dtype=np.int32) for part in (0, 1))
    values = np.concatenate([np.broadcast_to(np.asarray(rates), len(starts)) for starts, _, rates in moves])
    rates = Entries(sources, targets, values, len(states))
    if values.dtype == object:
        keys, groups = np.unique(sources.astype(np.int64) * len(states) + targets, return_inverse=True)
        rates = Entries(
            keys // len(states), keys % len(states), sum_by(groups, values, len(keys)), len(states)
        )
        rates = rates.where(~is_zero(rates.values))
    elif not np.isfinite(values).all():
        raise ModelError("some of this model's rates are beyond the range of floats; narrow its parameters")
    return assemble(rates, states, is_discrete=False)


def configurations_of(chain: Chain, builders: str, values: tuple[int, int] | None = None) -> Integers:
    """The rows of a lattice model's labels. With `values`, every row of those two must be there."""
    states = require_chain(chain).states
    rows = states.rows if isinstance(states, Configurations) else None
    if rows is None or not (
        rows[0].sum() == rows[-1].sum()
        if values is None
        else len(rows) == 2 ** rows.shape[1] and (rows[0, 0], rows[-1, 0]) == values
    ):
        raise ModelError(f"this observable belongs to a chain from {builders}, and {chain!r} is none")
    return rows


def checked_place(value: Any, name: str, count: int) -> int:
    """The number of a site or a bond, from 0 to count - 1."""
    place = whole_number(value, name, least=0)
    if place >= count:
        raise ModelError(f"{name} is {place}, but must lie between 0 and {count - 1}")
    return place
