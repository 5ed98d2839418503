"""Where the rate equations lead, from counts of every size. That is where the probability can gather."""

from typing import NamedTuple

import numpy as np

from nessfp.formulas.algebra import derivative
from nessfp.formulas.program import Program
from nessfp.reactions.network import Network
from nessfp.support.arrays import Flags, Floats

_SEEDS = 64
_LARGEST_SEED = 1e7
_ESCAPED = 1e25
_MOST_STEPS = 200


class Fates(NamedTuple):
    """The distinct points of rest, which of them are stable, and the species that grow without bound.

    The point that the start leads to comes first. If nothing comes to rest, it is where the start has got to.
    """

    points: Floats
    is_stable: Flags
    escapes: Flags


def fates(network: Network) -> Fates:
    """Follow all seeds at once, by implicit Euler steps that lengthen until they are Newton's."""
    independent, dependence = network.lattice.independent, network.lattice.dependence
    trees, changes = network.macroscopic, network.changes[:, independent]
    program = Program(
        [*trees, *(derivative(tree, axis) for tree in trees for axis in range(len(network.species)))]
    )
    points = _seeds(network)
    first, (low, high) = points[0].copy(), network.walls.T
    steps, growth = np.full(len(points), np.inf), np.zeros(len(points))
    is_resting, is_moving = np.zeros(len(points), dtype=bool), np.ones(len(points), dtype=bool)
    for _ in range(_MOST_STEPS):
        here, step = points[is_moving], steps[is_moving]
        with np.errstate(all="ignore"):
            values = np.nan_to_num(program(here, network.scope.parameter_values), posinf=0, neginf=0)
            rates = values[:, : len(trees)]
            slopes = values[:, len(trees) :].reshape(*rates.shape, -1) * (rates >= 0)[..., None]
            drift = np.maximum(rates, 0) @ changes
            jacobian = np.nan_to_num(changes.T @ slopes @ dependence.T, posinf=0, neginf=0)
            spectrum = np.linalg.eigvals(jacobian)
            growth[is_moving], sizes = spectrum.real.max(axis=1), np.abs(spectrum)
            pace = np.maximum(sizes.max(axis=1), (np.abs(drift) / (1 + here[:, independent])).max(axis=1))
            step = np.where(np.isfinite(step), step, 1 / (pace + 1e-100))
            # Longer steps would turn growth into decay.
            step = np.minimum(step, 0.5 / np.maximum(growth[is_moving], 1e-14 * sizes.max(axis=1) + 1e-100))
            system = np.eye(len(independent)) - step[:, None, None] * jacobian
            moves = step[:, None] * np.linalg.solve(system, drift[..., None])[..., 0] @ dependence
            there = here + moves
            size = np.nan_to_num(
                (np.abs(moves) / (1 + np.abs(np.minimum(here, there)))).max(axis=1), nan=np.inf
            )
            is_taken = (size <= 2) & ((there >= low - 1e-9) & (there <= high)).all(axis=1)
            steps[is_moving] = step * np.where(is_taken, np.clip(1 / size, 1, 4), 0.25)
        points[is_moving] = np.where(is_taken[:, None], np.maximum(there, low), here)
        is_resting[is_moving] = (size < 1e-10) & (step * sizes.min(axis=1) > 0.4)
        is_moving = ~is_resting & (points.max(axis=1) < _ESCAPED)
        if not is_moving.any():
            break
    escapes = points.max(axis=0) >= _ESCAPED
    if not is_resting.any():
        return Fates((first if escapes.any() else points[0])[None], np.array([False]), escapes)
    points, growth = points[is_resting], growth[is_resting]
    is_same = np.isclose(points[:, None], points, rtol=1e-5, atol=1e-5).all(axis=2)
    distinct = np.unique(is_same.argmax(axis=1))
    return Fates(points[distinct], growth[distinct] < 0, escapes)


def _seeds(network: Network) -> Floats:
    """The start, and random walks from it along the reactions, which keep the totals."""
    random, (low, high) = np.random.default_rng(0), network.walls.T
    start = network.start + (not network.has_start)
    points, reaches = np.tile(start.astype(float), (_SEEDS, 1)), np.geomspace(1, _LARGEST_SEED, _SEEDS)
    for change in np.tile(network.changes, (3, 1)):
        axes = np.flatnonzero(change)
        ends = np.sort([(wall[axes] - points[:, axes]) / change[axes] for wall in (low, high)], axis=0)
        reach = reaches ** np.sqrt(random.random(_SEEDS))
        least, most = np.maximum(ends[0].max(axis=1), -reach), np.minimum(ends[1].min(axis=1), reach)
        points[1:] += np.outer(least + (most - least) * random.random(_SEEDS), change)[1:]
    return np.maximum(points, low)
