"""A linear model in time and in frequency. Those axes come before the axes of a stack."""

import numpy as np

from nessfp.gaussian import scaling
from nessfp.gaussian.inputs import common_stack
from nessfp.gaussian.modes import Complexes
from nessfp.gaussian.time_reversal import IrreversiblePart
from nessfp.gaussian.transition import transition
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory


def moments(
    force: Floats, noise: Floats, mean: Floats, start: Floats, initial: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """The mean and the covariance at each time, from `start` and `initial`."""
    stack = common_stack(model=mean.shape[:-1], start=start.shape[:-1], covariance=initial.shape[:-2])
    shape = (*stack, *force.shape[-2:])
    propagator, added = transition(np.broadcast_to(force, shape), np.broadcast_to(noise, shape), times)
    covariance = scaling.symmetric_part(propagator @ initial @ propagator.mT) + added
    return mean + scaling.applied(propagator, start - mean), covariance


def correlation(force: Floats, covariance: Floats, lags: Floats) -> Floats:
    """exp(−F lag) C, transposed for a negative lag."""
    forward = transition(force, None, np.asarray(np.abs(lags)))[0] @ covariance
    return np.where(_before_stack(lags, force) < 0, forward.mT, forward)


def response(force: Floats, times: Floats) -> Floats:
    """exp(−F t), and zero before the kick."""
    propagator = transition(force, None, np.asarray(np.maximum(times, 0)))[0]
    return np.where(_before_stack(times, force) < 0, 0, propagator)


def susceptibility(force: Floats, covariance: Floats, frequencies: Floats) -> Complexes:
    """(F − iω)⁻¹, inverted in units of the standard deviations."""
    require_memory(80 * frequencies.size * force.size, "this spectrum", "ask for fewer frequencies")
    spreads = scaling.spreads_of(covariance)[..., None, :]
    ratios = spreads / spreads.mT
    shift = 1j * _before_stack(frequencies, force) * np.eye(force.shape[-1])
    return np.linalg.inv(force * ratios - shift) / ratios


def spectrum(susceptibilities: Complexes, noise: Floats) -> Complexes:
    """χ N χ†, exactly Hermitian."""
    product = susceptibilities @ noise @ susceptibilities.conj().mT
    return (product + product.conj().mT) / 2


def fdt_violation(susceptibilities: Complexes, irreversible: IrreversiblePart) -> Complexes:
    """V as a product with the irreversible flow, so that nothing cancels near equilibrium."""
    half = irreversible.force @ susceptibilities @ irreversible.flow.mT
    return half + half.conj().mT


def _before_stack(values: Floats, force: Floats) -> Floats:
    return values.reshape(values.shape + (1,) * force.ndim)
