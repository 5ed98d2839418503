"""A cross-check's routes side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.chains import ChainState
from nessfp.gaussian import GaussianState
from nessfp.plot import style
from nessfp.plot.painting import paint
from nessfp.plot.sections import choose
from nessfp.plot.state_fields import FieldPicture, GaussianPicture, names_of
from nessfp.plot.states import draw_current, steady_state
from nessfp.plot.usual import refusal
from nessfp.studies import CrossCheck, Route
from nessfp.support.doubts import unjudged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nessfp.plot.style import Panels, Slice
    from nessfp.support.types import Variables

_TITLES = {"exact": "Exact", "fipy": "FiPy", "chain": "Master equation", "lu": "LU"}


@unjudged()
def crosscheck(
    check: CrossCheck,
    ax: Panels | None = None,
    *,
    variables: Variables | None = None,
    at: Slice | None = None,
) -> Axes | list[Axes]:
    """Draw P* with K* by each route of a cross-check, on common scales.

    Parameters
    ----------
    check
        The result of `nessfp.crosscheck`.
    ax
        A list of Matplotlib axes, one for each panel, or one that is split. By default those of a new figure.
    variables, at
        What to show, as in `steady_state`.

    Returns
    -------
    Axes or list of Axes
        One panel for each route that gives a state.
    """
    if not isinstance(check, CrossCheck):
        raise refusal("the result of nf.crosscheck", check)
    routes = [route for route in check.routes if route.state is not None]
    is_chain = isinstance(routes[0].state, ChainState)
    inches = (4.8, 4.4) if is_chain else (3.8, 3.9)
    panels = style.given_or_new_panels(ax, len(routes), most_columns=4, panel_inches=inches)
    caption = ""
    if is_chain:
        for panel, route in zip(panels, routes, strict=True):
            steady_state(route.state, panel, variables=variables if route.state.variables else None)
    else:
        caption = _draw_fields(check, routes, panels, variables, at)
    for panel, route in zip(panels, routes, strict=True):
        panel.set_title(_title(route), fontsize="medium")
    if ax is None:
        heading = ", ".join(filter(None, ["P* and K* by each route", caption]))
        panels[0].figure.suptitle(f"{style.plain_text(heading)}: {check.verdict}")
    return style.one_or_all(panels)


def _has_no_current(check: CrossCheck, route: Route) -> bool:
    involved = [each for each in check.comparisons if route.name in (each.first, each.second)]
    return any(each.vanishes for each in involved if each.quantity == "current")


def _title(route: Route) -> str:
    name = _TITLES.get(route.name, route.name.capitalize())
    if route.entropy_production is None:
        return f"{name}\n"
    is_reversible = abs(route.entropy_production) <= (route.entropy_production_error or 0) < np.inf
    return f"{name}\nentropy production " + ("≈ 0" if is_reversible else f"{route.entropy_production:.5g}")


def _draw_fields(check: CrossCheck, routes: list[Route], panels: list[Axes], variables: Any, at: Any) -> str:
    on_cells = [route.state for route in routes if not isinstance(route.state, GaussianState)]
    choice = choose(check.variables or names_of(routes[0].state), variables, at)
    window = FieldPicture(on_cells[0], choice).section.window if on_cells else None
    pictures = [
        GaussianPicture(route.state, choice, window)
        if isinstance(route.state, GaussianState)
        else FieldPicture(route.state, choice)
        for route in routes
    ]
    peak = max(picture.section.peak(picture.density) for picture in pictures)
    is_plane = len(choice.shown) == 2
    for panel, route, picture in zip(panels, routes, pictures, strict=True):
        drawn = paint(panel, picture.section, picture.density, None if is_plane else "P*", vmin=0, vmax=peak)
        if _has_no_current(check, route):
            picture.current = None
        draw_current(panel, picture, window)
        if not is_plane:
            panel.set_ylim(0, 1.08 * peak)
    if is_plane:
        style.add_colour_bar(drawn, panels, "P*", pad=0.015)
    return choice.caption
