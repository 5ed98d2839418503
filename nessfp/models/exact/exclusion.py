"""Open exclusion processes by the matrix product ansatz, in exact arithmetic."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from nessfp.chains.arithmetic import as_floats
from nessfp.errors import ModelError
from nessfp.models.chain_assembly import checked_rates
from nessfp.support.arrays import Floats, positive_number, whole_number

_MOST_SITES_FOR_WEIGHTS = 16
_MOST_SITES_FOR_CURRENT = 100_000


def tasep_current(
    length: int, entry_rate: float = 1.0, exit_rate: float = 1.0, hop_rate: float = 1.0
) -> float:
    """Find the TASEP's current by the matrix product ansatz, with no list of states.

    Parameters
    ----------
    length, entry_rate, exit_rate, hop_rate
        As in `nessfp.models.tasep`, for up to 100,000 sites.

    Returns
    -------
    float
        The particles that cross each bond per unit time, Z(L − 1) / Z(L).

    Examples
    --------
    With equal rates, it is (L + 2) / (4 L + 2).

    >>> import nessfp as nf
    >>> round(nf.models.exact.tasep_current(1000) * 4002, 6)
    1002.0
    """
    length, hop_rate = whole_number(length, "length"), positive_number(hop_rate, "hop_rate")
    if length > _MOST_SITES_FOR_CURRENT:
        raise ModelError(f"length is {length:,}; the sum serves up to {_MOST_SITES_FOR_CURRENT:,} sites")
    log_entry = math.log(positive_number(entry_rate, "entry_rate") / hop_rate)
    log_exit = math.log(positive_number(exit_rate, "exit_rate") / hop_rate)
    # Z(L) = Σ B(L, p) R(p): ballot numbers B, and R(p) = Σ α^-k β^-(p-k). The sums have no negative term.
    powers = np.arange(length + 1)
    log_ends = (np.logaddexp.accumulate(powers * (log_exit - log_entry)) - powers * log_exit)[1:]
    if length == 1:
        return hop_rate * math.exp(-log_ends[0])
    inner = powers[1:-1]
    to_next = (length - inner) / (2 * length - 1 - inner)  # B(L, p + 1) / B(L, p), times p / (p + 1)
    to_shorter = to_next * length / (2 * length - 2 - inner)  # B(L - 1, p) / B(L, p)
    logs = np.log(powers[1:]) + np.cumsum(np.log(np.append(1.0, to_next))) + log_ends
    terms = np.exp(logs - logs.max())
    return hop_rate * float(terms[:-1] @ to_shorter / terms.sum())


def asep_probabilities(
    length: int,
    entry_rate: float = 1.0,
    exit_rate: float = 1.0,
    hop_rate: float = 1.0,
    back_rate: float = 0.0,
    left_exit_rate: float = 0.0,
    right_entry_rate: float = 0.0,
) -> Floats:
    """Find P* of the ASEP, and so of the TASEP, by the matrix product ansatz.

    Parameters
    ----------
    length, entry_rate, exit_rate, hop_rate, back_rate, left_exit_rate, right_entry_rate
        As in `nessfp.models.asep`, for up to 16 sites.

    Returns
    -------
    ndarray
        The probabilities, in the order of that chain's states.
    """
    weights, _ = _weights(
        length, entry_rate, exit_rate, hop_rate, back_rate, left_exit_rate, right_entry_rate
    )
    total = sum(weights)
    return np.array([weight / total for weight in weights])


def asep_current(
    length: int,
    entry_rate: float = 1.0,
    exit_rate: float = 1.0,
    hop_rate: float = 1.0,
    back_rate: float = 0.0,
    left_exit_rate: float = 0.0,
    right_entry_rate: float = 0.0,
) -> float:
    """Find the ASEP's current by the matrix product ansatz.

    Parameters
    ----------
    length, entry_rate, exit_rate, hop_rate, back_rate, left_exit_rate, right_entry_rate
        As in `nessfp.models.asep`, for up to 16 sites.

    Returns
    -------
    float
        The net number of particles that cross each bond to the right, per unit time.
    """
    weights, flow = _weights(
        length, entry_rate, exit_rate, hop_rate, back_rate, left_exit_rate, right_entry_rate
    )
    return float(flow / sum(weights))


def _weights(length: int, *given: Any) -> tuple[list[int], Fraction]:
    """Whole weights of all configurations, and the current in the same units.

    The algebra p DE - q ED = D + E, with ⟨W|(α E - γ D) = ⟨W| and (β D - δ E)|V⟩ = |V⟩, gives the weights
    of each length from those of the length before.
    """
    length = whole_number(length, "length")
    if length > _MOST_SITES_FOR_WEIGHTS:
        raise ModelError(
            f"length is {length}; the exact weights of all 2^{length} states serve up to "
            f"{_MOST_SITES_FOR_WEIGHTS} sites: beyond that use tasep_current, or solve the chain"
        )
    names = ("entry_rate", "exit_rate", "hop_rate", "back_rate", "left_exit_rate", "right_entry_rate")
    floats = as_floats(checked_rates(**dict(zip(names, given, strict=True))), "this solution")
    rates = [Fraction(repr(rate)) for rate in floats.tolist()]
    unit = math.lcm(*(rate.denominator for rate in rates))
    if not rates[2]:
        raise ModelError("hop_rate must be positive; to drive particles to the left only, mirror the line")
    weights, flow = [1], 0
    for sites in range(1, length + 1):
        weights, flow = _one_site_more(weights, sites, [int(rate * unit) for rate in rates])
    if not any(weights):
        raise ModelError("with these rates no particle enters or leaves, so the steady state is not unique")
    return weights, Fraction(flow, unit)


def _one_site_more(shorter: list[int], sites: int, rates: list[int]) -> tuple[list[int], int]:
    entry, leave, hop, back, left_exit, right_entry = rates
    spread = hop ** (sites * sites // 4)  # a multiple of every power of p that sorting a word divides by

    def sort_words(ordered: list[int], drive: int) -> list[int]:
        """All weights from those of the words E…ED…D, by turning the last DE of each word into ED."""
        weights: list[int] = []
        for word in range(1 << sites):
            pairs = (word >> 1) & ~word
            hole = pairs & -pairs
            if not hole:
                weights.append(ordered[word.bit_length()])
                continue
            without_site = (word >> 1) & -2 * hole | word & (hole - 1)
            merged = shorter[without_site] + shorter[without_site | hole]
            weights.append((back * weights[word - hole] + drive * merged) // hop)
        return weights

    remainders = sort_words([0] * (sites + 1), spread)
    ordered = [0] * (sites + 1)
    for count in range(sites):
        word, holes = (1 << count) - 1, sites - 1 - count
        at_left = spread * shorter[word] + left_exit * remainders[word | 1 << (sites - 1)]
        at_right = spread * shorter[word] + right_entry * remainders[word << 1]
        ordered[count] = hop**count * (leave * hop**holes * at_left + left_exit * back**holes * at_right)
        ordered[count + 1] = hop**holes * (
            entry * hop**count * at_right + right_entry * back**count * at_left
        )
    drive = entry * leave * hop ** (sites - 1) - left_exit * right_entry * back ** (sites - 1)
    weights = sort_words([spread * weight for weight in ordered], drive * spread * spread)
    flow = drive * spread * spread * sum(shorter)
    common = math.gcd(flow, *weights) or 1
    return [weight // common for weight in weights], flow // common
