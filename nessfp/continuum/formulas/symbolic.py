"""Trees to and from SymPy. Importing this module loads SymPy."""

from functools import reduce
from typing import Any

import sympy

from nessfp.continuum.formulas.scope import Scope
from nessfp.continuum.formulas.tree import COMPARISONS, FUNCTIONS, PI, Node, number
from nessfp.errors import ModelError

_LARGEST_EXACT_INTEGER = 1e6
_SYMPY_NAMES = {"abs": "Abs", "ceil": "ceiling", "mod": "Mod", "min": "Min", "max": "Max"}
_OUR_NAMES = {theirs: ours for ours, theirs in _SYMPY_NAMES.items()} | {
    "Add": "sum",
    "Mul": "product",
    "Pow": "power",
    "And": "and",
    "Or": "or",
    "Not": "not",
}
_COMPOSED = {
    "sum": sympy.Add,
    "product": sympy.Mul,
    "power": sympy.Pow,
    "negative": lambda argument: sympy.Mul(-1, argument),
    "reciprocal": lambda argument: sympy.Pow(argument, -1),
    "expm1": lambda argument: sympy.exp(argument) - 1,
    "log1p": lambda argument: sympy.log(1 + argument),
    "log2": lambda argument: sympy.log(argument) / sympy.log(2),
    "log10": lambda argument: sympy.log(argument) / sympy.log(10),
    "cbrt": lambda argument: sympy.sign(argument) * sympy.cbrt(sympy.Abs(argument)),
    "hypot": lambda left, right: sympy.sqrt(left**2 + right**2),
}
_LOGIC = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}


def to_sympy(node: Node, scope: Scope) -> Any:
    """The expression, in real symbols. Only sums of monomials are simplified: more could take forever."""
    operation = node.operation
    if node == PI:
        return sympy.pi
    if operation == "number":
        is_exact = node.value.is_integer() and abs(node.value) <= _LARGEST_EXACT_INTEGER
        return sympy.Integer(int(node.value)) if is_exact else sympy.Float(node.value)
    if operation in ("variable", "parameter"):
        names = scope.variables if operation == "variable" else scope.parameter_names
        return sympy.Symbol(names[int(node.value)], real=True)
    if operation in COMPARISONS or operation in _LOGIC:
        return _choice(_condition(node, scope), sympy.S.One, sympy.S.Zero)
    if operation == "where":
        condition, *branches = node.operands
        return _choice(_condition(condition, scope), *(to_sympy(branch, scope) for branch in branches))
    operands = [to_sympy(operand, scope) for operand in node.operands]
    build = _COMPOSED.get(operation) or getattr(sympy, _SYMPY_NAMES.get(operation, operation))
    if _is_rational(node):
        return build(*operands)
    with sympy.evaluate(False):
        return build(*operands)


def _is_rational(node: Node) -> bool:
    if node.operation == "power":
        base, exponent = node.operands
        return not base.operands and exponent.is_number
    is_arithmetic = not node.operands or node.operation in ("sum", "product", "negative", "reciprocal")
    return is_arithmetic and all(map(_is_rational, node.operands))


def _choice(condition: Any, chosen: Any, other: Any) -> Any:
    # The constructors of Piecewise and its pairs rewrite nested conditions, at exponential cost.
    pair = sympy.functions.elementary.piecewise.ExprCondPair
    pieces = sympy.Basic.__new__(pair, chosen, condition), sympy.Basic.__new__(pair, other, sympy.true)
    return sympy.Basic.__new__(sympy.Piecewise, *pieces)


def _condition(node: Node, scope: Scope) -> Any:
    if node.operation in _LOGIC:
        return _LOGIC[node.operation](*[_condition(part, scope) for part in node.operands], evaluate=False)
    if node.operation in COMPARISONS:
        left, right = (to_sympy(operand, scope) for operand in node.operands)
        return sympy.Expr.__new__(sympy.Rel.ValidRelationOperator[node.operation], left, right)
    return sympy.Ne(to_sympy(node, scope), 0, evaluate=False)


def from_sympy(expression: Any) -> tuple[Node, Scope]:
    """The tree of a SymPy expression, and a scope that holds its symbols as variables."""
    if not isinstance(expression, sympy.Basic):
        raise ModelError(f"{expression!r:.60} is no SymPy expression; give one scalar expression")
    scope = Scope(tuple(sorted({str(symbol) for symbol in expression.free_symbols})), (), ())

    def convert(part: Any) -> Node:
        name = type(part).__name__
        operation = _OUR_NAMES.get(name, name)
        if part.is_Symbol:
            return scope.leaf(str(part))
        if part in (sympy.true, sympy.false):
            return number(bool(part))
        if (part.is_Number or part.is_NumberSymbol) and part.is_finite:
            return number(float(part))
        if name == "Piecewise" and part.args[-1].cond == sympy.true:
            tree = convert(part.args[-1].expr)
            for piece in reversed(part.args[:-1]):
                tree = Node("where", convert(piece.cond), convert(piece.expr), tree)
            return tree
        if name == "Heaviside":
            return Node("product", number(0.5), Node("sum", number(1), Node("sign", convert(part.args[0]))))
        if part.is_Relational:
            operation = part.rel_op
        elif operation not in (*FUNCTIONS, *_OUR_NAMES.values()):
            raise ModelError(f"a formula cannot hold SymPy's {name}; rewrite it, or give a callable")
        operands = [convert(operand) for operand in (part.as_ordered_terms() if part.is_Add else part.args)]
        if operation in ("and", "or", "min", "max"):
            return reduce(lambda left, right: Node(operation, left, right), operands)
        if operation == "power" and operands[1] == number(-1):
            return Node("reciprocal", operands[0])
        if operation == "log" and len(operands) == 2:
            return Node("product", Node("log", operands[0]), Node("reciprocal", Node("log", operands[1])))
        return Node(operation, *operands)

    return convert(expression), scope
