"""The modes of a whole chain, from their parts within its communicating classes."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nessfp.errors import ConvergenceError
from nessfp.solvers.classes import can_reach, closed_classes, restricted
from nessfp.solvers.factorization import factorize, master_matrix
from nessfp.solvers.spectrum.by_class import DOUBTFUL_ERROR, MOST_DENSE_STATES, ROUNDING, leading_by_class
from nessfp.solvers.spectrum.search import Modes, normalised_modes
from nessfp.solvers.stationary import stationary_vector
from nessfp.support.arrays import Floats, Integers
from nessfp.support.memory import require_memory

_POLISHED = 1e-10
_MOST_POLISHES = 3


def leading_modes(rates: sparse.csr_array, count: int, is_discrete: bool) -> Modes:
    """The slowest eigenvalues of W, and their modes as rows whose magnitudes sum to 1."""
    size = rates.shape[0]
    require_memory(48.0 * count * size, f"{count:,} modes", "ask for fewer")
    values, parts = leading_by_class(rates, count, is_discrete)

    @lru_cache(maxsize=4)
    def resolvent(rate: float) -> Floats:
        return factorize(rates, np.full(size, rate)).solve_transposed(rate * np.eye(size))

    modes = np.empty((count, size), dtype=complex)
    for place, (value, part) in enumerate(zip(values, parts, strict=True)):
        mode = normalised_modes(_continued(rates, value, *part))
        error = abs(mode.sum()) if value else 0.0
        if value and size <= MOST_DENSE_STATES:
            rate = 10 ** np.log10(abs(value)).round()
            mode, error = _polished(resolvent(rate), rate / (rate - value), mode)
        if not error <= DOUBTFUL_ERROR:
            raise ConvergenceError(
                f"mode {place + 1} is lost in round-off, as the chain is very stiff or another mode decays "
                "at the same rate; ask for fewer, or use eigenvalues(k) or evolve"
            )
        modes[place] = mode
    return values, modes


def _polished(resolvent: Floats, factor: complex, mode: np.ndarray) -> tuple[np.ndarray, float]:
    """The mode after inverse iteration, and its residual.

    Units of √P* blur a mode that lives on rare states. The resolvent is a stochastic matrix that runs
    for about the mode's lifetime, so no faster rate adds round-off to it.
    """
    for polishes in range(_MOST_POLISHES + 1):
        error = float(np.abs(resolvent @ mode.real + 1j * (resolvent @ mode.imag) - factor * mode).sum())
        if error <= _POLISHED or polishes == _MOST_POLISHES:
            break
        try:
            with np.errstate(all="ignore"):
                mode = normalised_modes(
                    np.linalg.solve(resolvent - factor * (1 + 1e-13) * np.eye(len(mode)), mode)
                )
        except np.linalg.LinAlgError:
            break
    return mode, error


def _continued(rates: sparse.csr_array, value: complex, members: Integers, part: np.ndarray) -> np.ndarray:
    """A mode of one class, with what it drives in the states that the class leads to."""
    mode, is_member = np.zeros(rates.shape[0], dtype=complex), np.zeros(rates.shape[0], dtype=bool)
    mode[members], is_member[members] = part, True
    if is_member.all() or not len(later := np.flatnonzero(can_reach(rates.T, is_member) & ~is_member)):
        return mode
    later_rates, source = restricted(rates, later), (mode @ rates)[later]
    # A shift by a rounding error keeps the solve regular where a later class has this eigenvalue too.
    shifts = value + ROUNDING * (abs(value) + later_rates.sum(axis=1))
    try:
        driven = splu(-master_matrix(later_rates, shifts).tocsc()).solve(source)
    except RuntimeError:  # singular even so
        return mode
    with np.errstate(all="ignore"):
        for closed in closed_classes(later_rates):  # the shift blurs their mass, which conservation restores
            others = driven.copy()
            others[closed] = 0
            mass = (source + others @ later_rates)[closed].sum() / value
            shape = stationary_vector(restricted(later_rates, closed)).probabilities
            driven[closed] += (mass - driven[closed].sum()) * shape
    if np.isfinite(driven).all():
        mode[later] = driven
    return mode
