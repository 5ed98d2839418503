"""The routes of a driven model, and its verbs that need none."""

from contextlib import suppress
from typing import Any

import numpy as np

from nessfp.chains import Chain
from nessfp.chains.chain import assemble
from nessfp.chains.labels import Configurations
from nessfp.continuum.balance import has_detailed_balance
from nessfp.continuum.driven.box import layered_box
from nessfp.continuum.driven.layers import LayeredProblem, unscaled_points
from nessfp.continuum.driven.route import LayeredRoute
from nessfp.continuum.driven.spectral_route import LayeredSpectralRoute, solved
from nessfp.continuum.driven.stack import Stack
from nessfp.continuum.fields.changes import mixing_rate
from nessfp.continuum.fields.resampling import inside_of
from nessfp.continuum.routes.interface import Route
from nessfp.continuum.spectral.refusal import Refusal
from nessfp.continuum.spectral.route import reported
from nessfp.errors import ModelError
from nessfp.support.doubts import show
from nessfp.support.names import one_of

LAYERED_ROUTES: dict[str, Route] = {name: LayeredRoute(name) for name in ("fipy", "chain")}
LAYERED_ROUTES["spectral"] = LayeredSpectralRoute()
_UNASKED, _LOOSE, _BEYOND_CELLS = 1e-3, 1e-5, 1e-7
_BALANCED = 1e-13  # the entropy production, over the rate of relaxation


class _AutomaticRoute(LayeredRoute):
    """Cells, unless an expansion meets a tolerance that is hard for them."""

    def steady_state(self, problem: Any, rtol: float | None) -> Any:
        is_plane, is_free = len(problem.layers.variables) > 1, problem.domain is None
        # With singular noise, each node of a cycle would need FiPy's slow assembly and its own LU.
        is_slow = is_plane and is_free and problem.layers.period is not None and _is_singular(problem)
        aim = rtol or (_UNASKED if is_slow else None)
        if aim is not None and (aim < _BEYOND_CELLS or (is_plane and (is_free or aim < _LOOSE))):
            with suppress(Refusal):
                state, error = solved(problem, aim)
                if error <= max(aim, _BEYOND_CELLS):
                    return reported(state, error, rtol)
        return super().steady_state(problem, rtol)


def _is_singular(problem: LayeredProblem) -> bool:
    noise = problem.dynamics.unchecked_diffusion(unscaled_points(len(problem.layers.variables)))
    return not np.diagonal(noise, 0, 1, 2).any(axis=0).all()


def layered_route(method: str) -> Route:
    """The route for a value of `method`."""
    return (
        _AutomaticRoute("auto")
        if one_of("method", method, ("auto", *LAYERED_ROUTES)) == "auto"
        else LAYERED_ROUTES[method]
    )


def layered_routes(problem: LayeredProblem) -> tuple[str, ...]:
    problem = layered_box(problem)
    return tuple(name for name, route in LAYERED_ROUTES.items() if route.obstacle(problem) is None)


def chain_of(problem: LayeredProblem) -> Chain:
    """The jumps between cells, with those between modes and the resets."""
    layers, domain = problem.layers, problem.cells
    if layers.period:
        raise ModelError(
            "a chain has constant rates, so it cannot hold a periodic drive; use steady_state or evolve"
        )
    stack = Stack(problem, "chain")
    show((*problem.doubts, *(doubt for operator in stack.operators for doubt in operator.doubts)))
    if layers.labels:
        is_state = np.broadcast_to(inside_of(domain), (len(layers.modes), *domain.shape))
        return assemble(stack.rates, Configurations(np.argwhere(is_state)), is_discrete=False)
    states = range(domain.size) if domain.mask is None else Configurations(np.argwhere(domain.mask))
    return assemble(stack.rates, states, is_discrete=False)


def is_balanced(problem: LayeredProblem) -> bool:
    """Each layer must be in equilibrium, and all in the same one. Fitted fluxes keep that on any cells."""
    problem = layered_box(problem)
    if not all(has_detailed_balance(problem.plain(dynamics)) for dynamics in problem.layers.samples(5)):
        return False
    state = LayeredRoute("auto").solve(problem)
    rate = state.entropy_production
    return rate is not None and rate <= _BALANCED * mixing_rate(state.grid, state.density, problem.dynamics)
