"""The table [views]: marginals of a steady state, and fields derived from it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nessfp.cli.printing import print_table
from nessfp.cli.reports.report import Report, figures
from nessfp.cli.reports.steady import draw_state, grid_summary, state_summary
from nessfp.errors import ModelError
from nessfp.io.result_tables import cell_rows, table_of


def marginal_report(solved: Callable[[], Any], axes: Sequence[int], variables: Sequence[str]) -> Report:
    """P* and K* with the other variables integrated out."""
    state, names = solved(), [variables[axis] for axis in axes]
    marginal = state.marginal(*names) if hasattr(state, "grid") else state.marginal(list(axes))

    def show() -> None:
        title = f"Marginal of {', '.join(names)}"
        rows = [
            (name, mean, *row)
            for name, mean, row in zip(names, marginal.mean, marginal.covariance, strict=True)
        ]
        print_table(("", "mean", *(f"covariance with {name}" for name in names)), rows, title=title, digits=8)

    return Report(
        marginal,
        summary=lambda: state_summary(marginal, names),
        show=show,
        table=lambda: table_of(marginal, names),
        # Only beside the whole state's current can a figure tell a marginal one from round-off.
        draw=lambda: draw_state(state, variables, variables=axes[:2]),
    )


def field_view_report(solved: Callable[[], Any], name: str, view: dict[str, Any]) -> Report:
    """The attribute `name` of a state on a grid."""
    state = solved()
    values = getattr(state, name)
    if values is None:
        raise ModelError(f"it is undefined here: {'; '.join(state.diagnostics.notes)}")
    columns = {name: values}
    if values.shape != state.grid.shape:
        columns = {f"{name}_{variable}": values[..., axis] for axis, variable in enumerate(state.variables)}
    finite = {column: part[np.isfinite(part)] for column, part in columns.items()}
    if name == "stream_function":
        view = {option: value for option, value in view.items() if option != "at"}
    rows = [(column, part.min(), part.max()) for column, part in finite.items() if part.size]
    return Report(
        {"values": values, "variables": state.variables, "grid": state.grid},
        summary=lambda: {"grid": grid_summary(state.grid), "values": values},
        show=lambda: print_table(("field", "least", "greatest"), rows, digits=8),
        table=lambda: cell_rows(state, columns),
        draw=lambda: getattr(figures(), name)(state, **view),
        extras={"points": state.grid.points},
    )
