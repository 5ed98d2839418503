"""A sweep's results against its parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.plot import style
from nessfp.plot.usual import refusal
from nessfp.studies.sweeps.table import SweepTable, cell_text, number_columns

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

    from nessfp.plot.style import Panels

_MOST_PANELS = 12
_MOST_NAMED_LINES = 12
_MOST_LINES = 500
_MOST_CURVES_BEFORE_A_MAP = 6


def sweep(
    table: SweepTable, ax: Panels | None = None, *, columns: str | Sequence[str] | None = None
) -> Axes | list[Axes]:
    """Draw a sweep's results against its parameters.

    The parameter with the most values runs along the horizontal axis, and the others give one curve each. Two
    parameters with more than six values each give a map. Crosses mark failed points.

    Parameters
    ----------
    table
        The result of `nessfp.sweep`.
    ax
        A list of Matplotlib axes, one for each panel, or one that is split. By default those of a new figure.
    columns
        The names of the results that get a panel. By default the first twelve that are one number per point.

    Returns
    -------
    Axes or list of Axes
        A list if there are several panels.
    """
    if not isinstance(table, SweepTable):
        raise refusal("the table from nf.sweep", table)
    names = number_columns(table, columns)
    if columns is None:
        arrays = [name for name in table if name not in table.parameters and table[name].dtype.kind in "biuf"]
        names = (names or arrays)[:_MOST_PANELS]
    if not names:
        raise ModelError("the table has no column of real numbers to draw; see table.errors")
    panels = style.given_or_new_panels(ax, len(names))
    varying = [axis for axis, count in enumerate(table.shape) if count > 1]
    is_surface = len(varying) == 2 and all(table.shape[axis] > _MOST_CURVES_BEFORE_A_MAP for axis in varying)
    for panel, name in zip(panels, names, strict=True):
        if is_surface and table[name].ndim == 1:
            _draw_map(panel, table, name, *varying)
        else:
            _draw_curves(panel, table, name, with_legend=panel is panels[0] or table[name].ndim > 1)
    return style.one_or_all(panels)


def _values_along(table: SweepTable, axis: int) -> np.ndarray:
    return table[table.parameters[axis]][np.arange(table.shape[axis]) * int(np.prod(table.shape[axis + 1 :]))]


def _lay_out(axis: Any, set_scale: Any, values: np.ndarray) -> np.ndarray:
    """The places of a parameter's values on an axis, which is logarithmic for a geometric range."""
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        axis.set_ticks(range(len(values)), [style.plain_text(cell_text(value)) for value in values])
        return np.arange(len(values), dtype=float)
    ordered = np.sort(values).astype(float)
    if len(values) > 2 and ordered[0] > 0 and ordered[-1] >= 10 * ordered[0]:
        middle = np.median(ordered)
        geometric_offset = abs(np.log(middle / ordered[0]) / np.log(ordered[-1] / ordered[0]) - 0.5)
        if geometric_offset < abs((middle - ordered[0]) / np.ptp(ordered) - 0.5):
            set_scale("log")
    return values.astype(float)


def _draw_curves(ax: Axes, table: SweepTable, name: str, with_legend: bool) -> None:
    along = int(np.argmax(table.shape))
    others = [each for axis, each in enumerate(table.parameters) if axis != along and table.shape[axis] > 1]
    places = _lay_out(ax.xaxis, ax.set_xscale, _values_along(table, along))
    order = np.argsort(places)
    curves = np.moveaxis(np.arange(len(table)).reshape(table.shape), along, -1).reshape(-1, len(places))
    column = table[name].astype(float)
    count = len(curves) * column[0].size
    if count > _MOST_LINES:
        raise ModelError(f"{name!r} would need {count:,} curves; choose other columns, or use table.reshaped")
    for rows in curves[:, order]:
        setting = [f"{other} = {cell_text(table[other][rows[0]])}" for other in others]
        for entry in np.ndindex(column.shape[1:]):
            label = ", ".join([*setting, f"entry {list(entry)}"] if entry else setting)
            marker = "o" if len(places) <= 40 else None
            look = style.line_style(len(ax.lines))
            ax.plot(places[order], column[rows, *entry], marker=marker, markersize=4, label=label, **look)
    if with_legend and 1 < count <= _MOST_NAMED_LINES:
        style.add_legend(ax, ax.lines[-count:])
    is_failed = table.failed[curves].any(axis=0)
    if is_failed.any():
        floor = np.full(is_failed.sum(), 0.03)
        ax.plot(places[is_failed], floor, "x", color="black", transform=ax.get_xaxis_transform())
    finite = column[np.isfinite(column)]
    if finite.size and finite.min() > 1e-20 * finite.max() > 0 and finite.max() > 1e3 * np.median(finite):
        ax.set_yscale("log")
    style.label_axes(ax, table.parameters[along], name)


def _draw_map(ax: Axes, table: SweepTable, name: str, first: int, second: int) -> None:
    places = [
        _lay_out(ax.xaxis, ax.set_xscale, _values_along(table, first)),
        _lay_out(ax.yaxis, ax.set_yscale, _values_along(table, second)),
    ]
    shape = (table.shape[first], table.shape[second])
    values = table[name].astype(float).reshape(shape)[np.ix_(*map(np.argsort, places))]
    edges = [
        np.exp(_edges(np.log(each))) if scale == "log" else _edges(each)
        for each, scale in zip(places, (ax.get_xscale(), ax.get_yscale()), strict=True)
    ]
    picture = ax.pcolormesh(*edges, np.ma.masked_invalid(values.T), **style.colour_scale(values))
    failed = np.nonzero(table.failed.reshape(shape))
    ax.plot(places[0][failed[0]], places[1][failed[1]], "x", color="black")
    style.add_colour_bar(picture, ax, name)
    style.label_axes(ax, table.parameters[first], table.parameters[second])


def _edges(places: np.ndarray) -> np.ndarray:
    ordered = np.sort(places)
    middles = (ordered[1:] + ordered[:-1]) / 2
    return np.concatenate([[2 * ordered[0] - middles[0]], middles, [2 * ordered[-1] - middles[-1]]])
