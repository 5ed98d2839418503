"""All routes on cells share one box, so their agreement says nothing of it. A wider one does."""

from typing import Any

from nessfp.continuum.accuracy.ladder import WIDEN
from nessfp.continuum.box.walls import model_walls
from nessfp.continuum.box.widening import widened
from nessfp.continuum.fields.resampling import l1_distances
from nessfp.errors import ConvergenceError, ModelError
from nessfp.studies.checks.evidence import Evidence
from nessfp.studies.checks.grid_routes import RouteLadders

_NOTABLE_CHANGE = 0.01


def question_box(evidence: Evidence, routes: RouteLadders, is_automatic: bool) -> None:
    """An automatic box that shapes the answer bars a pass. The user's own is named in the verdict."""
    problem, name = routes.problem, routes.on_cells[-1]
    evidence.notes += problem.notes
    evidence.objections += map(str, problem.doubts)
    if not problem.cells._is_smooth or not (rungs := routes.ladders[name].coarser()):
        return
    rough, walls = rungs[-1], model_walls(problem.dynamics, problem.extent).bounds
    ends = problem.open_ends
    if not is_automatic:
        is_open = (abs(walls) == float("inf")) & [[not wraps] for wraps in rough.grid.periodic]
        ends = tuple(zip(*is_open.nonzero(), strict=True))
    if not ends:
        return
    try:
        wider: Any = routes.table[name].solve(problem.on(widened(problem, rough.grid, ends)))
    except (ModelError, ConvergenceError):  # the model ends out there, or its rates overflow
        return
    change = float(
        l1_distances(wider.density[..., None], wider.grid, rough.density[..., None], rough.grid)[0]
    )
    if change > _NOTABLE_CHANGE:
        finding = f"a wider box changes P* by {change:.0%}"
        if is_automatic:
            evidence.objections.append(f"{finding}; {WIDEN}")
        else:
            evidence.caveats.append(f"{finding}, so the walls are part of this answer")
