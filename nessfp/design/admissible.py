"""The admissible force that lies nearest to a given one."""

import numpy as np
from numpy.typing import ArrayLike

from nessfp.design.arguments import is_free, single, single_circulation, single_covariance, single_force
from nessfp.errors import ModelError, warn_accuracy
from nessfp.gaussian import OrnsteinUhlenbeck, inputs, inverse, scaling
from nessfp.support.types import Matrix, Variables


def nearest_admissible(
    covariance: Matrix,
    circulation: Matrix | None,
    force: Matrix,
    *,
    floor: Matrix = 0,
    mean: ArrayLike | None = None,
    odd: Variables = (),
) -> OrnsteinUhlenbeck:
    """Design the model with the steady state {C, A} whose force is nearest to a given one.

    Distance is the mean square difference of the drifts in the steady state, measured by C⁻¹:
    Tr(ΔFᵀ C⁻¹ ΔF C). It is free of units, and is the Frobenius distance if C ∝ I.

    Parameters
    ----------
    covariance
        The target C, positive definite, of shape (d, d).
    circulation
        The target A, antisymmetric, of shape (d, d). In two dimensions a number stands for A[0, 1]. NaN keeps
        the circulation of `force`. None stands for 0, and warns if that removes one.
    force
        The F to come near, of shape (d, d).
    floor
        A number, a diagonal or a matrix, such that N − floor must be positive semidefinite. Where `force`
        would need a negative noise, the nearest model has none at all; a floor keeps that direction noisy.
    mean
        The target mean, of shape (d,). By default zero.
    odd
        The names or indices of the variables that change sign under time reversal, such as velocities.

    Returns
    -------
    OrnsteinUhlenbeck
        The model, which has been solved forward as a check.

    Examples
    --------
    >>> import numpy as np
    >>> import nessfp as nf
    >>> nf.design.nearest_admissible(np.eye(2), 0, [[2, 1], [0, 2]])
    OrnsteinUhlenbeck(force=[[2, 0.5], [0.5, 2]], noise=[[4, 1], [1, 4]])
    """
    covariance = single_covariance(covariance)
    force = single_force(force, "force", covariance)
    flow = force @ covariance
    own = (flow - flow.T) / 2  # the distance splits into a part from N and a part from A
    if circulation is None and (np.abs(own) > 1e-9 * scaling.circulation_scale(force, covariance)).any():
        warn_accuracy(
            "circulation=None is read as 0 here, which removes the circulation of this force; give 0 to "
            "ask for that, or np.nan to leave the circulation free"
        )
    circulation = own if is_free(circulation) else single_circulation(circulation, covariance, flow)
    floor = single(inputs.covariances(floor, "floor", len(covariance)), "floor")
    root, inverse_root = scaling.whitening(covariance)
    surplus = 2 * scaling.symmetric_part(flow) - floor
    strengths, axes = np.linalg.eigh(scaling.symmetric_part(inverse_root @ surplus @ inverse_root.T))
    amplitudes = root @ axes * np.sqrt(np.maximum(strengths, 0))
    units = scaling.spreads_of(scaling.flow_scale(force, covariance))
    noise = floor + inverse.without_round_off(amplitudes @ amplitudes.T, units)
    try:
        return OrnsteinUhlenbeck.from_steady_state(covariance, circulation, noise=noise, mean=mean, odd=odd)
    except ModelError as fault:
        if strengths[0] > 0 or floor.any():
            raise
        raise ModelError(
            f"the nearest force leaves a direction without noise; give a floor. {fault}"
        ) from None
