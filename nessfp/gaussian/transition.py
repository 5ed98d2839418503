"""The exact transition of a linear model over any time, by a Taylor step and repeated doubling."""

import math

import numpy as np

from nessfp.errors import ModelError
from nessfp.gaussian.scaling import diagonal, symmetric_part
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory

_TAYLOR_TERMS = 12
_LARGEST_STEP = 1 / 8


def transition(force: Floats, noise: Floats | None, times: Floats) -> tuple[Floats, Floats]:
    """exp(−F t) and ∫₀ᵗ exp(−F s) N exp(−Fᵀ s) ds, of shape times.shape + force.shape.

    Only sums and products of matrices occur, so units do not matter. The covariance grows by adding
    semidefinite terms, so it suffers no cancellation at short times and no overflow at long ones.
    Without `noise` it is left zero.
    """
    require_memory(64 * times.size * force.size, "this evolution", "ask for fewer times at once")
    size, longest = np.abs(force).sum(axis=-1).max(), times.max(initial=0)
    doublings = 0
    if size > 0 and longest > 0:
        doublings = max(0, math.ceil(math.log2(size) + math.log2(longest) - math.log2(_LARGEST_STEP)))
    steps = np.ldexp(times, -doublings).reshape(times.shape + (1,) * force.ndim)
    generator = -force * steps
    change = _exponential_change(generator)
    covariance = np.zeros(change.shape) if noise is None else _short_covariance(generator, noise * steps)
    propagator, diagonal_change = change + np.eye(force.shape[-1]), diagonal(change)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            if noise is not None:
                covariance += propagator @ covariance @ propagator.mT
            propagator, diagonal_change = _squared(propagator, diagonal_change)
    if not (np.isfinite(propagator).all() and np.isfinite(covariance).all()):
        raise ModelError(f"the model is unstable, and overflows before the time {longest:g}; ask for less")
    return propagator, symmetric_part(covariance)


def _exponential_change(generator: Floats) -> Floats:
    """exp(generator) − 1."""
    change = generator / _TAYLOR_TERMS
    for order in range(_TAYLOR_TERMS - 1, 0, -1):
        change = (generator + generator @ change) / order
    return change


def _short_covariance(generator: Floats, kick: Floats) -> Floats:
    covariance = kick
    for order in range(_TAYLOR_TERMS + 1, 1, -1):
        drift = generator @ covariance
        covariance = kick + (drift + drift.mT) / order
    return covariance


def _squared(propagator: Floats, diagonal_change: Floats) -> tuple[Floats, Floats]:
    """The square, and its diagonal minus 1, which holds the decay of slow variables in a stiff model."""
    indices = np.arange(propagator.shape[-1])
    round_trips = propagator * propagator.mT
    round_trips[..., indices, indices] = 0
    diagonal_change = diagonal_change * (2 + diagonal_change) + round_trips.sum(axis=-1)
    square = propagator @ propagator
    is_near_one = np.abs(diagonal_change) < 0.5
    square[..., indices, indices] = np.where(is_near_one, 1 + diagonal_change, diagonal(square))
    return square, np.where(is_near_one, diagonal_change, diagonal(square) - 1)
