"""The measures of a Gaussian state, with their partial derivatives in C, F, N and the mean."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from nessfp.design.gradients.request import Measure, infinite_entropy_production
from nessfp.errors import ModelError
from nessfp.formulas import as_function
from nessfp.formulas.algebra import derivative, product, total
from nessfp.formulas.formula import as_text, is_python_function
from nessfp.formulas.parser import parse
from nessfp.formulas.scope import Scope, checked_scope
from nessfp.formulas.tree import Node, number
from nessfp.gaussian import GaussianState, scaling
from nessfp.gaussian.expectation import in_affine_parts, tree_mean
from nessfp.gaussian.polynomials import expanded, is_polynomial
from nessfp.support.arrays import Floats


class Partials(NamedTuple):
    """A value, and its derivative in each array while the others are held."""

    value: float
    covariance: Floats
    mean: Floats | float = 0.0
    force: Floats | float = 0.0
    noise: Floats | float = 0.0


def partials_of(measure: Measure, state: GaussianState) -> Partials:
    kind, spec = measure
    if kind == "entropy_production":
        return _entropy_production(state)
    if kind == "average":
        return _average(spec, state)
    if spec.covariance.shape != state.covariance.shape:
        raise ModelError(f"the target has {spec.dimension} variables, but the model has {state.dimension}")
    precision = spec.precision
    if kind == "density":
        # The squared distances of C and of the mean, in units of the target's own spread.
        shift, excess = state.mean - spec.mean, precision @ (state.covariance - spec.covariance)
        value = (excess * excess.T).sum() / 8 + shift @ precision @ shift / 4
        return Partials(value, excess @ precision / 4, precision @ shift / 2)
    excess = state.circulation - spec.circulation
    weights = 2 * precision @ excess @ precision  # A is the antisymmetric part of F C
    by_covariance = scaling.symmetric_part(state.force.T @ weights)
    return Partials((excess * weights).sum() / 2, by_covariance, force=weights @ state.covariance)


def circulation_norm(state: GaussianState) -> float:
    """The squared size of A, in the units in which the measure "current" compares it."""
    return float((state.circulation * (state.precision @ state.circulation @ state.precision)).sum())


def _entropy_production(state: GaussianState) -> Partials:
    """Tr(D⁺ M C⁻¹ Mᵀ) + uᵀ D⁺ u, in the terms of `time_reversal.py`."""
    if not np.isfinite(state.entropy_production):
        raise infinite_entropy_production()
    part, diffusion = state._irreversible, state.noise / 2
    inverse = part._unmix.T @ part._unmix
    driving, pull = inverse @ part.flow, inverse @ part.velocity
    affinity = driving @ state.precision
    is_odd = np.isin(np.arange(state.dimension), state.odd)
    is_alike, signed = is_odd == is_odd[:, None], np.where(is_odd, -2, 2) * pull
    force = 2 * driving * is_alike + np.outer(signed, state.mean * is_odd)
    noise = -scaling.symmetric_part(affinity) - (affinity @ driving.T + np.outer(pull, pull)) / 2
    covariance = scaling.symmetric_part((2 * part.force.T - affinity.T @ diffusion) @ affinity)
    mean = (signed @ state.force) * is_odd
    # Where any change makes reversed paths impossible, there is no derivative.
    is_silent = np.abs(np.vecdot(diffusion, inverse) - 1) > 1e-6
    force[is_silent[:, None] & (is_alike | (state.mean * is_odd != 0))] = np.nan
    noise[is_silent[:, None] | is_silent | ~is_alike] = np.nan
    mean[is_odd & state.force[is_silent].any(axis=0)] = np.nan
    return Partials(state.entropy_production, covariance, mean, force, noise)


def _average(observable: Any, state: GaussianState) -> Partials:
    value, size = float(state.average(observable)), state.dimension
    if is_python_function(observable) and not hasattr(observable, "text"):
        function = as_function(observable, state.variables)

        def moment(*axes: int) -> float:
            return float(
                state.average(lambda points: function(points) * (points - state.mean)[..., axes].prod(-1))
            )

        first, second = _by_parts(moment, state.covariance)
        return Partials(value, second / 2, first)
    scope = checked_scope(state.variables, dict(state._parameters))
    tree = parse(as_text(observable, "observable"), scope, "observable")
    mean, covariance = np.zeros(size), np.zeros((size, size))
    whole = total([tree])
    for term in whole.operands if whole.operation == "sum" else [whole]:
        if term.axes:
            axes = sorted(term.axes)
            loadings, first, second = _term(term, scope, state)
            mean += first @ loadings
            covariance[np.ix_(axes, axes)] += loadings[:, axes].T @ second @ loadings[:, axes] / 2
    return Partials(value, covariance, mean)


def _term(term: Node, scope: Scope, state: GaussianState) -> tuple[Floats, Floats, Floats]:
    """The matrix of a term's affine parts, and its mean first and second derivatives in those."""
    forms: dict[Node, int] = {}
    outer = in_affine_parts(term, scope.parameter_values, forms)
    centres, loadings = np.zeros(len(forms)), np.zeros((len(forms), state.dimension))
    for place, form in enumerate(forms):
        for axes, coefficient in expanded(form, scope.parameter_values, state.mean).items():
            if axes:
                loadings[place, axes[0]] += coefficient
            else:
                centres[place] = coefficient
    root, places = np.zeros((len(forms), len(forms))), range(len(forms))
    factor = np.linalg.qr((loadings @ state._spread).T).R.T
    root[:, : factor.shape[1]] = factor
    inner = scope._replace(variables=tuple(f"part {place}" for place in places))

    def mean_of(tree: Node) -> float:
        return float(tree_mean(tree, "the observable", inner, centres, root)[0])

    if is_polynomial(outer, scope.parameter_values):
        slopes = [derivative(outer, place) for place in places]
        bends = [[mean_of(derivative(slope, place)) for place in places] for slope in slopes]
        return loadings, np.array([mean_of(slope) for slope in slopes]), np.array(bends)
    offsets = [Node("sum", Node("variable", value=place), number(-centres[place])) for place in places]
    first, second = _by_parts(
        lambda *axes: mean_of(product(outer, *(offsets[axis] for axis in axes))), root @ root.T
    )
    return loadings, first, second


def _by_parts(moment: Callable[..., float], covariance: Floats) -> tuple[Floats, Floats]:
    """⟨∇f⟩ and ⟨∇∇f⟩ from the means of f times offsets along some axes, so that f may jump."""
    size, units = len(covariance), scaling.outer(scaling.spreads_of(covariance))
    precision = np.linalg.pinv(covariance / units, 1e-12, hermitian=True) / units
    second = -moment() * covariance
    for row, column in combinations_with_replacement(range(size), 2):
        second[row, column] = second[column, row] = second[row, column] + moment(row, column)
    return precision @ [moment(axis) for axis in range(size)], precision @ second @ precision
