"""Errors and intervals, by the jackknife over blocks of data."""

from typing import Any

import numpy as np
from scipy import special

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
