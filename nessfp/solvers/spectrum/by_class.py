"""Leading eigenvalues, in continuous or discrete time. They are always those of W.

Round-off moves the eigenvalues of a biased or reducible W by their own size. So each communicating class
is solved alone, in units of the square root of its own stationary distribution.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from nessfp.errors import ConvergenceError, warn_accuracy
from nessfp.solvers.classes import members_of, restricted
from nessfp.solvers.factorization import master_matrix
from nessfp.solvers.spectrum.search import Modes, search_modes
from nessfp.solvers.stationary import log_stationary_vector, stationary_vector
from nessfp.support.arrays import SMALLEST_RELIABLE, Floats, Integers
from nessfp.support.memory import require_memory

MOST_DENSE_STATES = 1_000
_MOST_STATES_SOLVED_TWICE = 20_000
DOUBTFUL_ERROR = 1e-6
ROUNDING = 4 * np.finfo(float).eps


def decay_rates(values: np.ndarray, is_discrete: bool) -> Floats:
    """The share of each mode that is lost per unit time, or per step."""
    if not is_discrete:
        return -values.real
    return -(2 * values.real + np.abs(values) ** 2) / (1 + np.abs(1 + values))  # 1 - |1 + value|


def _slowest_first(values: np.ndarray, is_discrete: bool) -> Integers:
    decays = decay_rates(values, is_discrete)
    return np.lexsort((-values.imag, -values.real, decays.round(12) if is_discrete else decays))


def leading_by_class(
    rates: sparse.csr_array, count: int, is_discrete: bool
) -> tuple[np.ndarray, list[tuple[Integers, np.ndarray]]]:
    """The slowest eigenvalues, and for each the states of its class and its mode on those states."""
    component = csgraph.connected_components(rates, connection="strong")[1]
    jumps = rates.tocoo()
    is_exit = component[jumps.row] != component[jumps.col]
    exit_rates = np.bincount(jumps.row, jumps.data * is_exit, len(component)).astype(float)
    alone = np.flatnonzero(np.bincount(component)[component] == 1)
    alone = alone[np.argsort(exit_rates[alone], kind="stable")[:count]]
    values, parts = [0j - exit_rates[alone]], [(state, np.ones(1)) for state in alone[:, None]]
    for members in members_of(component):
        if len(members) > 1:
            problem = restricted(rates, members), exit_rates[members], min(count, len(members)), is_discrete
            class_values, modes = class_modes(*problem)
            _warn_if_sensitive(class_values, *problem)
            values.append(class_values)
            parts += [(members, mode) for mode in modes]
    merged = np.concatenate(values)
    chosen = _slowest_first(merged, is_discrete)[:count]
    return merged[chosen], [parts[place] for place in chosen]


def class_modes(
    rates: sparse.csr_array, exit_rates: Floats, count: int, is_discrete: bool, spare: int = 0
) -> Modes:
    """The leading modes of one communicating class, which is left at `exit_rates`."""
    probabilities = stationary_vector(rates).probabilities
    if not is_discrete and probabilities.min() > SMALLEST_RELIABLE:
        return search_modes(rates, count, exit_rates, spare, np.sqrt(probabilities))
    log_units, jumps = log_stationary_vector(rates, probabilities) / 2, rates.tocoo()
    scaled = np.exp(np.log(jumps.data) + log_units[jumps.row] - log_units[jumps.col])
    balanced = sparse.csr_array((scaled, jumps.coords), shape=rates.shape)
    leaving = rates.sum(axis=1) + exit_rates
    balanced_exits = leaving - balanced.sum(axis=1)
    if is_discrete:
        values, modes = _largest_modes(master_matrix(balanced, balanced_exits), count)
    else:
        values, modes = search_modes(balanced, count, balanced_exits, spare, np.ones(len(leaving)))
    with np.errstate(divide="ignore"):
        log_sizes = np.log(np.abs(modes)) + log_units
    modes = np.exp(log_sizes - log_sizes.max(axis=1, keepdims=True) + 1j * np.angle(modes))
    # Balancing subtracts, so eigenvalues far below the rates come from the solver that does not.
    lost = np.flatnonzero(np.abs(values) < DOUBTFUL_ERROR * leaving.max())
    if len(lost) == 1 and not exit_rates.any():
        values[lost], modes[lost] = 0, probabilities
    elif len(lost):
        values[lost], modes[lost] = search_modes(rates, len(lost), exit_rates)
    return values, modes.real + 1j * modes.imag * (values.imag != 0)[:, None]


def _largest_modes(generator: sparse.csr_array, count: int) -> Modes:
    """The modes of an irreducible `generator` whose eigenvalues lie farthest from -1."""
    size, jumps = generator.shape[0], generator.tocoo()
    is_step = (jumps.row != jumps.col) | (jumps.data > 1e-12 - 1)
    depths = csgraph.dijkstra(abs(generator), indices=0, unweighted=True).astype(int)
    # Eigenvalues come in rings of one modulus, as many as the period, and a ring must be found whole.
    period = int(np.gcd.reduce(depths[jumps.row[is_step]] + 1 - depths[jumps.col[is_step]]))
    wanted = count + period + 1
    if size <= MOST_DENSE_STATES or 4 * wanted > size:
        require_memory(64.0 * size * size, "the whole spectrum", "ask for fewer eigenvalues")
        values, modes = np.linalg.eig(generator.toarray())
    else:
        steps, guess = generator + sparse.eye_array(size), np.random.default_rng(0).random(size)
        try:
            values, modes = eigs(steps, wanted, v0=guess, ncv=min(size, 3 * wanted + 60), maxiter=2_000)
        except ArpackNoConvergence:
            raise ConvergenceError(
                "the largest eigenvalues lie too close together for Arnoldi's method; those nearest 1 are "
                "1 + Chain(chain.rates).eigenvalues(k)"
            ) from None
        values = values - 1
    chosen = _slowest_first(values, is_discrete=True)[:count]
    return values[chosen].astype(complex), modes.T[chosen]


def _warn_if_sensitive(
    values: np.ndarray, rates: sparse.csr_array, exit_rates: Floats, count: int, is_discrete: bool
) -> None:
    """No units cure a nearly defective W. Solving again with other rounding errors shows it."""
    if len(exit_rates) > _MOST_STATES_SOLVED_TWICE:
        return
    jittered = rates.copy()
    jittered.data = rates.data * (1 + ROUNDING * np.random.default_rng(0).standard_normal(rates.nnz))
    others = class_modes(jittered, exit_rates, count, is_discrete)[0]
    changes = np.abs(np.sort(decay_rates(values, is_discrete)) - np.sort(decay_rates(others, is_discrete)))
    if (changes > DOUBTFUL_ERROR * np.abs(values) + 1e-12 * is_discrete).any():
        warn_accuracy(
            f"rounding alone moves some of these eigenvalues by {changes.max():.0e} or more, because the "
            "matrix is nearly defective; ask for fewer, or use evolve to follow the relaxation"
        )
