"""Error bars for a simulation, from the scatter among batches of independent paths.

Each path's average already includes its correlations in time, so the scatter allows for them.
"""

import math

import numpy as np

from nessfp.studies.checks.evidence import Evidence, Reading
from nessfp.support.arrays import Floats

# For one number this is 4.4 standard errors, which chance exceeds less than once in ten thousand.
_DEVIATIONS = 6
_RESAMPLES = 400
RELAXATION_TIMES = 5


def sampled_reading(batches: Floats, bias: float = 0.0) -> Reading:
    """The mean of the batches. Its noise is found by flipping the signs of their deviations at random."""
    count, mean = len(batches), batches.mean(axis=0)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_RESAMPLES, count))
    sizes = np.abs(signs @ (batches - mean).reshape(count, -1)).sum(axis=1) / math.sqrt(count * (count - 1))
    spread = (sizes / sizes.max()).std() * sizes.max() if sizes.any() else 0
    return Reading(
        mean, float(sizes.mean() + _DEVIATIONS * spread * count / (count - 2) + bias), is_sampled=True
    )


def planned_burn_in(evidence: Evidence, relaxation_time: float, duration: float) -> tuple[float, bool]:
    """The time to run unrecorded, and whether paths forget their start in it.

    Paths start from the answer under test. If they cannot forget it, they can refute it but not confirm it.
    """
    needed = RELAXATION_TIMES * relaxation_time
    if needed <= duration:
        return needed, True
    evidence.notes.append(
        f"simulation: the slowest relaxation takes {relaxation_time:.2g}, too long for paths of "
        f"{duration:.2g} to forget their start, so it can refute the other routes but not confirm them"
    )
    return duration / 4, False
