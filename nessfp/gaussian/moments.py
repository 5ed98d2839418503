"""The evolution of a linear model."""

from typing import NamedTuple

from nessfp.gaussian.contents import of_moments
from nessfp.support.arrays import Floats
from nessfp.support.results import Contents
from nessfp.support.results.labelled import LabelledTuple


class _Pair(NamedTuple):
    mean: Floats
    covariance: Floats


class Moments(_Pair, LabelledTuple):
    """A linear model in time, from `OrnsteinUhlenbeck.evolve`: a named tuple that draws itself.

    Attributes
    ----------
    mean : (..., d) array
        The mean at each time. The axes of the times come first, and then those of a stack.
    covariance : (..., d, d) array
        The covariance at each time.
    """

    _names = _Pair._fields

    def _plain(self) -> "Moments":
        return Moments(*self)

    def _contents(self) -> Contents:
        return of_moments(self.mean, self.covariance, **self._labels)
