"""Figures of a steady state."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.chains import ChainState
from nessfp.errors import ModelError
from nessfp.plot import style
from nessfp.plot.chain_states import draw_chain_state
from nessfp.plot.painting import paint
from nessfp.plot.reactions import draw_counts
from nessfp.plot.state_fields import FieldPicture, GaussianPicture, names_of, picture_of
from nessfp.plot.streams import draw_flux_lines, draw_streamlines
from nessfp.reactions import ReactionState
from nessfp.support.arrays import Floats
from nessfp.support.doubts import unjudged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nessfp.plot.style import Panels, Slice
    from nessfp.support.protocols import State
    from nessfp.support.types import Variables

_MOST_MARGINALS = 12
# Velocities grow without bound in the tails, where nobody is; they are drawn down to this share of the peak.
_VISITED = 1e-4
_SMALLEST_LANDSCAPE_RANGE = 8.0
_CONTOUR_LOOK: dict[str, Any] = {"linewidths": 0.5, "linestyles": "solid", "alpha": 0.6}


@unjudged()
def steady_state(
    state: State, ax: Axes | None = None, *, variables: Variables | None = None, at: Slice | None = None
) -> Axes:
    """Draw a steady state: P* in colour with streamlines of K*, or both as curves in one dimension.

    A chain is drawn as a graph with P* on the nodes and K* on the arrows, or beyond 30 states as curves.

    Parameters
    ----------
    state
        Any steady state.
    ax
        The Matplotlib axes to draw on. By default those of a new figure.
    variables
        The name or index of one variable to show, or a pair of them. By default the first two. The others are
        integrated out.
    at
        Variables to hold at a position in place of integrating, for a slice: `{"z": 0.5}`.

    Returns
    -------
    Axes
        The axes that were drawn on. Save the picture with `ax.figure.savefig("state.png")`.

    Notes
    -----
    Equal currents flow between neighbouring streamlines, except in a slice, where the current may leave the
    plane and thickness shows its strength. A current that is only round-off is not drawn. The view
    leaves out the empty tails of the box.

    Examples
    --------
    >>> import nessfp as nf
    >>> nf.plot.steady_state(nf.models.brownian_gyrator().steady_state()).get_xlabel()
    'x'
    """
    if isinstance(state, ReactionState):
        ax = style.given_or_new_axes(ax)
        draw_counts(state, ax, variables, at)
        return ax
    if isinstance(state, ChainState):
        if variables is not None or at is not None:
            raise ModelError("a chain has no variables to choose or to fix; leave out variables and at")
        ax = style.given_or_new_axes(ax)
        draw_chain_state(state, ax)
        return ax
    picture = picture_of(state, variables, at)
    ax = style.given_or_new_axes(ax)
    peak = picture.section.peak(picture.density)
    extend = "max" if peak < np.nanmax(picture.density) else "neither"
    paint(ax, picture.section, picture.density, "P*", vmin=0, vmax=peak, extend=extend)
    draw_current(ax, picture)
    return ax


@unjudged()
def marginals(
    state: State, ax: Panels | None = None, *, variables: Variables | None = None
) -> Axes | list[Axes]:
    """Draw P* of each variable alone, with K* along it if there is any.

    Parameters
    ----------
    state
        A steady state with named variables.
    ax
        A list of Matplotlib axes, one for each panel, or one that is split. By default those of a new figure.
    variables
        The names or indices of those that get a panel. By default the first twelve.

    Returns
    -------
    Axes or list of Axes
        A list if there are several panels.
    """
    if variables is None:
        variables = names_of(state)[:_MOST_MARGINALS]
    listed = [variables] if isinstance(variables, str) or not np.iterable(variables) else list(variables)
    if not listed:
        raise ModelError("variables is empty; name at least one")
    panels = style.given_or_new_panels(ax, len(listed), panel_inches=(4.2, 3.2))
    for panel, variable in zip(panels, listed, strict=True):
        steady_state(state, panel, variables=variable).set_title("")
    return style.one_or_all(panels)


@unjudged()
def landscape(
    state: State, ax: Axes | None = None, *, variables: Variables | None = None, at: Slice | None = None
) -> Axes:
    """Draw the potential landscape −ln P*, with contours in two dimensions.

    Parameters
    ----------
    state
        A `GaussianState` or a `FieldState`.
    ax, variables, at
        Where to draw and what to show, as in `steady_state`.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    picture = picture_of(state, variables, at)
    ax = style.given_or_new_axes(ax)
    section, heights = picture.section, -picture.log_density
    finite = heights[np.isfinite(heights)]
    # Steep walls would take up the whole scale, and leave none for the wells and saddles.
    ceiling = min(max(np.median(finite), finite.min() + _SMALLEST_LANDSCAPE_RANGE), finite.max())
    heights = np.where(~np.isfinite(heights) & (picture.density <= 0), finite.max(), heights)  # not a hole
    extend = "max" if ceiling < finite.max() else "neither"
    paint(ax, section, heights, "−ln P*", cmap=style.DENSITY_MAP + "_r", vmax=ceiling, extend=extend)
    ax.set(**dict(zip(("xlim", "ylim"), section.bounds, strict=False)))  # a logarithm shows the tails too
    if heights.ndim == 2 and ceiling - finite.min() > 1e-6:
        levels = np.linspace(finite.min(), ceiling, 11)[1:-1]
        ax.contour(*section.axes, np.ma.masked_invalid(heights.T), levels, colors="black", **_CONTOUR_LOOK)
    return ax


@unjudged()
def velocity(
    state: State, ax: Axes | None = None, *, variables: Variables | None = None, at: Slice | None = None
) -> Axes:
    """Draw the mean local velocity K*/P*, where P* exceeds 1e-4 of its peak.

    Parameters
    ----------
    state
        A `GaussianState` or a `FieldState`.
    ax, variables, at
        Where to draw and what to show, as in `steady_state`.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    picture = picture_of(state, variables, at)
    ax = style.given_or_new_axes(ax)
    section, density = picture.section, picture.sampled_density
    count = len(section.choice.shown)
    current = np.zeros((*density.shape, count)) if picture.current is None else picture.current
    vectors = current / np.where(density > _VISITED * section.peak(density), density, np.nan)[..., None]
    raster = section.as_raster()
    if count == 1:
        paint(ax, raster, vectors[..., 0], "K*/P*")
    else:
        speeds = np.hypot(vectors[..., 0], vectors[..., 1])
        paint(ax, raster, speeds, "|K*/P*|", cmap=style.MAGNITUDE_MAP, **_from_zero(speeds))
        draw_streamlines(ax, section, vectors)
    _say_if_still(ax, picture)
    return ax


@unjudged()
def entropy_production_density(
    state: State, ax: Axes | None = None, *, variables: Variables | None = None, at: Slice | None = None
) -> Axes:
    """Draw where entropy is produced.

    Parameters
    ----------
    state
        A `GaussianState` or a `FieldState` whose entropy production is finite.
    ax, variables, at
        Where to draw and what to show, as in `steady_state`.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    picture = picture_of(state, variables, at)
    values = picture.entropy_production_density
    if values is None:
        raise ModelError(
            "this state's entropy production is undefined or infinite, so it has no density; "
            "mark the velocities with odd=, or give every variable noise"
        )
    ax = style.given_or_new_axes(ax)
    paint(ax, picture.section, values, "entropy production density", cmap="magma", **_from_zero(values))
    return ax


@unjudged()
def stream_function(state: State, ax: Axes | None = None, *, variables: Variables | None = None) -> Axes:
    """Draw the ψ with K* = (∂ψ/∂y, −∂ψ/∂x). Equal currents flow between its contours.

    Parameters
    ----------
    state
        A `GaussianState` or a `FieldState`.
    ax
        The Matplotlib axes to draw on. By default those of a new figure.
    variables
        The names or indices of the two to show. By default the first two. The others are integrated out.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    picture = picture_of(state, variables)
    section, values = picture.section, picture.stream_function()
    ax = style.given_or_new_axes(ax)
    largest = np.nanmax(np.abs(values)) or 1.0
    paint(ax, section, values, "stream function ψ", cmap=style.SIGNED_MAP, vmin=-largest, vmax=largest)
    if picture.current is not None:
        levels = np.linspace(np.nanmin(values), np.nanmax(values), 21)[1::2]
        on_grid = section.cut(values) if section.shows_mesh_cells else values
        ax.contour(*section.axes, np.ma.masked_invalid(on_grid.T), levels, colors="black", **_CONTOUR_LOOK)
    _say_if_still(ax, picture)
    return ax


def draw_current(ax: Axes, picture: FieldPicture | GaussianPicture, window: Floats | None = None) -> None:
    """Add K* to a drawing of P*: streamlines, or in one dimension a curve with an axis of its own."""
    section, current = picture.section, picture.current
    window = section.window if window is None else window
    ax.set_xlim(window[0])
    if len(section.choice.shown) == 2:
        ax.set_ylim(window[1])
        if current is not None and picture.has_stream_function:
            draw_flux_lines(ax, section, picture.stream_function(), current)
        elif current is not None:
            draw_streamlines(ax, section, current)
    else:
        ax.set_ylim(bottom=min(0, np.nanmin(picture.density)), top=1.08 * section.peak(picture.density))
        if current is not None:
            second = ax.twinx()
            second.plot(section.axes[0], current[..., 0], color=style.CURRENT_COLOUR, linestyle="--")
            second.set_ylim(1.3 * min(0, np.nanmin(current)), 1.3 * max(0, np.nanmax(current)))
            second.set_ylabel("K* (dashed)", color=style.CURRENT_COLOUR)
    if not section.choice.caption:
        _say_if_still(ax, picture)


def _say_if_still(ax: Axes, picture: FieldPicture | GaussianPicture) -> None:
    if picture.current is None:
        style.add_remark(ax, "no current")


def _from_zero(values: Floats) -> dict[str, float]:
    return {"vmin": 0, "vmax": float(np.max(values, where=np.isfinite(values), initial=0)) or 1.0}
