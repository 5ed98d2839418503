"""What a model file holds: a model, where and how to solve it, and what to ask of the solution."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from nessfp.errors import ModelError
from nessfp.io.model_file.source import Overrides, Source


@dataclass(frozen=True, eq=False)
class ModelFile:
    """A model with its file's settings.

    `averages` and `fluxes` map the file's names to what a state's `average` and `flux` take. `requests`
    maps a table such as `evolve` to its checked arguments. `target` is what a designed model should reach.
    `source` is None for a table of rates.
    """

    path: str
    kind: str
    model: Any
    source: Source | None = None
    overrides: Overrides = field(default_factory=dict)
    title: str = ""
    parameters: Mapping[str, float] = field(default_factory=dict)
    variables: tuple[str, ...] = ()
    grid: Any = None
    method: str = "auto"
    rtol: float | None = None
    wants_steady_state: bool = True
    averages: Mapping[str, Any] = field(default_factory=dict)
    fluxes: Mapping[str, Any] = field(default_factory=dict)
    requests: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    target: Any = None

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The file, and those that it names."""
        return (Path(self.path), *(self.source.document.attachments if self.source else ()))

    @property
    def is_exact(self) -> bool:
        """Whether the model is linear and is to be solved without a grid."""
        return self.kind == "linear" and self.method in ("auto", "exact")

    @property
    def grid_method(self) -> str:
        """The route for whatever needs a grid."""
        return "auto" if self.method == "exact" else self.method

    @cached_property
    def langevin(self) -> Any:
        """A linear or Langevin model in the form that solves on a grid."""
        if self.kind == "langevin":
            return self.model
        from nessfp.io.model_file.continuous import linear_on_grid

        return linear_on_grid(self.model, self.variables, self.parameters, self.grid)

    def with_parameters(self, overrides: Overrides) -> "ModelFile":
        """The same file with other values of some parameters."""
        from nessfp.io.model_file.reading import with_parameters

        return with_parameters(self, overrides)

    def steady_state(self) -> Any:
        """The steady state, by the file's method and to its tolerance."""
        if self.kind == "chain":
            return self.model.steady_state(method=self.method)
        if self.is_exact:
            return self.model.steady_state()
        return self.langevin.steady_state(self.grid, method=self.method, rtol=self.rtol)

    def measure(self, state: Any) -> dict[str, float]:
        """The file's averages and fluxes in `state`, by name."""
        from nessfp.io.model_file.observables import average_in, flux_in

        values = {}
        for measure, named in ((average_in, self.averages), (flux_in, self.fluxes)):
            for name, observable in named.items():
                try:
                    values[name] = measure(state, observable)
                except ModelError as error:
                    raise ModelError(f"{self.path}: cannot measure {name!r}: {error}") from None
        return values
