"""The tables [passage] and [committor]: how long escape takes, and where it leads."""

from typing import Any

import numpy as np

from nessfp.cli.printing import print_rows, print_table
from nessfp.cli.reports.report import Report, figures, label_keys, viewpoint
from nessfp.cli.reports.steady import grid_summary
from nessfp.io.result_tables import table_of

_MOST_TICKS = 30


def escape_report(file: Any, targets: Any, sources: Any = None, at: np.ndarray | None = None) -> Report:
    """The committor if there are `sources`, and otherwise the mean first passage time."""
    name, regions = (
        ("mean_first_passage_time", [targets]) if sources is None else ("committor", [sources, targets])
    )
    if file.kind == "chain":
        return _chain_report(name, file.model.states, getattr(file.model, name)(*regions))
    field = getattr(file.langevin, name)(*regions, file.grid, method=file.grid_method)
    points = np.empty((0, len(file.variables))) if at is None else at
    chosen = field.at(points) if len(points) else np.empty(0)

    def show() -> None:
        rows = [("least", np.nanmin(field.values)), ("greatest", np.nanmax(field.values))]
        for point, value in zip(points, chosen, strict=True):
            rows.append((f"at ({', '.join(f'{coordinate:g}' for coordinate in point)})", value))
        print_table(None, rows, title=name.replace("_", " ").capitalize(), digits=8)

    def summary() -> dict[str, Any]:
        return {"at": points, "values_at": chosen, "grid": grid_summary(field.grid), "values": field.values}

    return Report(
        field, summary, show, lambda: table_of(field), lambda: figures().field(field, **viewpoint(file))
    )


def _chain_report(name: str, states: Any, values: np.ndarray) -> Report:
    keys, title = label_keys(states), name.replace("_", " ")

    def draw() -> Any:
        from nessfp.plot import style

        ax = style.given_or_new_axes(None)
        ax.plot(np.where(np.isfinite(values), values, np.nan), "o", color=style.DENSITY_COLOUR)
        if len(keys) <= _MOST_TICKS:
            ax.set_xticks(range(len(keys)), [style.plain_text(key) for key in keys], rotation=45, ha="right")
        style.label_axes(ax, "state", title)
        return ax

    return Report(
        {"states": states, "values": values},
        summary=lambda: {"values": dict(zip(keys, values.tolist(), strict=True))},
        show=lambda: print_rows(
            title.capitalize(), ("state", "value"), values, lambda row: (keys[row], values[row])
        ),
        table=lambda: (("state", name), zip(keys, values, strict=True)),
        draw=draw,
    )
