"""How a current fluctuates at long times, for every kind of model: the questions, and their answers."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, real_array, whole_number
from nessfp.support.results.contents import Chart, Columns, Contents, Rows, recorded
from nessfp.support.results.labelled import LabelledArray

_HIGHEST_CUMULANT = 4

# Gives the values and their errors at rising places.
Solve = Callable[[np.ndarray], tuple[Floats, Floats | None]]


class Curve(LabelledArray):
    """An array of values, one for each of the places that were asked for."""

    _title: ClassVar[str]
    _place: ClassVar[str]
    _figure: ClassVar[Chart]

    @property
    def error(self) -> Floats | None:
        """A bound on the absolute error of each value. None for a chain, and on a FiPy mesh of your own."""
        return self._labels["error"]

    @classmethod
    def _at(cls, places: ArrayLike, solve: Solve) -> Any:
        """One place gives one number."""
        given = real_array(places, cls._place)
        distinct, numbers = np.unique(given, return_inverse=True)
        values, errors = solve(distinct) if given.size else (distinct, None)
        if not given.ndim:
            return float(values[0])
        return cls._of(values[numbers], places=given, error=None if errors is None else errors[numbers])

    def _contents(self) -> Contents:
        entries = {self._place: self._labels["places"], self._names[0]: self._plain()}
        entries |= {} if self.error is None else {"error": self.error}

        def columns() -> Columns:
            return [(name, np.ravel(values)) for name, values in entries.items()]

        parts = [Rows("", columns), *recorded(None, **entries)]
        return Contents(self._title, parts, table=columns, figure=self._figure, digits=9)


class Cumulants(Curve):
    """An array with the long-time cumulants of a current per unit time, from the first."""

    _title, _place, _names = "Cumulants per unit time", "order", ("cumulants",)
    _figure = Chart("cumulant per unit time", curves=1, is_joined=False)

    @classmethod
    def _up_to(cls, order: int, solve: Solve) -> "Cumulants":
        order = whole_number(order, "order")
        if order > _HIGHEST_CUMULANT:
            raise ModelError(f"order is {order}; cumulants go up to order {_HIGHEST_CUMULANT}")
        values, errors = solve(orders := np.arange(1, order + 1))
        return cls._of(values, places=orders, error=errors)


class GeneratingFunction(Curve):
    """An array of λ(s) = lim ln⟨exp(s X)⟩ / t for a current X, with one value for each s."""

    _title, _place, _names = "Generating function", "s", ("values",)
    _figure = Chart("λ(s)", curves=1)


class RateFunction(Curve):
    """An array of I(v), where the chance of a current X = v t falls as exp(−t I(v))."""

    _title, _place, _names = "Rate function", "velocities", ("values",)
    _figure = Chart("I(v)", "v", curves=1)
