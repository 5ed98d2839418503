"""Measure the bias that the time step gives to averages, from cheaper runs with longer steps.

A step k times as long costs 1/k and has at least k times the bias, which then stands out from the noise. So
one coarse run clears most ensembles. Finer ones follow only while some average is suspect.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from nessfp.sampling.results import Estimate, FieldStatistics
from nessfp.support.arrays import Floats

# Runs a share of the paths with about so many times the step. It gives the true multiple and the
# statistics, or None if the paths blow up or the run has too few steps.
Rerun = Callable[[float, float], tuple[float, FieldStatistics] | None]

# The multiples of the step, and the shares of the paths. The last is only for when twice the step fails.
_LADDER = ((8, 0.5), (4, 0.5), (2, 1.0), (0.5, 0.5))
_FALSE_ALARMS = 0.004
_LEAST_BIAS = 1.25  # in standard errors
_ORDERS = np.linspace(0.5, 4, 36)
_is_measured = ContextVar("is_measured", default=True)


@contextmanager
def unmeasured_bias() -> Iterator[None]:
    """For callers that compare several steps themselves."""
    token = _is_measured.set(False)
    try:
        yield
    finally:
        _is_measured.reset(token)


class _Rung(NamedTuple):
    """How far each average moves when the step is multiplied by `factor`, and the other run's errors."""

    factor: float
    shifts: Floats
    errors: Floats


@np.errstate(all="ignore")
def step_doubt(
    statistics: FieldStatistics, rerun: Rerun, dt: float, order: int, variables: tuple[str, ...]
) -> str | None:
    """Words on the average that `dt` biases most, if any is biased beyond its error. `order` is nominal."""
    names, values, errors = _readings(statistics, statistics, variables)
    if not _is_measured.get() or not (is_suspect := (errors > 0) & (errors < np.inf)).any():
        return None
    freedom = len(statistics.mean.batches) - 1
    threshold = -stdtrit(freedom, _FALSE_ALARMS / 2 / is_suspect.sum())
    floor = np.maximum(_LEAST_BIAS * errors, 1e-9 * np.abs(values))
    rungs: list[_Rung] = []
    is_significant = np.zeros(len(values), bool)
    for factor, share in _LADDER:
        if rungs and rungs[-1].factor < 3:
            break
        if (outcome := rerun(factor, share)) is None:
            continue
        _, other_values, other_errors = _readings(outcome[1], statistics, variables)
        rung = _Rung(outcome[0], other_values - values, other_errors)
        rungs.append(rung)
        # An unstable run has errors as wild as its values, and clears nothing.
        is_wild = ~(rung.errors < 30 * errors)
        is_significant |= np.abs(rung.shifts) > threshold * np.hypot(errors, rung.errors)
        is_last = rung.factor < 3
        orders = _fitted_orders(rungs[-2:], errors, order if len(rungs) > 1 or is_last else 1)
        orders = np.minimum(orders, order + 0.5 * is_last)  # a higher one only shows that instability is near
        biases = rung.shifts / (rung.factor**orders - 1)
        if is_last and len(rungs) > 1:  # the finest run alone is too noisy to size a small bias
            is_faint = np.abs(rung.shifts) < threshold * np.hypot(errors, rung.errors)
            coarser = rungs[-2].shifts / (rungs[-2].factor ** orders - 1)
            biases = np.where(is_faint, coarser, biases)
        is_suspect &= (is_significant & (np.abs(biases) > floor)) | (is_wild & (not is_last))
        if not is_suspect.any():
            return None
    if not rungs or rungs[-1].factor >= 3:
        return None
    worst = np.where(is_suspect, np.abs(biases) / errors, 0).argmax()
    # An order that has fallen short of the nominal one may fall further at finer steps.
    safe_orders = np.where(orders < 0.75 * order, np.maximum(0.6 * orders, 0.5), np.minimum(orders, order))
    shrinkage = ((errors / np.abs(biases) / 2) ** (1 / safe_orders))[is_suspect].min()
    unit = 10.0 ** math.floor(math.log10(dt * shrinkage))
    return (
        f"dt = {dt:g} biases {names[worst]} by about {biases[worst]:+.2g}, which is "
        f"{abs(biases[worst]) / errors[worst]:.1f} times its standard error, as runs with other steps show; "
        f"lower dt to {math.floor(dt * shrinkage / unit) * unit:.1g}"
    )


def _fitted_orders(rungs: list[_Rung], errors: Floats, nominal: int) -> Floats:
    """For each average, the order nearest to the nominal one that two rungs allow."""
    if len(rungs) < 2:
        return np.full(len(errors), float(nominal))
    coarse, fine = rungs
    ratios = ((fine.factor**_ORDERS - 1) / (coarse.factor**_ORDERS - 1))[:, None]
    variances = fine.errors**2 + (ratios * coarse.errors) ** 2 + ((1 - ratios) * errors) ** 2
    misfits = np.nan_to_num((fine.shifts - ratios * coarse.shifts) ** 2 / variances)
    return _ORDERS[(misfits + (4 * (_ORDERS[:, None] - nominal)) ** 2 / 2).argmin(axis=0)]


def _readings(
    statistics: FieldStatistics, reference: FieldStatistics, variables: tuple[str, ...]
) -> tuple[list[str], Floats, Floats]:
    """The names, values and errors of every average that `reference` has, in one row."""
    names: list[str] = []
    columns: list[Floats] = []

    def add(attribute: str, labels: list[str], places: Any) -> None:
        found: Estimate | None = getattr(statistics, attribute)
        names.extend(labels)
        if found is None:
            columns.append(np.full((2, len(labels)), np.nan))
        else:
            columns.append(
                np.array([np.asarray(part)[places].ravel() for part in (found.value, found.error)])
            )

    add("mean", [f"the mean of {name}" for name in variables], ...)
    add("velocity", [f"the velocity along {name}" for name in variables], ...)
    for attribute, diagonal in (("covariance", 0), ("circulation", 1)):
        pairs = np.triu_indices(len(variables), diagonal)
        labels = [
            f"the variance of {variables[row]}"
            if row == column
            else f"the {attribute} of {variables[row]} and {variables[column]}"
            for row, column in zip(*pairs, strict=True)
        ]
        add(attribute, labels, pairs)
    if reference.entropy_production is not None:
        add("entropy_production", ["the entropy production"], ...)
    if reference.density is not None:
        is_visited = reference.density.value > 8 * reference.density.error  # so that errors are Gaussian
        add("density", ["the density in a bin"] * is_visited.sum(), is_visited)
        if reference.current is not None:
            add("current", ["the current in a bin"] * (is_visited.sum() * len(variables)), is_visited)
    values, errors = np.concatenate(columns, axis=1)
    return names, values, errors
