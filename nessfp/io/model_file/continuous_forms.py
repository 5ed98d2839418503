"""The model files of linear and Langevin models."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.model_file.contents import FLUCTUATIONS, FileForm, ModelFile
from nessfp.io.model_file.continuous import DRIVING_KEYS, NOISE_KEYS, axis_of, read_langevin, read_linear
from nessfp.io.model_file.section import Section
from nessfp.io.model_file.wanted_state import wanted_gaussian_state
from nessfp.io.model_file.writing import langevin_entries, linear_entries
from nessfp.support.arrays import Floats

if TYPE_CHECKING:
    from nessfp.formulas import Formula

_KEYS = (*NOISE_KEYS, "variables", "odd", "grid", "mesh")
_MOST_HEADLINE_VARIABLES = 4
_DEFAULT_EXACT_STEPS = 1000


class Average(NamedTuple):
    """A formula, and the variables that occur in it. A sweep's checkpoint knows it by both."""

    formula: Any
    axes: tuple[int, ...]


class Plane(NamedTuple):
    """The part `where` of the plane on which a variable has a given value."""

    variable: str
    position: float
    where: Any


class LangevinForm(FileForm):
    """Everything is solved on the file's domain, or on an automatic one."""

    defining_keys: ClassVar[tuple[str, ...]] = ("drift",)
    other_keys: ClassVar[tuple[str, ...]] = ("convention", "periods", "limits", *DRIVING_KEYS, *_KEYS)
    solve_keys = ("rtol",)
    state_keys: ClassVar[tuple[str, ...]] = ("log_density", "circulation", "current")
    requests: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "evolve": ("start", "times", "rtol", "absorbing"),
        "spectrum": ("count", "absorbing", "rtol"),
        "passage": ("targets", "at", "rtol"),
        "committor": ("sources", "targets", "at", "rtol"),
        "reactive_flux": ("sources", "targets", "rtol"),
        **FLUCTUATIONS,
        "views": ("fields", "marginals", "axes", "slice"),
    }

    def read(self, top: Section) -> dict[str, Any]:
        model, variables, grid = read_langevin(top, top.one_key(NOISE_KEYS))
        return {"model": model, "variables": variables, "grid": grid}

    def entries(self, model: Any, variables: Sequence[str] | None) -> dict[str, Any]:
        return langevin_entries(model)

    def methods(self) -> tuple[str, ...]:
        from nessfp.continuum.routes.table import ROUTES

        return ("auto", *["exact"] * self.has_closed_forms, *ROUTES)

    def read_state(self, section: Section, model: Any) -> dict[str, Any]:
        section.require("log_density")
        return {key: section.formulas(key) for key in self.state_keys if key in section}

    def read_average(self, section: Section, name: str, file: ModelFile) -> Average:
        formula = _formula(section, name, file, has_time=bool(getattr(file.model, "drive_period", None)))
        words = set(re.findall(r"[^\W\d]\w*", formula.text))
        return Average(formula, tuple(axis for axis, name in enumerate(file.variables) if name in words))

    def read_flux(self, section: Section, name: str, file: ModelFile) -> Plane:
        section = section.table(name).allow(Plane._fields)
        return Plane(
            file.variables[axis_of(section, "variable", section.require("variable"), file.variables)],
            section.number("position"),
            _formula(section, "where", file) if "where" in section else None,
        )

    def read_current(self, section: Section, fluxes: Section, file: ModelFile) -> int:
        return axis_of(section, "of", section.require("of"), file.variables)

    def read_argument(self, section: Section, key: str, file: ModelFile) -> Any:
        if key in self.requests["views"]:
            return _chosen_axes(section, key, file.variables)
        if key == "at":
            return _points(section, key, len(file.variables))
        if key == "start" and not isinstance(section.require(key), str):
            points = _points(section, key, len(file.variables))
            if len(points) != 1:
                raise section.error(key, "start must be one point, or a formula for the density")
            return points[0]
        return section.text(key) if key == "start" else section.texts(key)

    def steady_state(self, file: ModelFile) -> Any:
        return file.on_grid.steady_state(file.grid, method=file.method, rtol=file.rtol)

    def average(self, state: Any, observable: Average) -> Any:
        return state.average(observable.formula.text)

    def flux(self, state: Any, observable: Plane) -> Any:
        return state.flux(*observable)

    def average_errors(self, file: ModelFile, state: Any) -> dict[str, float] | None:
        if file.is_exact or state.error is None:
            return None
        return {name: state.average_error(average.formula.text) for name, average in file.averages.items()}

    def headlines(self, file: ModelFile, state: Any) -> dict[str, Any]:
        if len(file.variables) > _MOST_HEADLINE_VARIABLES:
            return {}
        moments = {"mean": state.mean, "variance": np.diagonal(state.covariance)}
        return {name: dict(zip(file.variables, values, strict=True)) for name, values in moments.items()}

    def answer(self, file: ModelFile, request: str, **arguments: Any) -> Any:
        method = file.method if file.method in ("fipy", "chain") else "auto"  # only cells answer these
        return super().answer(file, request, grid=file.grid, method=method, **arguments)

    def grid_with(self, file: ModelFile, cells: Any, option: str) -> Any:
        from nessfp.continuum import Grid

        if isinstance(file.grid, Grid):
            return file.grid.with_shape(cells)
        if file.grid is not None and option == "--shape":
            raise ModelError("--shape concerns a [grid]; for a [mesh], change its cell_size")
        return file.on_grid.automatic_grid(cells)

    def start(self, file: ModelFile, text: str) -> Any:
        from nessfp.formulas import constant_value

        if text == "steady":
            return file.steady_state()
        point = [
            constant_value(part, file.parameters, name="--start") for part in text.strip("[] ").split(",")
        ]
        if len(point) != len(file.variables):
            raise ModelError(
                f"--start needs one number for each of {', '.join(file.variables)}, between commas"
            )
        return point

    def time_step(self, duration: float) -> float:
        raise ModelError("a Langevin model needs a time step; add --dt, well below its fastest time")


class LinearForm(LangevinForm):
    """Closed forms answer what they can, unless `method` names a route on a grid."""

    defining_keys = ("force",)
    other_keys = ("mean", *_KEYS)
    has_closed_forms = True
    state_keys = ("covariance", "circulation", "mean", "entropy_production")

    def read(self, top: Section) -> dict[str, Any]:
        model, variables, grid = read_linear(top, top.one_key(NOISE_KEYS))
        return {"model": model, "variables": variables, "grid": grid}

    def entries(self, model: Any, variables: Sequence[str] | None) -> dict[str, Any]:
        return linear_entries(model, variables or model._variables or None)

    def read_state(self, section: Section, model: Any) -> dict[str, Any]:
        return wanted_gaussian_state(section)

    def on_grid(self, file: ModelFile) -> Any:
        return file.model._on_grid()

    def steady_state(self, file: ModelFile) -> Any:
        return file.model.steady_state() if file.is_exact else super().steady_state(file)

    def flux(self, state: Any, observable: Plane) -> Any:
        from nessfp.gaussian import GaussianState

        if isinstance(state, GaussianState):
            raise ModelError(
                'a flux through a plane is measured on a grid; put method = "chain" under [solve]'
            )
        return super().flux(state, observable)

    def answer(self, file: ModelFile, request: str, **arguments: Any) -> Any:
        if file.is_exact and "absorbing" not in arguments:
            if request == "spectrum":
                return file.model.eigenvalues(arguments["count"])
            if request == "evolve" and not isinstance(arguments["start"], str):
                return file.model.evolve(arguments["start"], arguments["times"])
        return super().answer(file, request, **arguments)

    def time_step(self, duration: float) -> float:
        return duration / _DEFAULT_EXACT_STEPS


def _free_parameters(file: ModelFile) -> Any:
    return {name: value for name, value in file.parameters.items() if name not in file.variables}


def _formula(section: Section, key: str, file: ModelFile, has_time: bool = False) -> "Formula":
    from nessfp.formulas import Formula

    parameters = _free_parameters(file) | ({"t": 0.0} if has_time else {})
    with section.blame(key):
        return Formula(section.text(key), file.variables, parameters, name=key)


def _points(section: Section, key: str, dimension: int) -> Floats:
    points = section.array(key)
    if (
        points.ndim > 2
        or not points.size
        or (points.shape[-1:] != (dimension,) and (dimension > 1 or points.ndim > 1))
    ):
        raise section.error(key, f"a point in {key} needs {dimension} coordinates, in square brackets")
    return points.reshape(-1, dimension)


def _chosen_axes(section: Section, key: str, variables: tuple[str, ...]) -> Any:
    """The entry with each variable's name replaced by its index."""
    if key == "slice":
        places = section.table(key)
        return {axis_of(section, key, name, variables): places.number(name) for name in places.entries}
    if key == "axes":
        return [axis_of(section, key, name, variables) for name in section.texts(key)]
    groups = [entry if isinstance(entry, list) else [entry] for entry in section.rows(key)]
    return [[axis_of(section, key, name, variables) for name in group] for group in groups]
