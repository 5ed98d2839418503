"""The slowest eigenvalues and their modes, in ever larger bases."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eig

from nessfp.continuum.spectral.expansion import Expansion, remaining_error
from nessfp.continuum.spectral.growth import Growth
from nessfp.continuum.spectral.operator import Operator
from nessfp.continuum.spectral.refusal import Refusal
from nessfp.continuum.spectral.system import System, TooLarge
from nessfp.support.arrays import Floats

_LARGEST_DENSE = 450
_MOST_VECTORS = 200
_SPARE = 4
_ROUGHEST = 0.05
_UNRESOLVED = 0.2


class Spectrum(NamedTuple):
    """Decaying modes, by falling real part of their `values`."""

    values: np.ndarray
    modes: list[Expansion]
    errors: Floats

    @property
    def error(self) -> float:
        return float((self.errors / np.abs(self.values)).max(initial=0))


def slowest_modes(growth: Growth, density: Expansion, count: int, rtol: float) -> Spectrum:
    """`count` decaying modes. `growth` has found the steady `density`, whose weights serve them too."""
    found: list[np.ndarray] = []
    best, misses, previous = None, 0, np.zeros(0)
    growth.restart()
    try:
        while misses < (2 if best else 8):
            operator = Operator(growth.basis, growth.equation.terms)
            values, modes, floor = _candidates(operator, count, found[-1] if found else np.zeros(1))
            # Truncation makes modes of its own. They live in the last products, and move as the basis grows.
            gaps = np.abs(values[:, None] - previous).min(axis=1, initial=np.inf)
            is_true = (gaps < 0.02 * np.abs(values)) | [_tails(mode).max() < _UNRESOLVED for mode in modes]
            kept, previous = np.flatnonzero(is_true)[: count + _SPARE], values
            misses += 1
            if len(kept) >= count:
                found.append(values[kept])
            if len(kept) >= count and len(found) > 2:
                errors = _errors(found[-3:], count) + floor + 1e-13 * np.abs(found[-1][:count])
                spectrum = Spectrum(values[kept[:count]], [modes[index] for index in kept[:count]], errors)
                is_sound = spectrum.error < _ROUGHEST and np.all(spectrum.values.real < 0)
                if is_sound and not growth.blind_spot(modes[0]) and (not best or spectrum.error < best.error):
                    best, misses = spectrum, 0
                    if best.error <= rtol or errors.max() < 3 * floor:
                        break
            tails = np.max([_tails(mode) for mode in modes[: count + _SPARE]], axis=0)
            growth.advance(density, min(rtol**0.5, tails.max() ** 1.2) + 1e-300, tails)
    except TooLarge:
        pass
    if best is None:
        raise Refusal("the slow eigenvalues do not settle as the basis grows, so some may be spurious")
    return best


def _tails(mode: Expansion) -> Floats:
    return Expansion(mode.basis, np.abs(mode.coefficients)).tails


def _errors(found: list[np.ndarray], count: int) -> Floats:
    """From the changes of each value, which is followed back through the smaller bases."""
    from scipy.optimize import linear_sum_assignment

    last = found[-1][:count]
    trail = [each[linear_sum_assignment(np.abs(last[:, None] - each))[1]] for each in found]
    first, second = (np.abs(np.diff(trail, axis=0)) / np.abs(last)).max(axis=1)
    return remaining_error(trail, float(np.clip(second / (first + 1e-300), 1e-3, 0.5)))


def _candidates(
    operator: Operator, count: int, expected: np.ndarray
) -> tuple[np.ndarray, list[Expansion], float]:
    """Eigenvalues by falling real part, their modes of length 1, and the round-off of each value."""
    basis, system = operator.basis, System(operator, is_reused=len(operator.basis) > _LARGEST_DENSE)
    classes = operator.parity_classes()
    if np.bincount(classes).max() <= _LARGEST_DENSE:
        matrix = (
            operator.dense() if system.method != "lu" or operator.width > 60 else operator.sparse().toarray()
        )
        values, vectors = np.zeros(len(basis), complex), np.zeros((len(basis),) * 2, complex)
        for label in np.unique(classes[1:]):
            rows = 1 + np.flatnonzero(classes[1:] == label)
            values[rows], vectors[np.ix_(rows, rows)] = eig(matrix[np.ix_(rows, rows)])
        values, vectors = values[1:], vectors[:, 1:]
    else:
        values, vectors = _nearest_to_zero(system, 2 * count + 10, 1.2 * np.abs(expected[:count]).max())
    # A pair's real parts are equal, and the member with the positive frequency comes first.
    order = np.lexsort((-values.imag, -values.real))[: 3 * count + 20]
    pace = system.row_sizes[basis.degrees[system.rows].sum(axis=1) <= 8].mean()
    floor = max(10 * 2e-16, 1e-11 * (system.method != "lu")) * float(pace)
    return values[order], [Expansion(basis, vectors[:, index]) for index in order], floor


def _nearest_to_zero(system: System, count: int, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` modes, and all within `radius`: one that turns fast may still decay slowly."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = len(system.operator.basis)
    inverse = LinearOperator((size, size), lambda vector: system.solve(vector.ravel()), dtype=float)
    while count <= min(_MOST_VECTORS, size // 3):
        try:
            values, vectors = eigs(inverse, count, v0=np.sin(np.arange(size) ** 2.0), tol=1e-12, maxiter=60)
        except ArpackError:
            break
        if np.abs(values).min() * radius < 1:
            return 1 / values, vectors
        count *= 2
    raise TooLarge("too many modes lie nearer to zero than the slowest oscillations")
