"""Exclusion processes on an open line of sites."""

import numpy as np
from scipy import sparse

from nessfp.chains import Chain
from nessfp.chains.arithmetic import is_zero
from nessfp.chains.entries import Entries
from nessfp.chains.labels import Configurations
from nessfp.errors import ModelError
from nessfp.models.chain_assembly import (
    binary_digits,
    chain_of,
    checked_place,
    checked_rates,
    configurations_of,
)
from nessfp.support.arrays import Integers, whole_number
from nessfp.support.types import Number


def tasep(length: int, entry_rate: Number = 1.0, exit_rate: Number = 1.0, hop_rate: Number = 1.0) -> Chain:
    """Build the totally asymmetric simple exclusion process (TASEP) on an open line.

    Particles enter on the left, hop to the right onto empty sites, and leave on the right.

    Parameters
    ----------
    length
        The number of sites.
    entry_rate
        α, at which a particle enters the first site if that is empty.
    exit_rate
        β, at which it leaves from the last site.
    hop_rate
        The rate at which it hops to the right, onto an empty site.

    Returns
    -------
    Chain
        Its labels are the tuples of occupations from left to right, in lexicographic order, and
        `np.asarray(chain.states)` is their array.

    Notes
    -----
    The rates may be fractions or SymPy symbols. A line whose states do not fit in memory is refused.

    Examples
    --------
    With equal rates, the current is (L + 2) / (4 L + 2).

    >>> import nessfp as nf
    >>> chain = nf.models.tasep(3)
    >>> round(chain.steady_state().flux(nf.models.particle_current(chain)) * 14, 9)
    5.0
    """
    return asep(length, entry_rate, exit_rate, hop_rate)


def asep(
    length: int,
    entry_rate: Number = 1.0,
    exit_rate: Number = 1.0,
    hop_rate: Number = 1.0,
    back_rate: Number = 0.0,
    left_exit_rate: Number = 0.0,
    right_entry_rate: Number = 0.0,
) -> Chain:
    """Build the asymmetric simple exclusion process: `tasep`, with the reverse of each kind of move.

    Parameters
    ----------
    length, entry_rate, exit_rate, hop_rate
        As in `tasep`.
    back_rate
        The rate of hops to the left.
    left_exit_rate
        The rate at which a particle leaves from the first site.
    right_entry_rate
        The rate at which one enters the last site.

    Returns
    -------
    Chain
        With the labels of `tasep`.
    """
    length = whole_number(length, "length")
    rates = checked_rates(
        entry_rate=entry_rate,
        exit_rate=exit_rate,
        hop_rate=hop_rate,
        back_rate=back_rate,
        left_exit_rate=left_exit_rate,
        right_entry_rate=right_entry_rate,
    )
    is_absent = is_zero(rates)
    rows = binary_digits(length, (length + 3) / (4 if is_absent[3] else 2), f"a line of {length} sites")
    moves = []
    for bond in range(length + 1):
        rightward, leftward = (0, 4) if bond == 0 else (1, 5) if bond == length else (2, 3)
        before, after = _crossings(length, bond)
        moves.append((before, after, rates[rightward : rightward + 1]))
        if not is_absent[leftward]:
            moves.append((after, before, rates[leftward : leftward + 1]))
    return chain_of(moves, Configurations(rows))


def particle_current(chain: Chain, bond: int = 0) -> sparse.csr_array:
    """Count the net number of particles that cross a bond to the right.

    Parameters
    ----------
    chain
        A `tasep` or an `asep` of at least two sites.
    bond
        Bond 0 is the entry, bond b lies after the first b sites, and the last is the exit.

    Returns
    -------
    csr_array
        An observable for the state's `flux`, `cumulants` and the like.
    """
    size, length = configurations_of(chain, "tasep or asep", (0, 1)).shape
    before, after = _crossings(length, checked_place(bond, "bond", length + 1))
    if length == 1:
        raise ModelError(
            "on one site, both bonds make the same two jumps, so no observable tells them apart; the current "
            "of that tasep is flux({((0,), (1,)): 1, ((1,), (0,)): 0})"
        )
    return Entries(before, after, np.ones(len(before)), size).matrix()


def _crossings(length: int, bond: int) -> tuple[Integers, Integers]:
    """The states before and after a hop to the right. The first site is an index's highest bit."""
    left, right = (1 << length >> bond) % (1 << length), 1 << length >> (bond + 1)
    states = np.arange(1 << length, dtype=np.int32)
    before = states[states & (left | right) == left]
    return before, before ^ (left | right)
