"""Gauss-Seidel sweeps over a chain's balance equations, and BiCGStab on top of them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from nessfp.support.arrays import Floats, Integers
from nessfp.support.compilation import VECTORISE, kernel

_ONE_SIDED_SHARE = 0.7
SMALLEST_UNIT = 1e-290


class Balance(NamedTuple):
    """State i balances when its weight is Σ shares[e] weights[sources[e]] over its edges e."""

    starts: Integers
    sources: Integers
    shares: Floats
    forwards: bool
    backwards: bool


def balance_equations(rates: csr_array) -> Balance:
    """Sweeps run with the flow if most of it follows the order of the states, and else both ways."""
    return _equations(rates.tocsc(), rates @ np.ones(rates.shape[0]))


def backward_equations(rates: csr_array) -> Balance:
    """Each state's value is the mean of the values after its next jump."""
    return _equations(rates.copy(), rates @ np.ones(rates.shape[0]))


def _equations(edges: csr_array | csc_array, leaving: Floats) -> Balance:
    starts, sources = _unsigned(edges.indptr), _unsigned(edges.indices)
    rising = _divide_by_leaving(starts, sources, edges.data, leaving)
    return Balance(starts, sources, edges.data, rising > 1 - _ONE_SIDED_SHARE, rising < _ONE_SIDED_SHARE)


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


@kernel()
def swept_supply(balance: Balance, supply: Floats) -> Floats:
    """What one sweep makes of zero weights, if each state gets its `supply` besides its inflow."""
    starts, sources, shares, forwards, backwards = balance
    weights = np.zeros(len(supply))
    for state in range(len(weights) if forwards else 0):
        weights[state] = supply[state] + _inflow(starts, sources, shares, weights, state)
    for state in range(len(weights) - 1 if backwards else -1, -1, -1):
        weights[state] = supply[state] + _inflow(starts, sources, shares, weights, state)
    return weights


class Bicgstab:
    """Steps, in place, towards weights that a sweep leaves unchanged, with its passes over memory fused.

    With `units`, each state's residual is measured in its own. A sweep does not depend on the units, so
    the equations need no scaled copy.
    """

    def __init__(
        self, balance: Balance, weights: Floats, residual: Floats, units: Floats | None = None
    ) -> None:
        self.balance, self.weights, self.residual, self.units = balance, weights, residual, units
        self.direction, self.image, self.swept = np.zeros((3, len(weights)))
        self.overlap = _overlap(residual, units)
        self.memory = self.damping = 0.0

    def step(self, tolerance: float, floor: float) -> bool:
        """Whether to go on: some residual exceeds `tolerance` times its weight, plus `floor` units."""
        _turn(self.residual, self.direction, self.image, self.swept, self.memory, self.damping)
        sweep(self.balance, self.swept)
        length = _advance(self.residual, self.direction, self.image, self.swept, self.units, self.overlap)
        if not np.isfinite(length):
            return False
        sweep(self.balance, self.swept)
        self.damping = _best_damping(self.residual, self.swept, self.units)
        overlap, unsettled = _settle(
            self.weights, self.residual, self.direction, self.swept, self.units,
            length, self.damping, tolerance, floor,
        )  # fmt: skip
        if not (unsettled and overlap and self.damping):
            return False
        self.memory, self.overlap = overlap / self.overlap * length / self.damping, overlap
        return True


vector_kernel = kernel(_nrt=False, fastmath=VECTORISE)
_inlined = kernel(_nrt=False, forceinline=True, no_cpython_wrapper=True)


@_inlined
def _in_units(value: float, units: Floats | None, state: int) -> float:
    if units is None:
        return value
    return value / max(units[state], SMALLEST_UNIT)


@_inlined
def _shadow(state: int) -> float:
    """Any vector in general position serves as the shadow residual, and a hash takes no memory."""
    mixed = np.uint32(np.uint32(state + 1) * np.uint32(0x9E3779B1))
    return float(np.int32(np.uint32(mixed ^ (mixed >> np.uint32(15))) * np.uint32(0x85EBCA6B)))


@vector_kernel
def _overlap(residual: Floats, units: Floats | None) -> float:
    overlap = 0.0
    for state in range(len(residual)):
        overlap += _shadow(state) * _in_units(residual[state], units, state)
    return overlap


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
    residual: Floats, direction: Floats, image: Floats, swept: Floats, units: Floats | None, overlap: float
) -> float:
    projection = 0.0
    for state in range(len(residual)):
        image[state] = direction[state] - swept[state]
        projection += _shadow(state) * _in_units(image[state], units, state)
    length = overlap / projection
    for state in range(len(residual)):
        residual[state] = swept[state] = residual[state] - length * image[state]
    return length


@vector_kernel
def _best_damping(residual: Floats, swept: Floats, units: Floats | None) -> float:
    along = squared = 0.0
    for state in range(len(residual)):
        image = _in_units(residual[state] - swept[state], units, state)
        along += image * _in_units(residual[state], units, state)
        squared += image * image
    return along / squared if squared > 0 else 0.0


@vector_kernel
def _settle(
    weights: Floats,
    residual: Floats,
    direction: Floats,
    swept: Floats,
    units: Floats | None,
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
        overlap += _shadow(state) * _in_units(left, units, state)
        unsettled += _in_units(abs(left) - tolerance * weight * (weight > 0), units, state) > floor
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
