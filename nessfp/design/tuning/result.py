"""What `tune` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.support.frozen import Frozen
from nessfp.support.results import Columns, Contents, Quantity, Result, Rows, recorded


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Frozen, Result):
    """The best parameters that `tune` found.

    Attributes
    ----------
    goal : str
        The objective, in words.
    parameters : dict
        The tuned ones, as `with_parameters` takes them.
    value : float
        The objective there.
    error : float or None
        How much that changed at the last refinement. None if there was none, as for a chain.
    model
        The tuned model.
    state
        Its steady state, at the finest resolution.
    quantities : dict
        The named averages and fluxes in that state, and whatever else the formulas read of it.
    is_met : bool
        Whether all constraints hold. If not, this is the point nearest to meeting them.
    binding : tuple of str
        The constraints and bounds that hold the optimum back, such as "a <= 4".
    notes : tuple of str
        What easing a constraint would gain, and any doubts.
    target
        The state of `match`, or None.
    """

    goal: str
    parameters: dict[str, Any]
    value: float
    error: float | None
    model: Any
    state: Any
    quantities: dict[str, float]
    is_met: bool
    binding: tuple[str, ...]
    notes: tuple[str, ...]
    target: Any
    _labels: tuple[str, ...]
    _ranges: np.ndarray  # for each label: its value, its bounds, and its place between them

    def __repr__(self) -> str:
        values = ", ".join(
            f"{label}={value:.6g}" for label, value in zip(self._labels, self._ranges[:, 0], strict=True)
        )
        return f"Tuning({self.goal}: {self.value:.6g} at {values:.200}{'' if self.is_met else ', not met'})"

    def _fits_together(self) -> bool:
        return np.shape(self._ranges) == (len(self._labels), 4)

    def _columns(self) -> Columns:
        return [("parameter", self._labels), *zip(("value", "low", "high"), self._ranges.T, strict=False)]

    def _contents(self) -> Contents:
        names = list(self.quantities)
        values = Quantity(
            "quantities",
            lambda: np.array(list(self.quantities.values())),
            "In the steady state",
            names,
            is_keyed=True,
        )
        return Contents(
            f"Tuned to {self.goal}",
            [
                Quantity.of(self, "value", bound=lambda: self.error),
                Quantity.of(self, "is_met", "constraints met"),
                Rows("Parameters", self._columns),
                *[values] * bool(names),
                *recorded(self, "goal", "error", "binding", "notes"),
                Quantity(
                    "parameters", lambda: self._ranges[:, 0], "", self._labels, is_keyed=True, is_shown=False
                ),
            ],
            table=self._columns,
            figure="tuning",
            notes=self.notes,
            digits=7,
        )
