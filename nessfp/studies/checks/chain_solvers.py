"""Further ways to the P* of an irreducible chain, each with a bound on every probability's error.

Each takes the engine's P* too, but only to learn which state is the likeliest one to pin.
"""

import math
from fractions import Fraction

import numpy as np
from scipy import sparse

from nessfp.errors import ConvergenceError, ModelError
from nessfp.solvers.stationary import stationary_vector
from nessfp.support.arrays import Floats

Solution = tuple[Floats, Floats]

_EPSILON = float(np.finfo(float).eps)
_ITERATION_ERROR = 1e-9
_WORST_USEFUL_LU_ERROR = 1e-6
_MOST_LU_OPERATIONS = 1e10


def relative_error(method: str, size: int) -> float:
    """The engine's accuracy in each probability. Rounding may add up along a line of states."""
    return _ITERATION_ERROR if method == "iteration" else 4 * _EPSILON * (4 + size)


def by_elimination(rates: sparse.csr_array, _: Floats) -> Solution:
    probabilities = stationary_vector(rates, "elimination").probabilities
    return probabilities, relative_error("elimination", len(probabilities)) * probabilities


def by_iteration(rates: sparse.csr_array, _: Floats) -> Solution:
    probabilities = stationary_vector(rates, "iteration").probabilities
    return probabilities, _ITERATION_ERROR * probabilities


def by_trees(rates: sparse.csr_array, _: Floats) -> Solution:
    """The summed weights of the spanning trees, as cofactors by Bareiss's method. Floats are exact ratios."""
    ratios = [[Fraction(rate) for rate in row] for row in rates.toarray()]
    denominator = max(ratio.denominator for row in ratios for ratio in row)
    whole = np.array([[int(ratio * denominator) for ratio in row] for row in ratios], dtype=object)
    laplacian = np.diag(whole.sum(axis=1)) - whole.T
    pivot = 1
    for step in range(len(laplacian) - 1):
        row, column = laplacian[step].copy(), laplacian[:, step].copy()
        laplacian = (row[step] * laplacian - np.outer(column, row)) // pivot
        laplacian[step], pivot = row, row[step]
    weights = [*-laplacian[:-1, -1], pivot]
    probabilities = np.array([weight / sum(weights) for weight in weights])
    return probabilities, 2 * _EPSILON * probabilities


def by_lu(rates: sparse.csr_array, guide: Floats) -> Solution:
    """A general solver subtracts, so the residual's bound tells when it has lost its digits."""
    from scipy.sparse.linalg import splu

    if len(guide) == 1:
        return np.ones(1), np.zeros(1)
    _require_little_fill(rates)
    pinned, others, inflows = _pinned(rates, guide)
    matrix = (sparse.diags_array(rates.sum(axis=1)) - rates)[others][:, others].T.tocsc()
    lost = ConvergenceError("the rates span so many scales that it would lose its digits")
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        raise lost from None
    with np.errstate(all="ignore"):
        weights = factors.solve(inflows)
        rounding = (
            _EPSILON * (2 + math.sqrt(rates.nnz / len(guide))) * (abs(matrix) @ np.abs(weights) + inflows)
        )
        errors = np.abs(factors.solve(np.abs(inflows - matrix @ weights) + rounding))
        # The bound holds only if the factors do. Sound ones find that every state returns for certain.
        shortfall = np.abs(factors.solve(_returns(rates, pinned), trans="T") - 1).max()
        if not shortfall + errors.sum() / (1 + np.abs(weights).sum()) < _WORST_USEFUL_LU_ERROR:
            raise lost
    return _normalised(np.insert(weights, pinned, 1), np.insert(errors, pinned, 0))


def by_excursions(rates: sparse.csr_array, guide: Floats) -> Solution:
    """P* is in proportion to the mean time spent in each state between two visits to the pinned one."""
    from nessfp.solvers.factorization import factorize

    pinned, others, inflows = _pinned(rates, guide)
    returns = _returns(rates, pinned)
    weights = np.insert(factorize(rates[others][:, others], returns).solve_transposed(inflows), pinned, 1)
    return _normalised(weights, relative_error("elimination", len(guide)) * weights)


def _require_little_fill(rates: sparse.csr_array) -> None:
    """SuperLU is far slower than the engine on large fronts, and cannot be interrupted."""
    if 2 * rates.shape[0] ** 3 / 3 <= _MOST_LU_OPERATIONS:
        return
    from nessfp.solvers.elimination.plan import front_sizes
    from nessfp.solvers.elimination.survey import Survey

    if front_sizes(Survey(rates).plan(0)).operations.sum() > _MOST_LU_OPERATIONS:
        raise ModelError("its factors would fill in, and take too long")


def _pinned(rates: sparse.csr_array, guide: Floats) -> tuple[int, np.ndarray, Floats]:
    pinned = int(guide.argmax())
    others = np.delete(np.arange(len(guide)), pinned)
    return pinned, others, rates[[pinned]].toarray()[0, others]


def _returns(rates: sparse.csr_array, pinned: int) -> Floats:
    return np.delete(rates[:, [pinned]].toarray(), pinned)


def _normalised(weights: Floats, errors: Floats) -> Solution:
    probabilities, errors = weights / weights.sum(), errors / weights.sum()
    return probabilities, errors + np.abs(probabilities) * (errors.sum() + 4 * _EPSILON)
