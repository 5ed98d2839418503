"""The tables [averages] and [fluxes]: the file's own names for numbers measured in a steady state."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nessfp.errors import ModelError, warn_accuracy
from nessfp.io.model_file.section import Section

if TYPE_CHECKING:
    from nessfp.io.model_file.contents import ModelFile

_RESERVED = ("entropy_production", "squared_current_norm")
_ORDERS = [3, 4, 7, 12, 21, 36, 65, 120, 221]
_MOST_COORDINATES = 10_000_000
_QUADRATURE_RTOL = 1e-7


class Average(NamedTuple):
    """A formula, and the variables that occur in it."""

    formula: Any
    axes: tuple[int, ...]


class Plane(NamedTuple):
    """The part `where` of the plane on which a variable has a given value."""

    variable: str
    position: float
    where: Any


def read_observables(top: Section, file: ModelFile) -> tuple[dict[str, Any], dict[str, Any]]:
    """The averages and the fluxes, in the form that `average_in` and `flux_in` take."""
    averages, fluxes = top.table("averages"), top.table("fluxes")
    for section, taken in ((averages, _RESERVED), (fluxes, (*_RESERVED, *averages.entries))):
        for name in section.entries:
            if name in taken:
                raise section.error(name, f"the name {name!r} is taken by another result; choose another")
    if file.kind == "chain":
        from nessfp.io.model_file.chain import StateFinder

        finder = StateFinder(file.model.states)
        return (
            {name: finder.vector(averages, name) for name in averages.entries},
            {name: finder.pairs(fluxes, name, default=1) for name in fluxes.entries},
        )
    return (
        {name: _average(averages, name, file) for name in averages.entries},
        {name: _plane(fluxes.table(name), file) for name in fluxes.entries},
    )


def _formula(section: Section, key: str, file: ModelFile) -> Any:
    from nessfp.formulas import Formula

    parameters = {name: value for name, value in file.parameters.items() if name not in file.variables}
    with section.blame(key):
        return Formula(section.text(key), file.variables, parameters, name=key)


def _average(section: Section, key: str, file: ModelFile) -> Average:
    formula = _formula(section, key, file)
    words = set(re.findall(r"[^\W\d]\w*", formula.text))
    return Average(formula, tuple(axis for axis, name in enumerate(file.variables) if name in words))


def _plane(section: Section, file: ModelFile) -> Plane:
    from nessfp.io.model_file.continuous import axis_of

    section = section.allow(Plane._fields)
    return Plane(
        file.variables[axis_of(section, "variable", section.require("variable"), file.variables)],
        section.number("position"),
        _formula(section, "where", file) if "where" in section else None,
    )


def average_in(state: Any, observable: Any) -> float:
    """The mean of one value per state of a chain, or of a formula."""
    if isinstance(observable, np.ndarray):
        return float(state.probabilities @ observable)
    return (
        float(state.average(observable.formula))
        if hasattr(state, "grid")
        else _gaussian_average(state, observable)
    )


def flux_in(state: Any, observable: Any) -> float:
    """The flux of weighted jumps of a chain, or through a plane."""
    if not isinstance(observable, Plane):
        return float(state.flux(observable))
    if not hasattr(state, "grid"):
        raise ModelError('a flux through a plane is measured on a grid; put method = "chain" under [solve]')
    return float(state.flux(*observable))


def _gaussian_average(state: Any, observable: Average) -> float:
    """By Gauss-Hermite rules over the variables in the formula, refined until two of them agree."""
    axes = list(observable.axes) or [0]
    formula = observable.formula
    root = np.linalg.cholesky(state.covariance[np.ix_(axes, axes)])
    is_exact = formula.degree is not None and formula.degree < 2 * _ORDERS[-1]
    orders = [formula.degree // 2 + 1] if is_exact else _ORDERS
    orders = [order for order in orders if order ** len(axes) * state.dimension <= _MOST_COORDINATES]
    if not orders:
        raise ModelError(f"its {len(axes)} variables are too many to integrate over; use the covariance")
    estimates = []
    for order in orders:
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        index = np.indices((order,) * len(axes)).reshape(len(axes), -1).T
        points = np.tile(state.mean, (len(index), 1))
        points[:, axes] += nodes[index] @ root.T
        terms = (weights / weights.sum())[index].prod(axis=1) * formula(points)
        estimates.append(float(terms.sum()))
        # Rules of even and odd order must agree, and must be fine enough not to miss a feature alike.
        if order > 20 and np.ptp(estimates[-3:]) < _QUADRATURE_RTOL * np.abs(terms).sum():
            return estimates[-1]
    if not is_exact:
        warn_accuracy(
            f"the average of {formula.text!r} is uncertain by about {np.ptp(estimates[-3:]):.1g}, as the "
            'formula is not smooth or has many variables; method = "chain" under [solve] takes it on a grid'
        )
    return estimates[-1]
