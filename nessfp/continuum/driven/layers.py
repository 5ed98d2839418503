"""What a driven model adds to plain dynamics: modes, the jumps between them, resets, and a clock."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nessfp.continuum.driven.signals import TIME, Signal, held_at, reads_time
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.problem import Problem
from nessfp.errors import ModelError
from nessfp.formulas.fields import Entries
from nessfp.formulas.formula import as_function, as_text, constant_value, is_python_function
from nessfp.formulas.parser import parse
from nessfp.formulas.scope import checked_scope
from nessfp.solvers.periodic import Panels
from nessfp.support.arrays import Floats, positive_number

_FIRST_PANELS = 4
_UNSEEN_DRIVE = 1e-4
_MOST_KEPT_TIMES = 1_000


class Rate(NamedTuple):
    """The rate of a jump, as a formula's text or as an `Entries` of one function, which pickles."""

    given: str | Entries
    name: str

    @classmethod
    def of(cls, spec: Any, name: str, is_driven: bool) -> "Rate":
        if is_python_function(spec) and not hasattr(spec, "text"):
            return cls(Entries(held_at(spec, 0.0) if is_driven else spec, name), name)
        return cls(as_text(spec, name), name)

    @property
    def spec(self) -> Any:
        return self.given if isinstance(self.given, str) else specs_of(self.given)[0]

    def check(self, variables: tuple[str, ...], parameters: Mapping[str, float]) -> None:
        """Refuse a bad formula, and a negative constant."""
        if isinstance(self.given, str):
            parse(self.given, checked_scope(variables, parameters), self.name)
            if (value := self.constant(parameters) or 0) < 0:
                raise ModelError(f"{self.name} is {value:g}; a rate cannot be negative")

    def constant(self, parameters: Mapping[str, float]) -> float | None:
        """Its value, if that depends neither on position nor on time."""
        with suppress(ModelError):
            if isinstance(self.given, str) and not reads_time(self.given):
                return constant_value(self.given, parameters)
        return None

    def at(self, points: Floats, variables: tuple[str, ...], parameters: Mapping[str, float]) -> Floats:
        """The rate at points (n, d), at the time that `parameters` holds."""
        spec = (
            held_at(self.spec, parameters[TIME])
            if reads_time(self.spec) and TIME in parameters
            else self.spec
        )
        return self.checked(
            as_function(spec, variables, parameters, name=self.name)(points), points, variables
        )

    def checked(self, values: Floats, points: Floats, variables: tuple[str, ...]) -> Floats:
        """Its values at these points, unless one is negative."""
        if values.min(initial=0) < -1e-12 * values.max(initial=0):
            place = checked_scope(variables, None).place(points[values.argmin()])
            raise ModelError(
                f"{self.name} is {values.min():.3g} at {place}; a rate cannot be negative, so correct it, as "
                "with max(0, ...), or keep the domain away from there with limits="
            )
        return np.maximum(values, 0)


class Driving(NamedTuple):
    """A Langevin model's drive period and reset, as formulas, so that they follow its parameters."""

    period: str | None
    reset_rate: Rate | None
    reset_to: tuple[str, ...]

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords of `Langevin` that give this."""
        reset = (
            {} if self.reset_rate is None else {"reset_rate": self.reset_rate.spec, "reset_to": self.reset_to}
        )
        return reset if self.period is None else {"drive_period": self.period} | reset


def driving_of(drive_period: Any, reset_rate: Any, reset_to: Any) -> Driving | None:
    """From the arguments of `Langevin`. None for a plain model."""
    if (reset_rate is None) != (reset_to is None):
        raise ModelError("resetting needs both reset_rate and reset_to, as in reset_rate=1, reset_to=[0]")
    if drive_period is None and reset_rate is None:
        return None
    is_listed = np.iterable(reset_to) and not isinstance(reset_to, str)
    coordinates = () if reset_to is None else reset_to if is_listed else [reset_to]
    return Driving(
        None if drive_period is None else as_text(drive_period, "drive_period"),
        None if reset_rate is None else Rate.of(reset_rate, "reset_rate", drive_period is not None),
        tuple(as_text(each, "reset_to") for each in coordinates),
    )


def with_clock(variables: Any, parameters: Any) -> dict[str, float]:
    """The parameters, and t among them."""
    scope = checked_scope(variables, parameters)
    if TIME in scope.variables + scope.parameter_names:
        raise ModelError("with drive_period, t is the time; give the variable or parameter t another name")
    return scope.parameters | {TIME: 0.0}


def specs_of(entries: Entries) -> list[Any]:
    """The texts and the user's functions, in a row."""
    parts = entries.entries if entries.function is None else [entries.function]
    return [part if isinstance(part, str) else part.function for part in parts]


class Mode(NamedTuple):
    """One set of dynamics, with its reset. Under a drive, t is among its parameters."""

    dynamics: Dynamics
    period: float | None = None
    reset_rate: Rate | None = None
    reset_to: Floats | None = None

    @classmethod
    def checked(cls, dynamics: Dynamics, driving: Driving | None) -> "Mode":
        if driving is None:
            return cls(dynamics)
        names, parameters, period, point = dynamics.variables, dynamics.parameters, None, None
        constants = {name: value for name, value in parameters.items() if name != TIME or not driving.period}
        if driving.period is not None:
            period = constant_value(driving.period, constants, name="drive_period")
            period = positive_number(period, "drive_period")
        if driving.reset_rate is not None:
            point = np.array([constant_value(each, constants, name="reset_to") for each in driving.reset_to])
            if names and len(point) != len(names):
                raise ModelError(
                    f"reset_to has {len(point)} coordinates; give one for each of {', '.join(names)}"
                )
        mode = cls(dynamics, period, driving.reset_rate, point)
        if names and driving.reset_rate is not None:
            driving.reset_rate.check(names, parameters)
        for role, specs in mode.specs.items() if names and period else ():
            Signal(specs, names, parameters, unscaled_points(len(names))).check_period(period or 0, role)
        return mode

    @property
    def specs(self) -> dict[str, list[Any]]:
        return {
            "the drift": specs_of(self.dynamics._drift),
            "the noise": specs_of(self.dynamics._noise),
            "reset_rate": [] if self.reset_rate is None else [self.reset_rate.spec],
        }

    def at(self, time: float) -> Dynamics:
        """The dynamics, frozen at this time."""
        dynamics = self.dynamics
        if self.period is None:
            return dynamics
        drift, noise = (
            held_at(specs_of(each)[0] if each.function else _nested(specs_of(each), each.shape), time)
            for each in (dynamics._drift, dynamics._noise)
        )
        return Dynamics(
            drift,
            **{dynamics.noise_kind: noise},
            variables=dynamics.variables,
            parameters=dynamics.parameters | {TIME: time},
            convention=dynamics.convention,
        )


def _nested(specs: list[Any], shape: tuple[int, ...]) -> Any:
    return np.fromiter(specs, dtype=object).reshape(shape).tolist()


def unscaled_points(dimension: int) -> Floats:
    """Points through many decades, for a model whose units are unknown."""
    return np.outer([1e-9, 1e-6, 1e-3, 1, -1, 1e3, 1e6], 0.37 + np.arange(dimension) / 7)


@dataclass(frozen=True, eq=False)
class Layers:
    """Modes, and the rates of switching between them by their numbers. A Langevin model has no `labels`.

    `parameters` are those that the rates, regions and observables can read.
    """

    modes: tuple[Mode, ...]
    parameters: dict[str, float]
    labels: tuple[Hashable, ...] = ()
    switches: tuple[tuple[int, int, Rate], ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        return self.modes[0].dynamics.variables

    @property
    def period(self) -> float | None:
        return next((mode.period for mode in self.modes if mode.period), None)

    @property
    def cause(self) -> str:
        """In words, what sets this apart from plain dynamics."""
        return "a periodic drive" if self.period else "switching" if self.labels else "resetting"

    @cached_property
    def has_noiseless_mode(self) -> bool:
        """Whether some mode has no noise at all."""
        points = unscaled_points(len(self.variables))
        return any(not np.any(dynamics.unchecked_diffusion(points)) for dynamics in self.samples(1))

    @cached_property
    def _frozen(self) -> dict[float, list[Dynamics]]:
        return {}

    def dynamics_at(self, time: float) -> list[Dynamics]:
        """Those of each mode. All rungs ask for the same times, so they are parsed once."""
        if len(self._frozen) > _MOST_KEPT_TIMES:
            self._frozen.clear()
        return self._frozen.get(time) or self._frozen.setdefault(time, [mode.at(time) for mode in self.modes])

    def parameters_at(self, time: float) -> dict[str, float]:
        return self.parameters | ({TIME: time} if self.period else {})

    def switch_rates(self, points: Floats, time: float) -> Floats:
        """[from, to, point]."""
        rates = np.zeros((len(self.modes), len(self.modes), len(points)))
        for source, target, rate in self.switches:
            rates[source, target] = rate.at(points, self.variables, self.parameters_at(time))
        return rates

    def leaving_rates(self, points: Floats) -> Floats:
        """[mode, point]: the rate of all switches and resets, at the start of the cycle."""
        rates = self.switch_rates(points, 0.0).sum(axis=1)
        for row, mode in zip(rates, self.modes, strict=True):
            if mode.reset_rate is not None:
                row += mode.reset_rate.at(points, self.variables, mode.dynamics.parameters)
        return rates

    def samples(self, count: int) -> Iterator[Dynamics]:
        """Each mode's dynamics, at so many phases if it is driven."""
        for mode in self.modes:
            times = (np.arange(count) + 0.23) / count * mode.period if mode.period else [0.0]
            yield from map(mode.at, times)

    def first_panels(self, points: Floats) -> Panels | None:
        """Panels that resolve the drive itself at these points, if there is one."""
        if self.period is None:
            return None
        panels, points = Panels(np.linspace(0, self.period, _FIRST_PANELS + 1)), some_of(points)
        sources = [
            ([spec for specs in mode.specs.values() for spec in specs], mode.dynamics.parameters)
            for mode in self.modes
            if mode.period
        ]
        for specs, parameters in (*sources, ([rate.spec for *_, rate in self.switches], self.parameters)):
            panels = Signal(specs, self.variables, parameters, points).resolved(panels, _UNSEEN_DRIVE)
        return panels


def some_of(points: Floats) -> Floats:
    """A few of the points (n, d), which lie on no lattice."""
    return points[(np.arange(1, 14) * 0.618034 % 1 * len(points)).astype(int)]


@dataclass(frozen=True, eq=False)
class LayeredProblem(Problem):
    """A problem with layers. Its `dynamics` are those of one of them, and serve only for names and scales.

    Attributes
    ----------
    panels : Panels or None
        The resolution in time, once it is chosen.
    start_mode : int or None
        The mode in which paths begin. None draws it from the balance of the switches at their start.
    """

    layers: Layers = None  # type: ignore[assignment]
    panels: Panels | None = None
    start_mode: int | None = None

    def plain(self, dynamics: Dynamics) -> Problem:
        """The problem of one layer alone."""
        return Problem(dynamics, self.domain, self.odd, self.extent, self.open_ends)
