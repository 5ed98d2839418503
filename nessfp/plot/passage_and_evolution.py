"""Figures of exit times, committors, and densities in time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nessfp.plot import style
from nessfp.plot.painting import along_line, paint
from nessfp.plot.sections import Choice, Section, choose
from nessfp.plot.stretched import stretch_axis
from nessfp.plot.usual import refusal, usual_figure
from nessfp.support.arrays import Floats
from nessfp.support.doubts import unjudged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nessfp.continuum import FieldEvolution, ScalarField
    from nessfp.plot.style import Panels, Slice
    from nessfp.support.types import Variables

_MOST_CURVES = 7
_MOST_FRAMES = 6


@unjudged()
def field(
    values: ScalarField,
    ax: Axes | None = None,
    *,
    variables: Variables | None = None,
    at: Slice | None = None,
) -> Axes:
    """Draw mean first-passage times or a committor, with contours in two dimensions.

    Parameters
    ----------
    values
        The `ScalarField` from a model's `mean_first_passage_time` or `committor`.
    ax
        The Matplotlib axes to draw on. By default those of a new figure.
    variables
        The name or index of one variable to show, or a pair of them. By default the first two.
    at
        Where to hold the others, such as `{"z": 0.5}`. By default in the middle of the domain.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    if usual_figure(values) != "field":
        raise refusal("a Langevin model's passage times or committor", values)
    choice = choose(values.variables, variables, at)
    middles = {axis: float(values.grid._middle[axis]) for axis in choice.integrated}
    section = Section(values.grid, Choice(choice.names, choice.shown, choice.fixed | middles))
    ax = style.given_or_new_axes(ax)
    finite = np.where(np.isfinite(values.values), values.values, np.nan)
    shown = section.to_paint(finite)
    known = shown[np.isfinite(shown)]
    # Times from far out on a stretched axis grow by many powers of ten.
    is_logarithmic = values.grid.stretch is not None and values.name != "committor" and _spans_decades(known)
    if is_logarithmic:
        shown, known = np.where(shown > 0, shown, np.nan), known[known > 0]
    paint(ax, section, shown, values.name.replace("_", " "), norm="log" if is_logarithmic else None)
    if is_logarithmic and len(choice.shown) == 1:
        ax.set_yscale("log")
    if len(choice.shown) == 2 and known.size and np.ptp(known) > 1e-9 * np.abs(known).max():
        levels = (np.geomspace if is_logarithmic else np.linspace)(known.min(), known.max(), 11)[1:-1]
        ax.contour(
            *section.axes, np.ma.masked_invalid(section.cut(finite).T), levels, colors="white", linewidths=0.5
        )
    for name, axis, bounds in zip("xy", choice.shown, section.bounds, strict=False):
        if values.grid.stretch and (pair := values.grid.stretch[axis]):
            stretch_axis(ax, name, pair, bounds)
    if np.isinf(values.values).any():
        style.add_remark(ax, "blank where infinite")
    return ax


def _spans_decades(values: Floats) -> bool:
    positive = values[values > 0]
    return bool(positive.size and positive.max() > 100 * np.quantile(positive, 0.1))


@unjudged()
def evolution(
    result: FieldEvolution,
    ax: Panels | None = None,
    *,
    variables: Variables | None = None,
    at: Slice | None = None,
) -> Axes | list[Axes]:
    """Draw the density in time: up to seven curves for one variable, or six panels for two.

    Parameters
    ----------
    result
        The result of `Langevin.evolve`.
    ax
        A list of Matplotlib axes, one for each panel, or one that is split. By default those of a new figure.
    variables, at
        What to show, as in `steady_state`.

    Returns
    -------
    Axes or list of Axes
        A list if there are several panels.
    """
    if usual_figure(result) != "evolution":
        raise refusal("the result of a Langevin model's evolve", result)
    times = np.ravel(result.times)
    densities = np.reshape(result.density, (len(times), *result.grid.shape))
    section = Section(result.grid, choose(result.variables, variables, at), densities.sum(axis=0))
    is_line = len(section.choice.shown) == 1
    picks = np.unique(np.linspace(0, len(times) - 1, _MOST_CURVES if is_line else _MOST_FRAMES).round())
    frames = [
        (f"t = {times[index]:.4g}", section.to_paint(densities[index]))
        for index in np.argsort(times)[picks.astype(int)]
    ]
    if is_line:
        ax = style.given_or_new_panels(ax, 1)[0]
        curves = [
            ax.plot(*along_line(section, density), label=label, **style.line_style(index))[0]
            for index, (label, density) in enumerate(frames)
        ]
        # A start from one point is a spike, which would flatten all the other curves.
        peaks = sorted(section.peak(density) for _, density in frames)
        ax.set_ylim(0, 1.1 * min(peaks[-1], 3 * peaks[-min(2, len(peaks))]) or 1)
        ax.set_xlim(section.window[0])
        style.label_axes(ax, section.choice.labels[0], "P", section.choice.caption)
        style.add_legend(ax, curves)
        return ax
    panels = style.given_or_new_panels(ax, len(frames), panel_inches=(4.0, 3.2))
    for panel, (label, density) in zip(panels, frames, strict=True):
        paint(panel, section, density, "P", vmin=0, vmax=section.peak(density) or None)
        style.label_axes(panel, title=", ".join(filter(None, [label, section.choice.caption])))
    return style.one_or_all(panels)
