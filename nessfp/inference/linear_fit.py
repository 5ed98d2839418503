"""Fit an Ornstein-Uhlenbeck model to trajectories."""

from dataclasses import replace
from typing import Any

import numpy as np

from nessfp.errors import ModelError, warn_accuracy
from nessfp.inference.jackknife import standard_error, warn_of_correlated_steps, with_replicates
from nessfp.inference.linear_entropy import noise_and_dissipation, reversible
from nessfp.inference.linear_moments import ContinuousModel, SampledModel, embed, regress, regress_noisy
from nessfp.inference.results import LinearFit, entropy_fields
from nessfp.inference.steps import Steps, block_products, check_independent, check_variables, lag_covariances
from nessfp.support.arrays import Floats, Integers
from nessfp.support.memory import require_memory
from nessfp.support.types import Variables
from nessfp.tracks.conversion import PathData, as_trajectories, chosen_variables

# Residuals are uncorrelated beyond one step, so blocks may be shorter than the relaxation time.
_MOST_BLOCKS = 200
_LEAST_BLOCK_LENGTH = 5
# A free random walk seems to span more than this only rarely.
_LEAST_RELAXATION_TIMES = 30
_FASTEST_SAFE_TURN = 0.75 * np.pi


def fit_linear(
    trajectories: PathData, *, dt: float | None = None, measurement_noise: bool = False, odd: Variables = ()
) -> LinearFit:
    """Estimate F, N and the mean of dx = -F (x - mean) dt + noise, with C, A and entropy production.

    Each sample is regressed on the one before, and F is the matrix logarithm of that map, so there is no
    error from a finite `dt`. The paths need not start in the steady state.

    Parameters
    ----------
    trajectories : Trajectories, array, list of arrays, or data frame
        An array is (samples,), (samples, d) or (paths, samples, d), with NaN for a missing sample.
    dt : float, optional
        The time between samples, where the data does not hold it.
    measurement_noise : bool
        Allow for an error on each sample that is independent from one sample to the next, and for
        motion blur within one frame.
    odd : names or indices
        The variables that change sign under time reversal, such as velocities.

    Examples
    --------
    >>> kicks = np.random.default_rng(0).normal(size=20_000)
    >>> path = np.zeros(len(kicks))
    >>> for index in range(1, len(path)):
    ...     path[index] = np.exp(-2 * 0.5) * path[index - 1] + kicks[index]
    >>> fit_linear(path, dt=0.5).force.round(1)
    array([[2.]])
    """
    tracks = as_trajectories(trajectories, dt=dt)
    dimension = tracks.dimension
    is_odd = np.isin(range(dimension), chosen_variables(tracks, odd, "odd"))
    steps = Steps.of(tracks, need_previous=measurement_noise)
    steps.require(40 + 10 * dimension, f"a linear fit of {dimension:,} variables")
    check_variables(steps, tracks.variables)
    blocks = min(_MOST_BLOCKS, len(steps.rows) // _LEAST_BLOCK_LENGTH)
    require_memory(
        400.0 * blocks * dimension**2,
        f"a linear fit of {dimension:,} variables",
        "choose fewer with columns= (--columns)",
    )
    steps, centre, spread = _standardised(steps, tracks.variables)
    sampled = _sampled_models(steps, blocks, measurement_noise)
    models = embed(sampled)
    _warn_of_unresolved_modes(models, len(steps.rows))
    if is_odd.any():
        models = reversible(models, is_odd, centre / spread)
    noise, dissipation = noise_and_dissipation(models, is_odd, centre / spread, steps.dt)
    if not measurement_noise:
        warn_of_correlated_steps(_residual_correlations(steps, sampled), len(steps.chained), tracks.variables)

    squared = np.outer(spread, spread)
    estimates = {
        "force": models.force * (spread[:, None] / spread / steps.dt),
        "noise": models.noise * (squared / steps.dt),
        "mean": models.mean * spread,
        "covariance": models.covariance * squared,
        "circulation": models.circulation * (squared / steps.dt),
    }
    if sampled.measurement_noise is not None:
        estimates["measurement_noise"] = sampled.measurement_noise * squared
    fields: dict[str, Any] = {name: stack[0].copy() for name, stack in estimates.items()}
    fields |= {f"{name}_error": standard_error(stack) for name, stack in estimates.items()}
    fields |= {"mean": centre + fields["mean"], "noise": noise * (squared / steps.dt)}
    return LinearFit(
        **fields,
        **entropy_fields(dissipation, dissipation.p_value if dissipation else np.nan),
        variables=tracks.variables,
        odd=tuple(np.flatnonzero(is_odd).tolist()),
        dt=steps.dt,
        steps=len(steps.rows),
        blocks=blocks,
        notes=tracks.notes,
    )


def _standardised(steps: Steps, variables: tuple[str, ...]) -> tuple[Steps, Floats, Floats]:
    """Steps of zero mean and unit variance, so that neither units nor offsets cost digits."""
    samples = steps.samples.copy()
    for axis, period in enumerate(steps.periods):
        if period is not None:
            samples[:, axis] = _one_turn(steps, axis, period, variables[axis])
    present = samples[steps.present]
    centre, spread = present.mean(axis=0), present.std(axis=0)
    samples -= centre
    samples /= spread
    return replace(steps, samples=samples, periods=(None,) * len(centre)), centre, spread


def _one_turn(steps: Steps, axis: int, period: float, name: str) -> Floats:
    """An angle within half a turn of its mean direction, which it must never leave."""
    angles = steps.samples[:, axis]
    direction = np.angle(np.exp(2j * np.pi / period * angles[steps.present]).sum()) * period / (2 * np.pi)
    angles = angles - period * np.rint((angles - direction) / period)
    if np.abs(angles[steps.rows + 1] - angles[steps.rows]).max() > period / 2:
        raise ModelError(
            f"{name!r} goes round its period, as no linear model does; use fit_field (--model field)"
        )
    return angles


def _sampled_models(steps: Steps, blocks: int, is_noisy: bool) -> SampledModel:
    """The regression on all the data, and on the data less each block."""
    dimension = steps.samples.shape[1]

    def factors(rows: Integers) -> tuple[Floats, Floats]:
        first = rows - 1 if is_noisy else rows
        columns = [np.ones((len(rows), 1)), steps.samples[first], steps.increments(first)]
        terms = np.hstack([*columns, steps.increments(rows)] if is_noisy else columns)
        return terms, terms

    moments = with_replicates(block_products(steps.rows, blocks, factors))
    averages = moments[0, : dimension + 1, : dimension + 1] / moments[0, 0, 0]
    check_independent(averages[1:, 1:] - np.outer(averages[0, 1:], averages[0, 1:]), "the values")
    try:
        return regress_noisy(moments, dimension) if is_noisy else regress(moments, dimension)
    except np.linalg.LinAlgError:
        raise ModelError(
            "a variable moves in only one short stretch of the data; leave it out with columns= (--columns)"
        ) from None


def _residual_correlations(steps: Steps, sampled: SampledModel) -> Floats:
    def residuals(rows: Integers) -> Floats:
        return steps.increments(rows) - sampled.intercept[0] - steps.samples[rows] @ sampled.change[0].T

    return lag_covariances(steps, residuals) / np.diagonal(sampled.kick_covariance[0])


def _warn_of_unresolved_modes(models: ContinuousModel, steps: int) -> None:
    slowest = models.rates.real.min(axis=1)
    weakest_memory = np.exp(-models.rates.real.max(axis=1))
    turn = np.abs(models.rates[0].imag).max()
    if slowest[0] * steps < _LEAST_RELAXATION_TIMES and slowest[0] < 4 * standard_error(slowest):
        warn_accuracy(
            "the record spans too few relaxation times to show that there is a steady state, so the force is "
            "biased upward and the intervals are too narrow; record for longer"
        )
    if weakest_memory[0] < 4 * standard_error(weakest_memory):
        warn_accuracy(
            "the fastest mode is all but forgotten from one sample to the next, so the force, the noise and "
            "the entropy production are unreliable; sample faster"
        )
    elif turn > _FASTEST_SAFE_TURN:
        warn_accuracy(
            f"the fitted rotation turns by {turn:.2f} radians a sample, near the limit of pi; a faster "
            "rotation, in either sense, would be aliased to the same data. Sample faster"
        )
