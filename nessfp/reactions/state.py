"""The steady state of a reaction network."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nessfp.chains import ChainState, lumping
from nessfp.chains.cumulants import CountedJumps
from nessfp.chains.entries import Links
from nessfp.chains.labels import Configurations
from nessfp.errors import ModelError, warn_accuracy
from nessfp.formulas import as_function
from nessfp.reactions import tails
from nessfp.reactions.equations import counted_firings, parse_equation
from nessfp.support.arrays import Floats, Integers, read_only
from nessfp.support.names import kept_axes
from nessfp.support.results import Contents, Quantity, recorded
from nessfp.support.types import Observable, Variables

_DOUBTFUL_ERROR = 1e-3
_SOLVER_ERRORS = {"iteration": 1e-9}


@dataclass(frozen=True, eq=False, repr=False)
class ReactionState(ChainState):
    """The steady state of a reaction network, from `Reactions.steady_state`.

    It is a `ChainState` whose labels are tuples of counts, with a channel for each reaction and its reverse.
    `flux`, `cumulants` and the like also take a reaction, such as "-> X", and count its firings less those of
    its reverse. `{reaction: amount}` weighs several.

    Attributes
    ----------
    variables : tuple of str
        The species.
    """

    variables: tuple[str, ...] = field(kw_only=True)  # type: ignore[misc]
    _parameters: tuple[tuple[str, float], ...] = field(kw_only=True)
    # At each end (species, 2) at which the counts were cut off, the width of a layer of its tail; else 0.
    _layers: Integers = field(kw_only=True)
    # The mass cut off along the species that a marginal has summed over.
    _cut_elsewhere: float = field(default=0.0, kw_only=True)

    def __repr__(self) -> str:
        return f"ReactionState({', '.join(self.variables)}: {len(self.states):,} states, by {self.method})"

    @property
    def _swept(self) -> tuple[str, ...]:
        return ("mean", "covariance", "truncated_mass")

    def _contents(self) -> Contents:
        names, reactions = self.variables, list(self.channels)

        def errors() -> Floats:
            return np.array([self._error_of(column) for column in self.counts.T])

        rates = Quantity(
            "net_rates",
            lambda: np.array([self.flux(name) for name in reactions]),
            "",
            reactions,
            is_keyed=True,
        )
        shares = Quantity(
            "channel_entropy_production",
            lambda: np.array([*self.channel_entropy_production.values()]),
            "Entropy production by reaction",
            reactions,
            is_keyed=True,
        )
        return Contents(
            f"The master equation's steady state on {len(self.states):,} states, solved by {self.method}",
            [
                Quantity.of(self, "entropy_production"),
                Quantity.of(self, "squared_current_norm"),
                Quantity.of(self, "truncated_mass", "probability cut off", digits=2),
                Quantity.of(self, "mean", "Mean", names, bound=errors),
                Quantity.of(self, "covariance", "Covariance", names),
                *([shares, rates] if reactions else []),
                *recorded(self, "method", "variables", "residual", states=len(self.states)),
            ],
            table=lambda: [*zip(names, self.counts.T, strict=True), ("probability", self.probabilities)],
            figure="steady_state",
            arrays=lambda: {
                name: getattr(self, name) for name in ("counts", "mean", "covariance", "entropy_production")
            },
            digits=10,
        )

    def _fits_together(self) -> bool:
        shapes = self.counts.shape[1:], self._layers.shape
        return super()._fits_together() and shapes == ((len(self.variables),), (len(self.variables), 2))

    @property
    def counts(self) -> Integers:
        """The states, as an array of shape (states, species)."""
        return np.asarray(self.states)

    @cached_property
    def mean(self) -> Floats:
        """The mean count of each species."""
        return read_only(self.probabilities @ self.counts)

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the counts."""
        deviations = self.counts - self.mean
        return read_only(deviations.T @ (self.probabilities[:, None] * deviations))

    @cached_property
    def truncated_mass(self) -> float:
        """An estimate of the probability beyond the states kept. It is 0 if none were cut off."""
        return min(self._beyond(self.probabilities) + self._cut_elsewhere, 1.0)

    def _beyond(self, weights: Floats) -> float:
        return float(tails.beyond(self.counts, weights, self._layers).sum())

    @property
    def _weights_of_tails(self) -> Floats:
        """P*, raised where a state counts for more in the variances and the fluxes."""
        squares = (self.counts - self.mean) ** 2 / np.maximum(self.covariance.diagonal(), 1)
        activity = self.rates.sum(axis=1)
        return self.probabilities * (
            1 + squares.max(axis=1) + activity / max(self.probabilities @ activity, 1e-300)
        )

    def _values(self, observable: Any) -> Floats:
        if isinstance(observable, str) or callable(observable) or hasattr(observable, "free_symbols"):
            function = as_function(observable, self.variables, dict(self._parameters), name="the observable")
            return function(self.counts.astype(float))
        return lumping.state_values(observable, self._index)

    def _error_of(self, values: Floats) -> float:
        deviations = self.probabilities * np.abs(values - self.probabilities @ values)
        # What the states kept do not show at all may still be of the order of 1 beyond them.
        cut_off = self._beyond(deviations) + self.truncated_mass * (deviations.sum() if values.any() else 1)
        return cut_off + _SOLVER_ERRORS.get(self.method, 1e-14) * float(self.probabilities @ np.abs(values))

    def average(self, observable: Observable) -> float:  # type: ignore[override]
        """Average an observable over P*.

        Parameters
        ----------
        observable
            A formula in the species and parameters, a vectorised function of counts (..., species), or one
            value for each state.

        Returns
        -------
        float
            Σ f P*. It warns if the counts that were cut off may change it by more than 0.1%.
        """
        values = self._values(observable)
        error = self._error_of(values)
        if error > _DOUBTFUL_ERROR * (self.probabilities @ np.abs(values)) and (
            values.any() or isinstance(observable, str)
        ):
            warn_accuracy(
                f"this average may be off by {error:.1g}, since it draws on counts that were cut off; "
                "lower the rtol of steady_state"
            )
        return float(self.probabilities @ values)

    def average_error(self, observable: Observable) -> float:
        """Estimate how far the counts that were cut off, and the solver, move an average.

        Parameters
        ----------
        observable
            As in `average`.

        Returns
        -------
        float
            The absolute error.
        """
        return self._error_of(self._values(observable))

    def marginal(self, *variables: Variables) -> "ReactionState":  # type: ignore[override]
        """Keep some species, and sum P* and K* over the others.

        Parameters
        ----------
        *variables
            The names or indices of those to keep, as a list or one by one.

        Returns
        -------
        ReactionState
            Its entropy production is the apparent one, and it no longer knows the reactions.
        """
        axes = kept_axes(variables, self.variables)
        order = np.lexsort(self.counts[:, axes[::-1]].T)
        rows, groups = self.counts[order][:, axes], np.empty(len(order), dtype=np.int64)
        is_new = np.append(True, np.diff(rows, axis=0).any(axis=1))
        groups[order] = np.cumsum(is_new) - 1
        elsewhere = np.delete(tails.beyond(self.counts, self.probabilities, self._layers), axes, axis=0).sum()
        return replace(
            self._lumped(Configurations(rows[is_new]), groups),
            variables=tuple(self.variables[axis] for axis in axes),
            _layers=self._layers[axes],
            _cut_elsewhere=self._cut_elsewhere + float(elsewhere),
        )

    def _check_tilts(self, current: CountedJumps) -> None:
        """The tilts that lie farthest out lead farthest from the counts that were kept."""
        for tilt in {min(current.tilts), max(current.tilts)} - {0} if self._layers.any() else ():
            if (
                lost := self._beyond(current.jumps.occupation(tilt, len(self.states)))
            ) > _DOUBTFUL_ERROR / 100:
                warn_accuracy(
                    f"under the tilt s = {tilt:.3g}, paths reach counts that were cut off, for a share "
                    f"{min(lost, 1):.1g} of their time; lower the rtol of steady_state, or stay nearer to "
                    "typical values"
                )

    def _counts(self, observable: Any) -> Links:
        keys = list(observable) if isinstance(observable, dict) else [observable]
        if not all(isinstance(key, str) for key in keys):
            return super()._counts(observable)
        if not self._channels:
            raise ModelError("a marginal has lost the reactions; count them in the state of all species")
        amounts = counted_firings(observable, list(self.channels))
        for amount, name in zip(amounts, self.channels, strict=True):
            change = parse_equation(name)[0].change(self.variables)
            if change[change != 0][0] < 0:  # a link runs forward in the order of the states
                amount[:] = amount[::-1].copy()
        links = self._flows.rates
        links = links.where(np.abs(amounts).max(axis=1)[links.channel] > 0)
        return links.holding(*amounts[links.channel].T)
