"""Numbers that take solves of their own, from a ladder in a box that is wide enough for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.problem import Problem
from nessfp.continuum.questions.settling import converged, judged
from nessfp.continuum.questions.transient import in_wide_box
from nessfp.support.arrays import Flags, Floats
from nessfp.support.doubts import Doubt

_AIM = 2e-3  # of cells that are chosen here, as long as it is cheap
_CHEAP_CELLS = 5_000
_SMALL = 1e-3


class Settled(NamedTuple):
    """The solution on the last cells, and its numbers: extrapolated under a tolerance."""

    own: Any
    values: Floats
    errors: Floats | None
    doubts: list[Doubt]


def settled(
    solve: Callable[[Problem], Any],
    problem: Problem,
    quantities: Callable[[Any], list[Quantity[Any]]],
    rtol: float | None,
    *,
    refines: bool,
    is_automatic: bool,
) -> Settled:
    """The numbers are those of the first of the `quantities`. Without `rtol`, all are held to 5%."""

    def wants_more(rung: Ladder[Any]) -> bool:
        is_cheap = (is_automatic or rung.level > 0) and rung.own.grid.size <= _CHEAP_CELLS
        found = rung.appraise(quantities(rung.own)[0]) if is_cheap else None
        return found is not None and bool(found.share(found.likely_error).max() > _AIM)

    def shortfall(rung: Ladder[Any]) -> tuple[float, float]:
        found = rung.appraise(quantity := quantities(rung.own)[0])
        assert found is not None
        is_zero = found.is_zero | (np.abs(found.limit) <= found.uncertainty)
        scale = scale_of(found.limit, np.asarray(quantity.gross), is_zero)
        return float((found.uncertainty / scale).max()), float((found.truncation / scale).max())

    with np.errstate(invalid="ignore"):  # infinite numbers have no differences
        ladder = in_wide_box(solve, problem, lambda own: quantities(own)[:1], rtol, keeps_cells=True)
        if rtol is None:
            ladder, doubts = judged(ladder, quantities, refines=refines, wants_more=wants_more)
        else:
            ladder, doubts = converged(ladder, shortfall, rtol)
        own = ladder.own
        if (found := ladder.appraise(quantity := quantities(own)[0])) is None:
            return Settled(own, np.asarray(quantity.measure(own)), None, doubts)
        values, errors = (
            (found.value, found.value_error) if rtol is None else (found.limit, found.limit_error)
        )
    return Settled(own, values, np.where(np.isfinite(values), errors, 0), doubts)


def scale_of(values: Floats, gross: Floats, is_zero: Flags) -> Floats:
    """What a tolerance refers to. A value at or near a zero is compared with the terms that cancel in it."""
    return np.maximum(np.abs(values), np.where(is_zero, 1, _SMALL) * gross) + 1e-300
