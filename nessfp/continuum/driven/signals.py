"""Formulas and functions of the time t: their period, their jumps, and the panels that resolve them."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.formulas.breaks import SampledBreaks, formula_breaks
from nessfp.formulas.callables import PointFunction
from nessfp.formulas.fields import TreeField
from nessfp.formulas.formula import is_python_function
from nessfp.formulas.parser import parse
from nessfp.formulas.scope import Scope, checked_scope
from nessfp.solvers.periodic import Panels
from nessfp.support.arrays import Floats

TIME = "t"
_MISMATCH = 1e-4  # a period written to seven digits passes
_MOST_BREAKS, _MOST_PANELS = 64, 512
_PROBES_PER_PANEL = 64


@dataclass(frozen=True)
class Timed:
    """A user's function f(points, t), held at one time."""

    function: Callable[[Floats, float], Any]
    time: float = 0.0

    def __call__(self, points: Floats) -> Any:
        return self.function(points, self.time)


def held_at(spec: Any, time: float) -> Any:
    """A formula, a function or a list of them, in which each function of two arguments is held at `time`."""
    if isinstance(spec, list | tuple):
        return [held_at(part, time) for part in spec]
    if isinstance(spec, Timed):
        return replace(spec, time=time)
    return Timed(spec, time) if _takes_time(spec) else spec


def reads_time(spec: Any) -> bool:
    """Whether this formula's text or this function depends on t."""
    return (
        bool(re.search(rf"(?<![^\W\d]){TIME}(?![A-Za-z_])", spec))
        if isinstance(spec, str)
        else _takes_time(spec)
    )


def _takes_time(spec: Any) -> bool:
    if isinstance(spec, Timed) or not is_python_function(spec) or isinstance(spec, np.ufunc):
        return isinstance(spec, Timed)
    try:
        parameters = list(inspect.signature(spec).parameters.values())
    except (TypeError, ValueError):
        return False
    return len(parameters) > 1 and (
        parameters[1].name == TIME
        or (
            parameters[1].default is parameters[1].empty and parameters[1].kind < parameters[1].VAR_POSITIONAL
        )
    )


class Signal:
    """Some formulas and functions, as they vary in time at fixed points (n, d)."""

    def __init__(
        self, specs: Iterable[Any], variables: Sequence[str], parameters: Mapping[str, float], points: Floats
    ) -> None:
        constants = {name: value for name, value in parameters.items() if name != TIME}
        self._scope, self._points = checked_scope((*variables, TIME), constants), points
        varying = [spec for spec in specs if reads_time(spec)]
        self._trees = [parse(spec, self._scope) for spec in varying if isinstance(spec, str)]
        self._functions = [spec for spec in varying if not isinstance(spec, str)]

    def __call__(self, times: Floats) -> Floats:
        """Values of shape (times, points, entries). Those that are not finite count as 0."""
        count, parts = len(self._points), [np.zeros((len(times), len(self._points), 1))]
        if self._trees:
            rows = np.column_stack([np.tile(self._points, (len(times), 1)), np.repeat(times, count)])
            parts.append(TreeField(self._trees, (len(self._trees),), self._scope)(rows))
        scope = Scope(self._scope.variables[:-1], (), ())
        for function in self._functions:
            held = (PointFunction(held_at(function, time), "the function", scope) for time in times.tolist())
            parts.append(np.array([each(self._points) for each in held]))
        values = np.concatenate([part.reshape(len(times), count, -1) for part in parts], axis=2)
        return np.where(np.isfinite(values), values, 0)

    def check_period(self, period: float, role: str) -> None:
        times = period * (np.arange(37) + 0.318) / 37
        now = self(times)
        differs = np.abs(self(times + period) - now) > _MISMATCH * np.ptp(now, axis=0) + 1e-12 * np.abs(now)
        if differs.any():
            raise ModelError(
                f"{role} lacks the period {period:g} in t: it changes when that is added to t = "
                f"{times[differs.any(axis=(1, 2)).argmax()]:.4g}; correct drive_period, or write "
                f"mod(t, {period:g}) for t to repeat a protocol"
            )

    def resolved(self, panels: Panels, tolerance: float) -> Panels:
        """With an edge at each jump and kink, and so fine that they miss only this share of the swing."""
        period = panels.edges[-1]
        for time in self._breaks(period):
            if np.abs(panels.edges - time).min() > 1e-9 * period:
                panels = Panels(np.union1d(panels.edges, time))
        while len(panels.edges) < _MOST_PANELS:
            shares = (np.arange(_PROBES_PER_PANEL) + 0.5) / _PROBES_PER_PANEL
            probes = (panels.edges[:-1, None] + panels.widths[:, None] * shares).ravel()
            (nodes, weights), exact = panels.interpolation(probes), self(probes)
            misses = np.abs(np.einsum("tn,tnpe->tpe", weights, self(panels.times)[nodes]) - exact)
            swings = np.ptp(exact, axis=0).max(axis=0) + 1e-6 * np.abs(exact).max(axis=(0, 1)) + 1e-300
            errors = (misses.mean(axis=1) / swings).max(axis=1).reshape(-1, _PROBES_PER_PANEL).mean(axis=1)
            is_coarse = errors * panels.widths > tolerance * period
            if not is_coarse.any():
                break
            panels = panels.halved(is_coarse)
        return panels

    def _breaks(self, period: float) -> list[float]:
        """Those that move through space get no edges, if there are many."""
        found: list[float] = []
        for breaks, count in (
            (formula_breaks(self._trees, self._scope, lambda points: points), 256),
            (self._functions and SampledBreaks(lambda rows: self(rows[:, -1]).reshape(len(rows), -1)), 24),
        ):
            if breaks:
                starts = np.tile(np.append(self._points[len(self._points) // 3], 0), (count, 1))
                starts[:, -1] = period * (np.arange(count) + 0.318) / count
                fractions = breaks.along(
                    starts, period / count * np.eye(starts.shape[1])[-1:].repeat(count, 0)
                )
                times = (starts[:, -1:] + fractions * period / count)[~np.isnan(fractions)] % period
                found += times.tolist() if len(times) <= _MOST_BREAKS else []
        return found
