"""The top eigenvalue λ(s) of an operator whose jumps are weighed by exp(s × what they add to a current)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.legendre import Legendre, Point
from nessfp.solvers.oscillatory import LinearMap
from nessfp.support.arrays import Floats

UNSETTLED = "the tilted eigenvalue does not settle; stay nearer to typical values"
OVERFLOW = "so large a tilt makes the rates overflow; stay nearer to typical values"
_MOST_SHIFTS = 20
_ARNOLDI_STEPS = 16
_SETTLED = 1e-11
_ROUND_OFF = 1e-14

# Values, and the sizes of the terms that may cancel in them.
Answers = tuple[Floats, Floats]


class Current(ABC):
    """What grows along paths, and all that follows from its λ(s).

    Attributes
    ----------
    length : float
        What it gains in one step, or round one cycle.
    speeds : pair of float
        Known bounds on its velocity.
    tilts : list of float
        Those on which the latest values of λ or I rest.
    """

    length: float
    tilts: Sequence[float] = ()
    speeds = (-math.inf, math.inf)

    @abstractmethod
    def derivatives(self, order: int) -> Floats:
        """Those of λ at 0, from the first."""

    @abstractmethod
    def point(self, tilt: float) -> Point:
        """At a tilt other than 0."""

    def cumulants(self, orders: Floats) -> Answers:
        values = self.derivatives(max(int(orders[-1]), 2))
        mean, variance = np.abs(values[:2])
        step = variance / max(mean, variance / self.length) if variance else self.length
        return values[: len(orders)], np.where(orders == 2, 0, variance * step ** (orders - 2.0))

    def generating_function(self, tilts: Floats) -> Answers:
        self.tilts = tilts.tolist()
        values, slopes = np.transpose([self.point(tilt) if tilt else (0.0, 0.0) for tilt in self.tilts])
        return values, np.abs(tilts * slopes)

    def rate_function(self, velocities: Floats) -> Answers:
        (mean, variance), (low, high) = self.derivatives(2).tolist(), self.speeds
        transform = Legendre(self.point, mean, variance, 1 / self.length)
        values = [
            transform(velocity) if low <= velocity <= high else math.inf for velocity in velocities.tolist()
        ]
        self.tilts = [transform.tilt_for(velocity) for velocity in velocities.tolist()]
        return np.array(values), np.full(len(values), mean**2 / variance if variance > 0 else 0.0)


class LinearCurrent(Current):
    """That of any operator A(s) on densities, whose entries may have either sign.

    Attributes
    ----------
    total, steady : ndarray
        What A(0) conserves, and what it leaves unchanged.
    vectors : pair of ndarray
        The latest left and right eigenvectors.
    """

    def __init__(self, total: Floats, steady: Floats, length: float) -> None:
        self.total, self.steady, self.length, self.vectors = total, steady, length, (total, steady)

    @abstractmethod
    def image(self, power: int, density: Floats, tilt: float = 0.0) -> Floats:
        """That of a derivative of A at this tilt. For the power 0, that of A(tilt) − A(0)."""

    @abstractmethod
    def poisson(self) -> LinearMap:
        """What inverts −A(0) on its range."""

    @abstractmethod
    def resolvents(self, tilt: float, shift: float) -> tuple[LinearMap, LinearMap]:
        """What inverts shift − A(tilt), and its transpose."""

    @abstractmethod
    def ceiling(self, tilt: float) -> float:
        """A number above λ."""

    def derivatives(self, order: int) -> Floats:
        values = derivatives_at_zero(self.image, self.poisson(), (self.total, self.steady), order)
        self._require_above_round_off(abs(values[0]) + abs(values[1]) / self.length, _ROUND_OFF)
        return values

    def _require_above_round_off(self, speed: float, precision: float) -> None:
        if speed < precision * self.total.max() * np.abs(self.image(1, self.steady)).sum():
            raise ConvergenceError(
                "the hopping is so rare that round-off in the fast motion hides it; raise the noise, or use "
                "reactive_flux, which gives the rate of hops"
            )

    def point(self, tilt: float) -> Point:
        """Shift and invert from the right, where no eigenvalue is nearer than λ."""
        (left, right), shift = self.vectors, self.ceiling(tilt)
        for _ in range(_MOST_SHIFTS):
            solve, solve_transposed = self.resolvents(tilt, shift)
            size, right, residual = _dominant(solve, right)
            if residual < _SETTLED:
                _, left, left_residual = _dominant(solve_transposed, left)
                if left_residual < 1e4 * _SETTLED:
                    self.vectors = left, right
                    # This form of λ keeps its digits under a small tilt.
                    value = self.total @ self.image(0, right, tilt) / (self.total @ right)
                    slope = float(left @ self.image(1, right, tilt) / (left @ right))
                    speed = (abs(value / tilt) + abs(slope)) / min(abs(tilt) * self.length, 1)
                    self._require_above_round_off(float(speed), 30 * _SETTLED)
                    return Point(float(value), slope)
            shift -= (1 - np.clip(30 * residual, 0.02, 0.7)) / size
        raise ConvergenceError(UNSETTLED)


def derivatives_at_zero(
    image: Callable[[int, Floats], Floats],
    solve: LinearMap,
    null_vectors: tuple[Floats, Floats],
    order: int,
    first: float | None = None,
) -> Floats:
    """The derivatives of λ, from the first to `order`, by perturbing the eigenvector order by order.

    `image(k, x)` applies the k-th derivative of the operator A, and `solve` inverts −A(0) on its range. The
    left and right `null_vectors` have the product 1. `first` is λ'(0), if that is known better.
    """
    left, right = null_vectors
    derivatives: list[float] = []
    corrections = [right]
    for degree in range(1, order + 1):
        terms = [(power, math.comb(degree, power) * corrections[-power]) for power in range(1, degree + 1)]
        source = np.sum([image(power, term) for power, term in terms], axis=0)
        derivatives.append(first if degree == 1 and first is not None else float(left @ source))
        if degree < order:
            correction = solve(source - sum(derivatives[power - 1] * term for power, term in terms))
            corrections.append(correction - left @ correction * right)
    return np.array(derivatives)


def _dominant(apply: LinearMap, start: Floats) -> tuple[float, Floats, float]:
    """A few steps of Arnoldi's method: the largest eigenvalue, its vector, and the relative residual."""
    basis, small = np.zeros((_ARNOLDI_STEPS + 1, len(start))), np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
    basis[0] = start / np.linalg.norm(start)
    for count in range(1, _ARNOLDI_STEPS + 1):
        vector = apply(basis[count - 1])
        for _ in range(2):
            overlaps = basis[:count] @ vector
            vector, small[:count, count - 1] = (
                vector - overlaps @ basis[:count],
                small[:count, count - 1] + overlaps,
            )
        small[count, count - 1] = length = np.linalg.norm(vector)
        if not np.isfinite(length):
            raise ConvergenceError(UNSETTLED)
        values, vectors = np.linalg.eig(small[:count, :count])
        best = np.abs(values).argmax()
        residual = abs(length * vectors[-1, best] / values[best])
        if residual < _SETTLED:
            break
        basis[count] = vector / length
    turning = abs(values[best].imag / values[best])
    return (
        math.copysign(abs(values[best]), values[best].real),
        vectors[:, best].real @ basis[:count],
        residual + turning,
    )


def poisson_solver(rates: csr_array, masses: Floats, transposed: bool = False) -> LinearMap:
    """Solves −L x = source, or its transpose, on the closed class, with x = 0 at the likeliest state."""
    from nessfp.solvers.factorization import factorize

    anchor = int(np.argmax(masses))
    is_free = np.diff(rates.indptr) > 0
    is_free[anchor] = False
    rows = rates[is_free]
    factors = factorize(rows[:, is_free], rows[:, [anchor]].toarray().ravel())

    def solve(source: Floats) -> Floats:
        solution = np.zeros(len(source))
        solution[is_free] = (factors.solve_transposed if transposed else factors.solve)(source[is_free])
        return solution

    return solve
