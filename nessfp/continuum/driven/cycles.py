"""A problem on given cells round its cycle, with as many panels in time as its solution needs."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.driven.layers import LayeredProblem
from nessfp.continuum.driven.stack import Stack
from nessfp.errors import ConvergenceError
from nessfp.solvers.periodic import NODES, Cycle, Panels, roughness
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory
from nessfp.support.types import Region

Answer = TypeVar("Answer")
_MOST_PANELS = 400
_BYTES_PER_STATE = 900  # its operator and its factors, for each variable


class Stacks:
    """The whole operator of a problem at one resolution. `at` gives it at any time, and builds it once."""

    def __init__(
        self, problem: LayeredProblem, method: str, regions: Mapping[str, Region] | None = None
    ) -> None:
        self.problem, self._method, layers = problem, method, problem.layers
        self._absorbers = (
            Absorbers(problem.cells, regions, layers.variables, layers.parameters) if regions else None
        )
        self._known: dict[float, Stack] = {}

    def at(self, time: float) -> Stack:
        if time not in self._known:
            self._known[time] = self.fresh(time)
        return self._known[time]

    def fresh(self, time: float) -> Stack:
        """One that is not kept."""
        return Stack(self.problem, self._method, time, self._absorbers)

    def on(self, panels: Panels | None) -> list[Stack]:
        """At each node, or just one if there is no drive."""
        if panels is None:
            return [self.at(0.0)]
        cells, count = self.problem.cells, len(panels.times) * len(self.problem.layers.modes)
        size_in_bytes = _BYTES_PER_STATE * cells.dimension * cells.size * count
        require_memory(size_in_bytes, f"{count} layers of {cells.size:,} cells", "use fewer cells")
        return [self.at(time) for time in panels.times.tolist()]

    def cycle(self, panels: Panels) -> Cycle:
        return Cycle(panels, [stack.master_matrix for stack in self.on(panels)])


def time_tolerance(rtol: float | None) -> float:
    """For the fields at any one time. Means over the cycle converge about as its square."""
    return 1e-3 if rtol is None else min(1e-3, max(rtol, 1e-10) ** 0.7 / 2)


def refined_in_time(
    panels: Panels, solve: Callable[[Panels], tuple[Answer, Floats]], tolerance: float
) -> tuple[Answer, Panels]:
    """Halve each panel until the values (nodes, n) that come with the answer are polynomials on it."""
    while True:
        answer, values = solve(panels)
        sizes = np.abs(values).sum(axis=1).reshape(-1, NODES).mean(axis=1) + 1e-300
        is_coarse = roughness(values) / sizes * np.sqrt(panels.widths / panels.widths.max()) > tolerance
        if not is_coarse.any():
            return answer, panels
        if len(panels.edges) > _MOST_PANELS:
            raise ConvergenceError(
                f"the density changes too quickly for {len(panels.times):,} points in a cycle; loosen rtol, "
                "or use nf.simulate"
            )
        panels = panels.halved(is_coarse)
