"""Slow modes that spin fast, which inversion near zero overlooks: find them, or show that there are none.

Arnoldi's vectors are polynomials of the resolvent Z, applied to a random start b: vⱼ = pⱼ(Z) b. If Z has the
eigenvalue μ, with the left eigenvector y of length 1, then y · vⱼ = pⱼ(μ) y · b. The vⱼ are orthonormal, so
Σ |pⱼ(μ)|² ≤ 1 / |y · b|². Hence no eigenvalue lies where the polynomials have grown large, unless b was
all but orthogonal to y. This holds however far W is from normal.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eig, orth
from scipy.sparse import csr_array

from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory

Modes = tuple[np.ndarray, np.ndarray]
Resolvent = Callable[[Floats], Floats]

_CHANCE_TO_MISS = 1e-4  # at most; for a mode that travels, about its square
_MOST_STEPS = 240
_CHECK_EVERY = 12
_CONVERGED = 1e-13
_BAND = 16.0  # the ratio of the frequencies that one shift must clear
_SHIFT = 6.0  # over the lowest of them
_SAMPLES = 200


def stirring(balanced: csr_array) -> float:
    """A bound on frequency² / decay for the modes of a chain in units of √P*. It is zero at equilibrium.

    By the Cauchy-Schwarz inequality between the antisymmetric and the symmetric part. For a diffusion
    it is the largest (K / P)² / D.
    """
    net, gross = balanced - balanced.T, balanced + balanced.T
    return float((net * gross.power(-1) * net).sum(axis=1).max())


def with_spinning_modes(
    resolvent_at: Callable[[float], Resolvent],
    modes: Modes,
    count: int,
    radius: float,
    top_frequency: Callable[[float], float],
) -> tuple[Modes, bool]:
    """`modes` with those that belong among the `count` slowest, and whether none can be left.

    All eigenvalues within `radius` of zero are known. No mode with a given decay, or less, spins faster than
    `top_frequency` of it. `resolvent_at(s)` applies s / (s - W).
    """
    values, vectors = modes
    cleared, shift, random = 0.0, 0.0, np.random.default_rng(1)
    while True:
        decay = max(float(np.sort(-values.real)[count - 1]), 0)
        cleared, top = max(cleared, np.sqrt(max(radius**2 - decay**2, 0))), top_frequency(decay)
        if cleared >= top and decay < radius:
            return (values, vectors), True
        lowest = max(cleared, radius)
        if shift < lowest:
            shift = max(min(_SHIFT * lowest, 0.7 * top), lowest)
            resolvent = resolvent_at(shift)
        space = _Space(resolvent, shift, vectors, random)
        outcome = space.search(decay, cleared, min(_BAND * lowest, top), top)
        if outcome is None:
            return (values, vectors), False
        if isinstance(outcome, tuple):
            values, vectors = np.append(values, outcome[0]), np.hstack([vectors, outcome[1]])
        elif (cleared := outcome) >= top:
            return (values, vectors), True


class _Space:
    """A Krylov space of the resolvent, beside the modes that are known."""

    def __init__(self, resolvent: Resolvent, shift: float, known: np.ndarray, random: np.random.Generator):
        self.resolvent, self.shift = resolvent, shift
        size = len(known)
        span = orth(np.hstack([known.real, known.imag]), 1e-9).T
        self.first, self.steps = len(span), 0
        self.most_steps = min(_MOST_STEPS, size - self.first - 1)
        rows = self.first + self.most_steps + 1
        require_memory(8.0 * size * rows, f"the modes of {size:,} states", "use fewer states")
        self.basis, self.projected = np.empty((rows, size)), np.zeros((rows, rows))
        self.basis[: self.first] = span
        self._append(random.standard_normal(size), self.first)
        self.enough_growth = np.sqrt(size) / _CHANCE_TO_MISS

    def search(self, decay: float, low: float, high: float, top: float) -> Modes | float | None:
        """Modes that are slower than `decay`; or up to which frequency, at least `high`, there are none."""
        frequencies = np.append(
            np.linspace(low, high, _SAMPLES), np.geomspace(max(high, 1e-300), max(top, 1e-300), _SAMPLES)
        )
        while self.steps < self.most_steps:
            self._extend()
            if self.steps % _CHECK_EVERY and self.steps < self.most_steps:
                continue
            hessenberg = self.projected[self.first :, self.first :][: self.steps + 1, : self.steps]
            factors, weights = eig(hessenberg[:-1])
            with np.errstate(all="ignore"):
                values = self.shift * (1 - 1 / factors)
            is_converged = np.abs(hessenberg[-1] @ weights) < _CONVERGED * np.abs(factors)
            is_wanted = is_converged & (values.real > -decay * (1 + 1e-6)) & (np.abs(values.imag) <= 2 * top)
            if is_wanted.any():
                return values[is_wanted], self._whole(factors[is_wanted], weights[:, is_wanted])
            # The polynomials are least on the edge of the strip, or beside an estimate of an eigenvalue.
            beside = np.clip(values.real, -decay, 0) + 1j * np.clip(values.imag, low, max(top, low))
            points = np.append(-decay + 1j * frequencies, beside[np.isfinite(beside)])
            is_open = _growth(hessenberg, self.shift / (self.shift - points)) < self.enough_growth
            if not is_open.any():
                return top
            if points.imag[is_open].min() > high:
                return float(frequencies[frequencies < points.imag[is_open].min()].max())
        return None

    def _extend(self) -> None:
        last = self.first + self.steps
        self.projected[: last + 2, last] = self._append(self.resolvent(self.basis[last]), last + 1)
        self.steps += 1

    def _append(self, vector: Floats, row: int) -> Floats:
        """Make `vector` the next of the basis, and return its coordinates."""
        earlier, coordinates = self.basis[:row], np.zeros(row)
        for _ in range(3):
            before, overlaps = np.linalg.norm(vector), earlier @ vector
            vector = vector - overlaps @ earlier
            coordinates += overlaps
            if (length := np.linalg.norm(vector)) > before / 8:
                break
        self.basis[row] = vector / (length or 1)
        return np.append(coordinates, length or 1e-300)

    def _whole(self, factors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Eigenvectors, with their parts along the known modes."""
        known, own = slice(self.first), slice(self.first, self.first + self.steps)
        within = self.basis[known] @ np.column_stack([self.resolvent(row) for row in self.basis[known]])
        parts = [
            np.linalg.lstsq(factor * np.eye(self.first) - within, driven, 1e-10)[0]
            for factor, driven in zip(factors, (self.projected[known, own] @ weights).T, strict=True)
        ]
        coordinates, basis = np.hstack([parts, weights.T]), self.basis[: own.stop]
        vectors = (coordinates.real @ basis + 1j * (coordinates.imag @ basis)).T
        return vectors / np.linalg.norm(vectors, axis=0)


def _growth(hessenberg: Floats, points: np.ndarray) -> Floats:
    """The length of the vector of Arnoldi's polynomials at each point; inf if it overflows."""
    polynomials = np.ones((len(hessenberg), len(points)), complex)
    with np.errstate(all="ignore"):
        for step, column in enumerate(hessenberg.T, start=1):
            remainder = points * polynomials[step - 1] - column[:step] @ polynomials[:step]
            polynomials[step] = remainder / column[step]
        return np.nan_to_num(np.linalg.norm(polynomials, axis=0), nan=np.inf)
