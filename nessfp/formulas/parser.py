"""Formula text to a checked tree, through a whitelist over `ast`.

Names and numbers are swapped for placeholders first. Python's parser therefore never sees users' words,
and any identifier, `lambda` included, is a valid name.
"""

import ast
import math
import re
from collections.abc import Callable
from functools import reduce

from nessfp.errors import ModelError
from nessfp.formulas.program import constant_of
from nessfp.formulas.scope import SUPERSCRIPTS, Scope
from nessfp.formulas.tree import COMPARISONS, FUNCTIONS, ONE, Node, number
from nessfp.support.names import unknown_name

MAX_LENGTH = 50_000
MAX_NESTING = 64
MAX_TERMS = 1_000
MAX_POWER = 1_000

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‐‑﹣－", "-") | dict.fromkeys("×·⋅∗", "*") | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
)
_RAISED = str.maketrans(SUPERSCRIPTS, "0123456789-")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<operator>\*\*|[<>=!]=|&&|\|\||[-+*/^%()<>,&|~])"
    r"|(?P<name>(?:\w|[^\x00-\x7f\s])+)"
    r"|(?P<other>\S)"
)
_PYTHON_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "~": "not"}
_COMPARISONS = dict(zip((ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq), COMPARISONS, strict=True))
_CHAINS = (("sum", ast.Add, ast.Sub, "negative"), ("product", ast.Mult, ast.Div, "reciprocal"))
_SYNONYMS = {"ln": "log", "minimum": "min", "maximum": "max", "arctan2": "atan2"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_TOO_DEEP = f"it is nested more than {MAX_NESTING} levels deep; flatten it, or give a callable"
_TOO_MANY = f"it has more than {MAX_TERMS:,} terms in a row; group them in brackets, or give a callable"


def parse(text: str, scope: Scope, name: str = "formula") -> Node:
    """The tree of `text`, or a `ModelError` that says what is wrong with it."""
    try:
        if len(text) > MAX_LENGTH:
            raise ModelError(f"it is longer than {MAX_LENGTH:,} characters; shorten it, or give a callable")
        source, words = _with_placeholders(text, scope)
        try:
            syntax = ast.parse(source, mode="eval").body
        except SyntaxError:
            raise ModelError("an operator or a comma lacks an operand; complete it") from None
        except (RecursionError, MemoryError):
            raise ModelError(f"{_TOO_MANY}, or {_TOO_DEEP}") from None
        tree = _Whitelist(words, scope).tree(syntax, 0)
        _compound_power(tree)
    except ModelError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise ModelError(f"in {name} {shown!r}: {error}") from None
    return tree


def _with_placeholders(text: str, scope: Scope) -> tuple[str, dict[str, str | float]]:
    text = re.sub(f"[{SUPERSCRIPTS}]+", lambda raised: f"^({raised[0].translate(_RAISED)})", text)
    pieces: list[str] = []
    words: dict[str, str | float] = {}
    depth, previous_kind, previous = 0, "operator", ""
    for match in _TOKEN.finditer(text.translate(_TYPOGRAPHY)):
        kind, token = str(match.lastgroup), match[0]
        if token in ("and", "or", "not") and token not in scope.variables + scope.parameter_names:
            kind = "operator"
        if kind == "other":
            advice = {
                ".": "write functions without a prefix, as in sin(x)",
                "=": "give the right-hand side only, or compare with ==",
            }.get(token, "use numbers, names, + - * / ^, round brackets and functions")
            raise ModelError(f"the character {token!r} is not allowed; {advice}")
        follows_value = previous_kind != "operator" or previous == ")"
        if follows_value and (kind != "operator" or (token == "(" and previous_kind != "name")):
            raise ModelError(
                f"an operator is missing between {previous!r:.40} and {token!r:.40}; write products with *"
            )
        depth += (token == "(") - (token == ")")
        if depth > MAX_NESTING:
            raise ModelError(_TOO_DEEP)
        if depth < 0:
            raise ModelError("a bracket closes that was never opened; balance the brackets")
        if kind == "operator":
            pieces.append(_PYTHON_OPERATORS.get(token, token))
        else:
            pieces.append(f"w{len(words)}")
            words[pieces[-1]] = _literal(token) if kind == "number" else token
        previous_kind, previous = kind, token
    if depth:
        raise ModelError("a bracket is never closed; balance the brackets")
    if not pieces:
        raise ModelError("it is empty; write 0 for no term")
    return " ".join(pieces), words


def _literal(token: str) -> float:
    value = float(token)
    if math.isinf(value) or (value == 0 and token.lower().partition("e")[0].strip("0.")):
        raise ModelError(f"the number {token:.40} is beyond the range of floating point; rescale the units")
    return value


class _Whitelist:
    """Turns the few kinds of syntax that a formula may hold into nodes, and refuses the rest."""

    def __init__(self, words: dict[str, str | float], scope: Scope) -> None:
        self.words = words
        self.scope = scope

    def tree(self, syntax: ast.expr, depth: int) -> Node:
        if depth > MAX_NESTING:
            raise ModelError(_TOO_DEEP)

        def inner(operand: ast.expr) -> Node:
            return self.tree(operand, depth + 1)

        match syntax:
            case ast.Name(id=placeholder):
                word = self.words[placeholder]
                return self.scope.leaf(word) if isinstance(word, str) else number(word)
            case ast.UnaryOp(op=ast.UAdd()):
                return inner(syntax.operand)
            case ast.UnaryOp(op=ast.USub()):
                operand = inner(syntax.operand)
                return number(0 - operand.value) if operand.is_number else Node("negative", operand)
            case ast.UnaryOp(op=ast.Not()):
                return Node("not", inner(syntax.operand))
            case ast.BinOp(op=ast.Pow()):
                return _power(inner(syntax.left), inner(syntax.right))
            case ast.BinOp(op=ast.Mod()):
                return Node("mod", inner(syntax.left), inner(syntax.right))
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
                return _chain(syntax, inner)
            case ast.BoolOp():
                return _paired(
                    "and" if isinstance(syntax.op, ast.And) else "or", [*map(inner, syntax.values)]
                )
            case ast.Compare():
                sides = [inner(side) for side in (syntax.left, *syntax.comparators)]
                if any(map(_holds_comparison, sides[1:-1])):  # inner sides are used twice, and would multiply
                    raise ModelError("a chain of comparisons holds another; join them with 'and'")
                tests = zip(syntax.ops, sides, sides[1:], strict=False)
                return _paired("and", [Node(_COMPARISONS[type(test)], *pair) for test, *pair in tests])
            case ast.Call(func=ast.Name(id=placeholder), keywords=[]):
                return self._call(str(self.words[placeholder]), [inner(operand) for operand in syntax.args])
            case ast.Tuple(elts=[_, *_]):
                raise ModelError(
                    "a comma stands outside a function; write decimals with a point, and give one "
                    "formula for each component"
                )
        raise ModelError("an operator or a bracket lacks an operand; complete it")

    def _call(self, word: str, arguments: list[Node]) -> Node:
        name = _SYNONYMS.get(word, word)
        if name in ("min", "max") and len(arguments) > 2:
            return _paired(name, arguments)
        known = [*FUNCTIONS, *_RECIPROCALS, "pow", "heaviside"]
        if name not in known:
            if word in (*self.scope.variables, *self.scope.parameter_names, "pi"):
                raise ModelError(f"{word} is not a function; write {word}*(...) for a product")
            raise unknown_name("function", word, [*known, *_SYNONYMS])
        count = FUNCTIONS[name][0] if name in FUNCTIONS else 1 + (name == "pow")
        if len(arguments) != count:
            raise ModelError(f"{word} takes {count} argument{'s' * (count > 1)}, but has {len(arguments)}")
        if name == "pow":
            return _power(*arguments)
        if name == "heaviside":
            return Node("product", number(0.5), Node("sum", ONE, Node("sign", *arguments)))
        if name in _RECIPROCALS:
            return Node("reciprocal", Node(_RECIPROCALS[name], *arguments))
        return Node(name, *arguments)


def _chain(syntax: ast.BinOp, inner: Callable[[ast.expr], Node]) -> Node:
    operation, forward, backward, inverse = _CHAINS[isinstance(syntax.op, ast.Mult | ast.Div)]
    operands: list[Node] = []
    rest: ast.expr = syntax
    while isinstance(rest, ast.BinOp) and isinstance(rest.op, forward | backward):
        operand = inner(rest.right)
        operands.append(Node(inverse, operand) if isinstance(rest.op, backward) else operand)
        rest = rest.left
        if len(operands) >= MAX_TERMS:
            raise ModelError(_TOO_MANY)
    return Node(operation, inner(rest), *reversed(operands))


def _paired(operation: str, operands: list[Node]) -> Node:
    """A balanced tree of a binary operation, which stays shallow however many operands there are."""
    if len(operands) <= 2:
        return reduce(lambda left, right: Node(operation, left, right), operands)
    half = len(operands) // 2
    return Node(operation, _paired(operation, operands[:half]), _paired(operation, operands[half:]))


def _holds_comparison(node: Node) -> bool:
    return node.operation in COMPARISONS or any(map(_holds_comparison, node.operands))


def _is_literal(node: Node) -> bool:
    return not node.axes and node.operation != "parameter" and all(map(_is_literal, node.operands))


def _power(base: Node, exponent: Node) -> Node:
    if not _is_literal(exponent):
        return Node("power", base, exponent)
    power = Node("power", base, number(constant_of(exponent)))
    value = constant_of(power) if _is_literal(base) else power.operands[1].value
    if not math.isfinite(value):
        raise ModelError("a constant power is too large for floating point, or not real; correct it")
    return number(value) if _is_literal(base) else power


def _compound_power(node: Node) -> float:
    """The largest product of nested constant exponents, which must stay within `MAX_POWER`."""
    power = max(map(_compound_power, node.operands), default=1.0)
    if node.operation == "power" and node.operands[1].is_number:
        power *= max(1.0, abs(node.operands[1].value))
    if power > MAX_POWER:
        raise ModelError(
            f"it raises to the power {power:g}, and the limit is {MAX_POWER:,}; lower the exponent"
        )
    return power
