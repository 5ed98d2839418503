"""Trees from SymPy expressions. Importing this module loads SymPy."""

from functools import reduce
from typing import Any

import sympy

from nessfp.errors import ModelError
from nessfp.formulas.scope import Scope
from nessfp.formulas.tree import FUNCTIONS, Node, number

_OUR_NAMES = {
    "Abs": "abs",
    "ceiling": "ceil",
    "Mod": "mod",
    "Min": "min",
    "Max": "max",
    "Add": "sum",
    "Mul": "product",
    "Pow": "power",
    "And": "and",
    "Or": "or",
    "Not": "not",
}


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
