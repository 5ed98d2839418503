"""A number that is read off a result, and what its values at several resolutions say of its error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from nessfp.continuum.accuracy.extrapolation import extrapolate
from nessfp.support.arrays import Flags, Floats

Solution = TypeVar("Solution")

# All of these are shares of a quantity's gross size.
_ROUND_OFF = 1e-12
_LOST = 1e-10
_FAINT = 1e-6
_MOST_LEFT_OF_ZERO = 1e-2


@dataclass(frozen=True)
class Quantity(Generic[Solution]):
    """Anything that can be measured on each rung of a ladder.

    Attributes
    ----------
    name : str, or a function of an entry's flat index
    measure
        Gives a number, or an array whose entries are judged one by one.
    gross
        Its size if nothing in it cancelled. Against that, it can count as zero.
    distance
        For a field, how far a finer solution lies from a coarser one. `measure` then gives its norm.
    truncation
        What an automatic box is known to cut off.
    floor
        The size below which it is lost in the error of the solver.
    """

    name: str | Callable[[int], str]
    measure: Callable[[Solution], ArrayLike]
    gross: ArrayLike = 0.0
    distance: Callable[[Solution, Solution], ArrayLike] | None = None
    truncation: ArrayLike = 0.0
    floor: ArrayLike = 0.0

    @property
    def least(self) -> Floats:
        """The size up to which it is zero."""
        return _LOST * np.asarray(self.gross, dtype=float) + np.asarray(self.floor, dtype=float)

    def label(self, entry: int) -> str:
        return self.name if isinstance(self.name, str) else self.name(entry)


class Appraisal(NamedTuple):
    """A quantity's `value` on one rung, and the `limit` of all rungs with its `uncertainty`."""

    value: Floats
    limit: Floats
    uncertainty: Floats
    truncation: Floats
    is_zero: Flags

    @property
    def offset(self) -> Floats:
        """From `value` to `limit`, which is no distance if both are infinite."""
        with np.errstate(invalid="ignore"):
            return np.where(self.value == self.limit, 0.0, np.abs(self.limit - self.value))

    @property
    def likely_limit_error(self) -> Floats:
        """Of `limit`, from the cells alone. The uncertainty is a bound, and seldom reached."""
        return self.uncertainty / 3

    @property
    def likely_error(self) -> Floats:
        """The same of `value`."""
        return self.offset + self.likely_limit_error

    @property
    def value_error(self) -> Floats:
        """A bound on the error of `value`."""
        return 2 * self.offset + self.limit_error

    @property
    def limit_error(self) -> Floats:
        """A bound on the error of `limit`."""
        return self.uncertainty + self.truncation

    def share(self, error: Floats) -> Floats:
        """`error` relative to the quantity. What is zero or infinite has no relative error."""
        with np.errstate(all="ignore"):
            shares = error / np.maximum(np.minimum(np.abs(self.value), np.abs(self.limit)), 1e-300)
        return np.where(self.is_zero | np.isnan(shares) | ~np.isfinite(self.value), 0.0, shares)


class Series(Generic[Solution]):
    """One quantity on a growing set of solutions, each of which is measured once."""

    def __init__(self, quantity: Quantity[Solution]) -> None:
        self.quantity = quantity
        self._known: dict[tuple[int, ...], Floats] = {}

    def value(self, solution: Solution) -> Floats:
        return self._once(self.quantity.measure, solution)

    def change(self, first: Solution, second: Solution) -> Floats:
        """The size of the difference. A field is compared at the cells of `second`."""
        if self.quantity.distance is not None:
            return self._once(self.quantity.distance, first, second)
        with np.errstate(invalid="ignore"):
            return np.abs(self.value(first) - self.value(second))

    def _once(self, function: Callable[..., ArrayLike], *solutions: Solution) -> Floats:
        key = tuple(map(id, solutions))
        if key not in self._known:
            self._known[key] = np.asarray(function(*solutions), dtype=float)
        return self._known[key]

    def appraise(
        self,
        solutions: Sequence[Solution],
        widths: Sequence[float],
        own: int,
        order: float,
        truncation: Floats,
        is_final: bool,
    ) -> Appraisal:
        """`solutions` grow finer, and `own` is the place of the one in question."""
        values = [self.value(solution) for solution in solutions]
        value, gross = values[own], np.asarray(self.quantity.gross, dtype=float)
        path = values
        if self.quantity.distance is not None:  # a field moves along a line, as far as it can be told
            steps = [self.change(finer, coarser) for coarser, finer in pairwise(solutions)]
            travelled = np.cumsum([np.zeros_like(steps[0]), *steps], axis=0)
            path = list(value + travelled - travelled[own])
        limit, uncertainty = extrapolate(path, widths, order)
        is_known = np.isfinite(limit) & np.isfinite(uncertainty)
        limit = np.where(is_known, limit, value)
        rounding = _ROUND_OFF * np.maximum(np.abs(np.nan_to_num(value, posinf=0, neginf=0)), gross)
        uncertainty = np.where(is_known, uncertainty, 0) + rounding
        has_finer = own < len(solutions) - 1
        is_zero = _is_zero(values, widths, order, np.abs(value), gross, has_finer, is_final)
        is_zero |= np.abs(value) <= self.quantity.least + np.minimum(10 * truncation, _FAINT * gross)
        is_zero &= (self.quantity.least > 0) | (truncation == 0)  # else it may lie wholly beyond the box
        return Appraisal(value, limit, uncertainty, truncation, is_zero)


def _is_zero(
    values: list[Floats],
    widths: Sequence[float],
    order: float,
    size: Floats,
    gross: Floats,
    has_finer: bool,
    is_final: bool,
) -> Flags:
    """Whether the quantity tends to zero, as by symmetry, so that all there is of it is error.

    A small value that is not resolved can look so on coarse cells. Finer ones tell the two apart.
    """
    sizes, ratios = np.abs(values[-3:]), np.divide(widths[1:], widths[:-1])[-2:]
    steps = zip(pairwise(sizes), ratios, strict=True)
    limit, uncertainty = extrapolate(values, widths, order)
    is_fading = np.all([finer <= ratio**0.8 * coarser for (coarser, finer), ratio in steps], axis=0)
    is_fading &= np.abs(limit) <= np.maximum(uncertainty, sizes[-1] / 4)
    is_faint = size <= _FAINT * gross
    is_erratic = (np.abs(limit) <= uncertainty) & (
        is_faint | (has_finer & (sizes[-1] < np.abs(values).max(axis=0) / 2))
    )
    is_small = is_faint | ((size <= _MOST_LEFT_OF_ZERO * gross) & (has_finer or is_final))
    return np.asarray(is_small & (is_fading | (is_erratic & is_final)))
