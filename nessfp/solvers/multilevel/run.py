"""One run of cycles, from a start until no state changes."""

import threading

import numpy as np

from nessfp.errors import ConvergenceError
from nessfp.solvers.multilevel.acceleration import Anderson
from nessfp.solvers.multilevel.aggregates import Links
from nessfp.solvers.multilevel.levels import LEAST_FLOW, Equations, Level
from nessfp.support.arrays import Floats

CURE = 'use method="elimination" if it fits in memory, or fewer states'
PEAK_FLOW = 1e250
CLEAR_OF_FLOOR = 1e25 * LEAST_FLOW

_LAST_CHANGE = 1e-11
_LAST_SHIFT = 1e-9
_ROUND_OFF = 1e-13
_NEARLY_LINEAR = 1.0
_STALE_DRIFT = 5.0
_LEAST_AGE = 3
_SHAKE = 0.02
_CYCLES_BEFORE_CAUTION = 12
_CYCLES_BEFORE_REFUSAL = 80


@np.errstate(all="ignore")
def balance(links: Links, jumps: Floats, flows: Floats, seed: int, is_cancelled: threading.Event) -> Floats:
    """The steady flow out of each state. `jumps` holds the chance that each neighbour jumps to it."""
    generator, anderson = np.random.default_rng(seed), Anderson(links.size)
    chain, change = Equations(jumps, np.ones(links.size), flows), np.empty(links.size)
    drift = largest = best = np.inf
    age, stalled, is_cautious = _LEAST_AGE, 0, False
    while stalled < _CYCLES_BEFORE_REFUSAL and not is_cancelled.is_set():
        if stalled == _CYCLES_BEFORE_CAUTION and not is_cautious:
            is_cautious, drift, age = True, np.inf, _LEAST_AGE
        # Groups suit the flows that they were made from, and are renewed once those have drifted.
        if is_renewed := drift > _STALE_DRIFT and (age >= _LEAST_AGE or largest < _NEARLY_LINEAR):
            level, drift, age = Level(links, is_cautious), 0.0, 0
        change[:] = flows
        shifted = level.cycle(chain)
        largest = _compare(flows, change)
        drift, age, stalled = drift + largest, age + 1, stalled + 1
        if is_renewed:
            # The last groups must prove that they undo any error, so each run is given its own.
            flows *= generator.uniform(1 - _SHAKE, 1 + _SHAKE, links.size)
            anderson.forget()
            continue
        if largest < best / 2:
            best, stalled = largest, 0
        is_still = largest <= _ROUND_OFF
        if not is_still and largest < _NEARLY_LINEAR:
            shift = anderson.shift(change)
            flows *= np.exp(shift, out=change, dtype=float)
            # A slow error changes little in a cycle, but shows in the extrapolation.
            is_still = largest <= _LAST_CHANGE and np.abs(shift).max() <= _LAST_CHANGE
        else:
            anderson.forget()
        if is_still:
            # Flows on the floor cannot balance, and the caller solves again if there are any.
            if shifted <= _LAST_SHIFT or flows.min() <= CLEAR_OF_FLOOR:
                return flows
            # The levels undo each other's work, so this rest is no balance.
            is_cautious, drift = True, np.inf
    raise ConvergenceError(
        f"iteration stalled while a state still changed by a relative {largest:.2g}; {CURE}"
    )


def _compare(flows: Floats, earlier: Floats) -> float:
    """Normalise `flows`, turn `earlier` into the logarithms of their changes, and return the largest."""
    flows *= PEAK_FLOW / flows.max()
    is_counted = flows > CLEAR_OF_FLOOR
    change = np.log(np.clip(np.divide(flows, earlier, out=earlier), 1e-300, 1e300, out=earlier), out=earlier)
    change *= is_counted
    mean = change.sum() / np.count_nonzero(is_counted)
    change -= mean
    change *= is_counted
    return float(max(change.max(), -change.min(), abs(mean) / 2))
