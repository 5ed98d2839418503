"""Newton's method onto the surface F C = D + A, and along it. `costs` describes points and directions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import scipy.linalg

from nessfp.design.costs import Barrier, Cost, products
from nessfp.design.patterns import Terms
from nessfp.support.arrays import Floats

_MOST_STEPS = 100
# A gain in units of the barrier, which at the last weight is 1e-8 of the cost.
_CLOSE = 100
_ON_SURFACE = 1e-10

# At a point: the gradient and the Hessian along some directions, and where a step along them ends.
Expansion = tuple[Floats, Floats, Callable[[Floats], Floats | None]]


@dataclass(frozen=True)
class Approach:
    """penalty ‖F C − D − A‖²/2 + ‖F − anchor‖²/2 + the barrier."""

    given: Terms
    directions: Floats
    barrier: Barrier
    anchor: Floats
    penalty: float
    weight: ClassVar[float] = 0  # of the cost

    def value(self, point: Floats) -> float:
        squares = (
            self.penalty * (_misfit(self.given, point) ** 2).sum() + ((point[0] - self.anchor) ** 2).sum()
        )
        return squares / 2 + self.barrier.value(point)

    def expansion(self, point: Floats) -> Expansion:
        directions, penalty = self.directions, self.penalty
        gradient, hessian = self.barrier.derivatives(point, directions)
        gradient[0] = point[0] - self.anchor
        misfit, changes = _misfit(self.given, point), _changes(self.given, directions, point)
        hessian += products(directions[:, 0], directions[:, 0]) + penalty * products(changes, changes)
        slopes = np.tensordot(directions, gradient, 3) + penalty * np.tensordot(changes, misfit, 2)
        solve = _solver(hessian)[0]

        def after(step: Floats) -> Floats:
            # A second step undoes what the surface's curvature adds to the misfit.
            move = np.tensordot(step, directions, 1)
            bend = solve(penalty * np.tensordot(changes, move[0] @ move[2], 2))
            return point + move - np.tensordot(bend, directions, 1)

        return slopes, hessian + _curvature(penalty * misfit, directions), after


@dataclass(frozen=True)
class Descent:
    """weight × cost + the barrier, on the surface of `given`, or without it along all directions."""

    given: Terms | None
    directions: Floats
    barrier: Barrier
    cost: Cost
    weight: float

    def value(self, point: Floats) -> float:
        value = self.barrier.value(point)
        return value + self.weight * self.cost.value(point, self.barrier.padding) if value < np.inf else value

    def expansion(self, point: Floats) -> Expansion:
        given, tangents = self.given, self.directions
        if given is not None:
            tangents, normals, images = split_directions(given, self.directions, point)
        gradient, hessian = self.barrier.derivatives(point, tangents)
        cost_gradient, cost_hessian = self.cost.derivatives(point, self.barrier.padding, tangents)
        gradient, hessian = gradient + self.weight * cost_gradient, hessian + self.weight * cost_hessian
        if given is not None:
            hessian += _curvature(-np.tensordot(np.tensordot(normals, gradient, 3), images, 1), tangents)

        def after(step: Floats) -> Floats | None:
            moved = point + np.tensordot(step, tangents, 1)
            return moved if given is None else onto_surface(given, normals, moved, images)

        return np.tensordot(tangents, gradient, 3), hessian, after


def minimise(problem: Approach | Descent, point: Floats) -> tuple[Floats, bool]:
    """Newton's method with a line search, and whether it converged. It leaves saddles."""
    level, reach = problem.value(point), np.inf
    for _ in range(_MOST_STEPS):
        slopes, hessian, after = problem.expansion(point)
        solve, escape = _solver(hessian)
        step = -solve(slopes) - np.copysign(1, escape @ slopes) * escape
        gain, size = float(-slopes @ step), float(np.linalg.norm(step))
        noise = 1e-14 * (abs(level) + problem.weight * abs(np.trace(point[0])))
        for length in min(1, reach / (size or 1)) * 0.3 ** np.arange(25):
            trial = after(length * step)
            if trial is not None and (lower := problem.value(trial)) <= level - 0.1 * length * gain + noise:
                break
        else:
            return point, gain < _CLOSE
        # Along a curved valley of equal costs, only the breaking of ties is left to crawl on.
        is_crawling = length < 1 and gain < _CLOSE and level - lower < 1e-2 and problem.weight > 1
        point, level, reach = trial, lower, 10 * length * size
        if is_crawling or (gain < 1e-3 + noise and (length < 1 or not escape.any())):
            return point, True
    return point, gain < _CLOSE


def _solver(hessian: Floats) -> tuple[Callable[[Floats], Floats], Floats]:
    """Division by the Hessian, made definite, and a unit step along any negative curvature."""
    try:
        return partial(scipy.linalg.cho_solve, scipy.linalg.cho_factor(hessian)), np.zeros(len(hessian))
    except np.linalg.LinAlgError:
        values, axes = np.linalg.eigh(hessian)
    sizes = np.maximum(np.abs(values), 1e-14 * np.abs(values).max() + 1e-12)
    is_saddle = values[0] < -1e-10 * sizes.max()
    return lambda slopes: axes @ (slopes @ axes / sizes), is_saddle * axes[:, 0] / np.sqrt(sizes[0])


def _misfit(given: Terms, point: Floats) -> Floats:
    return given.misfit(point[0] @ point[2] - point[1] - np.nan_to_num(given.circulation))


def _changes(given: Terms, directions: Floats, point: Floats) -> Floats:
    return given.misfit(directions[:, 0] @ point[2] + point[0] @ directions[:, 2] - directions[:, 1])


def _curvature(multipliers: Floats, directions: Floats) -> Floats:
    """The Hessian of the product of `multipliers` with F C."""
    half = products(directions[:, 0].mT @ multipliers, directions[:, 2])
    return half + half.T


def split_directions(given: Terms, directions: Floats, point: Floats) -> tuple[Floats, Floats, Floats]:
    """The directions that keep the misfit, and the others, with the orthonormal changes that they make."""
    changes = _changes(given, directions, point).reshape(len(directions), point[0].size)
    left, values, right = np.linalg.svd(changes, full_matrices=len(changes) > point[0].size)
    rank = np.count_nonzero(values > 1e-11 * values.max(initial=1))
    normals = np.tensordot((left[:, :rank] / values[:rank]).T, directions, 1)
    return np.tensordot(left[:, rank:].T, directions, 1), normals, right[:rank].reshape(rank, *point[0].shape)


def onto_surface(given: Terms, normals: Floats, point: Floats, images: Floats | None = None) -> Floats | None:
    """The point on the surface nearby, if there is one."""
    if images is None:
        _, normals, images = split_directions(given, normals, point)
    size = np.inf
    while True:
        misfit = _misfit(given, point)
        if not np.linalg.norm(misfit) < size / 2:
            return point if given.completed(*point).residual < _ON_SURFACE else None
        size = float(np.linalg.norm(misfit))
        if size < 1e-15:
            return point
        point = point - np.tensordot(np.tensordot(images, misfit, 2), normals, 1)
