"""A function of position as a sum of products of one-variable factors, and a rest that is no such sum."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nessfp.formulas.algebra import degree, product
from nessfp.formulas.formula import Formula, as_function
from nessfp.formulas.parser import parse
from nessfp.formulas.program import Program, constant_of
from nessfp.formulas.scope import checked_scope
from nessfp.formulas.tree import COMPARISONS, ONE, Node, number
from nessfp.support.arrays import Floats

# The factors of a product: (axis, a tree in that variable alone), by rising axis.
Factors = tuple[tuple[int, Node], ...]
Products = dict[Factors, float]

_MOST_PRODUCTS = 400
_CONDITIONS = {"and", "or", "not", *COMPARISONS}
_ROUGH = {"abs", "sign", "floor", "ceil", "mod", "min", "max", "where", *_CONDITIONS}


class Joint(NamedTuple):
    """A function of points (n, d) that reads only `axes`."""

    axes: tuple[int, ...]
    function: Callable[[Floats], Floats]


class Split(NamedTuple):
    """The sum of all `products` and `joints`."""

    products: Products
    joints: tuple[Joint, ...] = ()

    @property
    def is_zero(self) -> bool:
        return not (self.products or self.joints)


def split_tree(tree: Node, parameters: Sequence[float] = ()) -> Split:
    """Polynomials, products, and sines, cosines and exponentials of sums are multiplied out."""
    products: Products = {}
    rests: dict[tuple[int, ...], list[Node]] = {}
    for term in _summands(with_values(tree, parameters)):
        try:
            products = _added([products, _expanded(term)])
        except _Inseparable:
            rests.setdefault(tuple(sorted(term.axes)), []).append(term)
    joints = (Joint(axes, _function(Node("sum", *terms))) for axes, terms in rests.items())
    return Split(_gathered(products), tuple(joints))


def split_function(function: Callable[[Floats], Floats], dimension: int) -> Split:
    """A callable, of which nothing is known."""
    return Split({}, (Joint(tuple(range(dimension)), function),))


def split_observable(
    spec: Any, variables: Sequence[str], parameters: Iterable[tuple[str, float]], name: str
) -> Split:
    """A user's formula or function."""
    function = as_function(spec, variables, dict(parameters), name=name)
    if not isinstance(function, Formula):
        return split_function(function, len(variables))
    scope = checked_scope(variables, dict(parameters))
    return split_tree(parse(function.text, scope, name), scope.parameter_values)


def is_gentle(field: Split) -> bool:
    """Whether it is a polynomial of low degree, whose average converges as the moments do."""
    degrees = (sum(degree(tree, ()) for _, tree in factors) for factors in field.products)
    return not field.joints and max(degrees, default=0) <= 2


def with_values(tree: Node, parameters: Sequence[float], flipped: Sequence[int] = ()) -> Node:
    """The tree with its constant parts as numbers, and the variables `flipped` reversed."""
    if not tree.axes:
        return number(constant_of(tree, parameters))
    if tree.operation == "variable":
        return Node("negative", tree) if tree.value in flipped else tree
    return Node(tree.operation, *(with_values(operand, parameters, flipped) for operand in tree.operands))


def rough_operation(tree: Node) -> str | None:
    """An operation on a variable that can make a kink or a jump, if the tree has one."""
    if not tree.axes or tree.operation in _ROUGH:
        return tree.operation if tree.axes else None
    return next(filter(None, map(rough_operation, tree.operands)), None)


def is_angle(tree: Node, axis: int) -> bool:
    """Whether this variable appears in the tree only within sines and cosines."""
    if axis not in tree.axes or tree.operation in ("sin", "cos"):
        return True
    return bool(tree.operands) and all(is_angle(operand, axis) for operand in tree.operands)


def factor_values(factor: Node, places: Floats) -> Floats:
    """A tree in one variable, at these values of it. They may be NaN or infinite."""
    (axis,) = factor.axes
    return _program(factor)(places[:, None].repeat(axis + 1, axis=1), ())[:, 0]


@lru_cache(maxsize=256)
def _program(tree: Node) -> Program:
    return Program([tree])


def _function(tree: Node) -> Callable[[Floats], Floats]:
    return lambda rows: _program(tree)(rows, ())[:, 0]


class _Inseparable(Exception):
    pass


def _summands(tree: Node) -> list[Node]:
    if tree.operation == "sum":
        return [term for operand in tree.operands for term in _summands(operand)]
    return [tree]


def _expanded(tree: Node) -> Products:
    operation, operands = tree.operation, tree.operands
    if tree.is_number:
        return {(): tree.value}
    if operation == "negative":
        return _times({(): -1.0}, _expanded(operands[0]))
    if operation == "product" or (operation == "sum" and len(tree.axes) > 1):
        parts = [_expanded(operand) for operand in operands]
        return _times(*parts) if operation == "product" else _added(parts)
    if len(tree.axes) == 1:
        return {((min(tree.axes), tree),): 1.0}
    if operation == "power" and operands[1].is_number and operands[1].value in range(1, 13):
        return _times(*[_expanded(operands[0])] * int(operands[1].value))
    if operation in ("and", "or") and all(each.operation in _CONDITIONS for each in operands):
        left, right = map(_expanded, operands)
        both = _times(left, right)
        return both if operation == "and" else _added([left, right, _times({(): -1.0}, both)])
    if operation in ("sin", "cos", "exp"):
        return _of_sum(operation, _expanded(operands[0]))
    if operation == "reciprocal" and len(inner := _expanded(operands[0])) == 1:
        ((factors, value),) = inner.items()
        return {tuple((axis, Node("reciprocal", factor)) for axis, factor in factors): 1 / value}
    raise _Inseparable


def _of_sum(operation: str, argument: Products) -> Products:
    """By the addition theorems."""
    if any(len(factors) > 1 for factors in argument):
        raise _Inseparable
    shift = argument.pop((), 0.0)
    parts = [product(value, factors[0][1]) for factors, value in _gathered(argument).items()]
    if operation == "exp":
        return _times({(): float(np.exp(shift))}, *(_expanded(Node("exp", part)) for part in parts))
    sine: Products = {(): float(np.sin(shift))}
    cosine: Products = {(): float(np.cos(shift))}
    for part in parts:
        odd, even = _expanded(Node("sin", part)), _expanded(Node("cos", part))
        sine, cosine = (
            _added([_times(sine, even), _times(cosine, odd)]),
            _added([_times(cosine, even), _times({(): -1.0}, sine, odd)]),
        )
    return sine if operation == "sin" else cosine


def _added(parts: Iterable[Products]) -> Products:
    result: Products = {}
    for part in parts:
        for factors, value in part.items():
            result[factors] = result.get(factors, 0.0) + value
    return {factors: value for factors, value in result.items() if value}


def _times(result: Products, *others: Products) -> Products:
    for other in others:
        result = _added(
            {_merged(left, right): value * other[right]} for left, value in result.items() for right in other
        )
        if len(result) > _MOST_PRODUCTS:
            raise _Inseparable
    return result


def _merged(left: Factors, right: Factors) -> Factors:
    factors = dict(left)
    for axis, factor in right:
        factors[axis] = product(factors[axis], factor) if axis in factors else factor
    return tuple(
        (axis, factors[axis] if factors[axis].axes else _constant_along(axis, factors[axis]))
        for axis in sorted(factors)
        if factors[axis] != ONE
    )


def _constant_along(axis: int, constant: Node) -> Node:
    """What is left when two factors cancel, in the form of a factor."""
    return Node("sum", constant, Node("product", number(0), Node("variable", value=axis)))


def _gathered(products: Products) -> Products:
    """With all that depends on a single variable in one factor."""
    alone: dict[int, list[Factors]] = {}
    for factors in products:
        if len(factors) == 1:
            alone.setdefault(factors[0][0], []).append(factors)
    result = dict(products)
    for axis, keys in alone.items():
        if len(keys) > 1:
            terms = [Node("product", number(result.pop(key)), key[0][1]) for key in keys]
            result[((axis, Node("sum", *terms)),)] = 1.0
    return result
