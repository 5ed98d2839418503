"""Evolutions, modes and passage fields from a ladder, in a box that is wide enough for them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.quantities import Quantity, Solution
from nessfp.continuum.accuracy.rungs import proportioned, scaled_domain
from nessfp.continuum.box.widening import widened
from nessfp.continuum.fields import changes, norms
from nessfp.continuum.fields.reactive import FieldReactiveFlux
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.problem import Problem
from nessfp.continuum.questions.settling import converged, judged
from nessfp.errors import ConvergenceError, ModelError
from nessfp.support.doubts import Doubt, is_judging, show, unjudged

Answer = TypeVar("Answer", FieldEvolution, FieldModes, ScalarField, FieldReactiveFlux)

_MOST_WIDENINGS = 5
_MOST_KEPT_CELLS = 60_000
_HARMLESS_TRUNCATION = 2e-3
_FEWEST_CELLS_TO_TELL = 45
_ENDLESS_GROWTH = 0.2  # of a passage time, from the last box to a wider one


def evolution(
    solve: Callable[[Problem], FieldEvolution], problem: Problem, refines: bool, rtol: float
) -> FieldEvolution:
    """`rtol` is that of the time steps."""

    def quantities(own: FieldEvolution) -> list[Quantity[FieldEvolution]]:
        return [norms.at_each_time(own, "density", 1e3 * rtol)]

    ladder, doubts = judged(in_wide_box(solve, problem, quantities, None), quantities, refines=refines)
    stored = handed_out(ladder.own, problem, doubts)
    return replace(stored, _coarser=ladder.coarser()[-2:], _wider=ladder.wider)._judged_by(ladder)


def modes(
    solve: Callable[[Problem], FieldModes], problem: Problem, refines: bool, count: int, rtol: float | None
) -> FieldModes:
    """`solve` gives a few more than `count`, among which each is found again on other cells.

    On the user's own cells, and without `rtol`, the eigenvalues are those of these cells.
    """

    def quantities(own: FieldModes) -> list[Quantity[FieldModes]]:
        return changes.mode_quantities(own, count)

    def estimated(rung: Ladder[FieldModes]) -> tuple[np.ndarray, np.ndarray | None, tuple[float, float]]:
        def parts(other: FieldModes) -> np.ndarray:
            values = changes.matched_eigenvalues(rung.own, count, other)
            return np.array([values.real, values.imag])

        if (found := rung.appraise(Quantity("an eigenvalue", parts))) is None:
            return rung.own.eigenvalues[:count], None, (np.inf, np.inf)
        is_clear = (found.uncertainty < found.offset) & (found.offset < np.abs(found.value) / 2)
        is_extrapolated = (rtol is not None) | (refines & is_clear)
        real, imaginary = np.where(is_extrapolated, found.limit, found.value)
        sizes = np.maximum([np.abs(real), np.hypot(real, imaginary)], 1e-300)
        shares = float((found.uncertainty / sizes).max()), float((found.truncation / sizes).max())
        errors = np.where(is_extrapolated, found.limit_error, found.value_error)
        return real + 1j * imaginary, np.hypot(errors[0], errors[1]), shares

    ladder = in_wide_box(solve, problem, quantities, rtol)
    if rtol is None:
        ladder, doubts = judged(ladder, quantities, refines=refines)
        # The error of a high mode can stall, which three rungs take for convergence. A fourth shows it.
        step = min(ladder.steps_below(), default=0) - ladder.stride
        if is_judging.get() and min(ladder.own.grid.shape) * 2 ** (step / 2) >= _FEWEST_CELLS_TO_TELL:
            ladder.rung(step)
    else:
        ladder, doubts = converged(ladder, lambda rung: estimated(rung)[2], rtol)
    values, errors, _ = estimated(ladder)
    order = np.lexsort((-values.imag, -values.real))
    kept = replace(
        ladder.own,
        eigenvalues=values[order],
        modes=ladder.own.modes[order],
        error=None if errors is None else errors[order],
    )
    return handed_out(kept, problem, doubts)


def passage_field(
    solve: Callable[[Problem], ScalarField], problem: Problem, refines: bool, rtol: float | None
) -> ScalarField:
    """A passage time or a committor."""

    def quantities(own: ScalarField) -> list[Quantity[ScalarField]]:
        return changes.passage_quantities(own, problem.open_ends)

    def at(points: np.ndarray) -> Quantity[ScalarField]:
        # Beside a wall, a line to the edge would err alike on all rungs, and no extrapolation could tell.
        return Quantity("the field", lambda field: field._cubic(points, field._at(points)))

    def shortfall(rung: Ladder[ScalarField]) -> tuple[float, float]:
        probes = changes.passage_probes(rung.coarser()[0].grid, problem.open_ends)
        found = rung.appraise(at(probes))
        assert found is not None
        is_finite = np.isfinite(found.value)
        size = max(np.abs(found.value[is_finite]).sum(), 1e-300)
        by_box = np.broadcast_to(found.truncation, is_finite.shape)[is_finite].sum()
        return float(found.uncertainty[is_finite].sum() / size), float(by_box / size)

    ladder = in_wide_box(solve, problem, quantities, rtol)
    if rtol is None:
        ladder, doubts = judged(ladder, quantities, refines=refines)
    else:
        ladder, doubts = converged(ladder, shortfall, rtol)
    if (
        ladder.wider
        and ladder.own.name != "committor"
        and ladder.box_share(quantities(ladder.wider[0])) > _ENDLESS_GROWTH
    ):
        cause = "the mean first-passage time keeps growing with the box, and is infinite if paths can stray"
        doubts.append(Doubt("the box", cure="add a region far out, or walls with limits=", cause=cause))
    own = replace(ladder.own, _wider=ladder.wider)
    if rtol is None or (found := ladder.appraise(at(own.grid.points))) is None:
        return handed_out(replace(own, _coarser=ladder.coarser()), problem, doubts)._judged_by(ladder)
    # Cells that absorb are exact, and an extrapolation that leaves the field's range is no better than none.
    highest = 1 if own.name == "committor" else np.inf
    is_kept = (np.minimum(own.values, found.limit) <= 0) | (np.maximum(own.values, found.limit) >= highest)
    values = np.where(is_kept, own.values, found.limit)
    errors = np.where(is_kept, np.nan_to_num(found.value_error), found.limit_error)
    return handed_out(replace(own, values=values, error=errors), problem, doubts)


def handed_out(answer: Answer, problem: Problem, doubts: list[Doubt]) -> Answer:
    """The answer with all doubts among its notes, after a warning."""
    doubts = [*problem.doubts, *doubts]
    show(doubts)
    notes = dict.fromkeys((*problem.notes, *answer.notes, *(doubt.finding for doubt in doubts)))
    return replace(answer, notes=tuple(notes), _doubts=tuple(doubts))


def in_wide_box(
    solve: Callable[[Problem], Solution],
    problem: Problem,
    quantities: Callable[[Solution], list[Quantity[Solution]]],
    rtol: float | None,
    keeps_cells: bool = False,
) -> Ladder[Solution]:
    """The ladder in a box whose open ends have moved out until moving them on changes little.

    `keeps_cells` is for a tilt, under which wide cells far out can outweigh all the rest. Once the box has to
    grow, it then gains cells, and is judged on these.
    """
    if rtol is not None:
        problem = problem.on(proportioned(problem.cells))
    compared: tuple[Solution, ...] = ()
    for attempt in range(_MOST_WIDENINGS + 1):
        ladder: Ladder[Any] = _ladder(solve, problem)
        ladder.wider = compared  # the last change stands, if no wider box can be solved
        step = 0 if keeps_cells and attempt else -ladder.stride
        if not problem.open_ends or not is_judging.get() or (rough := ladder.rung(step)) is None:
            break
        try:
            with unjudged():
                wider = solve(problem.on(widened(problem, rough.grid, problem.open_ends)))
        except (ModelError, ConvergenceError):  # the model ends out there, or its rates overflow
            break
        ladder.wider = compared = (rough, wider)
        change = ladder.box_share(quantities(rough))
        if change <= min(_HARMLESS_TRUNCATION, (rtol or 1) / 8) or attempt == _MOST_WIDENINGS:
            break
        grid = widened(problem, problem.cells, problem.open_ends)
        is_kept = keeps_cells and grid.size <= _MOST_KEPT_CELLS
        problem = problem.on(proportioned(grid) if is_kept else grid.with_shape(problem.cells.shape))
    return ladder


def _ladder(solve: Callable[[Problem], Any], problem: Problem) -> Ladder[Any]:
    return Ladder(lambda fineness: solve(problem.on(scaled_domain(problem.cells, fineness))), problem.cells)
