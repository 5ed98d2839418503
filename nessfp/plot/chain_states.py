"""A chain's steady state: a graph if it is small, and otherwise curves over its states."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nessfp.chains import ChainState
from nessfp.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_GRAPH_STATES = 30
_MOST_POINTS = 4000
_WIDEST_BAND = 3


def draw_chain_state(state: ChainState, ax: Axes) -> None:
    """P*, and the net current that passes through each state."""
    size = len(state.states)
    if size <= MOST_GRAPH_STATES:
        from nessfp.plot.chain_graph import draw_chain

        draw_chain(state, ax)
        return
    sources, targets = state.rates.nonzero()
    distances = np.abs(sources - targets)
    is_a_line = np.minimum(distances, size - distances).max(initial=0) <= _WIDEST_BAND
    order = np.arange(size) if is_a_line else np.argsort(-state.probabilities, kind="stable")
    places = np.unique(np.linspace(0, size - 1, _MOST_POINTS).round().astype(int))
    probabilities = state.probabilities[order[places]]
    through = abs(state.currents).sum(axis=1)[order[places]] / 2
    ax.plot(places, probabilities, color=style.DENSITY_COLOUR)
    _scale(ax, probabilities)
    style.label_axes(ax, "state" if is_a_line else "states, by falling P*", "P*")
    if not through.any():
        style.add_remark(ax, "no current")
        return
    second = ax.twinx()
    second.plot(places, through, ".", markersize=2, color=style.CURRENT_COLOUR, rasterized=True)
    _scale(second, through)
    second.set_ylabel("K* through the state (dots)", color=style.CURRENT_COLOUR)
    ax.set_zorder(second.get_zorder() + 1)
    ax.patch.set_visible(False)


def _scale(ax: Axes, values: np.ndarray) -> None:
    positive = values[values > 0]
    if positive.size and positive.max() > 30 * np.median(positive):
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_ylim(0, 1.1 * values.max() or 1)
