"""The results that a model file asks for, each as text, JSON, a file and a figure."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from nessfp.cli.reports.report import Report, viewpoint
from nessfp.errors import ModelError

__all__ = ["planned_reports"]


def planned_reports(file: Any) -> dict[str, Callable[[], Report]]:
    """What to work out, by name, with nothing computed yet. The steady state has the empty name."""
    from nessfp.cli.reports.steady import steady_report

    state = cache(file.steady_state)
    plan: dict[str, Callable[[], Report]] = {}
    if file.wants_steady_state:
        plan[""] = lambda: steady_report(file, state())
    for name, arguments in file.requests.items():
        plan |= (
            _planned_views(file, arguments, state)
            if name == "views"
            else {name: _planned(file, name, arguments)}
        )
    if not plan:
        raise ModelError(
            f"{file.path} asks for nothing; remove steady_state = false, or add a table such as [passage]"
        )
    return {name: partial(_naming_the_file, file.path, name, make) for name, make in plan.items()}


def _planned(file: Any, name: str, arguments: dict[str, Any]) -> Callable[[], Report]:
    from nessfp.cli.reports import escape, relaxation

    if name == "evolve":
        return partial(relaxation.evolution_report, file, **arguments)
    if name == "spectrum":
        return partial(relaxation.spectrum_report, file, **arguments)
    return partial(escape.escape_report, file, **arguments)


def _planned_views(
    file: Any, views: dict[str, Any], state: Callable[[], Any]
) -> dict[str, Callable[[], Report]]:
    from nessfp.cli.reports.views import field_view_report, marginal_report

    on_grid = cache(lambda: file.langevin.steady_state(file.grid)) if file.is_exact else state
    plan: dict[str, Callable[[], Report]] = {}
    for name in views.get("fields", ()):
        plan[name] = partial(field_view_report, on_grid, name, viewpoint(file))
    for axes in views.get("marginals", ()):
        names = [file.variables[axis] for axis in axes]
        plan["_".join(["marginal", *names])] = partial(marginal_report, state, axes, file.variables)
    return plan


def _naming_the_file(path: str, name: str, make: Callable[[], Report]) -> Report:
    try:
        return make()
    except ModelError as error:
        if str(error).startswith(path):
            raise
        raise ModelError(f"{path}{f', {name}' if name else ''}: {error}") from None
