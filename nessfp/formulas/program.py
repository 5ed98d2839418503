"""Trees flattened to a list of instructions, in which repeated parts are computed once."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nessfp.formulas.tree import NUMPY_OPERATIONS, Node
from nessfp.support.arrays import Floats

# Temporaries of this length stay in the processor's cache, and below the allocator's threshold for mmap.
_POINTS_PER_PASS = 12_288
_CHAINS = {"sum": ("+", "-", "negative"), "product": ("*", "/", "reciprocal")}


class Instruction(NamedTuple):
    """One operation on the results of earlier instructions, or a leaf with its `value`."""

    operation: str
    operands: tuple[int, ...] = ()
    value: float = 0


class Program:
    """Computes several trees at once. `outputs` holds the instruction that ends each of them."""

    def __init__(self, trees: Iterable[Node]) -> None:
        positions: dict[Instruction, int] = {}
        visited: dict[Node, int] = {}

        def emit(instruction: Instruction) -> int:
            return positions.setdefault(instruction, len(positions))

        def flatten(node: Node) -> int:
            if node in visited:
                return visited[node]
            if node.operation in _CHAINS:
                forward, backward, inverse = _CHAINS[node.operation]
                result = flatten(node.operands[0])
                for operand in node.operands[1:]:
                    if operand.operation == inverse:
                        result = emit(Instruction(backward, (result, flatten(operand.operands[0]))))
                    else:
                        result = emit(Instruction(forward, (result, flatten(operand))))
            else:
                result = emit(Instruction(node.operation, tuple(map(flatten, node.operands)), node.value))
            visited[node] = result
            return result

        self.outputs = tuple(map(flatten, trees))
        self.instructions = tuple(positions)
        last_use = {operand: index for index, step in enumerate(positions) for operand in step.operands}
        self._spent_after = tuple(
            tuple(slot for slot in step.operands if last_use[slot] == index and slot not in self.outputs)
            for index, step in enumerate(positions)
        )

    def __call__(self, points: Floats, parameters: Sequence[float]) -> Floats:
        """Values of shape (n, outputs) at points of shape (n, d). They may be NaN or infinite."""
        values = np.empty((len(points), len(self.outputs)))
        with np.errstate(all="ignore"):
            for first in range(0, len(points), _POINTS_PER_PASS):
                rows = slice(first, first + _POINTS_PER_PASS)
                results = self._run(points[rows].T, parameters)
                for column, slot in enumerate(self.outputs):
                    values[rows, column] = results[slot]
        return values

    def on_lattice(self, axes: Sequence[Floats], parameters: Sequence[float]) -> list[Floats]:
        """Each output at all combinations of these coordinates, in a shape that broadcasts to theirs.

        A part of a formula that needs one variable is then computed along that axis only.
        """
        with np.errstate(all="ignore"):
            results = self._run(np.ix_(*axes), parameters)
        return [results[slot] for slot in self.outputs]

    def _run(self, coordinates: Floats | Sequence[Floats], parameters: Sequence[float]) -> list[Any]:
        results: list[Any] = []
        for (operation, operands, value), spent in zip(self.instructions, self._spent_after, strict=True):
            if operands:
                results.append(NUMPY_OPERATIONS[operation](*[results[slot] for slot in operands]))
            elif operation == "variable":
                results.append(np.ascontiguousarray(coordinates[int(value)]))
            else:
                results.append(np.float64(parameters[int(value)] if operation == "parameter" else value))
            for slot in spent:
                results[slot] = None
        return results


def constant_of(tree: Node, parameters: Sequence[float] = ()) -> float:
    """The value of a tree without variables."""
    return tree.value if tree.is_number else float(Program([tree])(np.empty((1, 0)), parameters)[0, 0])
