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
    """One particle on a ring. P* is flat whatever the rates, and only K* shows the bias."""
    sites = whole_number(sites, "sites", least=3)
    rates = checked_rates(forward=forward, backward=backward)
    require_room(sites, 2, "this ring")
    here = np.arange(sites)
    ahead = np.roll(here, -1)
    return chain_of([(here, ahead, rates[:1]), (ahead, here, rates[1:])], range(sites))


def ring_displacement(chain: Chain) -> sparse.csr_array:
    """The observable that counts the net steps forward on a `biased_ring`, on all its bonds."""
    here = np.arange(len(require_chain(chain).states))
    if len(here) < 3:
        raise ModelError(f"this observable belongs to a ring of three or more sites, and {chain!r} is none")
    return Entries(here, np.roll(here, -1), np.ones(len(here)), len(here)).matrix()


def brownian_gyrator(
    coupling: float = 0.5, temperatures: ArrayLike = (2.0, 0.5), stiffness: float = 1.0
) -> OrnsteinUhlenbeck:
    """A trapped particle with a bath on each axis: F = [[k, u], [u, k]] and D = diag(temperatures).

    Examples
    --------
    >>> print(np.round(brownian_gyrator().steady_state().entropy_production, 9))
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
    """An angle x with the drift `tilt` - `amplitude` sin x, and its periodic grid on (-π, π)."""
    from nessfp.continuum import Grid, Langevin

    return Langevin(
        ["tilt - amplitude*sin(x)"],
        diffusion=positive_number(diffusion, "diffusion"),
        variables=["x"],
        parameters={"tilt": real_number(tilt, "tilt"), "amplitude": real_number(amplitude, "amplitude")},
        grid=Grid([(-math.pi, math.pi)], (whole_number(cells, "cells", least=3),), periodic=True),
    )
