"""What walls do to each variable, and the arrays that tell the kernels."""

from typing import cast

import numpy as np
from scipy.optimize import linear_sum_assignment

from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.velocities import scattered_points, velocity_axes
from nessfp.errors import ModelError, warn_accuracy
from nessfp.sampling.diffusion.edges import Edge
from nessfp.sampling.diffusion.process import Process
from nessfp.sampling.kernels.edges import Edges
from nessfp.sampling.kernels.lanes import Trials
from nessfp.sampling.kernels.walls import Walls
from nessfp.support.arrays import Flags, Floats, Integers

_ROUND_OFF = 1e-9

# For each axis: the odd variable that its walls change, or -1; and the weights (d, d) of `Walls.rebounds`.
Rebounds = tuple[Integers, Floats]


@np.errstate(all="ignore")
def rebounds_of(process: Process, starts: Floats) -> Rebounds:
    """Pair each position that has walls and no noise with the velocity or momentum that moves it.

    Where one odd variable does, a wall reverses it. Under a mass matrix several do, and the wall's impulse
    goes to the conjugate momentum alone, in the amount that reverses the speed.
    """
    dimension, odd = process.dimension, np.array(process.odd, dtype=np.int64)
    partners, weights = np.full(dimension, -1, np.int64), np.zeros((dimension, dimension))
    if not _has_walls(process).any():
        return partners, weights
    if not len(odd):  # as on a grid, a force shows that a variable is a velocity
        for axis, partner in velocity_axes(
            cast(Dynamics, process.dynamics), _finite_box(process, starts), ()
        ).items():
            if not process.periodic[partner]:
                partners[axis], weights[axis, partner] = partner, 1
        return partners, weights
    points = _probes(process, starts)
    positions = np.setdiff1d(np.flatnonzero(~_is_noisy(process, points)), odd)
    drift = process.dynamics.unchecked_drift(points, None)
    speeds = (drift - _flipped_drift(process, points, odd)) / 2
    shares = np.stack([(drift - _flipped_drift(process, points, [axis])) / 2 for axis in odd], axis=-1)
    sizes = np.abs(speeds).max(axis=0)
    slopes = shares / points[:, None, odd]
    strengths = np.log(np.maximum(np.abs(slopes[:, positions]).max(axis=0, initial=0), 1e-300))
    rows, columns = linear_sum_assignment(strengths, maximize=True)
    conjugates = dict(zip(positions[rows], columns, strict=True))
    for axis in positions[_has_walls(process)[positions]]:
        if sizes[axis] <= _ROUND_OFF * np.abs(drift[:, axis]).max():
            continue
        misfits = np.abs(shares[:, axis] - speeds[:, axis, None]).max(axis=0)
        if misfits.min() <= _ROUND_OFF * sizes[axis]:
            partners[axis] = odd[misfits.argmin()]
            weights[axis, partners[axis]] = 1
            continue
        row = slopes[0, axis]
        is_linear = np.abs(points[:, odd] @ row - speeds[:, axis]).max() <= 1e-6 * sizes[axis]
        if not is_linear or axis not in conjugates or not row[conjugates[axis]]:
            name = process.dynamics.scope.variables[axis]
            raise ModelError(
                f"a wall across {name} must reverse its speed, but that mixes several odd variables with "
                f"weights that vary; make the speed of {name} a variable, or use a steep force for the wall"
            )
        partners[axis], weights[axis, odd] = odd[conjugates[axis]], row / row[conjugates[axis]]
    return partners, weights


@np.errstate(all="ignore")
def warn_of_unmarked_velocities(process: Process, starts: Floats, is_met: Flags) -> None:
    """Warn if paths met the wall of a position whose drift is a free variable, which may be a velocity."""
    if not is_met.any() or not (is_met := is_met & (rebounds_of(process, starts)[0] < 0)).any():
        return
    points, names = _probes(process, starts), process.dynamics.scope.variables
    drift = process.dynamics.unchecked_drift(points, None)
    even = np.setdiff1d(np.arange(process.dimension), process.odd)
    pairs = [
        (names[axis], names[other])
        for axis in np.intersect1d(np.flatnonzero(is_met & ~_is_noisy(process, points)), even)
        for other in even[even != axis]
        if drift[:, axis].any()
        and np.allclose(drift[:, axis] * points[0, other], drift[0, axis] * points[:, other], _ROUND_OFF, 0)
    ]
    if pairs:
        positions, speeds = (list(dict.fromkeys(column)) for column in zip(*pairs, strict=True))
        warn_accuracy(
            f"paths stick to the walls of {', '.join(positions)} until {', '.join(speeds)} turns round, as a "
            f"self-propelled particle does; if they have inertia and should bounce, give odd={speeds}"
        )


def _has_walls(process: Process) -> Flags:
    is_masked = process.grid is not None and process.grid.mask is not None
    return np.asarray(np.isfinite(process.bounds).any(axis=1) & ~process.periodic) | is_masked


def _finite_box(process: Process, starts: Floats) -> Floats:
    """The bounds, with each open end at a distance like that of the start from the origin."""
    (lower, upper), reach = process.bounds.T, 2 * np.where(starts[0] != 0, np.abs(starts[0]), 1)
    return np.column_stack([np.where(lower > -np.inf, lower, -reach), np.where(upper < np.inf, upper, reach)])


def _probes(process: Process, starts: Floats) -> Floats:
    """Points in the box, in no special place, at which the drift is finite."""
    points = scattered_points(_finite_box(process, starts))
    is_valid = np.isfinite(process.dynamics.unchecked_drift(points, None)).all(axis=1)
    return points[is_valid] if is_valid.any() else starts[:1]


def _is_noisy(process: Process, points: Floats) -> Flags:
    variances = np.diagonal(process.dynamics.unchecked_diffusion(points), axis1=1, axis2=2)
    return np.asarray((variances > 0).any(axis=0))


def _flipped_drift(process: Process, points: Floats, axes: Integers | list[int]) -> Floats:
    flipped = points.copy()
    flipped[:, axes] *= -1
    return process.dynamics.unchecked_drift(flipped, None)


def walls_of(process: Process, loadings: Floats, rebounds: Rebounds) -> Walls:
    """The box and the mask. `loadings` is sigma, or the pattern of its entries if it varies."""
    grid, sigma, bounds = process.grid, process.sigma, process.bounds
    directions, noise = np.eye(process.dimension), loadings @ loadings.T
    if sigma is not None:
        np.divide(noise, np.diag(noise)[:, None], out=directions, where=np.diag(noise)[:, None] > 0)
    inside, faces = np.ones((1,) * process.dimension, bool), list(bounds)
    if grid is not None and grid.mask is not None:
        inside, faces = grid.mask, list(grid.edges)
    return Walls(
        lower=bounds[:, 0].copy(),
        upper=bounds[:, 1].copy(),
        periodic=process.periodic.copy(),
        counts=np.array(inside.shape, dtype=np.int64),
        faces=np.array([np.resize(along, max(inside.shape) + 1) for along in faces]),
        inside=inside.flatten(),
        directions=directions,
        is_varying=sigma is None and bool(np.triu(noise, 1).any()),
        is_noisy=(np.diag(noise) > 0) & (rebounds[0] < 0),
        partners=rebounds[0].copy(),
        rebounds=rebounds[1].copy(),
    )


def edge_arrays(edges: list[Edge], sigma: Floats, middle: Trials, probe: Trials) -> Edges:
    """Oblique edges go first, so that the others hold exactly."""
    shape = middle.points.shape
    edges = sorted(edges, key=lambda edge: -np.count_nonzero(edge.normal))
    return Edges(
        normals=np.array([edge.normal for edge in edges], float).reshape(len(edges), shape[0]),
        offsets=np.array([edge.offset for edge in edges], float),
        margins=np.array([edge.margin for edge in edges], float),
        powers=np.array([edge.power for edge in edges], np.int64),
        is_final=np.array([edge.is_final for edge in edges], bool),
        binds=np.zeros((len(edges), shape[1]), bool),
        is_near=np.zeros((len(edges), shape[1]), bool),
        is_special=np.zeros(shape[1], bool),
        loads=np.zeros(sigma.shape[1]),
        sigma=sigma,
        middle=middle,
        probe=probe,
        widening=np.ones((len(edges), shape[1])),
    )
