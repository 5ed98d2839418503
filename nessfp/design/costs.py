"""What a design minimises, with first and second derivatives.

A point is the array (F, D, C), and derivatives are taken along directions of shape (count, 3, d, d).
"""

from dataclasses import dataclass

import numpy as np

from nessfp.support.arrays import Flags, Floats


def products(first: Floats, second: Floats) -> Floats:
    """The Frobenius product of each member of one stack with each of another."""
    axes = list(range(1, first.ndim))
    return np.tensordot(first, second, (axes, axes))


@dataclass(frozen=True)
class Barrier:
    """Tr X − ln det X for X = D and X = C, which keeps them definite and breaks ties.

    `padding` projects on the directions in which D must vanish.
    """

    padding: Floats

    def value(self, point: Floats) -> float:
        matrices = np.array([point[1] + self.padding, point[2]])
        try:
            roots = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            return np.inf
        return float(np.einsum("kii", matrices).sum() - 2 * np.log(np.einsum("kii->ki", roots)).sum())

    def derivatives(self, point: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The gradient as a point, and the Hessian along the directions."""
        gradient, hessian = np.zeros_like(point), np.zeros((len(directions),) * 2)
        for part, matrix in ((1, point[1] + self.padding), (2, point[2])):
            if directions[:, part].any():
                inverse_root = np.linalg.inv(np.linalg.cholesky(matrix))
                gradient[part] = np.eye(len(matrix)) - inverse_root.T @ inverse_root
                relative = inverse_root @ directions[:, part] @ inverse_root.T
                hessian += products(relative, relative)
        return gradient, hessian


@dataclass(frozen=True)
class Cost:
    """Tr(Gᵀ W G C), where G holds the entries of F − `reference` that are `counted`.

    With `weights` on the diagonal of W this is the feedback. Without, W = D⁻¹ and Tr F is subtracted,
    which gives the entropy production if the couplings of like parity are counted.
    """

    reference: Floats
    counted: Flags
    weights: Floats | None

    def value(self, point: Floats, padding: Floats) -> float:
        excess, weight = self._parts(point, padding)
        offset = np.trace(point[0]) if self.weights is None else 0
        return float(np.vdot(weight @ excess, excess @ point[2]) - offset)

    def derivatives(self, point: Floats, padding: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The gradient as a point, and the Hessian along the directions."""
        (excess, weight), covariance = self._parts(point, padding), point[2]
        pull, moved = weight @ excess, self.counted * directions[:, 0]
        gradient = np.array([2 * self.counted * (pull @ covariance), 0 * pull, excess.T @ pull])
        net = moved
        if self.weights is None:
            gradient[0] -= np.eye(len(pull))
            gradient[1] = -pull @ covariance @ pull.T
            net = moved - directions[:, 1] @ pull
        half = products(net, weight @ net @ covariance)
        if directions[:, 2].any():
            half += products(pull.T @ (moved + net), directions[:, 2])
        return gradient, half + half.T

    def _parts(self, point: Floats, padding: Floats) -> tuple[Floats, Floats]:
        weight = np.linalg.inv(point[1] + padding) if self.weights is None else np.diag(self.weights)
        return self.counted * (point[0] - self.reference), weight
