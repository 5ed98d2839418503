"""Refine a domain and extrapolate, until a steady state meets a tolerance."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.fields.reports import ErrorEstimates
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.routes.cell_state import mixing_rate, solve_steady_state, with_note
from nessfp.errors import ConvergenceError
from nessfp.support.memory import fits_in_memory

# Refinement stops short of grids whose solve takes more than about a minute, by dimension.
_MOST_CELLS = {1: 270_000, 2: 1_100_000, 3: 270_000}
_MOST_CELLS_BEYOND = 170_000
_LU_COST = 4
_BYTES_PER_CELL = 4_000


def refined_steady_state(
    dynamics: Dynamics, domain: Domain, odd: tuple[int, ...], method: str, rtol: float, cut_mass: float = 0.0
) -> tuple[FieldState, str | None]:
    """The extrapolated state, and the reason to doubt it. `cut_mass` is what an automatic box leaves out."""
    levels: list[FieldState] = []
    limit = _MOST_CELLS.get(domain.dimension, _MOST_CELLS_BEYOND)
    state, doubt, worst = None, None, math.inf
    for size, factor, shape in _ladder(domain):
        cost = size * (_LU_COST if levels and levels[-1].diagnostics.solver == "lu" else 1)
        if state is not None and (cost > limit or not fits_in_memory(_BYTES_PER_CELL * cost)):
            break
        try:
            level, doubt = solve_steady_state(dynamics, _rung(domain, factor, shape), odd, method)
        except ConvergenceError:
            if state is not None:
                break
            if size >= domain.size:
                raise
            continue
        levels = [*levels[-2:], level]
        if len(levels) == 3:
            state, worst = _extrapolated(levels, dynamics, rtol, cut_mass)
            if worst <= rtol and doubt is None:
                return state, None
    assert state is not None and state.error is not None
    shortfall = "the density is not resolved" if doubt else f"the relative error is about {worst:.1g}"
    doubt = f"rtol={rtol:g} was not met: on {state.grid!r}, the finest affordable, {shortfall}"
    return with_note(replace(state, error=replace(state.error, converged=False)), doubt), doubt


def _ladder(domain: Domain) -> Iterator[tuple[float, float, list[int]]]:
    """The size, scale and shape of ever finer domains, whose cells all have the same proportions."""
    if not isinstance(domain, Grid):
        yield from ((domain.size * 4.0**rung, 2.0**rung, []) for rung in count(-1))
        return
    if domain.mask is not None and domain.region is None:  # only whole multiples keep a staircase
        units, multiples = domain.shape, (2**rung for rung in count())
    elif domain.dimension <= 2:
        units, multiples = (
            tuple(max(4, -(-cells // 2)) for cells in domain.shape),
            (2**rung for rung in count()),
        )
    else:
        units = tuple(max(2, -(-cells // 4)) for cells in domain.shape)
        multiples = (base * 2**rung for rung in count() for base in (2, 3))
    for multiple in multiples:
        shape = [unit * multiple for unit in units]
        yield math.prod(shape), multiple, shape


def _rung(domain: Domain, factor: float, shape: list[int]) -> Domain:
    if isinstance(domain, Grid):
        return domain.with_shape(shape)
    return domain if factor == 1 else domain.scaled(factor)


def _extrapolated(
    levels: list[FieldState], dynamics: Dynamics, rtol: float, cut_mass: float
) -> tuple[FieldState, float]:
    """The finest state with extrapolated integrals, and its largest relative error."""
    finest = levels[-1]
    state = replace(finest, _coarser=tuple(replace(level, _rates=None) for level in levels[:-1]))
    spreads = np.sqrt(np.maximum(finest.covariance.diagonal(), 0))
    areas = np.outer(spreads, spreads)
    # What a box cuts off lies far out, where it weighs more in a moment than in the mass.
    truncation = 100 * cut_mass
    # One entry's estimate can be small by chance, so each gets the largest relative error among them.
    mean_share, covariance_share = (
        truncation + float((state._estimate(moment, scale)[1] / np.maximum(scale, 1e-300)).max())
        for moment, scale in (
            (lambda level: level._moments[0], spreads),
            (lambda level: level._moments[1], areas),
        )
    )
    mean_error, covariance_error = mean_share * spreads, covariance_share * areas
    worst = max(mean_share, covariance_share)
    norm, norm_error = _positive_limit(state, "squared_current_norm", truncation)
    rate, rate_error = None, None
    if all(level.entropy_production is not None for level in levels):
        rate, rate_error = _positive_limit(state, "entropy_production", truncation)
        # A rate that cannot be told from zero has no relative error, so compare with that of relaxation.
        relaxation = mixing_rate(finest, dynamics)
        is_zero = rate <= max(2 * rate_error, 1e-18 * relaxation)
        worst = max(worst, rate_error / (max(relaxation, rate, 1e-300) if is_zero else rate))
    error = ErrorEstimates(rate_error, norm_error, mean_error, covariance_error, rtol, bool(worst <= rtol))
    return replace(state, entropy_production=rate, squared_current_norm=norm, error=error), float(worst)


def _positive_limit(state: FieldState, name: str, truncation: float) -> tuple[float, float]:
    limit, error = map(float, state._estimate(lambda level: getattr(level, name)))
    if limit < 0:  # it falls faster than the expected order, toward zero
        return getattr(state, name), max(getattr(state, name), min(error, -limit))
    return limit, error + truncation * limit
