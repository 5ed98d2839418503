"""Choose the box of a grid from the model itself."""

from dataclasses import dataclass, field, replace

import numpy as np

from nessfp.continuum.box.scales import own_walls
from nessfp.continuum.box.search import settled_bounds
from nessfp.continuum.domains import Grid
from nessfp.continuum.problem import Problem
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.support.doubts import Doubt
from nessfp.support.types import Observable, Region, Shape

# By dimension: cells per axis, cells per axis while searching, and the mass left beyond each wall.
_DEFAULTS = {1: (512, 256, 1e-10), 2: (128, 56, 1e-10), 3: (32, 20, 1e-7), 4: (16, 10, 1e-6)}
_DEFAULTS_BEYOND = (10, 6, 1e-4)


@dataclass(frozen=True, eq=False)
class Question:
    """What a box must hold beside the steady state: so many modes, absorbing regions by name, a start."""

    modes: int = 0
    regions: dict[str, Region] = field(default_factory=dict)
    start: Observable | None = None
    duration: float = 0.0


def boxed(
    problem: Problem,
    *,
    tail: float | None = None,
    shape: Shape | None = None,
    question: Question | None = None,
) -> Problem:
    """The problem with a domain: its own, or else a grid that leaves at most `tail` beyond each wall."""
    if problem.domain is not None:
        return problem
    dynamics, doubt = problem.dynamics, None
    dimension = len(dynamics.variables)
    cells, search_cells, usual_tail = _DEFAULTS.get(dimension, _DEFAULTS_BEYOND)
    tail = min(tail or 1, usual_tail)
    if (linear := dynamics.linear_form()) is not None:
        from scipy.special import ndtri

        state = OrnsteinUhlenbeck(linear[0], diffusion=dynamics.constant_diffusion).steady_state()
        bounds = linear[1][:, None] + np.outer(np.sqrt(state.covariance.diagonal()), (1, -1)) * ndtri(tail)
        is_open = np.ones(bounds.shape, dtype=bool)
    else:
        bounds, doubt = settled_bounds(dynamics, search_cells, tail)
        is_open = bounds != own_walls(dynamics)
    return replace(
        problem,
        domain=Grid(bounds, cells if shape is None else shape),
        open_ends=tuple((axis, side) for axis, side in np.argwhere(is_open).tolist()),
        doubts=() if doubt is None else (Doubt("the box", None, "give a grid", doubt),),
    )
