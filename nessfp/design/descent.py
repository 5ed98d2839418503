"""The designs that are no linear least squares: free entries of C, and costs.

F C = D + A is a smooth surface in (F, D, C). A rising penalty leads onto it, and a falling barrier then
leads along it to the least cost. If C is complete, or each row of F is all free or all fixed, the surface is
flat in the variables (F C, D, C). A cost that is convex in those has no local minimum but the global one.
"""

from collections.abc import Iterator

import numpy as np

from nessfp.design.costs import Barrier, Cost
from nessfp.design.newton import Approach, Descent, minimise, onto_surface, split_directions
from nessfp.design.patterns import Terms
from nessfp.design.semidefinite import filled, free_entries, semidefinite_least_squares, unit_matrices
from nessfp.errors import ConvergenceError, ModelError
from nessfp.gaussian import scaling
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory
from nessfp.support.progress import progress

_PENALTIES = 10.0 ** np.arange(0, 13, 2)
_WEIGHTS = 10.0 ** np.arange(0, 11)
_STARTS = 5
_NULL = 1e-9


def completions(given: Terms, reference: Floats | None) -> Iterator[Terms]:
    """From each start, a point on the surface with definite C and semidefinite D, or a near miss."""
    covariance, diffusion = _centre(given.covariance), _centre(given.diffusion)
    if np.linalg.eigvalsh(covariance)[0] < _NULL:
        raise ModelError("no positive definite covariance has the fixed entries; lower the cross terms")
    if np.linalg.eigvalsh(diffusion / scaling.outer(scaling.spreads_of(diffusion)))[0] < -_NULL:
        raise ModelError("no noise has the fixed entries; raise its diagonal or lower its cross terms")
    silent = _silent(diffusion)
    directions, barrier = _restricted(_all_directions(given), silent), Barrier(silent @ silent.T)
    random = np.random.default_rng(0)
    guess = np.eye(len(covariance)) if reference is None else reference
    for attempt in range(_STARTS if is_local(given) else 1):
        anchor = np.where(
            np.isnan(given.force), guess + attempt * random.normal(size=guess.shape), given.force
        )
        point = np.array([anchor, diffusion, covariance])
        with progress("Completing the target", len(_PENALTIES)) as report:
            for penalty in _PENALTIES:
                problem = Approach(given, directions, barrier, anchor, penalty)
                point = minimise(problem, point)[0]
                report.advance()
        landed = onto_surface(given, directions, point)
        if landed is not None:
            # The surface may force a variable to have no noise, which the barrier cannot reach.
            is_lost = np.isnan(np.diagonal(given.diffusion)) & (np.abs(np.diagonal(landed[1])) < _NULL)
            if is_lost.any():
                is_zero = np.isnan(given.diffusion) & (is_lost | is_lost[:, None])
                yield next(
                    completions(given._replace(diffusion=np.where(is_zero, 0, given.diffusion)), reference)
                )
                continue
            point = landed if barrier.value(landed) < np.inf else point
        yield given.completed(*point)


def is_local(given: Terms) -> bool:
    """Whether free entries of F multiply free ones of C in a way that no change of variables undoes."""
    is_free = np.isnan(given.force)
    is_mixed = is_free.any(axis=1) & ~is_free.all(axis=1)
    return bool(np.isnan(given.covariance[is_free[is_mixed].any(axis=0)]).any())


def cheapest(
    given: Terms, start: Terms, cost: Cost, directions: Floats | None
) -> tuple[float, Terms | Exception]:
    """From a point on the surface to its least cost: that value, and the terms or why there are none.

    `directions` span the surface, if they are known.
    """
    point, silent = np.array(start[:3]), _silent(start.diffusion)
    counted = cost.counted if cost.weights is None else None
    if counted is not None and np.abs(silent.T @ (counted * start.force)).max(initial=0) > _NULL:
        return np.inf, ModelError(
            "with this structure a direction without noise drifts irreversibly, so entropy production is "
            "infinite; mark velocities with odd=, or allow noise on every damped variable"
        )
    is_flat = not np.isnan(given.covariance).any() or not np.isnan(given.force).any()
    if directions is None:
        directions = _all_directions(given)
        directions = split_directions(given, directions, point)[0] if is_flat else directions
    directions, barrier = _restricted(directions, silent, counted), Barrier(silent @ silent.T)
    if not len(directions):
        return cost.value(point, barrier.padding), start
    is_bounded = directions[:, 1:].any()
    with progress("Lowering the cost", len(_WEIGHTS)) as report:
        for weight in _WEIGHTS if is_bounded else _WEIGHTS[-1:]:
            problem = Descent(None if is_flat else given, directions, barrier, cost, weight)
            before, (point, has_converged) = point, minimise(problem, point)
            report.advance()
    value = cost.value(point, barrier.padding)
    drift = _extremes(point) / _extremes(before) if is_bounded else np.ones(1)
    if not (np.abs(np.log(drift)) < 0.2).all():
        cause = "the model grows stronger" if drift.max() > 1.2 else "the model ceases to relax"
        return value, ModelError(
            f"no model has the least cost, which keeps falling as {cause}; fix more of the noise or the force"
        )
    if not has_converged:
        return value, ConvergenceError("the search for the least cost stalled; fix more entries")
    return value, given.completed(*point)


def _all_directions(given: Terms) -> Floats:
    """One direction for each free entry of F, D and C."""
    edges, size = np.nonzero(np.isnan(given.force)), given.force.size
    ends = np.cumsum([len(edges[0]), *(len(free_entries(pattern)[0]) for pattern in given[1:3])])
    require_memory(64.0 * ends[2] * (ends[2] + 3 * size), "this design", "fix more entries")
    directions = np.zeros((ends[2], 3, *given.force.shape))
    directions[range(ends[0]), 0, edges[0], edges[1]] = 1
    directions[ends[0] : ends[1], 1] = unit_matrices(given.diffusion)
    directions[ends[1] :, 2] = unit_matrices(given.covariance)
    return directions


def _restricted(directions: Floats, silent: Floats, counted: np.ndarray | None = None) -> Floats:
    """The combinations that give the `silent` directions no noise, nor any of the `counted` couplings."""
    if not silent.size or not len(directions):
        return directions
    held = silent.T @ np.array([directions[:, 1], directions[:, 0] * (0 if counted is None else counted)])
    left, values, _ = np.linalg.svd(np.hstack(list(held)).reshape(len(directions), -1))
    return np.tensordot(left[:, np.count_nonzero(values > _NULL) :].T, directions, 1)


def _silent(diffusion: Floats) -> Floats:
    """Orthonormal columns that span the null space of D."""
    spreads = scaling.spreads_of(diffusion)
    strengths, axes = np.linalg.eigh(diffusion / scaling.outer(spreads))
    return np.linalg.qr(axes[:, strengths < _NULL] / spreads[:, None])[0]


def _centre(pattern: Floats) -> Floats:
    """The semidefinite matrix with these fixed entries that is nearest to the identity."""
    count = len(free_entries(pattern)[0])
    return filled(pattern, semidefinite_least_squares(np.zeros((0, count)), np.zeros(0), pattern))


def _extremes(point: Floats) -> Floats:
    """What runs away if the least cost is not attained: the size of the model, and its slowest rate."""
    return np.array([np.linalg.norm(point), max(np.linalg.eigvals(point[0]).real.min(), 1e-300)])
