"""The usual figure of any result: the one that its contents name, or a plain one of its numbers."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from nessfp.errors import ModelError
from nessfp.kinds import kind_of
from nessfp.plot import style
from nessfp.support.results import Chart, Columns, LabelColumn, Quantity, Result
from nessfp.support.results.tabulating import columns_of, largest_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 8
_MOST_MARKERS = 40
_MOST_TICKS = 30


def draw(result: Result, ax: Any = None, **options: Any) -> Axes | list[Axes]:
    """What `result.plot` does."""
    contents = result._contents()
    if isinstance(contents.figure, str):
        return getattr(import_module("nessfp.plot"), contents.figure)(result, ax, **options)
    if options:
        raise ModelError(
            f"the figure of a {type(result).__name__} takes only ax; leave out {', '.join(options)}"
        )
    if contents.figure is not None:
        return _draw_chart(style.given_or_new_axes(ax), contents.figure, columns_of(contents))
    drawn = [
        (quantity, value)
        for quantity in contents.shown_quantities
        if quantity.labels is not None and (value := quantity.value()) is not None and value.ndim
        if not (sparse.issparse(value) and len(quantity.labels) > _MOST_TICKS)
    ]
    panels = style.given_or_new_panels(ax, len(drawn), panel_inches=(4.2, 3.4))
    for panel, (quantity, value) in zip(panels, drawn, strict=True):
        (_draw_vector if value.ndim == 1 else _draw_matrix)(panel, quantity, value)
    return style.one_or_all(panels)


def usual_figure(value: object) -> str | Chart | None:
    """What a result says that its figure is. None for anything else."""
    return value._contents().figure if isinstance(value, Result) else None


def refusal(subject: str, value: object) -> ModelError:
    """The error of a function that draws `subject`, and was given something else."""
    cure = "; its own plot() draws it" if isinstance(value, Result) else ""
    cure = "; call its steady_state() first" if kind_of(value) else cure
    return ModelError(f"this draws {subject}, not a {type(value).__name__}{cure}")


def _draw_chart(ax: Axes, chart: Chart, columns: Columns) -> Axes:
    (horizontal, places), curves = columns[0], columns[chart.first_curve :]
    places = _label_ticks(ax, places.labels) if isinstance(places, LabelColumn) else np.asarray(places)
    try:
        curves = [(name, np.asarray(values, dtype=float)) for name, values in curves[: chart.curves]]
    except TypeError:
        raise ModelError("formulas cannot be drawn; give every symbol a value") from None
    chosen = largest_columns(curves, _MOST_CURVES)
    order = np.argsort(places)
    for count, (name, values) in enumerate(chosen):
        look: dict[str, Any] = style.line_style(count) | {
            "marker": "." if len(places) <= _MOST_MARKERS else ""
        }
        if not chart.is_joined:
            look |= {"linestyle": "", "marker": "o" if len(places) <= 10 * _MOST_MARKERS else "."}
        ax.plot(places[order], np.where(np.isfinite(values), values, np.nan)[order], label=name, **look)
    if any(np.isinf(values).any() for _, values in chosen):
        style.add_remark(ax, "blank where infinite")
    if len(curves) > 1:
        style.add_legend(ax, list(ax.lines)[-len(chosen) :])
    title = f"the {len(chosen)} largest of {len(curves):,}" if len(chosen) < len(curves) else None
    style.label_axes(
        ax, chart.horizontal or horizontal, chart.vertical or curves[0][0].replace("_", " "), title
    )
    return ax


def _draw_vector(ax: Axes, quantity: Quantity, values: np.ndarray) -> None:
    errors = None if quantity.error is None else np.nan_to_num(quantity.error(), posinf=0)
    ax.errorbar(_label_ticks(ax, quantity.labels), values, errors, fmt="o", color=style.DENSITY_COLOUR)
    ax.set_xlim(-0.5, len(values) - 0.5)
    style.label_axes(ax, title=quantity.title or quantity.heading.capitalize())


def _draw_matrix(ax: Axes, quantity: Quantity, values: Any) -> None:
    values = values.toarray() if sparse.issparse(values) else values
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    style.add_colour_bar(ax.imshow(values, cmap=style.SIGNED_MAP, vmin=-largest, vmax=largest), ax, "")
    _label_ticks(ax, quantity.labels)
    if len(values) <= _MOST_TICKS:
        ax.set_yticks(ax.get_xticks(), [style.plain_text(label) for label in quantity.labels or ()])
    style.label_axes(ax, title=quantity.title or quantity.heading.capitalize())


def _label_ticks(ax: Axes, labels: Any) -> np.ndarray:
    """The places 0, 1, ... along the horizontal axis, named if they are few."""
    places = np.arange(len(labels))
    if len(labels) <= _MOST_TICKS:
        texts = [style.plain_text(label) for label in labels]
        slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(map(len, texts)) > 30 else {}
        ax.set_xticks(places, texts, usetex=False, parse_math=True, **slant)
    return places
