"""The figure of a steady state with a cycle or with modes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.plot import style
from nessfp.plot.painting import along_line, paint
from nessfp.plot.sections import choose
from nessfp.plot.state_fields import FieldPicture, names_of
from nessfp.plot.states import steady_state
from nessfp.plot.usual import refusal, usual_figure
from nessfp.support.doubts import unjudged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nessfp.plot.style import Panels, Slice
    from nessfp.support.protocols import State
    from nessfp.support.types import Variables

_ROWS_IN_TIME, _FRAMES, _MOST_MODES = 96, 4, 6


@unjudged()
def driven(
    state: State, ax: Panels | None = None, *, variables: Variables | None = None, at: Slice | None = None
) -> Axes | list[Axes]:
    """Draw a steady state through the cycle of its drive, and in each of its modes.

    With one variable shown, the mean P* and K* stand beside the part of P* in each mode and a map of P over
    the cycle. With two, each of four times and of up to six modes has a panel.

    Parameters
    ----------
    state
        The steady state of a model with a periodic drive or with modes.
    ax
        A list of Matplotlib axes, one for each panel, or one that is split. By default those of a new figure.
    variables, at
        What to show, as in `steady_state`.

    Returns
    -------
    Axes or list of Axes
        A list if there are several panels.
    """
    if usual_figure(state) != "driven":
        raise refusal("the steady state of a model with a periodic drive or with modes", state)
    whole: Any = state
    choice, period = choose(names_of(state), variables, at), whole.drive_period
    shares = dict(zip(whole.labels, whole._shares, strict=False))
    modes = {
        label: whole[label]
        for label in sorted(shares, key=shares.__getitem__)[-_MOST_MODES:]
        if shares[label] > 0
    }
    modes = {label: modes[label] for label in shares if label in modes}
    if len(choice.shown) == 2:
        times = np.arange(_FRAMES) * period / _FRAMES if period else ()
        parts = [(f"t = {time:.4g}", whole.at_time(time)) for time in times]
        parts += [(f"{label}: {shares[label]:.1%}", part) for label, part in modes.items()]
        panels = style.given_or_new_panels(
            ax, len(parts), most_columns=2 if len(parts) == 4 else 3, panel_inches=(4.2, 3.4)
        )
        window = FieldPicture(state, choice).section.window
        for panel, (title, part) in zip(panels, parts, strict=True):
            steady_state(part, panel, variables=variables, at=at).set(xlim=window[0], ylim=window[1])
            style.label_axes(panel, title=", ".join(filter(None, [title, choice.caption])))
        return style.one_or_all(panels)
    mean, *panels = style.given_or_new_panels(ax, 1 + bool(modes) + bool(period), panel_inches=(4.6, 3.6))
    steady_state(state, mean, variables=variables, at=at)
    style.label_axes(
        mean,
        title=", ".join(filter(None, ["mean over the cycle" if period else "all modes", choice.caption])),
    )
    section = FieldPicture(state, choice).section
    if modes:
        curves = []
        for index, (label, part) in enumerate(modes.items()):
            curves.append(
                paint(
                    panels[0], section, shares[label] * FieldPicture(part, choice).density, "P* in each mode"
                )
            )
            curves[-1].set(label=f"{label}: {shares[label]:.1%}", **style.line_style(index))
        panels[0].set_xlim(section.window[0])
        style.add_legend(panels[0], curves)
    if period:
        times = (np.arange(_ROWS_IN_TIME) + 0.5) * period / _ROWS_IN_TIME
        lines = [along_line(section, FieldPicture(whole.at_time(time), choice).density) for time in times]
        rows = np.array([density for _, density in lines])
        picture = panels[-1].pcolormesh(
            times, lines[0][0], rows.T, cmap=style.DENSITY_MAP, vmin=0, rasterized=True
        )
        panels[-1].set_ylim(section.window[0])
        style.label_axes(panels[-1], "t", choice.labels[0], "through the cycle")
        style.add_colour_bar(picture, panels[-1], "P")
    return [mean, *panels]
