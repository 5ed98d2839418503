"""Nets of straight segments that cover the region in which a model lives."""

import math
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from itertools import combinations
from typing import NamedTuple

import numpy as np

from nessfp.continuum.box.choice import boxed
from nessfp.continuum.box.scales import origin_within, refuse_endless_axes, rough_units
from nessfp.continuum.box.walls import model_walls
from nessfp.continuum.domains import Domain
from nessfp.continuum.problem import Problem
from nessfp.errors import ConvergenceError, withheld_warnings
from nessfp.formulas.fields import Field
from nessfp.support.arrays import Floats, Integers

Segments = tuple[Floats, Integers, Integers, Floats]

_SEGMENTS = 4000
_MOST_BOXED_AXES = 2  # beyond, the search for a box takes far longer than this test
_REACH = 3.0  # in a model's rough lengths, where there is no box


class Net(NamedTuple):
    """Segments from the point `tails[k]` along `spans[k]`, which ends at `heads[k]` up to a period."""

    points: Floats
    tails: Integers
    heads: Integers
    spans: Floats
    blur: Floats  # the share of each segment by which a rounded period may misplace its end
    lengths: Floats  # typical of each axis
    wrapped: Field  # brings points back within the periods


def net_for(problem: Problem) -> Net:
    """A net on the model's domain, on its automatic box, or else within its rough lengths."""
    domain = problem.domain
    if domain is None and len(problem.dynamics.variables) <= _MOST_BOXED_AXES:
        with suppress(ConvergenceError), withheld_warnings():
            domain = boxed(problem).cells
    if domain is None:
        walls = model_walls(problem.dynamics, problem.extent)
        units, origin = rough_units(problem.dynamics, walls), origin_within(walls)
        refuse_endless_axes(problem.dynamics, walls, units)
        reach = _REACH * np.outer(np.where(units > 0, units, 1), (-1, 1))
        bounds = np.where(np.isfinite(walls.bounds), walls.bounds, origin[:, None] + reach)
        periodic = walls.periodic
    else:
        bounds, periodic = domain.bounds, np.array(domain.periodic)
    low, widths = bounds[:, 0], np.ptp(bounds, axis=1)

    def wrapped(rows: Floats) -> Floats:
        return np.where(periodic, low + (rows - low) % widths, rows) if periodic.any() else rows

    def place(cube: Floats) -> Floats:
        return low + cube * widths if domain is None else domain._within_box(cube)

    if problem.domain is not None and not problem.domain._is_smooth:
        points, tails, heads, spans = _cells(problem.domain)
    else:
        points, tails, heads, spans = _planes(place, widths * periodic)
    quartiles = np.percentile(points, (25, 75), axis=0)  # a stretched box may be vast
    lengths = np.where(quartiles[1] > quartiles[0], 2 * (quartiles[1] - quartiles[0]), widths)
    is_seam = np.abs(points[tails] + spans - points[heads]) > widths / 2
    blur = (is_seam * list(map(_last_digit, widths)) / np.where(is_seam, np.abs(spans), 1)).sum(axis=1)
    return Net(points, tails, heads, spans, blur, lengths, wrapped)


def _last_digit(period: float) -> float:
    """The uncertainty of a period such as 6.283185. One such as 2.5 is meant exactly."""
    _, digits, exponent = Decimal(repr(float(period))).normalize().as_tuple()
    return 10.0 ** int(exponent) if len(digits) >= 6 else 0.0


def _cells(domain: Domain) -> Segments:
    """The links between neighbouring cells, which go round the domain's holes."""
    points, families = domain.points.reshape(domain.size, -1), domain._even._links()
    tails, heads = (np.concatenate([getattr(links, end) for links in families]) for end in ("tails", "heads"))
    spans = np.concatenate(
        [np.broadcast_to(links.span, (len(links.tails), domain.dimension)) for links in families]
    )
    if domain.stretch is not None:
        spans = np.where(domain.periodic, spans, points[heads] - points[tails])
    used, ends = np.unique([tails, heads], return_inverse=True)
    first, second = ends.reshape(2, -1)
    return points[used], first, second, spans


def _planes(place: Callable[[Floats], Floats], periods: Floats) -> Segments:
    """Uneven lattices in planes along every pair of axes. `place` maps the unit cube to the domain."""
    dimension, generator = len(periods), np.random.default_rng(0)
    pairs = list(combinations(range(dimension), min(2, dimension)))
    planes = pairs * (math.ceil(24 / len(pairs)) if dimension > 2 else 1)
    side = max(2, math.isqrt(_SEGMENTS // (2 * len(planes))))
    cubes, tails, heads, turns = [], [], [], []
    for count, axes in enumerate(planes):
        numbers = np.arange(side ** len(axes)).reshape((side,) * len(axes))
        cube = np.tile(generator.uniform(0.1, 0.9, dimension), (*numbers.shape, 1))
        for lattice_axis, (axis, index) in enumerate(zip(axes, np.indices(numbers.shape), strict=True)):
            cube[..., axis] = ((np.arange(side) + generator.uniform(0.1, 0.9, side)) / side)[index]
            is_last = index == side - 1
            is_tail = ~is_last | (periods[axis] > 0)
            tails.append(numbers[is_tail] + count * numbers.size)
            heads.append(np.roll(numbers, -1, lattice_axis)[is_tail] + count * numbers.size)
            turns.append(np.outer(is_last[is_tail], periods * (np.arange(dimension) == axis)))
        cubes.append(cube.reshape(-1, dimension))
    points, first, second = place(np.vstack(cubes)), np.concatenate(tails), np.concatenate(heads)
    return points, first, second, points[second] - points[first] + np.vstack(turns)
