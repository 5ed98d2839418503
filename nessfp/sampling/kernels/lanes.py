"""The arrays of a block of paths, one path, or lane, per entry of their last axis."""

import math
from typing import NamedTuple

from nessfp.sampling.kernels import inner_kernel
from nessfp.sampling.kernels.random_numbers import Words
from nessfp.solvers.elimination.machine import keep_loops_plain
from nessfp.support.arrays import Floats, Integers

# A step is special within this many standard deviations of an edge or an interface.
LAYER_DEPTH = 5.0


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
    """Scratch space for the model at other points than the paths' own."""

    points: Floats
    drift: Floats
    sigma: Floats


@inner_kernel
def along(normal: Floats, vectors: Floats, lane: int) -> float:
    keep_loops_plain()
    total = 0.0
    for axis in range(len(normal)):
        if normal[axis] != 0:
            total += normal[axis] * vectors[axis, lane]
    return total


@inner_kernel
def spread_along(normal: Floats, sigma: Floats, lane: int, loads: Floats) -> float:
    """The size of the noise along `normal`. `loads` gets the unit vector of the sources that make it."""
    keep_loops_plain()
    variance = 0.0
    for source in range(sigma.shape[1]):
        load = 0.0
        for axis in range(len(normal)):
            if normal[axis] != 0:
                load += normal[axis] * sigma[axis, source, lane]
        loads[source] = load
        variance += load * load
    spread = math.sqrt(variance)
    for source in range(sigma.shape[1] if spread > 0 else 0):
        loads[source] /= spread
    return spread


@inner_kernel
def response(sigma: Floats, axis: int, lane: int, loads: Floats) -> float:
    """One component of sigma times a vector over the sources."""
    keep_loops_plain()
    total = 0.0
    for source in range(sigma.shape[1]):
        total += sigma[axis, source, lane] * loads[source]
    return total


@inner_kernel
def plain_change(block: Lanes, drift: Floats, sigma: Floats, lane: int, dt: float) -> None:
    """Replace one lane's change by an Euler step with these coefficients."""
    keep_loops_plain()
    for axis in range(len(drift)):
        kick = 0.0
        for source in range(sigma.shape[1]):
            kick += sigma[axis, source, lane] * block.normals[source, lane]
        block.change[axis, lane] = drift[axis, lane] * dt + kick * math.sqrt(dt)
