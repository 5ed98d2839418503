"""Langevin modes, with random switches between them."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from nessfp.continuum.box.extent import checked_extent
from nessfp.continuum.domain_model import DomainModel
from nessfp.continuum.domains import Domain, DomainLike, as_domain
from nessfp.continuum.driven.layers import Layers, Rate, unscaled_points
from nessfp.continuum.driven.parts import mode_number
from nessfp.continuum.driven.signals import TIME, Signal
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.langevin import Langevin
from nessfp.errors import ModelError
from nessfp.formulas.scope import checked_scope
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.solvers.classes import closed_classes
from nessfp.support.names import listing
from nessfp.support.types import Expression, Parameters, PointFunction


class Switching(DomainModel):
    """A particle that follows one of several Langevin models, and switches between them at random.

    Use it for flashing ratchets, run-and-tumble motion and genes that turn on and off. It has the methods of
    `Langevin`. Its results are summed over the modes; `state[label]` is the steady state within one, and
    `model[label]` is that mode's model.

    Parameters
    ----------
    modes
        `{label: model}`, with Langevin or linear models of the same variables. A mode may have no noise, a
        drive or a reset. The periods, limits and grid of any mode hold for all.
    rates
        `{(from, to): rate}`. A rate is a number, a formula or a function of points, and may read t if a mode
        has a `drive_period`.
    parameters
        Further names for the rates, which can also read each parameter that has one value in all the modes
        that use it.
    grid
        The domain of every method that is given none, as for `Langevin`.
    start_mode
        The label of the mode in which paths begin. By default they are shared as the switches alone would
        share them.

    Attributes
    ----------
    labels : tuple
        The names of the modes.
    grid : Grid, Mesh or None
        The model's own domain.
    odd : tuple of int
        The indices of the odd variables.
    extent
        The checked `periods` and `limits`, by axis.

    Notes
    -----
    Entropy production is that of the modes, plus flux × affinity of the switches. It is infinite if a switch
    is never reversed, and undefined if a mode moves without noise.

    Examples
    --------
    A run-and-tumble particle in a harmonic trap is spread evenly between −1 and 1.

    >>> import nessfp as nf
    >>> right, left = (nf.Langevin(f"-x + {speed}", diffusion=0) for speed in (1, -1))
    >>> model = nf.Switching({"right": right, "left": left}, {("right", "left"): 1, ("left", "right"): 1})
    >>> state = model.steady_state()
    >>> round(state.average("x^2"), 3), round(state["right"].average("x"), 3)
    (0.333, 0.333)
    """

    labels: tuple[Hashable, ...]
    _modes: tuple[Langevin, ...]
    _switches: tuple[tuple[int, int, Rate], ...]
    _added: tuple[tuple[str, float], ...]

    def __init__(
        self,
        modes: Mapping[Any, Langevin | OrnsteinUhlenbeck],
        rates: Mapping[tuple[Any, Any], Expression | PointFunction],
        *,
        parameters: Parameters | None = None,
        grid: DomainLike | None = None,
        start_mode: Hashable | None = None,
    ) -> None:
        labels, models = _checked_modes(modes)
        names = models[0].variables
        domain = as_domain(grid) if grid is not None else _shared_grid(labels, models)
        periods, limits = (_merged(role, labels, models) for role in ("periods", "limits"))
        extent = [checked_extent(periods, limits, model.dynamics) for model in models][0]  # noqa: RUF015
        if domain is not None:
            models[0].dynamics.with_dimension(domain.dimension)
            extent.check_domain(domain, names)
        is_driven = any(model.drive_period for model in models)
        self._set(labels=labels, _modes=models, grid=domain, odd=models[0].odd, extent=extent)
        self._set(
            _switches=_checked_switches(rates, labels, is_driven),
            _added=tuple(checked_scope(names, parameters).parameters.items()),
            _start_mode=None if start_mode is None else mode_number(start_mode, labels),
        )
        self._check_rates()

    def _check_rates(self) -> None:
        layers, names, count = self._layers, self.variables, len(self.labels)
        if layers.period and TIME in (*names, *layers.parameters):
            raise ModelError("with drive_period, t is the time; give the parameter t another name")
        for *_, rate in self._switches:
            rate.check(names, layers.parameters_at(0.0))
            if layers.period:
                signal = Signal([rate.spec], names, layers.parameters, unscaled_points(len(names)))
                signal.check_period(layers.period, rate.name)
        pairs = np.array(
            [pair for *pair, rate in self._switches if rate.constant(layers.parameters) != 0], int
        ).reshape(-1, 2)
        classes = closed_classes(csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count)))
        if len(classes) > 1:
            first, second = (listing([self.labels[mode] for mode in each]) for each in classes[:2])
            raise ModelError(
                f"no switches join {first} with {second}, so the steady state is not unique; add rates"
            )

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the axes."""
        return self._modes[0].variables

    @property
    def rates(self) -> dict[tuple[Hashable, Hashable], Any]:
        """The formula or the function of each switch, by (from, to)."""
        return {
            (self.labels[source], self.labels[target]): rate.spec for source, target, rate in self._switches
        }

    def __getitem__(self, label: Hashable) -> Langevin:
        """One mode."""
        return self._modes[mode_number(label, self.labels)]

    __iter__ = None

    def starting_in(self, label: Hashable) -> "Switching":
        """Choose the mode in which paths begin, for passage times, evolution and simulation.

        Parameters
        ----------
        label
            One of `labels`.

        Returns
        -------
        Switching
            The same model with that `start_mode`.
        """
        return self._changed(start_mode=self.labels[mode_number(label, self.labels)])

    def __repr__(self) -> str:
        modes, rates, *rest = self._arguments().items()
        options = "".join(f", {name}={value!r}" for name, value in rest if value not in (None, {}))
        return f"Switching({modes[1]}, {rates[1]}{options})"

    def _arguments(self) -> dict[str, Any]:
        """The keywords that build this model again."""
        return {
            "modes": dict(zip(self.labels, self._modes, strict=True)),
            "rates": self.rates,
            "parameters": dict(self._added),
            "grid": self.grid,
            "start_mode": None if self._start_mode is None else self.labels[self._start_mode],
        }

    def _changed(self, **arguments: Any) -> "Switching":
        return Switching(**self._arguments() | arguments)

    def _own_parameters(self) -> dict[str, Any]:
        values: dict[str, set[float]] = {}
        for name, value in (
            *(pair for mode in self._modes for pair in mode._own_parameters().items()),
            *self._added,
        ):
            values.setdefault(name, set()).add(value)
        for name, value in self._added:
            if len(values[name]) > 1:
                raise ModelError(
                    f"the parameter {name} is {value:g}, but has another value in a mode; rename one"
                )
        return {name: min(found) for name, found in values.items() if len(found) == 1}

    def _rebuilt(self, values: dict[str, Any]) -> "Switching":
        def changed(mode: Langevin) -> Langevin:
            own = {name: value for name, value in values.items() if name in mode._own_parameters()}
            return mode._rebuilt(own) if own else mode

        modes = dict(zip(self.labels, map(changed, self._modes), strict=True))
        parameters = {name: values.get(name, value) for name, value in self._added}
        return self._changed(modes=modes, parameters=parameters)

    @cached_property
    def _layers(self) -> Layers:
        return Layers(
            tuple(mode._mode for mode in self._modes), self._own_parameters(), self.labels, self._switches
        )

    def _posed(self, domain: Domain | None) -> Dynamics:
        """The noisiest mode stands for all, where only scales are needed."""
        point = np.full((1, len(self.variables)), 0.37)
        dynamics = max(
            (mode.dynamics for mode in self._modes),
            key=lambda each: np.nan_to_num(each.unchecked_diffusion(point)[0]).trace(),
        )
        return dynamics if domain is None else dynamics.with_dimension(domain.dimension)


def _checked_modes(modes: Any) -> tuple[tuple[Hashable, ...], tuple[Langevin, ...]]:
    if not isinstance(modes, Mapping) or not modes:
        raise ModelError(
            f'modes must map labels to models, as in {{"on": one, "off": other}}, but is {modes!r:.60}'
        )
    models = [
        Langevin.from_linear(each) if isinstance(each, OrnsteinUhlenbeck) else each for each in modes.values()
    ]
    labels = tuple(modes)
    for label, model in zip(labels, models, strict=True):
        if label is None:
            raise ModelError("None cannot name a mode; give it another label")
        if not isinstance(model, Langevin):
            raise ModelError(
                f"the mode {label!r} is a {type(model).__name__}; give a Langevin or a linear model"
            )
        if not model.variables:
            raise ModelError(f"callables leave the variables of the mode {label!r} open; give it variables=")
        pair = models[0], model
        for role, (theirs, ours) in {
            "variables": [each.variables for each in pair],
            "odd": [tuple(each.variables[axis] for axis in each.odd) for each in pair],
        }.items():
            if ours != theirs:
                raise ModelError(
                    f"the modes have unlike {'odd ' * (role == 'odd')}variables: {labels[0]!r} has {theirs}, "
                    f"and {label!r} has {ours}; give all the same {role}="
                )
    periods = {model.drive_period for model in models if model.drive_period}
    if periods and max(periods) > (1 + 1e-12) * min(periods):
        raise ModelError(
            f"the modes have the drive periods {listing(sorted(periods))}; give all a common one"
        )
    return labels, tuple(models)


def _merged(role: str, labels: tuple[Hashable, ...], models: tuple[Langevin, ...]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for label, model in zip(labels, models, strict=True):
        for name, value in getattr(model, role).items():
            if merged.setdefault(name, value) != value:
                raise ModelError(
                    f"{role} gives {name} {value} in the mode {label!r}, but {merged[name]} in another; "
                    "all modes share one domain, so make them agree"
                )
    return merged


def _shared_grid(labels: tuple[Hashable, ...], models: tuple[Langevin, ...]) -> Domain | None:
    grids = [model.grid for model in models if model.grid is not None]
    for grid in grids[1:]:
        if grid.shape != grids[0].shape or not all(
            np.array_equal(getattr(grid, name), getattr(grids[0], name))
            for name in ("points", "periodic", "mask")
        ):
            raise ModelError(
                f"the modes {listing(labels)} have unlike grids; give one, as grid= of the switching model"
            )
    return grids[0] if grids else None


def _checked_switches(
    rates: Any, labels: tuple[Hashable, ...], is_driven: bool
) -> tuple[tuple[int, int, Rate], ...]:
    if not isinstance(rates, Mapping) or not all(
        isinstance(pair, tuple) and len(pair) == 2 for pair in rates
    ):
        raise ModelError(
            f'rates must map pairs of modes to rates, as in {{("on", "off"): 2}}, but is {rates!r:.60}'
        )
    switches = []
    for (source, target), rate in rates.items():
        ends = mode_number(source, labels), mode_number(target, labels)
        if source == target:
            raise ModelError(f"a switch from {source!r} to itself changes nothing; leave it out")
        switches.append((*ends, Rate.of(rate, f"the rate from {source!r} to {target!r}", is_driven)))
    return tuple(switches)
