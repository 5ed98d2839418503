"""Whether the steps are short enough for the fit of a field, and whether that explains them."""

from dataclasses import replace

import numpy as np

from nessfp.errors import ModelError, warn_accuracy
from nessfp.inference import self_check
from nessfp.inference.basis import Basis
from nessfp.inference.diagnosis import MOST_BLUR
from nessfp.inference.field_moments import Regression
from nessfp.inference.record import Record
from nessfp.inference.steps import Steps
from nessfp.support.arrays import Floats
from nessfp.tracks import Trajectories

_MOST_RELAXATION_PER_STEP = 0.3
_LEAST_SHARE_KEPT = 0.25
_CHECKED_STEPS = 200_000
_CHUNK = 16_384


def without_long_steps(
    tracks: Trajectories, regression: Regression, basis: Basis, drift: Floats, points: Floats
) -> Steps | None:
    """Of uneven steps, those over which the drift changes little, if they are enough but not all."""
    if regression.steps.durations is None:
        return None
    longest = _MOST_RELAXATION_PER_STEP / _typical_rate(basis, drift, points)
    steps = Steps.of(tracks, need_previous=bool(regression.lag), longest=longest)
    least = max(_LEAST_SHARE_KEPT * len(regression.steps.rows), 10 * basis.size, 4 * regression.blocks)
    return steps if least <= len(steps.rows) < len(regression.steps.rows) else None


def report(
    tracks: Trajectories, regression: Regression, basis: Basis, drift: Floats, points: Floats
) -> self_check.FitCheck:
    """Warn of coarse sampling, or else of kicks that are not white, and keep the evidence."""
    is_coarse = _warn_of_coarse_sampling(regression.steps, basis, drift, points)
    test, centres_differ = _tests(tracks, regression, basis, drift)
    if centres_differ and not is_coarse:
        warn_accuracy(
            "the tracks do not share one field, so the fit is biased; fit them one by one or, if only the "
            "centre of a trap differs, use fit_linear (--model linear) with separate_means=True "
            "(--separate-means)"
        )
    elif not (test.has_passed or is_coarse):
        warn_accuracy(
            f"the fit does not explain the data, so it may be biased: {test.finding(tracks.variables)}. "
            + _advice(tracks, regression, basis, test)
        )
    channel, none = test.worst[1], np.zeros(0)
    return self_check.FitCheck(
        variable=tracks.variables[channel],
        lags=test.lags,
        correlations=test.correlations[:, channel],
        limits=test.limits[:, channel],
        times=none,
        measured=none,
        fitted=none,
        has_passed=test.has_passed and not centres_differ,
    )


def _tests(
    tracks: Trajectories, regression: Regression, basis: Basis, drift: Floats
) -> tuple[self_check.Whiteness, bool]:
    """The whiteness of the kicks, and whether their means differ from track to track."""
    steps = regression.steps
    rows = steps.rows[:_CHECKED_STEPS]
    chunks = np.split(rows, range(_CHUNK, len(rows), _CHUNK))
    kicks = np.concatenate([regression.kicks(basis, drift, chunk) for chunk in chunks])
    if not regression.lag:  # the error on a sample does not shrink with the step
        kicks /= np.sqrt(steps.shares(rows))
    kicks /= np.sqrt(np.mean(kicks**2, axis=0))
    begins = np.diff(rows // tracks.positions.shape[1], prepend=-1) > 0
    centres_differ = self_check.centres_differ(kicks, Record(kicks, np.where(begins, np.inf, 1)))
    return self_check.whiteness(kicks, skip=regression.lag), centres_differ


def _advice(tracks: Trajectories, regression: Regression, basis: Basis, test: self_check.Whiteness) -> str:
    first = test.correlations[0, test.worst[1]]
    if not regression.lag and first <= MOST_BLUR:
        try:
            steps = Steps.of(tracks, need_previous=True)
            steps.require(4 * regression.blocks, "a trial")
            trial = replace(regression, steps=steps, lag=1)
            retest = _tests(tracks, trial, basis, trial.drift(basis)[0][0])[0]
        except ModelError:
            retest = test
        if retest.has_passed or retest.improves_on(test):
            cause = "measurement noise" if first < 0 else "motion blur"
            cure = "measurement_noise=True (--measurement-noise)"
            return self_check.advice(cause, cure, is_whole=retest.has_passed)
    return (
        "The cause may be too low a degree= (--degree), a filter, a slow drift, inertia or a hidden "
        "variable. For the last two, if the forces are linear, use fit_linear (--model linear) with "
        "inertia=True (--inertia) or hidden=1 (--hidden 1)"
    )


def _typical_rate(basis: Basis, drift: Floats, points: Floats) -> float:
    jacobians = np.einsum("nl,jkl,ki->nij", basis(points[::4]), basis.derivatives(), drift, optimize=True)
    return max(float(np.sqrt(np.mean(np.abs(np.linalg.eigvals(jacobians)).max(axis=1) ** 2))), 1e-300)


def _warn_of_coarse_sampling(steps: Steps, basis: Basis, drift: Floats, points: Floats) -> bool:
    """Warn, and say so, if the drift changes much during one step."""
    for axis, period in enumerate(steps.periods):
        if period is not None and np.mean(np.abs(steps.increments(steps.rows)[:, axis]) > period / 3) > 0.01:
            warn_accuracy(
                f"{basis.variables[axis]!r} often moves by over a third of its period in one step, so turns "
                "may be miscounted; check periods= (--period), or sample faster"
            )
            return True
    relaxation = _typical_rate(basis, drift, points) * steps.dt * np.mean(steps.shares(steps.rows) ** 2)
    if relaxation > _MOST_RELAXATION_PER_STEP:
        warn_accuracy(
            f"one step lasts about {relaxation:.2g} relaxation times, so the fitted field is biased; sample "
            "faster, or use fit_linear (--model linear), which is exact at any dt"
        )
    return bool(relaxation > _MOST_RELAXATION_PER_STEP)
