"""Figures of trajectories."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nessfp.plot import style
from nessfp.plot.sections import choose
from nessfp.plot.usual import refusal
from nessfp.tracks import JumpPaths, Trajectories

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nessfp.support.types import Variables

_MOST_PATHS = 7
_MOST_SAMPLES = 20_000
_MOST_JUMP_PATHS = 3
_MOST_JUMPS = 300
_MOST_NAMED_STATES = 30


def trajectories(
    paths: Trajectories | JumpPaths, ax: Axes | None = None, *, variables: Variables | None = None
) -> Axes:
    """Draw the first few paths: two variables against each other, or one against time.

    Parameters
    ----------
    paths
        Simulated or measured paths, or a chain's jumps. If only one sample was kept, all paths' positions are
        drawn.
    ax
        The Matplotlib axes to draw on. By default those of a new figure.
    variables
        The name or index of one variable to show, or a pair of them. By default the first two.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    if not isinstance(paths, Trajectories | JumpPaths):
        raise refusal("simulated or measured paths", paths)
    if isinstance(paths, JumpPaths):
        return _draw_jumps(paths, style.given_or_new_axes(ax))
    choice = choose(paths.variables, variables, None)
    ax = style.given_or_new_axes(ax)
    count, samples, _ = paths.positions.shape
    if samples == 1:
        return _draw_positions(paths.positions[:, 0, choice.shown], choice.labels, ax)
    stride = -(-samples // _MOST_SAMPLES)
    periods = np.array([paths.periods[axis] or np.inf for axis in choice.shown])
    for index, path in enumerate(paths.positions[:_MOST_PATHS, ::stride][..., choice.shown]):
        wraps = 1 + np.flatnonzero((np.abs(np.diff(path, axis=0)) > periods / 2).any(axis=1))
        columns = np.insert(
            np.column_stack([paths._path_times[index, ::stride], path]), wraps, np.nan, axis=0
        )
        ax.plot(columns[:, -2], columns[:, -1], linewidth=0.6, alpha=0.8, **style.line_style(index))
    horizontal, vertical = ["time", *choice.labels][-2:]
    style.label_axes(ax, horizontal, vertical, _share(min(count, _MOST_PATHS), count))
    return ax


def _share(shown: int, count: int) -> str:
    return f"{shown} of {count:,} paths" if shown < count else ""


def _draw_positions(positions: np.ndarray, labels: list[str], ax: Axes) -> Axes:
    if len(labels) == 1:
        ax.hist(positions[np.isfinite(positions)], bins="sqrt", color=style.DENSITY_COLOUR)
    else:
        ax.plot(*positions[:_MOST_SAMPLES].T, ".", markersize=2, color=style.DENSITY_COLOUR, rasterized=True)
    style.label_axes(ax, *[*labels, "paths"][:2])
    return ax


def _draw_jumps(paths: JumpPaths, ax: Axes) -> Axes:
    count = len(paths.offsets) - 1
    shown = [paths.path(index) for index in range(min(count, _MOST_JUMP_PATHS))]
    durations = np.broadcast_to(paths.duration, count)
    # Beyond a few hundred jumps the steps merge into a solid block.
    end = min([durations.max(), *(times[_MOST_JUMPS] for times, _ in shown if len(times) > _MOST_JUMPS)])
    for index, (times, visited) in enumerate(shown):
        kept = times <= end
        heights = visited[kept] + 0.06 * (index - (len(shown) - 1) / 2)
        steps = np.append(times[kept], min(end, durations[index])), np.append(heights, heights[-1])
        ax.step(*steps, where="post", linewidth=0.9, **style.line_style(index))
    if len(paths.states) <= _MOST_NAMED_STATES:
        labels = [style.plain_text(label) for label in paths.states]
        ax.set_yticks(range(len(labels)), labels, usetex=False, parse_math=True)
    title = [_share(len(shown), count), f"the first {_MOST_JUMPS} jumps" if end < durations.max() else ""]
    style.label_axes(ax, "time", "state", ", ".join(filter(None, title)))
    return ax
