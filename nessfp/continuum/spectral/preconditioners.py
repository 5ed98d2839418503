"""Rough inverses of an operator whose matrices are dense. Each maps a box of coefficients to another."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from nessfp.continuum.operators.coefficients import fitted_rates
from nessfp.continuum.spectral.axes import Axis, Harmonics
from nessfp.continuum.spectral.basis import along, mesh_values
from nessfp.continuum.spectral.operator import Operator, Term
from nessfp.continuum.spectral.refusal import NOT_FINITE, Refusal
from nessfp.solvers.oscillatory import LinearMap
from nessfp.support.arrays import Floats

_FEWEST_CELLS = 25
# Cells are made no finer than for this typical ratio of drift to diffusion across one.
_CELL_PECLET = 2.0


def mean_fields(operator: Operator, shift: float) -> LinearMap:
    """The inverse of the sum of the axes' mean fields and a `shift`, by diagonalising each."""
    pairs = [np.linalg.eigh(-(each + each.T) / 2) for each in operator.mean_fields()]
    rates = shift + sum(np.ix_(*(np.abs(values) for values, _ in pairs)))
    bases = [vectors for _, vectors in pairs]
    return lambda box: _turned(bases, _turned([each.T for each in bases], box) / rates)


def finite_volumes(operator: Operator) -> LinearMap:
    """`low_order` for the long waves. Those so short that diffusion outruns the drift only decay."""
    axes, rates = list(operator.basis.axes), []
    fields = _fields(operator.terms, [replace(axis, size=_FEWEST_CELLS) for axis in axes])
    for index, axis in enumerate(axes):
        span, diffusion = axis.high - axis.low, -fields[index, index]
        rates.append(diffusion.mean() * (2 * np.pi * axis.degrees / span) ** 2 + 1e-100)
        if diffusion.max() < 2 * diffusion.min():
            peclet = span * np.sqrt(np.mean((fields[index, None] / diffusion) ** 2))
            count = np.fmin(max(peclet / _CELL_PECLET, _FEWEST_CELLS), axis.size)
            axes[index] = replace(axis, size=int(count) | 1)
    solve, back = low_order(operator.terms, axes), [axis.table(axis.size).values for axis in axes]
    forth, long = [each.T for each in back], tuple(slice(axis.size) for axis in axes)
    # Differences between cells damp a wave too little, by a known factor. Its root is taken, since
    # the drift does part of the damping.
    squares = [(axis.degrees / axis.size) ** 2 + 1e-30 for axis in axes]
    shares = sum(np.ix_(*(each * np.sinc(np.sqrt(each)) ** 2 for each in squares))) / sum(np.ix_(*squares))
    shares, times = np.sqrt(shares), -1 / sum(np.ix_(*rates))

    def inverse(box: Floats) -> Floats:
        result = times * box
        result[long] = _turned(back, solve(_turned(forth, shares * box[long])))
        return result

    return inverse


def _fields(terms: Sequence[Term], axes: Sequence[Axis]) -> dict[tuple[int | None, int | None], Floats]:
    """At the centres of even cells, the sum of the terms with each pair of derivatives but mixed ones."""
    nodes = [axis.low + (axis.high - axis.low) * (np.arange(axis.size) + 0.5) / axis.size for axis in axes]
    count = math.prod(map(len, nodes))
    fields: dict[tuple[int | None, int | None], Floats] = defaultdict(lambda: np.zeros(count))
    for field, test, trial, scale in terms:
        if trial in (None, test):
            fields[test, trial] += scale * mesh_values(field, nodes).ravel()
    return fields


def low_order(terms: Sequence[Term], axes: Sequence[Axis]) -> LinearMap:
    """The inverse of fitted fluxes between as many even cells as there are harmonics, for a box of cells."""
    from scipy.sparse.linalg import splu

    shape = [axis.size for axis in axes]
    cells, fields = np.arange(np.prod(shape)).reshape(shape), _fields(terms, axes)
    rates: list[Floats] = []
    origins, targets = [], []
    for index, axis in enumerate(axes):
        assert isinstance(axis, Harmonics)
        kept, width = range(axis.size - axis.is_window), (axis.high - axis.low) / axis.size
        tails, heads = (each.take(kept, index).ravel() for each in (cells, np.roll(cells, -1, index)))
        drift, diffusion = (
            (each[tails] + each[heads]) / 2 for each in (fields[index, None], -fields[index, index])
        )
        weights = np.maximum(
            diffusion / width**2, 1e-2 * (np.abs(drift) + 1e-6 * np.abs(drift).max()) / width
        )
        if not (weights.all() and np.isfinite(weights).all()):
            raise Refusal(NOT_FINITE)
        rates += fitted_rates(weights, drift / width / weights)
        origins += [tails, heads]
        targets += [heads, tails]
    exits = np.bincount(np.concatenate(origins), np.concatenate(rates))
    # A faint decay makes it regular, and moves no source that is free of mass.
    rates.append(fields[None, None] - exits * (1 + 1e-10))
    places = (np.concatenate([*each, cells.ravel()]) for each in (targets, origins))
    matrix = csc_array((np.concatenate(rates), tuple(places)))
    if not (np.isfinite(matrix.data).all() and exits.all()):
        raise Refusal(NOT_FINITE)
    solve = splu(matrix, "MMD_AT_PLUS_A", 0, relax=8, panel_size=4, options={"SymmetricMode": True}).solve
    return lambda box: solve(box.ravel()).reshape(shape)


def _turned(matrices: list[Floats], box: Floats) -> Floats:
    for axis, matrix in enumerate(matrices):
        box = along(matrix, box, axis)
    return box
