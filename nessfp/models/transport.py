"""Whole masses that move round a ring of sites, with a steady state that factorises."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.chains import Chain
from nessfp.chains.access import rate_entries
from nessfp.chains.labels import Configurations
from nessfp.errors import ModelError
from nessfp.models.chain_assembly import chain_of, checked_place, configurations_of, require_room
from nessfp.support.arrays import Floats, Integers, real_array, real_number, whole_number

OfMass = float | Callable[[int], float] | Any


def mass_transport(
    sites: int, mass: int, site_weight: OfMass = 1.0, chip_rate: OfMass = 1.0, *, long_range_rate: float = 0.0
) -> Chain:
    """Build a ring on which whole masses move one way, with a steady state that factorises.

    A site of mass m passes μ to the next site at the rate g(μ) f(m − μ) / f(m), so that P* ∝ Π f(m).

    Parameters
    ----------
    sites
        The number of sites on the ring, at least 2.
    mass
        The total mass, a whole number.
    site_weight
        f(m) > 0, for m from 0 to `mass`: a number, a function of one integer, or a table.
    chip_rate
        g(μ) ≥ 0, for μ from 1 to `mass`, in the same forms.
    long_range_rate
        Adds moves of any amount between any two sites, which keep {P*, K*} and let a condensate move at once.
        A move towards the likelier state has this rate, and its reverse is slower by the ratio of the two
        probabilities.

    Returns
    -------
    Chain
        Its labels are the tuples of masses, in lexicographic order.
    """
    sites, mass = checked_ring(sites, mass)
    log_weights = np.log(tabulated(site_weight, "site_weight", 0, mass))
    chips = tabulated(chip_rate, "chip_rate", 1, mass, may_vanish=True)
    return _ring(sites, mass, log_weights, chips, long_range_rate)


def zero_range(sites: int, mass: int, hop_rate: OfMass = 1.0, *, long_range_rate: float = 0.0) -> Chain:
    """Build the zero-range process: particles hop on round a ring, at a rate set by the site they leave.

    Parameters
    ----------
    sites
        The number of sites on the ring, at least 2.
    mass
        The total mass, a whole number.
    hop_rate
        u(m) > 0, at which a site of mass m passes one unit on, for m from 1 to `mass`: a number, a function
        of one integer, or a table.
    long_range_rate
        Adds moves of any amount between any two sites, which keep {P*, K*} and let a condensate move at once.
        A move towards the likelier state has this rate, and its reverse is slower by the ratio of the two
        probabilities.

    Returns
    -------
    Chain
        Its labels are the tuples of masses, in lexicographic order.

    Examples
    --------
    At a constant rate, the current is M / (M + L − 1).

    >>> import nessfp as nf
    >>> chain = nf.models.zero_range(3, 2)
    >>> round(chain.steady_state().flux(nf.models.mass_current(chain)), 9)
    0.5
    """
    sites, mass = checked_ring(sites, mass)
    return _ring(sites, mass, zero_range_log_weights(hop_rate, mass), np.eye(1, mass)[0], long_range_rate)


def mass_current(chain: Chain, bond: int = 0) -> sparse.csr_array:
    """Count the net mass that passes from one site directly to the next.

    Parameters
    ----------
    chain
        A `mass_transport` or a `zero_range` of at least three sites.
    bond
        The number of the site that gives, counted from 0.

    Returns
    -------
    csr_array
        An observable for the state's `flux`, `cumulants` and the like.
    """
    masses = configurations_of(chain, "mass_transport or zero_range")
    giver = checked_place(bond, "bond", masses.shape[1])
    taker = (giver + 1) % masses.shape[1]
    if masses.shape[1] == 2:
        raise ModelError(
            "on two sites, a jump across one bond undoes a jump across the other; use three or more"
        )
    jumps = rate_entries(chain)
    given = masses[jumps.sources, giver] - masses[jumps.targets, giver]
    taken = masses[jumps.targets, taker] - masses[jumps.sources, taker]
    return jumps._replace(values=given.astype(float)).where(given == taken).matrix()


def checked_ring(sites: int, mass: int) -> tuple[int, int]:
    """The size of a ring and its total mass."""
    sites, mass = whole_number(sites, "sites", least=2), whole_number(mass, "mass")
    if max(sites, mass) > 100_000:
        raise ModelError(f"a ring of {sites:,} sites with mass {mass:,} is too large; keep each to 100,000")
    return sites, mass


def tabulated(function: OfMass, name: str, least: int, most: int, *, may_vanish: bool = False) -> Floats:
    """A positive function of mass, at each mass from `least` to `most`."""
    values = real_array(
        [function(mass) for mass in range(least, most + 1)] if callable(function) else function, name
    )
    if values.shape not in ((), (most + 1 - least,)):
        raise ModelError(
            f"{name} has the shape {values.shape}; give one value for each mass from {least} to {most}"
        )
    values = np.broadcast_to(values, most + 1 - least)
    if (is_bad := values < 0 if may_vanish else values <= 0).any():
        place = int(np.argmax(is_bad))
        demand = "not be negative" if may_vanish else "be positive"
        raise ModelError(f"{name} is {values[place]:g} at the mass {least + place}; it must {demand}")
    return values


def zero_range_log_weights(hop_rate: OfMass, mass: int) -> Floats:
    """ln f(m) = -Σ ln u(k), over k = 1 to m."""
    return -np.cumsum(np.log(np.append(1.0, tabulated(hop_rate, "hop_rate", 1, mass))))


def all_masses(sites: int, mass: int, jumps_per_state: float = 0.0) -> Integers:
    """Every way to share `mass` among the sites, in lexicographic order."""
    what = f"a ring of {sites} sites with mass {mass}"
    require_room(math.comb(mass + sites - 1, mass), jumps_per_state + sites / 4, what)
    choices, remaining = [], np.array([mass])
    for _ in range(sites - 1):
        parents = np.repeat(np.arange(len(remaining)), remaining + 1)
        taken = np.arange(len(parents)) - (np.cumsum(remaining + 1) - remaining - 1)[parents]
        choices.append((parents, taken))
        remaining = remaining[parents] - taken
    masses, ancestors = np.empty((len(remaining), sites), dtype=np.int32), np.arange(len(remaining))
    masses[:, -1] = remaining
    for site, (parents, taken) in reversed(list(enumerate(choices))):
        masses[:, site], ancestors = taken[ancestors], parents[ancestors]
    return masses


class _Mover:
    """The index of the state that a move leads to, by counting the configurations that come before it."""

    def __init__(self, masses: Integers) -> None:
        sites, mass = masses.shape[1], int(masses[0].sum())
        self.masses = masses
        self.beyond = mass - np.cumsum(masses, axis=1, dtype=np.int32)
        # later[s, r]: the configurations that first differ by more mass on site s, if r lies beyond it.
        self.later = np.zeros((sites - 1, mass + 1), dtype=np.int64)
        self.later[-1] = np.arange(mass + 1)
        for site in reversed(range(sites - 2)):
            self.later[site] = np.cumsum(self.later[site + 1])

    def jumps(self, giver: int, taker: int, amounts: Integers) -> tuple[Integers, Integers, Integers]:
        """The states before and after each possible move of one of the sorted `amounts`, and its amount."""
        options = np.searchsorted(amounts, self.masses[:, giver], side="right")
        sources = np.repeat(np.arange(len(options)), options)
        moved = amounts[np.arange(len(sources)) - (np.cumsum(options) - options)[sources]]
        targets = sources.copy()
        for site in range(min(giver, taker), max(giver, taker)):
            beyond = self.beyond[sources, site]
            targets += (
                self.later[site, beyond] - self.later[site, beyond + (moved if giver < taker else -moved)]
            )
        return sources, targets, moved


def _ring(sites: int, mass: int, log_weights: Floats, chips: Floats, long_range_rate: float) -> Chain:
    long_range_rate = real_number(long_range_rate, "long_range_rate")
    if long_range_rate < 0:
        raise ModelError(f"long_range_rate must not be negative, but is {long_range_rate:g}")
    amounts = np.flatnonzero(chips) + 1
    jumps_per_state = min(mass, sites * len(amounts)) + (mass * (sites - 1) if long_range_rate else 0)
    masses = all_masses(sites, mass, jumps_per_state)
    mover = _Mover(masses)
    moves = []
    for giver in range(sites):
        sources, targets, moved = mover.jumps(giver, (giver + 1) % sites, amounts)
        held = masses[sources, giver]
        with np.errstate(over="ignore"):
            rates = chips[moved - 1] * np.exp(log_weights[held - moved] - log_weights[held])
        moves.append((sources, targets, rates))
    if long_range_rate:
        logs = log_weights[masses].sum(axis=1)
        for giver, taker in combinations(range(sites), 2):
            sources, targets, _ = mover.jumps(giver, taker, np.arange(1, mass + 1))
            gain = logs[targets] - logs[sources]
            moves.append((sources, targets, long_range_rate * np.exp(np.minimum(gain, 0))))
            moves.append((targets, sources, long_range_rate * np.exp(np.minimum(-gain, 0))))
    return chain_of(moves, Configurations(masses))
