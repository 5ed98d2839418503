"""The objective and the constraints, as formulas of a steady state's numbers and of the parameters."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nessfp.design.gradients.request import Measure
from nessfp.errors import ModelError
from nessfp.formulas.algebra import derivative
from nessfp.formulas.formula import as_text
from nessfp.formulas.parser import MAX_LENGTH, parse
from nessfp.formulas.printer import tree_text
from nessfp.formulas.program import Program
from nessfp.formulas.scope import checked_scope
from nessfp.formulas.tree import COMPARISONS, Node
from nessfp.support.arrays import Floats

MISMATCH = "mismatch"


class Goal:
    """Row 0 is to be least. Each further row is the margin of a constraint, which is met at 0 or above.

    Attributes
    ----------
    measures : dict
        Every quantity that has a name.
    inputs : list of str
        The quantities and parameters that the formulas read.
    """

    def __init__(
        self,
        model: Any,
        maximize: Any,
        minimize: Any,
        averages: Any,
        fluxes: Any,
        subject_to: Any,
        match: Any,
    ) -> None:
        if maximize is None and minimize is None and match is not None:
            minimize = MISMATCH
        if (maximize is None) == (minimize is None):
            raise ModelError("say what to tune for: one of maximize= and minimize=, or match= alone")
        self.measures = {"entropy_production": Measure("entropy_production")}
        if match is not None:
            self.measures[MISMATCH] = Measure("density", match)
        numbers = [name for name, value in model.parameters.items() if not np.ndim(value)]
        for kind, keyword, named in (("average", "averages", averages), ("flux", "fluxes", fluxes)):
            if not isinstance(named, Mapping | None):
                raise ModelError(f'{keyword} must give each a name, as in {{"Q": ...}}, but is {named!r:.60}')
            for name, spec in (named or {}).items():
                if name in self.measures or name in numbers:
                    raise ModelError(
                        f"the name {name!r} is taken by a parameter or another quantity; choose another"
                    )
                self.measures[name] = Measure(kind, spec)
        # A file may name its averages in words that no formula can hold.
        names = [name for name in (*self.measures, *numbers) if str(name).isidentifier()]
        self._scope = scope = checked_scope(list(dict.fromkeys(names)), None)
        self.verb, self.sign = ("minimize", 1) if maximize is None else ("maximize", -1)
        self.text = as_text(minimize if maximize is None else maximize, self.verb)
        objective = self._parsed(self.text, self.verb)
        if not objective.axes or objective.operation in COMPARISONS:
            raise ModelError(
                f"{self.verb} must be a formula in {', '.join(names)}; put conditions in subject_to"
            )
        texts = (
            [subject_to] if isinstance(subject_to, str) or not np.iterable(subject_to) else list(subject_to)
        )
        conditions = [each for text in texts if text is not None for each in self._conditions(text)]
        self.constraints = [text for text, _ in conditions]
        self.is_equality = np.array([tree.operation == "==" for _, tree in conditions], dtype=bool)
        sides = [tree.operands[:: -1 if "<" in tree.operation else 1] for _, tree in conditions]
        rows = [objective if self.sign > 0 else Node("negative", objective)]
        rows += [Node("sum", larger, Node("negative", smaller)) for larger, smaller in sides]
        self._axes = sorted(frozenset().union(*(row.axes for row in rows)))
        self.inputs = [scope.variables[axis] for axis in self._axes]
        if match is not None and MISMATCH not in self.inputs:
            raise ModelError(
                f'with {self.verb}=, match= acts only through its name; add subject_to=["{MISMATCH} < 0.01"]'
            )
        sizes = [
            Node("abs", objective),
            *(Node("max", *(Node("abs", side) for side in pair)) for pair in sides),
        ]
        self._program = Program(
            [*rows, *sizes, *(derivative(row, axis) for row in rows for axis in self._axes)]
        )

    def __call__(self, inputs: Floats) -> tuple[Floats, Floats, Floats]:
        """The rows, the sizes of what each compares, and their derivatives (rows, inputs)."""
        point, count = np.zeros((1, len(self._scope.variables))), 1 + len(self.constraints)
        point[0, self._axes] = inputs
        found = self._program(point, ())[0]
        return found[:count], found[count : 2 * count], found[2 * count :].reshape(count, -1)

    def _parsed(self, text: str, role: str) -> Node:
        try:
            return parse(text, self._scope, role)
        except ModelError as error:
            if "or define it as a parameter" not in str(error):
                raise
            raise ModelError(
                str(error).replace("define it as a parameter", "name it in averages or fluxes")
            ) from None

    def _conditions(self, text: Any) -> Iterator[tuple[str, Node]]:
        if not isinstance(text, str):
            raise ModelError(f'subject_to takes formulas such as "entropy_production < 2", not {text!r:.60}')
        pending = [whole := self._parsed(text, "subject_to")]
        while pending:
            tree = pending.pop()
            if tree.operation == "and":
                pending += tree.operands[::-1]
            elif tree.operation in COMPARISONS and tree.operation != "!=" and tree.axes:
                yield text if tree is whole else tree_text(tree, self._scope, MAX_LENGTH), tree
            else:
                raise ModelError(
                    f"the constraint {text!r:.80} must compare quantities by <, > or ==; correct it"
                )
