"""The simplest driven system of each kind: a chain, a linear model and a Langevin model."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nessfp.chains import Chain
from nessfp.chains.access import require_chain
from nessfp.chains.entries import Entries
from nessfp.errors import ModelError
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.models.chain_assembly import chain_of, checked_rates, require_room
from nessfp.support.arrays import Floats, positive_number, real_array, real_number, whole_number
from nessfp.support.types import Number

if TYPE_CHECKING:
    from nessfp.continuum import Langevin


def biased_ring(sites: int = 3, forward: Number = 2.0, backward: Number = 1.0) -> Chain:
    """Build the chain of one particle that hops round a ring, the simplest driven system.

    P* is flat whatever the rates, and only K* shows the bias.

    Parameters
    ----------
    sites
        The number of sites, at least 3.
    forward, backward
        The rates to the next site and to the one before. They may be fractions or SymPy symbols.

    Returns
    -------
    Chain
        Its labels are 0, 1, ...

    Examples
    --------
    >>> import nessfp as nf
    >>> ring = nf.models.biased_ring(5, forward=3, backward=1)
    >>> ring.steady_state().cumulants(nf.models.ring_displacement(ring)).round(9)  # 3 − 1 and 3 + 1
    array([2., 4.])
    """
    sites = whole_number(sites, "sites", least=3)
    rates = checked_rates(forward=forward, backward=backward)
    require_room(sites, 2, "this ring")
    here = np.arange(sites)
    ahead = np.roll(here, -1)
    return chain_of([(here, ahead, rates[:1]), (ahead, here, rates[1:])], range(sites))


def ring_displacement(chain: Chain) -> sparse.csr_array:
    """Count the net steps forward round a ring, on all its bonds.

    Parameters
    ----------
    chain
        A `biased_ring`, or another chain whose states are in order round a ring.

    Returns
    -------
    csr_array
        An observable for the state's `flux`, `cumulants` and the like.
    """
    here = np.arange(len(require_chain(chain).states))
    if len(here) < 3:
        raise ModelError(f"this observable belongs to a ring of three or more sites, and {chain!r} is none")
    return Entries(here, np.roll(here, -1), np.ones(len(here)), len(here)).matrix()


def brownian_gyrator(
    coupling: float = 0.5, temperatures: ArrayLike = (2.0, 0.5), stiffness: float = 1.0
) -> OrnsteinUhlenbeck:
    """Build the Brownian gyrator: a trapped particle with a different heat bath on each axis.

    It is the smallest heat engine: F = [[k, u], [u, k]] and D = diag(T₁, T₂), with unit mobility.

    Parameters
    ----------
    coupling
        u, which must be smaller in size than the stiffness.
    temperatures
        k_B T of the baths of x and y.
    stiffness
        The spring constant k.

    Returns
    -------
    OrnsteinUhlenbeck
        It produces entropy at the rate u² (T₁ − T₂)² / (2 k T₁ T₂).

    Examples
    --------
    >>> import nessfp as nf
    >>> round(nf.models.brownian_gyrator().steady_state().entropy_production, 9)  # 9/32
    0.28125
    """
    coupling, baths, stiffness = checked_gyrator(coupling, temperatures, stiffness)
    return OrnsteinUhlenbeck([[stiffness, coupling], [coupling, stiffness]], diffusion=baths)


def checked_gyrator(
    coupling: float, temperatures: ArrayLike, stiffness: float
) -> tuple[float, Floats, float]:
    """The parameters of a gyrator that has a steady state."""
    coupling, stiffness = real_number(coupling, "coupling"), positive_number(stiffness, "stiffness")
    baths = real_array(temperatures, "temperatures")
    if baths.shape != (2,) or (baths < 0).any() or not baths.any():
        raise ModelError(
            f"temperatures must be two numbers, not negative or both zero, but is {temperatures!r}"
        )
    if abs(coupling) >= stiffness:
        raise ModelError(
            f"coupling is {coupling:g}, so the trap does not confine; its size must be below the stiffness, "
            f"{stiffness:g}"
        )
    return coupling, baths, stiffness


def tilted_periodic_potential(
    tilt: float = 1.0, amplitude: float = 2.0, diffusion: float = 1.0, *, cells: int = 256
) -> "Langevin":
    """Build the washboard: an overdamped angle x with the drift `tilt - amplitude*sin(x)`.

    Parameters
    ----------
    tilt
        The constant force.
    amplitude
        The amplitude of the periodic force.
    diffusion
        The diffusion constant D.
    cells
        The number of cells in the model's periodic grid on (−π, π).

    Returns
    -------
    Langevin
        Its `parameters` are "tilt" and "amplitude".
    """
    from nessfp.continuum import Grid, Langevin

    return Langevin(
        ["tilt - amplitude*sin(x)"],
        diffusion=positive_number(diffusion, "diffusion"),
        variables=["x"],
        parameters={"tilt": real_number(tilt, "tilt"), "amplitude": real_number(amplitude, "amplitude")},
        grid=Grid([(-math.pi, math.pi)], (whole_number(cells, "cells", least=3),), periodic=True),
    )
