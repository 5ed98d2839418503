"""Streamlines of a current in a plane."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.plot.sections import Section
from nessfp.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FLUX_LINES = 8
# The distance between arrowheads along a line, and the shortest line that gets one, in widths of the view.
_ARROW_SPACING = 0.6
_SHORTEST_LINE = 0.08
# Traced lines stop where the field has fallen to this share of its peak.
_FAINTEST_STREAM = 0.02
_STREAM_SAMPLES = 160


def draw_flux_lines(ax: Axes, section: Section, stream_function: Floats, vectors: Floats) -> None:
    """A current as contours of its stream function, which close, with equal flows between them."""
    if section.shows_mesh_cells:
        stream_function = section.cut(stream_function)
    lowest, highest = np.nanmin(stream_function), np.nanmax(stream_function)
    if not lowest < highest:
        return
    step = (highest - lowest) / _FLUX_LINES
    levels = step * (np.arange(np.ceil(lowest / step - 0.3), np.floor(highest / step - 0.7) + 1) + 0.5)
    window = _window(ax)
    contours = ax.contour(
        *section.axes,
        np.ma.masked_invalid(stream_function.T),
        levels,
        colors="white",
        linewidths=1.1,
        linestyles="-",
    )
    contours.set(gid="streamlines", path_effects=_outline(1.1))
    ax.set(xlim=window[0], ylim=window[1])
    widths = np.ptp(window, axis=1)
    for order, line in enumerate(line for lines in contours.allsegs for line in lines if len(line) > 2):
        lengths = np.cumsum(np.hypot(*(np.diff(line, axis=0) / widths).T))
        if lengths[-1] < _SHORTEST_LINE:
            continue
        count = int(np.ceil(lengths[-1] / _ARROW_SPACING))
        starts = np.searchsorted(
            lengths, (np.arange(count) + 0.2 + 0.6 * (0.62 * order % 1)) * lengths[-1] / count
        )
        for tail, head in zip(line[starts], line[starts + 1], strict=True):
            flow = _sampled(section, np.nan_to_num(vectors), tail[:, None])[0]
            _arrowhead(
                ax, *((tail, head) if (flow / widths) @ ((head - tail) / widths) > 0 else (head, tail))
            )


def draw_streamlines(ax: Axes, section: Section, vectors: Floats) -> None:
    """Any field from `Section.cut_vectors`, as traced lines that are thicker where it is stronger."""
    window = _window(ax)
    across, upward = (np.linspace(low, high, _STREAM_SAMPLES) for low, high in window)
    vectors = _sampled(section, vectors, np.meshgrid(across, upward))
    # In widths of the view, so that axes in unlike units weigh alike.
    strengths = np.nan_to_num(np.hypot(*np.moveaxis(vectors / np.ptp(window, axis=1), -1, 0)))
    if not strengths.any():
        return
    peak = np.quantile(strengths[strengths > _FAINTEST_STREAM * strengths.max()], 0.98)
    is_faint = strengths < _FAINTEST_STREAM * peak
    horizontal, vertical = (np.ma.masked_where(is_faint, vectors[..., axis] / peak) for axis in (0, 1))
    thickness = 0.4 + 1.1 * np.minimum(strengths / peak, 1) ** 0.7
    streams = ax.streamplot(
        across, upward, horizontal, vertical, color="white", linewidth=thickness, arrowsize=0.9
    )
    streams.lines.set(gid="streamlines", path_effects=_outline(1.0))
    ax.set(xlim=window[0], ylim=window[1])


def _window(ax: Axes) -> Floats:
    return np.array([ax.get_xlim(), ax.get_ylim()])


def _sampled(section: Section, vectors: Floats, coordinates: Any) -> Floats:
    from scipy import ndimage

    indices = [
        np.interp(new, old, np.arange(len(old))) for new, old in zip(coordinates, section.axes, strict=True)
    ]
    return np.stack(
        [ndimage.map_coordinates(vectors[..., axis], indices, order=1) for axis in (0, 1)], axis=-1
    )


def _arrowhead(ax: Axes, tail: Floats, head: Floats) -> None:
    from matplotlib.patches import FancyArrowPatch

    look: dict[str, Any] = {
        "arrowstyle": "-|>",
        "mutation_scale": 11,
        "shrinkA": 0,
        "shrinkB": 0,
        "linewidth": 0.5,
    }
    arrow = FancyArrowPatch(
        tuple(tail), tuple(head), color="white", path_effects=_outline(0.5), zorder=3, **look
    )
    ax.add_artist(arrow)


def _outline(width: float) -> list[Any]:
    """Keeps white lines visible on the brightest part of the map."""
    from matplotlib import patheffects

    return [patheffects.withStroke(linewidth=width + 1.1, foreground="black", alpha=0.65)]
