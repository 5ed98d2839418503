"""The figure of a tuned model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.plot import style
from nessfp.plot.states import steady_state
from nessfp.plot.usual import refusal, usual_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nessfp.design import Tuning
    from nessfp.plot.style import Panels

_MOST_PARAMETERS = 20


def tuning(result: Tuning, ax: Panels | None = None, **options: Any) -> list[Axes]:
    """Draw a tuned steady state beside any target, and each parameter between its bounds.

    Parameters
    ----------
    result
        The result of `nessfp.design.tune`.
    ax
        A list of Matplotlib axes, one for each panel, or one that is split. By default those of a new figure.
    **options
        For `steady_state`, such as `variables=` and `at=`.

    Returns
    -------
    list of Axes
        The panels of the states, and last that of the parameters.
    """
    if usual_figure(result) != "tuning":
        raise refusal("the result of nf.design.tune", result)
    states = {"tuned": result.state} | ({} if result.target is None else {"target": result.target})
    *panels, last = style.given_or_new_panels(ax, len(states) + 1, panel_inches=(4.8, 3.6))
    for panel, (title, state) in zip(panels, states.items(), strict=True):
        style.label_axes(steady_state(state, panel, **options), title=title)
    if len(panels) == 2 and result.state.variables:
        for first, second in ((panels[0].xaxis, panels[1].xaxis), (panels[0].yaxis, panels[1].yaxis)):
            ends = np.concatenate([first.get_view_interval(), second.get_view_interval()])
            for panel in panels:
                panel.set(**{f"{first.axis_name}lim": (ends.min(), ends.max())})
    ranges = result._ranges[:_MOST_PARAMETERS]
    rows = np.arange(len(ranges))
    last.hlines(rows, 0, 1, color="0.8", linewidth=3)
    last.plot(ranges[:, 3], rows, "o", color=style.DENSITY_COLOUR)
    for row, (value, low, high, place) in zip(rows, ranges, strict=True):
        look: dict[str, Any] = {"textcoords": "offset points", "size": "small", "va": "center"}
        last.annotate(f"{value:.4g}", (place, row), (0, 9), ha="center", **look)
        last.annotate(f"{low:.3g}", (0, row), (-6, 0), ha="right", color="0.4", **look)
        last.annotate(f"{high:.3g}", (1, row), (6, 0), ha="left", color="0.4", **look)
    last.set_yticks(rows, [style.plain_text(label) for label in result._labels[: len(rows)]], usetex=False)
    last.set(xticks=[], xlim=(-0.22, 1.22), ylim=(len(rows) - 0.4, -0.7))
    style.label_axes(last, f"{result.goal:.28}: {result.value:.4g}", title="parameters within their bounds")
    return [*panels, last]
