"""The names of `nessfp.formulas`, where the first release had them."""

from nessfp.formulas import Formula, as_function, constant_value

__all__ = ["Formula", "as_function", "constant_value"]
