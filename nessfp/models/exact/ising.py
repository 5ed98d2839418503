"""The two-temperature Ising ring: Hilhorst's P*, the reduced currents and the heat flow."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nessfp.errors import ModelError
from nessfp.models.chain_assembly import require_room
from nessfp.models.ising import checked_length, checked_pattern, reduced_couplings
from nessfp.support.arrays import Floats, positive_number, real_number, whole_number


def ising_probabilities(length: int, temperatures: ArrayLike = (2.0, 1.0), coupling: float = 1.0) -> Floats:
    """Find P* of the two-temperature Ising ring, by Hilhorst's sum over auxiliary spins.

    Parameters
    ----------
    length, temperatures, coupling
        As in `nessfp.models.two_temperature_ising`, with finite temperatures and a coupling.

    Returns
    -------
    ndarray
        The probabilities, in the order of that chain's states.

    Notes
    -----
    The sum has terms of both signs, so its error is about 1e-16 of the largest probability, not of each one.
    The chain's own solver keeps the smallest.
    """
    length = checked_length(length)
    require_room(2 ** min(length, 10**7), 2, f"a ring of {length} spins")
    biases = np.tanh(2 * reduced_couplings(temperatures, coupling))
    if not biases.all():
        raise ModelError("Hilhorst's form needs finite temperatures and a coupling; solve the chain instead")
    mean_bias = math.copysign(math.sqrt(biases.prod()), biases[0])
    correlation = mean_bias / (1 + math.sqrt(1 - mean_bias**2))  # λ = tanh(½ artanh √(γe γo))
    fields = np.sqrt(biases.sum() / (2 * biases[::-1]))
    alignments = np.array([[1.0, -1.0], [-1.0, 1.0]])
    products = np.eye(2)[None]
    for site in range(length):
        factors = (1 + fields[site % 2] * alignments)[:, :, None] * (1 + correlation * alignments) / 4
        products = (products[:, None] @ factors).reshape(-1, 2, 2)
    return np.trace(products, axis1=1, axis2=2) / (1 + correlation**length)


def ising_flip_current(
    temperatures: ArrayLike = (2.0, 1.0),
    coupling: float = 1.0,
    rate: float = 1.0,
    *,
    site: int = 0,
    pattern: ArrayLike = (1, 1, 1),
) -> float:
    """Find the flux of `nessfp.models.flip_current`, which does not depend on the ring's length.

    Parameters
    ----------
    temperatures, coupling, rate
        As in `nessfp.models.two_temperature_ising`.
    site, pattern
        As in `nessfp.models.flip_current`.

    Returns
    -------
    float
        ±(γ_even − γ_odd) rate / 16 if the two neighbours are alike, and else 0.
    """
    left, spin, right = checked_pattern(pattern)
    biases = np.tanh(2 * reduced_couplings(temperatures, coupling))
    own = whole_number(site, "site", least=0) % 2
    return float(positive_number(rate, "rate") * (biases[1 - own] - biases[own]) * spin * (left + right) / 32)


def ising_heat_current(
    temperatures: ArrayLike = (2.0, 1.0), coupling: float = 1.0, rate: float = 1.0, *, site: int = 0
) -> float:
    """Find the flux of `nessfp.models.heat_current`, which does not depend on the ring's length.

    Parameters
    ----------
    temperatures, coupling, rate
        As in `nessfp.models.two_temperature_ising`.
    site
        The site whose bath gives the heat, counted from 0.

    Returns
    -------
    float
        The heat per unit time, rate × J × (γ of the neighbours − γ of the site) / 2.
    """
    return 8 * real_number(coupling, "coupling") * ising_flip_current(temperatures, coupling, rate, site=site)
