"""Split an ensemble into nearly independent batches, whose scatter gives standard errors."""

from typing import NamedTuple

import numpy as np

from nessfp.errors import warn_accuracy
from nessfp.support.arrays import Floats, Integers

_MOST_GROUPS = 64
_FEWEST_GROUPS = 16
_SLICED_BATCHES = 32
_LARGE_BATCH = 250_000
# Of 32 independent batches, a correlation of neighbours this high arises once in about 10,000 runs.
_SUSPECT_CORRELATION = 0.6


class Batching(NamedTuple):
    """`groups` of consecutive paths, each cut into `slices` of time. No worker count enters."""

    paths: int
    groups: int
    slices: int

    def groups_of(self, paths: range) -> Integers:
        return np.arange(paths.start, paths.stop) * self.groups // self.paths

    def cuts(self, steps: int) -> list[int]:
        """The steps at which slices begin and end."""
        return [steps * index // self.slices for index in range(self.slices + 1)]

    def exposures(self, cuts: list[int] | list[float]) -> Floats:
        """Paths times length for each batch, ordered by slice and then by group."""
        sizes = np.diff(-(-np.arange(self.groups + 1) * self.paths // self.groups))
        return np.outer(np.diff(np.array(cuts, dtype=float)), sizes).ravel()

    def check_independence(self, batches: Floats) -> None:
        """Warn if a quantity, one per column, carries over from each slice of time to the next."""
        if self.slices == 1 or len(batches) < _SLICED_BATCHES:
            return
        deviations = (batches - batches.mean(axis=0)).reshape(self.slices, self.groups, -1)
        spread = np.abs(deviations).max(axis=(0, 1))
        deviations = deviations[..., spread > 0] / spread[spread > 0]
        carried = (deviations[1:] * deviations[:-1]).mean(axis=(0, 1))
        threshold = _SUSPECT_CORRELATION * (self.slices / (self.slices - 1)) ** 0.5
        if np.any(carried > threshold * (deviations**2).mean(axis=(0, 1))):
            warn_accuracy(
                "the paths are short beside their correlation time, so the standard errors are too small; "
                f"raise duration, or run at least {_FEWEST_GROUPS} paths"
            )


def batching_for(paths: int, most_slices: int, numbers_per_batch: int) -> Batching:
    """Whole paths are independent. Only when they are few are they also cut in time."""
    if paths < _FEWEST_GROUPS:
        return Batching(paths, paths, min(-(-_SLICED_BATCHES // paths), most_slices))
    return Batching(
        paths, min(paths, _FEWEST_GROUPS if numbers_per_batch > _LARGE_BATCH else _MOST_GROUPS), 1
    )
