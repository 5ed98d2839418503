"""Two Krylov solvers for matrices whose eigenvalues lie far off the real axis.

SciPy's BiCGStab stalls on those, and its GMRES orthogonalises in a Python loop, several times slower.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import qr_multiply, solve_triangular

from nessfp.support.arrays import Floats

LinearMap = Callable[[Floats], Floats]
_ORDER = 4


def bicgstab(apply: LinearMap, sources: Floats, rtol: float, most_steps: int) -> Floats | None:
    """BiCGStab(4), of Sleijpen and Fokkema. None if the residual does not fall to `rtol` of the sources."""
    residuals, directions = np.zeros((2, _ORDER + 1, len(sources)))
    residuals[0], solution = sources, np.zeros(len(sources))
    # The sources themselves are a poor shadow when they have few entries.
    shadow = sources + np.abs(sources).max() * 1e-2 * np.sin(np.arange(len(sources)) ** 2.0)
    goal = rtol**2 * (sources @ sources)
    overlap, step, last = 1.0, 0.0, 1.0
    with np.errstate(all="ignore"):
        for _ in range(most_steps // (2 * _ORDER)):
            overlap *= -last
            for j in range(_ORDER):
                previous, overlap = overlap, shadow @ residuals[j]
                directions[: j + 1] *= -step * overlap / previous
                directions[: j + 1] += residuals[: j + 1]
                directions[j + 1] = apply(directions[j])
                step = overlap / (shadow @ directions[j + 1])
                residuals[: j + 1] -= step * directions[1 : j + 2]
                residuals[j + 1] = apply(residuals[j])
                solution += step * directions[0]
            gram = residuals @ residuals.T
            if not np.isfinite(gram).all():
                return None
            if gram[0, 0] <= goal:
                return solution
            weights = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0]
            solution += weights @ residuals[:-1]
            residuals[0] -= weights @ residuals[1:]
            directions[0] -= weights @ directions[1:]
            last = weights[-1]
    return None


def gmres(apply: LinearMap, sources: Floats, rtol: float, most_steps: int) -> Floats | None:
    """GMRES without restarts. None if the residual does not fall to `rtol` of the sources."""
    size = math.sqrt(sources @ sources)
    vectors, hessenberg = np.empty((most_steps + 1, len(sources))), np.zeros((most_steps + 1, most_steps))
    # The residual is the inverse length of the Hessenberg matrix's left null vector.
    null = np.zeros(most_steps + 1)
    vectors[0], null[0] = sources / size, 1
    for count in range(1, most_steps + 1):
        vector, column = apply(vectors[count - 1]), hessenberg[:count, count - 1]
        for _ in range(2):
            overlaps = vectors[:count] @ vector
            vector -= overlaps @ vectors[:count]
            column += overlaps
        hessenberg[count, count - 1] = length = math.sqrt(vector @ vector) + 1e-100 * np.abs(column).max()
        if not 0 < length < math.inf:
            return None
        vectors[count], null[count] = vector / length, -(null[:count] @ column) / length
        if rtol**2 * (null @ null) > 1:
            first, triangle = qr_multiply(hessenberg[: count + 1, :count], size * np.eye(1, count + 1)[0])
            return solve_triangular(triangle, first) @ vectors[:count]
    return None
