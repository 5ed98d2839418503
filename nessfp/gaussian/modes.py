"""The eigenmodes of the force, and C and A as sums over pairs of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nessfp.errors import ModelError, warn_accuracy
from nessfp.gaussian import scaling
from nessfp.gaussian.inputs import first_member, in_member
from nessfp.support.arrays import Floats
from nessfp.support.frozen import Frozen
from nessfp.support.results import Contents, Result
from nessfp.support.results.relaxation import spectrum_contents

Complexes = NDArray[np.inexact[Any]]


@dataclass(frozen=True, eq=False)
class Modes(Frozen, Result):
    """The eigenmodes of F, slowest first, and each pair's share of the steady state.

    Attributes
    ----------
    rates : (..., d) complex array
        The eigenvalues λ_I. A mode decays as exp(−λ t).
    right : (..., d, d) complex array
        Row I holds u_I, with F u = λ u.
    left : (..., d, d) complex array
        Row I holds v_I, with v F = λ v and v_I · u_J = δ_IJ.
    covariance_weights : (..., d, d) complex array
        (v_I N v_J) / (λ_I + λ_J), the weight of u_I ⊗ u_J in C.
    circulation_weights : (..., d, d) complex array
        That times (λ_I − λ_J)/2, its weight in A.
    """

    rates: Complexes
    right: Complexes
    left: Complexes
    covariance_weights: Complexes
    circulation_weights: Complexes

    def _contents(self) -> Contents:
        return spectrum_contents("The eigenvalues of F, at which its modes decay", self.rates)

    @property
    def covariance(self) -> Floats:
        """C, summed over pairs of modes."""
        return (self.right.mT @ self.covariance_weights @ self.right).real

    @property
    def circulation(self) -> Floats:
        """A, summed over pairs of modes."""
        return (self.right.mT @ self.circulation_weights @ self.right).real


def modes(force: Floats, noise: Floats, covariance: Floats) -> Modes:
    """The modes, checked by comparing their sum with the `covariance` from the Lyapunov solve."""
    spreads = scaling.spreads_of(covariance)[..., None, :]
    rates, columns = np.linalg.eig(force * spreads / spreads.mT)
    order = np.argsort(rates, axis=-1)
    rates = np.take_along_axis(rates, order, axis=-1).astype(complex)
    columns = np.take_along_axis(columns, order[..., None, :], axis=-1).astype(complex)
    conditions = np.asarray(np.linalg.cond(columns))
    _refuse_defective(~(conditions < 1e7))
    left = np.linalg.inv(columns) / spreads
    weights = left @ noise @ left.mT / (rates[..., :, None] + rates[..., None, :])
    gaps = rates[..., :, None] - rates[..., None, :]
    result = Modes(rates, columns.mT * spreads, left, weights, weights * gaps / 2)
    errors = np.abs((result.covariance - covariance) / (spreads * spreads.mT)).max(axis=(-2, -1))
    _refuse_defective(errors > 1e-2)
    if (errors > scaling.DOUBTFUL_ERROR).any():
        index = first_member(errors > scaling.DOUBTFUL_ERROR)
        warn_accuracy(
            f"{in_member(index)}force is nearly defective, so the sum over modes misses the covariance by "
            f"a relative {errors[index]:.0e}; steady_state() does not use the modes"
        )
    return result


def _refuse_defective(is_defective: NDArray[np.bool_]) -> None:
    if is_defective.any():
        raise ModelError(
            f"{in_member(first_member(is_defective))}force is defective to round-off: it has no full set "
            "of eigenvectors, so sums over modes do not exist; steady_state() and all else work without them"
        )
