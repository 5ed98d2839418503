"""The free entries that come nearest to F C = D + A, where that equation is linear in them."""

import numpy as np

from nessfp.design.network import Network
from nessfp.design.patterns import Terms
from nessfp.design.semidefinite import (
    filled,
    free_entries,
    orthogonal_rows,
    semidefinite_least_squares,
    unit_matrices,
)
from nessfp.gaussian import inverse, scaling
from nessfp.solvers.lyapunov_schur import balanced_form
from nessfp.support.arrays import Floats
from nessfp.support.memory import fits_in_memory, require_memory
from nessfp.support.progress import progress

_SMALLEST_NETWORK = 16
# Normal equations square the condition number of C.
_WORST_CONDITION = 1e4


def at_fixed_covariance(given: Terms) -> tuple[Terms, Network | None]:
    """The best terms, and the equations on the edges if F is sparse enough for those."""
    dimension = len(given.force)
    unknown_count = (np.isnan(given.diffusion).sum() + np.isnan(given.circulation).sum()) / 2 + dimension
    dense_bytes = 64 * unknown_count * dimension**2
    if dimension >= _SMALLEST_NETWORK and np.isnan(given.force).mean() <= 0.25:
        network = Network(given)
        diffusion = _best_diffusion(*network.equations_of_diffusion(), given.diffusion)
        best = given.completed(network.force_at(diffusion), diffusion, given.covariance)
        is_last_word = not fits_in_memory(dense_bytes) or best.residual < 1e-10
        if is_last_word or np.linalg.cond(given.covariance) < _WORST_CONDITION:
            return best, network
    require_memory(dense_bytes, "this design", "fix more entries of the force and the noise")
    return _by_rows(given), None


def at_fixed_force(given: Terms) -> Terms | None:
    """For a stable F, C and A are linear in D. Choose D so that their fixed entries are nearest."""
    form = balanced_form(given.force)
    if not form.slowest_eigenvalue.real > 0:
        return None
    is_wanted = ~np.isnan([given.covariance, given.circulation])
    count, units = len(free_entries(given.diffusion)[0]), scaling.outer(form.scale)
    require_memory(40 * count * is_wanted.sum(), "this design", "fix more entries of the noise")
    wanted = np.array([given.covariance, given.circulation])[is_wanted]

    def state_at(diffusion: Floats) -> Floats:
        covariance = scaling.symmetric_part(form.solve(2 * diffusion / units) * units)
        return np.array([covariance, given.force @ covariance - diffusion])

    system = np.empty((len(wanted), count))
    with progress("Designing under structure", count) as report:
        for entry, unit in enumerate(np.eye(count)):
            system[:, entry] = state_at(filled(0 * given.diffusion, unit))[is_wanted]
            report.advance()
    target = wanted - state_at(np.nan_to_num(given.diffusion))[is_wanted]
    diffusion = _best_diffusion(*orthogonal_rows(system, target), given.diffusion)
    covariance = np.where(is_wanted[0], given.covariance, state_at(diffusion)[0])
    return given.completed(given.force, diffusion, covariance)


def least_free_feedback(given: Terms, reference: Floats, weights: Floats) -> Terms | None:
    """The closed form for fixed C and D, with all else free: W (F − F₀) is symmetric.

    None for any other structure, or where unlike units cost it digits.
    """
    is_open = np.isnan(given.force).all() and np.isnan(given.circulation).sum() == reference.size - len(
        weights
    )
    if not is_open or np.isnan([given.covariance, given.diffusion]).any():
        return None
    spreads, force = np.sqrt(weights), reference
    variances, axes = np.linalg.eigh(given.covariance * scaling.outer(spreads))
    if variances[0] < 1e-8 * variances[-1]:
        return None
    for _ in range(2):  # the second pass removes the round-off of the first
        missing = scaling.symmetric_part(given.diffusion - force @ given.covariance) * scaling.outer(spreads)
        feedback = axes @ (2 * axes.T @ missing @ axes / (variances + variances[:, None])) @ axes.T
        force = force + feedback * spreads / spreads[:, None]
    return given.completed(force, given.diffusion, given.covariance)


def _best_diffusion(system: Floats, target: Floats, pattern: Floats) -> Floats:
    diffusion = filled(pattern, semidefinite_least_squares(system, target, pattern))
    if not np.isnan(pattern).any():
        return diffusion
    is_held = np.nan_to_num(pattern).any(axis=1)  # by a fixed entry, so that its noise is real however weak
    return inverse.without_round_off(diffusion, np.where(is_held, scaling.spreads_of(diffusion), 10.0))


def _by_rows(given: Terms) -> Terms:
    """Only D is constrained, so the free F and A are projected out first."""
    circulation_basis, is_free = unit_matrices(given.circulation, -1), np.isnan(given.force)
    force, fixed_diffusion, correlation, circulation = map(np.nan_to_num, given)

    # Row i of F C moves within the span of some rows of C. What is left over makes the equations.
    leftovers = [np.linalg.qr(correlation[:, row], mode="complete")[0][:, row.sum() :] for row in is_free]

    def equations(matrices: Floats) -> Floats:
        return np.concatenate([matrices[..., row, :] @ part for row, part in enumerate(leftovers)], axis=-1).T

    target = equations(force @ correlation - fixed_diffusion - circulation)
    system = equations(unit_matrices(given.diffusion))
    span, strengths, combinations = np.linalg.svd(equations(circulation_basis), full_matrices=False)
    span, strengths, combinations = (
        part[..., strengths > 1e-11] for part in (span, strengths, combinations.T)
    )
    diffusion = _best_diffusion(
        *orthogonal_rows(system - span @ (span.T @ system), target - span @ (span.T @ target)),
        given.diffusion,
    )
    target = equations(force @ correlation - diffusion - circulation)
    circulation = circulation + np.tensordot(
        combinations @ (span.T @ target / strengths), circulation_basis, 1
    )
    missing = diffusion + circulation - force @ correlation
    for row, is_free_in_row in enumerate(is_free):
        force[row, is_free_in_row] = np.linalg.lstsq(correlation[:, is_free_in_row], missing[row])[0]
    return Terms(force, diffusion, correlation, circulation)
