"""The exact likelihood of complete samples on an even clock, where a mask or diagonal noise restricts it.

There the Kalman filter has nothing to infer, and the likelihood depends on the record through its moments
alone. Its gradient then costs a few dozen matrix products, however many entries are free.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize

from nessfp.inference.structure import Structure
from nessfp.support.arrays import Floats

_REACH = 0.6
_ORDER = 7
# Of the gradient, in standard errors.
_TOLERANCE = 0.02
_MOST_ITERATIONS = 500
# A refit starts a fraction of a standard error from its goal.
_REFIT_TOLERANCE = 0.005
_MOST_REFIT_ITERATIONS = 40
_MOST_DOUBLINGS = 12


def fit_network(
    moments: Floats, structure: Structure, start: tuple[Floats, Floats] | None = None
) -> tuple[Floats, Floats, bool]:
    """F, N and whether the search converged, from summed products of (1, position, step)."""
    size, count = structure.channels, moments[0, 0]
    means = moments[0, 1:] / count
    products = moments[1:, 1:] / count - np.outer(means, means)
    spread, mixed, squares = products[:size, :size], products[size:, :size], products[size:, size:]
    force, noise = start or _first_guess(spread, mixed, squares, structure)
    root = np.linalg.cholesky(noise)
    weights = count * np.diagonal(np.linalg.inv(noise)) * np.exp(-np.clip(np.diagonal(force), 0, 3) * 0.9)
    coordinates = _RowCoordinates(structure.free_force, spread, weights)
    free_noise, edges = structure.free_noise, int(structure.free_force.sum())
    noise_units = (1 / np.sqrt(count * (1 + np.eye(size))))[free_noise]

    def model(point: Floats) -> tuple[Floats, Floats]:
        factor = np.eye(size)
        factor[free_noise] += point[edges:] * noise_units
        change = coordinates.change(point[:edges])
        # A faster variable needs more noise for the same kicks; this keeps the two apart.
        scales = np.exp(np.tanh(np.diagonal(change)) / 2.5)
        return force + change, scales[:, None] * (root @ factor)

    def cost(point: Floats) -> tuple[float, Floats]:
        trial, trial_root = model(point)
        change, kicks, pull_back = _step(trial, trial_root @ trial_root.T)
        factor, failed = linalg.lapack.dpotrf(kicks, lower=True)
        if failed or not np.isfinite(factor).all():
            return 1e3 * count * size, np.zeros_like(point)
        whitening = linalg.lapack.dtrtri(factor, lower=True)[0]
        precision, missed = whitening.T @ whitening, mixed - change @ spread
        scatter = precision @ (squares - missed @ change.T - change @ mixed.T)
        by_force, by_noise = pull_back(-precision @ missed, (precision - scatter @ precision) / 2)
        by_root = 2 * by_noise @ trial_root
        bends = np.tanh(np.diagonal(trial) - np.diagonal(force))
        by_force[np.diag_indices(size)] += np.sum(by_root * trial_root, axis=1) * (1 - bends**2) / 2.5
        by_factor = root.T @ (np.exp(bends / 2.5)[:, None] * by_root)
        gradient = np.concatenate([coordinates.gradient(by_force), by_factor[free_noise] * noise_units])
        return count * (np.log(np.diagonal(factor)).sum() + np.trace(scatter) / 2), count * gradient

    # Among many entries the largest gradient is several times the typical one.
    tolerance = (_REFIT_TOLERANCE if start else _TOLERANCE) * max(np.log(edges) - 2, 1)
    iterations = _MOST_REFIT_ITERATIONS if start else _MOST_ITERATIONS
    best, steepest = _minimum(cost, edges + len(noise_units), tolerance, iterations)
    force, root = model(best)
    return force, root @ root.T, steepest < 10 * tolerance


def _minimum(
    cost: Callable[[Floats], tuple[float, Floats]], size: int, tolerance: float, iterations: int
) -> tuple[Floats, float]:
    """The lowest point of a cost whose curvature is near one, from zero, and the largest gradient there."""
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
        first = cost(np.zeros(size))
        # L-BFGS-B's first step has the length one, which this scale makes Newton's.
        scale = max(float(np.linalg.norm(first[1])), tolerance)

        def scaled(point: Floats) -> tuple[float, Floats]:
            value, gradient = cost(scale * point) if point.any() else first
            return (value - first[0]) / scale**2, gradient / scale

        options = {"gtol": tolerance / scale, "ftol": 0, "maxiter": iterations}
        best = optimize.minimize(scaled, np.zeros(size), jac=True, method="L-BFGS-B", options=options)
    return scale * best.x, scale * float(np.abs(best.jac).max())


def _first_guess(
    spread: Floats, mixed: Floats, squares: Floats, structure: Structure
) -> tuple[Floats, Floats]:
    """Each step regressed on its row's neighbours, and scaled as for a variable on its own."""
    change = _RowCoordinates(structure.free_force, spread, np.ones(len(spread))).solve(mixed)
    kicks = squares - change @ mixed.T - mixed @ change.T + change @ spread @ change.T
    rates = -np.log(np.clip(1 + np.diagonal(change), 0.2, 0.999))
    scales, lifts = np.sqrt(rates / -np.expm1(-rates)), np.sqrt(2 * rates / -np.expm1(-2 * rates))
    noise = np.diag(np.diagonal(kicks)) if structure.diagonal_noise else kicks
    return -change * np.outer(scales, scales) ** (2 - np.eye(len(rates))), noise * np.outer(lifts, lifts)


class _RowCoordinates:
    """The free entries of F, whitened row by row, so that a unit is about one standard error."""

    def __init__(self, free: np.ndarray, spread: Floats, weights: Floats) -> None:
        self.free, self.scales = free, 1 / np.sqrt(weights)[:, None]
        counts = free.sum(axis=1)
        self.is_used = np.arange(counts.max()) < counts[:, None]
        self.whitenings = np.zeros((len(free), counts.max(), counts.max()))
        for whitening, row, count in zip(self.whitenings, free, counts, strict=True):
            root = linalg.lapack.dpotrf(spread[row][:, row], lower=True)[0]
            whitening[:count, :count] = linalg.lapack.dtrtri(root, lower=True)[0]

    def change(self, point: Floats) -> Floats:
        padded, change = np.zeros(self.is_used.shape), np.zeros(self.free.shape)
        padded[self.is_used] = point
        change[self.free] = (padded[:, None] @ self.whitenings)[:, 0][self.is_used]
        return change * self.scales

    def gradient(self, by_force: Floats) -> Floats:
        padded = np.zeros(self.is_used.shape)
        padded[self.is_used] = (by_force * self.scales)[self.free]
        return (self.whitenings @ padded[..., None])[..., 0][self.is_used]

    def solve(self, right: Floats) -> Floats:
        return self.change(self.gradient(right))


def _step(force: Floats, noise: Floats) -> tuple[Floats, Floats, Callable[..., tuple[Floats, Floats]]]:
    """P - 1 and the kicks' covariance over unit time, and the map of gradients in those back to F and N."""
    identity = np.eye(len(force))
    square = force @ force
    norm = np.sqrt(np.linalg.norm(square @ square, 1)) ** 0.5
    doublings = min(math.ceil(math.log2(max(norm / _REACH, 1))), _MOST_DOUBLINGS) if norm < np.inf else 0
    time = 0.5**doublings
    generator, source = -time * force, time * noise
    # Horner's rule for both series, with each stage kept for the way back.
    stages, growth, kicks = [], identity, source
    for order in range(_ORDER, 1, -1):
        stages.append((order, growth, kicks))
        scaled = generator / order
        flow = scaled @ kicks
        growth, kicks = identity + scaled @ growth, source + flow + flow.T
    change, doubled = generator @ growth, []
    for _ in range(doublings):
        propagator = identity + change
        carried = propagator @ kicks
        doubled.append((propagator, carried))
        change, kicks = change + propagator @ change, kicks + carried @ propagator.T

    def pull_back(by_change: Floats, by_kicks: Floats) -> tuple[Floats, Floats]:
        single: Any = np.float32  # a gradient needs few digits, and this halves its cost
        by_change, by_kicks, backward = single(by_change), single(by_kicks), single(generator.T)
        for propagator, carried in single(doubled[::-1]):
            by_change = by_change @ propagator.T + propagator.T @ by_change + 2 * by_kicks @ carried
            by_kicks = by_kicks + propagator.T @ by_kicks @ propagator
        by_generator, by_growth, by_source = by_change @ single(growth.T), backward @ by_change, by_kicks
        for order, earlier_growth, earlier_kicks in reversed(stages):
            by_generator += (
                by_growth @ single(earlier_growth.T) + 2 * (by_kicks @ single(earlier_kicks))
            ) / order
            scaled = backward / order
            flow = scaled @ by_kicks
            by_growth, by_kicks = scaled @ by_growth, flow + flow.T
            by_source = by_source + by_kicks
        return -time * by_generator.astype(float), time * by_source.astype(float)

    return change, kicks, pull_back
