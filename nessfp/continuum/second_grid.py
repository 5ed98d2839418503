"""Estimate a result's error by solving again on other cells, so that a large one does not pass in silence."""

from collections.abc import Callable
from typing import TypeVar

from nessfp.continuum.domains import Domain, Grid
from nessfp.errors import ConvergenceError, ModelError

Result = TypeVar("Result")

_LARGEST_ERROR = 0.05
# A coarser grid need not show the scheme's order yet, so only a change this small clears a result.
_HARMLESS_CHANGE = 0.06
_FEWEST_ROUGH_CELLS = 4000
_MOST_FINER_CELLS = {1: 100_000, 2: 100_000, 3: 15_000}


def second_grid_doubt(
    result: Result,
    domain: Domain,
    order: int,
    solve: Callable[[Domain], Result],
    changes: Callable[[Result, Result], dict[str, float]],
) -> str | None:
    """The reason to doubt `result`, if any. `changes` gives relative changes, from finer cells to coarser.

    Cheap coarse grids clear most results. The rest are judged by a finer grid, if that is affordable.
    """
    order = order if domain.mask is None else 1
    is_staircase = isinstance(domain, Grid) and domain.mask is not None and domain.region is None
    nearer = 2 if is_staircase else 1.5  # only whole multiples keep a staircase
    is_affordable = domain.size * nearer**domain.dimension <= _MOST_FINER_CELLS.get(domain.dimension, 0)
    factors = [each for each in (0.125, 0.25) if domain.size * each**domain.dimension >= _FEWEST_ROUGH_CELLS]
    factors += [0.5, nearer if is_affordable else 0.75]
    doubt = None
    for factor in factors:
        try:
            other = domain.scaled(factor)
            if is_staircase and not _has_same_mask(domain, other):
                continue
            again = solve(other)
        except ModelError:  # a user's own mesh or array, or a mask that falls apart
            continue
        except ConvergenceError:
            if factor > 0.5:
                return "the result is not resolved: on slightly different cells, the solve fails"
            continue
        found = changes(result, again) if factor < 1 else changes(again, result)
        name = max(found, key=found.__getitem__, default="")
        change = found.get(name, 0.0)
        error = change / abs(factor**-order - 1)
        if error <= _LARGEST_ERROR and (factor > 0.5 or change <= _HARMLESS_CHANGE):
            return None
        size = f"about {error:.0%}" if error < 0.5 else "50% or more"
        doubt = f"{name} is not resolved: a second grid puts its error at {size}"
        doubt = doubt if error > _LARGEST_ERROR else None
    return doubt


def _has_same_mask(domain: Domain, other: Domain) -> bool:
    assert isinstance(other, Grid)
    restored = other.with_shape(domain.shape).mask
    return restored is not None and bool((restored == domain.mask).all())
