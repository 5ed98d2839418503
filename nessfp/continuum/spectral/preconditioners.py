"""Rough inverses of an operator whose matrices are dense. Each maps a box of coefficients to another."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array

from nessfp.continuum.operators.coefficients import fitted_rates
from nessfp.continuum.spectral.axes import Axis, Harmonics
from nessfp.continuum.spectral.basis import along, mesh_values
from nessfp.continuum.spectral.operator import Operator, Term
from nessfp.continuum.spectral.refusal import NOT_FINITE, Refusal
from nessfp.solvers.oscillatory import LinearMap
from nessfp.support.arrays import Floats


def mean_fields(operator: Operator, shift: float) -> LinearMap:
    """The inverse of the sum of the axes' mean fields and a `shift`, by diagonalising each."""
    pairs = [np.linalg.eigh(-(each + each.T) / 2) for each in operator.mean_fields()]
    rates = shift + sum(np.ix_(*(np.abs(values) for values, _ in pairs)))
    bases = [vectors for _, vectors in pairs]
    return lambda box: _turned(bases, _turned([each.T for each in bases], box) / rates)


def finite_volumes(operator: Operator) -> LinearMap:
    """`low_order`, between the harmonics of a basis and its cells."""
    axes = operator.basis.axes
    solve, back = low_order(operator.terms, axes), [axis.table(axis.size).values for axis in axes]
    forth = [each.T for each in back]
    # Differences between cells damp a short wave too little, by a known factor. Both axes count alike.
    squares = [(axis.degrees / axis.size) ** 2 + 1e-30 for axis in axes]
    shares = sum(np.ix_(*(each * np.sinc(np.sqrt(each)) ** 2 for each in squares))) / sum(np.ix_(*squares))
    return lambda box: _turned(back, solve(_turned(forth, shares * box)))


def low_order(terms: Sequence[Term], axes: Sequence[Axis]) -> LinearMap:
    """The inverse of fitted fluxes between as many even cells as there are harmonics, for a box of cells."""
    from scipy.sparse.linalg import splu

    shape = [axis.size for axis in axes]
    nodes = [axis.low + (axis.high - axis.low) * (np.arange(axis.size) + 0.5) / axis.size for axis in axes]
    cells = np.arange(np.prod(shape)).reshape(shape)
    fields: dict[tuple[int | None, int | None], Floats] = {}
    for field, test, trial, scale in terms:
        if trial in (None, test):
            fields[test, trial] = fields.get((test, trial), 0.0) + scale * mesh_values(field, nodes).ravel()
    rates: list[Floats] = []
    origins, targets, nothing = [], [], np.zeros(cells.size)
    for index, axis in enumerate(axes):
        assert isinstance(axis, Harmonics)
        kept, width = range(axis.size - axis.is_window), (axis.high - axis.low) / axis.size
        tails, heads = (each.take(kept, index).ravel() for each in (cells, np.roll(cells, -1, index)))
        drift, diffusion = (
            (each[tails] + each[heads]) / 2
            for each in (fields.get((index, None), nothing), -fields.get((index, index), nothing))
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
    rates.append(fields.get((None, None), nothing) - exits * (1 + 1e-10))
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
