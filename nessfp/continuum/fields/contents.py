"""What the results on a domain show of themselves."""

from typing import Any

import numpy as np

from nessfp.continuum.fields.cell_tables import cell_arrays, cell_columns, domain_record, range_columns
from nessfp.support.results import Columns, Contents, Part, Quantity, Rows, recorded
from nessfp.support.results.relaxation import evolution_contents, named_curves, spectrum_contents

_DIGITS = 8


def of_state(state: Any, marginal: Any = None) -> Contents:
    """The totals, the moments and the diagnostics. Only the table, JSON and the figure read the fields.

    A state whose fields are too large to form gives a `marginal`, for the table.
    """
    shown, fields = (state, ("density", "current")) if marginal is None else (marginal, ())

    def measured(name: str, labels: Any = None) -> Quantity:
        return Quantity.of(state, name, labels=labels, bound=lambda: getattr(state.error, name, None))

    parts: list[Part] = [
        *(measured(name) for name in ("entropy_production", "squared_current_norm")),
        *(measured(name, state.variables) for name in ("mean", "covariance")),
        Rows("Diagnostics", lambda: _diagnostics(state), digits=3),
        *recorded(state, "method", "variables", "diagnostics", "error", *fields),
        *recorded(state, grid=lambda: domain_record(state.grid)),
    ]
    return Contents(
        f"The steady state of {', '.join(state.variables)}, {_route(state)}",
        parts,
        table=lambda: cell_columns(shown.grid, shown.variables, density=shown.density, current=shown.current),
        figure="steady_state",
        notes=state.diagnostics.notes,
        arrays=lambda: cell_arrays(state.grid) if fields else {},
        digits=_DIGITS,
    )


def _diagnostics(state: Any) -> Columns:
    diagnostics = state.diagnostics
    rows = {
        "residual": diagnostics.residual,
        "largest cell Peclet number": diagnostics.peclet,
        "mass beside the walls": diagnostics.wall_mass,
        "order of the scheme": diagnostics.order,
    }
    if diagnostics.negative_mass:
        rows["negative mass"] = diagnostics.negative_mass
    if state.error is not None:
        rows[f"rtol = {state.error.rtol:g} met"] = state.error.converged
    return [("", list(rows)), ("", list(rows.values()))]


def of_evolution(evolution: Any) -> Contents:
    """The survival and the mean position in time. The figure has the density."""

    def curves() -> Columns:
        means = named_curves("mean", evolution.variables, evolution.mean, evolution.times)
        return [("survival", evolution.survival), *means]

    record = recorded(evolution, "variables", "survival", "mean")
    title = f"Evolution, {_route(evolution)}"
    return evolution_contents(
        title, evolution.times, curves, record, figure="evolution", **_shared(evolution)
    )


def of_modes(modes: Any) -> Contents:
    """The eigenvalues."""
    return spectrum_contents(
        f"Eigenvalues, {_route(modes)}", modes.eigenvalues, modes.error, **_shared(modes)
    )


def of_scalar_field(field: Any) -> Contents:
    """The range of a passage time or committor, and in the table its value in each cell."""
    words = field.name.replace("_", " ")
    errors = {} if field.error is None else {"error": field.error}
    fields = {field.name: field.values, **errors}
    parts = [
        Rows("", lambda: range_columns([(name, np.ravel(values)) for name, values in fields.items()])),
        *recorded(field, "values", *errors, grid=lambda: domain_record(field.grid)),
    ]
    return Contents(
        f"{words.capitalize()}, {_route(field)}",
        parts,
        table=lambda: cell_columns(field.grid, field.variables, **fields),
        figure="field",
        digits=_DIGITS,
        **_shared(field),
    )


def _route(result: Any) -> str:
    return f"by the {result.method} route on {result.grid!r}"


def _shared(result: Any) -> dict[str, Any]:
    return {"notes": result.notes, "arrays": lambda: cell_arrays(result.grid)}
