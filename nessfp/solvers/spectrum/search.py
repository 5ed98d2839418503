"""Search for the slowest modes: densely, by shift and inversion, or by Arnoldi's method on W itself."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import eig
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from nessfp.errors import ConvergenceError, warn_accuracy
from nessfp.solvers.classes import closed_classes
from nessfp.solvers.factorization import factorization_seconds, factorize, has_negative_rates, master_matrix
from nessfp.solvers.spectrum.spinning import Modes, Resolvent, stirring, with_spinning_modes
from nessfp.solvers.stationary import stationary_vector
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory
from nessfp.support.progress import progress

_LARGEST_DENSE = 400
_SPARE_MODES = 10
_MOST_SPARE_MODES = 320
_RESOLVED_FRACTION = 1e-5
_RARE = 1e-2
_MOST_TURN = 0.5  # radians from one cell to the next


def search_modes(
    rates: csr_array, count: int, exit_rates: Floats, spare: int = 0, units: Floats | None = None
) -> Modes:
    """The `count` modes whose eigenvalues have the largest real parts, but for the last `spare`.

    `units` is √P*, if the rates are those of one communicating class.
    """
    problem = _Eigenproblem(rates, exit_rates, units)
    count = min(count, problem.size)
    with progress("Finding modes"):
        if problem.is_dense(count):
            values, vectors = problem.refined(eig(problem.balanced().toarray()), problem.fastest_rate)
        elif not problem.is_signed and factorization_seconds(rates) > 5 + 3e-6 * rates.nnz:
            values, vectors = problem.slowest_without_inversion(count)
        else:
            values, vectors = problem.slowest_by_inversion(max(count - spare, 1), max(spare, _SPARE_MODES))
    if problem.is_signed and values.real.max() > _RESOLVED_FRACTION * problem.typical_rate:
        warn_accuracy("a mode grows, which no true one does")
    chosen = _by_falling_real_part(values)[:count]
    return values[chosen].astype(complex), normalised_modes(vectors[:, chosen].T * problem.units)


def normalised_modes(modes: np.ndarray) -> np.ndarray:
    """Complex modes along the last axis, each with unit L1 norm and a positive largest entry."""
    peaks = np.take_along_axis(modes, np.abs(modes).argmax(axis=-1, keepdims=True), axis=-1)
    modes = (modes / peaks).astype(complex)
    return modes / np.abs(modes).sum(axis=-1, keepdims=True)


class _Eigenproblem:
    """W in units of √P*, in which it is symmetric at equilibrium and far better conditioned elsewhere."""

    def __init__(self, rates: csr_array, exit_rates: Floats, units: Floats | None) -> None:
        self.rates, self.exit_rates, self.size = rates, exit_rates, len(exit_rates)
        self.is_signed = has_negative_rates(rates, exit_rates)
        leaving = abs(rates).sum(axis=1) + np.abs(exit_rates)
        self.fastest_rate = float(leaving.max())
        self.typical_rate = float(np.median(leaving[leaving > 0])) if self.fastest_rate else 1.0
        classes = closed_classes(rates)
        self.zero_count = sum(not exit_rates[members].any() for members in classes)
        self.units, self.is_balanced = np.ones(self.size) if units is None else units, units is not None
        self.is_chain = self.is_balanced or not self.is_signed  # balancing makes some exit rates negative
        self.pins: Sequence[int] = ()
        if units is None and not self.is_signed and len(classes[0]) == self.size:
            self.units = np.sqrt(np.maximum(stationary_vector(rates).probabilities, 1e-300))

    def is_dense(self, count: int) -> bool:
        if self.size > max(_LARGEST_DENSE, 3 * (count + _SPARE_MODES)):
            return False
        require_memory(64.0 * self.size**2, f"all modes of {self.size:,} states", "ask for fewer modes")
        return True

    def balanced(self) -> csr_array:
        matrix = master_matrix(self.rates, self.exit_rates)
        return csr_array(sparse.diags_array(1 / self.units) @ matrix @ sparse.diags_array(self.units))

    def resolvent(self, shift: float) -> Resolvent:
        """Applies shift / (shift - W)."""
        factors = factorize(self.rates, self.exit_rates + shift, self.pins)
        self.pins, scales = factors.pins, shift / self.units
        return lambda vector: factors.solve_transposed(vector.ravel() * self.units) * scales

    def nearest(self, shift: float, count: int) -> Modes:
        """The `count` modes whose eigenvalues lie nearest to the positive `shift`."""
        apply = self.resolvent(shift)
        if self.is_dense(count):
            values, vectors = eig(np.column_stack([apply(column) for column in np.eye(self.size)]))
        else:
            values, vectors = _arpack(
                LinearOperator(self.rates.shape, matvec=apply, dtype=float), count, "LM"
            )
        kept = np.argsort(-np.abs(values))[:count]
        return shift * (1 - 1 / values[kept]), vectors[:, kept]

    def refined(self, modes: Modes, scale: float) -> Modes:
        """Find again, at ever smaller shifts, the eigenvalues that were lost in the round-off of `scale`."""
        values, vectors = (array.astype(complex) for array in modes)
        while scale > 1e-280 * self.fastest_rate:
            scale *= _RESOLVED_FRACTION
            lost = np.flatnonzero(np.abs(values) < scale)
            if len(lost) <= self.zero_count:
                break
            if self.is_signed and np.abs(values[lost]).max() < scale * _RESOLVED_FRACTION:
                scale *= _RESOLVED_FRACTION  # LU is dear, and nothing lies between
            values[lost], vectors[:, lost] = self.nearest(scale, len(lost))
        return self.with_exact_zeros((values, vectors))

    def with_exact_zeros(self, modes: Modes) -> Modes:
        """Each closed class without an exit has the eigenvalue zero."""
        values, vectors = modes
        values[np.argsort(np.abs(values))[: self.zero_count]] = 0
        return values, vectors

    def slowest_without_inversion(self, count: int) -> Modes:
        """ARPACK keeps to the range of its matrix, so it finds the eigenvalue zero only after a shift."""
        shifted = self.balanced() / self.fastest_rate + sparse.eye_array(self.size)
        values, vectors = _arpack(shifted, count + 2, "LR")
        values, vectors = self.with_exact_zeros(((values - 1) * self.fastest_rate, vectors))
        if np.count_nonzero(np.abs(values) < 1e-9 * self.fastest_rate) > self.zero_count:
            warn_accuracy(
                "this chain is too large to factorise, so eigenvalues below 1e-9 of its fastest rate have "
                "few or no correct digits; use fewer states"
            )
        return values, vectors

    def slowest_by_inversion(self, count: int, spare: int) -> Modes:
        """Inversion finds small eigenvalues, but a slow mode may spin fast: go on until none is left out."""
        shift = self.typical_rate / self.size
        while True:
            modes = self.nearest(shift, min(count + spare, self.size))
            # Once balancing has subtracted, no smaller shift brings the digits back.
            modes = values, vectors = _in_pairs(
                modes if self.is_chain and self.is_signed else self.refined(modes, shift)
            )
            decay = np.sort(-values.real)[count - 1]
            # A mode that spins is damped by the noise within a well, so it cannot outlast a rare passage.
            is_rare = not self.is_chain and decay < _RARE * np.median(-values.real)
            if decay <= 0 or len(values) == self.size or is_rare:
                return modes
            radius = float(np.abs(values - shift).max() - shift)
            top = self._top_frequency(vectors)
            modes, is_complete = with_spinning_modes(self.resolvent, modes, count, radius, top)
            if is_complete:
                return modes
            if spare >= _MOST_SPARE_MODES:
                warn_accuracy(
                    f"a mode that oscillates faster than {np.abs(values).max():.3g} may decay more slowly "
                    "than those returned; ask for more modes to search further"
                )
                return modes
            spare *= 2

    def _top_frequency(self, vectors: np.ndarray) -> Callable[[float], float]:
        """From a rate of decay, the fastest that a mode can spin which decays no faster."""
        if self.is_chain:
            by_gershgorin = 2 * self.fastest_rate
            bound = min(by_gershgorin, stirring(self.balanced())) if self.is_balanced else by_gershgorin
            return lambda decay: float(np.sqrt(bound * decay))
        # Signed rates come from cells. A wave that outruns the flow across them is a ripple, and no mode.
        crossings = abs(self.rates - self.rates.T).sum(axis=1) / 2
        return lambda _: _MOST_TURN * float(np.average(crossings, weights=np.abs(vectors).max(axis=1)))


def _in_pairs(modes: Modes) -> Modes:
    """The farthest of the nearest eigenvalues may have come without its conjugate."""
    values, vectors = modes
    if not (excess := np.sign(values.imag).sum()):
        return modes
    lone = np.where(values.imag * excess > 0, np.abs(values), -1).argmax()
    return np.append(values, values[lone].conj()), np.column_stack([vectors, vectors[:, lone].conj()])


def _arpack(operator: csr_array | LinearOperator, count: int, which: str) -> Modes:
    size = operator.shape[0]
    width = min(size, max(2 * count + 1, 30))
    require_memory(40.0 * size * width, f"{count} modes of {size:,} states", "ask for fewer modes")
    start = np.random.default_rng(0).standard_normal(size)
    try:
        return eigs(operator, count, which=which, v0=start, ncv=width, tol=1e-13, maxiter=2000)
    except ArpackError as error:
        raise ConvergenceError(f"the search for {count} modes did not converge; ask for fewer") from error


def _by_falling_real_part(values: np.ndarray) -> np.ndarray:
    return np.lexsort((-values.imag, -values.real))
