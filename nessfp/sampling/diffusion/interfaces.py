"""Find the surfaces across which the noise jumps, each as a formula that vanishes on it."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from nessfp.continuum.dynamics import Dynamics
from nessfp.formulas.algebra import Trees, derivative, product, total
from nessfp.formulas.fields import TreeField
from nessfp.formulas.tree import COMPARISONS, Node, number
from nessfp.sampling.diffusion.probing import fitted_surface, kicks_at, monomials, ray, values_at, zoom
from nessfp.support.arrays import Flags, Floats

_MOST_SURFACES = 32
_MOST_CURVED_DIMENSIONS = 6
_LEAST_JUMP = 1e-3
_HALVINGS = 30


def with_gradients(levels: Trees, dimension: int) -> list[Node]:
    """For each formula, its derivatives and then itself."""
    return [
        tree for level in levels for tree in (*(derivative(level, axis) for axis in range(dimension)), level)
    ]


class Sidestep:
    """Moves points so far from every interface that differences over ±`step` do not straddle it."""

    def __init__(self, dynamics: Dynamics, levels: Trees, step: Floats) -> None:
        shape = len(levels), len(step) + 1
        self._field, self._step = TreeField(with_gradients(levels, len(step)), shape, dynamics.scope), step

    def heights(self, rows: Floats) -> tuple[Floats, Floats]:
        """The signed distances (n, surfaces) in units of `step`, and the unit normals in those units."""
        values = self._field(rows)
        gradients = values[..., :-1] * self._step
        sizes = np.maximum(np.linalg.norm(gradients, axis=-1), 1e-300)
        return values[..., -1] / sizes, gradients / sizes[..., None]

    @np.errstate(all="ignore")
    def __call__(self, rows: Floats) -> Floats:
        heights, normals = self.heights(rows)
        shifts = np.where(np.abs(heights) < 3, np.copysign(3, heights) - heights, 0)
        return rows + np.einsum("ns,nsi->ni", shifts, normals) * self._step


@np.errstate(all="ignore")
def interfaces_of(dynamics: Dynamics, bounds: Floats, periodic: Flags, base: Floats, dt: float) -> Trees:
    """Those that formulas spell out, or that rays from `base` meet, and the seams of periodic axes."""
    if dynamics.constant_diffusion is not None:
        return ()
    kicks = kicks_at(dynamics, base, dt)
    if dynamics.noise_trees is not None:
        levels = tuple(dict.fromkeys(_switches(tree for row in dynamics.noise_trees for tree in row)))
    else:
        rays = [ray(base, axis, end, kicks[axis]) for axis, ends in enumerate(bounds) for end in ends]
        starts, ends = (np.concatenate([points[part] for points in rays]) for part in (np.s_[:-1], np.s_[1:]))
        levels = interfaces_between(dynamics, starts, ends, dt, ())[0]
    for axis in np.flatnonzero(periodic).tolist():
        low, high = bounds[axis]
        points = base + kicks * np.random.default_rng(0).normal(size=(16, 1, len(base))) * np.ones((2, 1))
        points[..., axis] = low + (high - low) * np.array([1e-9, 1 - 1e-9])
        if _jumps(values_at(dynamics, points, True)).any():
            turns = product(1 / (high - low), total([Node("variable", value=axis), number(-low)]))
            levels += (_at_whole_numbers(turns),)
    return levels


@np.errstate(all="ignore")
def interfaces_between(
    dynamics: Dynamics, starts: Floats, ends: Floats, dt: float, known: Trees
) -> tuple[Trees, Floats | None]:
    """The `known` interfaces and those that these segments cross, and a jump that fits none, if any."""

    def steepness(points: Floats) -> Floats:
        changes = np.abs(np.diff(values_at(dynamics, points, True), axis=1)).sum(axis=(2, 3))
        return np.pad(changes, ((0, 0), (1, 0)))

    levels, used = known, 0
    starts, ends = _across_jumps(dynamics, starts, ends)
    points, headings = zoom(steepness, starts, ends) if len(starts) else starts, ends - starts
    while len(points):
        kicks = kicks_at(dynamics, points[0], dt)
        if unused := levels[used:]:
            is_new = np.abs(Sidestep(dynamics, unused, kicks).heights(points)[0]).min(axis=1) > 1e-5
            points, headings, used = points[is_new], headings[is_new], len(levels)
            continue
        point, heading = points[0], headings[0] / np.linalg.norm(headings[0] / kicks)
        degrees = (1, 2) if len(point) <= _MOST_CURVED_DIMENSIONS else (1,)
        for degree, size in ((degree, size) for degree in degrees for size in (3, 0.3, 0.03)):
            fit = fitted_surface(steepness, point, 8 * size * heading, size * kicks, degree)
            if fit is not None and len(levels) < _MOST_SURFACES:
                levels += (_polynomial(fit, point, size * kicks, degree),)
                break
        else:
            return levels, point
        points, headings = points[1:], headings[1:]
    return levels, None


def _across_jumps(dynamics: Dynamics, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Halve segments towards the larger change of the noise, and keep those across which it stays large."""
    for _ in range(_HALVINGS):
        points = np.stack([starts, (starts + ends) / 2, ends], axis=1)
        noise = values_at(dynamics, points, True)
        changes = np.abs(np.diff(noise, axis=1)).sum(axis=(2, 3))
        kept = np.flatnonzero(_jumps(noise[:, ::2]))
        half = changes[kept].argmax(axis=1)
        starts, ends = points[kept, half], points[kept, half + 1]
        if not len(kept):
            return starts, ends
    # Beside a zero or a pole, the relative change stays large too, but the change itself does not stay put.
    wider = np.stack([starts - 1e3 * (ends - starts), starts, ends, ends + 1e3 * (ends - starts)], axis=1)
    changes = np.abs(np.diff(values_at(dynamics, wider, True), axis=1)).sum(axis=(2, 3))
    is_jump = changes[:, 1] > 10 * (changes[:, 0] + changes[:, 2])
    return starts[is_jump], ends[is_jump]


def _jumps(noise: Floats) -> Flags:
    """Whether any row differs between the two matrices of each pair (n, 2, d, m)."""
    change = np.abs(noise[:, 1] - noise[:, 0]).sum(axis=-1)
    return np.asarray((change > _LEAST_JUMP * np.abs(noise).sum(axis=-1).max(axis=1)).any(axis=-1))


def _polynomial(coefficients: Floats, centre: Floats, units: Floats, degree: int) -> Node:
    scaled = [
        Node("product", number(1 / unit), Node("sum", Node("variable", value=axis), number(-middle)))
        for axis, (middle, unit) in enumerate(zip(centre, units, strict=True))
    ]
    terms = zip(coefficients, monomials(len(centre), degree), strict=True)
    return total(product(float(weight), *(scaled[axis] for axis in term)) for weight, term in terms)


def _at_whole_numbers(argument: Node) -> Node:
    return Node("sin", product(math.pi, argument))


def _switches(trees: Iterable[Node]) -> Iterator[Node]:
    """A formula that changes its sign at each place where one of these trees may jump."""
    for node in trees:
        operation, operands = node.operation, node.operands
        if not node.axes:
            continue
        if operation in COMPARISONS:
            yield total([operands[0], product(-1, operands[1])])
        elif operation in ("sign", "atan2"):
            yield operands[0]
        elif operation in ("floor", "ceil"):
            yield _at_whole_numbers(operands[0])
        elif operation == "mod":
            yield _at_whole_numbers(product(operands[0], Node("reciprocal", operands[1])))
        elif operation == "reciprocal" and operands[0].operation == "abs":  # as in x/abs(x)
            yield operands[0].operands[0]
        yield from _switches(operands)
