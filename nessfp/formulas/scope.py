"""The names that formulas may use: a model's variables and parameters."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from nessfp.errors import ModelError
from nessfp.formulas.tree import PI, Node
from nessfp.support.arrays import Floats, real_number
from nessfp.support.names import listing, unknown_name

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"


class Scope(NamedTuple):
    """Checked names. Trees refer to variables and parameters by their positions here."""

    variables: tuple[str, ...]
    parameter_names: tuple[str, ...]
    parameter_values: tuple[float, ...]

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.parameter_names, self.parameter_values, strict=True))

    def leaf(self, name: str) -> Node:
        """The node that `name` stands for. The micro sign finds μ, unless both are defined."""
        names = self.variables + self.parameter_names
        if name not in names:
            name = next((known for known in names if _plain(known) == _plain(name)), name)
        if name in self.variables:
            return Node("variable", value=self.variables.index(name))
        if name in self.parameter_names:
            return Node("parameter", value=self.parameter_names.index(name))
        if name in ("pi", "π"):
            return PI
        advice = "write exp(1) for Euler's number" if name in ("e", "E") else "or define it as a parameter"
        advice += ", or give drive_period if it is the time" * (name == "t")
        raise ModelError(f"{unknown_name('name', name, (*names, 'pi'))}; {advice}")

    def place(self, point: Floats) -> str:
        """A point as words for a message."""
        names = self.variables or default_variables(len(point))
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, point, strict=True))


def default_variables(dimension: int) -> tuple[str, ...]:
    """x, y and z, or x0, x1, ... beyond three dimensions."""
    return ("x", "y", "z")[:dimension] if dimension <= 3 else tuple(f"x{axis}" for axis in range(dimension))


def checked_scope(variables: Any, parameters: Any) -> Scope:
    """Check the names and the values. One string may list the variables, as in "x, y"."""
    if isinstance(variables, str):
        variables = variables.replace(",", " ").split()
    if variables is not None and (not isinstance(variables, Iterable) or isinstance(variables, set)):
        raise ModelError(f'variables must be a list of names, such as ["x", "y"], but is {variables!r:.60}')
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ModelError(f'parameters must map names to numbers, as in {{"k": 1}}, but is {parameters!r:.60}')
    variable_names = () if variables is None else tuple(_checked_name(name, "variable") for name in variables)
    parameter_names = tuple(_checked_name(name, "parameter") for name in parameters or ())
    names = variable_names + parameter_names
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ModelError(
            f"{listing(repeated)} is defined twice among the variables and parameters; rename one"
        )
    values = tuple(real_number(value, f"parameter {name}") for name, value in (parameters or {}).items())
    return Scope(variable_names, parameter_names, values)


def _checked_name(name: Any, role: str) -> str:
    if getattr(name, "is_Symbol", False):
        name = name.name
    if not isinstance(name, str) or not _plain(name).isidentifier() or re.search(f"[·{SUPERSCRIPTS}]", name):
        raise ModelError(
            f"{name!r:.60} cannot name a {role}; use letters, digits and underscores, starting with a letter"
        )
    return str(name)


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name)
