"""Sums, products, derivatives and degrees of trees.

Nothing is ever expanded and constants are floats, so the cost is bounded by the size of the formula. Like
terms and equal bases are merged, which makes sqrt(x) times its derivative finite at x = 0.
"""

import math
from collections.abc import Callable, Iterable, Sequence

from nessfp.formulas.program import constant_of
from nessfp.formulas.tree import ONE, ZERO, Node, number

Trees = tuple[Node, ...]
TreeMatrix = tuple[Trees, ...]


def total(terms: Iterable[Node]) -> Node:
    """The sum, with like terms collected."""
    weights: dict[Node, float] = {}

    def collect(term: Node, weight: float) -> None:
        coefficient, factors = _split([term])
        body = _joined(1.0, factors)
        if body.operation == "sum":
            for part in body.operands:
                collect(part, weight * coefficient)
        else:
            weights[body] = weights.get(body, 0.0) + weight * coefficient

    for term in terms:
        collect(term, 1.0)
    parts = [product(number(weight), body) for body, weight in weights.items() if weight]
    return Node("sum", *parts) if len(parts) > 1 else parts[0] if parts else ZERO


def product(*factors: Node | float) -> Node:
    """The product, with numbers multiplied out and equal bases merged."""
    return _joined(*_split(factor if isinstance(factor, Node) else number(factor) for factor in factors))


def _split(factors: Iterable[Node]) -> tuple[float, dict[Node, float]]:
    """A product as its numerical coefficient and the exponent of each base."""
    coefficient = 1.0
    exponents: dict[Node, float] = {}
    pending = [(factor, 1.0) for factor in factors][::-1]
    while pending:
        factor, exponent = pending.pop()
        operation, operands = factor.operation, factor.operands
        is_whole = exponent.is_integer()  # (a b)^p = a^p b^p holds for all signs only then
        if factor.is_number and abs(exponent) == 1 and (factor.value or exponent > 0):
            coefficient = coefficient * factor.value if exponent > 0 else coefficient / factor.value
        elif is_whole and operation == "negative":
            coefficient *= -1 if exponent % 2 else 1
            pending.append((operands[0], exponent))
        elif abs(exponent) == 1 and operation == "product":
            pending.extend((operand, exponent) for operand in reversed(operands))
        elif is_whole and operation in ("reciprocal", "sqrt"):
            pending.append((operands[0], exponent * (0.5 if operation == "sqrt" else -1)))
        elif is_whole and operation == "power" and operands[1].is_number:
            pending.append((operands[0], exponent * operands[1].value))
        else:
            exponents[factor] = exponents.get(factor, 0.0) + exponent
    return coefficient, exponents


def _joined(coefficient: float, exponents: dict[Node, float]) -> Node:
    if coefficient == 0:
        return ZERO
    # Parameters come first, so that they are multiplied as scalars before any array is touched.
    bases = sorted(exponents, key=lambda base: (exponents[base] < 0, sorted(base.axes), base.value))
    factors = [_raised(base, exponents[base]) for base in bases if exponents[base]]
    if coefficient != 1 or not factors:
        factors.insert(0, number(coefficient))
    return Node("product", *factors) if len(factors) > 1 else factors[0]


def _raised(base: Node, exponent: float) -> Node:
    if exponent < 0:
        return Node("reciprocal", _raised(base, -exponent))
    if exponent == 0.5:
        return Node("sqrt", base)
    return base if exponent == 1 else Node("power", base, number(exponent))


def _shifted_square(shift: float, sign: float, argument: Node) -> Node:
    return total([number(shift), product(sign, _raised(argument, 2))])


def _bell(argument: Node) -> Node:
    return product(2 / math.sqrt(math.pi), Node("exp", product(-1, _raised(argument, 2))))


_SLOPES: dict[str, Callable[[Node], Node]] = {
    "negative": lambda argument: number(-1),
    "reciprocal": lambda argument: product(-1, _raised(argument, -2)),
    "sin": lambda argument: Node("cos", argument),
    "cos": lambda argument: product(-1, Node("sin", argument)),
    "tan": lambda argument: _shifted_square(1, 1, Node("tan", argument)),
    "asin": lambda argument: _raised(_shifted_square(1, -1, argument), -0.5),
    "acos": lambda argument: product(-1, _raised(_shifted_square(1, -1, argument), -0.5)),
    "atan": lambda argument: _raised(_shifted_square(1, 1, argument), -1),
    "sinh": lambda argument: Node("cosh", argument),
    "cosh": lambda argument: Node("sinh", argument),
    "tanh": lambda argument: _raised(Node("cosh", argument), -2),
    "asinh": lambda argument: _raised(_shifted_square(1, 1, argument), -0.5),
    "acosh": lambda argument: _raised(_shifted_square(-1, 1, argument), -0.5),
    "atanh": lambda argument: _raised(_shifted_square(1, -1, argument), -1),
    "exp": lambda argument: Node("exp", argument),
    "expm1": lambda argument: Node("exp", argument),
    "log": lambda argument: _raised(argument, -1),
    "log1p": lambda argument: _raised(total([ONE, argument]), -1),
    "log2": lambda argument: product(1 / math.log(2), _raised(argument, -1)),
    "log10": lambda argument: product(1 / math.log(10), _raised(argument, -1)),
    "sqrt": lambda argument: product(0.5, _raised(argument, -0.5)),
    "cbrt": lambda argument: product(1 / 3, _raised(Node("cbrt", argument), -2)),
    "erf": _bell,
    "erfc": lambda argument: product(-1, _bell(argument)),
    "abs": lambda argument: Node("sign", argument),
}


def derivative(node: Node, axis: int) -> Node:
    """The partial derivative, away from jumps: steps and comparisons count as flat."""
    operation, operands = node.operation, node.operands
    if axis not in node.axes:
        return ZERO
    if operation == "variable":
        return ONE
    if operation == "product" and len(operands) > 2:  # by halves, so that the size grows as n log n
        halves = operands[: len(operands) // 2], operands[len(operands) // 2 :]
        operands = tuple(Node("product", *half) if len(half) > 1 else half[0] for half in halves)
    changes = [derivative(operand, axis) for operand in operands]
    if operation == "sum":
        return total(changes)
    if operation in ("where", "min", "max"):
        test = operands[0] if operation == "where" else Node("<" if operation == "min" else ">", *operands)
        return changes[-1] if changes[-2] == changes[-1] else Node("where", test, *changes[-2:])
    slopes = _slopes(node, operands)
    return total(product(slope, change) for slope, change in zip(slopes, changes, strict=False))


def _slopes(node: Node, operands: Trees) -> Trees:
    """The derivative of an operation by each of its operands; none if it is flat."""
    if node.operation in _SLOPES:
        return (_SLOPES[node.operation](operands[0]),)
    if len(operands) != 2:
        return ()
    left, right = operands
    match node.operation:
        case "product":
            return right, left
        case "power":
            lowered = Node("power", left, total([right, number(-1)]))
            return product(right, lowered), product(node, Node("log", left))
        case "atan2":
            inverse_square = _raised(Node("hypot", left, right), -2)
            return product(right, inverse_square), product(-1, left, inverse_square)
        case "hypot":
            return product(left, _raised(node, -1)), product(right, _raised(node, -1))
        case "mod":
            return ONE, product(-1, Node("floor", product(left, _raised(right, -1))))
    return ()


def divergence(matrix: TreeMatrix) -> Trees:
    """(∇·M)_i = Σ_j ∂_j M_ij."""
    return tuple(total(derivative(entry, axis) for axis, entry in enumerate(row)) for row in matrix)


def dot(left: Iterable[Node], right: Iterable[Node]) -> Node:
    return total(product(*pair) for pair in zip(left, right, strict=True) if ZERO not in pair)


def degree(node: Node, parameters: Sequence[float]) -> float:
    """A bound on the degree in the variables: -inf for zero, and inf for what is no polynomial."""
    if not node.axes:
        return -math.inf if constant_of(node, parameters) == 0 else 0
    if node.operation == "variable":
        return 1
    degrees = [degree(operand, parameters) for operand in node.operands]
    if node.operation in ("sum", "negative"):
        return max(degrees)
    if node.operation == "product":
        return -math.inf if -math.inf in degrees else sum(degrees)
    if node.operation == "power" and not node.operands[1].axes:
        exponent = constant_of(node.operands[1], parameters)
        if exponent >= 0 and exponent.is_integer():
            return degrees[0] * exponent if exponent else 0
    return 0 if max(degrees) <= 0 else math.inf
