"""Formulas as users write them: parsed into checked trees, and never run as code."""

from nessfp.formulas.formula import Formula, as_function, constant_value

__all__ = ["Formula", "as_function", "constant_value"]
