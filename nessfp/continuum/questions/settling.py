"""Climb a ladder until an answer is good enough: to 5% by default, or to a tolerance."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from nessfp.continuum.accuracy.ladder import WIDEN, Ladder
from nessfp.continuum.accuracy.quantities import Quantity, Solution
from nessfp.support.doubts import Doubt, is_judging

# How far automatic cells are refined without being asked, by dimension.
_MOST_AUTOMATIC_CELLS = {1: 40_000, 2: 270_000, 3: 120_000}


def judged(
    ladder: Ladder[Solution],
    quantities: Callable[[Solution], Iterable[Quantity[Solution]]],
    *,
    refines: bool,
    wants_more: Callable[[Ladder[Solution]], bool] = lambda _: False,
) -> tuple[Ladder[Solution], list[Doubt]]:
    """The ladder at the rung to hand out, and the doubts that remain. `refines` lets it pass level 0."""
    own: Any = ladder.own
    if not is_judging.get():
        return ladder, list(own._doubts)
    for rung in ladder.ascent(_MOST_AUTOMATIC_CELLS.get(own.grid.dimension, 0) if refines else 0):
        own = rung.own
        doubts = list(own._doubts)
        if not any(doubt.needs_finer_cells for doubt in doubts):
            doubts += rung.judge(quantities(own))
        if not (any(doubt.needs_finer_cells for doubt in doubts) or (refines and wants_more(rung))):
            break
    return rung, doubts


def converged(
    ladder: Ladder[Solution], shortfall: Callable[[Ladder[Solution]], tuple[float, float]], rtol: float
) -> tuple[Ladder[Solution], list[Doubt]]:
    """The same for a tolerance. `shortfall` gives the relative errors from the cells and from the box."""
    own: Any = ladder.own
    if not own.grid.is_scalable:
        own.grid.scaled(2)  # says why it cannot be refined
    for step in (1, 2):
        ladder.rung(-step * ladder.stride)
    by_cells = by_box = math.inf
    for rung in ladder.ascent():
        own = rung.own
        is_resolved = not any(doubt.needs_finer_cells for doubt in own._doubts)
        if len(rung.coarser()) >= 2 and rung.level > 0:
            by_cells, by_box = shortfall(rung)
        if is_resolved and (by_cells + by_box <= rtol or by_cells <= min(rtol, by_box)):
            break
    if by_cells == math.inf and rung.coarser():
        by_cells, by_box = shortfall(rung)
    doubts = [doubt for doubt in own._doubts if not doubt.needs_finer_cells]
    error = by_cells + by_box
    if is_resolved and error <= rtol:
        return rung, doubts
    if is_resolved and by_box > by_cells:
        cause = f"rtol={rtol:g} was not met: the automatic box causes a relative error of about {error:.1g}"
        return rung, [*doubts, Doubt("rtol", error, WIDEN, cause)]
    finding = f"the relative error is about {error:.1g}" if is_resolved else "the result is not resolved"
    cause = f"rtol={rtol:g} was not met: on {own.grid!r}, the finest affordable, {finding}"
    return rung, [*doubts, Doubt("rtol", error, "", cause, needs_finer_cells=True)]
