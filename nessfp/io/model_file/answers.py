"""The results that a model file asks for, with the file's own names, points and viewpoint."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.model_file.contents import FLUCTUATIONS, ModelFile
from nessfp.support.results import Contents, Part, Quantity, Result, Rows, recorded
from nessfp.support.results.labelled import Labelled
from nessfp.support.results.tabulating import columns_of


@dataclass(frozen=True)
class Answer:
    """What is shown and tabulated, what goes into an archive, with `extras` for NumPy, and how to draw it."""

    contents: Contents
    stored: Any
    draw: Callable[[], Any]
    extras: Mapping[str, Any] = field(default_factory=dict)


def answer_of(result: Result, *parts: Part, view: Mapping[str, Any] | None = None) -> Answer:
    """A result with its costly parts, and further ones. `view` says which plane a figure of fields shows."""
    contents = result._contents()
    options = view if view and isinstance(contents.figure, str) else {}
    table = partial(columns_of, contents, getattr(result, "variables", None))
    return Answer(
        replace(contents, parts=[*contents.parts, *contents.costly, *parts], table=table),
        result._by_name() if isinstance(result, Labelled) else result,
        partial(result.plot, **options),
    )


def planned_answers(file: ModelFile) -> dict[str, Callable[[], Answer]]:
    """What to work out, by name, with nothing computed yet. The steady state has the empty name."""
    state, views = cache(file.steady_state), file.requests.get("views", {})
    view = {option: views[key] for option, key in (("variables", "axes"), ("at", "slice")) if key in views}
    plan: dict[str, Callable[[], Answer]] = {}
    if file.wants_steady_state:
        plan[""] = lambda: _steady_state(file, state(), view)
    on_grid = cache(lambda: file.on_grid.steady_state(file.grid)) if file.is_exact else state
    for name, arguments in file.requests.items():
        if name in FLUCTUATIONS:
            plan[name] = partial(_fluctuations, on_grid, name, **arguments)
        elif name != "views":
            plan[name] = partial(_requested, file, name, view, **arguments)
    for name in views.get("fields", ()):
        plan[name] = partial(_derived_field, on_grid, name, view)
    for axes in views.get("marginals", ()):
        plan["_".join(["marginal", *(file.variables[axis] for axis in axes)])] = partial(
            _marginal, state, axes
        )
    if not plan:
        raise ModelError(
            f"{file.path} asks for nothing; remove steady_state = false, or add a table such as [passage]"
        )
    return {name: partial(_naming_the_file, file.path, name, make) for name, make in plan.items()}


def _naming_the_file(path: str, name: str, make: Callable[[], Answer]) -> Answer:
    try:
        return make()
    except ModelError as error:
        if str(error).startswith(path):
            raise
        raise ModelError(f"{path}{f', {name}' if name else ''}: {error}") from None


def _steady_state(file: ModelFile, state: Any, view: Mapping[str, Any]) -> Answer:
    measured, errors = file.measure(state), file.form.average_errors(file, state)
    named = {
        "averages": {name: measured[name] for name in file.averages},
        "fluxes": {name: measured[name] for name in file.fluxes},
    }
    parts: list[Part] = [_by_name("averages", named["averages"], errors), _by_name("fluxes", named["fluxes"])]
    if errors is not None:
        named["average_errors"] = errors
        parts += recorded(None, average_errors=errors)
    extras = {f"{title}.{name}": value for title, values in named.items() for name, value in values.items()}
    return replace(answer_of(state, *parts, view=view), extras=extras)


def _by_name(title: str, values: Mapping[str, float], errors: Mapping[str, float] | None = None) -> Quantity:
    bounds = None if errors is None else np.array([*errors.values()])
    return Quantity(
        title, lambda: np.array([*values.values()]), "", [*values], bound=lambda: bounds, is_keyed=True
    )


def _requested(
    file: ModelFile, name: str, view: Mapping[str, Any], at: Any = None, **arguments: Any
) -> Answer:
    result, parts = file.form.answer(file, name, **arguments), []
    if "at" in file.form.requests[name]:
        points = np.empty((0, len(file.variables))) if at is None else at
        values = result.at(points) if len(points) else np.empty(0)
        places = [f"({', '.join(f'{coordinate:g}' for coordinate in point)})" for point in points]
        parts = [Quantity("values_at", lambda: values, "At", places), *recorded(None, at=points)]
    return answer_of(result, *parts, view=view)


def _fluctuations(solved: Callable[[], Any], name: str, of: Any, **arguments: Any) -> Answer:
    return answer_of(getattr(solved(), name)(of, **arguments))


def _marginal(solved: Callable[[], Any], axes: Sequence[int]) -> Answer:
    state = solved()
    answer = answer_of(marginal := state.marginal(*axes))
    title = f"Marginal of {', '.join(marginal.variables)}"
    parts = [
        replace(part, is_shown=part.name in ("mean", "covariance"))
        for part in answer.contents.parts
        if isinstance(part, Quantity)
    ]
    # Only beside the whole state's current can a figure tell a marginal one from round-off.
    draw = partial(state.plot, variables=axes[:2])
    return replace(answer, contents=replace(answer.contents, title=title, parts=parts, notes=()), draw=draw)


def _derived_field(solved: Callable[[], Any], name: str, view: Mapping[str, Any]) -> Answer:
    """The attribute `name` of a state on a grid."""
    from nessfp.continuum.fields.cell_tables import cell_columns, domain_record, range_columns

    state = solved()
    grid, values = state.grid, getattr(state, name)
    if values is None:
        raise ModelError(f"it is undefined here: {'; '.join(state.diagnostics.notes)}")
    columns = cache(partial(cell_columns, grid, state.variables, **{name: values}))
    parts = [
        Rows("", lambda: range_columns(columns()[grid.dimension + 1 :])),
        *recorded(None, grid=lambda: domain_record(grid), values=values),
    ]
    options = {key: value for key, value in view.items() if (name, key) != ("stream_function", "at")}
    return Answer(
        Contents(name.replace("_", " ").capitalize(), parts, table=columns, digits=8),
        {"values": values, "variables": state.variables, "grid": grid},
        lambda: getattr(import_module("nessfp.plot"), name)(state, **options),
        {"points": grid.points},
    )
