"""Parts of a Gaussian steady state: the force that they feel alone, and what they learn of each other."""

from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.gaussian import scaling
from nessfp.gaussian.inverse import force_for
from nessfp.gaussian.time_reversal import noise_between
from nessfp.support.arrays import Floats


def mean_force(
    force: Floats, noise: Floats, covariance: Floats, circulation: Floats, error: float | Floats, block: Any
) -> Floats:
    """The F that keeps up one block of C and A. `error` is the relative one of C."""
    # Among variables without noise, a circulation made of round-off would produce infinite entropy.
    round_off = 10 * np.asarray(error)[..., None, None] * scaling.circulation_scale(force, covariance)[block]
    kept = circulation[block]
    scaling.checked_whitening(covariance[block])
    return force_for(covariance[block], kept * (np.abs(kept) > round_off), noise[block])


def information_flows(
    covariance: Floats, circulation: Floats, noise: Floats, membership: Floats, names: tuple[str, ...]
) -> Floats:
    """Tr(A C⁻¹) over each row of `membership`, in the marginal of the variables that are in some row."""
    kept = np.flatnonzero(membership.any(axis=0))
    block: Any = (..., *np.ix_(kept, kept))
    membership = membership[:, kept]
    if strays := noise_between(noise[block], membership):
        first, second = (names[kept[index]] for index in strays)
        raise ModelError(
            f"{first} and {second} have correlated noise, so a change of their mutual information "
            "belongs to neither alone; put them in one group"
        )
    inverse_root = scaling.checked_whitening(covariance[block])[1]
    links = circulation[block] * (inverse_root.mT @ inverse_root) * (membership.T @ membership == 0)
    return links.sum(axis=-1) @ membership.T
