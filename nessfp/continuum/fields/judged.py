"""Results that judge each number as it is taken from them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from nessfp.continuum.accuracy.ladder import LARGEST_ERROR, Ladder, doubts_about
from nessfp.continuum.accuracy.quantities import Appraisal, Quantity, Solution
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, read_only
from nessfp.support.doubts import Doubt, is_judging, show, unjudged
from nessfp.support.frozen import Frozen

Class = TypeVar("Class", bound=type)


class Judged(Frozen):
    """A dataclass whose field `_coarser` holds the same result on other cells, and is saved with it.

    A result that comes straight from a solve also has the ladder itself, and so can ask for more rungs.
    """

    _coarser: tuple[Any, ...]

    @cached_property
    def _ladder(self) -> Ladder[Self]:
        return Ladder.of((*self._coarser, self), getattr(self, "_wider", ()))

    def _judged_by(self, ladder: Ladder[Self]) -> Self:
        self._set(_ladder=ladder)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Without what solves again, which may hold the user's functions."""
        parts = vars(self).items()
        return {
            name: part for name, part in parts if name != "_source" and not isinstance(part, Ladder | Reading)
        }


def judged_when_read(**quantities: Callable[[Any], Quantity[Any]]) -> Callable[[Class], Class]:
    """Make fields of a dataclass warn as they are read. Each function takes the ladder's own solution."""

    def install(cls: Class) -> Class:
        for name, quantity in quantities.items():
            setattr(cls, name, _judged_field(name, quantity))
        return cls

    return install


def _judged_field(name: str, quantity: Callable[[Any], Quantity[Any]]) -> property:
    def read(result: Judged) -> object:
        """As among the attributes: reading it warns if it may be more than 5% off."""
        if is_judging.get() and (result._coarser or "_ladder" in vars(result)):
            if (key := f"_reading_of_{name}") not in vars(result):
                with unjudged():
                    vars(result)[key] = Reading(result._ladder, quantity(result._ladder.own))
            show(vars(result)[key].doubts)
        return vars(result)[name]

    return property(read, lambda result, value: vars(result).update({name: value}))


class Reading(Generic[Solution]):
    """One quantity of a result: its value, its error, and the doubts about it.

    With `extrapolates`, the value is the limit of the rungs. `divergence` is non-zero for each entry that
    does not exist, and then stands in its place.
    """

    def __init__(
        self,
        ladder: Ladder[Solution],
        quantity: Quantity[Solution],
        extrapolates: bool = False,
        divergence: ArrayLike = 0.0,
    ) -> None:
        self._ladder, self._quantity, self._extrapolates = ladder, quantity, extrapolates
        self._divergence = np.asarray(divergence, dtype=float)

    def taken(self) -> Floats:
        """The value, with a warning if it may be more than 5% off."""
        if is_judging.get():
            show(self.doubts)
        return self.value

    @cached_property
    def appraisal(self) -> Appraisal | None:
        return self._ladder.appraise(self._quantity)

    @cached_property
    def value(self) -> Floats:
        found = self.appraisal if self._extrapolates else None
        value = self._quantity.measure(self._ladder.own) if found is None else found.limit
        return read_only(np.where(self._divergence == 0, np.asarray(value, dtype=float), self._divergence))

    @property
    def error(self) -> Floats:
        """A bound on the absolute error."""
        if (found := self.appraisal) is None:
            raise ModelError(
                "an error needs the same result on other cells, which a FiPy mesh of your own and a "
                "resampled state lack; solve on a Grid, a disc or an annulus"
            )
        error = found.limit_error if self._extrapolates else found.value_error
        return np.where(self._divergence == 0, error, np.inf)

    @cached_property
    def doubts(self) -> list[Doubt]:
        if np.any(self._divergence != 0):
            entry = int(np.argmax(self._divergence != 0))
            name = self._quantity.label(entry)
            state = "undefined" if np.isnan(self._divergence.flat[entry]) else "infinite"
            cause = f"{name} is {state}, since the density has a power-law tail"
            return [Doubt(name, np.inf, "take a lower moment or a probability, or give limits=", cause)]
        if self._extrapolates and (found := self.appraisal) is not None:
            shares = found.share(found.likely_limit_error), found.share(found.truncation)
            return doubts_about(self._quantity, *shares, LARGEST_ERROR)
        return self._ladder.judge([self._quantity])
