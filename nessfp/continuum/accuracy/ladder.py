"""One solve at several resolutions. A ladder keeps its solves, and judges any quantity by them."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic

import numpy as np

from nessfp.continuum.accuracy.quantities import Appraisal, Quantity, Series, Solution
from nessfp.continuum.domains import Domain
from nessfp.errors import ConvergenceError, ModelError
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt, unjudged, unresolved
from nessfp.support.memory import fits_in_memory
from nessfp.support.threads import serial_blas

LARGEST_ERROR = 0.05
WIDEN = "give a grid that reaches further"

# The most cells, by dimension: for a rung that only judges another, and for one that takes up to a minute.
_MOST_TO_JUDGE = {1: 100_000, 2: 100_000, 3: 40_000, 4: 25_000}
_MOST_CELLS = {1: 270_000, 2: 1_100_000, 3: 270_000}
_MOST_CELLS_BEYOND = 170_000
_LU_COST = 4
_BYTES_PER_CELL = 4_000
_FEWEST_ROUGH_CELLS = 3_500


class Ladder(Generic[Solution]):
    """The rung of level n has 2^(n/2) times the resolution of level 0.

    Parameters
    ----------
    solve
        Gives the solution at a fineness, and raises `ModelError` if there is no such resolution.
    domain : Grid or Mesh, optional
        The cells of level 0. Without it, the resolution is whatever `solve` takes it to be.

    Attributes
    ----------
    level : int
        The rung that is handed out, and that the others judge.
    wider : pair of solutions, or None
        One in the automatic box, and one on the same cells of a wider box.
    """

    def __init__(self, solve: Callable[[float], Solution], domain: Domain | None = None) -> None:
        self._solve: Callable[[float], Solution] | None = solve
        self._domain = domain
        self._rungs: dict[int, Solution | ModelError | ConvergenceError] = {}
        self.level = 0
        self.wider: tuple[Solution, ...] = ()

    @classmethod
    def of(cls, solutions: Sequence[Solution], wider: tuple[Solution, ...] = ()) -> "Ladder[Solution]":
        """From solutions on ever finer cells, with no way to make more."""
        finest: Any = solutions[-1]
        ladder = cls(lambda _: finest, finest.grid)
        ladder._solve, ladder.wider = None, wider
        ladder._rungs = {-2 * step: solution for step, solution in enumerate(reversed(solutions))}
        return ladder

    def at(self, level: int) -> "Ladder[Solution]":
        """The same solves, with another one to hand out."""
        moved = copy.copy(self)
        moved.level = level
        return moved

    def mapped(self, change: Callable[[Solution], Solution]) -> "Ladder[Solution]":
        """The ladder of a view, such as a marginal, that shares these solves."""
        return _View(self, change)

    @property
    def own(self) -> Solution:
        """The solution that is handed out. If that solve fails, so does this."""
        if isinstance(solution := self._attempt(self.level), Exception):
            raise solution
        return solution

    def rung(self, step: int) -> Solution | None:
        """The solution so many levels above the own one, or None if it cannot be had."""
        solution = self._attempt(self.level + step)
        return None if isinstance(solution, Exception) else solution

    def coarser(self) -> tuple[Solution, ...]:
        """Up to three solutions below the own one that are at hand, from the coarsest."""
        return tuple(solution for _, solution in self._solved({0, *self.steps_below()})[-4:-1])

    def appraise(self, quantity: Quantity[Solution], steps: Iterable[int] | None = None) -> Appraisal | None:
        """What these rungs say of `quantity`: by default, those of `coarser`. None if there are none."""
        steps = self.steps_below() if steps is None else steps
        with unjudged(), np.errstate(invalid="ignore", over="ignore"):
            return self._appraise(Series(quantity), {0, *steps}, is_final=True)

    def judge(
        self, quantities: Iterable[Quantity[Solution]], tolerance: float = LARGEST_ERROR
    ) -> list[Doubt]:
        """A doubt for each quantity that may be off by more than `tolerance`.

        Cheap coarse rungs clear most. The rest go to nearer and then to finer ones, as far as that is cheap.
        """
        # A quantity may be infinite. Waking BLAS's threads takes longer than its sums.
        with unjudged(), np.errstate(invalid="ignore", over="ignore"), serial_blas():
            return self._judge(quantities, tolerance)

    def _judge(self, quantities: Iterable[Quantity[Solution]], tolerance: float) -> list[Doubt]:
        pending, doubts = [Series(quantity) for quantity in quantities], []
        stages = list(self._stages())
        for stage, steps in enumerate(stages, start=1):
            is_final = stage == len(stages)
            if not pending or (len(self._solved(steps)) < 3 and not is_final):
                continue
            for series in list(pending):
                found = self._appraise(series, steps, is_final)
                if found is None:
                    return self._doubts_of_failure()
                shares = found.share(found.likely_error)
                least = found.share(found.offset - found.uncertainty)
                is_small = np.abs(found.value) < 0.02 * np.asarray(series.quantity.gross)
                is_certain = np.any((least > 1.5 * tolerance) & ~is_small)
                if is_final or is_certain or not np.any(shares > tolerance):
                    pending.remove(series)
                    doubts += doubts_about(series.quantity, shares, found.share(found.truncation), tolerance)
        return doubts

    def box_share(self, quantities: Iterable[Quantity[Solution]]) -> float:
        """The largest relative change that the wider box makes."""
        shares = [0.0]
        for series in map(Series, quantities):
            size, change = np.abs(series.value(self.wider[0])), self._truncation(series) / 2
            is_known = size > series.quantity.least
            shares.append(float((change[is_known] / size[is_known]).max(initial=0)))
        return max(shares)

    def next_finer(self, most_cells: float = math.inf) -> "Ladder[Solution] | None":
        """This ladder at the next useful level, if that can be afforded and solved."""
        dimension = self._domain.dimension if self._domain else 1
        most_cells = min(most_cells, _MOST_CELLS.get(dimension, _MOST_CELLS_BEYOND))
        for step in dict.fromkeys((self.stride, 2)):  # a staircase can only be doubled
            if self._affords(step, most_cells) and self.rung(step) is not None:
                return self.at(self.level + step)
        return None

    def ascent(self, most_cells: float = math.inf) -> Iterator["Ladder[Solution]"]:
        """This ladder, and each `next_finer`."""
        ladder: Ladder[Solution] | None = self
        while ladder is not None:
            yield ladder
            ladder = ladder.next_finer(most_cells)

    @property
    def is_on_cells(self) -> bool:
        return self._domain is not None

    @property
    def is_fixed(self) -> bool:
        """Whether it has only the rungs that it was given."""
        return self._solve is None

    def steps_below(self) -> tuple[int, ...]:
        """To the coarser rungs that are at hand."""
        return tuple(level - self.level for level in self._rungs if level < self.level)

    @property
    def stride(self) -> int:
        """The levels from one useful rung to the next. Doubling costs too much beyond two dimensions."""
        return 1 if self._domain is not None and self._domain.dimension > 2 else 2

    def _attempt(self, level: int) -> Solution | ModelError | ConvergenceError:
        if level not in self._rungs:
            if self._solve is None:
                return ModelError("a copy cannot be solved again")
            try:
                with unjudged():
                    self._rungs[level] = self._solve(2 ** (level / 2))
            except (ModelError, ConvergenceError) as obstacle:
                self._rungs[level] = obstacle.with_traceback(None)
        return self._rungs[level]

    def _size(self, step: int) -> float:
        domain = self._domain
        return 0 if domain is None else domain.size * 2 ** ((self.level + step) * domain.dimension / 2)

    def _affords(self, step: int, most_cells: float) -> bool:
        is_slow = getattr(getattr(self.own, "diagnostics", None), "solver", None) == "lu"
        cost = self._size(step) * (_LU_COST if is_slow else 1)
        return self._solve is not None and cost <= most_cells and fits_in_memory(_BYTES_PER_CELL * cost)

    def _stages(self) -> Iterator[set[int]]:
        """Ever larger sets of steps, from the cheapest to the most telling."""
        if self._solve is None:
            yield {level - self.level for level in self._rungs}
            return
        far = 2
        while self._size(-far - 2) >= _FEWEST_ROUGH_CELLS:
            far += 2
        steps = {0, -far - 2}
        most = _MOST_TO_JUDGE.get(self._domain.dimension, 0) if self._domain else 0
        for step in [*range(-far, 0, 2), -1, *(step for step in (1, 2, 4) if self._size(step) <= most)]:
            steps = steps | {step}
            yield steps

    def _solved(self, steps: Iterable[int]) -> list[tuple[float, Solution]]:
        """The widths of the cells and the solutions, from the coarsest. Rounding can make two rungs one."""
        found: dict[float, Solution] = {}
        for step in sorted(steps, key=abs):
            if (solution := self.rung(step)) is not None:
                found.setdefault(self._width(self.level + step, solution), solution)
        return sorted(found.items(), key=lambda pair: -pair[0])

    def _width(self, level: int, solution: Any) -> float:
        if self._domain is None:
            return 2 ** (-level / 2)
        return (self._domain.size / solution.grid.size) ** (1 / self._domain.dimension)

    def _appraise(self, series: Series[Solution], steps: set[int], is_final: bool) -> Appraisal | None:
        own: Any = self.own
        rungs = self._solved(steps)
        place = next(place for place, (_, solution) in enumerate(rungs) if solution is own)
        first = min(place, max(len(rungs) - 4, 0))
        widths, solutions = zip(*rungs[first:], strict=True)
        if len(solutions) < 2:
            return None
        order = own._order if self._domain is not None and self._domain._is_smooth else 0
        return series.appraise(solutions, widths, place - first, order, self._truncation(series), is_final)

    def _truncation(self, series: Series[Solution]) -> Floats:
        known = np.asarray(series.quantity.truncation, dtype=float)
        return known + 2 * np.nan_to_num(series.change(*self.wider[::-1]), posinf=0) if self.wider else known

    def _doubts_of_failure(self) -> list[Doubt]:
        if any(isinstance(solution, ConvergenceError) for solution in self._rungs.values()):
            return [unresolved("the result", because="on slightly different cells, the solve fails")]
        return []


class _View(Ladder[Solution]):
    def __init__(self, source: Ladder[Solution], change: Callable[[Solution], Solution]) -> None:
        vars(self).update(vars(source))
        self._source, self._change, self._changed = source, change, dict[int, Solution]()
        self.wider = tuple(map(change, source.wider))

    def _attempt(self, level: int) -> Solution | ModelError | ConvergenceError:
        if isinstance(solution := self._source._attempt(level), Exception):
            return solution
        if level not in self._changed:
            with unjudged():
                self._changed[level] = self._change(solution)
        return self._changed[level]

    def _width(self, level: int, solution: Any) -> float:
        return self._source._width(level, self._source._attempt(level))


def doubts_about(quantity: Quantity[Any], by_cells: Floats, by_box: Floats, tolerance: float) -> list[Doubt]:
    """The doubt about the worst entry, if its relative errors add up to more than `tolerance`."""
    total = by_cells + by_box
    if not np.any(total > tolerance):
        return []
    worst = int(total.argmax())
    name, size = quantity.label(worst), float(total.flat[worst])
    is_cut = np.broadcast_to(by_box, total.shape).flat[worst] > size / 2
    return [Doubt(name, size, WIDEN) if is_cut else unresolved(name, size)]
