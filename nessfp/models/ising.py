"""The kinetic Ising ring whose even and odd spins feel two baths."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nessfp.chains import Chain
from nessfp.chains.entries import Entries
from nessfp.chains.labels import Configurations
from nessfp.errors import ModelError
from nessfp.models.chain_assembly import binary_digits, chain_of, checked_place, configurations_of
from nessfp.support.arrays import Floats, Integers, positive_number, real_array, real_number, whole_number

_LARGEST_EXPONENT = 700.0


def two_temperature_ising(
    length: int, temperatures: ArrayLike = (2.0, 1.0), coupling: float = 1.0, rate: float = 1.0
) -> Chain:
    """Build the kinetic Ising ring whose even and odd spins feel baths at two temperatures.

    Spin s flips by heat-bath dynamics, at `rate` × (1 − γ σ[s] (σ[s − 1] + σ[s + 1]) / 2) / 2, with
    γ = tanh(2 J / T).

    Parameters
    ----------
    length
        The number of spins: even, and at least 4.
    temperatures
        k_B T of the even and of the odd sites, counted from 0. They may be infinite.
    coupling
        J, the energy of the bond between neighbours.
    rate
        The rate of attempts to flip each spin.

    Returns
    -------
    Chain
        Its labels are the tuples of spins, each -1 or 1, in lexicographic order.

    Examples
    --------
    >>> import nessfp as nf
    >>> ring = nf.models.two_temperature_ising(4, temperatures=(3, 1))
    >>> round(ring.steady_state().flux(nf.models.heat_current(ring)), 6)  # (tanh 2 − tanh ⅔) / 2
    0.190622
    """
    length, rate = checked_length(length), positive_number(rate, "rate")
    couplings = reduced_couplings(temperatures, coupling)
    spins = 2 * binary_digits(length, length, f"a ring of {length} spins") - 1
    states = np.arange(len(spins), dtype=np.int32)
    moves = []
    for site in range(length):
        by_alignment = rate / (1 + np.exp(4 * couplings[site % 2] * np.arange(-1, 2)))
        moves.append((states, _flipped(states, site, length), by_alignment[_alignment(spins, site) + 1]))
    return chain_of(moves, Configurations(spins))


def heat_current(chain: Chain, site: int = 0, coupling: float = 1.0) -> sparse.csr_array:
    """Count the energy that an Ising ring takes from the bath of one site.

    Parameters
    ----------
    chain
        A `two_temperature_ising`.
    site
        That site, counted from 0.
    coupling
        The J with which the chain was built.

    Returns
    -------
    csr_array
        An observable for the state's `flux`, `cumulants` and the like.
    """
    spins, site = _spins_and_site(chain, site)
    states = np.flatnonzero(_alignment(spins, site) > 0)
    energies = np.full(len(states), 4 * real_number(coupling, "coupling"))
    return Entries(states, _flipped(states, site, spins.shape[1]), energies, len(spins)).matrix()


def flip_current(chain: Chain, site: int = 0, pattern: ArrayLike = (1, 1, 1)) -> sparse.csr_array:
    """Count the net flips of one spin out of a local pattern, whatever the distant spins are.

    Its flux is the reduced current of Zia and Schmittmann.

    Parameters
    ----------
    chain
        A `two_temperature_ising`.
    site
        The site that flips, counted from 0.
    pattern
        The spins on its left, on it, and on its right, before the flip.

    Returns
    -------
    csr_array
        An observable for the state's `flux`, `cumulants` and the like.
    """
    spins, site = _spins_and_site(chain, site)
    length = spins.shape[1]
    around = spins[:, [site - 1, site, (site + 1) % length]]
    states = np.flatnonzero((around == checked_pattern(pattern)).all(axis=1))
    return Entries(states, _flipped(states, site, length), np.ones(len(states)), len(spins)).matrix()


def checked_length(length: int) -> int:
    """An even number of spins."""
    length = whole_number(length, "length", least=4)
    if length % 2:
        raise ModelError(f"length is {length}; the two baths alternate round the ring, so it must be even")
    return length


def checked_pattern(pattern: ArrayLike) -> Floats:
    """Three neighbouring spins."""
    spins = real_array(pattern, "pattern")
    if spins.shape != (3,) or (np.abs(spins) != 1).any():
        raise ModelError(f"pattern must be three spins, each -1 or 1, but is {pattern!r}")
    return spins


def reduced_couplings(temperatures: ArrayLike, coupling: float) -> Floats:
    """J / T on the even and on the odd sites."""
    values = real_array(temperatures, "temperatures", finite=False)
    if values.shape != (2,) or not (values > 0).all():
        raise ModelError(f"temperatures must be two positive numbers, but is {temperatures!r}")
    couplings = real_number(coupling, "coupling") / values
    if 4 * np.abs(couplings).max() > _LARGEST_EXPONENT:
        raise ModelError(
            f"coupling / temperature is {np.abs(couplings).max():g}, so some rates underflow; give both as "
            "energies, with k_B = 1"
        )
    return couplings


def _spins_and_site(chain: Chain, site: int) -> tuple[Integers, int]:
    spins = configurations_of(chain, "two_temperature_ising", (-1, 1))
    return spins, checked_place(site, "site", spins.shape[1])


def _alignment(spins: Integers, site: int) -> Integers:
    """1 if a spin agrees with both its neighbours, -1 if with neither, and otherwise 0."""
    return spins[:, site] * (spins[:, site - 1] + spins[:, (site + 1) % spins.shape[1]]) // 2


def _flipped(states: Integers, site: int, length: int) -> Integers:
    return states ^ (1 << (length - 1 - site))
