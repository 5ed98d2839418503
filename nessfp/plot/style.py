"""The look that all figures share. Nothing here changes Matplotlib's backend or rcParams."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.names import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

    # One Axes to divide, or one for each panel.
    Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray
    # The positions at which variables are held, as in {"z": 0.5}.
    Slice: TypeAlias = Mapping[str, float] | Mapping[int, float]

# Maps and colours that stay distinct under every common kind of colour blindness.
DENSITY_MAP = "viridis"
MAGNITUDE_MAP = "cividis"
SIGNED_MAP = "RdBu_r"
# Okabe and Ito's palette: blue, vermilion, green, purple, orange, sky blue, black.
LINE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DENSITY_COLOUR, CURRENT_COLOUR = LINE_COLOURS[:2]
NEUTRAL_COLOUR = "#777777"

PANEL_INCHES = (5.2, 4.2)
_LONGEST_LABEL = 60


def new_figure(
    rows: int = 1, columns: int = 1, *, panel_inches: tuple[float, float] = PANEL_INCHES, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. `options` go to `Figure.subplots`."""
    from matplotlib import pyplot
    from matplotlib.figure import Figure

    size = (panel_inches[0] * columns, panel_inches[1] * rows)
    try:
        figure = pyplot.figure(figsize=size, layout="constrained")
    except (ImportError, RuntimeError):  # the chosen backend needs a display, and there is none
        figure = Figure(figsize=size, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def given_or_new_axes(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is None:
        return new_figure()[1][0]
    if not hasattr(ax, "pcolormesh"):
        raise ModelError(f"ax must be one Matplotlib Axes, but is a {type(ax).__name__}")
    return ax


def given_or_new_panels(
    ax: Any, count: int, *, most_columns: int = 3, panel_inches: tuple[float, float] = PANEL_INCHES
) -> list[Axes]:
    """`count` axes: the caller's sequence of them, parts of the caller's one Axes, or a new figure's."""
    rows = -(-count // most_columns)
    columns = -(-count // rows)
    if ax is None:
        panels = new_figure(rows, columns, panel_inches=panel_inches)[1]
        for spare in panels[count:]:
            spare.remove()
        return panels[:count]
    given = [given_or_new_axes(panel) for panel in np.ravel(np.array(ax, dtype=object))]
    if len(given) >= count:
        return given[:count]
    place = given[0].get_subplotspec() if len(given) == 1 else None
    if place is None:
        raise ModelError(f"this figure has {count} panels, but ax holds {len(given)}; pass {count} axes")
    figure, cells = given[0].figure, place.subgridspec(rows, columns)
    given[0].set_subplotspec(cells[0])
    return [given[0], *(figure.add_subplot(cells[index]) for index in range(1, count))]


def plain_text(label: Any) -> str:
    """A label that Matplotlib draws as it is: no mathtext, no control characters, not too long."""
    text = printable(label)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def label_axes(ax: Axes, horizontal: Any = None, vertical: Any = None, title: Any = None) -> None:
    """Set whichever labels are given, as plain text."""
    for label, setter in ((horizontal, ax.set_xlabel), (vertical, ax.set_ylabel), (title, ax.set_title)):
        if label is not None:
            setter(plain_text(label), usetex=False, parse_math=True)
    if horizontal is not None and type(ax.xaxis.get_major_locator()).__name__ == "AutoLocator":
        ax.locator_params(axis="x", nbins=6)  # more would collide once they have four characters


def add_colour_bar(picture: ScalarMappable, ax: Axes | list[Axes], label: Any, **options: Any) -> Colorbar:
    """A labelled colour bar beside one or several axes."""
    figure = (ax[0] if isinstance(ax, list) else ax).figure
    bar = figure.colorbar(picture, ax=ax, **options)
    bar.set_label(plain_text(label), usetex=False, parse_math=True)
    return bar


def line_style(index: int) -> dict[str, Any]:
    """The colour and dashes of the `index`-th line, so that lines differ after the colours run out."""
    lap, place = divmod(index, len(LINE_COLOURS))
    return {"color": LINE_COLOURS[place], "linestyle": ("-", "--", ":", "-.")[lap % 4]}


def add_legend(ax: Axes, handles: Any, **options: Any) -> None:
    """A legend of the handles' own labels, as plain text."""
    labels = [plain_text(handle.get_label()) for handle in handles]
    for text in ax.legend(handles, labels, fontsize="small", **options).get_texts():
        text.set(usetex=False, parse_math=True)


def colour_scale(values: Any) -> dict[str, Any]:
    """The colour map for these values: diverging about zero if they have both signs."""
    finite = np.asarray(values)[np.isfinite(values)]
    largest = np.abs(finite).max(initial=0)
    if min(finite.max(initial=0), -finite.min(initial=0)) > 0.02 * largest:
        return {"cmap": SIGNED_MAP, "vmin": -largest, "vmax": largest}
    return {"cmap": DENSITY_MAP}


def one_or_all(panels: list[Axes]) -> Axes | list[Axes]:
    """What a figure's function returns: its one Axes, or the list of them."""
    return panels[0] if len(panels) == 1 else panels


def add_remark(ax: Axes, text: str) -> None:
    """A few words in the top corner, legible over any colour."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 2}
    ax.text(
        0.97, 0.97, plain_text(text), transform=ax.transAxes, ha="right", va="top", size="small", bbox=box
    )
