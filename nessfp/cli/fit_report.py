"""What `nessfp fit` prints, as tables or as JSON."""

import math
from dataclasses import fields
from itertools import product
from typing import Any

import numpy as np

from nessfp.cli.printing import number_text, print_note, print_table
from nessfp.errors import ConvergenceError, ModelError
from nessfp.inference import ChainFit, FieldFit, LinearFit
from nessfp.support.names import printable
from nessfp.tracks import JumpPaths, Trajectories

AnyFit = LinearFit | FieldFit | ChainFit
_DIGITS = 5
_MOST_ROWS = 60
_MOST_VARIABLES = 8
_INNER_FIELDS = ("basis", "drift_deviations", "region", "grid_shape", "blocks")
_LINEAR_MATRICES = {
    "force": "Force F",
    "noise": "Noise N",
    "covariance": "Covariance C",
    "circulation": "Circulation A",
    "measurement_noise": "Measurement noise",
}


def solved_model(result: AnyFit) -> dict[str, Any] | None:
    """What a fitted field predicts on its default grid, where that is quick to solve."""
    if not isinstance(result, FieldFit) or len(result.variables) > 2:
        return None
    try:
        state = result.model.steady_state(method="chain")
    except (ModelError, ConvergenceError) as error:
        print_note(f"warning: the fitted model could not be solved: {error}")
        return None
    velocity = state.current.reshape(-1, len(result.variables)).sum(axis=0) * state.grid.cell_volume
    return {"mean_velocity": velocity, "entropy_production": state.entropy_production}


def summary(result: AnyFit, solved: dict[str, Any] | None) -> dict[str, Any]:
    """The fit's attributes by name. A chain's matrices become lists of [from, to, value]."""
    entries = {field.name: getattr(result, field.name) for field in fields(result)}
    entries = {name: value for name, value in entries.items() if name not in _INNER_FIELDS}
    if isinstance(result, LinearFit):
        return {"kind": "linear", **entries}
    if isinstance(result, FieldFit):
        named = {name: getattr(result, name) for name in ("variables", "periods", "terms")}
        drift = [result.basis.formula(row) for row in result.drift_coefficients]
        return {"kind": "field", **named, "drift": drift, **entries, "solved": solved}
    for name in ("rates", "rates_error", "counts"):
        entries[name] = [
            [*ends, value] for ends, value in zip(_jumps(result), entries[name].data, strict=True)
        ]
    return {"kind": "chain", **entries}


def print_report(result: AnyFit, paths: Trajectories | JumpPaths, solved: dict[str, Any] | None) -> None:
    """The estimates with their standard errors, and then the entropy production."""
    print(printable(repr(paths).strip("<>").partition(": ")[2]))
    if isinstance(result, ChainFit):
        _print_chain(result)
    elif isinstance(result, LinearFit):
        print(
            f"Linear model dx = -F (x - mean) dt + noise, from {result.steps:,} steps; ± one standard error"
        )
        _print_linear(result)
    else:
        print(f"Field of degree {result.degree}, from {result.steps:,} steps; ± one standard error")
        _print_field(result, solved)
    low, high = result.entropy_production_interval
    rows = [
        ["entropy production", _with_error(result.entropy_production, result.entropy_production_error)],
        ["95% interval", f"{number_text(low, 4)} to {number_text(high, 4)}"],
        ["bias removed", number_text(result.entropy_production_bias, 2)],
        ["detailed balance", _verdict(result.detailed_balance_p_value)],
    ]
    if solved is not None:
        rows.insert(3, ["fitted model, solved", number_text(solved["entropy_production"], 4)])
    print_table(None, rows, title="Entropy production, in k_B per unit time")


def _print_linear(result: LinearFit) -> None:
    means = zip(result.variables, map(_with_error, result.mean, result.mean_error), strict=True)
    print_table(None, list(means)[:_MOST_ROWS], title="Mean")
    for name, title in _LINEAR_MATRICES.items():
        if getattr(result, name) is not None:
            _print_matrix(title, getattr(result, name), getattr(result, f"{name}_error"), result.variables)


def _print_field(result: FieldFit, solved: dict[str, Any] | None) -> None:
    variables = result.variables
    _print_terms("Drift", result, variables, result.drift_coefficients, result.drift_coefficients_error)
    if result.noise_degree:
        pairs = [pair for pair in product(range(len(variables)), repeat=2) if pair[0] <= pair[1]]
        names = [f"N[{variables[row]}, {variables[column]}]" for row, column in pairs]
        entries = tuple(np.transpose(pairs))
        _print_terms(
            "Noise",
            result,
            names,
            result.noise_coefficients[entries],
            result.noise_coefficients_error[entries],
        )
    title = "Diffusion D = N/2" + ", averaged over the data" * (result.noise_degree > 0)
    _print_matrix(title, result.noise / 2, result.noise_error / 2, variables)
    angles = [axis for axis, period in enumerate(result.periods) if period is not None]
    if angles:
        rows = [
            [variables[axis], _with_error(result.mean_velocity[axis], result.mean_velocity_error[axis])]
            + ([number_text(solved["mean_velocity"][axis], 4)] if solved else [])
            for axis in angles
        ]
        print_table(["", "measured", *["fitted model, solved"] * bool(solved)], rows, title="Mean velocity")


def _print_terms(title: str, result: FieldFit, names: Any, values: Any, errors: Any) -> None:
    terms = zip(result.terms, values.T, errors.T, strict=False)
    rows = [[term, *map(_with_error, value, error)] for term, value, error in terms if error.any()]
    print_table(["term", *names], rows[:_MOST_ROWS], title=_cut_title(title, _MOST_ROWS, len(rows)))


def _print_chain(result: ChainFit) -> None:
    low, high = result.interval("rates")
    columns = (result.counts.data, result.rates.data, result.rates_error.data, low.data, high.data)
    rows = [
        [*ends, count, _with_error(rate, error), f"{lower:.4g} to {upper:.4g}"]
        for ends, count, rate, error, lower, upper in zip(_jumps(result)[:_MOST_ROWS], *columns, strict=False)
    ]
    quantity = "probability" if result.is_discrete else "rate"
    title = _cut_title("Jumps, ± one standard error", _MOST_ROWS, result.counts.nnz)
    print_table(["from", "to", "count", quantity, "95% interval"], rows, title=title)


def _jumps(result: ChainFit) -> list[tuple[str, str]]:
    ends = zip(*result.counts.tocoo().coords, strict=True)
    return [(str(result.states[source]), str(result.states[target])) for source, target in ends]


def _print_matrix(title: str, values: Any, errors: Any, variables: tuple[str, ...]) -> None:
    shown = variables[:_MOST_VARIABLES]
    rows = [
        [name, *map(_with_error, values[row, : len(shown)], errors[row])] for row, name in enumerate(shown)
    ]
    print_table(["", *shown], rows, title=_cut_title(title, _MOST_VARIABLES, len(variables)))


def _cut_title(title: str, most: int, count: int) -> str:
    return title if count <= most else f"{title} (the first {most} of {count:,}; --json has all)"


def _with_error(value: float, error: float) -> str:
    """The value, to the second digit of its error."""
    if not error > 0 or not math.isfinite(value):
        return number_text(value, _DIGITS)
    place = math.floor(math.log10(error)) - 1
    magnitude = math.floor(math.log10(max(abs(value), error)))
    exponent = 0 if -4 <= magnitude <= 6 and place <= 2 else magnitude
    decimals = min(max(exponent - place, 0), 16)
    text = f"{value / 10.0**exponent:z.{decimals}f} ± {error / 10.0**exponent:.{decimals}f}"
    return f"({text})e{exponent:+03d}" if exponent else text


def _verdict(p_value: float) -> str:
    if math.isnan(p_value):
        return "undefined"
    chance = "p < 1e-06" if p_value < 1e-6 else f"p = {p_value:.2g}"
    return f"{'broken' if p_value < 0.05 else 'not rejected'} ({chance})"
