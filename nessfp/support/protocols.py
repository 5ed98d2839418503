"""What every kind of model, and every kind of steady state, can be asked."""

from typing import Any, Protocol, Self

import numpy as np

from nessfp.support.arrays import Flags, Floats


class State(Protocol):
    """A steady state {P*, K*}. Those of a stack of linear models hold arrays in place of numbers."""

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the coordinates. A chain has labels in their place, and so none."""

    @property
    def method(self) -> str:
        """The route that gave this state."""

    @property
    def entropy_production(self) -> float | Floats | None:
        """Per unit time, in units of k_B. None where it is undefined."""

    @property
    def apparent_entropy_production(self) -> float | Floats | None:
        """What this state's own P* and K* show. For a marginal that is at most the whole system's."""

    @property
    def squared_current_norm(self) -> float | Floats:
        """|K*|²."""

    def average(self, observable: Any) -> float | Floats:
        """The mean of an observable under P*."""

    def marginal(self, variables: Any, /) -> "State":
        """P* and K* of part of the system, summed over the rest."""


class Model(Protocol):
    """A Markov process. It is immutable, and has a line in `nessfp.kinds`."""

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the coordinates. A chain has labels in their place, and so none."""

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of what `with_parameters` can change, by name."""

    @property
    def has_detailed_balance(self) -> bool | Flags:
        """Whether the steady state is an equilibrium."""

    def with_parameters(self, /, **values: Any) -> Self:
        """The same model with other values of some parameters."""

    def routes(self) -> tuple[str, ...]:
        """The values of `method` that `steady_state` takes, besides "auto"."""

    def steady_state(self, *, method: str = "auto", rtol: float | None = None) -> State:
        """{P*, K*}, by one of the routes."""

    def eigenvalues(self, k: int) -> np.ndarray:
        """The `k` leading eigenvalues of the generator, by falling real part."""

    def mean_first_passage_time(self, targets: Any) -> Any:
        """From each state or cell, the mean time until `targets` is reached."""

    def committor(self, sources: Any, targets: Any) -> Any:
        """From each state or cell, the probability of reaching `targets` before `sources`."""
