"""The steady state of a driven model: its layers, and their mean."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nessfp.continuum.accuracy.ladder import WIDEN, Ladder
from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.domains import Grid
from nessfp.continuum.driven.mixtures import mixed_fields
from nessfp.continuum.driven.parts import Layered, observable_in_time, time_weights
from nessfp.continuum.driven.signals import TIME, held_at
from nessfp.continuum.fields import apparent, norms, readings
from nessfp.continuum.fields.integrals import integral_terms
from nessfp.continuum.fields.judged import Reading
from nessfp.continuum.fields.reports import ErrorEstimates
from nessfp.continuum.fields.state import FieldState
from nessfp.support import results
from nessfp.support.arrays import Floats
from nessfp.support.doubts import is_judging, show, unjudged
from nessfp.support.types import Observable, Region, Variable


@dataclass(frozen=True, eq=False, repr=False)
class DrivenState(Layered, FieldState):
    """The `FieldState` of a model with a drive, modes or resets: the mean over its cycle and its modes.

    `at_time(t)` gives one moment of the cycle, and `state[label]` the paths in one mode, normalised to 1.
    Under a drive, an observable may depend on t.

    Attributes
    ----------
    labels : tuple
        The names of the modes. It is empty unless the model switches.

    Notes
    -----
    `current` and `flux` leave out the jumps of a reset. No reset is ever reversed, so `entropy_production` is
    then None, and `apparent_entropy_production` is that of the motion between resets. A mode's share of the
    entropy production is its own times its probability, and includes half of each switch that it takes part
    in.

    Examples
    --------
    A trap that is shaken by cos 2t follows with the part 1/5 in phase.

    >>> import numpy as np
    >>> import nessfp as nf
    >>> shaken = nf.Langevin("-x + cos(2*t)", diffusion=1, drive_period=np.pi)
    >>> state = shaken.steady_state(nf.Grid([(-5, 5)], 48), method="chain")
    >>> round(float(state.at_time(0).mean[0]), 2)
    0.2
    """

    labels: tuple[Hashable, ...] = ()
    _layers: tuple[FieldState, ...] = ()  # normalised, in the order of `_weights`
    _weights: Floats = None  # type: ignore[assignment]
    _edges: Floats | None = None
    _wider: tuple["DrivenState", ...] = ()  # on coarse cells, and again with twice the nodes in time
    _has_sources: bool = False
    _is_noiseless: bool = False  # in some mode

    @classmethod
    def of(
        cls, layers: list[FieldState], weights: Floats, edges: Floats | None, **fields: Any
    ) -> "DrivenState":
        """Put a state together from its layers, as the routes do.

        Parameters
        ----------
        layers
            The normalised state of each mode at each node of the cycle, with the modes varying fastest.
        weights
            Their probabilities, of shape (nodes, modes).
        edges
            The ends of the cycle's panels, or None without a drive.
        **fields
            Attributes that are not those of the layers' mean.

        Returns
        -------
        DrivenState
            That mean, which keeps the layers.
        """
        shares = weights * time_weights(edges)[:, None]
        fields = mixed_fields(layers, shares.ravel()) | fields
        return cls(_layers=tuple(layers), _weights=weights, _edges=edges, **fields)

    def _contents(self) -> results.Contents:
        return self._with_layers(super()._contents())

    def _fits_together(self) -> bool:
        shape = (len(time_weights(self._edges)), len(self.labels) or 1)
        return (
            super()._fits_together()
            and np.shape(self._weights) == shape
            and len(self._layers) == np.prod(shape)
        )

    @property
    def apparent_entropy_production(self) -> float:
        """What this state's own P* and K* show. The drive, the switches and the resets are hidden from it."""
        return apparent.apparent_entropy_production(self._ladder)

    def average(self, observable: Observable) -> float:
        return self._taken(self._average(observable))

    def flux(self, variable: Variable, position: float, where: Region | None = None) -> float:
        return self._taken(self._flux(variable, position, where))

    def _taken(self, reading: Reading) -> float:
        """The ladder knows the error in time only as one that no finer cells remove, like that of a box."""
        for doubt in reading.doubts if is_judging.get() else ():
            if doubt.cure == WIDEN and self._wider:
                sources = "the steps in time" + " or the automatic box" * bool(self._open_ends)
                cause = f"{doubt.quantity} is {reading.value:.2g} ± {reading.error:.1g}, because of {sources}"
                doubt = replace(doubt, cause=cause, cure="give a lower rtol")
            show([doubt])
        return float(reading.value)

    def _judged_shares(self) -> Floats:
        quantity = Quantity["DrivenState"](
            lambda number: f"the probability of {self.labels[number]!r}", lambda state: state._shares
        )
        return Reading(self._ladder, quantity, self.error is not None).taken()

    def _in_mode(self, number: int) -> "DrivenState":
        def part(state: DrivenState) -> DrivenState:
            layers, weights = state._layers[number :: len(state.labels)], state._weights[:, [number]]
            return state._remade(list(layers), weights / state._shares[number], labels=(), _has_sources=True)

        return self._view(part)

    def _at_time(self, time: float) -> "DrivenState":
        def part(state: DrivenState) -> DrivenState:
            weights, count = state._weights_at(time), state._weights.shape[1]
            totals, parameters = weights.sum(axis=0), (*state.parameters, (TIME, time))
            layers = [
                FieldState(
                    parameters=parameters,
                    **mixed_fields(state._layers[mode::count], weights[:, mode] / total),
                )
                if total
                else state._layers[mode]
                for mode, total in enumerate(totals)
            ]
            return state._remade(
                layers, totals[None] / totals.sum(), None, parameters=parameters, _has_sources=True
            )

        return self._view(part)

    def _remade(
        self, layers: list[FieldState], weights: Floats, edges: Any = ..., **fields: Any
    ) -> "DrivenState":
        kept = {
            name: getattr(self, name) for name in ("parameters", "labels", "_has_sources", "_is_noiseless")
        }
        state = DrivenState.of(layers, weights, self._edges if edges is ... else edges, **kept | fields)
        words = {name: getattr(self.diagnostics, name) for name in ("notes", "doubts", "order")}
        return replace(state, diagnostics=replace(state.diagnostics, **words))

    def _view(self, part: Callable[["DrivenState"], "DrivenState"]) -> "DrivenState":
        """A part of this state, which is judged, and extrapolated, by the same part of the other rungs."""
        ladder: Ladder[Any] = self._ladder.mapped(part)
        own = ladder.own
        if is_judging.get() and not self._doubts:
            show(ladder.judge([own._density_quantity()]))
        with unjudged():
            own = replace(own, _coarser=ladder.coarser(), _wider=ladder.wider)
            if self.error is None or not own._coarser:
                return own._judged_by(ladder)
            norm = Reading(ladder, readings.squared_current_norm(own), extrapolates=True)
            rate, rate_error = own.entropy_production, None
            if rate is not None:
                total = Reading(
                    ladder, readings.total(own, "entropy_production", "", rate), extrapolates=True
                )
                rate, rate_error = rate if total.value < 0 else float(total.value), float(total.error)
            mean, covariance = (
                reading(ladder, True).error for reading in (readings.mean, readings.covariance)
            )
            error = ErrorEstimates(
                rate_error, float(norm.error), mean, covariance, self.error.rtol, self.error.converged
            )
            size = own.squared_current_norm if norm.value < 0 else float(norm.value)
            return replace(own, entropy_production=rate, squared_current_norm=size, error=error)._judged_by(
                ladder
            )

    def _density_quantity(self) -> Quantity[Any]:
        """Without noise, mass may pile up at a point. Only cumulative distributions then converge."""
        return (
            Quantity("the density", lambda _: 1.0, distance=_displacement)
            if self._is_noiseless
            else norms.density()
        )

    def _average(self, observable: Observable) -> Reading:
        parameters = dict(self.parameters)
        if (spec := observable_in_time(observable)) is None or (
            self._edges is None and TIME not in parameters
        ):
            return super()._average(observable)
        if self._edges is None:
            return super()._average(held_at(spec, parameters[TIME]))

        def terms_of(state: DrivenState) -> Floats:
            densities, total = (
                np.stack([layer.density for layer in state._layers]),
                np.zeros(state.grid.shape),
            )
            for time, weight in state._quadrature(spec):
                shares = state._weights_at(time).ravel()
                density = np.tensordot(shares[shares != 0], densities[shares != 0], 1)
                names = (*state.parameters, (TIME, time))
                terms = integral_terms(
                    held_at(spec, time), density, state.grid, state.variables, names, state._profile
                )
                total = total + weight * np.stack([np.maximum(terms, 0), np.minimum(terms, 0)])
            return total

        return readings.integral(self._ladder, observable, terms_of, self.error is not None)

    def _marginal(self, axes: list[int]) -> "DrivenState":
        return self._remade([layer._marginal(axes) for layer in self._layers], self._weights)

    def resampled(self, grid: Grid) -> "DrivenState":
        with unjudged():
            state = self._remade([layer.resampled(grid) for layer in self._layers], self._weights)
            return replace(state, entropy_production=self.entropy_production)


def _displacement(finer: FieldState, coarser: FieldState) -> float:
    """How far mass must move to turn one marginal into the other, as a share of its width."""
    worst = 0.0
    for axis, width in enumerate(norms.spreads(coarser.grid, coarser.density)):
        places = np.concatenate([state.grid.points[..., axis].ravel() for state in (finer, coarser)])
        masses = [(state.density * state.grid.cell_volume).ravel() for state in (finer, coarser)]
        order = np.argsort(places)
        excess = np.cumsum(np.concatenate([masses[0], -masses[1]])[order])[:-1]
        worst = max(worst, float(np.abs(excess) @ np.diff(places[order]) / width))
    return worst
