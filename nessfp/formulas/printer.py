"""Trees back to text that the parser reads, with every digit of every number."""

from nessfp.errors import ModelError
from nessfp.formulas.scope import Scope
from nessfp.formulas.tree import COMPARISONS, PI, Node

_LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(6)


def number_text(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def tree_text(tree: Node, scope: Scope, most_characters: int) -> str:
    """The formula, with no more brackets than it needs."""

    def written(node: Node, least: int) -> str:
        text, binding = spelled(node)
        if len(text) > most_characters:
            raise ModelError(
                f"the resulting formula is longer than {most_characters:,} characters; simplify the input"
            )
        return text if binding >= least else f"({text})"

    def spelled(node: Node) -> tuple[str, int]:
        operation, operands = node.operation, node.operands
        if node == PI and "pi" not in scope.variables + scope.parameter_names:
            return "pi", _ATOM
        if operation == "number":
            return number_text(node.value), _ATOM if node.value >= 0 else _SUM
        if operation in ("variable", "parameter"):
            return (scope.variables if operation == "variable" else scope.parameter_names)[
                int(node.value)
            ], _ATOM
        if operation == "sum":
            first, *rest = (written(operand, _SUM) for operand in operands)
            return first + "".join(
                f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in rest
            ), _SUM
        if operation == "product":
            text = written(operands[0], _SUM if operands[0].is_number else _PRODUCT)
            for factor in operands[1:]:
                is_divisor = factor.operation == "reciprocal"
                text += "*/"[is_divisor] + written(factor.operands[0] if is_divisor else factor, _POWER)
            text = "-" + text[3:] if text.startswith("-1*") else text
            return text, _SUM if text[0] == "-" else _PRODUCT
        if operation == "negative":
            return "-" + written(operands[0], _PRODUCT), _SUM
        if operation == "reciprocal":
            return "1/" + written(operands[0], _POWER), _PRODUCT
        if operation == "power":
            return "^".join([written(operand, _ATOM) for operand in operands]), _POWER
        if operation in COMPARISONS:
            return f" {operation} ".join([written(operand, _SUM) for operand in operands]), _COMPARISON
        if operation == "not":
            return "~" + written(operands[0], _ATOM), _LOGIC
        if operation in ("and", "or"):
            joint = " & " if operation == "and" else " | "
            return joint.join([written(operand, _COMPARISON) for operand in operands]), _LOGIC
        return f"{operation}({', '.join([written(operand, _LOGIC) for operand in operands])})", _ATOM

    return written(tree, _LOGIC)
