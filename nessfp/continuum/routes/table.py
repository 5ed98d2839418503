"""The routes of a Langevin model. `method`, `routes()` and the cross-check all read this table."""

from nessfp.continuum.box.choice import boxed
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.automatic import AutomaticRoute
from nessfp.continuum.routes.cell_route import CellRoute
from nessfp.continuum.routes.interface import Route
from nessfp.continuum.spectral.route import SpectralRoute
from nessfp.errors import ModelError
from nessfp.support.names import one_of

ROUTES: dict[str, Route] = {
    route.name: route for route in (CellRoute("fipy"), CellRoute("chain"), SpectralRoute())
}


def route_named(method: str) -> Route:
    """The route for a value of `method`."""
    return AutomaticRoute() if one_of("method", method, ("auto", *ROUTES)) == "auto" else ROUTES[method]


def cell_route_named(method: str, result: str) -> CellRoute:
    """The same for a `result` that only cells give."""
    if not isinstance(route := route_named(method), CellRoute):
        raise ModelError(f"the {method} route gives no {result}; use method='fipy' or 'chain'")
    return route


def applicable_routes(problem: Problem) -> tuple[str, ...]:
    try:
        problem = boxed(problem)
    except ModelError:  # a series needs no box
        if ROUTES["spectral"].obstacle(problem) is None:
            return ("spectral",)
        raise
    return tuple(name for name, route in ROUTES.items() if route.obstacle(problem) is None)
