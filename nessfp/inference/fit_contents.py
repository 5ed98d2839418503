"""What each kind of fit shows of itself."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from nessfp.chains.transition_table import transition_columns
from nessfp.errors import ConvergenceError, ModelError, warn_accuracy
from nessfp.support.results import Columns, Contents, Quantity, Rows, recorded
from nessfp.support.text_table import number_text

_INNER_FIELDS = ("basis", "drift_deviations", "region", "grid_shape", "blocks", "_check")
_LINEAR_TITLES = {
    "mean": "Mean",
    "force": "Force F",
    "noise": "Noise N",
    "covariance": "Covariance C",
    "circulation": "Circulation A",
    "measurement_noise": "Measurement noise",
}


def of_linear(fit: Any) -> Contents:
    """The matrices, with their errors."""
    parts = [
        _estimate(name, title, getattr(fit, name), getattr(fit, f"{name}_error"), fit.variables)
        for name, title in _LINEAR_TITLES.items()
    ]
    if fit.measurement_noise is not None:  # velocities and hidden variables are not measured
        parts[-1] = replace(parts[-1], labels=fit.variables[: len(fit.measurement_noise)])
    if fit.rates is not None:
        modes = [f"mode {index + 1}" for index in range(len(fit.rates))]
        parts.append(_estimate("rates", "Relaxation rates", fit.rates, fit.rates_error, modes))
        parts.append(
            _estimate("frequencies", "Angular frequencies", fit.frequencies, fit.frequencies_error, modes)
        )
    title = f"Linear model dx = -F (x - mean) dt + noise, from {fit.steps:,} steps"
    return _contents(fit, title, parts, {"kind": "linear"})


def of_field(fit: Any) -> Contents:
    """The terms of the drift and the noise, and the mean velocity of any angles."""
    names, terms, parts = fit.variables, np.array(fit.terms, dtype=object), []
    series: list[tuple[str, str, Any]] = [
        (f"drift of {name}", "drift", (axis,)) for axis, name in enumerate(names)
    ]
    for row, column in combinations_with_replacement(range(len(names)), 2) if fit.noise_degree else ():
        series.append((f"N[{names[row]}, {names[column]}]", "noise", (row, column)))
    for name, field, place in series:
        values, errors = (getattr(fit, f"{field}_coefficients{part}")[place] for part in ("", "_error"))
        used = np.flatnonzero(errors)
        parts.append(_estimate(name, name[0].upper() + name[1:], values[used], errors[used], [*terms[used]]))
    title = "Diffusion D = N/2" + ", averaged over the data" * (fit.noise_degree > 0)
    parts.append(_estimate("diffusion", title, fit.noise / 2, fit.noise_error / 2, names))
    solved = cache(partial(_solved, fit))
    costly = [
        Quantity("solved", solved, is_shown=False),
        Rows("The fitted model, solved", lambda: _rows(solved(), fit)),
    ]
    if any(fit.periods):
        parts.append(_estimate("mean_velocity", "", fit.mean_velocity, fit.mean_velocity_error, names))
    record = {name: getattr(fit, name) for name in ("variables", "periods", "terms")}
    record |= {"kind": "field", "drift": lambda: [fit.basis.formula(row) for row in fit.drift_coefficients]}
    title = f"Field of degree {fit.degree}, from {fit.steps:,} steps"
    return _contents(fit, title, parts, record, costly=costly)


def of_chain(fit: Any) -> Contents:
    """The rate of each jump that was seen. The table reads back as the fitted chain."""
    name, ends = "probability" if fit.is_discrete else "rate", cache(partial(fit.interval, "rates"))
    beside = {"count": lambda: fit.counts, "95% from": lambda: ends()[0], "up to": lambda: ends()[1]}
    others = tuple(Quantity(key, read, is_recorded=False) for key, read in beside.items())
    jumps = _estimate(name, "Jumps", fit.rates, fit.rates_error, fit.states, beside=others)

    def columns() -> Columns:
        *pairs, rates = transition_columns(fit.rates, fit.states, fit.is_discrete)
        return [*rates, ("error", fit.rates_error[*pairs]), ("count", fit.counts[*pairs])]

    def listed(key: str) -> list[list[Any]]:
        entries = zip(*fit.counts.tocoo().coords, getattr(fit, key).data, strict=True)
        return [[str(fit.states[origin]), str(fit.states[end]), value] for origin, end, value in entries]

    record = {"kind": "chain", **{key: partial(listed, key) for key in ("rates", "rates_error", "counts")}}
    title = f"Chain of {len(fit.states):,} states, from {int(fit.counts.sum()):,} jumps"
    return _contents(fit, title, [jumps], record, table=columns)


def _estimate(name: str, title: str, value: Any, error: Any, labels: Any = None, **options: Any) -> Quantity:
    return Quantity(name, lambda: value, title, labels, error=lambda: error, is_recorded=False, **options)


def _contents(
    fit: Any, title: str, parts: Sequence[Quantity], record: dict[str, Any], **options: Any
) -> Contents:
    low, high = fit.entropy_production_interval
    evidence = {
        "95% interval": f"{number_text(low, 4)} to {number_text(high, 4)}",
        "bias removed": number_text(fit.entropy_production_bias, 2),
        "detailed balance": _verdict(fit.detailed_balance_p_value),
    }
    if fit._check is not None:
        evidence["check of residuals"] = "passed" if fit._check.has_passed else "FAILED"
        record["has_passed_check"] = fit._check.has_passed
    attributes = [field.name for field in fields(fit) if field.name not in (*_INNER_FIELDS, *record)]
    return Contents(
        f"{title}; ± one standard error",
        [
            *parts,
            _estimate("entropy_production", "", fit.entropy_production, fit.entropy_production_error),
            Rows("", lambda: [("", list(evidence)), ("", list(evidence.values()))]),
            *recorded(fit, *attributes, **record),
        ],
        figure="fit",
        notes=fit.notes,
        digits=5,
        **options,
    )


def _verdict(p_value: float) -> str:
    if math.isnan(p_value):
        return "undefined"
    chance = "p < 1e-06" if p_value < 1e-6 else f"p = {p_value:.2g}"
    return f"{'broken' if p_value < 0.05 else 'not rejected'} ({chance})"


def _solved(fit: Any) -> dict[str, Any] | None:
    """What a fitted field predicts on its default grid, where that is quick to solve."""
    if len(fit.variables) > 2:
        return None
    try:
        state = fit.model.steady_state(method="chain")
    except (ModelError, ConvergenceError) as error:
        warn_accuracy(f"the fitted model could not be solved: {error}")
        return None
    velocity = state.current.reshape(-1, len(fit.variables)).sum(axis=0) * state.grid.cell_volume
    return {"mean_velocity": velocity, "entropy_production": state.entropy_production}


def _rows(solved: dict[str, Any] | None, fit: Any) -> Columns:
    rows = {} if solved is None else {"entropy production": solved["entropy_production"]}
    for axis in np.flatnonzero(fit.periods) if solved else ():
        rows[f"mean velocity of {fit.variables[axis]}"] = (solved or {})["mean_velocity"][axis]
    return [("", list(rows)), ("", list(rows.values()))]
