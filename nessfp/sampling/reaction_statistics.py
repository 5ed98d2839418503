"""Averages along the paths of a reaction network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nessfp.reactions.equations import counted_firings
from nessfp.sampling.results import _TITLE, Estimate, _estimated, estimate
from nessfp.support.arrays import Floats
from nessfp.support.frozen import Frozen
from nessfp.support.results import Contents, Quantity, Result, recorded


@dataclass(frozen=True, eq=False)
class ReactionStatistics(Frozen, Result):
    """Averages along a reaction network's paths after the burn-in, as `run.statistics`.

    Attributes
    ----------
    variables : tuple of str
        The species.
    reactions : tuple of str
        The reactions, each taken together with its reverse.
    mean : Estimate
        The mean count of each species.
    covariance : Estimate
        The covariance of the counts.
    entropy_production : Estimate
        Σ ln(rate / rate of the reverse) over the firings, per unit time.
    firings : Estimate
        Per unit time, of shape (reactions, 2): from left to right, and back.
    weights : ndarray
        Each batch's share of the simulated time.
    """

    variables: tuple[str, ...]
    reactions: tuple[str, ...]
    mean: Estimate
    covariance: Estimate
    entropy_production: Estimate
    firings: Estimate
    weights: Floats

    def flux(self, observable: str | Mapping[str, float]) -> Estimate:
        """Estimate the net rate of a reaction: its firings less those of its reverse.

        Parameters
        ----------
        observable
            A reaction, such as "X -> Y", or `{reaction: amount}`.

        Returns
        -------
        Estimate
            The amount per unit time, with its standard error.
        """
        amounts = counted_firings(observable, self.reactions)
        return estimate(np.einsum("brs,rs->b", self.firings.batches, amounts), self.weights)

    @property
    def net_rates(self) -> Estimate:
        """The `flux` of each of the `reactions`."""
        return estimate(self.firings.batches @ [1.0, -1.0], self.weights)

    def _contents(self, names: Sequence[str] = ()) -> Contents:
        parts: list[Quantity] = [
            _estimated(self, "entropy_production"),
            _estimated(self, "mean", "Mean", self.variables),
            _estimated(self, "covariance", "Covariance", self.variables),
            _estimated(self, "net_rates", "Net rates", self.reactions, is_keyed=True),
        ]
        return Contents(_TITLE, [*parts, *recorded(self, notes=())], digits=5)
