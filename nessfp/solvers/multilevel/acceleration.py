"""Anderson's extrapolation of a fixed-point iteration."""

import numpy as np
from numpy.typing import NDArray

from nessfp.support.arrays import Floats
from nessfp.support.compilation import VECTORISE, kernel

Singles = NDArray[np.float32]

_DEPTH = 7
_RIDGE = 1e-12


class Anderson:
    """Finds the mixture of the last few iterates whose change would be least.

    Only differences are kept, so single precision serves.
    """

    def __init__(self, size: int) -> None:
        self._changes, self._moves = np.empty((2, _DEPTH, size), np.float32)
        self._overlaps, self._shift = np.zeros((_DEPTH, _DEPTH)), np.zeros(size, np.float32)
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def shift(self, change: Floats) -> Singles:
        """What the caller must add to the iterate that has just made this `change`."""
        slot, held = self._count % _DEPTH, min(self._count + 1, _DEPTH)
        self._count += 1
        self._changes[slot] = change
        np.add(self._changes[slot], self._shift, out=self._moves[slot])
        overlaps = [_overlap(self._changes[slot], earlier) for earlier in self._changes[:held]]
        self._overlaps[slot, :held] = self._overlaps[:held, slot] = overlaps
        lengths = np.sqrt(self._overlaps.diagonal()[:held])
        cosines = self._overlaps[:held, :held] / lengths / lengths[:, None]
        shares = np.linalg.solve(cosines + _RIDGE * np.eye(held), 1 / lengths) / lengths
        # An earlier iterate is the newest, less the moves that have been made since.
        oldest_first = np.roll(np.arange(held), -slot - 1)
        undone = np.zeros(held, np.float32)
        undone[oldest_first[1:]] = np.cumsum(shares[oldest_first[:-1]]) / shares.sum()
        return np.dot(-undone, self._moves[:held], out=self._shift)


@kernel(_nrt=False, fastmath=VECTORISE)
def _overlap(first: Singles, second: Singles) -> float:
    total = 0.0
    for place in range(len(first)):
        total += np.float64(first[place]) * np.float64(second[place])
    return total
