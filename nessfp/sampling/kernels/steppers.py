"""Euler-Maruyama steps, and Platen's explicit scheme of weak order 2, on a block of paths.

Nothing here is reordered or fused, so a path does not depend on which others share its block. An
argument that is None drops its branch from the compiled code.
"""

import math

from nessfp.sampling.kernels import entry_kernel, inner_kernel, outlined_kernel
from nessfp.sampling.kernels.coefficients import Coefficients, evaluate_drift, evaluate_sigma
from nessfp.sampling.kernels.edges import Edges, confine, find_near_edges, mirror_at_edges, step_near_edges
from nessfp.sampling.kernels.interfaces import Interfaces, step_near_interfaces
from nessfp.sampling.kernels.lanes import Lanes, Trials, along
from nessfp.sampling.kernels.random_numbers import fill_normals, next_normal
from nessfp.sampling.kernels.walls import Contacts, Walls, fold, move
from nessfp.solvers.elimination.machine import keep_loops_plain
from nessfp.support.arrays import Floats


@entry_kernel
def advance(
    model: Coefficients,
    block: Lanes,
    trials: Trials | None,
    walls: Walls | None,
    contacts: Contacts | None,
    edges: Edges | None,
    interfaces: Interfaces | None,
    dt: float,
    steps: int,
    record: Floats,
    impulses: Floats,
    elapsed: int,
    every: int,
) -> None:
    """Take `steps` steps, by Platen's scheme if there are `trials`.

    Step number n, counted on from `elapsed`, goes to record[:, n // every] if `every` divides it. What
    walls have given to the velocities so far goes to `impulses` likewise, unless that is empty.
    """
    points, change = block.points, block.change
    dimension, lanes = points.shape
    sample, countdown = elapsed // every, every - elapsed % every
    is_plain = trials is None and walls is None and _has_own_noises(model)
    for _ in range(steps):
        fill_normals(block.streams, block.words, block.marks, block.normals)
        evaluate_drift(model, points, block.drift)
        if is_plain:
            _plain_step(model, block, dt)
        else:
            _euler_change(model, block, dt)
        if edges is not None:
            is_near_edge = find_near_edges(edges, block, dt)
        if trials is not None:
            _correct_drift(model, block, trials, walls, edges, dt)
            if model.noise_address:
                _correct_noise(model, block, trials, walls, edges, dt)
        if walls is None:
            for axis in range(0 if is_plain else dimension):
                for lane in range(lanes):
                    points[axis, lane] += change[axis, lane]
        elif contacts is not None:
            for lane in range(lanes):
                contacts.owed[lane], contacts.left[lane] = 0.0 if trials is None else dt, 0.0
            if edges is not None:  # noqa: SIM102  (Numba drops only a plain test for None)
                if is_near_edge:
                    step_near_edges(model, edges, walls, block, dt)
            if interfaces is not None:
                step_near_interfaces(model, interfaces, walls, block, dt)
            if edges is not None:
                mirror_at_edges(edges, block, contacts.owed)
            _travel(model, block, walls, contacts, edges, dt)
        countdown -= 1
        if countdown == 0:
            sample, countdown = sample + 1, every
            for lane in range(lanes):
                for axis in range(dimension):
                    record[lane, sample, axis] = points[axis, lane]
            if contacts is not None:
                for lane in range(len(impulses)):
                    for axis in range(dimension):
                        impulses[lane, sample, axis] = contacts.impulses[axis, lane]


@inner_kernel
def _travel(
    model: Coefficients, block: Lanes, walls: Walls, contacts: Contacts, edges: Edges | None, dt: float
) -> None:
    """Make the steps among walls, and then the corrections that bounces call for."""
    points, change = block.points, block.change
    stop_at_wall, is_mended = walls.is_varying, False
    while True:
        is_waiting = move(
            walls, contacts, points, block.cells, change, block.drift, block.sigma, stop_at_wall
        )
        stop_at_wall = False
        if edges is not None:
            confine(edges, points, 0.0)
        if is_waiting:
            evaluate_sigma(model, points, block.sigma)
            continue
        has_bounced = False
        for lane in range(0 if is_mended else points.shape[1]):
            has_bounced |= contacts.left[lane] > 0
        if not has_bounced:
            return
        _mend_bounces(model, block, walls, contacts, dt)
        is_mended = True


@outlined_kernel
def _mend_bounces(model: Coefficients, block: Lanes, walls: Walls, contacts: Contacts, dt: float) -> None:
    """Put in `change` what a straight flight misses at a bounce, each part of first order in averages.

    The rest of the step felt the friction of the velocity before the bounce. The velocity at the wall
    lacked the noise of a Brownian bridge, which the bounce doubles. And noise that speeds a path up brings
    it to the wall more often, which adds the variance of one step to its squared speed.
    """
    keep_loops_plain()
    change = block.change
    evaluate_drift(model, block.points, change)
    for lane in range(change.shape[1]):
        left, across = contacts.left[lane], contacts.bounced[lane]
        for axis in range(len(change)):
            gain = (change[axis, lane] - block.drift[axis, lane]) * left * dt
            change[axis, lane] = gain if left > 0 and axis != across else 0.0
        if left > 0:
            variance = 0.0
            for source in range(model.loadings.shape[1]):
                load = 0.0
                for axis in range(len(change)):
                    entry = (
                        block.sigma[axis, source, lane]
                        if model.noise_address
                        else model.loadings[axis, source]
                    )
                    load += walls.rebounds[across, axis] * entry
                variance += load * load
            speed = along(walls.rebounds[across], block.points, lane)
            gain = math.copysign(math.sqrt(speed * speed + variance * dt), speed) - speed
            kick = 2 * math.sqrt(left * (1 - left) * variance * dt)
            change[walls.partners[across], lane] += gain + kick * next_normal(block.streams, lane)


@inner_kernel
def _bring_inside(walls: Walls | None, edges: Edges | None, points: Floats) -> None:
    if walls is not None:
        fold(walls, points)
    if edges is not None:
        confine(edges, points, 1.0)


@inner_kernel
def _has_own_noises(model: Coefficients) -> bool:
    """Whether each axis has one constant noise, which no other feels."""
    keep_loops_plain()
    dimension, sources = model.loadings.shape
    shared = 0
    for axis in range(dimension):
        for source in range(sources):
            shared += source != axis and model.loadings[axis, source] != 0
    return sources == dimension and shared == 0 and not model.noise_address


@inner_kernel
def _plain_step(model: Coefficients, block: Lanes, dt: float) -> None:
    """The commonest Euler step in one pass, rounded as if by way of `_euler_change`."""
    points, drift, normals = block.points, block.drift, block.normals
    for axis in range(len(points)):
        kick = model.loadings[axis, axis] * math.sqrt(dt)
        for lane in range(points.shape[1]):
            points[axis, lane] += drift[axis, lane] * dt + kick * normals[axis, lane]


@inner_kernel
def _euler_change(model: Coefficients, block: Lanes, dt: float) -> None:
    change, drift, sigma, normals = block.change, block.drift, block.sigma, block.normals
    dimension, lanes = change.shape
    root_dt = math.sqrt(dt)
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
def _correct_drift(
    model: Coefficients, block: Lanes, trials: Trials, walls: Walls | None, edges: Edges | None, dt: float
) -> None:
    """Average the drift over both ends of the Euler step. For constant noise, this is Heun's scheme."""
    dimension, lanes = block.points.shape
    for axis in range(dimension):
        for lane in range(lanes):
            trials.points[axis, lane] = block.points[axis, lane] + block.change[axis, lane]
    _bring_inside(walls, edges, trials.points)
    evaluate_drift(model, trials.points, trials.drift)
    for axis in range(dimension):
        for lane in range(lanes):
            block.change[axis, lane] += (trials.drift[axis, lane] - block.drift[axis, lane]) * (dt / 2)


@inner_kernel
def _correct_noise(
    model: Coefficients, block: Lanes, trials: Trials, walls: Walls | None, edges: Edges | None, dt: float
) -> None:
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
        _bring_inside(walls, edges, trials.points)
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
