"""The stationary covariance of a model or a stack, or the reason why there is none."""

import math

import numpy as np
from scipy.linalg import lapack

from nessfp.errors import ConvergenceError, ModelError, warn_accuracy
from nessfp.gaussian import controllability
from nessfp.gaussian.inputs import in_member
from nessfp.gaussian.scaling import DOUBTFUL_ERROR
from nessfp.solvers.lyapunov import EPSILON, solve_lyapunov
from nessfp.solvers.lyapunov_schur import SchurForm, balanced_form
from nessfp.solvers.lyapunov_stack import ACCEPTED_ERROR, LARGEST_DIMENSION, solve_lyapunov_stack
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory
from nessfp.support.progress import progress

_STABILITY_RULE = "every eigenvalue needs a positive real part (the drift is -F x)"
_STIFFNESS_ADVICE = ". A decay 16 decades slower than the rest looks like none: then eliminate fast variables"
_CONDITIONING_CAUSE = "force is close to an unstable matrix, or strongly non-normal"


def stationary_covariance(
    force: Floats, noise: Floats, form: SchurForm | None = None
) -> tuple[Floats, Floats]:
    """The C of F C + C Fᵀ = N for arrays of one shape (..., d, d), and each model's relative error.

    `form` is the `balanced_form` of a single F, if the caller needs it too.
    """
    stack, dimension = force.shape[:-2], force.shape[-1]
    require_memory(
        8 * (3 * force.size + 16 * dimension**2), "this steady state", "solve fewer or smaller models"
    )
    if not stack:
        covariance, error = _solve_single(form or balanced_form(force), noise)
        errors = np.array(error)
    else:
        covariance, errors = _solve_stack(force, noise)
    if errors.max() > DOUBTFUL_ERROR:
        worst = tuple(int(position) for position in np.unravel_index(errors.argmax(), stack))
        others = np.count_nonzero(errors > DOUBTFUL_ERROR) - 1
        warn_accuracy(
            f"{in_member(worst)}the steady state is ill conditioned: rounding alone changes the covariance "
            f"by a relative {errors.max():.0e}, because {_CONDITIONING_CAUSE}"
            + (f"; covariance_error shows {others:,} more such models" if others else "")
        )
    return covariance, errors


def _solve_single(form: SchurForm, noise: Floats) -> tuple[Floats, float]:
    """Where a Schur form loses slow rates beside fast ones, the solver of stacks may still keep them."""
    force = form.matrix
    try:
        solution = _solve_one(form, noise)
    except (ModelError, ConvergenceError):
        if rescued := _by_elimination(force, noise):
            return rescued
        raise
    return solution if solution[1] <= ACCEPTED_ERROR else _by_elimination(force, noise) or solution


def _by_elimination(force: Floats, noise: Floats) -> tuple[Floats, float] | None:
    if len(force) > LARGEST_DIMENSION:
        return None
    (covariance,), (error,) = solve_lyapunov_stack(force[None], noise[None])
    return (covariance, float(error)) if error < math.inf else None


def _solve_stack(force: Floats, noise: Floats) -> tuple[Floats, Floats]:
    stack, dimension = force.shape[:-2], force.shape[-1]
    forces, noises = force.reshape(-1, dimension, dimension), noise.reshape(-1, dimension, dimension)
    if dimension <= LARGEST_DIMENSION:
        covariances, errors = solve_lyapunov_stack(forces, noises)
    else:
        covariances, errors = np.empty(forces.shape), np.full(len(forces), np.inf)
    pending = np.flatnonzero(np.isinf(errors))
    if len(pending):
        form = balanced_form(forces[pending[0]])
        with progress("Solving Lyapunov equations", len(pending)) as report:
            for member in pending:
                if not np.array_equal(form.matrix, forces[member]):
                    form = balanced_form(forces[member])
                try:
                    covariances[member], errors[member] = _solve_one(form, noises[member])
                except (ModelError, ConvergenceError) as fault:
                    index = tuple(int(position) for position in np.unravel_index(member, stack))
                    raise type(fault)(f"{in_member(index)}{fault}") from None
                report.advance()
    return covariances.reshape(force.shape), errors.reshape(stack)


def _solve_one(form: SchurForm, noise: Floats) -> tuple[Floats, float]:
    slowest = form.slowest_eigenvalue
    eigenvalue = f"{slowest.real + 0.0:.6g}" + (f" ± {slowest.imag:.6g}i" if slowest.imag else "")
    is_blurred = abs(slowest.real) <= 4 * EPSILON * form.size * math.sqrt(len(noise))
    cure = _STABILITY_RULE + (_STIFFNESS_ADVICE if is_blurred and form.size else "")
    if not slowest.real > 0:
        raise ModelError(f"force has the eigenvalue {eigenvalue}, so this model has no steady state; {cure}")
    _refuse_missed(controllability.unconnected_variable(form.matrix, noise))
    covariance, error = solve_lyapunov(form, noise)
    if error > 0.05 and is_blurred:
        raise ModelError(
            f"force has the eigenvalue {eigenvalue}, whose real part is zero to round-off, so this model "
            f"has no steady state; {cure}"
        )
    if error > DOUBTFUL_ERROR or not is_definite(covariance, margin=1e-12 + 100 * error):
        _refuse_missed(controllability.missed_direction(form.matrix, noise))
        if error < 1 and not is_definite(covariance, margin=-len(noise) * (1e-12 + 100 * error)):
            raise ModelError(
                "force has an unstable mode too slow to show among its eigenvalues, since the covariance "
                f"comes out indefinite, so this model has no steady state; {_STABILITY_RULE}"
            )
    if error >= 1:
        raise ConvergenceError(
            "the steady state is so ill conditioned that no digit of the covariance is certain in double "
            f"precision: {_CONDITIONING_CAUSE}, or the covariance overflows; try variables in which force "
            "is triangular"
        )
    return covariance, error


def _refuse_missed(direction: str | None) -> None:
    if direction is not None:
        raise ModelError(
            f"the noise does not reach the direction {direction}, by itself or through the force, so the "
            "steady state has no width there and no density; add noise to it, couple it to a noisy "
            "variable, or drop it from the model"
        )


def is_definite(covariance: Floats, margin: float) -> bool:
    lowered = covariance.copy()
    lowered[np.diag_indices_from(lowered)] *= 1 - margin
    return bool(lapack.dpotrf(lowered.T, overwrite_a=True, clean=False)[1] == 0)
