"""The mean of a formula or a function in a Gaussian state.

A formula is read as a function of its affine parts, which are Gaussian too. So `x0 + ... + x49 > 1` needs an
integral over one variable only.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from nessfp.errors import ModelError, warn_accuracy
from nessfp.formulas.algebra import degree
from nessfp.formulas.formula import Formula, ScalarFunction, as_text, is_python_function
from nessfp.formulas.parser import parse
from nessfp.formulas.program import Program, constant_of
from nessfp.formulas.scope import Scope
from nessfp.formulas.tree import COMPARISONS, Node
from nessfp.gaussian import scaling
from nessfp.gaussian.polynomials import TooManyTerms, centered_mean, expanded, is_polynomial
from nessfp.gaussian.quadrature import Function, Integral, normal_mean
from nessfp.support.arrays import Floats

# An error above this share of the mean absolute value draws a warning.
_TOLERANCE = 1e-6
_BULK = 7.0  # standard deviations
_PROBES = 2048
_SPREADS = np.linspace(0.5, 4, _PROBES)[:, None]


def gaussian_average(observable: Any, scope: Scope, mean: Floats, root: Floats) -> Any:
    """The mean under the covariance root rootᵀ, for one state or a stack."""
    if isinstance(observable, Formula) and len(observable._scope.variables) == len(scope.variables):
        observable, scope = observable.text, observable._scope
    if is_python_function(observable):
        name, function = "the function", ScalarFunction(observable, "the function", scope).unchecked
        value, error, magnitude = _by_member(
            lambda index: _function_mean(function, scope, mean[index], root[index]), mean.shape[:-1]
        )
    else:
        if isinstance(observable, list | tuple | dict) or np.ndim(observable):
            raise ModelError(
                'a Gaussian state has no cells to hold values; give one formula such as "x^2", or a function'
            )
        text = as_text(observable, "observable")
        name = repr(text)[:80]
        value, error, magnitude = tree_mean(parse(text, scope, "observable"), name, scope, mean, root)
    if not np.isfinite(value).all():
        raise ModelError(f"the average of {name} is not finite; correct it, or rescale the variables")
    if np.any(error > _TOLERANCE * magnitude):
        warn_accuracy(
            f"the average of {name} is uncertain by about {np.max(error):.1g} or more, as it is singular, "
            "grows too fast, or joins many variables; if it exists, give a formula in fewer variables"
        )
    return scaling.plain(value)


def tree_mean(tree: Node, name: str, scope: Scope, mean: Floats, root: Floats) -> Floats:
    """Value, error and magnitude (3, ...), term by term."""
    values, stack = scope.parameter_values, mean.shape[:-1]
    varying = [operand for operand in tree.operands if operand.axes]
    if len(tree.axes) > 1 and tree.operation == "sum":
        return np.sum([tree_mean(term, name, scope, mean, root) for term in tree.operands], axis=0)
    if tree.operation in ("product", "negative") and len(varying) == 1:
        constants = (constant_of(operand, values) for operand in tree.operands if not operand.axes)
        factor = math.prod(constants, start=-1.0 if tree.operation == "negative" else 1.0)
        factors = np.array([factor, abs(factor), abs(factor)]).reshape(3, *(1 for _ in stack))
        return factors * tree_mean(varying[0], name, scope, mean, root)
    forms: dict[Node, int] = {}
    outer = in_affine_parts(tree, values, forms)
    centers, loadings = np.zeros((*stack, len(forms))), np.zeros((*stack, len(forms), mean.shape[-1]))
    for place, form in enumerate(forms):
        for axes, coefficient in expanded(form, values, mean).items():
            if axes:
                loadings[..., place, :] += np.asarray(coefficient)[..., None] * root[..., axes[0], :]
            else:
                centers[..., place] = coefficient
    if is_polynomial(outer, values):
        with suppress(TooManyTerms), np.errstate(all="ignore"):
            value = centered_mean(expanded(outer, values, centers), loadings @ loadings.mT) + np.zeros(stack)
            return np.array([value, np.zeros(stack), np.abs(value)])
    program, landmarks = Program([outer]), Program(dict.fromkeys([Node("variable"), *_landmarks(outer)]))

    def member_mean(index: tuple[int, ...]) -> Integral:
        directions = _directions(loadings[index])
        spread = directions @ loadings[index].T
        return normal_mean(
            _required_finite(
                lambda normals: program(centers[index] + normals @ spread, values)[:, 0],
                lambda normals: mean[index] + normals @ directions @ root[index].T,
                name,
                scope,
            ),
            len(directions),
            lambda normals: landmarks(centers[index] + normals @ spread, values),
        )

    return _by_member(member_mean, stack)


def _function_mean(function: Function, scope: Scope, mean: Floats, root: Floats) -> Integral:
    """Over the variables to which the function is seen to respond."""
    first, second = mean + np.random.default_rng(0).normal(size=(2, _PROBES, len(mean))) @ root.T * _SPREADS
    values = function(first)
    responds = [
        not np.array_equal(function(np.where(is_moved, second, first)), values, equal_nan=True)
        for is_moved in np.eye(len(mean), dtype=bool)
    ]
    spread = _directions(root[responds] if any(responds) else root) @ root.T

    def points(normals: Floats) -> Floats:
        return mean + normals @ spread

    found = normal_mean(
        _required_finite(lambda normals: function(points(normals)), points, "the function", scope),
        len(spread),
    )
    if not found.magnitude:
        warn_accuracy("the function is zero wherever it was tried; if it has a narrow peak, give a formula")
    return found


def _by_member(member_mean: Callable[[tuple[int, ...]], Integral], stack: tuple[int, ...]) -> Floats:
    return np.transpose([member_mean(index) for index in np.ndindex(stack)]).reshape(3, *stack)


def _required_finite(function: Function, points: Function, name: str, scope: Scope) -> Function:
    """The function may overflow or be undefined only where the state has next to no mass."""

    def checked(normals: Floats) -> Floats:
        values = function(normals)
        is_bad = ~np.isfinite(values)
        if is_bad.any() and (radii := np.linalg.norm(normals[is_bad], axis=1)).min() < _BULK:
            nearest = radii.argmin()
            raise ModelError(
                f"{name} is {values[is_bad][nearest]} at {scope.place(points(normals[is_bad][nearest]))}; a "
                "Gaussian state reaches everywhere, so define it there too, as with where(x > 0, log(x), 0)"
            )
        return values

    return checked


def in_affine_parts(tree: Node, values: tuple[float, ...], forms: dict[Node, int]) -> Node:
    """The tree whose variables are the affine parts of this one, which are added to `forms`."""
    if not tree.axes:
        return tree
    if degree(tree, values) <= 1 and is_polynomial(tree, values):
        return Node("variable", value=forms.setdefault(tree, len(forms)))
    operands = tree.operands
    if tree.operation in COMPARISONS:
        operands = (_difference(*operands), Node("number"))
    return Node(tree.operation, *(in_affine_parts(operand, values, forms) for operand in operands))


def _difference(left: Node, right: Node) -> Node:
    return Node("sum", left, Node("negative", right))


def _landmarks(tree: Node) -> Iterator[Node]:
    """The arguments of all functions, powers and comparisons."""
    for operand in tree.operands:
        if operand.axes and tree.operation not in ("sum", "product", "negative", "and", "or", "not"):
            yield operand
        yield from _landmarks(operand)
    if tree.axes and tree.operation in ("min", "max"):
        yield _difference(*tree.operands)


def _directions(loadings: Floats) -> Floats:
    """Orthonormal rows, of which the first k span the first k independent rows of `loadings`."""
    found = np.empty((0, loadings.shape[1]))
    for row in loadings:
        rest = row - found.T @ (found @ row)
        rest -= found.T @ (found @ rest)
        if np.linalg.norm(rest) > 1e-13 * np.linalg.norm(row):
            found = np.vstack([found, rest / np.linalg.norm(rest)])
    return found if len(found) else np.eye(1, loadings.shape[1])
