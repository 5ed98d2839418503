"""The automatic box of a driven problem: coarse solves, until the tails fit.

No single layer need have a steady state, and where none has noise, the support ends at a fixed point.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from nessfp.continuum.accuracy.rungs import scaled_domain
from nessfp.continuum.box.choice import Question, boxed
from nessfp.continuum.box.draft import OUTWARD, Draft, clipped, escape, hull, no_steady_state
from nessfp.continuum.box.scales import origin_within, rough_units
from nessfp.continuum.box.steady import steady_box
from nessfp.continuum.box.validity import lattice, within_model
from nessfp.continuum.box.walls import Walls, model_walls
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.driven.cycles import Stacks, refined_in_time
from nessfp.continuum.driven.layers import LayeredProblem
from nessfp.continuum.driven.steady import stationary_layers
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.fields.views import summed
from nessfp.continuum.operators import schemes
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.errors import ConvergenceError, ModelError
from nessfp.solvers.periodic import Panels
from nessfp.support.arrays import Flags, Floats
from nessfp.support.types import Shape

_SEARCH_CELLS = {1: 256, 2: 36, 3: 14}
_DEEPEST_UNDER_A_DRIVE = 25  # its iteration leaves noise beyond
_FARTHEST = 1e12  # in widths of the core, or of the first box
_FIRST_GROWTH = 0.3
_MOST_ATTEMPTS, _MOST_SHRINKINGS = 60, 14
# In widths of the core. The cusp at a reset needs graded cells sooner.
_LONGEST_EVEN_TAIL, _LONGEST_BESIDE_A_RESET = 40, 8


def layered_box(
    problem: LayeredProblem,
    *,
    tail: float | None = None,
    shape: Shape | None = None,
    question: Question | None = None,
) -> LayeredProblem:
    """As `boxed`. An end that no path can pass is not open."""
    if problem.domain is not None:
        return problem
    samples = list(problem.layers.samples(24))
    posed = boxed(
        problem, tail=tail, shape=shape, question=question, around_state=partial(_searched, problem, samples)
    )
    assert isinstance(posed, LayeredProblem)
    grid = posed.cells
    if question and question.start is not None:
        grid = _holding_all_ways(problem, grid, question)
    if shape is None and problem.layers.period and grid.dimension > 1:
        grid = scaled_domain(grid, 0.5)
    is_open = [end for end in posed.open_ends if not _is_sealed(samples, grid.bounds, *end)]
    return replace(posed, domain=grid, open_ends=tuple(is_open))


def _holding_all_ways(problem: LayeredProblem, grid: Domain, question: Question) -> Grid:
    """Also wherever one mode alone would carry the start."""
    assert isinstance(grid, Grid)
    bounds = [grid.bounds.T]
    for mode in problem.layers.modes if len(problem.layers.modes) > 1 else ():
        with suppress(ModelError):
            plain = problem.plain(mode.dynamics)
            bounds.append(boxed(plain, question=question, around_state=_no_state).cells.bounds.T)
    return Grid(hull(np.vstack(bounds)), grid.shape, grid.periodic, stretch=grid.stretch)


def _no_state(*_: object) -> Draft:
    raise no_steady_state("only the paths count")


def _searched(
    problem: LayeredProblem,
    samples: list[Dynamics],
    _: Dynamics,
    walls: Walls,
    depth: float,
    every_well: bool,
) -> Draft:
    """Grow each end that holds mass, and draw in each that is empty. Modes and passage see `every_well`."""
    if walls.periodic.all():
        return Draft.plain(walls.bounds)
    layers, names = problem.layers, problem.layers.variables
    for dynamics in layers.samples(1):
        walls = walls._replace(bounds=clipped(model_walls(dynamics, problem.extent).bounds, walls.bounds))
    resets = [mode.reset_to for mode in layers.modes if mode.reset_to is not None]
    first, has_wells = _first_guess(problem, walls, resets, depth, every_well)
    kept = [*resets, *(first.bounds.T if every_well and has_wells else ())]
    least = np.exp(-(min(depth, _DEEPEST_UNDER_A_DRIVE) if layers.period else depth)) / 10
    draft, growth, panels = first, np.full(first.bounds.shape, _FIRST_GROWTH), None
    for attempt in range(_MOST_ATTEMPTS):
        draft = within_model(problem.dynamics, draft, walls)
        grid = draft.grid(_SEARCH_CELLS.get(len(names), 8), walls.periodic)
        try:
            rows, panels = _rough_marginals(problem, grid, panels)
        except (ModelError, ConvergenceError):
            if growth.max() < 10 * _FIRST_GROWTH:
                raise
            break
        longest = _LONGEST_BESIDE_A_RESET if resets else _LONGEST_EVEN_TAIL
        draft = _centred(draft, grid, rows, walls.periodic, longest)
        wanted, grows = _wanted_ends(draft, grid, rows, samples, walls, least)
        wanted, even = hull(np.vstack([wanted.T, *kept])), draft.evened(draft.bounds)
        widths, is_last = np.ptp(even, axis=1), attempt > _MOST_SHRINKINGS
        if not grows.any() and (is_last or np.all(np.ptp(draft.evened(wanted), axis=1) > 0.7 * widths)):
            return replace(draft, bounds=wanted, leaks=() if resets else first.leaks)
        if np.any(
            is_point := np.ptp(wanted, axis=1) < 1e-9 * np.abs(wanted).max(axis=1) + 1e-25 * first.widths
        ):
            raise ModelError(
                f"no box can be chosen, since all paths end at one value of {names[is_point.argmax()]}; "
                "add noise, or give a grid"
            )
        steps = np.where(np.isinf(draft.scales)[:, None], growth, _FIRST_GROWTH) * widths[:, None]
        grown = draft.placed(even + OUTWARD * steps)
        draft = replace(draft, bounds=np.where(grows, grown, draft.bounds if is_last else wanted))
        growth = np.where(grows, np.minimum(2.5 * growth, 30), _FIRST_GROWTH)
        if np.any((draft.widths > _FARTHEST * first.widths) & (draft.finest > 1e-5 * draft.widths)):
            break
    axis, side = divmod(int(np.argmax(growth * [[row[0], row[-1]] for row in rows])), 2)
    raise no_steady_state(escape(names[axis], side))


def _wanted_ends(
    draft: Draft, grid: Grid, rows: list[Floats], samples: list[Dynamics], walls: Walls, least: float
) -> tuple[Floats, Flags]:
    """Where each end could be drawn in to, and which must move out."""
    wanted, grows = draft.bounds.copy(), np.zeros(draft.bounds.shape, dtype=bool)
    for axis, side in product(np.flatnonzero(~walls.periodic).tolist(), (0, 1)):
        inward, edges = rows[axis][:: 1 - 2 * side], grid.edges[axis][:: 1 - 2 * side]
        empty = int(np.argmax(inward > least))
        near = edges[max(empty - 1, 0) : empty + 2]
        if _is_sealed(samples, _moved(draft.bounds, axis, side, near[0]), axis, side):
            wanted[axis, side] = _innermost_seal(samples, draft.bounds, axis, side, near)
        elif empty:
            wanted[axis, side] = near[0]
        else:
            is_heavy = (
                abs(edges[0] - draft.centre[axis]) > _FARTHEST * draft.scales[axis] and inward[0] < 1e-3
            )
            grows[axis, side] = not is_heavy and edges[0] != draft.walls(walls.bounds)[axis, side]
    return wanted, grows


def _first_guess(
    problem: LayeredProblem, walls: Walls, resets: list[Floats], depth: float, every_well: bool
) -> tuple[Draft, bool]:
    """Round the layers' own steady states, else the resets or the origin; and whether all have one."""
    for place in resets:
        if np.any(~walls.periodic & ((place < walls.bounds[:, 0]) | (place > walls.bounds[:, 1]))):
            raise ModelError(
                f"reset_to, {place.tolist()}, lies beyond the model's walls; correct it, or limits="
            )
    samples, origin, drafts = list(problem.layers.samples(3)), origin_within(walls), []
    for dynamics in samples:
        with suppress(ModelError, ConvergenceError):
            if np.any(dynamics.unchecked_diffusion(origin[None] + 0.37)):
                drafts.append(steady_box(dynamics, walls, min(depth, 12), every_well))
    bounds = hull(np.vstack([*(draft.bounds.T for draft in drafts), *resets] or [origin]))
    if not drafts:
        units = np.max([rough_units(dynamics, walls) for dynamics in samples], axis=0)
        bounds = bounds + 1.37 * np.outer(np.where(units > 0, units, np.abs(bounds).max() or 1.0), OUTWARD)
    draft = Draft.plain(clipped(np.where(walls.periodic[:, None], walls.bounds, bounds), walls.bounds))
    has_wells = len(drafts) == len(samples) and all(np.isinf(each.scales).all() for each in drafts)
    leaks = drafts[0].leaks if has_wells and all(each.leaks for each in drafts) else ()
    return replace(draft, leaks=leaks), has_wells


def _rough_marginals(
    problem: LayeredProblem, grid: Grid, panels: Panels | None
) -> tuple[list[Floats], Panels | None]:
    """Of the most that each cell ever holds. Jumps that cannot be negative leave no ripples in the tails."""
    coefficients = Coefficients(problem.dynamics, grid)
    stacks = Stacks(
        replace(problem, domain=grid), "auto" if schemes.obstacle(coefficients, "chain") else "chain"
    )
    panels = panels or problem.layers.first_panels(grid.points.reshape(grid.size, -1))
    if panels is None:
        masses = stationary_layers(stacks, None).probabilities
    else:
        masses, panels = refined_in_time(panels, lambda each: (stationary_layers(stacks, each)[0],) * 2, 0.05)
    most = np.abs(masses).max(axis=0).reshape(-1, *grid.shape).sum(axis=0)
    return [summed(most, [axis]) for axis in range(grid.dimension)], panels


def _centred(draft: Draft, grid: Grid, rows: list[Floats], periodic: Flags, longest: float) -> Draft:
    """With the centre and the width of the core, and stretched along each axis whose tails are long."""
    quartiles = np.array(
        [
            np.interp([0.25, 0.5, 0.75], np.append(0, np.cumsum(row) / row.sum()), edges)
            for row, edges in zip(rows, grid.edges, strict=True)
        ]
    )
    centre, core = quartiles[:, 1], quartiles[:, 2] - quartiles[:, 0]
    reaches = np.array(
        [
            np.abs(places[row > 1e-11] - middle).max()
            for row, places, middle in zip(rows, grid.axes, centre, strict=True)
        ]
    )
    is_long = (reaches > longest * core) & ~periodic
    return replace(draft, centre=centre, finest=core / 1.35, scales=np.where(is_long, core, np.inf))


def _moved(bounds: Floats, axis: int, side: int, place: float) -> Floats:
    moved = np.array(bounds)
    moved[axis, side] = place
    return moved


def _is_sealed(samples: list[Dynamics], bounds: Floats, axis: int, side: int) -> bool:
    """Whether no layer has noise across this face of the box, or a drift out through it."""
    points = bounds[:, 0] + np.ptp(bounds, axis=1) * lattice(len(bounds))
    points[:, axis] = bounds[axis, side]
    return all(
        not np.any(each.unchecked_diffusion(points)[:, axis, axis])
        and np.all(OUTWARD[side] * each.unchecked_drift(points, None)[:, axis] <= 0)
        for each in samples
    )


def _innermost_seal(samples: list[Dynamics], bounds: Floats, axis: int, side: int, edges: Floats) -> float:
    """Between the first of these edges, which is sealed, and the last."""
    outer, inner = float(edges[0]), float(edges[-1])
    for _ in range(56):
        middle = (outer + inner) / 2
        outer, inner = (
            (middle, inner)
            if _is_sealed(samples, _moved(bounds, axis, side, middle), axis, side)
            else (outer, middle)
        )
    return 0.0 if abs(outer) < 1e-14 * np.ptp(bounds[axis]) else outer
