"""Errors and intervals, by the jackknife over blocks of data."""

from typing import Any

import numpy as np
from scipy import special

from nessfp.errors import warn_accuracy
from nessfp.support.arrays import Floats

# All intervals hold the truth with this probability.
CONFIDENCE = 0.95


def with_replicates(sums: Floats) -> Floats:
    """The total over the blocks, followed by the totals with one block left out."""
    total = sums.sum(axis=0)
    return np.concatenate([total[None], total - sums])


def deviations(estimates: Floats) -> Floats:
    """Rows whose outer products sum to the covariance of `estimates[0]`, from its replicates."""
    replicates = estimates[1:]
    return (replicates - replicates.mean(axis=0)) * np.sqrt(1 - 1 / len(replicates))


def standard_error(estimates: Floats) -> Floats:
    """The standard error of `estimates[0]`."""
    return np.hypot.reduce(deviations(estimates), axis=0)


def student_interval(value: Any, error: Any, blocks: int) -> tuple[Any, Any]:
    """The interval for an estimate whose error comes from `blocks` replicates."""
    half_width = special.stdtrit(blocks - 1, (1 + CONFIDENCE) / 2) * error
    return value - half_width, value + half_width


def warn_of_correlated_steps(correlations: Floats, count: int, variables: tuple[str, ...]) -> None:
    """Warn if successive residuals are correlated, beyond chance and enough to matter."""
    worst = int(np.argmax(np.abs(correlations)))
    correlation = correlations[worst]
    if abs(correlation) > max(0.02, 5 / np.sqrt(max(count, 1))):
        cause = "measurement noise" if correlation < 0 else "motion blur, filtering or inertia"
        warn_accuracy(
            f"successive steps of {variables[worst]!r} have the correlation {correlation:.3f}, a sign of "
            f"{cause}, which biases the noise and the entropy production; allow for it with "
            "measurement_noise=True (--measurement-noise)"
        )
