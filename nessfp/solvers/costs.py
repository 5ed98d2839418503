"""What eliminating a chain would cost, and whether iteration should be tried first."""

from functools import cached_property

from nessfp.solvers.elimination.plan import FrontSizes, Plan, front_sizes
from nessfp.solvers.elimination.survey import OPERATIONS_PER_SECOND, Survey
from nessfp.support.memory import fits_in_memory

# Elimination gives more digits and cannot fail, so iteration must promise a gain to be chosen.
_AFFORDABLE_SECONDS = 0.5
_GAIN_NEEDED = 1
_HOPELESS_SECONDS = 3600.0
_LATTICE_OVER_GUESS = 3  # at least this, and knowing it spares a large lattice the plan


class Costs:
    """The elimination of a surveyed graph down to `root`. It is planned only when a question needs that."""

    def __init__(self, survey: Survey, root: int, *, keeps_jumps: bool) -> None:
        self.survey, self._root, self._keeps_jumps = survey, root, keeps_jumps

    @cached_property
    def plan(self) -> Plan:
        return self.survey.plan(self._root)

    @property
    def memory(self) -> float:
        return self._sizes.memory(self._keeps_jumps)

    @property
    def looks_hopeless(self) -> bool:
        """A first guess, which spares the plan. It wrongs graphs that branch like a tree."""
        return self.survey.elimination_seconds > _HOPELESS_SECONDS

    @property
    def is_hopeless(self) -> bool:
        return self._seconds > _HOPELESS_SECONDS or not fits_in_memory(self.memory)

    @property
    def is_costly(self) -> bool:
        allowed = _AFFORDABLE_SECONDS + _GAIN_NEEDED * self.survey.iteration_seconds
        if self.survey.is_narrow and _LATTICE_OVER_GUESS * self.survey.elimination_seconds > allowed:
            return True
        return self.is_hopeless or self._seconds > allowed

    @cached_property
    def _sizes(self) -> FrontSizes:
        return front_sizes(self.plan)

    @property
    def _seconds(self) -> float:
        return float(self._sizes.operations.sum()) / OPERATIONS_PER_SECOND
