"""Figures of reaction networks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.plot import style
from nessfp.plot.sections import choose
from nessfp.plot.usual import refusal
from nessfp.reactions import Levels, ReactionState
from nessfp.support.doubts import unjudged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nessfp.plot.style import Panels
    from nessfp.support.types import Variables

_HIDDEN_MASS = 1e-4
_ARROWS = 16
_MOST_PANELS = 6
_DECADES = 8


def draw_counts(state: ReactionState, ax: Axes, variables: Variables | None = None, at: Any = None) -> None:
    """P* of one species; or of two, with arrows for K*."""
    if at is not None:
        raise ModelError("the other species are summed over, and cannot be held; leave out at")
    choice = choose(state.variables, variables, None)
    state = state.marginal(list(choice.shown))
    lows, shape = state.counts.min(axis=0), np.ptp(state.counts, axis=0) + 1
    masses, cells = np.zeros(shape), tuple((state.counts - lows).T)
    masses[cells] = state.probabilities
    edges = [low - 0.5 + np.arange(size + 1) for low, size in zip(lows, shape, strict=True)]
    windows = [
        _window(each, masses.sum(axis=1 - axis) if masses.ndim == 2 else masses)
        for axis, each in enumerate(edges)
    ]
    style.label_axes(ax, *[*choice.labels, "P*"][:2])
    if len(shape) == 1:
        ax.stairs(masses, edges[0], fill=True, color=style.DENSITY_COLOUR)
        ax.set_xlim(*windows[0])
        return
    picture = ax.pcolormesh(*edges, masses.T, cmap=style.DENSITY_MAP, vmin=0, rasterized=True)
    style.add_colour_bar(picture, ax, "P*")
    ax.set(xlim=windows[0], ylim=windows[1])
    jumps = state.currents.tocoo()
    sources, targets = state.counts[jumps.row], state.counts[jumps.col]
    widths = np.ceil(np.diff(windows).ravel() / _ARROWS)
    bins = [np.arange(low, high + width, width) for (low, high), width in zip(windows, widths, strict=True)]
    flows = [np.histogramdd(sources, bins, weights=jumps.data * step)[0].T for step in (targets - sources).T]
    if np.abs(flows).max() > 1e-9 * (state.probabilities @ state.rates.sum(axis=1)):
        longest = np.hypot(flows[0] / widths[0], flows[1] / widths[1]).max()
        centres = [(each[1:] + each[:-1]) / 2 for each in bins]
        ax.quiver(
            *centres,
            *flows,
            color="white",
            angles="xy",
            scale_units="xy",
            scale=longest / 1.2,
            pivot="mid",
            minlength=0,
        )
    else:
        style.add_remark(ax, "no net current")


def _window(edges: np.ndarray, masses: np.ndarray, hidden: float = _HIDDEN_MASS) -> tuple[float, float]:
    first, last = np.searchsorted(np.cumsum(masses) / masses.sum(), [hidden, 1 - hidden])
    return edges[first], edges[last + 1]


@unjudged()
def levels(result: Levels, ax: Panels | None = None) -> Axes | list[Axes]:
    """Draw P* by the master equation, the Langevin equation and linear noise, on a logarithmic scale.

    Parameters
    ----------
    result
        The result of `Reactions.levels`.
    ax
        A list of Matplotlib axes, one for each panel, or one that is split. By default those of a new figure.

    Returns
    -------
    Axes or list of Axes
        One panel for each independent species, up to six.
    """
    if not isinstance(result, Levels):
        raise refusal("the result of Reactions.levels", result)
    names = result.variables[:_MOST_PANELS]
    panels = style.given_or_new_panels(ax, len(names))
    for panel, name in zip(panels, names, strict=True):
        marginals = {level: state.marginal(name) for level, state in result._states.items()}
        first, *_ = marginals.values()
        if isinstance(first, ReactionState):
            counts = first.counts[:, 0]
            low, high = _window(np.append(counts, counts[-1]), first.probabilities, 10.0**-_DECADES)
        else:
            low, high = first.mean[0] + 6 * np.sqrt(first.covariance[0, 0]) * np.array([-1, 1])
        places, peaks, lines = np.linspace(max(low, 0), high, 600), [], []
        for index, (level, marginal) in enumerate(marginals.items()):
            if isinstance(marginal, ReactionState):
                heights = marginal.probabilities / max(np.gcd.reduce(np.diff(counts)), 1)
                lines += panel.plot(
                    counts, heights, "o", markersize=3, label=level, color=style.DENSITY_COLOUR
                )
            else:
                heights = marginal.density_at(places[:, None])
                lines += panel.plot(places, heights, label=level, **style.line_style(index))
            peaks.append(np.nanmax(heights))
        panel.set_yscale("log", nonpositive="mask")
        panel.set(xlim=(places[0] - 0.5, high + 0.5), ylim=(peaks[0] * 10.0**-_DECADES, 3 * max(peaks)))
        style.label_axes(panel, name, "P*")
        style.add_legend(panel, lines)
    return style.one_or_all(panels)
