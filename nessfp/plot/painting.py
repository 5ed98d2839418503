"""Draw a scalar field as a curve or in colour."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.plot import style
from nessfp.plot.sections import Section
from nessfp.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def paint(ax: Axes, section: Section, values: Floats, label: str | None, **colours: Any) -> Any:
    """Draw `values` from `Section.to_paint`. With a `label`, name the vertical axis or add a colour bar."""
    from matplotlib.collections import PolyCollection

    values = np.ma.masked_invalid(values)
    choice, domain = section.choice, section.domain
    extend = colours.pop("extend", "neither")
    if len(choice.shown) == 1:
        [curve] = ax.plot(*along_line(section, values), color=style.DENSITY_COLOUR)
        ax.set_xlim(section.window[0])
        style.label_axes(ax, choice.labels[0], label, choice.caption)
        return curve
    colours = {"cmap": style.DENSITY_MAP, "rasterized": True, **colours}
    if section.shows_mesh_cells:
        limits = colours.pop("vmin", None), colours.pop("vmax", None)
        corners = np.where(domain.cell_vertices < 0, domain.cell_vertices[:, :1], domain.cell_vertices)
        outlines = domain.vertices[corners][..., list(choice.shown)]
        picture: Any = PolyCollection(
            outlines, array=values, clim=limits, edgecolors="face", linewidths=0.3, **colours
        )
        ax.add_collection(picture)
    else:
        picture = ax.pcolormesh(*section.edges, values.T, **colours)
    ax.set(xlim=section.window[0], ylim=section.window[1])
    widths = np.ptp(section.bounds, axis=1)
    if section.shows_mesh_cells or domain.mask is not None:
        ax.set_aspect("equal" if widths.max() < 3 * widths.min() else "auto")
    style.label_axes(ax, choice.labels[0], choice.labels[1], choice.caption)
    if label is not None:
        style.add_colour_bar(picture, ax, label, extend=extend)
    return picture


def along_line(section: Section, values: Floats) -> tuple[Floats, Floats]:
    """The positions and values of a curve, in order."""
    if not section.shows_mesh_cells:
        return section.axes[0], values
    order = np.argsort(section.domain.points[:, 0])
    return section.domain.points[order, 0], values[order]
