"""A target steady state on its domain: the normalisation, and whether its current can flow there."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nessfp.continuum.domains.stretch import from_even, magnification, to_even
from nessfp.errors import ModelError, warn_accuracy
from nessfp.formulas.algebra import derivative
from nessfp.formulas.fields import TreeField
from nessfp.formulas.formula import finite_values
from nessfp.formulas.scope import Scope
from nessfp.formulas.tree import Node
from nessfp.support.arrays import Floats

_PROBES = 2048
_MOST_QUADRATURE_POINTS = 4_000_000
_NODES_PER_PANEL = 8


def probe_points(dimension: int, grid: Any) -> Floats:
    """Scattered points of the domain. Without one they span many scales, since the units are unknown."""
    generator = np.random.default_rng(0)
    if grid is None:
        return generator.normal(size=(_PROBES, dimension)) * 10 ** generator.uniform(-12, 1, (_PROBES, 1))
    if grid.mask is not None:
        return generator.choice(grid.points[grid.mask], _PROBES)
    return grid._within_box(generator.random((_PROBES, dimension)))


def _values(trees: Sequence[Node], points: Floats, name: str, scope: Scope) -> Floats:
    return finite_values(TreeField(trees, (len(trees),), scope)(points), points, name, scope)


def log_mass(log_density: Node, scope: Scope, grid: Any) -> float:
    """ln ∫ exp(log_density) over the grid's domain, by Gauss panels that halve until it settles."""

    def log_sum(points: Floats, weights: Floats | float) -> float:
        logarithms = _values([log_density], points, "log_density", scope)[:, 0]
        peak = logarithms.max()
        return float(peak + np.log(np.sum(weights * np.exp(logarithms - peak))))

    if grid.mask is not None:
        return log_sum(grid.points[grid.mask], np.broadcast_to(grid.cell_volume, grid.shape)[grid.mask])
    nodes, node_weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    lower, upper = np.transpose(grid._even.bounds)
    panels, estimate, change = 1, math.inf, math.inf
    while change > 1e-11 and (
        panels == 1 or (panels * len(nodes)) ** grid.dimension <= _MOST_QUADRATURE_POINTS
    ):
        fractions = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
        index = np.indices((len(fractions),) * grid.dimension).reshape(grid.dimension, -1).T
        weights = (np.tile(node_weights, panels) / (2 * panels))[index].prod(axis=1) * np.prod(upper - lower)
        coordinates = lower + fractions[index] * (upper - lower)
        weights *= magnification(grid.stretch, coordinates).prod(axis=1)
        previous, estimate = estimate, log_sum(from_even(grid.stretch, coordinates), weights)
        panels, change = 2 * panels, abs(estimate - previous)
    if change > 1e-4:
        warn_accuracy(
            f"the normalisation of P*, and so the size of the current, is uncertain by {change:.1g}; "
            "fit the grid's bounds more closely to the density"
        )
    return estimate


def check_divergence(current: Sequence[Node], scope: Scope, grid: Any) -> None:
    points = probe_points(grid.dimension, grid)
    terms = _values([derivative(tree, axis) for axis, tree in enumerate(current)], points, "current", scope)
    sizes = np.abs(_values(current, points, "current", scope)).max(axis=0) / np.ptp(grid.bounds, axis=1)
    sources = terms.sum(axis=1)
    worst = int(np.abs(sources).argmax())
    if abs(sources[worst]) > 1e-9 * max(np.abs(terms).max(), sizes.max()):
        raise ModelError(
            f"current has the divergence {sources[worst]:.6g} at {scope.place(points[worst])}; a steady "
            "current has none, so correct it, or give its closed loops as circulation"
        )


def check_boundaries(log_density: Node, velocity: Sequence[Node], scope: Scope, grid: Any) -> None:
    """Refuse a target that is not periodic where the grid is, and warn of a current through a wall."""
    if grid.mask is not None:
        return
    field = TreeField([log_density, *velocity], (1 + grid.dimension,), scope)
    inside = probe_points(grid.dimension, grid)
    peak = _values([log_density], inside, "log_density", scope).max()

    def density_and_current(points: Floats) -> tuple[Floats, Floats]:
        """Currents are in box lengths per time, so that axes with unlike units compare."""
        values = field(points)
        slopes = magnification(grid.stretch, to_even(grid.stretch, points))
        lengths = np.ptp(grid._even.bounds, axis=1) * slopes / slopes.prod(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            density = np.exp(values[:, 0] - peak)
            current = density[:, None] * values[:, 1:] / lengths
        return np.nan_to_num(density), np.where(np.isfinite(current), current, 0)

    largest = np.abs(density_and_current(inside)[1]).max()
    for axis, name in enumerate(scope.variables):
        on_axis = np.arange(grid.dimension) == axis
        faces = [density_and_current(np.where(on_axis, bound, inside)) for bound in grid.bounds[axis]]
        densities = np.array([density for density, _ in faces])
        crossing = np.array([current[:, axis] for _, current in faces])
        if not grid.periodic[axis]:
            if np.abs(crossing).max() > 1e-2 * largest:
                warn_accuracy(
                    f"the target's current crosses the walls of {name}, so the steady state on this grid "
                    "will differ from it; widen the bounds, make the axis periodic, or let the circulation "
                    "vanish at the walls"
                )
        elif np.ptp(densities, axis=0).max() > 1e-4 or np.ptp(crossing, axis=0).max() > 1e-4 * largest:
            raise ModelError(
                f"the axis {name} is periodic, but the target's density or current differs between its two "
                "ends; make them periodic, and give a net flow round the axis as current="
            )
