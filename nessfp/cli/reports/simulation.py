"""A simulation's averages, as JSON and as text. Each standard error is under `<name>_error`."""

from typing import Any

from nessfp.cli.printing import print_matrix, print_rows, print_table
from nessfp.cli.reports.report import by_pair, label_keys
from nessfp.cli.reports.steady import grid_summary
from nessfp.support.names import printable

_DIGITS = 5
_FIELD_ESTIMATES = ("entropy_production", "mean", "velocity", "covariance", "circulation")


def simulation_summary(run: Any, file: Any) -> dict[str, Any]:
    """What repeats the run, and its statistics if any were gathered."""
    summary = {"scheme": run.scheme, "seed": run.seed}
    if file.kind != "chain":
        summary["variables"] = run.variables
    statistics = run.statistics
    if statistics is None:
        return summary
    for suffix, part in (("", "value"), ("_error", "error")):
        values = (
            _chain_values(statistics, file, part) if file.kind == "chain" else _field_values(statistics, part)
        )
        summary |= {name + suffix: value for name, value in values.items()}
    if getattr(statistics, "grid", None) is not None:
        summary["grid"] = grid_summary(statistics.grid)
    return summary | {"notes": getattr(statistics, "notes", ())}


def _field_values(statistics: Any, part: str) -> dict[str, Any]:
    names = _FIELD_ESTIMATES + (() if statistics.grid is None else ("density", "current"))
    return {name: getattr(getattr(statistics, name), part, None) for name in names}


def _chain_values(statistics: Any, file: Any, part: str) -> dict[str, Any]:
    keys = label_keys(statistics.states)
    return {
        "entropy_production": getattr(statistics.entropy_production, part),
        "probabilities": dict(zip(keys, getattr(statistics.probabilities, part).tolist(), strict=True)),
        "currents": by_pair(getattr(statistics.currents, part), keys),
        "fluxes": {name: getattr(statistics.flux(jumps), part) for name, jumps in file.fluxes.items()},
    }


def show_simulation(summary: dict[str, Any]) -> None:
    """Print the summary of a run."""
    count = summary["paths"]
    print(
        f"{count:,} path{'s' * (count > 1)} of duration {summary['duration']:g}, "
        f"by the scheme {summary['scheme']}, with --seed {summary['seed']}"
    )
    if "entropy_production" not in summary:
        return
    total = _with_error(
        "entropy production", summary["entropy_production"], summary["entropy_production_error"]
    )
    print_table(None, [total], title="Averages over the run, with standard errors")
    for name in ("mean", "velocity", "probabilities", "fluxes"):
        if name in summary:
            _show_estimates(
                name.capitalize(), summary[name], summary[f"{name}_error"], summary.get("variables")
            )
    for name, title in (("covariance", "Covariance C"), ("circulation", "Circulation A")):
        if name in summary:
            print_matrix(title, summary[name], summary["variables"], _DIGITS)
            print_matrix("Its standard error", summary[f"{name}_error"], summary["variables"], 2)
    for note in summary["notes"]:
        print(f"  note: {printable(note)}")


def _show_estimates(title: str, values: Any, errors: Any, variables: Any) -> None:
    if isinstance(values, dict):
        variables, values, errors = list(values), list(values.values()), list(errors.values())
    if len(values):
        print_rows(title, None, values, lambda row: _with_error(variables[row], values[row], errors[row]))


def _with_error(name: str, value: float | None, error: float | None) -> tuple[Any, ...]:
    return (name, None) if value is None else (name, f"{value:.{_DIGITS}g}", f"+/- {error:.2g}")
