"""What a way of solving a Langevin model must offer."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.fields.results import FieldModes
from nessfp.continuum.problem import Problem
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats
from nessfp.support.types import Points, Region


class PointState(Protocol):
    """A steady state that can be read at any point. It needs no cells."""

    @property
    def entropy_production(self) -> float | None: ...
    @property
    def squared_current_norm(self) -> float: ...
    def density_at(self, points: Points) -> Floats: ...
    def current_at(self, points: Points) -> Floats: ...


class Route(ABC):
    """One value of `method`. Only `solve` is required, and the cross-check needs no more."""

    name: str

    @abstractmethod
    def solve(self, problem: Problem, fineness: float = 1.0) -> PointState:
        """The steady state, at `fineness` times the usual resolution along each axis."""

    def obstacle(self, problem: Problem) -> str | None:
        """Why this route does not apply, if it does not."""
        return None

    def scheme(self, problem: Problem) -> str:
        """Routes that name the same scheme are no independent witnesses."""
        return self.name

    def describe(self, state: Any) -> str:
        """A few words on the resolution, for the cross-check's table."""
        return ""

    def ladder(self, problem: Problem) -> Ladder[Any]:
        """The solves at several resolutions, whose changes show their errors."""
        return Ladder(lambda fineness: self.solve(problem, fineness))

    def steady_state(self, problem: Problem, rtol: float | None) -> Any:
        """What the user gets. A route that can judge itself warns here, and meets `rtol`."""
        if rtol is not None:
            raise ModelError(f"the {self.name} route takes no rtol; leave it out, or choose another method")
        return self.solve(problem)

    def modes(self, problem: Problem, count: int, absorbing: Region | None, rtol: float | None) -> FieldModes:
        """The slowest modes."""
        raise ModelError(f"the {self.name} route gives no modes; use method='fipy' or 'chain'")
