"""The numbers that may be varied, as coordinates between 0 and 1."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nessfp.chains.labels import checked_pair
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, real_array
from nessfp.support.names import axis_of, unknown_name

_WIDEST_EVEN_RANGE = 100


class Knob(NamedTuple):
    """A parameter, or an `entry` of one that is an array."""

    label: str
    name: str
    entry: tuple[int, ...]
    low: float
    high: float


class Knobs:
    """A positive range of two decades or more is searched in its logarithm."""

    def __init__(self, model: Any, bounds: Any) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise ModelError(
                f'bounds must map parameters to ranges, as in {{"a": (0, 4)}}, not {bounds!r:.60}'
            )
        self._model, self._given = model, model.parameters
        self.knobs = [knob for name, ends in bounds.items() for knob in _knobs(model, name, ends)]
        self.names = tuple(bounds)
        self._ends = np.array([(knob.low, knob.high) for knob in self.knobs]).T
        self._is_wide = (self._ends[0] > 0) & (self._ends[1] >= _WIDEST_EVEN_RANGE * self._ends[0])
        self._low, high = self._scaled(self._ends)
        self._span = high - self._low

    def _scaled(self, values: Floats) -> Floats:
        return np.where(self._is_wide, np.log(np.where(self._is_wide, values, 1)), values)

    def start(self) -> Floats:
        """The model's own values, brought within the bounds. A symbol starts in the middle."""
        given = [_entry(self._given[knob.name], knob.entry) for knob in self.knobs]
        values = [np.nan if getattr(each, "free_symbols", None) else float(each) for each in given]
        shares = (self._scaled(np.clip(values, *self._ends)) - self._low) / np.where(
            self._span, self._span, 1
        )
        return np.nan_to_num(shares, nan=0.5)

    def values(self, point: Floats) -> Floats:
        scaled = self._low + self._span * point
        values = np.where(self._is_wide, np.exp(scaled * self._is_wide), scaled)
        return np.where(point <= 0, self._ends[0], np.where(point >= 1, self._ends[1], values))

    def parameters(self, point: Floats) -> dict[str, Any]:
        """By name, as `with_parameters` takes them."""
        found: dict[str, Any] = {}
        for knob, value in zip(self.knobs, self.values(point).tolist(), strict=True):
            if not knob.entry:
                found[knob.name] = value
                continue
            if knob.name not in found:
                given = self._given[knob.name]
                found[knob.name] = given.tolil() if sparse.issparse(given) else np.array(given)
            for index in _places(knob):
                found[knob.name][index] = value
        return {
            name: sparse.csr_array(each) if sparse.issparse(each) else each for name, each in found.items()
        }

    def model(self, point: Floats) -> Any:
        return self._model.with_parameters(**self.parameters(point))

    def slopes(self, point: Floats, derivatives: Mapping[str, Any]) -> Floats:
        """Derivatives (rows, knobs) in the coordinates, from a list of them for each parameter."""
        columns = [
            [sum(_entry(each, index) for index in _places(knob)) for each in derivatives[knob.name]]
            for knob in self.knobs
        ]
        return np.array(columns, dtype=float).T * self._span * np.where(self._is_wide, self.values(point), 1)


def _entry(value: Any, index: tuple[int, ...]) -> Any:
    return value[index] if index else value


def _places(knob: Knob) -> set[tuple[int, ...]]:
    """The noise is symmetric."""
    return {knob.entry, knob.entry[::-1]} if knob.name == "noise" else {knob.entry}


def _knobs(model: Any, name: str, ends: Any) -> Iterator[Knob]:
    if name not in model.parameters:
        raise ModelError(
            f"{unknown_name('parameter', name, model.parameters)}; or {model._HOW_TO_NAME_PARAMETERS}"
        )
    value = model.parameters[name]
    if not np.ndim(value):
        yield Knob(name, name, (), *_range(ends, name))
        return
    is_rates = sparse.issparse(value)
    labels = model.states if is_rates else model.variables
    if not isinstance(ends, Mapping):
        entries = np.transpose((np.triu(value) if name == "noise" else value).nonzero()).tolist()
        if not entries:
            raise ModelError(
                f"{name} is all zero; name the entries to vary, as in {{{name!r}: {{0: (-1, 1)}}}}"
            )
        chosen = [(tuple(index), ends) for index in entries]
    elif is_rates:
        chosen = [(tuple(map(model.index, checked_pair(key))), each) for key, each in ends.items()]
    else:
        keys = [key if isinstance(key, tuple) else (key,) for key in ends]
        chosen = [
            (tuple(axis_of(part, labels) for part in key), each)
            for key, each in zip(keys, ends.values(), strict=True)
        ]
    if not chosen:
        raise ModelError(f"the bounds of {name} are empty; give a range, or one for each entry to vary")
    for index, each in chosen:
        label = f"{name}[{', '.join(str(labels[place]) for place in index)}]"
        if len(index) != np.ndim(value) or (is_rates and index[0] == index[1]):
            raise ModelError(f"{label} is no entry of {name}, which has the shape {value.shape}; correct it")
        low, high = _range(each, label)
        if is_rates and low <= 0:
            raise ModelError(
                f"{label} must stay positive, or the transition would vanish; raise its lower bound"
            )
        yield Knob(label, name, index, low, high)


def _range(ends: Any, label: str) -> tuple[float, float]:
    pair = real_array(ends, f"the bounds of {label}", finite=False)
    if pair.shape != (2,) or not (np.isfinite(pair).all() and pair[0] <= pair[1]):
        raise ModelError(f"the bounds of {label} are {ends!r:.60}; give two finite numbers, (low, high)")
    return float(pair[0]), float(pair[1])
