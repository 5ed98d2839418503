"""The parts of a driven state, by time and by mode, whichever route made it."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from nessfp.continuum.driven.layers import some_of
from nessfp.continuum.driven.signals import Signal, reads_time
from nessfp.continuum.fields.resampling import inside_of
from nessfp.errors import ModelError
from nessfp.formulas.formula import as_text
from nessfp.solvers.periodic import Panels
from nessfp.support import results
from nessfp.support.arrays import Floats, real_number
from nessfp.support.names import unknown_name
from nessfp.support.results.labelled import LabelledArray

_UNSEEN_OBSERVABLE = 1e-5  # its integral is then right to about the square


class ModeProbabilities(LabelledArray):
    """An array with the probability of each mode. A label that is text can serve as an index."""

    _names = ("probabilities",)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(mode_number(key, self._labels["modes"]) if isinstance(key, str) else key)

    def _contents(self) -> results.Contents:
        part = results.Quantity("probabilities", self._plain, labels=self._labels["modes"], is_keyed=True)
        return results.Contents("The probability of each mode", [part])


def mode_number(label: Any, labels: tuple[Hashable, ...]) -> int:
    if not isinstance(label, Hashable) or label not in labels:
        raise unknown_name("mode", label, labels)
    return labels.index(label)


def observable_in_time(observable: Any) -> Any:
    """The text or the function, if it depends on t, and else None."""
    spec = as_text(observable, "observable") if hasattr(observable, "free_symbols") else observable
    return spec if reads_time(spec) else None


def time_weights(edges: Floats | None) -> Floats:
    """The share of the cycle that each node stands for. Without a drive there is one."""
    return np.ones(1) if edges is None else Panels(edges).weights


def weights_at(edges: Floats, time: float) -> Floats:
    """The weight of each node in a value at this time."""
    panels = Panels(edges)
    (nodes,), (values,) = panels.interpolation(np.array([time % edges[-1]]))
    return np.bincount(nodes, values, len(panels.times)).astype(float)


class Layered:
    """What a driven state adds to a plain one, by either route.

    Attributes
    ----------
    labels : tuple
        The names of the modes. It is empty unless the model switches.
    _weights : ndarray (times, modes)
        The probability of each mode at each node of the cycle, or in one row if there is no drive.
    _edges : ndarray or None
        Those of the cycle's panels.
    """

    labels: tuple[Hashable, ...]
    _weights: Floats
    _edges: Floats | None
    _has_sources: bool

    @property
    def drive_period(self) -> float | None:
        """The length of the cycle over which this state is a mean, if it is one."""
        return None if self._edges is None else float(self._edges[-1])

    @property
    def probabilities(self) -> Floats:
        """The probability of each mode, in the order of `labels`."""
        if not self.labels:
            raise ModelError("this state has no modes; its probabilities are in .density")
        return ModeProbabilities._of(self._judged_shares(), modes=self.labels)

    def __getitem__(self, label: Hashable) -> Any:
        """The state of the paths that are in this mode, normalised to 1."""
        number = mode_number(label, self.labels)
        if not self._shares[number] > 0:
            raise ModelError(f"the mode {label!r} is left for good, so it has no steady state of its own")
        return self._in_mode(number)

    __iter__ = None

    def at_time(self, time: float) -> Any:
        """Pick one moment of a periodic drive.

        Parameters
        ----------
        time
            Any time. It is taken modulo the period.

        Returns
        -------
        FieldState
            P and K at that time. Formulas that are averaged over it read that t.
        """
        if self._edges is None:
            raise ModelError("this state does not change in time; at_time needs a model with a drive_period")
        return self._at_time(real_number(time, "time"))

    @property
    def _swept(self) -> tuple[str, ...]:
        return ("density", "current", *["probabilities"] * bool(self.labels))

    @property
    def _shares(self) -> Floats:
        return time_weights(self._edges) @ self._weights

    def _weights_at(self, time: float) -> Floats:
        """[node, mode]: the weight of each layer in the state at this time."""
        assert self._edges is not None
        return weights_at(self._edges, time)[:, None] * self._weights

    @cached_property
    def stream_function(self) -> Floats:
        """ψ, as for a `FieldState`. One mode, one time and a state with resets have sources, and so none."""
        if self._has_sources:
            raise ModelError("this current has sources, so it has no stream function; read .current")
        return super().stream_function  # type: ignore[misc]

    def _quadrature(self: Any, observable: Any) -> list[tuple[float, float]]:
        """Times and weights that integrate this observable over the cycle."""
        points = some_of(self.grid.points[inside_of(self.grid)])
        signal = Signal([observable], self.variables, dict(self.parameters), points)
        panels = signal.resolved(Panels(self._edges), _UNSEEN_OBSERVABLE)
        return list(zip(panels.times.tolist(), panels.weights.tolist(), strict=True))

    def _with_layers(self, contents: results.Contents) -> results.Contents:
        parts, title = list(contents.parts), contents.title
        if self.labels:
            parts.insert(2, results.Quantity.of(self, "probabilities", "Modes", self.labels, is_keyed=True))
        if self._edges is not None:
            parts += results.recorded(self, "drive_period")
            title += f", as a mean over the period {self.drive_period:g}"
        figure = "driven" if self.labels or self._edges is not None else contents.figure
        return replace(contents, title=title, parts=parts, figure=figure)

    def _judged_shares(self) -> Floats:
        raise NotImplementedError

    def _in_mode(self, number: int) -> Any:
        raise NotImplementedError

    def _at_time(self, time: float) -> Any:
        raise NotImplementedError
