"""The tables that ask for results: averages, fluxes, evolution, spectra, escape and views."""

from typing import Any

import numpy as np

from nessfp.io.model_file.contents import ModelFile
from nessfp.io.model_file.section import Section
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory
from nessfp.support.names import one_of

VIEWS = ("landscape", "velocity", "entropy_production_density", "stream_function")
_REQUIRED = ("start", "times", "count", "sources", "targets", "of", "s", "velocities")
_RESERVED = ("entropy_production", "squared_current_norm")


def read_observables(top: Section, file: ModelFile) -> tuple[dict[str, Any], dict[str, Any]]:
    """The averages and the fluxes, by the file's own names for them."""
    averages, fluxes = top.table("averages"), top.table("fluxes")
    for section, taken in ((averages, _RESERVED), (fluxes, (*_RESERVED, *averages.entries))):
        for name in section.entries:
            if name in taken:
                raise section.error(name, f"the name {name!r} is taken by another result; choose another")
    return (
        {name: file.form.read_average(averages, name, file) for name in averages.entries},
        {name: file.form.read_flux(fluxes, name, file) for name in fluxes.entries},
    )


def read_requests(top: Section, file: ModelFile) -> dict[str, dict[str, Any]]:
    """For each table that asks for a further result, its checked arguments."""
    requests = {}
    for name, keys in file.form.requests.items():
        if name in top:
            section = top.table(name).allow(keys)
            wanted = [key for key in keys if key in section or key in _REQUIRED]
            requests[name] = {key: _argument(top, section, key, file) for key in wanted}
    return requests


def _argument(top: Section, section: Section, key: str, file: ModelFile) -> Any:
    if key in ("times", "s", "velocities"):
        return _numbers(section, key)
    if key == "of":
        return file.form.read_current(section, top.table("fluxes"), file)
    if key in ("count", "order"):
        return section.count(key)
    if key == "rtol":
        return section.number(key)
    if key == "fields":
        with section.blame(key):
            return [one_of("field", name, VIEWS) for name in section.texts(key)]
    return file.form.read_argument(section, key, file)


def _numbers(section: Section, key: str) -> Floats:
    if not isinstance(section.require(key), dict):
        values = np.atleast_1d(section.array(key))
        if values.ndim > 1 or not values.size:
            kind = "times" if key == "times" else "numbers"
            raise section.error(
                key,
                f"{key} must be a list of {kind}, or {{stop = ..., count = ...}}",
            )
        return values
    span = section.table(key).allow(("start", "stop", "count"))
    count = span.count("count", 11)
    with section.blame(key):
        require_memory(200.0 * count, f"a list of {count:.3g} {key}", "lower count")
    start, stop = span.number("start", 0), span.number("stop")
    return np.linspace(start, stop, count) if count > 1 else np.array([stop])
