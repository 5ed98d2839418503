"""A model file's table [tune], and the gradients of its averages and fluxes."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from nessfp.errors import ConvergenceError, ModelError
from nessfp.io.model_file import ModelFile
from nessfp.io.model_file.chain import StateFinder
from nessfp.io.model_file.continuous_forms import Average, Plane
from nessfp.io.model_file.reading import with_parameters
from nessfp.io.model_file.section import Section
from nessfp.io.model_file.writing import model_entries
from nessfp.io.save_and_load import load
from nessfp.support.doubts import show
from nessfp.support.results import Contents, Quantity, Rows, recorded

if TYPE_CHECKING:
    from nessfp.design import Tuning

_KEYS = ("maximize", "minimize", "subject_to", "match", "starts", "bounds")


def tuning_of(file: ModelFile) -> "Tuning":
    """What the file's [tune] asks for."""
    from nessfp.design import tune

    assert file.source is not None
    section = file.source.top(file.overrides).table("tune").allow(_KEYS)
    section.require("bounds")
    bounds = {name: _range(section.table("bounds"), name, file) for name in section.table("bounds").entries}
    _require_fixed_observables(file, [name for name in bounds if name in file.parameters])
    given: dict[str, Any] = {key: section.text(key) for key in ("maximize", "minimize") if key in section}
    given["subject_to"] = section.texts("subject_to") if "subject_to" in section else ()
    if "starts" in section:
        given["starts"] = section.count("starts")
    if "match" in section:
        with section.blame("match"):
            given["match"] = section.attachment("match", load)[0]
    elif file.target is not None and (len(given.keys() & _KEYS[:2]) == 0 or "mismatch" in str(given)):
        given["match"] = _target_state(file)
    with section.blame():
        return tune(file.model, bounds, **given, **_observables(file), **_options(file))


def tuned_entries(file: ModelFile, best: "Tuning") -> dict[str, Any]:
    """The same file with the tuned parameters, which no longer asks to be tuned."""
    assert file.source is not None
    top = file.source.top(file.overrides)
    entries = {key: entry for key, entry in top.entries.items() if key not in ("tune", "target")}
    names_files = len(file.source.document.attachments) > isinstance(
        top.table("tune").entries.get("match"), str
    )
    if names_files or not file.parameters:  # written out, it holds its own numbers wherever it is put
        kept = {key: entries[key] for key in ("title", "solve", "averages", "fluxes") if key in entries}
        named = {"parameters": best.model.parameters} if file.parameters else {}
        return model_entries(best.model, file.variables or None) | named | kept
    return entries | {"parameters": {**top.table("parameters").entries, **file.overrides, **best.parameters}}


def gradient_contents(file: ModelFile) -> Contents:
    """The derivatives of the entropy production, if it is finite, and of the file's averages and fluxes."""
    from nessfp.design.gradients import sensitivity_of
    from nessfp.design.gradients.request import Measure

    _require_fixed_observables(file, list(file.parameters))
    named = _observables(file)
    measures = {name: Measure("average", spec) for name, spec in named["averages"].items()}
    measures |= {name: Measure("flux", spec) for name, spec in named["fluxes"].items()}
    if not measures or np.isfinite(np.float64(file.steady_state().entropy_production)):
        measures = {"entropy_production": Measure("entropy_production")} | measures
    found = sensitivity_of(file.model, measures.values(), file.model.parameters, **_options(file)).judged(
        file.model
    )
    show(found.doubts)
    rows: dict[str, list[float]] = {}
    for name, slopes in found.derivatives.items():
        first, labels = slopes[0], getattr(file.model, "states", file.variables)
        entries = (
            zip(*first.tocoo().coords, strict=True) if sparse.issparse(first) else np.ndindex(np.shape(first))
        )
        for entry in entries:
            label = f"{name}[{', '.join(str(labels[place]) for place in entry)}]" if entry else name
            rows[label] = [float(each[entry]) for each in slopes]
    columns = dict(zip(measures, np.transpose(list(rows.values())), strict=True))
    table = [("parameter", list(rows)), *columns.items()]
    parts = [
        Quantity("values", lambda: found.values, "In the steady state", list(measures), is_keyed=True),
        Rows("Derivatives", lambda: table),
        *recorded(
            file, gradient={name: dict(zip(rows, each, strict=True)) for name, each in columns.items()}
        ),
    ]
    return Contents("The gradient in each parameter", parts, table=lambda: table, digits=7)


def _options(file: ModelFile) -> dict[str, Any]:
    is_linear_on_grid = file.form.has_closed_forms and not file.is_exact
    return {"grid": file.grid if is_linear_on_grid else None, "method": file.method, "rtol": file.rtol}


def _observables(file: ModelFile) -> dict[str, Any]:
    """As Python takes them. Formulas stay text, so that they follow the parameters."""

    def plain(spec: Any) -> Any:
        if isinstance(spec, Plane):
            return spec.variable, spec.position, spec.where and spec.where.text
        return spec.formula.text if isinstance(spec, Average) else spec

    named = {"averages": file.averages, "fluxes": file.fluxes}
    return {key: {name: plain(spec) for name, spec in specs.items()} for key, specs in named.items()}


def _require_fixed_observables(file: ModelFile, names: list[str]) -> None:
    """The amounts that a chain counts, and the position of a plane, are fixed as the file is read."""

    def numbers(each: ModelFile) -> dict[str, str]:
        specs = (pair for named in _observables(each).values() for pair in named.items())
        return {name: repr(spec.tolist() if isinstance(spec, np.ndarray) else spec) for name, spec in specs}

    for name in names if file.averages or file.fluxes else ():
        value, other = file.parameters[name], file
        with suppress(ModelError):
            other = with_parameters(file, {name: value * (1 - 1e-3) or 1e-3})
        for key, _ in numbers(other).items() - numbers(file).items():
            raise ModelError(
                f"{file.path}: the numbers in {key!r} depend on {name}, and would not follow it; "
                f"leave {name} out of {key!r}, and multiply by it in the objective"
            )


def _range(bounds: Section, name: str, file: ModelFile) -> Any:
    """[low, high], or for the entries of an array the rows [row, column, low, high]."""
    rows = bounds.rows(name)
    if not (rows and all(isinstance(row, list) for row in rows)):
        return bounds.array(name).tolist()
    if any(len(row) < 3 for row in rows):
        raise bounds.error(name, f"{name} must be [low, high], or rows such as [from, to, low, high]")
    finder = StateFinder(getattr(file.model, "states", ()))
    return {
        tuple(
            finder.label(bounds, name, part) if finder.states else bounds.label(name, part)
            for part in row[:-2]
        ): [bounds.evaluate(name, end) for end in row[-2:]]
        for row in rows
    }


def _target_state(file: ModelFile) -> Any:
    """The state of the file's [target], by way of any model that has it."""
    model, wanted = (
        file.model,
        {key: part for key, part in file.target.items() if key != "entropy_production"},
    )
    if "covariance" in wanted:
        return model.from_steady_state(
            **wanted, noise=wanted["covariance"], variables=file.variables
        ).steady_state()
    if "probabilities" in wanted:
        pairs = [
            (model.states[first], model.states[second])
            for first, second in zip(*model.rates.nonzero(), strict=True)
        ]
        plenty = 1 + 2 * max(map(abs, wanted["currents"].values()), default=0)
        traffic = {ends: plenty for pair in (*pairs, *wanted["currents"]) for ends in (pair, pair[::-1])}
        return model.from_steady_state(**wanted, traffic=traffic, states=model.states).steady_state()
    from nessfp.continuum import Langevin

    shared = {name: getattr(model, name) for name in ("variables", "parameters", "periods", "limits", "grid")}
    # Any noise would do. The model's own has the right size.
    dynamics = model._posed(file.grid)
    strength = np.nanmax(dynamics.unchecked_diffusion(np.full((1, len(model.variables)), 0.37)))
    target = Langevin.from_steady_state(**wanted, diffusion=float(strength) or 1.0, **shared)
    with suppress(ConvergenceError):
        return target.steady_state(method="spectral")
    return target.steady_state()
