"""Anderson's extrapolation of a fixed-point iteration."""

import numpy as np

from nessfp.support.arrays import Floats

DEPTH = 6


class Anderson:
    """Finds the mixture of the last few iterates whose change would be least."""

    def __init__(self, size: int) -> None:
        self._changes, self._moves = np.empty((2, DEPTH + 1, size))
        self._overlaps = np.zeros((DEPTH + 1, DEPTH + 1))
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def shift(self, change: Floats) -> Floats:
        """What to add to the iterate that has just made this `change`. The caller must add it."""
        slot, held = self._count % (DEPTH + 1), min(self._count + 1, DEPTH + 1)
        self._count += 1
        self._changes[slot] = change
        self._moves[slot] = change + self._last_shift if held > 1 else 0
        self._overlaps[slot, :held] = self._overlaps[:held, slot] = self._changes[:held] @ change
        lengths = np.sqrt(self._overlaps.diagonal()[:held])
        cosines = self._overlaps[:held, :held] / lengths / lengths[:, None]
        shares = np.linalg.solve(cosines + 1e-12 * np.eye(held), 1 / lengths) / lengths
        # An iterate is the newest, less the moves that have been made since.
        oldest_first = np.roll(np.arange(held), -slot - 1)
        undone = np.zeros(held)
        undone[oldest_first[1:]] = np.cumsum(shares[oldest_first[:-1]]) / shares.sum()
        self._last_shift: Floats = -undone @ self._moves[:held]
        return self._last_shift
