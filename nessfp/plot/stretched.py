"""What to show of a stretched axis, which may reach far beyond anything worth seeing."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nessfp.continuum import Grid
from nessfp.continuum.domains.stretch import stretched_axes
from nessfp.continuum.fields.views import summed
from nessfp.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HIDDEN_MASS = 1e-4
_RANGES_SHOWN = 1.0  # beyond the range that holds 80% of the mass, on either side
_MOST_TICKS_PER_SIDE = 4


def bulk(grid: Grid, density: Floats) -> list[slice]:
    """The cells to show along each axis. Quantiles set the width, as a heavy tail may have no variance."""
    kept = [slice(0, count) for count in grid.shape]
    masses = np.nan_to_num(np.abs(density)) * grid.cell_volume
    for axis, _, _ in stretched_axes(grid.stretch) if masses.any() else ():
        edges = grid.edges[axis]
        below = np.append(0, np.cumsum(summed(masses, [axis]))) / masses.sum()
        least, lower, upper, most = np.interp([_HIDDEN_MASS, 0.1, 0.9, 1 - _HIDDEN_MASS], below, edges)
        reach = _RANGES_SHOWN * (upper - lower)
        low, high = max(least, lower - reach), min(most, upper + reach)
        near = (high - low) / 4  # a wall this near is worth seeing
        first = 0 if low - edges[0] < near else np.searchsorted(edges, low, "right") - 1
        last = len(edges) - 1 if edges[-1] - high < near else np.searchsorted(edges, high)
        margin = int(last - first < 3)  # contours need a few cells
        kept[axis] = slice(max(int(first) - margin, 0), min(int(last) + margin, len(edges) - 1))
    return kept


def ceiling(values: Floats, edges: list[Floats]) -> float:
    """The highest value worth a place on the scale. Graded cells can follow a pole to any height."""
    areas = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
    values = np.nan_to_num(values)
    masses = np.abs(values) * areas
    if not masses.any():
        return 0.0
    usual = np.quantile(values, 0.75, weights=masses, method="inverted_cdf")
    return float(min(values.max(), 3 * usual))


def stretch_axis(ax: Axes, name: str, pair: tuple[float, float], bounds: Floats) -> None:
    """Scale the axis "x" or "y" of a figure like the grid's, with ticks at powers of ten from the centre."""
    centre, scale = pair
    functions = (lambda x: np.arcsinh((x - centre) / scale), lambda s: centre + scale * np.sinh(s))
    nearest, farthest = max(scale, *(bounds - centre) * (1, -1)), np.abs(bounds - centre).max()
    if farthest < 100 * nearest:
        return
    powers = np.arange(np.floor(np.log10(farthest)), np.log10(nearest), -1)
    powers = powers[:: -(-len(powers) // _MOST_TICKS_PER_SIDE)]
    ticks = {centre: f"{centre:g}"}
    for power in powers:
        for sign, symbol in ((1, "+" if centre else ""), (-1, "-")):
            ticks[centre + sign * 10**power] = (
                f"${f'{centre:g}' if centre else ''}{symbol}10^{{{power:.0f}}}$"
            )
    ticks = {place: text for place, text in ticks.items() if bounds[0] <= place <= bounds[1]}
    getattr(ax, f"set_{name}scale")("function", functions=functions)
    getattr(ax, f"set_{name}ticks")(list(ticks), list(ticks.values()))
    getattr(ax, f"set_{name}lim")(bounds)
