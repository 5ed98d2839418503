"""The Kalman filter of a linear model in continuous time, compiled. Channel i measures variable i."""

import numpy as np

from nessfp.support.arrays import Floats
from nessfp.support.compilation import kernel

# With |F| t below the reach, the series of this order is exact to round-off.
_REACH = 0.25
_ORDER = 14
_SETTLED = 1e-14


@kernel()
def innovations(
    values: Floats,
    gaps: Floats,
    force: Floats,
    noise: Floats,
    mean: Floats,
    errors: Floats,
    stationary: Floats,
    state: Floats,
    covariance: Floats,
    surprises: Floats,
    variances: Floats,
    first_centre: int,
) -> None:
    """Write each value's departure from its forecast, and the variance of that, one channel at a time.

    `state` and `covariance` carry the filter from one call to the next. Variables from `first_centre` on,
    unless that is zero, are the track's own centres. Nothing is known of one until its channel is first seen,
    which `stationary` marks by the variance -1. A value that is missing, begins a track or fixes a centre
    gets the variance zero.
    """
    size, channels = len(force), values.shape[1]
    series, norm = _series(force, noise)
    step, work = np.zeros((2, size, size)), np.zeros((size, size))
    before, moved = np.zeros((size, size)), np.zeros(size)
    gains, spreads = np.zeros((channels, size)), np.zeros(channels)
    last_gap, has_settled = -1.0, False
    for row in range(len(gaps)):
        gap = gaps[row]
        is_start = gap == np.inf
        is_alike = gap == last_gap and row > 0 and gaps[row - 1] == gap
        for channel in range(channels):
            is_alike = is_alike and np.isnan(values[row, channel]) == np.isnan(values[row - 1, channel])
        has_settled = has_settled and is_alike
        if is_start:
            for i in range(size):
                state[i] = 0.0
                for j in range(size):
                    covariance[i, j] = stationary[i, j]
        else:
            if gap != last_gap:
                _transition(series, norm, gap, step, work, before)
                last_gap = gap
            for i in range(size):
                moved[i] = 0.0
                for j in range(size):
                    moved[i] += step[0, i, j] * state[j]
            for i in range(size):
                state[i] = moved[i]
            if not has_settled:
                for i in range(size):
                    for j in range(size):
                        before[i, j] = covariance[i, j]
                _spread(step, before, work, covariance)

        for channel in range(channels):
            surprises[row, channel] = variances[row, channel] = 0.0
            surprise = values[row, channel] - mean[channel] - state[channel]
            if np.isnan(surprise):
                continue
            centre = first_centre + channel
            if first_centre and covariance[centre, centre] < -0.5:
                state[centre] = surprise
                for i in range(size):
                    covariance[centre, i] = covariance[i, centre] = -covariance[channel, i]
                covariance[centre, centre] = covariance[channel, channel] + errors[channel]
                continue
            if first_centre:
                surprise -= state[centre]
            if not has_settled:
                for i in range(size):
                    moved[i] = covariance[i, channel] + (covariance[i, centre] if first_centre else 0.0)
                spreads[channel] = moved[channel] + (moved[centre] if first_centre else 0.0) + errors[channel]
                for i in range(size):
                    gains[channel, i] = moved[i] / spreads[channel]
                    for j in range(size):
                        covariance[i, j] -= gains[channel, i] * moved[j]
            for i in range(size):
                state[i] += gains[channel, i] * surprise
            if not is_start:
                surprises[row, channel] = surprise
                variances[row, channel] = spreads[channel] if spreads[channel] > 0 else np.nan

        if is_alike and not has_settled and not first_centre:
            # On an even clock the gains soon repeat, and then only the means need work.
            has_settled = True
            for i in range(size):
                has_settled &= abs(covariance[i, i] - before[i, i]) <= _SETTLED * (
                    abs(before[i, i]) + step[1, i, i]
                )


@kernel()
def _series(force: Floats, noise: Floats) -> tuple[Floats, float]:
    """Taylor coefficients in time of the propagator and of the covariance of a kick, and the norm of F."""
    size = len(force)
    series = np.zeros((_ORDER + 1, 2, size, size))
    norm = 0.0
    for i in range(size):
        series[0, 0, i, i] = 1.0
        total = 0.0
        for j in range(size):
            series[1, 1, i, j] = noise[i, j]
            total += abs(force[i, j])
        norm = max(norm, total)
    for order in range(1, _ORDER + 1):
        for i in range(size):
            for j in range(size):
                for k in range(size):
                    rate = force[i, k] / order
                    series[order, 0, i, j] -= rate * series[order - 1, 0, k, j]
                    series[order, 1, i, j] -= rate * series[order - 1, 1, k, j]
                    series[order, 1, j, i] -= rate * series[order - 1, 1, k, j]
    return series, norm


@kernel()
def _transition(series: Floats, norm: float, time: float, step: Floats, work: Floats, kick: Floats) -> None:
    """Write the propagator and the kick's covariance into `step`. Doubling a short step cancels nothing."""
    size, doublings = len(work), 0
    while time * norm > _REACH and doublings < 1000:
        time /= 2
        doublings += 1
    flat, terms = step.reshape(-1), series.reshape(_ORDER + 1, -1)
    for entry in range(len(flat)):
        flat[entry] = 0.0
    for order in range(_ORDER, -1, -1):
        for entry in range(len(flat)):
            flat[entry] = flat[entry] * time + terms[order, entry]
    for _ in range(doublings):
        _spread(step, step[1], work, kick)
        _multiply(step[0], step[0], work)
        for i in range(size):
            for j in range(size):
                step[0, i, j], step[1, i, j] = work[i, j], kick[i, j]


@kernel()
def _spread(step: Floats, covariance: Floats, work: Floats, result: Floats) -> None:
    """P C Pᵀ + Q."""
    _multiply(step[0], covariance, work)
    for i in range(len(work)):
        for j in range(i + 1):
            total = step[1, i, j]
            for k in range(len(work)):
                total += work[i, k] * step[0, j, k]
            result[i, j] = result[j, i] = total


@kernel()
def _multiply(left: Floats, right: Floats, result: Floats) -> None:
    for i in range(len(result)):
        for j in range(len(result)):
            total = 0.0
            for k in range(len(result)):
                total += left[i, k] * right[k, j]
            result[i, j] = total
