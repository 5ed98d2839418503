"""From the moments of sampled paths to the continuous-time linear model behind them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.inference.steps import check_independent
from nessfp.support.arrays import Floats

_WORST_MODE_CONDITION = 1e6
_SMALL_SHARE = 1e-4
NO_STEADY_STATE = (
    "the data does not relax to a steady state: it drifts or diffuses freely, or the record is too "
    "short. For an angle or a ring use fit_field with periods=, as in --period 2pi"
)


@dataclass(frozen=True, eq=False)
class SampledModel:
    """A stack of regressions `x' - x = intercept + change @ x + kick`."""

    intercept: Floats
    change: Floats
    kick_covariance: Floats
    measurement_noise: Floats | None


@dataclass(frozen=True, eq=False)
class ContinuousModel:
    """A stack of linear models, with time in steps. `rates` are the eigenvalues of the force."""

    force: Floats
    noise: Floats
    mean: Floats
    covariance: Floats
    circulation: Floats
    rates: np.ndarray

    @classmethod
    def of(cls, force: Floats, noise: Floats, mean: Floats) -> "ContinuousModel":
        """The models with their steady states."""
        covariance = stationary_covariances(force, noise)
        if not np.isfinite(covariance).all():
            raise ModelError(NO_STEADY_STATE)
        product = force @ covariance
        return cls(force, noise, mean, covariance, (product - product.mT) / 2, np.zeros((len(force), 0)))

    @classmethod
    def linearised(cls, force: Floats, noise: Floats, mean: Floats) -> "ContinuousModel":
        """Likewise, with rates. They are to first order about the first model, so that none changes place.

        So are the steady states, if any of the other models has none.
        """
        near = cls.of(*(stack[0] + _SMALL_SHARE * (stack - stack[0]) for stack in (force, noise, mean)))
        rates = np.sort(np.linalg.eigvals(near.force).astype(complex))
        derived = (near.covariance, near.circulation, rates)
        covariance, circulation, rates = (each[0] + (each - each[0]) / _SMALL_SHARE for each in derived)
        try:
            return replace(cls.of(force, noise, mean), rates=rates)
        except ModelError:
            return cls(force, noise, mean, covariance, circulation, rates)


def stationary_covariances(force: Floats, noise: Floats) -> Floats:
    """Each C of a stack, by Smith's doubling. N may be indefinite; an unstable F gives no number."""
    identity = np.eye(force.shape[-1])
    rate = abs(np.trace(force[0])) / len(identity)
    inverse = np.linalg.inv(rate * identity + force)
    propagator, covariance = 2 * rate * inverse - identity, 2 * rate * inverse @ noise @ inverse.mT
    with np.errstate(all="ignore"):
        for _ in range(60):
            covariance = covariance + propagator @ covariance @ propagator.mT
            propagator = propagator @ propagator
            if not 1e-12 < np.abs(propagator).max() < np.inf:
                break
        return _symmetric(covariance)


def regress(moments: Floats, dimension: int) -> SampledModel:
    """Least squares, from summed outer products of (1, position, step)."""
    known, step = slice(0, dimension + 1), slice(dimension + 1, None)
    coefficients: Any = np.linalg.solve(moments[:, known, known], moments[:, known, step]).mT
    squares = moments[:, step, step] - coefficients @ moments[:, known, step]
    kicks = _symmetric(squares) / (moments[:, :1, :1] - dimension - 1)
    check_independent(kicks[0], "the steps")
    return SampledModel(coefficients[..., 0], coefficients[..., 1:], kicks, None)


def regress_noisy(moments: Floats, dimension: int) -> SampledModel:
    """Instrumental variables, from summed outer products of (1, position, step, next step).

    The error of one sample is independent of the next step, so that sample serves as the instrument.
    With the propagator P and the measurement noise R, residuals have the covariance Q + R + P R Pᵀ,
    and -P R with their predecessors.
    """
    selectors = np.eye(1 + 3 * dimension)
    earlier, step, next_step = np.split(selectors, [dimension + 1, 2 * dimension + 1])
    later = earlier + np.vstack([np.zeros(len(selectors)), step])
    coefficients: Any = np.linalg.solve(earlier @ moments @ later.T, earlier @ moments @ next_step.T).mT
    residual, next_residual = step - coefficients @ earlier, next_step - coefficients @ later
    averages = moments / moments[:, :1, :1]
    covariance = (residual @ averages @ residual.mT + next_residual @ averages @ next_residual.mT) / 2
    check_independent(covariance[0], "the steps")
    propagator = np.eye(dimension) + coefficients[..., 1:]
    blur = -_symmetric(np.linalg.solve(propagator, next_residual @ averages @ residual.mT))
    kicks = _symmetric(covariance - blur - propagator @ blur @ propagator.mT)
    return SampledModel(coefficients[..., 0], coefficients[..., 1:], kicks, blur)


def embed(sampled: SampledModel) -> ContinuousModel:
    """The models whose exact steps these are: F = -log(P), and C = P C Pᵀ + Q, mode by mode."""
    changes, modes = np.linalg.eig(sampled.change)
    changes = changes.astype(complex)
    _check_modes(changes)
    if np.linalg.cond(modes[0]) > _WORST_MODE_CONDITION:
        raise ModelError(
            "the fitted modes are too nearly parallel to tell apart; fit fewer variables with columns= "
            "(--columns)"
        )
    duals = np.linalg.inv(modes)
    rates = -np.log(1 + changes)
    force = ((modes * rates[:, None, :]) @ duals).real
    losses = -np.expm1(-rates[:, :, None] - rates[:, None, :].conj())
    mode_kicks = duals @ sampled.kick_covariance @ duals.conj().mT
    covariance = _symmetric((modes @ (mode_kicks / losses) @ modes.conj().mT).real)
    product = force @ covariance
    mean: Any = -np.linalg.solve(sampled.change, sampled.intercept[..., None])[..., 0]
    return ContinuousModel(force, product + product.mT, mean, covariance, (product - product.mT) / 2, rates)


def _check_modes(changes: np.ndarray) -> None:
    multipliers = 1 + changes
    if np.abs(multipliers).max() >= 1:
        raise ModelError(NO_STEADY_STATE)
    if np.any((multipliers.imag == 0) & (multipliers.real <= 0)):
        raise ModelError(
            "the sampling is too coarse: a mode is forgotten or reversed from one sample to the next, so its "
            "rate cannot be found; sample faster, or leave the fast variable out with columns= (--columns). "
            "For an oscillator's positions give inertia=True (--inertia). For a network, mask= (--mask) or "
            "diagonal_noise=True (--diagonal-noise) asks less of the data"
        )


def _symmetric(matrices: np.ndarray) -> Floats:
    return (matrices + matrices.mT) / 2
