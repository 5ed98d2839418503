"""The planes in which a Gaussian steady state circulates."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from nessfp.support.arrays import Floats
from nessfp.support.frozen import Frozen


@dataclass(frozen=True, eq=False)
class Rotations(Frozen):
    """The mean flow K*/P* = −A C⁻¹ (x − mean), as independent rotations.

    Attributes
    ----------
    frequencies : (..., d // 2) array
        Angular frequencies ω ≥ 0, fastest first. A C⁻¹ has the eigenvalues ±iω.
    planes : (..., d // 2, 2, d) array
        Two vectors u and w for each frequency. The flow follows the ellipse mean + u cos ωt + w sin ωt,
        which lies one standard deviation from the mean.
    """

    frequencies: Floats
    planes: Floats


def rotations(circulation: Floats, root: Floats, inverse_root: Floats) -> Rotations:
    """Split the whitened flow, which is antisymmetric, into its 2×2 Schur blocks."""
    stack, dimension = circulation.shape[:-2], circulation.shape[-1]
    whitened = -inverse_root @ circulation @ inverse_root.mT
    frequencies = np.empty((*stack, dimension // 2))
    planes = np.empty((*stack, dimension // 2, 2, dimension))
    for member in np.ndindex(stack):
        blocks, basis = scipy.linalg.schur((whitened[member] - whitened[member].T) / 2)
        turning = np.diagonal(blocks, -1)
        starts = sorted(np.flatnonzero(turning).tolist(), key=lambda start: -abs(turning[start]))
        turned = [[start, start + 1] if turning[start] > 0 else [start + 1, start] for start in starts]
        order = [index for pair in turned for index in pair]
        order += sorted(set(range(dimension)) - set(order))
        pairs = np.array(order[: dimension // 2 * 2], dtype=int).reshape(-1, 2)
        frequencies[member] = [*np.abs(turning[starts]), *[0.0] * (len(pairs) - len(starts))]
        planes[member] = (root[member] @ basis).T[pairs]
    return Rotations(frequencies, planes)
