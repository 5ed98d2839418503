"""LU for rates that may be negative, without its loss of digits in deep wells.

LU loses as many digits as the number of jumps has that a walker makes before it stops. So one state in each
deep well is pinned: LU only carries walkers from pin to pin, which leaves a small chain among the pins.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.classes import restricted
from nessfp.support.arrays import Floats

HARMLESS_JUMPS = 1e8
CURE = "refine the grid, or use method='chain'"
_DOUBTFUL_JUMPS = 1e11
_MOST_PINS = 32


class PinnedNetwork:
    """LU factors for the states that are not `pins`, the `others`. Each deep well gets a pin.

    `arrivals` holds, from each of the others, the chance of meeting each pin first. `among_pins` and
    `pin_exits` are the rates of the chain that is seen by watching only the pins.
    """

    def __init__(self, rates: csr_array, exit_rates: Floats, pins: list[int]) -> None:
        size = len(exit_rates)
        self.pins = pins
        self._matrix = csr_array(diags_array(rates.sum(axis=1) + exit_rates) - rates)
        activity = abs(rates).sum(axis=1) + np.abs(exit_rates)
        while True:
            self.others = np.delete(np.arange(size), pins)
            self._factor(activity[self.others])
            sources = np.full(len(self.others), 1 / size)
            stays = np.abs(rough := self._factors.solve(sources))
            jumps = float(stays @ activity[self.others])
            if jumps < HARMLESS_JUMPS + 10 * size or len(pins) in (_MOST_PINS, size - 1):
                break
            pins.append(int(self.others[stays.argmax()]))
        if not jumps < _DOUBTFUL_JUMPS:
            raise ConvergenceError("LU loses the relative weights of so many deep wells; use method='chain'")
        error = self._factors.solve(sources - self._block.T @ rough)
        self._is_rough = bool(np.any(np.abs(error) > 1e-13 * stays))  # if so, every solve is refined once
        self.from_pins = rates[pins][:, self.others]
        direct = np.column_stack([rates[:, pins].toarray(), exit_rates])
        arrivals = self.solve(direct[self.others]) if pins else direct
        onward = _without_noise(direct[pins] + self.from_pins @ arrivals)
        self.arrivals, self.among_pins, self.pin_exits = arrivals[:, :-1], onward[:, :-1], onward[:, -1]

    def _factor(self, activity: Floats) -> None:
        from scipy.sparse.linalg import splu

        self._block = restricted(self._matrix, self.others)
        # A leak of the size of round-off keeps a well without a pin from being exactly singular.
        leaky = (self._block + diags_array(4e-16 * activity)).T.tocsc()
        try:
            self._factors = splu(
                leaky, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise ConvergenceError(f"the operator is singular; {CURE}") from error

    def solve(self, costs: Floats) -> Floats:
        """From each of the others, the cost that accrues until a pin or an exit."""
        first = self._factors.solve(costs, trans="T")
        return (
            first + self._factors.solve(costs - self._block @ first, trans="T") if self._is_rough else first
        )

    def solve_transposed(self, sources: Floats) -> Floats:
        """The occupation of the others under a steady supply, if pins absorb."""
        first = self._factors.solve(sources)
        return first + self._factors.solve(sources - self._block.T @ first) if self._is_rough else first

    def joined(self, at_pins: Floats, at_others: Floats) -> Floats:
        values = np.empty(len(at_pins) + len(at_others))
        values[self.pins], values[self.others] = at_pins, at_others
        return values


def _without_noise(rates: Floats) -> Floats:
    """Rates between wells, without returns. One that is negative and matters means a wrong operator."""
    np.fill_diagonal(rates, 0)
    if np.any(rates < -1e-6 * rates.max(axis=1, keepdims=True)) or not np.isfinite(rates).all():
        raise ConvergenceError(f"the grid does not resolve the rare passages between wells; {CURE}")
    return np.maximum(rates, 0)
