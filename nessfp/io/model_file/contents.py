"""What a model file holds, and what a kind of model must say to have one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from nessfp.errors import ModelError
from nessfp.io.model_file.section import Section
from nessfp.io.model_file.source import Overrides, Source
from nessfp.kinds import KINDS
from nessfp.support.results import Columns, Part

# The tables that ask a steady state how a current fluctuates. Each is the name of a method.
FLUCTUATIONS = {
    "cumulants": ("of", "order"),
    "generating_function": ("of", "s"),
    "rate_function": ("of", "velocities"),
}


@dataclass(frozen=True, eq=False)
class ModelFile:
    """A model with its file's settings. A sweep's checkpoint knows the file by these fields.

    `averages` and `fluxes` map the file's names to what its form measures. `requests` maps a table such as
    `evolve` to its checked arguments. `target` is what a designed model should reach. `source` is None for
    a table of rates.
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
    def form(self) -> "FileForm":
        return file_forms()[self.kind]

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The file, and those that it names."""
        return (Path(self.path), *(self.source.document.attachments if self.source else ()))

    @property
    def is_exact(self) -> bool:
        """Whether the model has closed forms, and is to be solved by them."""
        return self.form.has_closed_forms and self.method in ("auto", "exact")

    @cached_property
    def on_grid(self) -> Any:
        """The model in the form that solves on a grid."""
        return self.form.on_grid(self)

    def steady_state(self) -> Any:
        """The steady state, by the file's method and to its tolerance."""
        return self.form.steady_state(self)

    def measure(self, state: Any) -> dict[str, float]:
        """The file's averages and fluxes in `state`, by name."""
        values = {}
        for measure, named in ((self.form.average, self.averages), (self.form.flux, self.fluxes)):
            for name, observable in named.items():
                try:
                    values[name] = float(measure(state, observable))
                except ModelError as error:
                    raise ModelError(f"{self.path}: cannot measure {name!r}: {error}") from None
        return values


class FileForm:
    """How one kind of model is read, written and asked. `nessfp.kinds` lists it under the job `file`.

    A new kind needs `defining_keys`, `read` and `entries`. Each other method serves one table or option.
    """

    # Any one of these says that a file without `kind` is of this kind.
    defining_keys: ClassVar[tuple[str, ...]]
    other_keys: ClassVar[tuple[str, ...]] = ()
    solve_keys: ClassVar[tuple[str, ...]] = ()
    has_closed_forms: ClassVar[bool] = False
    # The keys of a wanted steady state. The first marks a target file.
    state_keys: ClassVar[tuple[str, ...]] = ()
    # The tables that ask for further results, with their keys.
    requests: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def read(self, top: Section) -> dict[str, Any]:
        """The fields of `ModelFile` that define the model: `model`, and any `variables` and `grid`."""
        raise NotImplementedError

    def entries(self, model: Any, variables: Sequence[str] | None) -> dict[str, Any]:
        """The keys and tables from which `read` builds the model again."""
        raise NotImplementedError

    def methods(self) -> tuple[str, ...]:
        """What [solve] and `--method` may name."""
        return ("auto",)

    def columns(self, model: Any) -> Columns:
        """The model as a table."""
        raise ModelError(f"this {type(model).__name__} does not fit one table; save it as .npz or .toml")

    def read_state(self, section: Section, model: Any) -> dict[str, Any]:
        """The keywords of the kind's `from_steady_state`, as far as they describe the state."""
        return {}

    def read_average(self, section: Section, name: str, file: ModelFile) -> Any:
        """One entry of [averages], as `average` takes it."""
        return section.require(name)

    def read_flux(self, section: Section, name: str, file: ModelFile) -> Any:
        """One entry of [fluxes], as `flux` takes it."""
        return section.require(name)

    def read_argument(self, section: Section, key: str, file: ModelFile) -> Any:
        """One entry of a table of `requests` whose meaning depends on the kind, such as `start`."""
        return section.require(key)

    def read_current(self, section: Section, fluxes: Section, file: ModelFile) -> Any:
        """What the key `of` counts, in a table of `FLUCTUATIONS`: here, an entry of [fluxes] by its name."""
        if (name := section.text("of")) not in fluxes:
            raise section.error("of", f"of must name an entry of [fluxes]; add {name!r:.60} there")
        return self.read_flux(fluxes, name, file)

    def steady_state(self, file: ModelFile) -> Any:
        return file.model.steady_state(method=file.method, rtol=file.rtol)

    def average(self, state: Any, observable: Any) -> Any:
        return state.average(observable)

    def flux(self, state: Any, observable: Any) -> Any:
        return state.flux(observable)

    def average_errors(self, file: ModelFile, state: Any) -> dict[str, float] | None:
        """The numerical errors of the file's averages, if the state knows them."""
        return None

    def headlines(self, file: ModelFile, state: Any) -> dict[str, Any]:
        """What a sweep reports, beside the totals, if the file names no average or flux."""
        return {}

    def answer(self, file: ModelFile, request: str, **arguments: Any) -> Any:
        """The result that one of the `requests` asks for."""
        method = {"spectrum": "modes", "passage": "mean_first_passage_time"}.get(request, request)
        counts = [arguments.pop("count")] if "count" in arguments else []
        return getattr(file.on_grid, method)(*counts, **arguments)

    def on_grid(self, file: ModelFile) -> Any:
        """The model that answers `requests`, if the file's own needs another form for that."""
        return file.model

    def grid_with(self, file: ModelFile, cells: Any, option: str) -> Any:
        """The file's box, or the automatic one, with these numbers of cells."""
        raise ModelError(f"{option} concerns a grid, and a {file.kind} has none; leave it out")

    def start(self, file: ModelFile, text: str) -> Any:
        """Where `--start` says that a simulation begins."""
        return file.steady_state() if text == "steady" else text

    def time_step(self, duration: float) -> float | None:
        """The step of a simulation that was given none."""
        return None

    def measured_on(self, file: ModelFile, statistics: Any) -> list[Part]:
        """The file's own quantities in the statistics of a simulation."""
        return []


def file_forms() -> dict[str, FileForm]:
    """The form of each kind of model that has one."""
    return {name: kind.handler("file")() for name, kind in KINDS.items() if "file" in kind.handlers}
