"""`parameters` and `with_parameters`, which every model has."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from nessfp.errors import ModelError
from nessfp.support.frozen import Frozen
from nessfp.support.names import unknown_name


class Recipe(NamedTuple):
    """How a model follows from named parameters. `build` takes those that change, and must pickle."""

    build: Callable[[dict[str, Any]], Any]
    values: dict[str, Any]
    is_file: bool = False


class Parametrised(Frozen):
    """A model that can be built again with other parameters: its recipe's, or else its own."""

    _recipe: Recipe | None = None
    _HOW_TO_NAME_PARAMETERS = "declare it with parameters=, or under [parameters] in a model file"

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of what `with_parameters` can change, by name.

        These are the names in the model's formulas, the SymPy symbols in a chain's rates, or those under its
        file's `[parameters]`. A model made of plain numbers has its arrays: "rates" or the names of its
        channels for a chain, and "force", "noise" and "mean" if it is linear.
        """
        return dict(self._recipe.values if self._recipe and self._recipe.values else self._own_parameters())

    def with_parameters(self, /, **values: Any) -> Self:
        """Build the same model with other values of some parameters.

        Parameters
        ----------
        **values
            New values, by their names in `parameters`. A linear model also takes `diffusion` or `sigma` in
            place of `noise`.

        Returns
        -------
        model
            A new model of the same class. If it came from a file, whatever the file derives from the
            parameters follows them: other parameters, and the grid.

        Examples
        --------
        >>> import nessfp as nf
        >>> nf.Langevin("-k*x", noise=1, parameters={"k": 1}).with_parameters(k=3).parameters
        {'k': 3.0}
        """
        recipe = self._recipe
        named = {name: values.pop(name) for name in list(values) if recipe and name in recipe.values}
        for name in values:
            if name not in self._own_keywords():
                unknown = unknown_name("parameter", name, self.parameters)
                raise ModelError(f"{unknown}; or {self._HOW_TO_NAME_PARAMETERS}")
        model = recipe.build(named) if recipe and named else self
        return model._rebuilt(values) if values else model

    def _own_parameters(self) -> dict[str, Any]:
        raise NotImplementedError

    def _own_keywords(self) -> tuple[str, ...]:
        """The names that `_rebuilt` takes."""
        return tuple(self._own_parameters())

    def _rebuilt(self, values: dict[str, Any]) -> Self:
        raise NotImplementedError
