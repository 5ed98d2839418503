"""Gauss-Seidel sweeps over a chain's balance equations, and BiCGStab on top of them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import VECTORISE, kernel

_ONE_SIDED_SHARE = 0.7


class Balance(NamedTuple):
    """State i balances when its weight is Σ shares[e] weights[sources[e]] over its edges e."""

    starts: Integers
    sources: Integers
    shares: Floats
    forwards: bool
    backwards: bool

    def in_units(self, units: Floats) -> "Balance":
        """The same equations, for the weights divided by `units`."""
        ratios = units[self.sources] / np.repeat(units, np.diff(self.starts))
        return self._replace(shares=self.shares * ratios)


def balance_equations(rates: csr_array) -> Balance:
    """Sweeps run with the flow if most of it follows the order of the states, and else both ways."""
    incoming = rates.tocsc()
    starts, sources = _unsigned(incoming.indptr), _unsigned(incoming.indices)
    rising = _divide_by_leaving(starts, sources, incoming.data, rates @ np.ones(rates.shape[0]))
    return Balance(starts, sources, incoming.data, rising > 1 - _ONE_SIDED_SHARE, rising < _ONE_SIDED_SHARE)


def _unsigned(indices: Integers) -> Integers:
    """Unsigned indices spare the kernels a test for negative ones."""
    view = indices.astype(np.int32, copy=False).view(np.uint32)
    view.flags.writeable = False
    return view


@kernel(_nrt=False, no_cpython_wrapper=True, fastmath={"contract"})
def _inflow(starts: Integers, sources: Integers, shares: Floats, weights: Floats, state: int) -> float:
    inflow = 0.0
    for edge in range(starts[np.uint64(state)], starts[np.uint64(state + 1)]):
        inflow += shares[edge] * weights[sources[edge]]
    return inflow


@kernel(_nrt=False)
def sweep(balance: Balance, weights: Floats) -> None:
    """Balance each state against its inflow in turn, in place."""
    starts, sources, shares, forwards, backwards = balance
    if forwards:
        for state in range(len(weights)):
            weights[state] = _inflow(starts, sources, shares, weights, state)
    if backwards:
        for state in range(len(weights) - 1, -1, -1):
            weights[state] = _inflow(starts, sources, shares, weights, state)


class Bicgstab:
    """Steps towards weights that a sweep leaves unchanged, with its passes over memory fused."""

    def __init__(self, balance: Balance, weights: Floats, residual: Floats) -> None:
        self.balance, self.weights, self.residual = balance, weights, residual
        self.shadow = residual.copy()
        self.direction, self.image, self.swept = np.zeros((3, len(weights)))
        self.overlap = float(residual @ residual)
        self.memory = self.damping = 0.0

    def step(self, tolerance: float, floor: float) -> bool:
        """Whether to go on: some residual exceeds both `tolerance` times its weight and `floor`."""
        _turn(self.residual, self.direction, self.image, self.swept, self.memory, self.damping)
        sweep(self.balance, self.swept)
        length = _advance(self.residual, self.direction, self.image, self.swept, self.shadow, self.overlap)
        if not np.isfinite(length):
            return False
        sweep(self.balance, self.swept)
        self.damping = _best_damping(self.residual, self.swept)
        overlap, unsettled = _settle(
            self.weights, self.residual, self.direction, self.swept, self.shadow,
            length, self.damping, tolerance, floor,
        )  # fmt: skip
        if not (unsettled and overlap and self.damping):
            return False
        self.memory, self.overlap = overlap / self.overlap * length / self.damping, overlap
        return True


vector_kernel = kernel(_nrt=False, fastmath=VECTORISE)


@vector_kernel
def _turn(
    residual: Floats, direction: Floats, image: Floats, swept: Floats, memory: float, damping: float
) -> None:
    for state in range(len(residual)):
        direction[state] = swept[state] = residual[state] + memory * (
            direction[state] - damping * image[state]
        )


@vector_kernel
def _advance(
    residual: Floats, direction: Floats, image: Floats, swept: Floats, shadow: Floats, overlap: float
) -> float:
    projection = 0.0
    for state in range(len(residual)):
        image[state] = direction[state] - swept[state]
        projection += shadow[state] * image[state]
    length = overlap / projection
    for state in range(len(residual)):
        residual[state] = swept[state] = residual[state] - length * image[state]
    return length


@vector_kernel
def _best_damping(residual: Floats, swept: Floats) -> float:
    along = squared = 0.0
    for state in range(len(residual)):
        image = residual[state] - swept[state]
        along += image * residual[state]
        squared += image * image
    return along / squared if squared > 0 else 0.0


@vector_kernel
def _settle(
    weights: Floats,
    residual: Floats,
    direction: Floats,
    swept: Floats,
    shadow: Floats,
    length: float,
    damping: float,
    tolerance: float,
    floor: float,
) -> tuple[float, int]:
    overlap, unsettled = 0.0, 0
    for state in range(len(residual)):
        weight = weights[state] + length * direction[state] + damping * residual[state]
        left = residual[state] - damping * (residual[state] - swept[state])
        weights[state], residual[state] = weight, left
        overlap += shadow[state] * left
        unsettled += abs(left) > tolerance * weight * (weight > 0) + floor
    return overlap, unsettled


@vector_kernel
def _divide_by_leaving(starts: Integers, sources: Integers, rates: Floats, leaving: Floats) -> float:
    """Turn incoming rates into shares, and return the mean fraction that comes from earlier states."""
    rising = 0.0
    for state in range(len(leaving)):
        from_earlier = total = 0.0
        for edge in range(starts[state], starts[state + 1]):
            total += rates[edge]
            from_earlier += rates[edge] * (sources[edge] < state)
            rates[edge] /= leaving[state]
        rising += from_earlier / total if total > 0 else 0.5
    return rising / len(leaving)
