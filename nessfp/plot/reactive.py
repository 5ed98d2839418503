"""The figure of a reactive flux on a domain."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nessfp.plot import style
from nessfp.plot.painting import paint
from nessfp.plot.sections import Section, choose
from nessfp.plot.streams import draw_streamlines
from nessfp.plot.usual import refusal, usual_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nessfp.continuum.fields.reactive import FieldReactiveFlux
    from nessfp.plot.style import Slice
    from nessfp.support.types import Variables


def reactive_flux(
    flux: FieldReactiveFlux,
    ax: Axes | None = None,
    *,
    variables: Variables | None = None,
    at: Slice | None = None,
) -> Axes:
    """Draw the density of reactive paths, with their current.

    Parameters
    ----------
    flux
        The result of `Langevin.reactive_flux`.
    ax, variables, at
        Where to draw and what to show, as in `steady_state`.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    if usual_figure(flux) != "reactive_flux":
        raise refusal("a Langevin model's reactive flux", flux)
    section = Section(flux.grid, choose(flux.variables, variables, at), flux.density)
    ax, current = style.given_or_new_axes(ax), section.cut_vectors(flux.current)
    paint(ax, section, section.to_paint(flux.density), "density of reactive paths", vmin=0)
    if len(section.choice.shown) == 2:
        draw_streamlines(ax, section, current)
    else:
        second = ax.twinx()
        second.plot(section.axes[0], current[..., 0], color=style.CURRENT_COLOUR, linestyle="--")
        second.set_ylim(1.3 * min(0, np.nanmin(current)), 1.3 * max(0, np.nanmax(current)) or None)
        second.set_ylabel("their current (dashed)", color=style.CURRENT_COLOUR)
    style.add_remark(ax, f"rate {flux.rate:.4g}")
    return ax
