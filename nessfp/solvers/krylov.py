"""exp(t W) P in a Krylov space of the resolvent Z = (1 - τ W)⁻¹, whose size does not grow with stiffness."""

from collections.abc import Callable
from functools import cache
from math import comb, factorial

import numpy as np
from scipy.sparse import csr_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.factorization import factorize, has_negative_rates
from nessfp.support.arrays import Floats
from nessfp.support.progress import progress
from nessfp.support.threads import serial_blas

_LARGEST_BASIS = 48
_CHECK_EVERY = 4
_SPAN_IN_SHIFTS = 20
_MOST_SPACES = 5000
_SQUARINGS = 10
_FINEST_TOLERANCE = 2e-12


def propagate_by_krylov(
    rates: csr_array, exit_rates: Floats, start: Floats, times: Floats, rtol: float
) -> Floats:
    """Masses at rising `times`. A span of time shrinks until one basis covers it within the tolerance."""
    masses = np.empty((len(times), len(start)))
    is_conserving = not exit_rates.any()
    current, now, longest_span = start, 0.0, np.inf
    done = int(times[0] == 0)
    masses[:done] = start
    shift, factors, is_signed = np.inf, None, has_negative_rates(rates, exit_rates)
    with progress("Evolving", times[-1]) as report:
        for _ in range(_MOST_SPACES):
            if done == len(times) or np.abs(current).max() < 1e-300:
                masses[done:] = 0
                return masses if is_signed else _without_ripples(masses, start, rtol)
            # One shift serves times that differ by a factor of ten or so.
            waits = times[done:] - now
            reach = min(16 * waits[0], longest_span)
            span = waits[waits <= 1.01 * reach][-1] if waits[0] <= 1.01 * reach else reach
            if factors is None or not 0.4 < span / (_SPAN_IN_SHIFTS * shift) < 4:
                shift = span / _SPAN_IN_SHIFTS
                factors = factorize(rates, exit_rates + 1 / shift, factors.pins if factors else ())
            waits = waits[waits <= span]
            stops = waits if len(waits) else np.array([span])
            # Errors add up, so a span gets its share of the way to the next requested time.
            tolerance = max(rtol / 30 * min(1, span / times[done]), _FINEST_TOLERANCE)
            with serial_blas():
                reached = _advance(factors.solve_transposed, shift, current, stops, tolerance, is_conserving)
            if reached is None:
                longest_span = span / 4
                continue
            states, basis_size = reached
            longest_span *= 2 if basis_size < 0.7 * _LARGEST_BASIS else 1
            if is_signed and basis_size <= 2 * _CHECK_EVERY:  # only slow modes are left, and each LU is dear
                longest_span = np.inf
            masses[done : done + len(waits)] = states[: len(waits)]
            done += len(waits)
            current, now = states[-1], times[done - 1] if len(waits) else now + span
            report.advance(stops[-1])
    raise ConvergenceError(
        f"time evolution met its tolerance only up to t = {now:.6g}; loosen rtol, or ask for earlier times"
    )


def _advance(
    resolvent: Callable[[Floats], Floats],
    shift: float,
    start: Floats,
    waits: Floats,
    tolerance: float,
    is_conserving: bool,
) -> tuple[Floats, int] | None:
    """The states after each wait and the size of the basis, or None if the largest basis is too small."""
    basis = np.empty((_LARGEST_BASIS + 1, len(start)))
    projected = np.zeros((_LARGEST_BASIS + 1, _LARGEST_BASIS + 1))
    largest = np.abs(start).max()
    norm = largest * np.linalg.norm(start / largest)
    basis[0] = start / norm
    # When mass is conserved, the start alone carries it, and the other vectors sum to zero.
    first_free = int(is_conserving)

    def states_within_tolerance(size: int, stops: Floats) -> Floats | None:
        fine = _coefficients(projected[:size, :size], stops / shift)
        change = fine.copy()
        change[:, : size - 3] -= _coefficients(projected[: size - 3, : size - 3], stops / shift)
        states = fine @ basis[:size]
        errors = np.abs(change @ basis[:size]).sum(axis=1)
        # A mass that has all but vanished is in round-off of the start, and needs a shorter span.
        remaining = np.abs(states).sum(axis=1)
        is_resolved = (remaining > 1e-4 * np.abs(basis[0]).sum()) & np.isfinite(remaining)
        return states * norm if (is_resolved & (errors <= tolerance * remaining)).all() else None

    for size in range(1, _LARGEST_BASIS + 1):
        vector = resolvent(basis[size - 1]) / shift
        if is_conserving and size == 1:
            projected[0, 0] = 1
            vector -= basis[0]
        for _ in range(3):
            if is_conserving:
                magnitudes = np.abs(vector)
                vector -= magnitudes * (vector.sum() / (magnitudes.sum() or 1.0))
            before = np.linalg.norm(vector)
            overlaps = basis[first_free:size] @ vector
            projected[first_free:size, size - 1] += overlaps
            vector -= overlaps @ basis[first_free:size]
            if np.linalg.norm(vector) > before / 2:
                break
        projected[size, size - 1] = length = np.linalg.norm(vector)
        if length < 1e-14:
            if _spins_too_fast(projected[:size, :size], waits[-1] / shift):
                return None
            return _coefficients(projected[:size, :size], waits / shift) @ basis[:size] * norm, size
        basis[size] = vector / length
        if size % _CHECK_EVERY == 0 and size > _CHECK_EVERY:
            with np.errstate(all="ignore"):
                if states_within_tolerance(size, waits[[0, -1]]) is not None:
                    states = states_within_tolerance(size, waits)
                    if states is not None and not _spins_too_fast(projected[:size, :size], waits[-1] / shift):
                        return states, size
    return None


def _coefficients(resolvent: Floats, shifts_elapsed: Floats) -> Floats:
    """The first column of exp(s (1 - Z⁻¹)) for each s.

    Stiff modes make Z singular, so it is never inverted: an L-stable Padé approximant of a short step
    is written in Z itself, and then squared.
    """
    identity = np.eye(len(resolvent))
    step = (shifts_elapsed / 2**_SQUARINGS)[:, None, None] * (resolvent - identity)
    transition: np.ndarray = identity
    for reciprocal_zero, reciprocal_pole in _pade_factors():
        factor = np.linalg.solve(resolvent - reciprocal_pole * step, resolvent - reciprocal_zero * step)
        transition = factor @ transition
    return np.linalg.matrix_power(transition.real, 2**_SQUARINGS)[:, :, 0]


def _spins_too_fast(resolvent: Floats, shifts_elapsed: float) -> bool:
    """Whether a lasting mode turns further than the Padé steps can follow."""
    values = np.linalg.eigvals(resolvent)
    exponents = shifts_elapsed * (1 - 1 / values[np.abs(values) > 1e-9])
    return bool(((np.abs(exponents.real) < 30) & (np.abs(exponents.imag) > 2**_SQUARINGS / 4)).any())


@cache
def _pade_factors(degree: int = 5) -> list[tuple[complex, complex]]:
    """exp(z) ≈ Π (1 - a z) / (1 - b z), as the pairs (a, b), with one zero fewer than poles."""

    def reciprocal_roots(own: int, sign: int) -> np.ndarray:
        total = 2 * degree - 1
        return np.roots(
            [sign**power * comb(own, power) * factorial(total - power) for power in range(own + 1)]
        )

    return list(zip([*reciprocal_roots(degree - 1, 1), 0], reciprocal_roots(degree, -1), strict=True))


def _without_ripples(masses: Floats, start: Floats, rtol: float) -> Floats:
    """True masses are not negative, so negative ones are pure error: refuse it if large, else remove it."""
    if start.min() < 0:
        return masses
    totals = masses.sum(axis=1)
    positive = np.maximum(masses, 0)
    positive_totals = positive.sum(axis=1)
    if (positive_totals - totals > max(rtol, 10 * _FINEST_TOLERANCE) * totals).any():
        raise ConvergenceError("time evolution gave negative masses beyond its tolerance; change rtol")
    return positive * (totals / np.where(positive_totals > 0, positive_totals, 1))[:, None]
