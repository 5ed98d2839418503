"""Long-time cumulants of a counted observable, by perturbing the top eigenvalue of the tilted generator."""

from collections.abc import Callable
from math import comb

import numpy as np

from nessfp.chains.counting import counts_on, flux_from_currents
from nessfp.chains.entries import Entries, Links
from nessfp.chains.flows import SteadyFlows
from nessfp.chains.forests import spanning_forest
from nessfp.errors import ConvergenceError, warn_accuracy
from nessfp.support.arrays import Floats

Solve = Callable[[Floats], Floats]

_ROUNDING = 2 * np.finfo(float).eps
_ITERATION_RESIDUAL = 1e-12
_MOST_ROUNDS = 8
_DOUBTFUL_ERROR = 1e-6


def cumulant_rates(
    steady: SteadyFlows, probabilities: Floats, counts: Links, order: int, *, by_iteration: bool
) -> Floats:
    """Derivatives at s = 0 of the top eigenvalue of the generator tilted by exp(s J)."""
    rates, flows = steady.rates, steady.flows
    counts = _off_fast_links(flows, counts_on(rates, counts))
    scale = max(np.abs(counts.forward).max(initial=0.0), np.abs(counts.backward).max(initial=0.0))
    if scale == 0:
        return np.zeros(order)
    counts = counts.holding(counts.forward / scale, counts.backward / scale)
    mean = float(flux_from_currents(flows, steady.net, counts))
    solve = (_iterative_solver if by_iteration else _direct_solver)(rates.entries(), probabilities)
    if order > 2:
        counts = _spread_out(flows, counts, solve(_tilted(rates, counts, 1).row_sums() - mean))
    tilted = {power: _tilted(rates, counts, power).entries().matrix() for power in range(1, order + 1)}

    def expanded(jitter: float) -> Floats:
        """Order by order, with each sum moved by `jitter` times the size of its terms."""
        random = np.random.default_rng(0)
        cumulants, eigenvector_terms = [mean], [np.ones(rates.size)]
        for degree in range(1, order + 1):
            terms = [
                (power, comb(degree, power) * eigenvector_terms[-power]) for power in range(1, degree + 1)
            ]
            source = np.sum([tilted[power] @ term for power, term in terms], axis=0)
            if jitter:
                sizes = sum(abs(tilted[power]) @ np.abs(term) for power, term in terms)
                source += jitter * sizes * random.standard_normal(rates.size)
            if degree > 1:
                cumulants.append(float(probabilities @ source))
            if degree < order:
                term = solve(source - sum(cumulants[power - 1] * term for power, term in terms))
                eigenvector_terms.append(term - probabilities @ term)
        return np.array(cumulants)

    cumulants = expanded(0.0)
    errors = np.abs(expanded(_ITERATION_RESIDUAL if by_iteration else _ROUNDING) - cumulants)
    # A cumulant may vanish, so it is judged against the variance too, in units of the largest count.
    step = max(np.abs(counts.forward).max(), np.abs(counts.backward).max())
    sizes = np.maximum(np.abs(cumulants), abs(cumulants[1]) * min(step, 1.0) ** np.arange(-1.0, order - 1))
    units = scale ** np.arange(1, order + 1)
    if (is_doubtful := ~(errors <= _DOUBTFUL_ERROR * sizes)).any():
        first = int(np.argmax(is_doubtful))
        warn_accuracy(
            f"cumulant {first + 1} is uncertain by about {errors[first] * units[first]:.0e}, because the "
            "terms of a metastable chain cancel in it; "
            + ('use steady_state(method="elimination")' if by_iteration else "count within each well apart")
        )
    return cumulants * units


def per_step(cumulants: Floats) -> Floats:
    """Cumulants in discrete time: the derivatives of ln(1 + θ(s)), from those of θ(s)."""
    logs: list[float] = []
    for degree, derivative in enumerate(cumulants):
        earlier = sum(
            comb(degree, lower) * logs[lower] * cumulants[degree - 1 - lower] for lower in range(degree)
        )
        logs.append(derivative - earlier)
    return np.array(logs)


def _tilted(rates: Links, counts: Links, power: int) -> Links:
    return rates.holding(rates.forward * counts.forward**power, rates.backward * counts.backward**power)


def _quieter(flows: Links, counts: Links, rises: Floats) -> Links:
    """Subtract the `rises` of a function of the state, which changes no cumulant, if less then cancels."""
    moved = counts.holding(counts.forward - rises, counts.backward + rises)
    return min(counts, moved, key=lambda gauge: _tilted(flows, gauge, 2).row_sums().sum())


def _off_fast_links(flows: Links, counts: Links) -> Links:
    """Move the count off the fastest links, whose back-and-forth jumps would cancel only in round-off."""
    odd_part = (counts.forward - counts.backward) / 2
    forest = spanning_forest(flows, flows.forward + flows.backward)
    heights = forest.along_paths(odd_part, -odd_part)
    rises = heights[flows.second] - heights[flows.first]
    rises[forest.links] = odd_part[forest.links]
    return _quieter(flows, counts, rises)


def _spread_out(flows: Links, counts: Links, leads: Floats) -> Links:
    """Share the count along long cycles, by each state's lead in it, unless a trap makes the leads huge."""
    if np.abs(leads).max() > 1e3:
        return counts
    return _quieter(flows, counts, leads[flows.first] - leads[flows.second])


def _direct_solver(rates: Entries, probabilities: Floats) -> Solve:
    """Solves -L x = source on the closed class, with x = 0 at the likeliest state."""
    from nessfp.solvers.factorization import factorize

    matrix = rates.matrix()
    anchor = int(np.argmax(probabilities))
    is_free = np.diff(matrix.indptr) > 0
    is_free[anchor] = False
    rows = matrix[is_free]
    factors = factorize(rows[:, is_free], rows[:, [anchor]].toarray().ravel())

    def solve(source: Floats) -> Floats:
        solution = np.zeros(len(source))
        solution[is_free] = factors.solve(source[is_free])
        return solution

    return solve


def _iterative_solver(rates: Entries, probabilities: Floats) -> Solve:
    """The same by SciPy's Krylov methods, for fast-mixing chains that are too entangled to eliminate."""
    from scipy.sparse.linalg import LinearOperator, bicgstab, lgmres

    exit_rates = rates.row_sums()
    exit_rates[exit_rates == 0] = exit_rates.max()
    steps = rates._replace(values=rates.values / exit_rates[rates.sources]).matrix()
    operator = LinearOperator(steps.shape, lambda x: x - steps @ x + probabilities @ x, dtype=float)

    def solve(source: Floats) -> Floats:
        right_side, solution = source / exit_rates, np.zeros(len(source))
        for _ in range(_MOST_ROUNDS):
            # Each state is held to its own scale, since a slow one would hide the others in a norm.
            residual, sizes = right_side - operator @ solution, np.abs(solution)
            allowed = _ITERATION_RESIDUAL * (
                np.abs(right_side) + sizes + steps @ sizes + probabilities @ sizes
            )
            if (np.abs(residual) <= allowed).all():
                return solution
            residual[np.abs(residual) <= allowed / 100] = 0.0
            size, correction = np.linalg.norm(residual), None
            for method, most_steps in ((bicgstab, 3000), (lgmres, 100)):
                correction, has_failed = method(
                    operator, residual / size, correction, rtol=1e-7, maxiter=most_steps
                )
                if not has_failed:
                    solution += size * correction
                    break
            else:
                break
        raise ConvergenceError(
            'the iteration for the cumulants did not converge; use steady_state(method="elimination")'
        )

    return solve
