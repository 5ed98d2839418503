"""One network's steady state at three levels of description, side by side."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.reactions.state import ReactionState
from nessfp.support.frozen import Frozen
from nessfp.support.results import Columns, Contents, Result, Rows, recorded

if TYPE_CHECKING:
    from nessfp.continuum import FieldState
    from nessfp.gaussian import GaussianState


@dataclass(frozen=True, eq=False, repr=False)
class Levels(Frozen, Result):
    """A network's steady state at three levels of description, from `Reactions.levels`.

    A level that could not be solved is None.

    Attributes
    ----------
    variables : tuple of str
        The independent species, which all three levels have.
    master_equation : ReactionState or None
        The state of the discrete counts.
    langevin : FieldState or None
        That of the chemical Langevin equation.
    linear_noise : GaussianState or None
        That of the linear noise approximation.
    notes : tuple of str
        Each level's doubts, and why any was not solved.
    """

    variables: tuple[str, ...]
    master_equation: ReactionState | None
    langevin: "FieldState | None"
    linear_noise: "GaussianState | None"
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Levels({', '.join(self._states)})"

    @property
    def _states(self) -> dict[str, Any]:
        states = {
            "master equation": self.master_equation,
            "Langevin": self.langevin,
            "linear noise": self.linear_noise,
        }
        return {name: state for name, state in states.items() if state is not None}

    def _columns(self) -> Columns:
        def readings(state: Any) -> list[float]:
            axes, production = (
                [state.variables.index(name) for name in self.variables],
                state.entropy_production,
            )
            return [
                *state.mean[axes],
                *state.covariance.diagonal()[axes],
                np.nan if production is None else production,
            ]

        names = [f"{moment} of {name}" for moment in ("mean", "variance") for name in self.variables]
        values = [(level, np.array(readings(state))) for level, state in self._states.items()]
        return [("quantity", [*names, "entropy production"]), *values]

    def _contents(self) -> Contents:
        def record() -> dict[str, Any]:
            (_, names), *levels = self._columns()
            return {level: dict(zip(names, values, strict=True)) for level, values in levels}

        parts = [Rows("", self._columns), *recorded(self, "variables", "notes", levels=record)]
        return Contents(
            "The steady state at three levels",
            parts,
            table=self._columns,
            figure="levels",
            notes=self.notes,
            digits=7,
        )
