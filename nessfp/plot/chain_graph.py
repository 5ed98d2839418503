"""A small chain as a graph, with P* on its nodes and K* on its arrows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nessfp.chains import ChainState
from nessfp.chains.labels import Configurations
from nessfp.plot import style
from nessfp.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NUMBERED_ARROWS = 20
_MOST_NUMBERED_STATES = 12
_LONGEST_LABEL_INSIDE = 4
_BEND = 0.12


def draw_chain(state: ChainState, ax: Axes | None = None) -> Axes:
    """Draw a steady state: colour shows P*, arrows show K*, and dotted links carry no current."""
    from matplotlib.colors import Normalize

    size = len(state.states)
    links = (state.rates + state.rates.T).sign()
    places = _layout(links)
    ax = style.given_or_new_axes(ax)
    diameter = float(np.clip(90 / np.sqrt(size), 12, 34))
    _draw_links(ax, state, links, places, diameter)
    shading = Normalize(0, state.probabilities.max())
    nodes = ax.scatter(
        places[:, 0],
        places[:, 1],
        diameter**2,
        state.probabilities,
        cmap=style.DENSITY_MAP,
        norm=shading,
        edgecolors="black",
        zorder=3,
    )
    _label_nodes(ax, state, places, diameter)
    style.add_colour_bar(nodes, ax, "probability P*", shrink=0.8)
    margin = 0.22 * (np.ptp(places, axis=0).max() or 1.0)
    ax.update_datalim([places.min(axis=0) - margin, places.max(axis=0) + margin])
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax


def _layout(links: sparse.csr_array) -> Floats:
    """Places whose distances match those in the graph, by stress majorisation from several fixed starts."""
    size = links.shape[0]
    if size == 1:
        return np.zeros((1, 2))
    wanted = csgraph.shortest_path(links, unweighted=True)
    wanted[np.isinf(wanted)] = wanted[np.isfinite(wanted)].max() + 1
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    spread = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    places = np.random.default_rng(0).standard_normal((12, size, 2))
    for _ in range(150):
        gaps = places[:, :, None] - places[:, None]
        distances = np.maximum(np.linalg.norm(gaps, axis=-1), 1e-9)
        places = spread @ np.einsum("sij,sijk->sik", weights * wanted / distances, gaps)
    best = places[np.argmin((weights * (distances - wanted) ** 2).sum(axis=(1, 2)))]
    return _uncrowded(best @ np.linalg.svd(best, full_matrices=False)[2].T)


def _uncrowded(places: Floats) -> Floats:
    """Push apart the nodes that lie too close for their circles and an arrow between them."""
    least = 0.75 * np.ptp(places, axis=0).max() / np.sqrt(len(places))
    for _ in range(100):
        gaps = places[:, None] - places
        distances = np.maximum(np.linalg.norm(gaps, axis=-1, keepdims=True), 1e-9)
        places = places + 0.2 * (gaps / distances * np.maximum(least - distances, 0)).sum(axis=1)
    return places


def _draw_links(
    ax: Axes, state: ChainState, links: sparse.csr_array, places: Floats, diameter: float
) -> None:
    from matplotlib.patches import FancyArrowPatch

    currents, traffic = state.currents.toarray(), state.traffic.toarray()
    largest = currents.max()
    # A current that is tiny beside both its own traffic and the other currents is round-off.
    is_arrow = currents > 1e-12 * np.minimum(traffic, largest)
    for first, second in zip(*sparse.triu(links).nonzero(), strict=True):
        source, target = (second, first) if is_arrow[second, first] else (first, second)
        start, end = places[source], places[target]
        bend = _BEND if _passes_a_node(places, start, end) else 0.0
        look: dict[str, Any] = {"arrowstyle": "-", "linestyle": ":", "color": style.NEUTRAL_COLOUR}
        if is_arrow[source, target]:
            share = currents[source, target] / largest
            look = {
                "arrowstyle": "-|>",
                "color": style.CURRENT_COLOUR,
                "linewidth": 0.5 + diameter / 12 * share,
            }
        gap = diameter / 2 + 1
        ax.add_patch(
            FancyArrowPatch(
                tuple(start),
                tuple(end),
                connectionstyle=f"arc3,rad={2 * bend}",
                shrinkA=gap,
                shrinkB=gap,
                mutation_scale=6 + diameter / 4,
                **look,
            )
        )
        if is_arrow[source, target] and is_arrow.sum() <= _MOST_NUMBERED_ARROWS:
            along = _clearest_share(places, links, source, target)
            place = (
                start + along * (end - start) + 4 * along * (1 - along) * bend * (end - start)[::-1] * (1, -1)
            )
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1.0, "alpha": 0.85}
            ax.text(
                place[0],
                place[1],
                f"{currents[source, target]:.3g}",
                ha="center",
                va="center",
                fontsize=7,
                bbox=box,
            )
    title = f"currents K*, up to {largest:.3g}" if is_arrow.any() else "no currents: detailed balance"
    style.label_axes(ax, title=title)


def _distances_to_segments(points: Floats, starts: Floats, ends: Floats) -> Floats:
    """Of shape (points, segments)."""
    spans, offsets = ends - starts, points[:, None] - starts
    along = np.clip((offsets * spans).sum(axis=-1) / np.maximum((spans**2).sum(axis=-1), 1e-300), 0, 1)
    return np.linalg.norm(offsets - along[..., None] * spans, axis=-1)


def _passes_a_node(places: Floats, start: Floats, end: Floats) -> bool:
    distances = _distances_to_segments(places, start[None], end[None])
    return bool((distances < 0.08 * np.linalg.norm(end - start)).sum() > 2)


def _clearest_share(places: Floats, links: sparse.csr_array, source: int, target: int) -> float:
    """How far along a link its number lies farthest from the other links."""
    first, second = sparse.triu(links).nonzero()
    is_other = (first != min(source, target)) | (second != max(source, target))
    shares = np.array([0.46, 0.38, 0.54, 0.3, 0.62])
    span = places[target] - places[source]
    distances = _distances_to_segments(
        places[source] + shares[:, None] * span, places[first[is_other]], places[second[is_other]]
    )
    return float(shares[np.argmax(distances.min(axis=1, initial=0.15 * np.linalg.norm(span)))])


def _label_nodes(ax: Axes, state: ChainState, places: Floats, diameter: float) -> None:
    names = [style.plain_text(name) for name in _short_names(state.states)]
    fits_inside = max(map(len, names)) <= _LONGEST_LABEL_INSIDE
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.7}
    for name, place, probability in zip(names, places, state.probabilities, strict=True):
        captions = [] if fits_inside else [name]
        if len(names) <= _MOST_NUMBERED_STATES:
            captions.append(f"{probability:.3g}")
        if fits_inside:
            colour = "black" if probability > 0.55 * state.probabilities.max() else "white"
            ax.text(
                place[0],
                place[1],
                name,
                color=colour,
                ha="center",
                va="center",
                fontsize=diameter / 3.2,
                usetex=False,
                parse_math=True,
            )
        side = 1 if place[1] > places[:, 1].mean() else -1
        if captions:
            ax.annotate(
                "\n".join(captions),
                tuple(place),
                (0, side * (diameter / 2 + 2)),
                textcoords="offset points",
                ha="center",
                va="bottom" if side > 0 else "top",
                fontsize=8 if len(names) <= 20 else 6,
                bbox=box,
                zorder=4,
                usetex=False,
                parse_math=True,
            )


def _short_names(states: Sequence[Any]) -> Sequence[Any]:
    """A lattice model's configurations as words, if they hold single digits or spins."""
    if not isinstance(states, Configurations) or states.rows.max() > 9:
        return states
    letters = {-1: "↓", 1: "↑"} if states.rows.min() < 0 else {}
    return ["".join(letters.get(part, str(part)) for part in label) for label in states]
