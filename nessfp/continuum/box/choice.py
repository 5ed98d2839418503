"""Choose the box of a grid from the model and the question."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from nessfp.continuum.box.draft import ESCAPE_CURE, OUTWARD, Draft, NoSteadyState
from nessfp.continuum.box.regions import Targets, reaching
from nessfp.continuum.box.starts import holding_way, start_points
from nessfp.continuum.box.steady import steady_box
from nessfp.continuum.box.validity import fence_notes, within_model
from nessfp.continuum.box.walls import Walls, model_walls
from nessfp.continuum.domains import Grid
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.problem import Problem
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt
from nessfp.support.types import Observable, Region, Shape

# By dimension: cells per axis, the most cells in all, and the mass left beyond each wall.
_DEFAULTS = {1: (512, 32_768, 1e-10), 2: (128, 100_000, 1e-10), 3: (32, 64_000, 1e-7), 4: (16, 65_536, 1e-6)}
_DEFAULTS_BEYOND = (10, 0, 1e-4)
_CELLS_PER_SPREAD = {1: 4, 2: 2}
_NEAR_OWN_WALL, _NEAR_LIMIT = 0.2, 1.0  # in widths of the box

SteadyBox = Callable[[Dynamics, Walls, float, bool], Draft]


@dataclass(frozen=True, eq=False)
class Question:
    """What a box must hold beside the steady state: so many modes, absorbing regions by name, a start.

    `places` (n, d) are where a passage time or a committor will be read.
    """

    modes: int = 0
    regions: dict[str, Region] = field(default_factory=dict)
    start: Observable | None = None
    duration: float = 0.0
    places: Floats | None = None


def boxed(
    problem: Problem,
    *,
    tail: float | None = None,
    shape: Shape | None = None,
    question: Question | None = None,
    around_state: SteadyBox = steady_box,
) -> Problem:
    """The problem with a domain: its own, or else a grid that leaves at most `tail` beyond each wall."""
    if problem.domain is not None:
        return problem
    dynamics, question = problem.dynamics, question or Question()
    dimension = len(dynamics.variables)
    usual_cells, _, usual_tail = _DEFAULTS.get(dimension, _DEFAULTS_BEYOND)
    Grid(
        [(0, 1)] * dimension, usual_cells if shape is None else shape
    )  # refuses a bad shape before any search
    depth = -math.log(min(tail or 1, usual_tail))
    # The n-th mode of a parabolic well turns where ln P has fallen by 2 n.
    depth = min(max(depth, depth / 2 + 2.5 * question.modes / dimension), 500)
    walls, targets = model_walls(dynamics, problem.extent), Targets(dynamics, question.regions.values())
    draft = _draft(problem, walls, targets, question, depth, around_state)
    draft = _snapped(draft, walls, problem.extent.bounds(dimension), to_limits=bool(question.regions))
    draft = within_model(dynamics, draft, walls)
    # Time reversal must map cells onto cells.
    draft = replace(draft, centre=np.where(np.isin(range(dimension), problem.odd), 0, draft.centre))

    is_open = (
        (draft.bounds != draft.walls(walls.bounds)) & ~targets.named_ends & ~targets.sealed_ends(draft.bounds)
    )
    leaks = [
        leak
        for leak in (draft.leaks if question.start is None else ())
        if is_open[leak.axis, leak.side]
        and (leak.fugitives is None or not targets.absorbs(leak.fugitives).all())
    ]
    if question.regions:
        finding, cure = (
            "paths may wander for ever without reaching the regions",
            "add a region there, or a wall with limits=",
        )
    else:
        finding, cure = "there is no steady state, and the box holds only a metastable one", ESCAPE_CURE
    doubts = [Doubt("the box", cure=cure, cause=f"{finding}: {leak.cause}") for leak in leaks[:1]]
    return replace(
        problem,
        domain=draft.grid(_cells(draft) if shape is None else shape, walls.periodic),
        open_ends=tuple((axis, side) for axis, side in np.argwhere(is_open).tolist()),
        endless_ends=tuple(leak.side for leak in leaks if dimension == 1),
        notes=(*problem.notes, *walls.notes, *fence_notes(dynamics, draft)),
        doubts=(*problem.doubts, *doubts, *dict.fromkeys(draft.doubts)),
    )


def _draft(
    problem: Problem,
    walls: Walls,
    targets: Targets,
    question: Question,
    depth: float,
    around_state: SteadyBox,
) -> Draft:
    dynamics = problem.dynamics
    draft, refusal = None, None
    try:
        draft = around_state(dynamics, walls, depth, bool(question.modes or question.regions))
    except NoSteadyState as error:
        refusal = error
    start = question.start
    starts = None if start is None else start_points(dynamics, walls, start, draft, depth)
    if starts is not None:
        draft = holding_way(dynamics, walls, draft, starts, question.duration, targets.absorbs, depth)
    if question.regions and (starts is None or targets.named_ends.any()):
        return reaching(dynamics, walls, targets, draft, depth, question.places)
    if draft is None:
        assert refusal is not None
        raise refusal
    return draft


def _snapped(draft: Draft, walls: Walls, limits: Floats, to_limits: bool) -> Draft:
    """With each end on its wall, unless that is so far away that the cells would be wasted."""
    widths, ends = draft.widths[:, None], draft.walls(walls.bounds)
    # A symmetric model gets symmetric cells, on which odd averages vanish exactly.
    is_symmetric = np.abs(draft.bounds.sum(axis=1, keepdims=True)) < 0.02 * widths
    bounds = np.where(is_symmetric, OUTWARD * np.abs(draft.bounds).max(axis=1, keepdims=True), draft.bounds)
    centre = np.where(np.abs(draft.centre) < 0.01 * draft.finest, 0, draft.centre)
    nearest = np.where(ends == limits, 30 if to_limits else _NEAR_LIMIT, _NEAR_OWN_WALL)
    return replace(
        draft, bounds=np.where(OUTWARD * (ends - bounds) < nearest * widths, ends, bounds), centre=centre
    )


def _cells(draft: Draft) -> list[int]:
    """The usual number along each axis, and more where the wells are narrow for their box."""
    dimension = len(draft.bounds)
    usual, most, _ = _DEFAULTS.get(dimension, _DEFAULTS_BEYOND)
    widths = np.ptp(draft.evened(draft.bounds), axis=1)
    per_spread = _CELLS_PER_SPREAD.get(dimension, 1)
    wanted = np.maximum(per_spread * np.maximum(widths / draft.finest, 4 * widths / draft.scales) / usual, 1)
    if wanted.prod() * usual**dimension > most:
        wanted **= max(math.log(max(most, 1) / usual**dimension), 0) / max(np.log(wanted).sum(), 1e-9)
    return (2 * np.ceil(usual * wanted / 2 - 1e-9)).astype(int).tolist()
