"""Reactive flux from a ladder, in a box that holds both the steady state and the regions."""

from dataclasses import replace

import numpy as np

from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.box.choice import Question
from nessfp.continuum.domains import Grid
from nessfp.continuum.fields import norms
from nessfp.continuum.fields.reactive import FieldReactiveFlux
from nessfp.continuum.problem import Problem
from nessfp.continuum.questions.numbers import settled
from nessfp.continuum.questions.transient import handed_out
from nessfp.continuum.routes.cell_reactive import solve_reactive_flux
from nessfp.continuum.routes.cell_route import CellRoute
from nessfp.support.types import Region


def reactive_flux(
    route: CellRoute, problem: Problem, regions: dict[str, Region], rtol: float | None
) -> FieldReactiveFlux:
    """`regions` holds the sources and then the targets."""
    posed, cut = route._posed(problem, Question(regions=regions), rtol)
    steady, whole = route._posed(problem, Question(), rtol)
    is_automatic = problem.domain is None
    posed = _covering(posed, steady) if is_automatic else posed

    def quantities(own: FieldReactiveFlux) -> list[Quantity[FieldReactiveFlux]]:
        return [
            Quantity(
                ("the reactive rate", "the rate constant").__getitem__,
                lambda each: [each.rate, each.rate_constant],
            ),
            replace(norms.current(np.ptp(own.grid.bounds, axis=1)), name="the reactive current"),
        ]

    own, (rate, constant), errors, doubts = settled(
        lambda each: solve_reactive_flux(whole(each), cut(each)),
        posed,
        quantities,
        rtol,
        refines=is_automatic,
        is_automatic=is_automatic,
    )
    error = None if errors is None else float(errors[0])
    return handed_out(
        replace(own, rate=float(rate), rate_constant=float(constant), rate_error=error), posed, doubts
    )


def _covering(passage: Problem, steady: Problem) -> Problem:
    """A box for passage may end at a region, but the mass within that region counts here."""
    ours, theirs = passage.cells, steady.cells
    assert isinstance(ours, Grid)
    is_wider = (theirs.bounds - ours.bounds) * (-1, 1) > 0
    grid = Grid(
        np.where(is_wider, theirs.bounds, ours.bounds), ours.shape, ours.periodic, stretch=theirs.stretch
    )
    return replace(passage, domain=grid, open_ends=steady.open_ends, doubts=steady.doubts)
