"""Formulas to vectorised C functions.

The source is written from a program's checked instructions, with generated names. It holds none of a
user's text, and no number but whole exponents: new parameters or coefficients reuse the compiled code.
"""

import math
import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numba
import numpy as np

from nessfp.formulas.program import Instruction, Program
from nessfp.formulas.tree import COMPARISONS, FUNCTIONS, LONGEST_MULTIPLIED_POWER
from nessfp.support.arrays import Floats

_TEMPLATES = {
    **{name: f"{name}({', '.join(['{}'] * count)})" for name, (count, _) in FUNCTIONS.items()},
    **{sign: f"{{}} {sign} {{}}" for sign in "+-*/"},
    **{sign: f"1.0 if {{}} {sign} {{}} else 0.0" for sign in COMPARISONS},
    "power": "{} ** {}",
    "negative": "-{}",
    "reciprocal": "1.0 / {}",
    "where": "{1} if {0} != 0 else {2}",
    "and": "1.0 if ({} != 0) & ({} != 0) else 0.0",
    "or": "1.0 if ({} != 0) | ({} != 0) else 0.0",
    "not": "1.0 if {} == 0 else 0.0",
}
_NAMESPACE = {name: function for name, (_, function) in FUNCTIONS.items()} | {
    "erf": math.erf,
    "erfc": math.erfc,
}
_POINTER = numba.types.CPointer(numba.float64)
_compiling = threading.Lock()


def compiled(program: Program, parameters: Sequence[float]) -> tuple[Any, Floats]:
    """A C function (points, constants, values, lanes) on arrays with lanes last, and its constants."""
    source, constants = kernel_source(program, parameters)
    with _compiling:  # so that threads which miss the cache together compile once
        return _compile(source), constants


def kernel_source(program: Program, parameters: Sequence[float]) -> tuple[str, Floats]:
    constants: list[float] = []
    hoisted, looped = [], []
    varying: set[int] = set()
    for slot, instruction in enumerate(program.instructions):
        operation, operands, value = instruction
        if operation == "variable":
            expression = f"points[{int(value)} * lanes + lane]"
        elif operands:
            expression = _expression(instruction, program)
        else:
            expression = f"constants[{len(constants)}]"
            constants.append(parameters[int(value)] if operation == "parameter" else value)
        if operation == "variable" or varying.intersection(operands):
            varying.add(slot)
            looped.append(f"        v{slot} = {expression}")
        else:
            hoisted.append(f"    v{slot} = {expression}")
    stores = [f"        values[{row} * lanes + lane] = v{slot}" for row, slot in enumerate(program.outputs)]
    header, loop = "def evaluate(points, constants, values, lanes):", "    for lane in range(lanes):"
    return "\n".join([header, *hoisted, loop, *looped, *stores]), np.array(constants, dtype=np.float64)


def _expression(instruction: Instruction, program: Program) -> str:
    names = [f"v{slot}" for slot in instruction.operands]
    if instruction.operation == "power":
        kind, _, exponent = program.instructions[instruction.operands[1]]
        if kind == "number" and abs(exponent) <= LONGEST_MULTIPLIED_POWER and exponent == int(exponent):
            multiplied = f"{names[0]} ** {abs(int(exponent))}"
            return multiplied if exponent >= 0 else f"1.0 / {multiplied}"
    return _TEMPLATES[instruction.operation].format(*names)


@lru_cache(maxsize=128)
def _compile(source: str) -> Any:
    namespace: dict[str, Any] = {**_NAMESPACE, "__name__": __name__}
    exec(source, namespace)  # noqa: S102  (generated above, from the templates alone)
    signature = numba.void(_POINTER, _POINTER, _POINTER, numba.int64)
    return numba.cfunc(signature, error_model="numpy")(namespace["evaluate"])
