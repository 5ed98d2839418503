"""The whole-number points that reactions connect: conserved totals, and the states within a box."""

import math
from typing import NamedTuple

import numpy as np

from nessfp.support.arrays import Flags, Floats, Integers


class Lattice(NamedTuple):
    """`steps`, in echelon form, span the reactions' changes. Each of `laws` weighs a conserved total."""

    steps: Integers
    laws: Integers

    @classmethod
    def of(cls, changes: Integers) -> "Lattice":
        reactions, species = changes.shape
        steps, rows = _echelon(changes), _echelon(np.hstack([changes.T, np.eye(species, dtype=np.int64)]))
        laws = [row[reactions:] for row in rows if not any(row[:reactions])]
        return cls(np.array(steps), np.array(laws, dtype=np.int64).reshape(-1, species))

    @property
    def independent(self) -> Integers:
        """The first species whose counts fix all the others."""
        return (self.steps != 0).argmax(axis=1)

    @property
    def dependence(self) -> Floats:
        """How each species changes with each independent one, of shape (independent, species)."""
        square = self.steps[:, self.independent]
        denominator = np.prod(square.diagonal())
        return np.rint(denominator * np.linalg.solve(square, self.steps)) / denominator + 0.0

    def reaches(self, offsets: Integers) -> Flags:
        """Which offsets, all of which keep the totals, are sums of whole steps. Parity is an example."""
        is_reached = np.ones(len(offsets), dtype=bool)
        if (self.steps[:, self.independent].diagonal() > 1).any():
            for step, axis in zip(self.steps, self.independent, strict=True):
                multiples, rest = np.divmod(offsets[:, axis], step[axis])
                offsets, is_reached = offsets - multiples[:, None] * step, is_reached & (rest == 0)
        return is_reached

    def extreme(self, direction: Floats, start: Integers, bounds: Floats) -> float:
        """The most of `direction` · counts within `bounds`, at the totals of `start`; NaN if none."""
        from scipy.optimize import linprog

        found = linprog(-direction, A_eq=self.laws, b_eq=self.laws @ start, bounds=bounds)
        return -found.fun if found.status == 0 else math.nan if found.status == 2 else math.inf

    def points(self, start: Integers, box: Integers, most: float) -> Integers | None:
        """The counts in `box` that `start` is connected to, sorted; or None if there are more than `most`.

        One species is added at a time, over just the range in which the others can still make up the totals.
        """
        ends = np.sort(self.laws[:, :, None] * box, axis=2)
        later = ends[:, ::-1].cumsum(axis=1)[:, ::-1] - ends
        rows, missing = np.zeros((1, 0), dtype=np.int64), (self.laws @ start)[None]
        for axis, (first, last) in enumerate(box):
            low, high = np.full(len(rows), first), np.full(len(rows), last)
            for law in np.flatnonzero(self.laws[:, axis]):
                weight = self.laws[law, axis]
                least, greatest = (missing[:, law] - end for end in later[law, axis, :: -np.sign(weight)])
                low, high = np.maximum(low, -(-least // weight)), np.minimum(high, greatest // weight)
            widths = np.maximum(high - low + 1, 0)
            if widths.sum() > most:
                return None
            counts = np.arange(widths.sum()) + np.repeat(low - widths.cumsum() + widths, widths)
            rows = np.column_stack([np.repeat(rows, widths, axis=0), counts])
            missing = np.repeat(missing, widths, axis=0) - counts[:, None] * self.laws[:, axis]
        return rows


def _echelon(matrix: Integers) -> list[list[int]]:
    """The rows after whole-number elimination, each reduced by those below it, with positive pivots."""
    waiting, done = matrix.tolist(), list[list[int]]()

    def reduced(row: list[int], pivot: list[int], column: int) -> list[int]:
        multiple = row[column] // pivot[column]
        return (
            [entry - multiple * other for entry, other in zip(row, pivot, strict=True)] if multiple else row
        )

    for column in range(matrix.shape[1]):
        while active := [row for row in waiting if row[column]]:
            waiting.remove(pivot := min(active, key=lambda row: abs(row[column])))
            pivot = pivot if pivot[column] > 0 else [-entry for entry in pivot]
            if len(active) == 1:
                done = [*(reduced(row, pivot, column) for row in done), pivot]
            else:
                waiting = [*(reduced(row, pivot, column) for row in waiting), pivot]
    return done
