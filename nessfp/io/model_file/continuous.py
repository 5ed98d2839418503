"""The keys that define a linear or a Langevin model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.io.model_file.domain import read_domain
from nessfp.io.model_file.section import Section
from nessfp.support.names import unknown_name

if TYPE_CHECKING:
    from nessfp.continuum import Langevin
    from nessfp.gaussian import OrnsteinUhlenbeck

NOISE_KEYS = ("noise", "diffusion", "sigma")
DRIVING_KEYS = ("drive_period", "reset_rate", "reset_to")
CONVENTIONS = ("ito", "stratonovich", "isothermal")


def read_linear(top: Section, noise_key: str) -> tuple[OrnsteinUhlenbeck, tuple[str, ...], Any]:
    """The model, its variables' names and its grid, if the file has one."""
    from nessfp.gaussian import OrnsteinUhlenbeck

    force = single_matrix(top, "force")
    variables = read_variables(top, len(np.atleast_1d(force)))
    noise = {noise_key: single_matrix(top, noise_key)}
    mean = read_mean(top) if "mean" in top else None
    names = variables if "variables" in top else None
    with top.blame():
        model = OrnsteinUhlenbeck(force, mean=mean, odd=read_odd(top, variables), variables=names, **noise)
    grid = read_domain(top, variables, model._on_grid)
    return model, variables, grid


def read_langevin(top: Section, noise_key: str) -> tuple[Langevin, tuple[str, ...], Any]:
    """The model, its variables' names and its grid, if the file has one."""
    from nessfp.continuum import Langevin

    keywords = langevin_keywords(top, noise_key)
    with top.blame():
        grid = read_domain(top, keywords["variables"], lambda: Langevin(**keywords))
        return Langevin(grid=grid, **keywords), keywords["variables"], grid


def langevin_keywords(top: Section, noise_key: str) -> dict[str, Any]:
    """All of a Langevin model but its grid."""
    drift = top.formulas("drift")
    drift = drift if isinstance(drift, list) else [drift]
    variables = read_variables(top, len(drift))
    return {
        "drift": drift,
        noise_key: top.formulas(noise_key),
        "variables": variables,
        "parameters": top.parameters,
        "convention": top.choice("convention", CONVENTIONS, "ito"),
        "odd": read_odd(top, variables),
        **read_extent(top),
        **{key: top.formulas(key) for key in DRIVING_KEYS if key in top},
    }


def read_extent(top: Section) -> dict[str, Any]:
    """The tables `periods` and `limits`, whose numbers may be formulas of the parameters."""
    periods, limits = top.table("periods"), top.table("limits")

    def end(name: str, entry: Any) -> float:
        is_infinite = str(entry).strip().lower() in ("inf", "+inf", "-inf")
        return float(entry) if is_infinite else limits.evaluate(name, entry)

    return {
        "periods": {name: periods.number(name) for name in periods.entries},
        "limits": {name: [end(name, entry) for entry in limits.rows(name)] for name in limits.entries},
    }


def single_matrix(section: Section, key: str) -> Any:
    """A number, a vector or a matrix. A file holds one model, never a stack."""
    values = section.array(key)
    if values.ndim > 2 or not values.size:
        raise section.error(
            key, f"{key} has the shape {values.shape}; give one matrix, as a list of its rows"
        )
    return values


def read_mean(section: Section) -> Any:
    """One point, or one number for all its coordinates."""
    mean = section.array("mean")
    if mean.ndim > 1:
        raise section.error("mean", f"mean has the shape {mean.shape}; give one number for each variable")
    return mean


def read_variables(top: Section, dimension: int) -> tuple[str, ...]:
    """The names under `variables`, or the default ones."""
    from nessfp.formulas.scope import checked_scope, default_variables

    if "variables" not in top:
        return tuple(default_variables(dimension))
    names = top.texts("variables")
    if len(names) != dimension:
        raise top.error(
            "variables", f"variables has {len(names)} names, but the model has {dimension} variables"
        )
    with top.blame("variables"):
        return checked_scope(names, top.parameters).variables


def read_odd(top: Section, variables: Sequence[str]) -> list[int]:
    """The indices of the variables that `odd` lists by name or by index."""
    entry = top.entries.get("odd", [])
    return [axis_of(top, "odd", name, variables) for name in (entry if isinstance(entry, list) else [entry])]


def axis_of(section: Section, key: str, entry: Any, variables: Sequence[str]) -> int:
    """The index of a variable given by name or by index."""
    if type(entry) is int and 0 <= entry < len(variables):
        return entry
    if entry not in variables:
        raise section.error(key, str(unknown_name("variable", entry, variables)))
    return variables.index(entry)
