"""The tables that ask for more than the steady state: evolution, spectra, escape and views."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.io.model_file.section import Section
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory
from nessfp.support.names import one_of

if TYPE_CHECKING:
    from nessfp.io.model_file.contents import ModelFile

VIEWS = ("landscape", "velocity", "entropy_production_density", "stream_function")
_KEYS = {
    "evolve": ("start", "times", "rtol", "absorbing"),
    "spectrum": ("count", "absorbing"),
    "passage": ("targets", "at"),
    "committor": ("sources", "targets", "at"),
    "views": ("fields", "marginals", "axes", "slice"),
}
_REQUIRED = ("start", "times", "count", "sources", "targets")
_NOT_FOR_CHAINS = ("absorbing", "at")


def read_requests(top: Section, file: ModelFile) -> dict[str, dict[str, Any]]:
    """For each of these tables in the file, its checked arguments."""
    requests = {}
    for name, keys in _KEYS.items():
        if name in top:
            offered = [key for key in keys if file.kind != "chain" or key not in _NOT_FOR_CHAINS]
            section = top.table(name).allow(offered)
            wanted = [key for key in offered if key in section or key in _REQUIRED]
            requests[name] = {key: _argument(section, key, file) for key in wanted}
    return requests


def _argument(section: Section, key: str, file: ModelFile) -> Any:
    if key == "times":
        return _times(section)
    if key == "count":
        return section.count(key)
    if key == "rtol":
        return section.number(key)
    if key == "fields":
        with section.blame(key):
            return [one_of("field", name, VIEWS) for name in section.texts(key)]
    if file.kind == "chain":
        return _chain_argument(section, key, file.model.states)
    if key in _KEYS["views"]:
        return _chosen_axes(section, key, file.variables)
    if key == "at":
        return _points(section, key, len(file.variables))
    if key == "start" and not isinstance(section.require(key), str):
        points = _points(section, key, len(file.variables))
        if len(points) != 1:
            raise section.error(key, "start must be one point, or a formula for the density")
        return points[0]
    return section.text(key) if key == "start" else section.texts(key)


def _times(section: Section) -> Floats:
    if not isinstance(section.require("times"), dict):
        times = np.atleast_1d(section.array("times"))
        if times.ndim > 1 or not times.size:
            raise section.error("times", "times must be a list of times, or {stop = ..., count = ...}")
        return times
    span = section.table("times").allow(("start", "stop", "count"))
    count = span.count("count", 11)
    with section.blame("times"):
        require_memory(200.0 * count, f"a list of {count:.3g} times", "lower count")
    start, stop = span.number("start", 0), span.number("stop")
    return np.linspace(start, stop, count) if count > 1 else np.array([stop])


def _chain_argument(section: Section, key: str, states: Any) -> Any:
    from nessfp.io.model_file.chain import StateFinder

    finder, entry = StateFinder(states), section.require(key)
    if key == "start" and isinstance(entry, dict):
        return finder.vector(section, key)
    is_chosen = np.zeros(len(states), dtype=bool)
    for label in entry if isinstance(entry, list) and key != "start" else [entry]:
        is_chosen[finder.position(section, key, label)] = True
    return is_chosen.astype(float) if key == "start" else is_chosen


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
    from nessfp.io.model_file.continuous import axis_of

    if key == "slice":
        places = section.table(key)
        return {axis_of(section, key, name, variables): places.number(name) for name in places.entries}
    if key == "axes":
        return [axis_of(section, key, name, variables) for name in section.texts(key)]
    groups = [entry if isinstance(entry, list) else [entry] for entry in section.rows(key)]
    return [[axis_of(section, key, name, variables) for name in group] for group in groups]
