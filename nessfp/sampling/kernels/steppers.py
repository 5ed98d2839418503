"""Euler-Maruyama steps, and Platen's explicit scheme of weak order 2, on a block of paths.

Nothing here is reordered or fused, so a path does not depend on which others share its block. An
argument that is None drops its branch from the compiled code.
"""

import math
from typing import NamedTuple

from nessfp.sampling.kernels import entry_kernel, inner_kernel
from nessfp.sampling.kernels.coefficients import Coefficients, evaluate_drift, evaluate_sigma
from nessfp.sampling.kernels.random_numbers import Words, fill_normals
from nessfp.sampling.kernels.walls import Walls, fold, move
from nessfp.support.arrays import Floats, Integers


class Lanes(NamedTuple):
    """The state of a block of paths (the first three fields), and its scratch space."""

    points: Floats
    cells: Integers
    streams: Words
    words: Words
    marks: Words
    normals: Floats
    drift: Floats
    sigma: Floats
    change: Floats


class Trials(NamedTuple):
    """Scratch space for the extra evaluations of Platen's scheme."""

    points: Floats
    drift: Floats
    sigma: Floats


@entry_kernel
def advance(
    model: Coefficients,
    block: Lanes,
    trials: Trials | None,
    walls: Walls | None,
    dt: float,
    steps: int,
    record: Floats,
    elapsed: int,
    every: int,
) -> None:
    """Take `steps` steps, by Platen's scheme if there are `trials`.

    Step number n, counted on from `elapsed`, goes to record[:, n // every] if `every` divides it.
    """
    points, change = block.points, block.change
    dimension, lanes = points.shape
    sample, countdown = elapsed // every, every - elapsed % every
    for _ in range(steps):
        fill_normals(block.streams, block.words, block.marks, block.normals)
        _euler_change(model, block, dt)
        if trials is not None:
            _correct_drift(model, block, trials, walls, dt)
            if model.noise_address:
                _correct_noise(model, block, trials, walls, dt)
        if walls is None:
            for axis in range(dimension):
                for lane in range(lanes):
                    points[axis, lane] += change[axis, lane]
        else:
            for attempt in range(2):
                if not move(
                    walls, points, block.cells, change, block.sigma, walls.is_varying & (attempt == 0)
                ):
                    break
                evaluate_sigma(model, points, block.sigma)
        countdown -= 1
        if countdown == 0:
            sample, countdown = sample + 1, every
            for lane in range(lanes):
                for axis in range(dimension):
                    record[lane, sample, axis] = points[axis, lane]


@inner_kernel
def _euler_change(model: Coefficients, block: Lanes, dt: float) -> None:
    change, drift, sigma, normals = block.change, block.drift, block.sigma, block.normals
    dimension, lanes = change.shape
    root_dt = math.sqrt(dt)
    evaluate_drift(model, block.points, drift)
    if model.noise_address:
        evaluate_sigma(model, block.points, sigma)
    for axis in range(dimension):
        # An axis's own constant noise, often its only one, shares a pass with the drift.
        own = axis if axis < model.loadings.shape[1] and not model.noise_address else -1
        if own < 0:
            for lane in range(lanes):
                change[axis, lane] = drift[axis, lane] * dt
        else:
            kick = model.loadings[axis, axis] * root_dt
            for lane in range(lanes):
                change[axis, lane] = drift[axis, lane] * dt + kick * normals[axis, lane]
        for source in range(model.loadings.shape[1]):
            kick = 0.0 if source == own else model.loadings[axis, source] * root_dt
            if kick != 0 and model.noise_address:
                for lane in range(lanes):
                    change[axis, lane] += kick * sigma[axis, source, lane] * normals[source, lane]
            elif kick != 0:
                for lane in range(lanes):
                    change[axis, lane] += kick * normals[source, lane]


@inner_kernel
def _correct_drift(model: Coefficients, block: Lanes, trials: Trials, walls: Walls | None, dt: float) -> None:
    """Average the drift over both ends of the Euler step. For constant noise, this is Heun's scheme."""
    dimension, lanes = block.points.shape
    for axis in range(dimension):
        for lane in range(lanes):
            trials.points[axis, lane] = block.points[axis, lane] + block.change[axis, lane]
    if walls is not None:
        fold(walls, trials.points)
    evaluate_drift(model, trials.points, trials.drift)
    for axis in range(dimension):
        for lane in range(lanes):
            block.change[axis, lane] += (trials.drift[axis, lane] - block.drift[axis, lane]) * (dt / 2)


@inner_kernel
def _correct_noise(model: Coefficients, block: Lanes, trials: Trials, walls: Walls | None, dt: float) -> None:
    """The terms for noise that varies, from sigma at ±√dt along each of its own columns.

    The normals beyond the first m give, by their signs, the two-point stand-ins for the Lévy areas.
    """
    dimension, sources, lanes = block.sigma.shape
    root_dt = math.sqrt(dt)
    for probe in range(4 * sources if sources > 1 else 2):
        side, along, is_own = 1 - 2 * (probe % 2), probe // 2 % sources, probe < 2 * sources
        lead = dt if is_own else 0.0
        for axis in range(dimension):
            for lane in range(lanes):
                shift = lead * block.drift[axis, lane] + side * root_dt * block.sigma[axis, along, lane]
                trials.points[axis, lane] = block.points[axis, lane] + shift
        if walls is not None:
            fold(walls, trials.points)
        evaluate_sigma(model, trials.points, trials.sigma)
        for source in range(sources):
            if (source == along) != is_own:
                continue
            high, low = (source, along) if source > along else (along, source)
            pair = source if is_own else sources + high * (high - 1) // 2 + low
            orientation = 1.0 if source > along else -1.0
            for axis in range(dimension):
                for lane in range(lanes if model.loadings[axis, source] else 0):
                    normal = block.normals[source, lane]
                    area = -1.0 if is_own else orientation * math.copysign(1.0, block.normals[pair, lane])
                    weight = normal + side * (normal * block.normals[along, lane] + area)
                    difference = trials.sigma[axis, source, lane] - block.sigma[axis, source, lane]
                    block.change[axis, lane] += difference * weight * (root_dt / 4)
