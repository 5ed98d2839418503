"""The factorised steady state of mass transport on a ring."""

import numpy as np

from nessfp.models.transport import OfMass, all_masses, checked_ring, tabulated, zero_range_log_weights
from nessfp.support.arrays import Floats


def mass_transport_probabilities(sites: int, mass: int, site_weight: OfMass = 1.0) -> Floats:
    """Find P* ∝ Π f(m) of mass transport on a ring.

    Parameters
    ----------
    sites, mass, site_weight
        As in `nessfp.models.mass_transport`.

    Returns
    -------
    ndarray
        The probabilities, in the order of that chain's states.
    """
    sites, mass = checked_ring(sites, mass)
    return _probabilities(sites, np.log(tabulated(site_weight, "site_weight", 0, mass)))


def mass_transport_current(
    sites: int, mass: int, site_weight: OfMass = 1.0, chip_rate: OfMass = 1.0
) -> float:
    """Find the current of mass transport on a ring, with no list of states.

    Parameters
    ----------
    sites, mass, site_weight, chip_rate
        As in `nessfp.models.mass_transport`.

    Returns
    -------
    float
        The mass that crosses each bond per unit time, Σ μ g(μ) Z(M − μ) / Z(M).
    """
    sites, mass = checked_ring(sites, mass)
    log_sums = _log_partition_sums(sites, np.log(tabulated(site_weight, "site_weight", 0, mass)))
    chips = tabulated(chip_rate, "chip_rate", 1, mass, may_vanish=True)
    amounts = np.flatnonzero(chips) + 1
    return float(amounts * chips[amounts - 1] @ np.exp(log_sums[mass - amounts] - log_sums[mass]))


def zero_range_probabilities(sites: int, mass: int, hop_rate: OfMass = 1.0) -> Floats:
    """Find P* of the zero-range process, in which each site has the weight 1 / (u(1) ⋯ u(m)).

    Parameters
    ----------
    sites, mass, hop_rate
        As in `nessfp.models.zero_range`.

    Returns
    -------
    ndarray
        The probabilities, in the order of that chain's states.
    """
    sites, mass = checked_ring(sites, mass)
    return _probabilities(sites, zero_range_log_weights(hop_rate, mass))


def zero_range_current(sites: int, mass: int, hop_rate: OfMass = 1.0) -> float:
    """Find the current of the zero-range process, with no list of states.

    Parameters
    ----------
    sites, mass, hop_rate
        As in `nessfp.models.zero_range`.

    Returns
    -------
    float
        The particles that cross each bond per unit time, Z(M − 1) / Z(M).
    """
    sites, mass = checked_ring(sites, mass)
    log_sums = _log_partition_sums(sites, zero_range_log_weights(hop_rate, mass))
    return float(np.exp(log_sums[-2] - log_sums[-1]))


def _probabilities(sites: int, log_weights: Floats) -> Floats:
    logs = log_weights[all_masses(sites, len(log_weights) - 1)].sum(axis=1)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _log_partition_sums(sites: int, log_weights: Floats) -> Floats:
    """ln Z for each total mass: f convolved with itself once per site, by repeated squaring."""

    def convolved(left: Floats, right: Floats) -> Floats:
        return np.array(
            [np.logaddexp.reduce(left[: mass + 1] + right[mass::-1]) for mass in range(len(left))]
        )

    sums = log_weights
    for bit in bin(sites)[3:]:
        sums = convolved(sums, sums)
        if bit == "1":
            sums = convolved(sums, log_weights)
    return sums
