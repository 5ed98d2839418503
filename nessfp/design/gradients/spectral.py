"""Gradients by the spectral route, where each measure is g·c, and λ solves Aᵀ λ = −g."""

from typing import Any

import numpy as np

from nessfp.continuum.accuracy.ladder import LARGEST_ERROR
from nessfp.continuum.spectral.basis import ProductBasis
from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.expansion import remaining_error
from nessfp.continuum.spectral.integrals import functional
from nessfp.continuum.spectral.operator import Operator
from nessfp.continuum.spectral.products import Split, split_observable
from nessfp.continuum.spectral.refusal import Refusal
from nessfp.continuum.spectral.route import solved, walls_of
from nessfp.continuum.spectral.system import System
from nessfp.design.gradients.differences import slopes_in
from nessfp.design.gradients.request import Measure, Sensitivity, Slopes, plane_of
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt, unjudged
from nessfp.support.names import axis_of
from nessfp.support.threads import serial_blas

# Shares of a derivative's gross size: round-off, what counts as zero, and the least that `rtol` refers to.
_NOISE, _ZERO, _SMALL = 1e-12, 1e-7, 1e-3
_CURE = "solve on a grid, by method='chain' or 'fipy'"


def spectral_slopes(request: Sensitivity, model: Any, is_judged: bool, is_strict: bool) -> Slopes:
    """In the largest basis of the steady state. To judge them, the two before it are solved too."""
    problem, rtol = model._whole_problem(request.grid), request.rtol
    with unjudged():
        state = solved(problem, rtol and max(rtol / (1e3 if is_judged or is_strict else 1), 1e-12))[0]
        for kind, spec in request.measures:  # these refuse what is ill posed
            if kind == "entropy_production" and state.entropy_production is None:
                raise ModelError(state.diagnostics.notes[-1])
            if kind == "flux":
                state.flux(*plane_of(spec))
    assert state._origin is not None
    series, equation = state._series, state._origin.equation
    lengths, levels = np.sqrt(state.covariance.diagonal()), series.levels[0 if is_judged else -1 :]
    last = levels[-1].coefficients

    def parts(own: Equation) -> list[tuple[Operator, Floats]]:
        found = []
        for level in levels:
            operator = Operator(level.basis, own.terms, level.basis.tables(is_shared=not own.is_separable))
            found.append(
                (operator, np.array([_weights(each, own, operator, series) for each in request.measures]))
            )
        return found

    def lagrangian(other: Any) -> list[Floats]:
        posed = other._whole_problem(request.grid)
        if other is not model and not np.allclose(
            walls_of(posed).bounds, series.walls, rtol=1e-10, atol=1e-14
        ):
            raise Refusal("a parameter moves a wall")
        pairs = base if other is model else parts(Equation(posed.dynamics, posed.odd, lengths))
        found = [np.append(pairs[-1][0].once(np.abs(last)), pairs[-1][1] * last)]
        for (operator, weights), level in zip(pairs, levels, strict=True):
            found += [weights * level.coefficients, operator.once(level.coefficients)]
        return found

    with serial_blas():
        base = parts(equation)
        adjoints = []
        for operator, weights in base:
            system = System(operator)
            adjoints.append(np.array([-system.solve(row, transposed=True) for row in weights]))
        changes = {name: slopes_in(model, name, lagrangian)[1:] for name in request.names}
    derivatives, doubts = {}, []
    for measure in request.measures if not is_judged else ():
        if measure.kind == "flux" and not _may_vanish(measure, model, state):
            plane = plane_of(measure.spec)
            with unjudged():
                is_lost = state.flux_error(*plane) > LARGEST_ERROR * abs(state.flux(*plane))
            doubts += [
                Doubt("the flux", None, _CURE, "the flux is lost in the spectral route's error")
            ] * is_lost
    may_vanish = np.array([is_judged and _may_vanish(each, model, state) for each in request.measures])
    for name, each in changes.items():
        by_level = zip(each[::2], each[1::2], adjoints, strict=True)
        values = [direct.sum(axis=1) + adjoint @ sources for direct, sources, adjoint in by_level]
        derivatives[name] = values[-1]
        if not is_judged:
            continue
        # A symmetry can make each term zero. The last part keeps a scale even then.
        gross = np.abs(each[-2]).sum(axis=1) + np.abs(adjoints[-1]) @ np.abs(each[-1])
        gross += _SMALL * np.linalg.norm(adjoints[-1], axis=1) * np.linalg.norm(each[-1])
        error = remaining_error(values, series.ratio) + max(levels[-1].floor, _NOISE) * gross
        size = np.abs(values[-1])
        allowed = np.minimum(
            (rtol or np.inf) * np.maximum(size, _SMALL * gross + 1e-300), LARGEST_ERROR * size
        )
        is_zero = (size + error <= _ZERO * gross) & (may_vanish | (gross == 0))
        if np.any((error > allowed) & ~is_zero):
            cause = f"the derivative in {name} is {values[-1][0]:.2g} ± {error[0]:.1g} by the spectral route"
            doubts.append(Doubt("the gradient", None, _CURE, cause))
    return Slopes(base[-1][1] @ last, derivatives, tuple(doubts))


def _may_vanish(measure: Measure, model: Any, state: Any) -> bool:
    """Whether a derivative that is lost in round-off is zero, and not that of a rare event."""
    kind, spec = measure
    if kind == "entropy_production":
        return bool(model.has_detailed_balance)
    if kind == "average":
        field = split_observable(spec, state.variables, state.parameters, "observable")
        return bool(state.average_error(spec) < _ZERO * state._series.average(field, is_gross=True).value)
    variable, _, where = plane_of(spec)
    return where is None and not state._series.periodic[axis_of(variable, state.variables)]


def _weights(measure: Measure, equation: Equation, operator: Operator, series: Any) -> Floats:
    """The g of one measure."""
    (kind, spec), dynamics = measure, equation.dynamics
    basis: ProductBasis = operator.basis
    if kind == "entropy_production":
        return np.sum(equation.dissipation(basis, operator.tables), axis=0)
    names = dynamics.variables, dynamics.parameters.items()
    if kind == "average":
        return functional(basis, split_observable(spec, *names, "observable"), None, 2)
    variable, position, where = plane_of(spec)
    axis = axis_of(variable, dynamics.variables)
    low, high = series.walls[axis]
    place = low + (position - low) % (high - low) if series.periodic[axis] else position
    region = Split({(): 1.0}) if where is None else split_observable(where, *names, "region")
    through = functional(basis, region, (axis, place), 2)
    through[equation.unreached(basis, axis)] = 0
    return Operator(basis, equation.currents[axis], operator.tables).transposed().once(through)
