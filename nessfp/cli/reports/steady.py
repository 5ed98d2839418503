"""A steady state of any kind, as text and as JSON."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.cli.printing import DIGITS, print_matrix, print_note, print_rows, print_table
from nessfp.cli.reports.report import Report, by_pair, figures, label_keys, viewpoint
from nessfp.io.result_tables import table_of
from nessfp.support.names import printable

_TOTALS = ("entropy_production", "squared_current_norm")
_GRID_DIGITS = 8


def steady_report(file: Any, state: Any) -> Report:
    """The steady state, with the file's own averages and fluxes."""
    if file.is_exact and file.grid is not None:
        print_note("the exact steady state has no walls; for those of the file's domain, add --method fipy")
    measured = file.measure(state)
    named = {
        "averages": {name: measured[name] for name in file.averages},
        "fluxes": {name: measured[name] for name in file.fluxes},
    }
    errors = {}
    if getattr(state, "error", None) is not None:
        errors = {name: state.average_error(average.formula) for name, average in file.averages.items()}
        named["average_errors"] = errors

    def show() -> None:
        print(printable(f"{file.title or file.path}: {describe(state)}"))
        show_state(state, file.variables)
        for title in ("averages", "fluxes"):
            rows = [(name, value, *_plus_minus(errors.get(name))) for name, value in named[title].items()]
            if rows:
                digits = _GRID_DIGITS if hasattr(state, "grid") else DIGITS
                print_table(None, rows, title=title.capitalize(), digits=digits)

    return Report(
        state,
        summary=lambda: state_summary(state, file.variables) | named,
        show=show,
        table=lambda: table_of(state, file.variables),
        draw=lambda: draw_state(state, file.variables, **viewpoint(file)),
        extras={
            f"{title}.{name}": value for title, values in named.items() for name, value in values.items()
        },
    )


def describe(state: Any) -> str:
    """What was solved, and how."""
    if hasattr(state, "probabilities"):
        time = " in discrete time" if state.is_discrete else ""
        return f"a chain of {len(state.states):,} states{time}, solved by {state.method}"
    if hasattr(state, "grid"):
        return f"solved by the {state.method} route on {state.grid!r}"
    return f"a linear model of {state.dimension} variable{'s' * (state.dimension > 1)}, solved exactly"


def draw_state(state: Any, names: Sequence[str], **view: Any) -> Any:
    """The state's figure. A Gaussian state does not know the file's names for its variables."""
    ax = figures().steady_state(state, **view)
    if hasattr(state, "circulation"):
        from nessfp.plot.sections import choose
        from nessfp.plot.style import label_axes

        label_axes(ax, *choose(names, view.get("variables"), view.get("at")).labels)
    return ax


def state_summary(state: Any, variables: Sequence[str]) -> dict[str, Any]:
    """The state's attributes, under their own names."""

    def attributes(*names: str) -> dict[str, Any]:
        return {name: getattr(state, name) for name in names}

    if hasattr(state, "probabilities"):
        keys = label_keys(state.states)
        return attributes("method", "residual", "is_discrete", *_TOTALS) | {
            "states": keys,
            "probabilities": dict(zip(keys, state.probabilities.tolist(), strict=True)),
            "log_probabilities": dict(zip(keys, state.log_probabilities.tolist(), strict=True)),
            "currents": by_pair(state.currents, keys),
            "traffic": by_pair(state.traffic, keys),
        }
    if hasattr(state, "grid"):
        names = ("method", "variables", *_TOTALS, "mean", "covariance", "diagnostics", "error")
        return attributes(*names) | {"grid": grid_summary(state.grid)} | attributes("density", "current")
    names = (*_TOTALS, "has_detailed_balance", "mean", "covariance", "circulation", "force", "noise")
    return {"method": "exact", "variables": variables} | attributes(*names)


def grid_summary(grid: Any) -> dict[str, Any]:
    """Enough to place the values of a field."""
    cells = ("axes", "mask") if hasattr(grid, "axes") else ("points",)
    return {name: getattr(grid, name) for name in ("bounds", "shape", "periodic", "cell_volume", *cells)}


def show_state(state: Any, variables: Sequence[str]) -> None:
    """Print the totals, and then P* and K* or their moments."""
    if hasattr(state, "probabilities"):
        _show_chain(state)
    elif hasattr(state, "grid"):
        _show_field(state)
    else:
        print_table(None, [*_total_rows(state), ("detailed balance", state.has_detailed_balance)])
        print_rows("Mean", None, state.mean, lambda axis: (variables[axis], state.mean[axis]))
        print_matrix("Covariance C", state.covariance, variables)
        print_matrix("Circulation A, with K* = A grad P*", state.circulation, variables)


def _total_rows(state: Any) -> list[tuple[Any, ...]]:
    error = getattr(state, "error", None)
    return [
        (name.replace("_", " "), getattr(state, name), *_plus_minus(getattr(error, name, None)))
        for name in _TOTALS
    ]


def _plus_minus(error: float | None) -> tuple[str, ...]:
    return () if error is None else (f"+/- {error:.2g}",)


def _show_chain(state: Any) -> None:
    labels, probabilities = state.states, state.probabilities
    print_table(None, [*_total_rows(state), ("residual", f"{state.residual:.1e}")])
    print_rows(
        "Probabilities P*",
        ("state", "probability"),
        probabilities,
        lambda row: (str(labels[row]), probabilities[row]),
    )
    currents = sparse.coo_array(state.currents)
    is_forward = currents.data > 0
    origins, destinations, values = (part[is_forward] for part in (currents.row, currents.col, currents.data))
    if not values.size:
        print("\nNo current flows: the state is in detailed balance.")
        return

    def current_row(row: int) -> tuple[Any, ...]:
        origin, destination = int(origins[row]), int(destinations[row])
        return str(labels[origin]), str(labels[destination]), values[row], state.traffic[origin, destination]

    print_rows("Net currents K*", ("from", "to", "current", "traffic"), values, current_row)


def _show_field(state: Any) -> None:
    print_table(None, _total_rows(state), digits=_GRID_DIGITS)
    print_table(
        None, zip(state.variables, np.atleast_1d(state.mean), strict=True), title="Mean", digits=_GRID_DIGITS
    )
    print_matrix("Covariance", state.covariance, state.variables, _GRID_DIGITS)
    diagnostics = state.diagnostics
    rows = [
        ("residual", diagnostics.residual),
        ("largest cell Peclet number", diagnostics.peclet),
        ("mass beside the walls", diagnostics.wall_mass),
        ("order of the scheme", diagnostics.order),
    ]
    if diagnostics.negative_mass:
        rows.append(("negative mass", diagnostics.negative_mass))
    if state.error is not None:
        rows.append((f"rtol = {state.error.rtol:g} met", state.error.converged))
    print_table(None, rows, title="Diagnostics", digits=3)
    for note in diagnostics.notes:
        print(f"  note: {printable(note)}")
