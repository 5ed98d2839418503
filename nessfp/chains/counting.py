"""Observables that count jumps: their mean flux, their distribution over links, and their cumulants."""

from collections.abc import Callable
from math import comb
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.chains.arithmetic import as_floats, is_zero
from nessfp.chains.entries import Entries, Links, aligned_links, presence, read_entries
from nessfp.chains.flows import SteadyFlows
from nessfp.chains.forests import spanning_forest
from nessfp.chains.labels import LabelIndex
from nessfp.errors import ConvergenceError, ModelError
from nessfp.support.arrays import Floats, Integers


def read_observable(observable: Any, index: LabelIndex) -> Links:
    """What each jump adds. A jump whose reverse alone is listed adds the opposite."""
    entries = read_entries(observable, index, "the observable")
    is_stay = entries.sources == entries.targets
    if (stays := entries.where(is_stay & ~is_zero(entries.values))).values.size:
        label = index.states[stays.sources[0]]
        raise ModelError(f"the observable counts {label!r} to itself; count jumps between different states")
    entries = entries.where(~is_stay)
    counts, listed = aligned_links(entries, presence(entries))
    return counts.holding(
        np.where(listed.forward > 0, counts.forward, -counts.backward),
        np.where(listed.backward > 0, counts.backward, -counts.forward),
    )


def numeric_observable(observable: Any, index: LabelIndex) -> Links:
    """`read_observable`, in floats."""
    counts = read_observable(observable, index)
    return counts.holding(as_floats(counts.forward, "a flux"), as_floats(counts.backward, "a flux"))


def require_current(counts: Links, index: LabelIndex, purpose: str) -> None:
    """Refuse an observable that does not change sign with the direction of a jump."""
    is_even = np.abs(counts.forward + counts.backward) > 1e-12 * np.abs(counts.forward)
    if is_even.any():
        raise ModelError(
            f"{purpose} is defined for currents, but the two jumps between "
            f"{counts.name(int(np.argmax(is_even)), index.states)} do not count with opposite signs; "
            "list one direction only"
        )


def values_at(matrix: sparse.csr_array, sources: Integers, targets: Integers) -> Floats:
    """Chosen entries of a sparse matrix."""
    return matrix[sources, targets] if len(sources) else np.zeros(0)


def counts_on(links: Links, counts: Links) -> Links:
    """The observable `counts` on each of `links`."""
    matrix = counts.entries().matrix()
    return links.holding(
        values_at(matrix, links.first, links.second), values_at(matrix, links.second, links.first)
    )


def direct_flux(rates: sparse.csr_array, probabilities: Floats, counts: Links) -> float | None:
    """The flux as a plain sum over the counted jumps, or None if that sum cancels or meets underflow."""
    sources, targets, values, _ = counts.entries()
    terms = probabilities[sources] * values_at(rates, sources, targets) * values
    is_reliable = abs(terms.sum()) >= 1e-3 * np.abs(terms).sum() and probabilities[sources].all()
    return float(terms.sum()) if is_reliable else None


def flux_from_currents(flows: Links, net: np.ndarray, counts: Links) -> Any:
    """The flux of an observable given on the same links, with no subtraction of flows."""
    weaker_part = (counts.forward + counts.backward) * np.minimum(flows.forward, flows.backward)
    return np.sum(np.where(net > 0, counts.forward, -counts.backward) * net + weaker_part)


def flux_distribution(steady: SteadyFlows, counts: Links) -> tuple[Floats, Floats]:
    """The values J of a current, and p(J) = ½ Σ δ(J - J_ij) K_ij."""
    steps = counts_on(steady.rates, counts).forward
    sizes, groups = np.unique(np.abs(steps[steps != 0]), return_inverse=True)
    weights = np.bincount(groups, (np.sign(steps) * steady.net)[steps != 0], len(sizes)) / 2
    return np.concatenate([-sizes[::-1], sizes]), np.concatenate([-weights[::-1], weights])


def cumulant_rates(
    steady: SteadyFlows, probabilities: Floats, counts: Links, order: int, *, by_iteration: bool
) -> Floats:
    """Derivatives at s = 0 of the top eigenvalue of the generator tilted by exp(s J), order by order."""
    counts = _quietest_gauge(steady.flows, counts_on(steady.rates, counts))
    scale = max(np.abs(counts.forward).max(initial=0.0), np.abs(counts.backward).max(initial=0.0))
    if scale == 0:
        return np.zeros(order)
    rates = steady.rates
    counts = counts.holding(counts.forward / scale, counts.backward / scale)
    tilted = {
        power: rates.holding(rates.forward * counts.forward**power, rates.backward * counts.backward**power)
        .entries()
        .matrix()
        for power in range(1, order + 1)
    }
    solve = (_iterative_solver if by_iteration else _direct_solver)(rates.entries(), probabilities)
    cumulants = [float(flux_from_currents(steady.flows, steady.net, counts))]
    eigenvector_terms = [np.ones(rates.size)]
    source = tilted[1] @ eigenvector_terms[0]
    for degree in range(1, order):
        for power in range(1, degree + 1):
            source -= comb(degree, power) * cumulants[power - 1] * eigenvector_terms[degree - power]
        term = solve(source)
        eigenvector_terms.append(term - probabilities @ term)
        source = sum(
            comb(degree + 1, power) * (tilted[power] @ eigenvector_terms[degree + 1 - power])
            for power in range(1, degree + 2)
        )
        cumulants.append(float(probabilities @ source))
    return np.array(cumulants) * scale ** np.arange(1, order + 1)


def per_step(cumulants: Floats) -> Floats:
    """Cumulants in discrete time: the derivatives of ln(1 + θ(s)), from those of θ(s)."""
    logs: list[float] = []
    for degree, derivative in enumerate(cumulants):
        earlier = sum(
            comb(degree, lower) * logs[lower] * cumulants[degree - 1 - lower] for lower in range(degree)
        )
        logs.append(derivative - earlier)
    return np.array(logs)


def _quietest_gauge(flows: Links, counts: Links) -> Links:
    """Move the count off the fastest links, whose back-and-forth jumps would cancel only in round-off.

    Adding a difference of a function of the state changes no cumulant rate.
    """
    odd_part = (counts.forward - counts.backward) / 2
    forest = spanning_forest(flows, flows.forward + flows.backward)
    heights = forest.along_paths(odd_part, -odd_part)
    rises = heights[flows.second] - heights[flows.first]
    rises[forest.links] = odd_part[forest.links]
    moved = counts.holding(counts.forward - rises, counts.backward + rises)
    return min(
        counts, moved, key=lambda gauge: flows.forward @ gauge.forward**2 + flows.backward @ gauge.backward**2
    )


def _direct_solver(rates: Entries, probabilities: Floats) -> Callable[[Floats], Floats]:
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


def _iterative_solver(rates: Entries, probabilities: Floats) -> Callable[[Floats], Floats]:
    """The same by SciPy's Krylov methods, for fast-mixing chains that are too entangled to eliminate."""
    from scipy.sparse.linalg import LinearOperator, bicgstab, lgmres

    exit_rates = rates.row_sums()
    exit_rates[exit_rates == 0] = exit_rates.max()
    steps = rates._replace(values=rates.values / exit_rates[rates.sources]).matrix()
    operator = LinearOperator(steps.shape, lambda x: x - steps @ x + probabilities @ x, dtype=float)

    def solve(source: Floats) -> Floats:
        size = np.linalg.norm(source / exit_rates)
        if size == 0:
            return source
        right_side, solution = source / exit_rates / size, None
        for method, most_steps in ((bicgstab, 3000), (lgmres, 100)):
            solution, _ = method(operator, right_side, solution, rtol=1e-12, maxiter=most_steps)
            if np.linalg.norm(operator @ solution - right_side) <= 1e-10:
                return solution * size
        raise ConvergenceError(
            'the iteration for the cumulants did not converge; use steady_state(method="elimination")'
        )

    return solve
